// Rewrites fragmented files in file order: those on the link that the head has just left, or all on demand.
import { linkNumberOf } from '../../layout/format/geometry.js';
import type { Link } from '../../layout/pool/link.js';
import type { Id } from '../api/keys.js';
import type { Progress } from '../api/pool-admin.js';
import { Chore } from '../base/chore.js';
import type { Lifecycle } from '../base/lifecycle.js';
import { dataAddressOf } from '../format/blob.js';
import { maxGapBytes } from '../format/clusters.js';
import { lengthOf, type Extent } from '../format/extent.js';
import type { Allocator } from '../space/allocator.js';
import type { Budget } from '../space/budget.js';
import type { HeadChoice } from '../space/head-choice.js';
import { maxBatchBytes, maxBatchExtents, type Mover } from './mover.js';
import { candidateOf } from './reverse-map.js';

/** Past this many lists in a period, a scan of the index finds them instead. */
const maxRememberedLists = 131_072;
/** A seek for every so many bytes still reads at most of a disk's rate. */
const bytesPerSeek = 8 << 20;
/** Smaller extents cost index space and time even where they lie in order. */
const minMeanExtentBytes = 32 << 10;
/** Nobody runs out of space if sorting is late, so it gives way more than cleaning does. */
const restShare = 7;

const startOf = (extent: Extent): number => dataAddressOf(extent.blob) + extent.start - extent.blob.offset;

/** `extents` follow one another in one list. A seek at each segment's end cannot be helped. */
export function isFragmented(extents: readonly Extent[], segmentBytes: number): boolean {
  let bytes = 0;
  let seeks = 0;
  extents.forEach((extent, nth) => {
    const gap = nth === 0 ? 0 : startOf(extent) - startOf(extents[nth - 1]) - lengthOf(extents[nth - 1]);
    if (gap < 0 || gap > maxGapBytes) seeks++;
    bytes += lengthOf(extent);
  });
  const contiguous = extents.filter((extent, nth) => nth > 0 && extents[nth - 1].end === extent.start).length;
  return (
    seeks > Math.floor(bytes / Math.min(bytesPerSeek, segmentBytes * 0.9)) ||
    contiguous > 1 + bytes / minMeanExtentBytes
  );
}

export class Sorter {
  sortedBytes = 0;
  /** The links in their read and write stages. */
  source: Link | undefined;
  target: Link | undefined;

  private written: Set<Id> | undefined = new Set();
  private readonly chore: Chore;
  private readonly waiting: { link: Link; lists: Set<Id> | undefined }[] = [];

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly budget: Budget,
    private readonly allocator: Allocator,
    private readonly heads: HeadChoice,
    private readonly mover: Mover,
  ) {
    this.chore = new Chore(lifecycle, 'Sorting', async () => {
      for (let next; (next = this.waiting.shift());) await this.sort(next.link, this.extentsOf(next.lists), () => {});
    });
  }

  get busy(): boolean {
    return this.chore.busy;
  }

  noteWritten(list: Id): void {
    if (this.written && this.written.add(list).size > maxRememberedLists) this.written = undefined;
  }

  sortLeftLink(link: Link): void {
    if (this.waiting.length < this.lifecycle.chain.links.length) this.waiting.push({ link, lists: this.written });
    this.written = new Set();
    this.chore.poke();
  }

  /** `rotate` may move the head first, and give the link that it left. */
  async sortAll(progress: Progress, rotate: () => Promise<Link | undefined>): Promise<void> {
    const { budget } = this;
    if (this.busy) await this.chore.run();
    const left = await rotate();
    const total = Math.ceil(budget.usedBytes);
    const report = (bytes: number): void => progress('sorting', Math.min(bytes, total), total);
    await this.sort(undefined, this.mover.reverseMap.extents(), report, left);
    report(total);
  }

  private async *extentsOf(lists: Set<Id> | undefined): AsyncGenerator<Extent[]> {
    if (!lists) return yield* this.mover.reverseMap.extents();
    for (const list of [...lists].sort((a, b) => a - b)) yield* this.mover.reverseMap.extents(list);
  }

  /** A third link if there is one, and not the next head if there is a choice; else in place. */
  private targetFor(left: Link | undefined): Link {
    const { heads } = this;
    const { chain } = this.lifecycle;
    const third = chain.after(chain.head).filter((link) => link !== left && heads.canLead(link));
    return third.at(-1) ?? left ?? chain.head;
  }

  private async sort(
    only: Link | undefined,
    steps: AsyncGenerator<Extent[]>,
    seen: (bytes: number) => void,
    left = only,
  ) {
    const { mover, allocator, budget } = this;
    const { chain } = this.lifecycle;
    if (budget.overdrawn) return;
    const target = this.targetFor(left);
    const moved = (extent: Extent): void => void (this.sortedBytes += lengthOf(extent));
    const move = mover.toLink(allocator.sorted, () => target, { moved, restShare });
    const inLog = ({ blob }: Extent): boolean => {
      const link = chain.link(linkNumberOf(blob.address));
      return link?.geometry.isLog(chain.placeOf(blob.address).area) === true;
    };
    const [window, chosen] = [new Gathering(), new Gathering()];
    const judge = (): void => {
      const extents = window.take();
      if (extents.some(inLog) || isFragmented(extents, target.geometry.segmentBytes)) extents.forEach(chosen.add);
    };
    let seenBytes = 0;
    [this.source, this.target] = [left, target];
    try {
      for await (const extents of steps) {
        this.lifecycle.throwIfStopping();
        for (const extent of extents) {
          seenBytes += lengthOf(extent);
          if (extent.oDur || (only && linkNumberOf(extent.blob.address) !== only.number)) continue;
          if (window.full || window.extents.at(0)?.blob.list !== extent.blob.list) judge();
          window.add(extent);
          if (chosen.full) await mover.move(chosen.take().map(candidateOf), move);
        }
        seen(seenBytes);
      }
      judge();
      await mover.move(chosen.take().map(candidateOf), move);
    } finally {
      this.source = this.target = undefined;
    }
  }
}

/** Up to a batch of extents. */
class Gathering {
  extents: Extent[] = [];
  private bytes = 0;

  get full(): boolean {
    return this.bytes >= maxBatchBytes || this.extents.length >= maxBatchExtents;
  }

  readonly add = (extent: Extent): void => {
    this.extents.push(extent);
    this.bytes += lengthOf(extent);
  };

  take(): Extent[] {
    this.bytes = 0;
    return this.extents.splice(0);
  }
}
