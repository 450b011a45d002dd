// Keys of the index. They sort bytewise: an id, a kind, then whatever the kind adds.
// All records of one id lie together, so one leaf usually answers for a whole small file.
import type { Bytes } from '../../layout/base/packing.js';

/** Names a list of data and the records that go with it. Id 0 holds the journal's and the client's tables. */
export type Id = number & { readonly brand: 'Id' };

export const tablesId = 0 as Id;
/** Never allocated: the client may use it for its root. */
export const rootId = 1 as Id;
/** Kinds from here up are the journal's own. */
export const firstJournalKind = 0xf0;
// prettier-ignore
export const JournalKind = {
  extent: 0xf0, usage: 0xf1, cut: 0xf2, loss: 0xf3, damage: 0xf4, sort: 0xf5,
  version: 0xf6, past: 0xf7, share: 0xf8, changed: 0xf9, snapshot: 0xfa, volume: 0xfb, blind: 0xfc, pin: 0xfd,
} as const;

/** The top bits of an id name its volume. */
export const idsPerVolume = 2 ** 38;
export const maxVolumes = 1024;
export const volumeOf = (id: Id): number => (id < idsPerVolume ? 0 : Math.floor(id / idsPerVolume));
/** Never allocated, and neither is the next, which is for the volume's root. */
export const firstIdOf = (volume: number): Id => (volume * idsPerVolume) as Id;
/** The ids after it are left to the client, one for each volume. */
export const lastIdOf = (volume: number): Id => ((volume + 1) * idsPerVolume - maxVolumes - 1) as Id;
export const prefixBytes = 7;
export const idBytes = 6;
export const numberBytes = 7;

export function keyOf(id: Id, kind: number): Bytes {
  const high = Math.floor(id / 2 ** 32);
  return String.fromCharCode(high >>> 8, high & 255, id >>> 24, (id >>> 16) & 255, (id >>> 8) & 255, id & 255, kind);
}

/** A key that ends in a safe integer, and sorts by it. */
export function numberedKey(id: Id, kind: number, n: number): Bytes {
  const high = Math.floor(id / 2 ** 32);
  const top = Math.floor(n / 2 ** 32);
  // One call makes a flat string; joining two would make a rope that each comparison has to follow.
  // prettier-ignore
  return String.fromCharCode(
    high >>> 8, high & 255, id >>> 24, (id >>> 16) & 255, (id >>> 8) & 255, id & 255, kind,
    top >>> 16, (top >>> 8) & 255, top & 255, n >>> 24, (n >>> 16) & 255, (n >>> 8) & 255, n & 255,
  );
}

function bigEndian(key: Bytes, start: number, end: number): number {
  let value = 0;
  for (let at = start; at < end; at++) value = value * 256 + key.charCodeAt(at);
  return value;
}

/** As in a `numberedKey`. */
export const numberText = (n: number): Bytes => numberedKey(tablesId, 0, n).slice(prefixBytes);
export const readNumber = (key: Bytes, at: number): number => bigEndian(key, at, at + numberBytes);

export const idOf = (key: Bytes): Id => bigEndian(key, 0, prefixBytes - 1) as Id;
export const kindOf = (key: Bytes): number => key.charCodeAt(prefixBytes - 1);
export const numberOf = (key: Bytes): number => bigEndian(key, prefixBytes, prefixBytes + numberBytes);

/** The keys with `from <= key < to`. */
export interface KeyRange {
  readonly from: Bytes;
  readonly to: Bytes;
}

export const overlap = (a: KeyRange, b: KeyRange): boolean => a.from < b.to && b.from < a.to;

/** The least key after this one. */
export const keyAfter = (key: Bytes): Bytes => key + '\0';
/** Sorts after every key. */
export const endOfKeys: Bytes = '\xff'.repeat(prefixBytes);
