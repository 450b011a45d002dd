// Ranges that do not overlap, in order. They are found by their starts, and walked through `next`.
import { SortedRuns } from './sorted-runs.js';

export interface Linked<T> {
  readonly start: number;
  end: number;
  next: T | undefined;
}

export class RangeSet<T extends Linked<T>> {
  last: T | undefined;
  private first: T | undefined;
  private readonly byStart = new SortedRuns<number, T>();

  /** The last range that starts at or before `offset`. */
  floor(offset: number): T | undefined {
    return !this.last || this.last.start <= offset ? this.last : this.byStart.floor(offset);
  }

  /** The first range that ends after `offset`. `floor` is the floor of `offset`. */
  from(offset: number, floor = this.floor(offset)): T | undefined {
    if (!floor) return this.first;
    return floor.end > offset ? floor : floor.next;
  }

  /** `previous` is the floor of its start. */
  insert(range: T, previous: T | undefined): void {
    range.next = previous ? previous.next : this.first;
    if (previous) previous.next = range;
    else this.first = range;
    if (!range.next) this.last = range;
    this.byStart.insert(range.start, range);
  }

  /** `previous` is the range before it. */
  delete(range: T, previous: T | undefined): void {
    if (previous) previous.next = range.next;
    else this.first = range.next;
    if (!range.next) this.last = previous;
    this.byStart.delete(range.start);
  }
}
