// The keys of the filesystem's records. docs/format-files.md describes them.
import { keyOf, KeyRange, numberedKey, tablesId } from '../../journal/api/keys.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { Ino } from '../base/types.js';

export const Kind = {
  inode: 1,
  target: 2,
  xattr: 3,
  xattrPiece: 4,
  parent: 5,
  name: 6,
  position: 7,
  orphan: 8,
  finding: 9,
  volume: 10,
  place: 11,
  nested: 12,
  quota: 13,
} as const;

export const inodeKey = (ino: Ino): Bytes => keyOf(ino, Kind.inode);
export const targetKey = (ino: Ino): Bytes => keyOf(ino, Kind.target);
export const xattrKey = (ino: Ino, name: Bytes): Bytes => keyOf(ino, Kind.xattr) + name;
export const xattrPieceKey = (ino: Ino, name: Bytes, piece: number): Bytes =>
  keyOf(ino, Kind.xattrPiece) + name + String.fromCharCode(0, piece);
export const nameKey = (directory: Ino, name: Bytes): Bytes => keyOf(directory, Kind.name) + name;
export const positionKey = (directory: Ino, position: number): Bytes => numberedKey(directory, Kind.position, position);
export const orphanKey = (ino: number): Bytes => numberedKey(tablesId, Kind.orphan, ino);

/** Sorts after every key of this id and kind. */
export const endOfKind = (ino: Ino, kind: number): Bytes => keyOf(ino, kind + 1);

export const keysOfKind = (ino: Ino, kind: number): KeyRange => ({ from: keyOf(ino, kind), to: endOfKind(ino, kind) });
