// The places on a disk that did not read back after they had been written again. Nothing more is put there.
import type { Packer, Unpacker } from '../base/packing.js';
import { blockBytes } from '../disk/disk.js';

/** In bytes of the disk. */
export interface Flaw {
  readonly start: number;
  readonly end: number;
  /** It holds what has no other place: a label, an anchor or a root. */
  readonly isFixed: boolean;
}

/** Anchors keep them, and a disk that has so many will soon have more. */
const maxFlaws = 32;

export const isWornOut = (flaws: readonly Flaw[]): boolean => flaws.length >= maxFlaws;

export const coversRange = (flaws: readonly Flaw[], start: number, end: number): boolean =>
  flaws.some((flaw) => flaw.start <= start && end <= flaw.end);

/** Joins those that touch. */
export function withFlaw(flaws: readonly Flaw[], flaw: Flaw): readonly Flaw[] {
  if (isWornOut(flaws)) return flaws;
  const near = flaws.filter((it) => it.isFixed === flaw.isFixed && it.start <= flaw.end && flaw.start <= it.end);
  const start = Math.min(flaw.start, ...near.map((it) => it.start));
  const end = Math.max(flaw.end, ...near.map((it) => it.end));
  return [...flaws.filter((it) => !near.includes(it)), { ...flaw, start, end }];
}

export function packFlaws(to: Packer, flaws: readonly Flaw[]): void {
  to.list(flaws, ({ start, end, isFixed }) =>
    to
      .uint(start / blockBytes)
      .uint((end - start) / blockBytes)
      .uint(Number(isFixed)),
  );
}

export const unpackFlaws = (from: Unpacker): Flaw[] =>
  from.list(() => {
    const start = from.uint() * blockBytes;
    return { start, end: start + from.uint() * blockBytes, isFixed: from.uint(1) === 1 };
  });
