// A set of a file's pages, as ranges of bytes in order. A set never changes, so holding one is a snapshot.
import { partitionPoint } from '../../layout/base/search.js';
import { pageBytes } from '../../native/addon.js';

export interface Range {
  readonly start: number;
  readonly end: number;
}

export type PageRanges = readonly Range[];

/** Past this, the two closest ranges become one. So a set may hold more than was added, but never less. */
export const maxRanges = 1024;

export const floorToPage = (offset: number): number => offset - (offset % pageBytes);
export const ceilToPage = (offset: number): number => floorToPage(offset + pageBytes - 1);

const firstEndingAfter = (ranges: PageRanges, offset: number): number =>
  partitionPoint(ranges.length, (nth) => ranges[nth].end <= offset);

/** The range that holds `offset`, or else the next. */
export const rangeFrom = (ranges: PageRanges, offset: number): Range | undefined =>
  ranges.at(firstEndingAfter(ranges, offset));

/** Adds each page that `from..to` touches. */
export function withPages(ranges: PageRanges, from: number, to: number): PageRanges {
  let [start, end] = [floorToPage(from), ceilToPage(to)];
  const first = firstEndingAfter(ranges, start - 1);
  let next = first;
  for (; next < ranges.length && ranges[next].start <= end; next++) {
    start = Math.min(start, ranges[next].start);
    end = Math.max(end, ranges[next].end);
  }
  return bounded(ranges.toSpliced(first, next - first, { start, end }));
}

/** Removes each page that `from..to` touches. */
export function withoutPages(ranges: PageRanges, from: number, to: number): PageRanges {
  const [start, end] = [floorToPage(from), ceilToPage(to)];
  const first = firstEndingAfter(ranges, start);
  const next = partitionPoint(ranges.length, (nth) => ranges[nth].start < end);
  if (next <= first) return ranges;
  const rests = [
    { start: ranges[first].start, end: start },
    { start: end, end: ranges[next - 1].end },
  ];
  return bounded(ranges.toSpliced(first, next - first, ...rests.filter((rest) => rest.start < rest.end)));
}

function bounded(ranges: PageRanges): PageRanges {
  if (ranges.length <= maxRanges) return ranges;
  const gapAfter = (nth: number): number => ranges[nth + 1].start - ranges[nth].end;
  let closest = 0;
  for (let nth = 1; nth < ranges.length - 1; nth++) if (gapAfter(nth) < gapAfter(closest)) closest = nth;
  return ranges.toSpliced(closest, 2, { start: ranges[closest].start, end: ranges[closest + 1].end });
}
