// rename(2) and renameat2(2).
// A name that exists before and after keeps its position, and so does a file renamed within its directory.
// A program that renames what it lists therefore meets each entry once.
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { Change } from '../state/transaction.js';
import {
  ancestry,
  deleteLink,
  findLink,
  loadLinked,
  loadLiveDirectory,
  putLink,
  quote,
  requireLink,
  saveDirectory,
} from './directory.js';
import { Flag, type Inode } from '../records/inode.js';
import type { Link } from '../records/dirent.js';
import { isDirectory, S_IFCHR } from '../base/modes.js';
import { anyLock } from '../records/file-flags.js';
import { checkRemovable, enter, spawn } from './namespace.js';
import { countEntry, discountEntry, dropPlace, movePlace } from './backrefs.js';
import { RENAME_EXCHANGE, RENAME_NOREPLACE, RENAME_WHITEOUT, type Caller, type Ino } from '../base/types.js';

/** A whiteout, which overlayfs leaves in the place of what it renames, belongs to `caller`. */
export function rename(
  change: Change,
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
  const { aru, inodes } = change;
  const from = loadLiveDirectory(change, parent);
  const to = newParent === parent ? from : loadLiveDirectory(change, newParent);
  const source = requireLink(aru, parent, name);
  const target = flags === RENAME_EXCHANGE ? requireLink(aru, newParent, newName) : findLink(aru, newParent, newName);
  if (target && flags & RENAME_NOREPLACE) throw new DozeError('EEXIST', `${quote(newName)} exists`);
  if (target?.ino === source.ino) return;

  // Programs replace a file by writing and renaming, often without fsync. The new name must not outlast the data.
  change.pushOnce(source.ino);
  if (target && flags === RENAME_EXCHANGE) change.pushOnce(target.ino);

  const moved = loadLinked(inodes, aru, source);
  for (const it of [from, moved]) change.refuseLocked(it);
  change.refuseLocked(to, target ? anyLock : Flag.immutable);
  if (target) change.refuseLocked(loadLinked(inodes, aru, target));
  checkNotInside(change, moved, from, to);
  if (!target) {
    deleteLink(aru, source);
  } else if (flags === RENAME_EXCHANGE) {
    const other = loadLinked(inodes, aru, target);
    checkNotInside(change, other, to, from);
    move(change, other, target, { ...source, ino: target.ino, type: target.type }, to, from);
  } else {
    const replaced = loadLinked(inodes, aru, target);
    checkRemovable(replaced, newName, isDirectory(moved.mode));
    deleteLink(aru, source);
    discountEntry(to, replaced);
    dropPlace(change, replaced, target);
  }
  const position =
    target?.position ?? (to === from && !(flags & RENAME_WHITEOUT) ? source.position : to.nextPosition++);
  move(change, moved, source, { ...source, parent: newParent, name: newName, position }, from, to);
  if (flags & RENAME_WHITEOUT) enter(change, from, name, spawn(change, from, S_IFCHR, caller), source.position);
  saveDirectory(change, from);
  if (to !== from) saveDirectory(change, to);
}

function move(change: Change, inode: Inode, old: Link, link: Link, from: Inode, to: Inode): void {
  putLink(change.aru, link);
  movePlace(change.aru, inode, old, link);
  discountEntry(from, inode);
  countEntry(to, inode);
  change.save(inode);
}

function checkNotInside(change: Change, moved: Inode, from: Inode, to: Inode): void {
  if (to === from || !isDirectory(moved.mode)) return;
  for (const above of ancestry(change.inodes, change.aru, to)) {
    if (above.ino === moved.ino) throw new DozeError('EINVAL', 'a directory cannot be moved into itself');
  }
}
