// The inode record. Fields that usually hold nothing, or repeat another, are left out.
import { View } from '../../journal/api/logical-disk.js';
import { malformed, Packer, Unpacker, type Bytes } from '../../layout/base/packing.js';
import { maxIno } from '../base/inos.js';
import { maxDirectoryLinks, maxFileBytes, maxXattrBytesPerInode } from '../base/limits.js';
import { isDevice, isDirectory, isKnownType, permissionBits, S_IFMT, typeOf } from '../base/modes.js';
import { compareTimes, maxNanos } from '../base/time.js';
import type { Ino, Owner, Time } from '../base/types.js';
import { inodeKey } from './keys.js';

/** What chattr sets, and facts about xattrs that hot paths need without a second lookup. */
export const Flag = {
  /** user.o_dur exists. It has no record of its own. */
  oDurSet: 1,
  oDur: 2,
  capability: 4,
  accessAcl: 8,
  defaultAcl: 16,
  /** `xattrBytes` goes by the lengths of the names, and not as in format 1. */
  xattrsByName: 32,
  immutable: 64,
  appendOnly: 128,
  noDump: 256,
  noAtime: 512,
} as const;
const allFlags = 1023;

/** Where a name lies. */
export interface Backref {
  parent: Ino;
  position: number;
}

/** Positions 0 and 1 of a directory are "." and "..". */
export const firstPosition = 2;
export const maxOwnerId = 2 ** 32 - 1;
export const maxRdev = 2 ** 32 - 1;

/** The place is that of one link, or zeros if there is none. Further links have parent records. */
export interface Inode extends Backref {
  readonly ino: Ino;
  readonly generation: number;
  mode: number;
  nlink: number;
  uid: number;
  gid: number;
  /** A file's size without its buffered data, a symlink's length, or a directory's count of entries. */
  size: number;
  /** Data that is stored, holes left out. */
  storedBytes: number;
  nextPosition: number;
  rdev: number;
  /** What the xattr records count against the limit; 0 if there are none. */
  xattrBytes: number;
  flags: number;
  atime: Time;
  mtime: Time;
  ctime: Time;
  birth: Time | undefined;
}

export function newInode(ino: Ino, generation: number, mode: number, { uid, gid }: Owner, now: Time): Inode {
  // The order of the fields is that of `decodeInode`, so that V8 sees one shape.
  return {
    ino,
    mode,
    generation,
    nlink: 0,
    uid,
    gid,
    parent: 0 as Ino,
    position: 0,
    size: 0,
    storedBytes: 0,
    nextPosition: isDirectory(mode) ? firstPosition : 0,
    rdev: 0,
    xattrBytes: 0,
    flags: 0,
    mtime: now,
    ctime: now,
    atime: now,
    birth: now,
  };
}

const Present = { storedBytes: 1, xattrs: 2, ctime: 4, atime: 8, born: 16, birth: 32 } as const;
const allPresent = 63;
const what = 'an inode';
const packer = new Packer();

export function encodeInode(inode: Inode): Bytes {
  const { mode, mtime, ctime, atime, birth } = inode;
  const present =
    (inode.storedBytes ? Present.storedBytes : 0) |
    (inode.xattrBytes || inode.flags ? Present.xattrs : 0) |
    (compareTimes(ctime, mtime) ? Present.ctime : 0) |
    (compareTimes(atime, mtime) ? Present.atime : 0) |
    (birth ? Present.born | (compareTimes(birth, mtime) ? Present.birth : 0) : 0);
  packer.uint(present).uint(mode).int(mtime.seconds).uint(mtime.nanos);
  packer.uint(inode.generation).uint(inode.nlink).uint(inode.uid).uint(inode.gid);
  packer.uint(inode.parent).uint(inode.position).uint(inode.size);
  if (present & Present.storedBytes) packer.uint(inode.storedBytes);
  if (isDirectory(mode)) packer.uint(inode.nextPosition);
  if (isDevice(mode)) packer.uint(inode.rdev);
  if (present & Present.xattrs) packer.uint(inode.xattrBytes).uint(inode.flags);
  if (present & Present.ctime) packer.int(ctime.seconds).uint(ctime.nanos);
  if (present & Present.atime) packer.int(atime.seconds).uint(atime.nanos);
  if (birth && present & Present.birth) packer.int(birth.seconds).uint(birth.nanos);
  return packer.take();
}

const unpackTime = (from: Unpacker): Time => ({ seconds: from.int(), nanos: from.uint(maxNanos) });

export function decodeInode(ino: Ino, value: Bytes): Inode {
  const from = new Unpacker(value, what);
  const present = from.uint(allPresent);
  const mode = from.uint(S_IFMT | permissionBits);
  const mtime = unpackTime(from);
  const inode: Inode = {
    ino,
    mode,
    generation: from.uint(),
    nlink: from.uint(maxDirectoryLinks),
    uid: from.uint(maxOwnerId),
    gid: from.uint(maxOwnerId),
    parent: from.uint(maxIno) as Ino,
    position: from.uint(),
    size: from.uint(maxFileBytes),
    storedBytes: present & Present.storedBytes ? from.uint(maxFileBytes) : 0,
    nextPosition: isDirectory(mode) ? from.uint(Number.MAX_SAFE_INTEGER - 1) : 0,
    rdev: isDevice(mode) ? from.uint(maxRdev) : 0,
    xattrBytes: present & Present.xattrs ? from.uint(maxXattrBytesPerInode) : 0,
    flags: present & Present.xattrs ? from.uint(allFlags) : 0,
    mtime,
    ctime: present & Present.ctime ? unpackTime(from) : mtime,
    atime: present & Present.atime ? unpackTime(from) : mtime,
    birth: present & Present.birth ? unpackTime(from) : present & Present.born ? mtime : undefined,
  };
  if (!from.done || !isKnownType(typeOf(mode))) throw malformed(what);
  return inode;
}

/** As it is stored. May wait. */
export function storedInode(view: View, ino: Ino): Inode | undefined {
  const value = view.get(inodeKey(ino));
  return value === undefined ? undefined : decodeInode(ino, value);
}
