// Watches the landing link, and has it emptied or compacted when that is due. It also sends a fast stream past it.

import { once } from 'node:events';
import { Announcement } from '../../layout/base/announcement.js';
import { asFault } from '../../layout/base/errors.js';
import { wallAgeMs, type Timer } from '../../layout/base/host.js';
import { unreported } from '../../layout/base/job.js';
import { Refusal, remedy } from '../../layout/base/problem.js';
import { succeeds } from '../../layout/disk/drive.js';
import { Chore } from '../../layout/pool/chore.js';
import { Lifecycle } from '../../layout/pool/lifecycle.js';
import { Link } from '../../layout/pool/link.js';
import { Job } from '../../layout/base/job.js';
import { Id } from '../api/keys.js';
import { JournalOptions } from '../api/options.js';
import type { Extent } from '../format/extent.js';
import { isNotStored } from '../mover/mover.js';
import { Allocator } from '../space/allocator.js';
import { Budget } from '../space/budget.js';
import { minuteOfDay, isWithin, minutesInto } from '../space/log-policy.js';
import { SpareIndex } from '../spare/spare-index.js';
import { Burst } from './burst.js';
import { Occasion, highShare, nextStep } from './landing-policy.js';
import { Pins } from './pins.js';

const checkEveryMs = 5000;
const maxDamagedBlobs = 65_536;
const retryMs = 3_600_000;
/** A third of a hard disk's rate. From here on the disks would turn most of the time anyway. */
const streamBytesPerMs = 50_000;

