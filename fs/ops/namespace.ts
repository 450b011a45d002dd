// Operations that make and remove names.
import type { View } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import { malformed, type Bytes } from '../../layout/base/packing.js';
import { checkOwnerId } from './setattr.js';
import type { Change } from '../state/transaction.js';
import {
  deleteLink,
  findLink,
  loadLinked,
  loadLiveDirectory,
  putLink,
  quote,
  requireDirectory,
  requireLink,
  saveDirectory,
} from './directory.js';
import { inheritedFlags } from '../records/file-flags.js';
import { mayHaveSetgid } from './privileges.js';
import { Flag, maxRdev, newInode, type Inode } from '../records/inode.js';
import { targetKey } from '../records/keys.js';
import { maxTargetBytes } from '../base/limits.js';
import { isDotName } from '../records/dirent.js';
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
import { addPlace, countEntry, discountEntry, dropPlace } from './backrefs.js';
import type { Caller, Ino } from '../base/types.js';
import { inheritAcl } from './xattrs.js';

/** Loads a directory in which `name` is free. */
function loadVacancy(change: Change, parent: Ino, name: Bytes): Inode {
  const directory = loadLiveDirectory(change, parent);
  if (isDotName(name) || findLink(change.aru, parent, name)) throw new DozeError('EEXIST', `${quote(name)} exists`);
  return change.refuseLocked(directory, Flag.immutable);
}

export function enter(
  change: Change,
  directory: Inode,
  name: Bytes,
  inode: Inode,
  position = directory.nextPosition++,
): Inode {
  const { ino, mode } = inode;
  const link = { parent: directory.ino, name, ino, type: typeOf(mode), position };
  putLink(change.aru, link);
  addPlace(change.aru, inode, link);
  countEntry(directory, inode);
  change.save(inode);
  saveDirectory(change, directory);
  return inode;
}

/** A new inode with all that it takes from its directory. */
export function spawn(change: Change, directory: Inode, mode: number, caller: Caller): Inode {
  const { disk } = change.inodes;
  checkOwnerId(caller.uid);
  checkOwnerId(caller.gid);
  const inode = newInode(disk.allocateId(), disk.epoch, mode, caller, change.now);
  if (directory.mode & S_ISGID) {
    inode.gid = directory.gid;
    if (isDirectory(mode)) inode.mode |= S_ISGID;
    // Linux does this itself from 6.0.
    else if (mode & S_ISGID && mode & S_IXGRP && !mayHaveSetgid(inode.gid, caller.requester)) inode.mode &= ~S_ISGID;
  }
  if (directory.flags & Flag.oDur && (isRegular(mode) || isDirectory(mode))) inode.flags = Flag.oDurSet | Flag.oDur;
  inode.flags |= directory.flags & inheritedFlags;
  if (isSymlink(mode)) return inode;
  if (directory.flags & Flag.defaultAcl) inheritAcl(change.aru, directory, inode);
  else inode.mode &= ~(caller.umask & accessBits);
  return inode;
}

export function makeNode(change: Change, parent: Ino, name: Bytes, mode: number, rdev: number, caller: Caller): Inode {
  const type = mode & S_IFMT || S_IFREG;
  if (isDirectory(type) || isSymlink(type) || !isKnownType(typeOf(type))) {
    throw new DozeError('EINVAL', `mknod cannot make a file of mode ${mode.toString(8)}`);
  }
  if (!Number.isInteger(rdev) || rdev < 0 || rdev > maxRdev) throw new DozeError('EINVAL', `${rdev} is not a device`);
  const directory = loadVacancy(change, parent, name);
  const inode = spawn(change, directory, type | (mode & permissionBits), caller);
  if (isDevice(type)) inode.rdev = rdev;
  return enter(change, directory, name, inode);
}

/** O_TMPFILE: a file that has no name until `link` gives it one. The caller opens it in the same change. */
export function makeNameless(change: Change, parent: Ino, mode: number, caller: Caller): Inode {
  const directory = change.refuseLocked(requireDirectory(change.load(parent)), Flag.immutable);
  const inode = spawn(change, directory, S_IFREG | (mode & permissionBits), caller);
  change.orphans.holdNameless(change.aru, inode);
  return inode;
}

export function makeDirectory(change: Change, parent: Ino, name: Bytes, mode: number, caller: Caller): Inode {
  const directory = loadVacancy(change, parent, name);
  const permissions = mode & permissionBits & ~(S_ISUID | S_ISGID);
  return enter(change, directory, name, spawn(change, directory, S_IFDIR | permissions, caller));
}

export function makeSymlink(change: Change, parent: Ino, name: Bytes, target: Bytes, caller: Caller): Inode {
  if (target === '') throw new DozeError('ENOENT', 'a symlink needs a target');
  if (target.includes('\0')) throw new DozeError('EINVAL', "a symlink's target cannot hold a NUL");
  if (target.length > maxTargetBytes) {
    throw new DozeError('ENAMETOOLONG', `a symlink's target may have ${maxTargetBytes} bytes at most`);
  }
  const directory = loadVacancy(change, parent, name);
  const inode = spawn(change, directory, S_IFLNK | accessBits, caller);
  inode.size = target.length;
  change.aru.put(targetKey(inode.ino), target);
  return enter(change, directory, name, inode);
}

export function readTarget(view: View, inode: Inode): Bytes {
  if (!isSymlink(inode.mode)) throw new DozeError('EINVAL', 'not a symlink');
  const target = view.get(targetKey(inode.ino));
  if (!target || target.length !== inode.size || target.length > maxTargetBytes) throw malformed('a symlink');
  return target;
}

export function link(change: Change, ino: Ino, parent: Ino, name: Bytes): Inode {
  const directory = loadVacancy(change, parent, name);
  const inode = change.refuseLocked(change.load(ino));
  if (isDirectory(inode.mode)) throw new DozeError('EPERM', 'a directory cannot have a second name');
  if (inode.nlink === 0) {
    change.orphans.adopt(change.aru, ino);
    // As with a rename, the name must not outlast the data.
    change.pushOnce(ino);
  }
  return enter(change, directory, name, inode);
}

/** Refuses to remove `inode` unless it is what the caller means to remove, and holds nothing. */
export function checkRemovable(inode: Inode, name: Bytes, asDirectory: boolean): void {
  if (isDirectory(inode.mode)) {
    if (!asDirectory) throw new DozeError('EISDIR', `${quote(name)} is a directory`);
    if (inode.size > 0) throw new DozeError('ENOTEMPTY', `${quote(name)} is not empty`);
  } else if (asDirectory) {
    throw new DozeError('ENOTDIR', `${quote(name)} is not a directory`);
  }
}

function remove(change: Change, parent: Ino, name: Bytes, asDirectory: boolean): void {
  const directory = loadLiveDirectory(change, parent);
  const link = requireLink(change.aru, parent, name);
  const inode = loadLinked(change.inodes, change.aru, link);
  for (const it of [directory, inode]) change.refuseLocked(it);
  checkRemovable(inode, name, asDirectory);
  deleteLink(change.aru, link);
  discountEntry(directory, inode);
  dropPlace(change, inode, link);
  saveDirectory(change, directory);
}

export const unlink = (change: Change, parent: Ino, name: Bytes): void => remove(change, parent, name, false);
export const removeDirectory = (change: Change, parent: Ino, name: Bytes): void => remove(change, parent, name, true);
