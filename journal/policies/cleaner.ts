// Makes free segments out of partly dead ones: ahead of need in the background, and at once when a writer waits.
// An emptied segment becomes free at the next checkpoint. That may rewrite the whole index, so a round empties as
// many as there is room for.
// A background run takes only segments that are older than itself, and so it ends (invariant 13).
import type { Job } from '../../layout/base/job.js';
import { Use } from '../../layout/pool/areas.js';
import { Chore } from '../../layout/pool/chore.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Link } from '../../layout/pool/link.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import { isNotStored } from '../mover/mover.js';
import type { WriteBuffer } from '../data/write-buffer.js';
import type { Allocator } from '../space/allocator.js';
import { copyWasteBytes, isOutOfSpace, type Budget } from '../space/budget.js';
import { gainPerIndexByte, type Headroom } from '../space/headroom.js';
import type { Reclaimer } from '../space/room.js';
import { bestVictims, chooseOffer, type Victim } from './cleaner-policy.js';
import type { GapSurvey } from './gap-survey.js';
import type { Homes, SegmentCleaner } from './segment-cleaner.js';

const victimsPerOffer = 8;
const minDeadShare = { background: 0.04, wholeDisk: 0.25, onDemand: 0.1 };
/** Rounds in a row that win nothing, after which a waiting writer is told that there is no room. */
const maxFutileRounds = 32;
/** The same for checkpoints that only compact the index. The first may just take in the changes. */
const maxFutileCompactions = 3;
/** Emptied segments that are worth a checkpoint, when compacting a body link would otherwise spill onto the head. */
const minSegmentsToFree = 4;

/** One stretch of cleaning. */
interface Round {
  /** Someone is waiting. */
  readonly pressed: boolean;
  /** Segments born later are left alone. */
  readonly bornBy: number;
  /** By default, as `cleaner=` says. */
  readonly homes?: Homes;
  /** Asked before each victim. False ends the round. */
  allows(liveBytes: number): boolean;
}

