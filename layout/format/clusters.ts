// Groups what lies close together on a disk into single reads.
import type { Address } from './geometry.js';

/** Reading across a gap this long is quicker than waiting a revolution. */
export const maxGapBytes = 256 << 10;
/** The largest blob fits, with its sums. */
export const maxReadBytes = (1 << 20) + (32 << 10);

export interface Cluster<T> {
  readonly start: Address;
  end: Address;
  readonly items: T[];
}

/** Groups items into ranges that are each worth one read, in the order they lie. */
export function clustersOf<T>(items: T[], rangeOf: (item: T) => [start: Address, end: Address]): Cluster<T>[] {
  const clusters: Cluster<T>[] = [];
  const ranges = items.map((item) => ({ item, range: rangeOf(item) })).sort((a, b) => a.range[0] - b.range[0]);
  for (const { item, range } of ranges) {
    const [start, end] = range;
    const last = clusters.at(-1);
    if (last && start - last.end <= maxGapBytes && end - last.start <= maxReadBytes) {
      if (end > last.end) last.end = end;
      last.items.push(item);
    } else clusters.push({ start, end, items: [item] });
  }
  return clusters;
}
