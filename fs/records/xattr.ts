// Stores xattrs: a first record with the value's length and start, then further pieces.
// These functions keep the inode's `xattrBytes` and flags in step. The caller saves it.
import { keyOf, prefixBytes } from '../../journal/api/keys.js';
import type { Aru, Entry, View } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import { malformed, Packer, Unpacker, type Bytes } from '../../layout/base/packing.js';
import {
  maxXattrBytesPerInode,
  maxXattrNameBytes,
  maxXattrValueBytes,
  minXattrOverheadBytes,
  xattrOverheadOf,
  xattrPieceBytes,
} from '../base/limits.js';
import { Flag, type Inode } from './inode.js';
import { endOfKind, Kind, xattrKey, xattrPieceKey } from './keys.js';

export const capabilityXattr = 'security.capability';
export const accessAclXattr = 'system.posix_acl_access';
export const defaultAclXattr = 'system.posix_acl_default';

const flagOfName = new Map<Bytes, number>([
  [capabilityXattr, Flag.capability],
  [accessAclXattr, Flag.accessAcl],
  [defaultAclXattr, Flag.defaultAcl],
]);
const maxXattrs = maxXattrBytesPerInode / minXattrOverheadBytes;
const what = 'an extended attribute';
const packer = new Packer();

interface Head {
  readonly length: number;
  readonly start: Bytes;
}

/** What an xattr counts against the limit. Format 1 took every name to be of the greatest length. */
export const xattrCostOf = ({ flags }: Inode, name: Bytes, length: number): number =>
  length + xattrOverheadOf(flags & Flag.xattrsByName ? name.length : maxXattrNameBytes);

export const encodeXattrHead = (value: Bytes): Bytes =>
  packer.uint(value.length).bytes(value.slice(0, xattrPieceBytes)).take();

export function decodeXattrHead(record: Bytes): Head {
  const from = new Unpacker(record, what);
  const head = { length: from.uint(maxXattrValueBytes), start: from.bytes() };
  if (!from.done || head.start.length !== Math.min(head.length, xattrPieceBytes)) throw malformed(what);
  return head;
}

function findHead(view: View, inode: Inode, name: Bytes): Head | undefined {
  if (inode.xattrBytes === 0) return undefined;
  const flag = flagOfName.get(name);
  if (flag && !(inode.flags & flag)) return undefined;
  const record = view.get(xattrKey(inode.ino, name));
  return record === undefined ? undefined : decodeXattrHead(record);
}

function scanHeads(view: View, { ino, xattrBytes }: Inode): Entry[] {
  return xattrBytes === 0 ? [] : view.scan(keyOf(ino, Kind.xattr), endOfKind(ino, Kind.xattr), maxXattrs);
}

export const hasXattr = (view: View, inode: Inode, name: Bytes): boolean => findHead(view, inode, name) !== undefined;

export const xattrNames = (view: View, inode: Inode): Bytes[] =>
  scanHeads(view, inode).map(({ key }) => key.slice(prefixBytes));

export function readXattr(view: View, inode: Inode, name: Bytes): Bytes | undefined {
  const head = findHead(view, inode, name);
  if (!head) return undefined;
  let value = head.start;
  for (let piece = 1; value.length < head.length; piece++) {
    const record = view.get(xattrPieceKey(inode.ino, name, piece));
    if (record?.length !== Math.min(xattrPieceBytes, head.length - value.length)) throw malformed(what);
    value += record;
  }
  return value;
}

export function writeXattr(aru: Aru, inode: Inode, name: Bytes, value: Bytes): void {
  deleteXattr(aru, inode, name);
  if (!(inode.flags & Flag.xattrsByName)) {
    inode.flags |= Flag.xattrsByName;
    if (inode.xattrBytes > 0) recountXattrs(aru, inode);
  }
  inode.xattrBytes += xattrCostOf(inode, name, value.length);
  if (inode.xattrBytes > maxXattrBytesPerInode) {
    throw new DozeError('ENOSPC', `a file's extended attributes may take ${maxXattrBytesPerInode} bytes at most`);
  }
  inode.flags |= flagOfName.get(name) ?? 0;
  aru.put(xattrKey(inode.ino, name), encodeXattrHead(value));
  for (let piece = 1, at = xattrPieceBytes; at < value.length; piece++, at += xattrPieceBytes) {
    aru.put(xattrPieceKey(inode.ino, name, piece), value.slice(at, at + xattrPieceBytes));
  }
}

/** False if there was none. */
export function deleteXattr(aru: Aru, inode: Inode, name: Bytes): boolean {
  const head = findHead(aru, inode, name);
  if (!head) return false;
  deleteRecords(aru, inode, name, head);
  inode.xattrBytes -= xattrCostOf(inode, name, head.length);
  if (inode.xattrBytes < 0) throw malformed(what);
  inode.flags &= ~(flagOfName.get(name) ?? 0);
  return true;
}

export function deleteAllXattrs(aru: Aru, inode: Inode): void {
  for (const { key, value } of scanHeads(aru, inode)) {
    deleteRecords(aru, inode, key.slice(prefixBytes), decodeXattrHead(value));
  }
}

/** Deletes what is left of xattrs that have lost a record, and works the inode's total and flags out afresh. */
export function recountXattrs(aru: Aru, inode: Inode): void {
  const { ino } = inode;
  const scanKind = (kind: number): Entry[] => aru.scan(keyOf(ino, kind), endOfKind(ino, kind), maxXattrs);
  const strays = new Set(scanKind(Kind.xattrPiece).map(({ key }) => key));
  inode.xattrBytes = 0;
  for (const flag of flagOfName.values()) inode.flags &= ~flag;
  for (const { key, value } of scanKind(Kind.xattr)) {
    const name = key.slice(prefixBytes);
    const { length } = decodeXattrHead(value);
    const pieces: Bytes[] = [];
    for (let piece = 1; piece * xattrPieceBytes < length; piece++) pieces.push(xattrPieceKey(ino, name, piece));
    if (pieces.every((piece) => strays.has(piece))) {
      for (const piece of pieces) strays.delete(piece);
      inode.xattrBytes += xattrCostOf(inode, name, length);
      inode.flags |= flagOfName.get(name) ?? 0;
    } else aru.delete(key);
  }
  for (const key of strays) aru.delete(key);
}

function deleteRecords(aru: Aru, { ino }: Inode, name: Bytes, head: Head): void {
  aru.delete(xattrKey(ino, name));
  for (let piece = 1; piece * xattrPieceBytes < head.length; piece++) aru.delete(xattrPieceKey(ino, name, piece));
}
