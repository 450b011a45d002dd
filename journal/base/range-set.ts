// Ranges that do not overlap, in order. They are found through short arrays of their starts, so that inserting
// among thousands stays cheap, and walked through `next`.
import { partitionPoint } from './search.js';

export interface Linked<T> {
  readonly start: number;
  end: number;
  next: T | undefined;
}

const maxRunLength = 64;

const lastAtOrBefore = (starts: number[], offset: number): number =>
  partitionPoint(starts.length, (nth) => starts[nth] <= offset) - 1;

export class RangeSet<T extends Linked<T>> {
  last: T | undefined;
  /** No run is empty, and `firsts` holds the first start of each. */
  private readonly runs: { starts: number[]; ranges: T[] }[] = [];
  private readonly firsts: number[] = [];

  /** The last range that starts at or before `offset`. */
  floor(offset: number): T | undefined {
    if (!this.last || this.last.start <= offset) return this.last;
    const nth = lastAtOrBefore(this.firsts, offset);
    return nth < 0 ? undefined : this.runs[nth].ranges[lastAtOrBefore(this.runs[nth].starts, offset)];
  }

  /** The first range that ends after `offset`. `floor` is the floor of `offset`. */
  from(offset: number, floor = this.floor(offset)): T | undefined {
    if (!floor) return this.runs.at(0)?.ranges[0];
    return floor.end > offset ? floor : floor.next;
  }

  /** `previous` is the floor of its start. */
  insert(range: T, previous: T | undefined): void {
    const { runs, firsts } = this;
    range.next = previous ? previous.next : runs.at(0)?.ranges[0];
    if (previous) previous.next = range;
    if (!range.next) this.last = range;
    if (runs.length === 0) runs.push({ starts: [], ranges: [] });
    const nth = Math.max(0, lastAtOrBefore(firsts, range.start));
    const { starts, ranges } = runs[nth];
    let at = starts.length;
    for (; at > 0 && starts[at - 1] > range.start; at--) {
      starts[at] = starts[at - 1];
      ranges[at] = ranges[at - 1];
    }
    starts[at] = range.start;
    ranges[at] = range;
    firsts[nth] = starts[0];
    if (starts.length <= maxRunLength) return;
    runs.splice(nth + 1, 0, { starts: starts.splice(maxRunLength / 2), ranges: ranges.splice(maxRunLength / 2) });
    firsts.splice(nth + 1, 0, runs[nth + 1].starts[0]);
  }

  /** `previous` is the range before it. */
  delete(range: T, previous: T | undefined): void {
    if (previous) previous.next = range.next;
    if (!range.next) this.last = previous;
    const nth = lastAtOrBefore(this.firsts, range.start);
    const { starts, ranges } = this.runs[nth];
    const at = lastAtOrBefore(starts, range.start);
    starts.splice(at, 1);
    ranges.splice(at, 1);
    if (starts.length > 0) return void (this.firsts[nth] = starts[0]);
    this.runs.splice(nth, 1);
    this.firsts.splice(nth, 1);
  }
}
