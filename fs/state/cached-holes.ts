// A store through a shared mapping dirties a page in the kernel, and we hear of it only at write-back.
// Until then it must not pass for a hole, or `cp` and `tar` would skip it. This knows where such a store can hide:
// - only in a file that is open for both reading and writing, as a mapping keeps its file open;
// - only in a page that the kernel has cached. One with no data was read as a hole, or has been cut in part.
// A file is listed only while the kernel knows its inode.
import { maxTransferBytes } from '../../journal/api/logical-disk.js';
import { Bytes } from '../../layout/base/packing.js';
import { pageBytes } from '../../native/addon.js';
import { ceilToPage, floorToPage, rangeFrom, withoutPages, withPages, type PageRanges } from '../base/page-ranges.js';
import type { Ino } from '../base/types.js';

/** The kernel's cache, as far as a driver can reach it. `attributesChanged` and `peek` wait for no page. */
export interface PageCache {
  /** Makes the kernel drop the attributes that it has cached. */
  attributesChanged(ino: Ino): void;
  /** Make it drop an inode's pages too, or a name. They wait for its locks, so no request may wait for them. */
  inodeChanged(ino: Ino): Promise<void>;
  nameChanged(parent: Ino, name: Bytes): Promise<void>;
  /** A copy of the cached bytes from `offset`, up to the first page that is absent. */
  peek(ino: Ino, offset: number, bytes: number): Promise<Buffer>;
}

/** Where the next stored data or hole begins. */
type StoredSeek = (from: number, what: 'data' | 'hole') => number | Promise<number>;

const zeroPage = Buffer.alloc(pageBytes);

function hasData(pages: Buffer, at: number): boolean {
  const page = pages.subarray(at, at + pageBytes);
  return !page.equals(zeroPage.subarray(0, page.length));
}

export class CachedHoles {
  /** Set by the driver. With no kernel above, there are no mappings. */
  cache: PageCache | undefined;

  private readonly holes = new Map<Ino, PageRanges>();
  /** How many handles of each file could be mapped for writing. */
  private readonly mappable = new Map<Ino, number>();

  isMappable(ino: Ino): boolean {
    return this.mappable.has(ino);
  }

  opened(ino: Ino): void {
    const count = this.mappable.get(ino) ?? 0;
    this.mappable.set(ino, count + 1);
    if (count === 0 && this.holes.has(ino)) this.cache?.attributesChanged(ino);
  }

  closed(ino: Ino): void {
    const count = this.mappable.get(ino)! - 1;
    if (count > 0) this.mappable.set(ino, count);
    else this.mappable.delete(ino);
  }

  /** The kernel may now hold pages of this range that have no data. */
  cached(ino: Ino, from: number, to: number): void {
    if (!this.cache) return;
    const known = this.holes.get(ino);
    this.holes.set(ino, withPages(known ?? [], from, to));
    if (!known && this.mappable.has(ino)) this.cache.attributesChanged(ino);
  }

  /** Each page of this range has data now, or has left the kernel's cache. */
  settled(ino: Ino, from: number, to: number): void {
    const known = this.holes.get(ino);
    if (!known) return;
    const left = withoutPages(known, from, to);
    if (left.length > 0) this.holes.set(ino, left);
    else this.holes.delete(ino);
  }

  /** The kernel drops the pages within a cut, and keeps those that it only touches. */
  cut(ino: Ino, from: number, to: number): void {
    this.settled(ino, from, to);
    for (const edge of [from, to]) if (edge % pageBytes !== 0) this.cached(ino, edge, edge);
  }

  forgotten(ino: Ino): void {
    this.holes.delete(ino);
  }

  /** The most that stores could have added to the file's data. */
  hiddenBytes(ino: Ino): number {
    const holes = this.mappable.has(ino) ? this.holes.get(ino) : undefined;
    return holes?.reduce((sum, { start, end }) => sum + end - start, 0) ?? 0;
  }

  /** While the file can be mapped, a hole is made of whole pages that have no data and can hide none. */
  async seek(ino: Ino, offset: number, what: 'data' | 'hole', stored: StoredSeek): Promise<number> {
    if (!this.cache || !this.mappable.has(ino)) return stored(offset, what);
    // Taken first: a page that is written back meanwhile leaves the list, perhaps after `stored` has passed it by.
    const holes = this.holes.get(ino) ?? [];
    for (let at = floorToPage(offset); ;) {
      if (what === 'hole') at = ceilToPage(await stored(at, 'hole'));
      const holeEnd = floorToPage(await stored(at, 'data'));
      const run = at < holeEnd ? await this.runAt(ino, holes, at, holeEnd) : { data: true, end: at + pageBytes };
      if (run.data === (what === 'data')) return Math.max(offset, at);
      at = run.end;
    }
  }

  /** Whether the page at `from`, which has no stored data, counts as data, and how far the next ones are like it. */
  private async runAt(ino: Ino, holes: PageRanges, from: number, to: number): Promise<{ data: boolean; end: number }> {
    const range = rangeFrom(holes, from);
    if (!range || range.start > from) return { data: false, end: Math.min(to, range?.start ?? to) };
    const end = Math.min(to, range.end);
    const seen = await this.cache!.peek(ino, from, Math.min(end - from, maxTransferBytes));
    // An absent page proves nothing: some kernels let go of one while its write-back is still on the way.
    if (seen.length === 0) return { data: true, end };
    const data = hasData(seen, 0);
    let bytes = pageBytes;
    while (bytes < seen.length && hasData(seen, bytes) === data) bytes += pageBytes;
    return { data, end: from + bytes };
  }
}
