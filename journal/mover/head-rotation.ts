// Moves the head along the chain, brings the index after it, and says when a link may sleep.
// The index can fill a head by following it, so the head moves on only once while callers change nothing.
import { Use } from '../../layout/pool/areas.js';
import { DozeError } from '../../layout/base/errors.js';
import type { Link } from '../../layout/pool/link.js';
import { Chore } from '../base/chore.js';
import type { Engine } from '../engine.js';
import type { Id } from '../api/keys.js';

/** The next link is woken when the head will fill within this time, which covers a slow spin-up. */
const wakeAheadMs = 20_000;
/** But not with more than this share of it free, or on a small disk every burst would do it. */
const wakeShare = 0.2;
const smoothing = 0.1;
/** Commits wait while the head moves, so a larger backlog is checkpointed first. */
const maxEntriesAtMove = 1024;
const maxFutileCheckpoints = 3;

export class HeadKeeper {
  readonly chore: Chore;

  private periodBytes = 0;
  private lastOpenedMs = -Infinity;
  private msPerSegment = wakeAheadMs;
  private changesAtMove = -1;
  private readonly sleepy = new Set<Link>();

  constructor(private readonly engine: Engine) {
    this.chore = new Chore(engine, 'Moving the head', () => this.work());
  }

  /** Where new data should go. Once only the index's room is left on the head, that is the next head. */
  linksForBulk(): Link[] {
    const { head } = this.engine.chain;
    const next = this.isFull(head) ? this.successor() : head;
    return next ? [next] : [];
  }

  noteWritten(list: Id, bytes: number): void {
    const { options, sorter } = this.engine;
    if (options.policy !== 'shift') return;
    sorter.noteWritten(list);
    if ((this.periodBytes += bytes) >= options.shiftBytes && !sorter.busy && !this.chore.busy) this.chore.poke();
  }

  noteSegmentOpened(): void {
    const { chain, clock } = this.engine;
    const { head } = chain;
    this.msPerSegment += smoothing * (Math.min(wakeAheadMs, clock.now() - this.lastOpenedMs) - this.msPerSegment);
    this.lastOpenedMs = clock.now();
    const segmentsLeft = (head.areas.freeBytes - this.keptBytes(head)) / head.geometry.segmentBytes;
    if (segmentsLeft * this.msPerSegment > wakeAheadMs || segmentsLeft > wakeShare * head.geometry.segments) return;
    const next = this.successor();
    if (next) void this.engine.track(next.wake());
    if (next && this.isFull(head)) this.chore.poke();
  }

  /** Only a link with room for the whole index can be the head. */
  canLead(link: Link): boolean {
    const { budget } = this.engine;
    const indexBytes = budget.indexBytes - link.areas.indexBytes;
    return (
      !link.leaving && link.whole && !link.areas.silent && link.areas.freeBytes >= indexBytes + 2 * this.keptBytes(link)
    );
  }

  /** The next in the chain that has a fair share of the free space. */
  successor(): Link | undefined {
    const { chain } = this.engine;
    const able = chain.after(chain.head).filter((link) => this.canLead(link));
    const most = Math.max(...able.map((link) => link.areas.freeBytes));
    return able.find(
      (link) =>
        link.areas.freeBytes >= (link.geometry.segments * link.geometry.segmentBytes) / 2 ||
        link.areas.freeBytes >= most / 2,
    );
  }

  async moveTo(link: Link): Promise<void> {
    const { chain, checkpointer, index, segments } = this.engine;
    await link.wake();
    if (index.changedEntries > maxEntriesAtMove) await checkpointer.request();
    await checkpointer.run({
      rearrange: () => {
        if (link.leaving || !chain.links.includes(link)) return;
        const former = chain.head;
        chain.head = link;
        this.periodBytes = 0;
        segments.closeStreams((it) => it === former);
      },
    });
  }

  /** Moves on under `policy=shift`, and returns the link that was left. */
  async rotate(): Promise<Link | undefined> {
    const { chain } = this.engine;
    const [former, next] = [chain.head, this.successor()];
    if (next) await this.moveTo(next);
    return chain.head === former ? undefined : former;
  }

  /** Takes the index off the links that `from` picks, for as long as `proceed` holds. */
  async follow(from: (link: Link) => boolean, proceed = (): boolean => this.headHasRoom()): Promise<void> {
    const { chain, checkpointer, budget, cleaner } = this.engine;
    const picked = (link: Link): boolean => link !== chain.head && from(link);
    const left = (): number => chain.links.reduce((sum, link) => sum + (picked(link) ? link.areas.indexBytes : 0), 0);
    for (let futile = 0, least = left(); left() > 0 && proceed(); least = Math.min(least, left())) {
      this.engine.throwIfStopping();
      if (futile === maxFutileCheckpoints) throw new DozeError('ENOSPC', 'The pool has no room to move its index');
      await cleaner.makeRoom(() => budget.spareBytes('mover') >= 0);
      await checkpointer.run({ from: picked });
      futile = left() < least ? 0 : futile + 1;
    }
  }

  maySleep(link: Link): boolean {
    const { chain, checkpointer, housekeeper, segments } = this.engine;
    if (!chain.writable) return link === chain.head || link.areas.indexBytes === 0;
    // Until a checkpoint ends, the anchor in force may name nodes that it has moved.
    if (checkpointer.busy && (link === chain.head || checkpointer.table.names(link))) return false;
    if (link === chain.head) {
      if (housekeeper.settled && checkpointer.behind) checkpointer.poke();
      return housekeeper.settled && !checkpointer.behind;
    }
    if (link.areas.indexBytes > 0) {
      this.sleepy.add(link);
      this.chore.poke();
      return false;
    }
    if (link.number === checkpointer.anchor.head) return false;
    segments.closeStreams((it) => it === link);
    return true;
  }

  /** Left on a head for checkpoints, so that they need no other disk. */
  private keptBytes(link: Link): number {
    const { budget } = this.engine;
    const { segments, segmentBytes } = link.geometry;
    return Math.min(budget.indexBytes / 2 + 3 * segmentBytes, (segments * segmentBytes) / 8);
  }

  private isFull(link: Link): boolean {
    return link.leaving || link.areas.freeBytes <= this.keptBytes(link);
  }

  private headHasRoom(): boolean {
    const { head } = this.engine.chain;
    return head.areas.freeSegments > 1 && !(this.isFull(head) && this.successor());
  }

  private async work(): Promise<void> {
    const { chain, options, checkpointer, sorter, housekeeper } = this.engine;
    const { head } = chain;
    const deadBytes = (): number => head.areas.dead(Use.data).length * head.geometry.segmentBytes;
    const shifting = options.policy === 'shift';
    if (!shifting && this.isFull(head) && deadBytes() > 2 * this.keptBytes(head)) await checkpointer.request();
    // While sorting is behind, the logging period grows.
    const due = this.isFull(chain.head) || (shifting && this.periodBytes >= options.shiftBytes && !sorter.busy);
    if (due && housekeeper.changes !== this.changesAtMove) {
      const { changes } = housekeeper;
      const former = await this.rotate();
      if (former) this.changesAtMove = changes;
      if (former && shifting) sorter.sortLeftLink(former);
      if (!former) this.periodBytes = 0;
    }
    const sleepy = new Set(this.sleepy);
    this.sleepy.clear();
    await this.follow((link) => !shifting || sleepy.has(link));
  }
}