export class Lander {
  readonly emptied = new Announcement();
  /** The hard disks have just come to keep the last good move, which a change of the disks would replace. */
  readonly endangered = new Announcement<[why: Refusal]>();
  bursts = 0;
  /** The commands under way that may give up the last good move. */
  waivers = 0;
  /** Of the burst that is under way. */
  occasion: Occasion | undefined;
  private emptiedWallMs = -Infinity;
  /** The caller's changes when a step was last taken for want of room. Another needs more of them (invariant 13). */
  private changesAtRelief = -1;
  /** The same for any other move, and the spare that it left. What it could not move calls for no second one. */
  private lastTry = { changes: -1, refreshes: -1, leftBytes: Infinity, isUnreadable: false };
  private readonly damaged = new Set<string>();
  private stored = { sinceMs: 0, bytes: 0 };
  private timer: Timer | undefined;
  private turn: Promise<unknown> = Promise.resolve();
  /** Of a command that waits for its turn. */
  private waiting: Job | undefined;
  private readonly chore: Chore;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly burst: Burst,
    private readonly allocator: Allocator,
    private readonly budget: Budget,
    private readonly spare: SpareIndex,
    private readonly pins: Pins,
    private readonly options: Pick<JournalOptions, 'spareAgeSeconds' | 'idleSeconds' | 'drainAt'>,
  ) {
    this.chore = new Chore(lifecycle, 'Moving data to the hard disks', () => this.inTurn(() => this.work()));
    allocator.landingOpened.listen(() => this.usedShare >= highShare && this.chore.poke());
    lifecycle.activity.changed.listen(() => this.watch());
    lifecycle.activity.stored.listen((list, bytes) => {
      this.stored.bytes += bytes;
      // No burst will come upon it.
      if (allocator.bulk.link?.role === 'data' && lifecycle.chain.landing) pins.note(list as Id, 'later');
    });
  }

  /** Up to this time the hard disks have everything. */
  get safeWallMs(): number {
    const { note, trouble } = this.spare;
    return note && (note.isPartial || trouble !== undefined) ? note.wallMs : this.movedWallMs;
  }

  /** For the end of a command, after which the machine may be switched off. */
  async completeSpare(): Promise<void> {
    const { chain, stopping } = this.lifecycle;
    if (!chain.writable || stopping) return;
    await succeeds(this.inTurn(async () => (this.isSpareDue ? this.empty('spare', unreported()) : undefined)));
  }

  private get movedWallMs(): number {
    return Math.max(this.emptiedWallMs, this.spare.note?.wallMs ?? -Infinity);
  }

  private get isSpareDue(): boolean {
    const { note, refreshes, awaitsBurst, landingTrouble } = this.spare;
    const { chain, clock, activity } = this.lifecycle;
    if (note?.isPartial && refreshes !== this.lastTry.refreshes) return true;
    if (landingTrouble === undefined) return awaitsBurst || this.spare.isLandingSuspect;
    // The user may have restored or deleted what could not be read.
    const hasShrunk = (chain.landing?.areas.dataBytes ?? 0) < this.lastTry.leftBytes;
    const isOld = wallAgeMs(clock, this.emptiedWallMs) >= retryMs;
    return activity.changes !== this.lastTry.changes && (hasShrunk || isOld);
  }

  /** A move shows how bad it is, before a job can replace the last good one. */
  noteDamage(extents: readonly Extent[]): void {
    if (this.damaged.size >= maxDamagedBlobs) this.damaged.clear();
    const { size } = this.damaged;
    for (const { blob } of extents) this.damaged.add(`${blob.address} ${blob.list} ${blob.checksum}`);
    if (this.damaged.size === size || this.occasion !== undefined || this.spare.landingTrouble !== undefined) return;
    this.spare.isLandingSuspect = true;
    this.chore.poke();
  }

  /** For a mount, and after a change of the disks. */
  resume(): void {
    // Only the spare knows when the last move was, so without one it counts as overdue.
    const isOverdue = !this.spare.isWanted && this.lifecycle.chain.landing?.areas.dataBytes;
    const ageMs = isOverdue ? Math.max(retryMs, 1000 * this.options.spareAgeSeconds) : 0;
    if (this.movedWallMs === -Infinity) this.emptiedWallMs = this.lifecycle.clock.wallMs() - ageMs;
    this.watch();
  }

  async emptyNow(job: Job): Promise<void> {
    job.signal.throwIfAborted();
    this.waiting = job;
    await Promise.race([this.turn, once(job.signal, 'abort')]).finally(() => (this.waiting = undefined));
    job.signal.throwIfAborted();
    await this.inTurn(() => this.empty('command', job));
    this.requireEmptied();
  }

  /** For each step that renews the spare. A lost hard disk goes before the last good move. */
  async requireWhole(job: Job): Promise<void> {
    if (!this.isAtRisk || this.waivers > 0 || this.lifecycle.chain.lacksDataDisk) return;
    await succeeds(this.emptyNow(job));
    this.lifecycle.throwIfStopping();
    job.signal.throwIfAborted();
    this.requireEmptied();
  }

  /** A job that renews the spare would lose the last whole state, if the SSD turned out to be dead. */
  get isAtRisk(): boolean {
    const { landing, writable } = this.lifecycle.chain;
    const { isWanted, landingTrouble } = this.spare;
    if (!writable || !isWanted || !landing?.areas.dataBytes) return false;
    return landing.soundDisks < 2 || landingTrouble !== undefined;
  }

  requireEmptied(): void {
    const { refusal } = this;
    if (refusal) throw refusal;
  }

  private get refusal(): Refusal | undefined {
    const { landing } = this.lifecycle.chain;
    // A fault of a hard disk may have stopped the move, and then the command may be its cure.
    if (this.spare.landingTrouble === undefined || !this.lastTry.isUnreadable || !landing?.areas.dataBytes)
      return undefined;
    const { name, hasAllMembers } = landing;
    const what = `Data on ${name} cannot be read`;
    if (!hasAllMembers && landing.columns[0].copies > 1) {
      const advice =
        'Its mirror may have that data, so mount again with both. Otherwise restore or delete what dozefs damaged lists';
      return new Refusal('files-damaged', [remedy.reconnect, remedy.restore], `${what}. ${advice}`);
    }
    const advice = 'Restore or delete what dozefs damaged lists, and delete any snapshots that hold it';
    if (this.spare.note?.isPartial !== false)
      return new Refusal('files-damaged', [remedy.restore], `${what}. ${advice}`);
    return new Refusal(
      'files-damaged',
      [remedy.restore, remedy.mountWithout(name, 'degraded', 'accept_loss')],
      `${what}, so the hard disks keep the state of the last move. ${advice}, or go back to that state by mounting without ${name}`,
    );
  }

  private inTurn(work: () => Promise<void>): Promise<void> {
    const done = this.turn.then(work);
    this.turn = done.catch(() => {});
    return done;
  }

  private watch(): void {
    const { chain, clock } = this.lifecycle;
    if (this.timer || !chain.landing) return;
    this.stored = { sinceMs: clock.now(), bytes: 0 };
    this.timer = clock.after(checkEveryMs, () => {
      this.timer = undefined;
      if (this.lifecycle.stopping) return;
      this.steerWriters();
      if (!this.chore.busy && this.dueStep()) this.chore.poke();
      if (chain.landing?.areas.dataBytes || this.isSpareDue || this.allocator.heads.isBypassed) this.watch();
    });
  }

  private steerWriters(): void {
    const { chain, clock } = this.lifecycle;
    const { heads, bulk, drained } = this.allocator;
    const isStream = this.stored.bytes >= streamBytesPerMs * (clock.now() - this.stored.sinceMs);
    heads.isBypassed = isStream && (heads.isBypassed || this.occasion === 'full');
    // A trickle must not keep a disk turning, just because it has a segment open there.
    if (bulk.link && bulk.link !== heads.linksForBulk()[0] && chain.landing) bulk.close();
    if (drained.link && drained.link !== heads.intake && chain.landing) drained.close();
  }

  /** What the index leaves of the link. */
  private roomBytesOf(link: Link): number {
    const { areas, geometry } = link;
    const segments = geometry.segments - areas.indexSegments - areas.spareSegments;
    return Math.max(geometry.segmentBytes, segments * geometry.segmentBytes - this.allocator.heads.keptBytes(link));
  }

  private get usedShare(): number {
    const { head } = this.lifecycle.chain;
    return 1 - (head.areas.freeBytes - this.allocator.heads.keptBytes(head)) / this.roomBytesOf(head);
  }

  private dueStep(): Occasion | 'compact' | undefined {
    const { chain, clock, activity } = this.lifecycle;
    const { spareAgeSeconds, idleSeconds, drainAt } = this.options;
    const { landing } = chain;
    // In a pool far over its capacity, what room is left is needed for deleting.
    if (!landing?.mayLead || this.budget.overdrawn) return undefined;
    const [ageMs, minute] = [wallAgeMs(clock, this.movedWallMs), minuteOfDay(clock.wallMs())];
    return nextStep({
      usedShare: activity.changes === this.changesAtRelief ? 0 : this.usedShare,
      liveShare: landing.areas.dataBytes / this.roomBytesOf(landing),
      ageMs,
      maxAgeMs: 1000 * spareAgeSeconds,
      idleMs: 1000 * idleSeconds,
      isInWindow:
        drainAt !== undefined && isWithin(drainAt, minute) && ageMs > 60_000 * (minutesInto(drainAt, minute) + 1),
      isAwake: ![this.allocator.heads.filling, ...chain.escorts].some(({ asleep }) => asleep),
      isSparePartial: this.isSpareDue,
      hasChanged: activity.changes !== this.lastTry.changes,
    });
  }

  private async work(): Promise<void> {
    const { chain, activity } = this.lifecycle;
    const step = this.dueStep();
    if (step === 'compact' || step === 'full') this.changesAtRelief = activity.changes;
    if (step === 'compact') await this.burst.compact(chain.head);
    // Compacting may have won too little.
    const occasion =
      step !== 'compact' ? step : this.usedShare >= highShare && chain.head.areas.dataBytes > 0 && 'full';
    if (occasion) await this.empty(occasion, { ...unreported(), report: (...it) => this.waiting?.report(...it) });
  }

  private async empty(occasion: Occasion, job: Job): Promise<void> {
    const { spare, allocator, lifecycle } = this;
    const { landing, escorts } = lifecycle.chain;
    if (!landing) return;
    if (this.budget.overdrawn) return occasion === 'command' ? this.rehearse(landing, job) : undefined;
    this.occasion = occasion;
    const [wasSound, wasRefusing] = [spare.landingTrouble === undefined, this.refusal !== undefined];
    try {
      // Together, and not one after the other.
      for (const link of landing.areas.dataBytes > 0 ? escorts : [])
        lifecycle.chain.unawaited(lifecycle.track(link.wake()));
      await this.tryBurst(landing, job, occasion === 'command' || !wasSound);
      await this.pins.renew();
    } finally {
      const { refusal } = this;
      if (refusal && !wasRefusing && occasion !== 'command' && this.isAtRisk && !lifecycle.chain.lacksDataDisk)
        this.endangered.make(refusal);
      if (wasSound && spare.landingTrouble !== undefined && !lifecycle.stopping)
        await lifecycle.track(this.burst.noteFailure(landing));
      [this.occasion, spare.isLandingSuspect] = [undefined, false];
      if (allocator.bulk.link !== landing && !allocator.heads.isBypassed) allocator.bulk.close();
    }
    this.emptied.make();
  }

  /** With no room for a move, a command must still know whether the last good one is needed. */
  private async rehearse(landing: Link, job: Job): Promise<void> {
    const isUnreadable = !(await this.burst.rehearse(landing, job));
    this.lastTry = { ...this.lastTry, isUnreadable };
    if (landing.areas.dataBytes === 0) return;
    this.spare.landingTrouble = isUnreadable ? `data on ${landing.name} cannot be read` : 'the hard disks had no room';
  }

  /** Records how it went, unless it is cancelled. */
  private async tryBurst(landing: Link, job: Job, isVerified: boolean): Promise<void> {
    const { spare } = this;
    const { clock, activity } = this.lifecycle;
    const [{ changes }, { readFaults }] = [activity, landing];
    const isEmptied = await this.burst.run(landing, job, isVerified).catch((error: unknown) => {
      const { code, message } = asFault(error);
      if (code === 'ECANCELED') throw error;
      // An error that its mirror has made up for is not what stopped the move, if a hard disk has refused it.
      const isUnreadable = landing.readFaults > readFaults && !isNotStored(error);
      spare.landingTrouble = `${landing.name} could not be emptied (${message})`;
      this.lastTry = { ...this.lastTry, changes, leftBytes: 0, isUnreadable };
      this.emptiedWallMs = clock.wallMs();
      throw error;
    });
    spare.landingTrouble = isEmptied ? undefined : `data on ${landing.name} cannot be read`;
    spare.awaitsBurst = false;
    this.lastTry = {
      changes,
      refreshes: spare.refreshes,
      leftBytes: landing.areas.dataBytes,
      isUnreadable: !isEmptied,
    };
    this.emptiedWallMs = clock.wallMs();
    this.bursts++;
  }
}
