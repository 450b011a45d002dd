// Counts the references to each inode, in pages: numbers are given out in order, so a million cost about 5 MB.
// A page exists only while one of its counts is above zero.
import type { Ino } from '../base/types.js';

const pageInodes = 128;
/** A page's last element counts its nonzero ones. */
const usedAt = pageInodes;
/** A count that gets here stays here, which only delays a deletion until the unmount. */
const saturated = 2 ** 32 - 1;

export class ReferenceCounts {
  private readonly pages = new Map<number, Uint32Array>();

  has(ino: Ino): boolean {
    return Boolean(this.pages.get(Math.floor(ino / pageInodes))?.[ino % pageInodes]);
  }

  /** With `first <= ino <= last`. */
  hasAnyBetween(first: Ino, last: Ino): boolean {
    for (const [number, page] of this.pages) {
      const [from, to] = [
        Math.max(0, first - number * pageInodes),
        Math.min(pageInodes, last + 1 - number * pageInodes),
      ];
      if (from < to && page.subarray(from, to).some(Boolean)) return true;
    }
    return false;
  }

  add(ino: Ino): void {
    const number = Math.floor(ino / pageInodes);
    let page = this.pages.get(number);
    if (!page) this.pages.set(number, (page = new Uint32Array(pageInodes + 1)));
    const at = ino % pageInodes;
    if (page[at] === 0) page[usedAt]++;
    if (page[at] < saturated) page[at]++;
  }

  /** True if that was the last reference. */
  subtract(ino: Ino, count: number): boolean {
    const number = Math.floor(ino / pageInodes);
    const page = this.pages.get(number);
    const at = ino % pageInodes;
    if (!page || page[at] === 0 || page[at] === saturated) return false;
    page[at] = Math.max(0, page[at] - count);
    if (page[at] > 0) return false;
    if (--page[usedAt] === 0) this.pages.delete(number);
    return true;
  }

  clear(): void {
    this.pages.clear();
  }
}
