// The records of a link: by name and by position in its directory, and from a file back to its further names.
import { idOf, keyOf, kindOf, numberOf, prefixBytes, rootId } from '../../journal/api/keys.js';
import type { Entry } from '../../journal/api/logical-disk.js';
import { malformed, Packer, Unpacker, type Bytes } from '../../layout/base/packing.js';
import { maxIno } from '../base/inos.js';
import { maxNameBytes } from '../base/limits.js';
import { isKnownType } from '../base/modes.js';
import type { Ino } from '../base/types.js';
import { firstPosition, type Backref } from './inode.js';
import { Kind } from './keys.js';

export interface Dirent extends Backref {
  readonly name: Bytes;
  readonly ino: Ino;
  readonly type: number;
}

export const isDotName = (name: Bytes): boolean => name === '.' || name === '..';
export const isValidName = (name: Bytes): boolean =>
  name.length > 0 && name.length <= maxNameBytes && !isDotName(name) && !name.includes('/') && !name.includes('\0');

const what = 'a directory entry';
const maxType = 15;
const packer = new Packer();

function checked(link: Dirent, from: Unpacker): Dirent {
  if (from.done && link.ino > rootId && link.position >= firstPosition && isKnownType(link.type)) return link;
  throw malformed(what);
}

export const encodeName = (link: Dirent): Bytes => packer.uint(link.ino).uint(link.type).uint(link.position).take();

export function decodeName(parent: Ino, name: Bytes, value: Bytes): Dirent {
  const from = new Unpacker(value, what);
  return checked(
    { parent, name, ino: from.uint(maxIno) as Ino, type: from.uint(maxType), position: from.uint() },
    from,
  );
}

export const encodePosition = (link: Dirent): Bytes => packer.bytes(link.name).uint(link.ino).uint(link.type).take();

export function decodePosition(parent: Ino, position: number, value: Bytes): Dirent {
  const from = new Unpacker(value, what);
  const name = from.bytes();
  if (!isValidName(name)) throw malformed(what);
  return checked({ parent, name, ino: from.uint(maxIno) as Ino, type: from.uint(maxType), position }, from);
}

/** Undefined for a record of any other kind. */
export function direntOf({ key, value }: Entry): Dirent | undefined {
  if (kindOf(key) === Kind.name) return decodeName(idOf(key), key.slice(prefixBytes), value);
  return kindOf(key) === Kind.position ? decodePosition(idOf(key), numberOf(key), value) : undefined;
}

/** A parent record is all key; its value is empty. */
export const encodeParentKey = (ino: Ino, place: Backref): Bytes =>
  keyOf(ino, Kind.parent) + packer.uint(place.parent).uint(place.position).take();

export function decodeParentKey(key: Bytes): Backref {
  const from = new Unpacker(key.slice(prefixBytes), what);
  const place = { parent: from.uint(maxIno) as Ino, position: from.uint() };
  if (!from.done || place.parent < rootId || place.position < firstPosition) throw malformed(what);
  return place;
}
