// Keeps the way back from an inode to its names: one place in the inode, and a parent record for each further one.
import { keyOf } from '../../journal/api/keys.js';
import type { Aru } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import { malformed } from '../../layout/base/packing.js';
import { maxDirectoryLinks, maxFileLinks } from '../base/limits.js';
import { isDirectory } from '../base/modes.js';
import type { Ino } from '../base/types.js';
import { decodeParentKey, encodeParentKey } from '../records/dirent.js';
import type { Backref, Inode } from '../records/inode.js';
import { endOfKind, Kind } from '../records/keys.js';
import type { Transaction } from '../state/transaction.js';

export const nowhere: Backref = { parent: 0 as Ino, position: 0 };

export const isOwnBackref = (inode: Inode, place: Backref): boolean =>
  inode.parent === place.parent && inode.position === place.position;

export function setOwnBackref(inode: Inode, place: Backref): void {
  inode.parent = place.parent;
  inode.position = place.position;
}

export function addBackref(aru: Aru, inode: Inode, place: Backref): void {
  if (inode.nlink >= maxFileLinks) throw new DozeError('EMLINK', `a file may have ${maxFileLinks} names at most`);
  if (inode.nlink === 0) setOwnBackref(inode, place);
  else aru.put(encodeParentKey(inode.ino, place), '');
  // A directory is also linked by its own ".".
  inode.nlink += isDirectory(inode.mode) ? 2 : 1;
}

export function moveBackref(aru: Aru, inode: Inode, from: Backref, to: Backref): void {
  if (isOwnBackref(inode, from)) return setOwnBackref(inode, to);
  aru.delete(encodeParentKey(inode.ino, from));
  aru.put(encodeParentKey(inode.ino, to), '');
}

/** Saves the inode without this place, or gives it up if that was its last. */
export function dropBackref(transaction: Transaction, inode: Inode, place: Backref): void {
  const { aru } = transaction;
  inode.nlink = isDirectory(inode.mode) ? 0 : inode.nlink - 1;
  if (inode.nlink === 0) {
    setOwnBackref(inode, nowhere);
    inode.ctime = transaction.now;
    return transaction.orphans.abandon(aru, inode);
  }
  forgetPlace(aru, inode, place);
  transaction.save(inode);
}

/** For a file that has another. */
export function forgetPlace(aru: Aru, inode: Inode, place: Backref): void {
  if (isOwnBackref(inode, place)) {
    const other = aru.scan(keyOf(inode.ino, Kind.parent), endOfKind(inode.ino, Kind.parent), 1).at(0);
    if (!other) throw malformed(`the link count of inode ${inode.ino}`);
    setOwnBackref(inode, decodeParentKey(other.key));
    aru.delete(other.key);
  } else {
    aru.delete(encodeParentKey(inode.ino, place));
  }
}

/** Counts `child` as an entry of `directory`; its ".." is a link there. */
export function countEntry(directory: Inode, child: Pick<Inode, 'mode'>): void {
  directory.size++;
  if (isDirectory(child.mode) && ++directory.nlink > maxDirectoryLinks) {
    throw new DozeError('EMLINK', 'the directory has too many subdirectories');
  }
}

export function discountEntry(directory: Inode, child: Pick<Inode, 'mode'>): void {
  directory.size--;
  if (isDirectory(child.mode)) directory.nlink--;
  if (directory.size < 0 || directory.nlink < 2) throw malformed(`the entry count of directory ${directory.ino}`);
}
