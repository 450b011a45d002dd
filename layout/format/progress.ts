// How far the long jobs have come, as anchors keep it (invariant 16).
import type { Bytes, Packer, Unpacker } from '../base/packing.js';
import type { Range } from '../base/spans.js';
import { blockBytes } from '../disk/disk.js';

/** For each link. More are joined, which costs only some reading twice. */
const maxRanges = 32;

/** A scrub that has begun and not ended. */
export interface ScrubPass {
  readonly beganMs: number;
  readonly checkedBytes: number;
  readonly repaired: number;
  /** The key from which the leaves of the index are still to be checked. */
  readonly indexFrom: Bytes | undefined;
  /** By the serial of the link. Those of a parity disk are offsets in the data columns. */
  readonly unchecked: ReadonlyMap<number, readonly Range[]>;
}

export interface ScrubProgress {
  /** All that is live has been checked or written since. */
  readonly checkedSinceMs: number;
  readonly pass: ScrubPass | undefined;
  /** The debts that the pass will settle, as `Debts` numbers them. */
  readonly settles: readonly number[];
}

/** What is still to be read back from a disk that has been filled. */
export interface ReadBack {
  /** It was begun for the whole disk, and not only for what that had missed. */
  readonly isWhole: boolean;
  readonly ranges: readonly Range[];
  /** Set only if it is for letting another disk go: when it was last worked on. */
  readonly releaseMs?: number;
}

/** Closes the smallest gaps. */
function fewer(ranges: readonly Range[]): Range[] {
  const gapBefore = (nth: number): number => (nth === 0 ? Infinity : ranges[nth].start - ranges[nth - 1].end);
  const firsts = [...ranges.keys()]
    .sort((a, b) => gapBefore(b) - gapBefore(a))
    .slice(0, maxRanges)
    .sort((a, b) => a - b);
  return firsts.map((first, nth) => ({
    start: ranges[first].start,
    end: ranges[(firsts.at(nth + 1) ?? ranges.length) - 1].end,
  }));
}

const packRanges = (to: Packer, ranges: readonly Range[]): Packer =>
  to.list(fewer(ranges), ({ start, end }) => to.uint(start / blockBytes).uint(end / blockBytes));

const unpackRanges = (from: Unpacker): Range[] =>
  from.list(() => ({ start: from.uint() * blockBytes, end: from.uint() * blockBytes }));

export function packScrubProgress(to: Packer, { checkedSinceMs, pass, settles }: ScrubProgress): Packer {
  to.uint(checkedSinceMs).list(settles, (debt) => to.uint(debt));
  return to.list(pass ? [pass] : [], ({ beganMs, checkedBytes, repaired, indexFrom, unchecked }) => {
    to.uint(beganMs).uint(checkedBytes).uint(repaired);
    to.list(indexFrom === undefined ? [] : [indexFrom], (key) => to.bytes(key));
    to.list([...unchecked], ([serial, ranges]) => packRanges(to.uint(serial), ranges));
  });
}

export function unpackScrubProgress(from: Unpacker): ScrubProgress {
  const pass = (): ScrubPass => ({
    beganMs: from.uint(),
    checkedBytes: from.uint(),
    repaired: from.uint(),
    indexFrom: from.list(() => from.bytes()).at(0),
    unchecked: new Map(from.list(() => [from.uint(), unpackRanges(from)])),
  });
  return { checkedSinceMs: from.uint(), settles: from.list(() => from.uint()), pass: from.list(pass).at(0) };
}

export const packReadBack = (to: Packer, readBack: ReadBack | undefined): Packer =>
  to.list(readBack ? [readBack] : [], ({ isWhole, releaseMs = 0, ranges }) =>
    packRanges(to.uint(Number(isWhole)).uint(releaseMs), ranges),
  );

export const unpackReadBack = (from: Unpacker): ReadBack | undefined =>
  from
    .list(() => ({ isWhole: from.uint(1) === 1, releaseMs: from.uint() || undefined, ranges: unpackRanges(from) }))
    .at(0);
