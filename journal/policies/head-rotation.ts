// Moves the head along the chain, or to a landing link for good, and brings the index after it.
// The index can fill a head by following it, so the head moves on only once while callers change nothing.
import type { Job } from '../../layout/base/job.js';
import { Refusal, remedy } from '../../layout/base/problem.js';
import { Use } from '../../layout/pool/areas.js';
import { Chore } from '../../layout/pool/chore.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Link } from '../../layout/pool/link.js';
import type { Id } from '../api/keys.js';
import type { JournalOptions } from '../api/options.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import type { Allocator } from '../space/allocator.js';
import type { HeadChoice } from '../space/head-choice.js';
import type { Room } from '../space/room.js';
import type { Sorter } from './sorter.js';

/** The next link is woken when the head will fill within this time, which covers a slow spin-up. */
const wakeAheadMs = 20_000;
/** But not with more than this share of it free, or on a small disk every burst would do it. */
const wakeShare = 0.2;
const smoothing = 0.1;
/** Commits wait while the head moves, so a larger backlog is checkpointed first. */
const maxEntriesAtMove = 1024;
/** A full head with this much dead space for each byte that it keeps free needs a checkpoint, not a successor. */
const deadPerKeptByte = 2;
const maxFutileCheckpoints = 3;

export class HeadRotation {
  private readonly chore: Chore;
  private readonly heads: HeadChoice;
  private periodBytes = 0;
  private lastOpenedMs = -Infinity;
  private msPerSegment = wakeAheadMs;
  private changesAtMove = -1;
  private readonly sleepy = new Set<Link>();

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly room: Room,
    private readonly allocator: Allocator,
    private readonly checkpointer: Checkpointer,
    private readonly sorter: Sorter,
    private readonly options: JournalOptions,
  ) {
    this.chore = new Chore(lifecycle, 'Moving the head', () => this.work());
    this.heads = allocator.heads;
    allocator.bulkOpened.listen(() => this.noteSegmentOpened());
    lifecycle.activity.stored.listen((list, bytes) => this.noteWritten(list as Id, bytes));
  }

  /** An earlier mount may have left the head full, or the index behind. */
  resume(): void {
    this.changesAtMove = -1;
    this.chore.poke();
  }

  /** Settles once a landing link that can be the head is. */
  async settle(): Promise<void> {
    if (this.chore.busy) await this.chore.run();
    await this.chore.run();
  }

  /** A removal that was given up has left a landing link without the head. */
  noteJobEnded(): void {
    if (this.idleLanding) this.chore.poke();
  }

  private get idleLanding(): Link | undefined {
    const { links, head } = this.lifecycle.chain;
    return links.find((link) => link.role === 'landing' && link.mayLead && link !== head);
  }

  /** The link would sleep, but for the index on it. */
  noteSleepy(link: Link): void {
    this.sleepy.add(link);
    this.chore.poke();
  }

  private get isShifting(): boolean {
    return this.options.policy === 'shift' && !this.lifecycle.chain.landing;
  }

  private noteWritten(list: Id, bytes: number): void {
    const { options, sorter } = this;
    if (!this.isShifting) return;
    sorter.noteWritten(list);
    if ((this.periodBytes += bytes) >= options.shiftBytes && !sorter.busy && !this.chore.busy) this.chore.poke();
  }

  private noteSegmentOpened(): void {
    const { chain, clock } = this.lifecycle;
    const { head } = chain;
    this.msPerSegment += smoothing * (Math.min(wakeAheadMs, clock.now() - this.lastOpenedMs) - this.msPerSegment);
    this.lastOpenedMs = clock.now();
    const segmentsLeft = (head.areas.freeBytes - this.heads.keptBytes(head)) / head.geometry.segmentBytes;
    if (segmentsLeft * this.msPerSegment > wakeAheadMs || segmentsLeft > wakeShare * head.geometry.segments) return;
    const next = this.heads.successor();
    if (next) void this.lifecycle.track(next.wake());
    if (next && this.heads.isFull(head)) this.chore.poke();
  }

  async moveTo(link: Link): Promise<void> {
    const { checkpointer, allocator } = this;
    const { chain } = this.lifecycle;
    await link.wake();
    // A disk that has died unseen must fail now, while the pool can do without it.
    for (const column of link.columns) await column.writeLabels();
    if (chain.head.leaving || chain.head.readFaults > 0 || checkpointer.shunsRefresh || link.role === 'landing')
      await checkpointer.requireSpareFollows();
    if (checkpointer.backlogEntries > maxEntriesAtMove) await checkpointer.request();
    await checkpointer.run({
      isRearranged: true,
      change: () => {
        if (!link.mayLead || !chain.links.includes(link)) return;
        const former = chain.head;
        chain.head = link;
        this.periodBytes = 0;
        this.heads.spent = undefined;
        allocator.closeStreams((it) => it === former || link === chain.landing);
      },
    });
  }

  /** Sorts every file. Under `policy=shift` the head moves first, as it would at the end of a period. */
  sortAll(job: Job): Promise<void> {
    return this.sorter.sortAll(job, async () => (this.isShifting ? this.rotate() : undefined));
  }

  /** Returns the link that was left. */
  private async rotate(): Promise<Link | undefined> {
    const { chain } = this.lifecycle;
    const [former, next] = [chain.head, this.heads.successor()];
    if (next) await this.moveTo(next);
    return chain.head === former ? undefined : former;
  }

  /** Takes the index off the links that `from` picks, for as long as `proceed` holds. */
  async follow(from: (link: Link) => boolean, proceed = (): boolean => this.heads.headHasRoom): Promise<void> {
    const { checkpointer, room } = this;
    const { chain } = this.lifecycle;
    const picked = (link: Link): boolean => link !== chain.head && from(link);
    const left = (): number => chain.links.reduce((sum, link) => sum + (picked(link) ? link.areas.indexBytes : 0), 0);
    for (let futile = 0, least = left(); left() > 0 && proceed(); least = Math.min(least, left())) {
      this.lifecycle.throwIfStopping();
      if (futile === maxFutileCheckpoints)
        throw new Refusal('no-room', [remedy.add, remedy.delete], 'The pool has no room to move its index');
      await room.make(() => left() === 0 || room.budget.spareBytes('mover') >= 0);
      // The link that the index leaves is awake, and keeps its dead nodes for the spare until that is refreshed.
      await checkpointer.run({ from: picked, spare: 'if awake' });
      futile = left() < least ? 0 : futile + 1;
    }
  }

  private async work(): Promise<void> {
    const { options, checkpointer, sorter } = this;
    const { activity } = this.lifecycle;
    const { chain } = this.lifecycle;
    if (this.idleLanding) await this.moveTo(this.idleLanding);
    const { head } = chain;
    const deadBytes = (): number => head.areas.dead(Use.data).length * head.geometry.segmentBytes;
    const shifting = this.isShifting;
    if (!shifting && this.heads.isFull(head) && deadBytes() > deadPerKeptByte * this.heads.keptBytes(head))
      await checkpointer.request();
    // While sorting is behind, the logging period grows.
    const due = this.heads.isFull(chain.head) || (shifting && this.periodBytes >= options.shiftBytes && !sorter.busy);
    if (due && activity.changes !== this.changesAtMove) {
      const { changes } = activity;
      const former = await this.rotate();
      if (former) this.changesAtMove = changes;
      if (former && shifting) sorter.sortLeftLink(former);
      if (!former) [this.periodBytes, this.heads.spent] = [0, undefined];
    }
    const sleepy = new Set(this.sleepy);
    this.sleepy.clear();
    await this.follow((link) => !shifting || sleepy.has(link) || link.isLost);
    await this.follow(
      (link) => !link.whole,
      () => true,
    );
  }
}
