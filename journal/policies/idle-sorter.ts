// Under `policy=power`, sorts scattered files unasked: while the pool is idle and runs no job, as far as they lie on disks that turn.
// Writing a file earns it the right to be rewritten, which bounds the work for one that keeps changing (invariant 13).
import type { Timer } from '../../layout/base/host.js';
import { linkNumberOf } from '../../layout/format/geometry.js';
import type { Jobs } from '../../layout/jobs/jobs.js';
import { Chore } from '../../layout/pool/chore.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Link } from '../../layout/pool/link.js';
import type { Id } from '../api/keys.js';
import type { JournalOptions } from '../api/options.js';
import { lengthOf, type Extent } from '../format/extent.js';
import type { Mover } from '../mover/mover.js';
import type { HeadChoice } from '../space/head-choice.js';
import { isFragmented, stretchesOf } from './fragmentation.js';
import { Gatherer } from './gatherer.js';
import type { SortQueue } from './sort-queue.js';
import type { Sorter } from './sorter.js';

const rewrittenPerWrittenByte = 4;
/** A file is not looked at before so much of it has been written. */
const minWrittenBytes = 1 << 20;
/** Credit is stored in steps of this share, and whenever the pool is idle. */
const storedGrowth = 1 / 4;
const maxCountedLists = 4096;
const checkEveryMs = 5000;

export class IdleSorter {
  /** Bytes that have not been turned into credit. */
  private readonly written = new Map<Id, number>();
  /** Lists to look at, each with the sleeping links that it waits for. */
  private readonly due = new Map<Id, Link[]>();
  private readonly chore: Chore;
  private timer: Timer | undefined;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly queue: SortQueue,
    private readonly sorter: Sorter,
    private readonly mover: Mover,
    private readonly gatherer: Gatherer,
    private readonly heads: HeadChoice,
    private readonly jobs: Pick<Jobs, 'status'>,
    private readonly options: Pick<JournalOptions, 'policy' | 'sort'>,
  ) {
    this.chore = new Chore(lifecycle, 'Sorting', () => this.work());
    lifecycle.activity.stored.listen((list, bytes) => this.isOn && this.noteWritten(list as Id, bytes));
  }

  resume(): void {
    for (const list of this.isOn ? this.queue.credits.keys() : []) this.due.set(list, []);
    this.watch();
  }

  /** Files leave a landing link in order. */
  private get isOn(): boolean {
    return this.options.policy === 'power' && this.options.sort !== 'never' && !this.lifecycle.chain.landing;
  }

  private get mayWork(): boolean {
    const { activity, chain, stopping } = this.lifecycle;
    return this.isOn && activity.idle && !stopping && !chain.commitWouldWake && !this.jobs.status;
  }

  private noteWritten(list: Id, more: number): void {
    const { written } = this;
    const bytes = (written.get(list) ?? 0) + more;
    if (written.size >= maxCountedLists && !written.has(list)) written.clear();
    written.set(list, bytes);
    const credit = this.queue.credits.get(list);
    if (credit === undefined && bytes < minWrittenBytes) return;
    if (rewrittenPerWrittenByte * bytes >= storedGrowth * (credit ?? 0)) this.settleCredit(list);
    this.due.set(list, []);
    if (this.due.size > maxCountedLists) this.due.delete(this.due.keys().next().value as Id);
    this.watch();
  }

  private settleCredit(list: Id): number {
    const credit = (this.queue.credits.get(list) ?? 0) + rewrittenPerWrittenByte * (this.written.get(list) ?? 0);
    if (this.written.delete(list)) this.queue.setCredit(list, credit);
    return credit;
  }

  private watch(): void {
    if (this.due.size === 0) return;
    this.timer ??= this.lifecycle.clock.after(checkEveryMs, () => {
      this.timer = undefined;
      if (this.lifecycle.stopping) return;
      if (this.mayWork) this.chore.poke();
      this.watch();
    });
  }

  private async work(): Promise<void> {
    for (const [list, awaited] of [...this.due]) {
      if (!this.mayWork || this.sorter.target) return;
      if (awaited.length > 0 && awaited.every((link) => link.asleep)) continue;
      this.due.delete(list);
      await this.sort(list);
    }
  }

  private async sort(list: Id): Promise<void> {
    const { mover, queue } = this;
    const { chain } = this.lifecycle;
    const home = await this.gatherer.homeOf(list);
    const staysHome = home?.wantsData && !chain.escorts.some((link) => link.asleep);
    const [target = chain.head] = [...(staysHome ? [home] : []), ...this.heads.linksForBulk()].filter(
      (link) => !link.asleep,
    );
    const asleep = new Set<Link>();
    let [end, hasHoles] = [0, false];
    const includes = ({ blob, start, end: next }: Extent): boolean => {
      [end, hasHoles] = [next, hasHoles || start > end];
      const link = chain.link(linkNumberOf(blob.address));
      if (link?.asleep) asleep.add(link);
      return link?.readsDirectly === true && !link.asleep;
    };
    const scattered = () =>
      stretchesOf(mover.reverseMap.extents(list), includes, (stretch) =>
        isFragmented(stretch, target.geometry.segmentBytes),
      );
    let [credit, costBytes] = [this.settleCredit(list), 0];
    for await (const stretch of scattered()) for (const extent of stretch) costBytes += lengthOf(extent);
    // A file with holes may still be arriving, and keeps enough to be sorted once it is whole.
    const isAffordable = credit >= (hasHoles ? 2 : 1) * costBytes;
    const hasRoom = costBytes <= Math.min(mover.budget.spareBytes('grow'), target.areas.freeBytes) / 2;
    if (costBytes > 0 && !(isAffordable && hasRoom)) return;
    const isDone =
      costBytes === 0 ||
      (await this.sorter.rewrite(scattered(), undefined, target, {
        proceed: async () => this.mayWork,
        moved: (extent) => (credit -= lengthOf(extent)),
      }));
    const isPending = !isDone || asleep.size > 0;
    if (isPending && !this.due.has(list)) this.due.set(list, isDone ? [...asleep] : []);
    queue.setCredit(list, isPending || hasHoles || this.due.has(list) ? credit : 0);
    this.watch();
  }
}