export class Cleaner implements Reclaimer {
  private readonly chore: Chore;
  private readonly urgentRound: Chore;
  /** For each who waits, whether there is enough room. */
  private readonly waiters = new Set<() => boolean>();
  private lastRoundCleaned = false;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly budget: Budget,
    private readonly allocator: Allocator,
    private readonly checkpointer: Checkpointer,
    private readonly one: SegmentCleaner,
    private readonly buffer: Pick<WriteBuffer, 'acceptedBytes'>,
    private readonly headroom: Headroom,
    private readonly survey: GapSurvey,
  ) {
    this.chore = new Chore(lifecycle, 'Cleaning', () => this.keepAhead());
    this.urgentRound = new Chore(lifecycle, 'Cleaning', () => this.winRoom());
    for (const news of [allocator.bulkOpened, allocator.gaps.taken]) news.listen(() => this.noteFilled());
  }

  /** New data has taken room on the hard disks. */
  noteFilled(): void {
    void this.survey.catchUp();
    this.chore.poke();
  }

  async tryToMakeRoom(enough: () => boolean): Promise<boolean> {
    const { budget, allocator, buffer } = this;
    // Cleaning and compacting each spend what the other wins, and other writers may take it first.
    const progress = new HighWater(() => [
      budget.freeSegmentBytes + buffer.acceptedBytes,
      this.comingBytes + budget.indexExcessBytes + allocator.stable.roomBytes + buffer.acceptedBytes,
    ]);
    this.waiters.add(enough);
    try {
      for (let futile = 0; !enough(); futile = progress.rose() ? 0 : futile + 1) {
        if (futile === maxFutileRounds) return false;
        if (futile > 0 && !this.lastRoundCleaned && this.one.stuck.mayRetry) await this.one.stuck.retry();
        await this.urgentRound.run();
      }
      return true;
    } finally {
      this.waiters.delete(enough);
    }
  }

  /** Wins what needs no data to be moved: dead segments, and the dead space among the index's nodes. */
  async compactIndex(enough: () => boolean): Promise<boolean> {
    const { budget, checkpointer } = this;
    const progress = new HighWater(() => [budget.freeSegmentBytes, checkpointer.entriesWritten]);
    for (let futile = 0; !enough(); futile = progress.rose() ? 0 : futile + 1) {
      if (futile === maxFutileCompactions) return false;
      await checkpointer.compact();
    }
    return true;
  }

  /** Cleans every segment that is worth it now. */
  async cleanAll(job: Job): Promise<void> {
    const { allocator } = this;
    const { chain } = this.lifecycle;
    await this.one.stuck.retry();
    allocator.closeStreams(() => true);
    const round: Round = { pressed: false, bornBy: Infinity, allows: () => true };
    const work = chain.links
      .filter((link) => link.addsSpace)
      .map((link) => ({ link, ...this.planFor(link, minDeadShare.onDemand, round) }));
    const total = work.reduce((sum, { link, victims }) => sum + victims.length * link.geometry.segmentBytes, 0);
    let done = 0;
    for (const { link, victims, homes } of work) {
      await this.cleanEach(link, victims, { ...round, homes }, () => {
        job.signal.throwIfAborted();
        job.report('cleaning', (done += link.geometry.segmentBytes), total);
      });
    }
  }

  /** Segments that the next checkpoint will free. */
  private get deadBytes(): number {
    const dead = (link: Link): number => link.areas.dead(Use.data).length * link.geometry.segmentBytes;
    return this.lifecycle.chain.links.reduce((sum, link) => sum + (link.addsSpace ? dead(link) : 0), 0);
  }

  private get comingBytes(): number {
    return this.budget.freeSegmentBytes + this.deadBytes;
  }

  private get lackingBytes(): number {
    const { gaps, heads } = this.allocator;
    return this.headroom.lackingBytes(gaps.bytesOn(heads.filling));
  }

  private async keepAhead(): Promise<void> {
    const { budget, checkpointer, allocator } = this;
    let outOfRoom = false;
    const allows = (liveBytes: number): boolean => !(outOfRoom = liveBytes > budget.cleaningBytes) && !this.waited;
    const round: Round = { pressed: false, bornBy: allocator.opened, allows };
    if (checkpointer.shunsRefresh) return;
    await this.survey.catchUp();
    // A checkpoint under way holds room back that is not lacking.
    for (; await checkpointer.queued, !this.waited && this.lackingBytes > 0; outOfRoom = false) {
      this.lifecycle.throwIfStopping();
      if (checkpointer.shunsRefresh) return;
      if (budget.indexIsLoose && !(await this.compactIndex(() => !budget.indexIsLoose || checkpointer.shunsRefresh)))
        return;
      const dead = this.deadBytes;
      const soonShort = dead > Math.max(budget.spareBytes('grow') / 2, gainPerIndexByte * budget.indexBytes);
      if (dead === 0 || !(soonShort || dead >= this.lackingBytes)) {
        if ((await this.cleanSome(round)) && !outOfRoom) continue;
        if (!outOfRoom || this.deadBytes === 0) return;
      }
      if (checkpointer.shunsRefresh) return;
      await checkpointer.run({ spare: 'frees' });
    }
  }

  private get waited(): boolean {
    return this.waiters.size > 0;
  }

  private async winRoom(): Promise<void> {
    const { budget, checkpointer, allocator } = this;
    await checkpointer.queued;
    if ([...this.waiters].every((enough) => enough())) return;
    // One victim is worth several checkpoints, if nothing else is to be had.
    let owed = this.deadBytes === 0 && !budget.indexIsLoose;
    const allows = (liveBytes: number): boolean => {
      const wanted = budget.spareBytes('grow') + this.deadBytes < this.headroom.comfortableBytes;
      const allowed = owed || (wanted && liveBytes <= budget.cleaningBytes);
      owed = false;
      return allowed;
    };
    if (owed)
      for (const stream of [allocator.volatile, allocator.sorted, allocator.drained, allocator.landed]) stream.close();
    const round: Round = { pressed: true, bornBy: allocator.opened, allows };
    this.lastRoundCleaned = false;
    try {
      while (await this.cleanSome(round)) this.lastRoundCleaned = true;
    } catch (error) {
      if (!isOutOfSpace(error) && !isNotStored(error)) throw error;
    }
    await checkpointer.compact();
  }

  /** Returns whether it took up any victim. */
  private async cleanSome(round: Round): Promise<boolean> {
    const { chain } = this.lifecycle;
    const { pressed } = round;
    const offers = chain.links.flatMap((link) => {
      const least = Math.max(copyWasteBytes / link.geometry.segmentBytes, pressed ? 0 : minDeadShare.background);
      const victims = link.addsSpace ? this.victimsOn(link, victimsPerOffer, least, round) : [];
      const deadShare = Math.max(...victims.map((victim) => victim.deadShare));
      return victims.length > 0 ? [{ link, victims, deadShare, head: link === chain.head, asleep: link.asleep }] : [];
    });
    const offer = chooseOffer(offers, pressed);
    if (!offer) return false;
    const { link, victims } = offer;
    const any = await (offer.asleep && !pressed
      ? this.cleanWhole(link, victims, round)
      : this.cleanEach(link, victims, round));
    // The spare holds what has been emptied, and a later refresh might have to wake the link again.
    if (any && offer.asleep && !pressed) await this.checkpointer.run({ spare: 'if awake' });
    return any;
  }

  /** Makes the most of a spin-up. */
  private cleanWhole(link: Link, best: Victim[], round: Round): Promise<boolean> {
    const { victims, homes } = this.planFor(link, minDeadShare.wholeDisk, round);
    return this.cleanEach(link, victims.length > best.length ? victims : best, { ...round, homes });
  }

  /** A link that is mostly dead is emptied, as in section 3.2 of the LFS power paper. */
  private planFor(link: Link, least: number, round: Round): { victims: Victim[]; homes?: Homes } {
    const homes = link === this.allocator.heads.filling ? undefined : this.one.homesFor(link);
    return { victims: this.victimsOn(link, Infinity, homes ? -Infinity : least, round), homes };
  }

  private victimsOn(link: Link, count: number, least: number, { pressed, bornBy }: Round): Victim[] {
    const now = pressed ? undefined : this.allocator.opened;
    const usable = (area: number): boolean => link.areas.born[area] <= bornBy && this.one.canTake(link, area);
    return bestVictims(link.areas, { count, minDeadShare: least, now, usable });
  }

  /** The older half of the victims counts as stable, if there are enough of them to fill two streams. */
  private async cleanEach(link: Link, victims: Victim[], round: Round, onEach = (): void => {}): Promise<boolean> {
    const { born, use, live } = link.areas;
    const chosen = victims.map(({ area }) => ({ area, born: born[area] }));
    // Room may run out, so those who wait get the best first. Otherwise the arm sweeps the disk.
    if (!round.pressed) chosen.sort((a, b) => a.area - b.area);
    const median = chosen.map((it) => it.born).sort((a, b) => a - b)[chosen.length >> 1];
    const isVolatile = (it: { born: number }): boolean => victims.length > victimsPerOffer && it.born > median;
    const isReady = ({ area, born: then }: (typeof chosen)[number]): boolean =>
      born[area] === then && use[area] === Use.data && live[area] > 0 && this.one.canTake(link, area);
    const perSweep = Math.floor(this.one.sweepBytes / link.geometry.segmentBytes);
    let any = false;
    while (chosen.length > 0) {
      if (!round.pressed && !round.homes) await this.keepRoomOn(link);
      const sweep = chosen.splice(0, 1);
      const volatile = isVolatile(sweep[0]);
      if (isReady(sweep[0])) {
        if (!round.allows(live[sweep[0].area])) break;
        const mayWaste = !this.waited && this.budget.spareBytes('grow') >= this.headroom.comfortableBytes;
        // Others join it while there is ample room, also on this link.
        let roomBytes = Math.min(this.budget.spareBytes('grow'), link.areas.freeBytes) / 2 - live[sweep[0].area];
        for (const other of mayWaste ? chosen.slice(0, 2 * perSweep) : []) {
          if (sweep.length >= perSweep || isVolatile(other) !== volatile || !isReady(other)) continue;
          if ((roomBytes -= live[other.area]) >= 0) sweep.push(...chosen.splice(chosen.indexOf(other), 1));
        }
        const target = round.homes?.[volatile ? 'volatile' : 'stable'];
        const areas = sweep.map(({ area }) => area);
        await this.one.clean(link, areas, { volatile, pressed: this.waited, mayWaste, target });
        any = true;
      }
      sweep.forEach(onEach);
    }
    return any;
  }

  private async keepRoomOn(link: Link): Promise<void> {
    const { checkpointer } = this;
    const { chain } = this.lifecycle;
    if (this.one.mode !== 'body' || link === chain.head || link.areas.freeSegments > 1) return;
    if (checkpointer.shunsRefresh && !this.waited) return;
    if (link.areas.dead(Use.data).length >= minSegmentsToFree) await checkpointer.run({ spare: 'frees' });
  }
}

/** Tells whether any of some figures has passed its highest so far, so that going up and down is no progress. */
class HighWater {
  private highest: number[];

  constructor(private readonly measure: () => number[]) {
    this.highest = measure();
  }

  rose(): boolean {
    const before = this.highest;
    this.highest = this.measure().map((figure, nth) => Math.max(figure, before[nth]));
    return this.highest.some((figure, nth) => figure > before[nth]);
  }
}
