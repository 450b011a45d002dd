// Whether the pool has parity that can be trusted, and what happens when it stops having that.
// Once the parity disk has missed anything it is void. The head's labels say so before a write goes on without it,
// and it is then built anew.
import { Announcement } from '../base/announcement.js';
import { assert, DozeError } from '../base/errors.js';
import type { Range } from '../base/spans.js';
import { allDone, type Priority } from '../disk/drive.js';
import type { Envelopes } from '../format/envelope.js';
import { pathOf } from '../members/roster.js';
import type { Chain } from '../pool/chain.js';
import { Chore } from '../pool/chore.js';
import type { Column, Guard } from '../pool/column.js';
import type { Lifecycle } from '../pool/lifecycle.js';
import type { Link } from '../pool/link.js';
import { Interrupted, ParityFault } from './interrupted.js';
import type { StoredParity } from './log-format.js';
import { ParityMap } from './map.js';
import { ParityDisk } from './parity-disk.js';
import { ParityPlan } from './plan.js';

/** Copies are given up when only this share of the reserve is left for more. */
const tidyAt = 1 / 4;

export class Protection implements Guard {
  /** Copies are crowding the parity disk, and a checkpoint may show that many are dead. */
  readonly crowded = new Announcement();
  private working: ParityDisk | undefined;
  private voiding: Promise<void> | undefined;
  private isVoidForGood = false;
  private readonly chain: Chain;
  private readonly chore: Chore;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly envelopes: Envelopes,
    /** Of the anchor that the pool was opened from. */
    private readonly firstGeneration: number,
    stored: StoredParity | undefined,
  ) {
    this.chain = lifecycle.chain;
    const link = this.chain.parityLink;
    if (link) this.chain.guard = this;
    this.working = link && stored && new ParityDisk(this.chain, link, envelopes, stored);
    if (this.disk) this.adopt(stored!.map.state);
    // What the parity disk had not flushed is gone.
    this.chain.dropped.listen(() => this.working && !this.disk && this.chain.unawaited(this.giveUp()));
    this.chore = new Chore(lifecycle, 'Making room on the parity disk', () => this.tidy());
  }

  /** Undefined while the pool has no parity, or that is void. */
  get disk(): ParityDisk | undefined {
    return this.working?.link.whole ? this.working : undefined;
  }

  get isComplete(): boolean {
    return this.chain.parity.state === 'current';
  }

  /** Call at a writable mount, before anything is written. */
  async resume(): Promise<void> {
    const { disk } = this;
    if (!disk) return this.chain.parityLink && this.giveUp();
    // What was read may so far be only in the drive's cache.
    for (const { drive } of disk.link.members) drive.unflushed = true;
    await this.use(() => disk.link.flush('caller').then(() => disk.log.restart()));
  }

  /** Begins with nothing protected. A checkpoint must have been anchored since the last parity became void. */
  async begin(link: Link): Promise<void> {
    const { chain } = this;
    const since = Math.max(this.firstGeneration, chain.generation);
    assert(since > chain.parity.voidAt, 'new parity is newer than any that is void');
    const disk = new ParityDisk(chain, link, this.envelopes, {
      counts: { since, revision: 0, batches: 0 },
      map: new ParityMap(new ParityPlan(link.geometry)),
      logSlots: [],
      echoSlots: [],
    });
    chain.debts.settle('parity');
    await disk.log.restart();
    chain.parity.begin();
    [this.working, this.voiding, this.isVoidForGood, chain.guard] = [disk, undefined, false, this];
    await Promise.all(chain.dataColumns.map((column) => column.earlierWrites));
  }

  /** Settles once the head's labels say that this parity is void. */
  giveUp(): Promise<void> {
    const { chain } = this;
    this.working = undefined;
    if (this.voiding) return this.voiding;
    chain.parity.makeVoid(Math.max(this.firstGeneration, chain.generation));
    return (this.voiding = allDone(chain.heads.map((link) => link.writeLabels())));
  }

  /** The pool has let its parity disk go. */
  end(): void {
    this.working = this.chain.guard = undefined;
  }

  clearance(column: Column, range: Range, priority: Priority): Promise<void> | undefined {
    const { disk } = this;
    if (disk) {
      const wait = disk.clearance(column.key!, range, priority);
      return wait && this.use(() => wait);
    }
    return this.isVoidForGood ? undefined : this.untilVoid();
  }

  async protect(
    column: Column,
    offset: number,
    from: Buffer,
    priority: Priority,
    written: Promise<void>,
  ): Promise<void> {
    await allDone([written, this.use((disk) => disk.protect(column.key!, offset, from, priority, written))]);
    this.watchRoom();
  }

  async flush(column: Column, priority: Priority): Promise<void> {
    await this.use((disk) => disk.flush(column.key!, priority));
    this.watchRoom();
  }

  async read(column: Column, offset: number, into: Buffer, priority: Priority): Promise<void> {
    if (!this.disk) throw new DozeError('EIO', 'The disk is missing, and so is its parity');
    await this.disk.reader.read(column.key!, offset, into, priority);
  }

  knows(column: Column, range: Range): boolean {
    return this.disk ? this.disk.knows(column.key!, range) : !this.isVoidForGood;
  }

  /** Nothing in this range of the link is needed any more. */
  noteDead(link: Link, offset: number, bytes: number): void {
    link.columns.forEach(
      ({ key }, nth) => key !== undefined && this.disk?.noteDead(key, link.geometry.inColumn(nth, offset, bytes)),
    );
  }

  /** Runs work on the parity disk. If that disk fails it, the pool goes on without parity, where it can. */
  async use(work: (disk: ParityDisk) => Promise<void>): Promise<void> {
    const { disk, chain } = this;
    try {
      if (disk) await this.lifecycle.track(work(disk));
    } catch (error) {
      if (!(error instanceof DozeError)) throw this.lifecycle.fail(error);
      chain.throwIfFailed();
      // Invariant 15: an unmount, a cancel or another disk's fault costs no protection.
      if (error instanceof Interrupted || (disk === this.disk && !(error instanceof ParityFault))) throw error;
      const [column] = disk === this.working ? disk!.link.columns : [];
      for (const member of column?.members ?? [])
        column.drop(member, `${pathOf(member)}, the parity disk, is of no use (${error.message})`);
    }
    if (!this.disk && chain.guard) await this.untilVoid();
  }

  private adopt({ isComplete, isDoubted }: ParityMap['state']): void {
    const { parity, debts } = this.chain;
    parity.begin();
    if (isComplete) parity.complete();
    if (isDoubted) debts.incur({ kind: 'parity' });
  }

  private async untilVoid(): Promise<void> {
    const voiding = this.giveUp();
    await voiding;
    this.isVoidForGood = this.voiding === voiding;
  }

  private watchRoom(): void {
    const { disk } = this;
    if (!disk || disk.map.copiedOf.size === 0) return;
    const { headroom, hasTooManyCopies, isCrowded } = disk.groups;
    const { reserveSlots } = disk.map.plan;
    if (isCrowded && !this.lifecycle.activity.idle) this.crowded.make();
    if (headroom < tidyAt * reserveSlots || hasTooManyCopies) this.chore.poke();
  }

  private tidy(): Promise<void> {
    return this.use(({ groups, map }) =>
      groups.inTurn(() => groups.makeRoom(Math.ceil(1.5 * tidyAt * map.plan.reserveSlots), 'background')),
    );
  }
}
