// Reads directories, and adds and removes their entries.
// A position is given out once, so an offset into a listing means the same whatever has been deleted.
import { keyOf, numberOf, rootId } from '../../journal/api/keys.js';
import type { Aru, View } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import { malformed, type Bytes } from '../../layout/base/packing.js';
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
import { firstPosition, type Inode } from '../records/inode.js';
import { endOfKind, Kind, nameKey, positionKey } from '../records/keys.js';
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
  return undefined;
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
}

export function deleteDirent(aru: Aru, link: Dirent): void {
  aru.delete(nameKey(link.parent, link.name));
  aru.delete(positionKey(link.parent, link.position));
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
  const { disk } = inodes;
  const start = inodes.find(disk, ino);
  if (!start?.nlink) return undefined;
  let path = '';
  try {
    for (const { parent, position } of ancestry(inodes, disk, start)) {
      const value = disk.get(positionKey(parent, position));
      if (value === undefined) return undefined;
      path = `/${decodePosition(parent, position, value).name}${path}`;
    }
  } catch (error) {
    if (error instanceof DozeError) return undefined;
    throw error;
  }
  return path || '/';
}

/** Every path of a file that is no directory. */
export function pathsOf(inodes: Inodes, ino: Ino): Bytes[] {
  const { disk } = inodes;
  const others = disk.scan(keyOf(ino, Kind.parent), endOfKind(ino, Kind.parent), Infinity).flatMap(({ key }) => {
    const { parent, position } = decodeParentKey(key);
    const [directory, value] = [pathOf(inodes, parent), disk.get(positionKey(parent, position))];
    if (directory === undefined || value === undefined) return [];
    return `${parent === rootId ? '' : directory}/${decodePosition(parent, position, value).name}`;
  });
  return [pathOf(inodes, ino) ?? [], others].flat();
}
