// Whether one parity disk can be trusted, and what happens when it stops being so. Once it has missed anything it is
// void. The labels of the head and of the other parity disks say so before a write goes on without it, and it is then
// built anew.
import type { Announcement } from '../base/announcement.js';
import { assert, DozeError } from '../base/errors.js';
import type { Range } from '../base/spans.js';
import { allDone, type Priority } from '../disk/drive.js';
import type { Envelopes } from '../format/envelope.js';
import { Feature, hasFeature } from '../format/features.js';
import { voidAtOf } from '../format/label.js';
import { pathOf } from '../members/roster.js';
import type { Chain } from '../pool/chain.js';
import { Chore } from '../pool/chore.js';
import type { Lifecycle } from '../pool/lifecycle.js';
import type { Link } from '../pool/link.js';
import { Interrupted, ParityFault } from './interrupted.js';
import type { StoredParity } from './log-format.js';
import { ParityMap } from './map.js';
import { ParityDisk } from './parity-disk.js';
import { ParityPlan } from './plan.js';
import type { Solver } from './solver.js';

/** Copies are given up when only this share of the reserve is left for more. */
const tidyAt = 1 / 4;
/** Groups that change. */
const pagingEvery = 8;

/** What all parity disks of a pool share. */
export interface ParitySurroundings {
  readonly lifecycle: Lifecycle;
  readonly envelopes: Envelopes;
  readonly solver: Solver;
  readonly crowded: Announcement;
  /** Of the anchor in force. */
  readonly generation: number;
}

export class Parity {
  private working: ParityDisk | undefined;
  private voiding: Promise<void> | undefined;
  private isVoidForGood = false;
  private readonly chain: Chain;
  private readonly chore: Chore;
  private readonly paging: Chore;
  private changesAtPaging = -1;

  constructor(
    private readonly pool: ParitySurroundings,
    readonly link: Link,
    stored?: StoredParity,
  ) {
    const chain = (this.chain = pool.lifecycle.chain);
    this.chore = new Chore(pool.lifecycle, 'Making room on the parity disk', () => this.tidy());
    this.paging = new Chore(pool.lifecycle, 'Writing the map of parity', () => this.use(({ log }) => log.writePages()));
    this.working = stored && new ParityDisk(chain, link, pool.envelopes, pool.solver, stored);
    if (!this.disk) return;
    const { row, state } = this.disk.map;
    chain.parity.begin(link.number, row);
    if (state.isComplete) chain.parity.complete(link.number);
    if (state.isDoubted) this.doubt();
  }

  /** Undefined while it is void. */
  get disk(): ParityDisk | undefined {
    return this.link.whole ? this.working : undefined;
  }

  get isComplete(): boolean {
    return this.chain.parity.stateOf(this.link.number) === 'current';
  }

  doubt(): void {
    this.chain.debts.incur({ kind: 'parity', id: this.link.number });
  }

  /** What the disk had not flushed is gone. */
  noteDrop(): void {
    if (this.working && !this.disk) this.chain.unawaited(this.giveUp());
  }

  /** Call at a writable mount, before anything is written. */
  async resume(): Promise<void> {
    const { disk, link } = this;
    if (!disk) return this.giveUp();
    // What was read may so far be only in the drive's cache.
    for (const { drive } of link.members) drive.unflushed = true;
    await this.use(() => link.flush('caller').then(() => disk.log.restart()));
  }

  /** Begins with nothing protected. A checkpoint must have been anchored since it last became void. */
  async begin(row: number): Promise<void> {
    const { chain, link, pool } = this;
    const since = pool.generation;
    assert(since > voidAtOf(chain.parity.voids, link.number), 'new parity is newer than any that is void');
    const map = Object.assign(new ParityMap(new ParityPlan(link.geometry)), { row });
    const stored = { counts: { since, revision: 0, batches: 0 }, map, logSlots: [], echoSlots: [] };
    const disk = new ParityDisk(chain, link, pool.envelopes, pool.solver, stored);
    chain.debts.settle('parity', link.number);
    await disk.log.restart();
    chain.parity.begin(link.number, row);
    [this.working, this.voiding, this.isVoidForGood, this.changesAtPaging] = [disk, undefined, false, -1];
    await Promise.all(chain.dataColumns.map((column) => column.earlierWrites));
  }

  /** Call once it has all that is live. */
  complete(): Promise<void> {
    return this.use(({ log }) => (this.chain.parity.complete(this.link.number), log.sync()));
  }

  /** Settles once the labels say that it is void. */
  giveUp(): Promise<void> {
    const { chain, link, pool } = this;
    this.working = undefined;
    if (this.voiding) return this.voiding;
    chain.parity.makeVoid(link.number, pool.generation, hasFeature(chain.pool.features, Feature.secondParity));
    chain.debts.settle('parity', link.number);
    pool.solver.disturb({ start: 0, end: Infinity });
    // Parity does not stand in for a landing link, so it must not pass for whole when that is lost.
    const told = [
      ...chain.heads,
      ...(chain.landing ? chain.dataLinks : []),
      ...chain.parityLinks.filter((other) => other !== link),
    ];
    return (this.voiding = allDone(told.map((it) => it.writeLabels())));
  }

  clearance(key: number, range: Range, priority: Priority): Promise<void> | undefined {
    const { disk } = this;
    if (!disk) return this.isVoidForGood ? undefined : this.untilVoid();
    const wait = disk.clearance(key, range, priority);
    return wait && this.use(() => wait);
  }

  knows(key: number, range: Range): boolean {
    return this.disk ? this.disk.knows(key, range) : !this.isVoidForGood;
  }

  /** Runs work on the disk. If the disk fails it, the pool goes on without this parity, where it can. */
  async use(work: (disk: ParityDisk) => Promise<void>): Promise<void> {
    const { disk, chain, pool } = this;
    try {
      if (disk) await pool.lifecycle.track(work(disk));
    } catch (error) {
      if (!(error instanceof DozeError)) throw pool.lifecycle.fail(error);
      chain.throwIfFailed();
      // Invariant 15: an unmount, a cancel or another disk's fault costs no protection.
      if (error instanceof Interrupted || (disk === this.disk && !(error instanceof ParityFault))) throw error;
      const [column] = this.link.columns;
      for (const member of disk === this.working ? column.members : [])
        column.drop(member, `${pathOf(member)}, a parity disk, is of no use (${error.message})`);
    }
    if (!this.disk) await this.untilVoid();
  }

  watchRoom(): void {
    const { disk, pool } = this;
    // Without room for a page, it is tried again only when more has changed.
    if (
      disk &&
      !this.paging.busy &&
      disk.map.pages.changes > this.changesAtPaging + pagingEvery &&
      disk.log.duePages.length > 0
    ) {
      this.changesAtPaging = disk.map.pages.changes;
      this.paging.poke();
    }
    if (!disk || disk.map.copiedOf.size === 0) return;
    const { headroom, hasTooManyCopies, isCrowded } = disk.groups;
    if (isCrowded && !pool.lifecycle.activity.idle) pool.crowded.make();
    if (headroom < tidyAt * disk.map.plan.reserveSlots || hasTooManyCopies) this.chore.poke();
  }

  private async untilVoid(): Promise<void> {
    const voiding = this.giveUp();
    await voiding;
    this.isVoidForGood = this.voiding === voiding;
  }

  private tidy(): Promise<void> {
    return this.use(({ groups, map }) =>
      groups.inTurn(() => groups.makeRoom(Math.ceil(1.5 * tidyAt * map.plan.reserveSlots), 'background')),
    );
  }
}
