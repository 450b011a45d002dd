// Encodes replies. Each follows its struct in <linux/fuse.h>; one that returns an errno is sent as that error.
import { constants } from 'node:os';
import * as fuse from './protocol.js';
import type { Bytes } from '../../../layout/base/packing.js';
import type { Attributes, DirectoryEntry, DirectoryEntryPlus, Ino, Statistics } from '../../base/types.js';
import type { Message } from './message.js';

/** Every change passes through the kernel or is told to it, so what it has cached does not go stale. */
const cacheSeconds = 24 * 60 * 60;
/** `st_blksize`, which sets the size of stdio's buffers: each call that they save is a round trip. */
const preferredTransferBytes = 64 << 10;
const initSpareBytes = 32;
const statfsSpareBytes = 28;
const statxSpareBytes = { before: 24, after: 120 };
const ioctlOutBytes = 16;
const storeOutBytes = 24;

const attributeSeconds = (attributes?: Attributes): number => (attributes?.provisional ? 0 : cacheSeconds);

export interface Agreement {
  /** The kernel's own minor version. */
  readonly minor: number;
  readonly features: number;
  readonly maxReadaheadBytes: number;
  readonly maxBackground: number;
  readonly congestionThreshold: number;
  readonly maxWriteBytes: number;
  readonly maxPages: number;
}

export function encodeInit(m: Message, agreed: Agreement): void {
  const timeGranularityNanos = 1;
  m.putU32(fuse.majorVersion).putU32(fuse.minorVersion).putU32(agreed.maxReadaheadBytes).putU32(agreed.features);
  m.putU16(agreed.maxBackground).putU16(agreed.congestionThreshold).putU32(agreed.maxWriteBytes);
  m.putU32(timeGranularityNanos).putU16(agreed.maxPages).putU16(0).putZeros(initSpareBytes);
}

function putAttributes(m: Message, a: Attributes): void {
  m.put64(a.ino).put64(a.size).put64(a.blocks);
  m.put64(a.atime.seconds).put64(a.mtime.seconds).put64(a.ctime.seconds);
  m.putU32(a.atime.nanos).putU32(a.mtime.nanos).putU32(a.ctime.nanos);
  m.putU32(a.mode).putU32(a.nlink).putU32(a.uid).putU32(a.gid).putU32(a.rdev);
  m.putU32(preferredTransferBytes).putU32(0);
}

export function encodeAttributes(m: Message, attributes: Attributes): void {
  putAttributes(m.put64(attributeSeconds(attributes)).put64(0), attributes);
}

/** Without attributes, it says that there is no such name, which the kernel caches too. */
export function encodeEntry(m: Message, attributes: Attributes | undefined, mayCache: boolean): void {
  const end = m.payloadBytes + fuse.entryOutBytes;
  m.put64(attributes?.ino ?? 0).put64(attributes?.generation ?? 0);
  m.put64(mayCache ? cacheSeconds : 0)
    .put64(attributeSeconds(attributes))
    .put64(0);
  if (attributes) putAttributes(m, attributes);
  else m.putZeros(end - m.payloadBytes);
}

export function encodeStatx(m: Message, a: Attributes): void {
  m.put64(attributeSeconds(a)).putZeros(statxSpareBytes.before);
  m.putU32(fuse.STATX_BASIC_STATS | (a.birth ? fuse.STATX_BTIME : 0))
    .putU32(preferredTransferBytes)
    .put64(0);
  m.putU32(a.nlink).putU32(a.uid).putU32(a.gid).putU32(a.mode);
  m.put64(a.ino).put64(a.size).put64(a.blocks).put64(0);
  for (const time of [a.atime, a.birth, a.ctime, a.mtime]) m.put64(time?.seconds ?? 0).put64(time?.nanos ?? 0);
  // The kernel's `new_decode_dev`.
  m.putU32((a.rdev >>> 8) & 0xfff).putU32((a.rdev & 0xff) | ((a.rdev >>> 12) & 0xfff00));
  m.putZeros(statxSpareBytes.after);
}

