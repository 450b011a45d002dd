// What a pool may still lose, as pure functions.
import type { Seat } from '../format/seat.js';

/** Each has a row of factors of its own. One that replaces another has that one's row. */
export const maxParityDisks = 2;

/** How many more disks may be lost, given the rows of the complete parity disks. Below 0, too many are. */
export const marginOf = (rows: readonly number[], lostDataDisks: number): number => new Set(rows).size - lostDataDisks;

export const parityCovers = (rows: readonly number[], lostDataDisks: number): boolean =>
  rows.length > 0 && marginOf(rows, lostDataDisks) >= 0;

/** The generation at which a column's last disk fell behind. */
export const leftAt = (seats: readonly Seat[]): number =>
  Math.min(...seats.map(({ backlog }) => backlog?.since ?? Infinity));

/**
 * Parity must not stand in for a lost disk by way of one that had fallen behind before it. What it worked out would be
 * wrong, and would in the end be copied over good data. Says why the disk at `path` is such a one, if it is.
 */
export function falseStandIn(path: string, since: number, lost: { name: string; since: number }[]): string | undefined {
  const later = lost.find((it) => it.since > since);
  return later && `${path} is out of date, and parity can make up for that only with ${later.name}, which is missing`;
}
