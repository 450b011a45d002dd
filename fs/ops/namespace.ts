// Operations that make and remove names.
import { volumeOf } from '../../journal/api/keys.js';
import type { View } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import { malformed, type Bytes } from '../../layout/base/packing.js';
import { isVolumeRoot } from '../base/inos.js';
import { maxTargetBytes } from '../base/limits.js';
import {
  accessBits,
  isDevice,
  isDirectory,
  isKnownType,
  isRegular,
  isSymlink,
  permissionBits,
  S_IFDIR,
  S_IFLNK,
  S_IFMT,
  S_IFREG,
  S_ISGID,
  S_ISUID,
  S_IXGRP,
  typeOf,
} from '../base/modes.js';
import { pinXattr, type Caller, type Ino } from '../base/types.js';
import { isDotName } from '../records/dirent.js';
import { inheritedFlags } from '../records/file-flags.js';
import { Flag, maxRdev, newInode, type Inode } from '../records/inode.js';
import { targetKey } from '../records/keys.js';
import { writeXattr } from '../records/xattr.js';
import type { Transaction } from '../state/transaction.js';
import { addBackref, countEntry, discountEntry, dropBackref } from './backrefs.js';
import {
  deleteDirent,
  findDirent,
  loadLiveDirectory,
  loadNamed,
  putDirent,
  quote,
  requireDirectory,
  requireDirent,
  requireOneVolume,
  saveDirectory,
  showsSnapshots,
} from './directory.js';
import { mayHaveSetgid } from './privileges.js';
import { checkOwnerId } from './setattr.js';
import { inheritAcl, isPinned } from './xattrs.js';

/** Loads a directory in which `name` is free. */
export function loadVacancy(transaction: Transaction, parent: Ino, name: Bytes): Inode {
  const directory = loadLiveDirectory(transaction, parent);
  if (isDotName(name) || findDirent(transaction.aru, parent, name) || showsSnapshots(transaction.inodes, parent, name))
    throw new DozeError('EEXIST', `${quote(name)} exists`);
  return transaction.refuseLocked(directory, Flag.immutable);
}

export function enter(
  transaction: Transaction,
  directory: Inode,
  name: Bytes,
  inode: Inode,
  position = directory.nextPosition++,
): Inode {
  const { ino, mode } = inode;
  const link = { parent: directory.ino, name, ino, type: typeOf(mode), position };
  putDirent(transaction.aru, link);
  addBackref(transaction.aru, inode, link);
  countEntry(directory, inode);
  transaction.save(inode);
  saveDirectory(transaction, directory);
  return inode;
}

/** A new inode with all that it takes from its directory. */
export function spawn(transaction: Transaction, directory: Inode, mode: number, caller: Caller, given?: Ino): Inode {
  const { disk, quotas } = transaction.inodes;
  const volume = volumeOf(directory.ino);
  checkOwnerId(caller.uid);
  checkOwnerId(caller.gid);
  const inode = newInode(
    given ?? transaction.promisedIno?.(volume) ?? disk.allocateId(volume),
    disk.epoch,
    mode,
    caller,
    transaction.now,
  );
  if (directory.mode & S_ISGID) {
    inode.gid = directory.gid;
    if (isDirectory(mode)) inode.mode |= S_ISGID;
    // Linux does this itself from 6.0.
    else if (mode & S_ISGID && mode & S_IXGRP && !mayHaveSetgid(inode.gid, caller.requester)) inode.mode &= ~S_ISGID;
  }
  if (directory.flags & Flag.oDur && (isRegular(mode) || isDirectory(mode))) inode.flags = Flag.oDurSet | Flag.oDur;
  inode.flags |= directory.flags & inheritedFlags;
  if (transaction.heedsLocks) quotas.requireSome(inode);
  if (isSymlink(mode)) return inode;
  if ((isRegular(mode) || isDirectory(mode)) && isPinned(transaction.aru, directory))
    writeXattr(transaction.aru, inode, pinXattr, '1');
  if (directory.flags & Flag.defaultAcl) inheritAcl(transaction.aru, directory, inode);
  else inode.mode &= ~(caller.umask & accessBits);
  return inode;
}

export function makeNode(
  transaction: Transaction,
  parent: Ino,
  name: Bytes,
  mode: number,
  rdev: number,
  caller: Caller,
): Inode {
  const type = mode & S_IFMT || S_IFREG;
  if (isDirectory(type) || isSymlink(type) || !isKnownType(typeOf(type))) {
    throw new DozeError('EINVAL', `mknod cannot make a file of mode ${mode.toString(8)}`);
  }
  if (!Number.isInteger(rdev) || rdev < 0 || rdev > maxRdev) throw new DozeError('EINVAL', `${rdev} is not a device`);
  const directory = loadVacancy(transaction, parent, name);
  const inode = spawn(transaction, directory, type | (mode & permissionBits), caller);
  if (isDevice(type)) inode.rdev = rdev;
  return enter(transaction, directory, name, inode);
}

