// Reads directories, and adds and removes their entries.
// A position is given out once, so an offset into a listing means the same whatever has been deleted.
import { numberOf, rootId, volumeOf } from '../../journal/api/keys.js';
import type { Aru, View } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import { malformed, type Bytes } from '../../layout/base/packing.js';
import { folderOf, snapshotsName, isVolumeRoot, isSnapshotFolder } from '../base/inos.js';
import { maxNameBytes } from '../base/limits.js';
import { isDirectory, typeOf } from '../base/modes.js';
import type { DirectoryEntry, Ino } from '../base/types.js';
import {
  decodeName,
  decodeParentKey,
  decodePosition,
  encodeName,
  encodePosition,
  isValidName,
  type Dirent,
} from '../records/dirent.js';
import { Backref, firstPosition, type Inode } from '../records/inode.js';
import { keysOfKind, Kind, nameKey, positionKey } from '../records/keys.js';
import { placeKey, nestedKey, encodePlace } from '../records/volume.js';
import type { Inodes } from '../state/inode-store.js';
import type { Transaction } from '../state/transaction.js';

/** For messages: control characters and quotes are escaped. */
export const quote = (name: Bytes): string => JSON.stringify(Buffer.from(name, 'latin1').toString());

export function requireDirectory(inode: Inode): Inode {
  if (!isDirectory(inode.mode)) throw new DozeError('ENOTDIR', 'not a directory');
  return inode;
}

/** A directory that can take a new entry. */
export function loadLiveDirectory(transaction: Transaction, ino: Ino): Inode {
  const directory = requireDirectory(transaction.load(ino));
  if (directory.nlink === 0) throw new DozeError('ENOENT', 'the directory has been removed');
  return directory;
}

export function findDirent(view: View, parent: Ino, name: Bytes): Dirent | undefined {
  if (name.length > maxNameBytes) throw new DozeError('ENAMETOOLONG', `a name may have ${maxNameBytes} bytes at most`);
  if (!isValidName(name)) throw new DozeError('EINVAL', `${quote(name)} cannot be a name`);
  const value = view.get(nameKey(parent, name));
  return value === undefined ? undefined : decodeName(parent, name, value);
}

export function requireDirent(view: View, parent: Ino, name: Bytes): Dirent {
  const link = findDirent(view, parent, name);
  if (!link) throw new DozeError('ENOENT', `${quote(name)} does not exist`);
  return link;
}

export function loadNamed(inodes: Inodes, view: View, link: Dirent): Inode {
  const inode = inodes.find(view, link.ino);
  if (!inode?.nlink || typeOf(inode.mode) !== link.type) throw malformed(`the entry ${quote(link.name)}`);
  return inode;
}

export function lookUp(inodes: Inodes, view: View, parent: Ino, name: Bytes): Inode | undefined {
  if (name === '.') return inodes.load(view, parent);
  if (name === '..') {
    const directory = requireDirectory(inodes.load(view, parent));
    return directory.nlink === 0 ? undefined : inodes.load(view, directory.parent);
  }
  const link = findDirent(view, parent, name);
  if (link) return loadNamed(inodes, view, link);
  requireDirectory(inodes.load(view, parent));
  return showsSnapshots(inodes, parent, name) ? inodes.load(view, folderOf(volumeOf(parent))) : undefined;
}

/** The name is left to the user in a volume that has none. No listing has it, or `find` and `rsync` would enter. */
export const showsSnapshots = ({ disk }: Inodes, parent: Ino, name: Bytes): boolean =>
  name === snapshotsName && isVolumeRoot(parent) && disk.past.snapshotsOf(volumeOf(parent)).length > 0;

export function requireOneVolume(one: Ino, other: Ino): void {
  if (volumeOf(one) !== volumeOf(other)) throw new DozeError('EXDEV', 'the names lie in different volumes');
}