export function encodeIoctl(m: Message, output: Buffer): void {
  m.putZeros(ioctlOutBytes).putBytes(output.toString('latin1'));
}

export function encodeOpenFile(m: Message, handle: number, keepsCache = true): void {
  m.put64(handle).put64((keepsCache ? fuse.FOPEN_KEEP_CACHE : 0) | fuse.FOPEN_NOFLUSH);
}

export function encodeOpenDirectory(m: Message): void {
  m.put64(0).put64(fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_CACHE_DIR);
}

/** A count or an offset. */
export function encodeNumber(m: Message, value: number): void {
  m.put64(value);
}

/** The data is in `Message.room` already. */
export function encodeData(m: Message, length: number): void {
  m.skip(length);
}

export function encodeBytes(m: Message, value: Bytes): void {
  m.putBytes(value);
}

export function encodeStatistics(
  m: Message,
  { totalBlocks, freeBlocks, availableBlocks, blockBytes, maxNameBytes }: Statistics,
): void {
  m.put64(totalBlocks).put64(freeBlocks).put64(availableBlocks).put64(0).put64(0);
  m.putU32(blockBytes).putU32(maxNameBytes).putU32(blockBytes).putZeros(statfsSpareBytes);
}

/** A caller that offers no room is asking for the size. */
export function encodeXattr(m: Message, value: Bytes | undefined): number | void {
  if (value === undefined) return constants.errno.ENODATA;
  if (m.wantedBytes === 0) return encodeNumber(m, value.length);
  return value.length > m.wantedBytes ? constants.errno.ERANGE : encodeBytes(m, value);
}

export const encodeXattrNames = (m: Message, names: Bytes[]): number | void =>
  encodeXattr(m, names.map((name) => `${name}\0`).join(''));

const paddingAfter = (name: Bytes): number => -name.length & (fuse.direntAlignment - 1);

/** The room that an entry takes in a listing. */
export const direntBytes = (name: Bytes, plus: boolean): number =>
  (plus ? fuse.entryOutBytes : 0) + fuse.direntHeaderBytes + name.length + paddingAfter(name);

function putDirent(m: Message, { ino, next, name, type }: DirectoryEntry): void {
  m.put64(ino).put64(next).putU32(name.length).putU32(type).putBytes(name).putZeros(paddingAfter(name));
}

export function encodeListing(m: Message, entries: DirectoryEntry[]): void {
  for (const entry of entries) putDirent(m, entry);
}

/** The kernel looks up by itself one that has no attributes. */
export type ListedEntry = DirectoryEntry & Partial<DirectoryEntryPlus>;

export function encodeListingPlus(m: Message, entries: ListedEntry[], mayCache: boolean): void {
  for (const entry of entries) {
    encodeEntry(m, entry.attributes, mayCache);
    putDirent(m, entry);
  }
}

/** A notification that asks for cached bytes. They come in a NOTIFY_REPLY whose id is `unique`. */
export function encodeRetrieve(m: Message, unique: number, ino: Ino, offset: number, bytes: number): void {
  m.put64(unique).put64(ino).put64(offset).putU32(bytes).putU32(0);
}

/** A notification that puts bytes in the kernel's cache. False if there are none. */
export function encodeStore(m: Message, ino: Ino, offset: number, bytes: number, fill: (into: Buffer) => number) {
  const count = fill(m.room(storeOutBytes + bytes).subarray(storeOutBytes));
  m.put64(ino).put64(offset).put64(count).skip(count);
  return count > 0;
}

/** A notification that leaves the inode's cached pages alone. */
export function encodeStaleAttributes(m: Message, ino: Ino): void {
  const noPages = -1;
  m.put64(ino).put64(noPages).put64(0);
}

export function encodeStaleInode(m: Message, ino: Ino): void {
  m.put64(ino).put64(0).put64(0);
}

export function encodeStaleName(m: Message, parent: Ino, name: Bytes): void {
  m.put64(parent).put64(name.length).putBytes(name).putZeros(1);
}
