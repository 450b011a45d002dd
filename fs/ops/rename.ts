// rename(2) and renameat2(2).
// A name that exists before and after keeps its position, and so does a file renamed within its directory.
// A program that renames what it lists therefore meets each entry once.
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { isVolumeRoot } from '../base/inos.js';
import { isDirectory, S_IFCHR } from '../base/modes.js';
import { RENAME_EXCHANGE, RENAME_NOREPLACE, RENAME_WHITEOUT, type Caller, type Ino } from '../base/types.js';
import type { Dirent } from '../records/dirent.js';
import { anyLock } from '../records/file-flags.js';
import { Flag, type Inode } from '../records/inode.js';
import type { Transaction } from '../state/transaction.js';
import { countEntry, discountEntry, dropBackref, moveBackref } from './backrefs.js';
import {
  ancestry,
  deleteDirent,
  findDirent,
  loadLiveDirectory,
  loadNamed,
  putDirent,
  quote,
  requireDirent,
  requireOneVolume,
  saveDirectory,
} from './directory.js';
import { checkRemovable, enter, refuseSnapshots, spawn } from './namespace.js';

/** A whiteout, which overlayfs leaves in the place of what it renames, belongs to `caller`. */
export function rename(
  transaction: Transaction,
  parent: Ino,
  name: Bytes,
  newParent: Ino,
  newName: Bytes,
  flags: number,
  caller: Caller = { uid: 0, gid: 0, umask: 0 },
): void {
  if (flags !== RENAME_EXCHANGE && flags & ~(RENAME_NOREPLACE | RENAME_WHITEOUT)) {
    throw new DozeError('EINVAL', `rename does not support the flags ${flags}`);
  }
  const { aru, inodes } = transaction;
  requireOneVolume(parent, newParent);
  const from = loadLiveDirectory(transaction, parent);
  const to = newParent === parent ? from : loadLiveDirectory(transaction, newParent);
  refuseSnapshots(transaction, parent, name);
  refuseSnapshots(transaction, newParent, newName);
  const source = requireDirent(aru, parent, name);
  const target =
    flags === RENAME_EXCHANGE ? requireDirent(aru, newParent, newName) : findDirent(aru, newParent, newName);
  if (target && flags & RENAME_NOREPLACE) throw new DozeError('EEXIST', `${quote(newName)} exists`);
  if (target?.ino === source.ino) return;

  // Programs replace a file by writing and renaming, often without fsync. The new name must not outlast the data.
  transaction.pushOnce(source.ino);
  if (target && flags === RENAME_EXCHANGE) transaction.pushOnce(target.ino);

  const moved = loadNamed(inodes, aru, source);
  for (const it of [from, moved]) transaction.refuseLocked(it);
  transaction.refuseLocked(to, target ? anyLock : Flag.immutable);
  if (target) transaction.refuseLocked(loadNamed(inodes, aru, target));
  checkNotInside(transaction, moved, from, to);
  if (!target) {
    deleteDirent(aru, source);
  } else if (flags === RENAME_EXCHANGE) {
    const other = loadNamed(inodes, aru, target);
    checkNotInside(transaction, other, to, from);
    move(transaction, other, target, { ...source, ino: target.ino, type: target.type }, to, from);
  } else {
    const replaced = loadNamed(inodes, aru, target);
    checkRemovable(replaced, newName, isDirectory(moved.mode));
    deleteDirent(aru, source);
    discountEntry(to, replaced);
    dropBackref(transaction, replaced, target);
  }
  const position =
    target?.position ?? (to === from && !(flags & RENAME_WHITEOUT) ? source.position : to.nextPosition++);
  move(transaction, moved, source, { ...source, parent: newParent, name: newName, position }, from, to);
  if (flags & RENAME_WHITEOUT)
    enter(transaction, from, name, spawn(transaction, from, S_IFCHR, caller), source.position);
  saveDirectory(transaction, from);
  if (to !== from) saveDirectory(transaction, to);
}

function move(transaction: Transaction, inode: Inode, old: Dirent, link: Dirent, from: Inode, to: Inode): void {
  putDirent(transaction.aru, link);
  moveBackref(transaction.aru, inode, old, link);
  discountEntry(from, inode);
  countEntry(to, inode);
  transaction.save(inode);
}

function checkNotInside(transaction: Transaction, moved: Inode, from: Inode, to: Inode): void {
  if (to === from || !isDirectory(moved.mode)) return;
  for (const above of ancestry(transaction.inodes, transaction.aru, to)) {
    if (above.ino === moved.ino) throw new DozeError('EINVAL', 'a directory cannot be moved into itself');
    if (isVolumeRoot(above.ino)) return;
  }
}

/** A rename that the caller is allowed to make, with the inodes that its names had then. */
export interface Renaming {
  readonly parent: Ino;
  readonly name: Bytes;
  readonly newParent: Ino;
  readonly newName: Bytes;
  readonly source: Ino;
  readonly target: Ino | undefined;
}

export function renameAll(transaction: Transaction, renamings: readonly Renaming[]): void {
  const { aru } = transaction;
  for (const { parent, name, newParent, newName, source, target } of renamings) {
    for (const ino of [parent, newParent]) transaction.inodes.volumes.requireChangeable(ino);
    if (findDirent(aru, parent, name)?.ino === source && findDirent(aru, newParent, newName)?.ino === target) continue;
    throw new DozeError('EAGAIN', `${quote(name)} or ${quote(newName)} has been replaced meanwhile`);
  }
  for (const { parent, name, newParent, newName } of renamings)
    rename(transaction, parent, name, newParent, newName, 0);
}
