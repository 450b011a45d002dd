// Ranges of bytes that do not overlap, each with a value. Neighbours with one value become one.
import { RangeSet, type Linked } from './range-set.js';

export interface Range {
  readonly start: number;
  readonly end: number;
}

export interface Span<T> extends Range {
  readonly value: T;
}

interface Entry<T> extends Linked<Entry<T>> {
  readonly value: T;
}

export class Spans<T = void> {
  bytes = 0;
  count = 0;
  private readonly entries = new RangeSet<Entry<T>>();

  /** Clipped to the range. */
  within({ start, end }: Range): Span<T>[] {
    const found: Span<T>[] = [];
    for (let it = this.entries.from(start); it && it.start < end && start < end; it = it.next) {
      found.push({ start: Math.max(start, it.start), end: Math.min(end, it.end), value: it.value });
    }
    return found;
  }

  get all(): Span<T>[] {
    return this.within({ start: 0, end: Infinity });
  }

  /** The first that ends after `offset`, clipped to begin no sooner. */
  from(offset: number): Span<T> | undefined {
    const it = this.entries.from(offset);
    return it && { start: Math.max(offset, it.start), end: it.end, value: it.value };
  }

  overlaps({ start, end }: Range): boolean {
    return (this.entries.from(start)?.start ?? end) < end && start < end;
  }

  /** What is left of the ranges without these spans. */
  outside(ranges: readonly Range[]): Range[] {
    return ranges.flatMap((range) => {
      const inside = this.within(range);
      const starts = [range.start, ...inside.map(({ end }) => end)];
      return starts
        .map((start, nth) => ({ start, end: inside.at(nth)?.start ?? range.end }))
        .filter((it) => it.start < it.end);
    });
  }

  add({ start, end }: Range, value: T): void {
    if (start >= end) return;
    const { entries } = this;
    this.remove({ start, end });
    let entry = entries.floor(start);
    if (entry?.end === start && entry.value === value) entry.end = end;
    else this.insert((entry = { start, end, value, next: undefined }));
    this.bytes += end - start;
    const { next } = entry;
    if (next?.start !== end || next.value !== value) return;
    entries.delete(next, entry);
    entry.end = next.end;
    this.count--;
  }

  /** Returns what it took out. */
  remove(range: Range): Span<T>[] {
    const { entries } = this;
    const removed = this.within(range);
    for (const { start, end, value } of removed) {
      const entry = entries.floor(start)!;
      const rest = { start: end, end: entry.end, value, next: undefined };
      if (entry.start < start) entry.end = start;
      else {
        entries.delete(entry, entries.floor(start - 1));
        this.count--;
      }
      if (rest.start < rest.end) this.insert(rest);
      this.bytes -= end - start;
    }
    return removed;
  }

  private insert(entry: Entry<T>): void {
    this.entries.insert(entry, this.entries.floor(entry.start));
    this.count++;
  }
}

export const bytesIn = (ranges: readonly Range[]): number =>
  ranges.reduce((sum, { start, end }) => sum + end - start, 0);

export const partOf = (buffer: Buffer, bufferStart: number, { start, end }: Range): Buffer =>
  buffer.subarray(start - bufferStart, end - bufferStart);

export function spansOf(ranges: readonly Range[]): Spans {
  const spans = new Spans();
  for (const { start, end } of ranges) spans.add({ start, end });
  return spans;
}

export const piecesOf = ({ start, end }: Range, bytes: number): Range[] =>
  Array.from({ length: Math.ceil((end - start) / bytes) }, (_, nth) => ({
    start: start + nth * bytes,
    end: Math.min(end, start + (nth + 1) * bytes),
  }));
