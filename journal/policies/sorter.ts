// Rewrites fragmented files in file order: those written to the link that the head has just left, or all on demand.
import type { Job } from '../../layout/base/job.js';
import { linkNumberOf } from '../../layout/format/geometry.js';
import { Chore } from '../../layout/pool/chore.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Link } from '../../layout/pool/link.js';
import { tablesId, type Id } from '../api/keys.js';
import type { JournalOptions } from '../api/options.js';
import { lengthOf, type Extent } from '../format/extent.js';
import { maxBatchBytes, type Move, type Mover } from '../mover/mover.js';
import { candidateOf } from '../mover/reverse-map.js';
import type { Allocator } from '../space/allocator.js';
import { batchesOf, isFragmented, stretchesOf } from './fragmentation.js';
import { Gatherer, paddingShare } from './gatherer.js';
import type { SortQueue } from './sort-queue.js';

/** Past this many lists in a period, a scan of the index finds them instead. */
const maxRememberedLists = 131_072;
export class Sorter {
  sortedBytes = 0;
  /** The links in their read and write stages. */
  source: Link | undefined;
  target: Link | undefined;

  /** In this period. Undefined if only a scan of the index can tell. */
  private written: Set<Id> | undefined = new Set();
  private readonly chore: Chore;
  private readonly waiting: { link: Link; lists: Set<Id> | undefined }[] = [];
  private isResumed = false;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly queue: SortQueue,
    private readonly allocator: Allocator,
    private readonly mover: Mover,
    private readonly gatherer: Gatherer,
    private readonly options: Pick<JournalOptions, 'policy' | 'sort'>,
  ) {
    this.chore = new Chore(lifecycle, 'Sorting', async () => {
      for (let next; (next = this.waiting.shift());) await this.sort(next.link, this.extentsOf(next.lists), () => {});
      if (queue.leftLink !== undefined) queue.setLeftLink(undefined);
    });
  }

  /** Takes up the period and the sorting that the last mount left. */
  resume(): void {
    const { chain } = this.lifecycle;
    if (this.isResumed || this.options.policy !== 'shift' || chain.landing) return;
    this.isResumed = true;
    const left = chain.link(this.queue.leftLink ?? -1);
    this.written = undefined;
    if (left) this.sortLeftLink(left);
    const { liveBytes, indexBytes } = chain.head.areas;
    this.written = liveBytes > indexBytes ? undefined : new Set();
  }

  get busy(): boolean {
    return this.chore.busy;
  }

  noteWritten(list: Id): void {
    if (this.written && this.written.add(list).size > maxRememberedLists) this.written = undefined;
  }

  sortLeftLink(link: Link): void {
    if (this.options.sort === 'never') return;
    this.queue.setLeftLink(link.number);
    if (this.waiting.length < this.lifecycle.chain.links.length) this.waiting.push({ link, lists: this.written });
    this.written = new Set();
    this.chore.poke();
  }

  /** `rotate` may move the head first, and give the link that it left. */
  async sortAll(job: Job, rotate: () => Promise<Link | undefined>): Promise<void> {
    const { budget } = this.mover;
    if (this.busy) await this.chore.run();
    const left = await rotate();
    const total = Math.ceil(budget.usedBytes);
    const report = (bytes: number): void => {
      job.signal.throwIfAborted();
      job.report('sorting', Math.min(bytes, total), total);
    };
    const { dataLinks } = this.lifecycle.chain;
    const homes = this.options.policy === 'shift' || dataLinks.length < 2 ? [undefined] : dataLinks;
    for (const [nth, home] of homes.entries()) {
      const seen = (bytes: number): void => report(Math.floor((nth * total + Math.min(bytes, total)) / homes.length));
      await this.sort(undefined, this.mover.reverseMap.extents(), seen, left, home);
    }
    report(total);
  }

  private async *extentsOf(lists: Set<Id> | undefined): AsyncGenerator<Extent[]> {
    if (!lists) return yield* this.mover.reverseMap.extents();
    for (const list of [...lists].sort((a, b) => a - b)) yield* this.mover.reverseMap.extents(list);
  }

  /** The enhanced scheme takes a third link, and not the next head if there is a choice. The basic one sorts in place. */
  private targetFor(left: Link | undefined): Link {
    const { chain } = this.lifecycle;
    if (chain.landing) return this.allocator.heads.filling;
    const third = chain.after(chain.head).filter((link) => link !== left && this.allocator.heads.canLead(link));
    return (this.options.sort === 'basic' ? undefined : third.at(-1)) ?? left ?? chain.head;
  }

  /**
   * With `only`, what that link has is merged with what earlier periods left, and the head is left to callers.
   * With `home`, the files that lie mostly there are sorted there, as far as it has room.
   */
  private async sort(
    only: Link | undefined,
    steps: AsyncGenerator<Extent[]>,
    seen: (bytes: number) => void,
    left = only,
    home?: Link,
  ) {
    const { chain } = this.lifecycle;
    if (this.mover.budget.overdrawn) return;
    const target = home ?? this.targetFor(left);
    const linkOf = ({ blob }: Extent): Link | undefined => chain.link(linkNumberOf(blob.address));
    const inLog = (extent: Extent): boolean =>
      linkOf(extent)?.geometry.isLog(chain.placeOf(extent.blob.address).area) === true;
    let seenBytes = 0;
    const includes = (extent: Extent): boolean => {
      this.lifecycle.throwIfStopping();
      seen((seenBytes += lengthOf(extent)));
      return !only || (linkOf(extent) !== chain.head && linkOf(extent)?.whole === true);
    };
    const isWanted = (stretch: Extent[]): boolean =>
      (!only || stretch.some((it) => linkOf(it) === only)) &&
      (stretch.some(inLog) || isFragmented(stretch, target.geometry.segmentBytes));
    const stretches = stretchesOf(steps, includes, isWanted);
    await this.rewrite(home ? this.atHome(stretches, home) : stretches, left, target);
  }

  private async *atHome(stretches: AsyncIterable<Extent[]>, home: Link): AsyncGenerator<Extent[]> {
    let [list, isHere, givenBytes] = [tablesId, false, this.sortedBytes];
    for await (const stretch of home.wantsData ? stretches : []) {
      if (stretch[0].blob.list !== list) isHere = (await this.gatherer.homeOf((list = stretch[0].blob.list))) === home;
      const bytes = stretch.reduce((sum, extent) => sum + lengthOf(extent), 0);
      const waitingBytes = Math.min(maxBatchBytes, givenBytes - this.sortedBytes);
      if (!isHere || (waitingBytes + bytes) * (1 + paddingShare) + home.geometry.segmentBytes > home.areas.freeBytes)
        continue;
      givenBytes += bytes;
      yield stretch;
    }
  }

  /** Returns false if `proceed` ended it. */
  async rewrite(
    stretches: AsyncIterable<Extent[]>,
    source: Link | undefined,
    target: Link,
    extras: Partial<Move> = {},
  ) {
    const { mover, allocator } = this;
    const moved = (extent: Extent): void => void ((this.sortedBytes += lengthOf(extent)), extras.moved?.(extent));
    const move = mover.toLink(allocator.sorted, () => target, { ...extras, moved });
    [this.source, this.target] = [source, target];
    try {
      for await (const batch of batchesOf(stretches))
        if (!(await mover.move(batch.map(candidateOf), move))) return false;
      return true;
    } finally {
      this.source = this.target = undefined;
    }
  }
}