/** O_TMPFILE: a file that has no name until `link` gives it one. The caller opens it in the same change. */
export function makeNameless(transaction: Transaction, parent: Ino, mode: number, caller: Caller): Inode {
  const directory = transaction.refuseLocked(requireDirectory(transaction.load(parent)), Flag.immutable);
  const inode = spawn(transaction, directory, S_IFREG | (mode & permissionBits), caller);
  transaction.orphans.holdNameless(transaction.aru, inode);
  return inode;
}

export function makeDirectory(transaction: Transaction, parent: Ino, name: Bytes, mode: number, caller: Caller): Inode {
  const directory = loadVacancy(transaction, parent, name);
  const permissions = mode & permissionBits & ~(S_ISUID | S_ISGID);
  return enter(transaction, directory, name, spawn(transaction, directory, S_IFDIR | permissions, caller));
}

export function makeSymlink(transaction: Transaction, parent: Ino, name: Bytes, target: Bytes, caller: Caller): Inode {
  if (target === '') throw new DozeError('ENOENT', 'a symlink needs a target');
  if (target.includes('\0')) throw new DozeError('EINVAL', "a symlink's target cannot hold a NUL");
  if (target.length > maxTargetBytes) {
    throw new DozeError('ENAMETOOLONG', `a symlink's target may have ${maxTargetBytes} bytes at most`);
  }
  const directory = loadVacancy(transaction, parent, name);
  const inode = spawn(transaction, directory, S_IFLNK | accessBits, caller);
  inode.size = target.length;
  transaction.aru.put(targetKey(inode.ino), target);
  return enter(transaction, directory, name, inode);
}

export function readTarget(view: View, inode: Inode): Bytes {
  if (!isSymlink(inode.mode)) throw new DozeError('EINVAL', 'not a symlink');
  const target = view.get(targetKey(inode.ino));
  if (!target || target.length !== inode.size || target.length > maxTargetBytes) throw malformed('a symlink');
  return target;
}

export function link(transaction: Transaction, ino: Ino, parent: Ino, name: Bytes): Inode {
  requireOneVolume(ino, parent);
  const directory = loadVacancy(transaction, parent, name);
  const inode = transaction.refuseLocked(transaction.load(ino));
  if (isDirectory(inode.mode)) throw new DozeError('EPERM', 'a directory cannot have a second name');
  if (inode.nlink === 0) {
    transaction.orphans.adopt(transaction.aru, ino);
    // As with a rename, the name must not outlast the data.
    transaction.pushOnce(ino);
  }
  return enter(transaction, directory, name, inode);
}

/** Refuses to remove `inode` unless it is what the caller means to remove, and holds nothing. */
export function checkRemovable(inode: Inode, name: Bytes, asDirectory: boolean): void {
  if (isDirectory(inode.mode)) {
    if (!asDirectory) throw new DozeError('EISDIR', `${quote(name)} is a directory`);
    if (isVolumeRoot(inode.ino))
      throw new DozeError('EBUSY', `${quote(name)} is a volume; dozefs volume delete removes it`);
    if (inode.size > 0) throw new DozeError('ENOTEMPTY', `${quote(name)} is not empty`);
  } else if (asDirectory) {
    throw new DozeError('ENOTDIR', `${quote(name)} is not a directory`);
  }
}

export function refuseSnapshots({ inodes, aru }: Transaction, parent: Ino, name: Bytes): void {
  if (showsSnapshots(inodes, parent, name) && !findDirent(aru, parent, name))
    throw new DozeError('EROFS', 'snapshots are read-only');
}

function remove(transaction: Transaction, parent: Ino, name: Bytes, asDirectory: boolean): void {
  const directory = loadLiveDirectory(transaction, parent);
  refuseSnapshots(transaction, parent, name);
  const link = requireDirent(transaction.aru, parent, name);
  const inode = loadNamed(transaction.inodes, transaction.aru, link);
  for (const it of [directory, inode]) transaction.refuseLocked(it);
  checkRemovable(inode, name, asDirectory);
  deleteDirent(transaction.aru, link);
  discountEntry(directory, inode);
  dropBackref(transaction, inode, link);
  saveDirectory(transaction, directory);
}

export const unlink = (transaction: Transaction, parent: Ino, name: Bytes): void =>
  remove(transaction, parent, name, false);
export const removeDirectory = (transaction: Transaction, parent: Ino, name: Bytes): void =>
  remove(transaction, parent, name, true);
