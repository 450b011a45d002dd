// A store through a mapping reaches us only at write-back, which must not undo an mtime that was set after the store.
// So a time set while a file can be mapped is kept, until something shows that a store or write came later.
import { rangeFrom, withPages, type PageRanges } from '../base/page-ranges.js';
import type { Ino } from '../base/types.js';

export class KeptTimes {
  /** For each file whose time is kept, the pages written back since it was set. */
  private readonly writtenBack = new Map<Ino, PageRanges>();

  keep(ino: Ino): void {
    this.writtenBack.set(ino, []);
  }

  /** All earlier stores have been written back, or the time has changed anyway. */
  release(ino: Ino): void {
    this.writtenBack.delete(ino);
  }

  /** Whether the time outlasts this write. A page that comes a second time was stored to after the first. */
  outlasts(ino: Ino, from: number, to: number, fromMapping: boolean): boolean {
    const pages = this.writtenBack.get(ino);
    if (!pages) return false;
    const isOld = fromMapping && (rangeFrom(pages, from)?.start ?? to) >= to;
    if (isOld) this.writtenBack.set(ino, withPages(pages, from, to));
    else this.release(ino);
    return isOld;
  }
}
