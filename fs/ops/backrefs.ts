// Keeps the way back from an inode to its names: one place in the inode, and a parent record for each further one.
import { keyOf } from '../../journal/api/keys.js';
import type { Aru } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import { malformed } from '../../layout/base/packing.js';
import type { Change } from '../state/transaction.js';
import type { Inode, Place } from '../records/inode.js';
import { endOfKind, Kind } from '../records/keys.js';
import { maxDirectoryLinks, maxFileLinks } from '../base/limits.js';
import { decodeParentKey, encodeParentKey } from '../records/dirent.js';
import { isDirectory } from '../base/modes.js';
import type { Ino } from '../base/types.js';

export const nowhere: Place = { parent: 0 as Ino, position: 0 };

export const isOwnPlace = (inode: Inode, place: Place): boolean =>
  inode.parent === place.parent && inode.position === place.position;

export function setOwnPlace(inode: Inode, place: Place): void {
  inode.parent = place.parent;
  inode.position = place.position;
}

export function addPlace(aru: Aru, inode: Inode, place: Place): void {
  if (inode.nlink >= maxFileLinks) throw new DozeError('EMLINK', `a file may have ${maxFileLinks} names at most`);
  if (inode.nlink === 0) setOwnPlace(inode, place);
  else aru.put(encodeParentKey(inode.ino, place), '');
  // A directory is also linked by its own ".".
  inode.nlink += isDirectory(inode.mode) ? 2 : 1;
}

export function movePlace(aru: Aru, inode: Inode, from: Place, to: Place): void {
  if (isOwnPlace(inode, from)) return setOwnPlace(inode, to);
  aru.delete(encodeParentKey(inode.ino, from));
  aru.put(encodeParentKey(inode.ino, to), '');
}

/** Saves the inode without this place, or gives it up if that was its last. */
export function dropPlace(change: Change, inode: Inode, place: Place): void {
  const { aru } = change;
  inode.nlink = isDirectory(inode.mode) ? 0 : inode.nlink - 1;
  if (inode.nlink === 0) {
    setOwnPlace(inode, nowhere);
    inode.ctime = change.now;
    return change.orphans.abandon(aru, inode);
  }
  if (isOwnPlace(inode, place)) {
    const other = aru.scan(keyOf(inode.ino, Kind.parent), endOfKind(inode.ino, Kind.parent), 1).at(0);
    if (!other) throw malformed(`the link count of inode ${inode.ino}`);
    setOwnPlace(inode, decodeParentKey(other.key));
    aru.delete(other.key);
  } else {
    aru.delete(encodeParentKey(inode.ino, place));
  }
  change.save(inode);
}

/** Counts `child` as an entry of `directory`; its ".." is a link there. */
export function countEntry(directory: Inode, child: Inode): void {
  directory.size++;
  if (isDirectory(child.mode) && ++directory.nlink > maxDirectoryLinks) {
    throw new DozeError('EMLINK', 'the directory has too many subdirectories');
  }
}

export function discountEntry(directory: Inode, child: Inode): void {
  directory.size--;
  if (isDirectory(child.mode)) directory.nlink--;
  if (directory.size < 0 || directory.nlink < 2) throw malformed(`the entry count of directory ${directory.ino}`);
}