/** Leaves out the positions from `end` on. */
export function listDirectory(
  view: View,
  directory: Inode,
  offset: number,
  limit: number,
  end: number,
): DirectoryEntry[] {
  const { ino, parent, mode, nlink } = requireDirectory(directory);
  if (nlink === 0 || offset >= end) return [];
  const entries: DirectoryEntry[] = [];
  if (offset < 1 && limit > 0) entries.push({ name: '.', ino, type: typeOf(mode), next: 1 });
  if (offset < firstPosition && limit > entries.length) {
    entries.push({ name: '..', ino: parent, type: typeOf(mode), next: firstPosition });
  }
  if (entries.length >= limit || directory.size === 0) return entries;
  const from = positionKey(ino, Math.max(offset, firstPosition));
  for (const { key, value } of view.scan(from, positionKey(ino, end), limit - entries.length)) {
    const link = decodePosition(ino, numberOf(key), value);
    entries.push({ name: link.name, ino: link.ino, type: link.type, next: link.position + 1 });
  }
  return entries;
}

export function putDirent(aru: Aru, link: Dirent): void {
  aru.put(nameKey(link.parent, link.name), encodeName(link));
  aru.put(positionKey(link.parent, link.position), encodePosition(link));
  if (!isVolumeRoot(link.ino)) return;
  const volume = volumeOf(link.ino);
  for (const key of [placeKey(volume), nestedKey(volumeOf(link.parent), volume)]) aru.put(key, encodePlace(link));
}

export function deleteDirent(aru: Aru, link: Dirent): void {
  aru.delete(nameKey(link.parent, link.name));
  aru.delete(positionKey(link.parent, link.position));
  if (isVolumeRoot(link.ino)) aru.delete(nestedKey(volumeOf(link.parent), volumeOf(link.ino)));
}

/** Saves a directory whose entries have changed. */
export function saveDirectory(transaction: Transaction, directory: Inode): void {
  directory.mtime = transaction.now;
  transaction.save(directory);
}

/** An inode that has a name, then each directory above it, without the root. */
export function* ancestry(inodes: Inodes, view: View, start: Inode): Generator<Inode> {
  const seen = new Set<Ino>();
  for (let inode = start; inode.ino !== rootId; inode = inodes.load(view, inode.parent)) {
    if (seen.has(inode.ino)) throw malformed(`the chain of directories above inode ${start.ino}`);
    seen.add(inode.ino);
    yield inode;
  }
}

export function pathOf(inodes: Inodes, ino: Ino): Bytes | undefined {
  const disk = inodes.shown;
  const start = inodes.find(disk, ino);
  if (!start?.nlink) return undefined;
  let path = '';
  try {
    for (const inode of ancestry(inodes, disk, start)) {
      const name = isSnapshotFolder(inode.ino) ? snapshotsName : linkAt(disk, inode)?.name;
      if (name === undefined) return undefined;
      path = `/${name}${path}`;
    }
  } catch (error) {
    if (error instanceof DozeError) return undefined;
    throw error;
  }
  return path || '/';
}

export function linkAt(view: View, { parent, position }: Backref): Dirent | undefined {
  const value = view.get(positionKey(parent, position));
  return value === undefined ? undefined : decodePosition(parent, position, value);
}

/** The entries of a file beyond that in its inode. */
export function furtherLinksOf(view: View, ino: Ino): Dirent[] {
  const { from, to } = keysOfKind(ino, Kind.parent);
  return view.scan(from, to, Infinity).flatMap(({ key }) => linkAt(view, decodeParentKey(key)) ?? []);
}

/** Every path of a file that is no directory. */
export function pathsOf(inodes: Inodes, ino: Ino): Bytes[] {
  const others = furtherLinksOf(inodes.shown, ino).flatMap(({ parent, name }) => {
    const directory = pathOf(inodes, parent);
    return directory === undefined ? [] : `${parent === rootId ? '' : directory}/${name}`;
  });
  return [pathOf(inodes, ino) ?? [], others].flat();
}

export function variantOf(name: Bytes, nth: number): Bytes {
  const suffix = nth === 0 ? '' : `.${nth}`;
  return name.slice(0, maxNameBytes - suffix.length) + suffix;
}

/** The name, or else the first variant of it that the directory does not have. */
export function vacantName(view: View, parent: Ino, wanted: Bytes): Bytes {
  let nth = 0;
  while (findDirent(view, parent, variantOf(wanted, nth))) nth++;
  return variantOf(wanted, nth);
}
