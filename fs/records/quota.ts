// The record of a quota.
import { numberedKey, tablesId, idsPerVolume } from '../../journal/api/keys.js';
import { Packer, Bytes, Unpacker } from '../../layout/base/packing.js';
import { maxOwnerId } from './inode.js';
import { Kind } from './keys.js';

export const quotaKinds = ['volume', 'user', 'group'] as const;

export interface Subject {
  readonly volume: number;
  readonly kind: (typeof quotaKinds)[number];
  /** Of the user or group; 0 for the volume. */
  readonly id: number;
}

export interface Quota {
  readonly limitBytes: number;
  /** By the inodes below `countedTo`. */
  readonly usedBytes: number;
  /** The local part of an inode's number, or `idsPerVolume` once all have been counted. */
  readonly countedTo: number;
}

const idsPerKind = maxOwnerId + 1;
const packer = new Packer();

export const numberOfSubject = ({ volume, kind, id }: Subject): number =>
  (volume * quotaKinds.length + quotaKinds.indexOf(kind)) * idsPerKind + id;

export function subjectOfNumber(number: number): Subject {
  const [group, id] = [Math.floor(number / idsPerKind), number % idsPerKind];
  return { volume: Math.floor(group / quotaKinds.length), kind: quotaKinds[group % quotaKinds.length], id };
}

export const quotaKey = (number: number): Bytes => numberedKey(tablesId, Kind.quota, number);

export const encodeQuota = (it: Quota): Bytes =>
  packer.uint(it.limitBytes).uint(it.usedBytes).uint(it.countedTo).take();

export function decodeQuota(value: Bytes): Quota {
  const from = new Unpacker(value, 'the record of a quota');
  return { limitBytes: from.uint(), usedBytes: from.uint(), countedTo: from.uint(idsPerVolume) };
}
