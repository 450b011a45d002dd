// Makes free segments out of partly dead ones: ahead of need in the background, and at once when a writer waits.
// An emptied segment becomes free at the next checkpoint. That may rewrite the whole index, so a round empties as
// many as there is room for.
// A background run takes only segments that are older than itself, and so it ends (invariant 13).
import { Use } from '../../layout/pool/areas.js';
import { DozeError } from '../../layout/base/errors.js';
import type { Address } from '../../layout/format/geometry.js';
import type { Link } from '../../layout/pool/link.js';
import type { Progress } from '../api/pool-admin.js';
import { blobBytesOf } from '../format/blob.js';
import { copyWasteBytes, isOutOfSpace } from '../space/budget.js';
import { Chore } from '../base/chore.js';
import { bestVictims, chooseOffer, type Victim } from './cleaner-policy.js';
import type { Engine } from '../engine.js';
import { lengthOf, type Extent } from '../format/extent.js';
import type { Move } from './mover.js';
import { StuckSegments } from './stuck-segments.js';
import { readSummary } from './reverse-map.js';

const victimsPerOffer = 8;
/** Units that writers have to spare when nobody has to wait. */
const comfortableUnits = 4;
/** A checkpoint should free this share of the index's size, since it may have to write all of it. */
const gainPerIndexByte = 1 / 8;
/**
 * The share of the pool's unused bytes to have as free segments. More makes cleaning dearer, since less
 * dead space is left to find, but a chain needs long free stretches or its head would never rest.
 */
const freeShare = { single: 0.1, chain: 0.3 };
const minDeadShare = { background: 0.04, wholeDisk: 0.25, onDemand: 0.1 };
/** Rounds in a row that win nothing, after which a waiting writer is told that there is no room. */
const maxFutileRounds = 32;
/** The same for checkpoints that only compact the index. The first may just take in the changes. */
const maxFutileCompactions = 3;
/** Emptied segments that are worth a checkpoint, when compacting a body link would otherwise spill onto the head. */
const minSegmentsToFree = 4;

/** One stretch of cleaning. */
interface Pass {
  /** Someone is waiting. */
  readonly pressed: boolean;
  /** Segments born later are left alone. */
  readonly bornBy: number;
  /** Asked before each victim. False ends the pass. */
  allows(liveBytes: number): boolean;
}

export class Cleaner {
  cleanedBytes = 0;
  /** The link that is being cleaned now. */
  source: Link | undefined;
  readonly chore: Chore;
  readonly stuck: StuckSegments;

  private readonly urgentRound: Chore;
  /** For each who waits, whether there is enough room. */
  private readonly waiters = new Set<() => boolean>();
  private readonly inHand = new Set<Address>();
  private lastRoundCleaned = false;

  constructor(private readonly engine: Engine) {
    this.chore = new Chore(engine, 'Cleaning', () => this.keepAhead());
    this.urgentRound = new Chore(engine, 'Cleaning', () => this.winRoom());
    this.stuck = new StuckSegments(engine);
  }

  get mode(): 'head' | 'body' {
    return this.engine.options.cleaner ?? (this.engine.chain.links.length > 1 ? 'body' : 'head');
  }

  async makeRoom(enough: () => boolean): Promise<void> {
    if (await this.tryToMakeRoom(enough)) return;
    throw new DozeError('ENOSPC', 'The pool has no room left that can be cleaned');
  }

  async tryToMakeRoom(enough: () => boolean): Promise<boolean> {
    const { budget, segments, writeback } = this.engine;
    // Cleaning and compacting each spend what the other wins, and other writers may take it first.
    const progress = new HighWater(() => [
      budget.freeSegmentBytes + writeback.acceptedBytes,
      this.comingBytes + budget.indexExcessBytes + segments.stable.roomBytes + writeback.acceptedBytes,
    ]);
    this.waiters.add(enough);
    try {
      for (let futile = 0; !enough(); futile = progress.rose() ? 0 : futile + 1) {
        if (futile === maxFutileRounds) return false;
        if (futile > 0 && !this.lastRoundCleaned && this.stuck.mayRetry) await this.stuck.retry();
        await this.urgentRound.run();
      }
      return true;
    } finally {
      this.waiters.delete(enough);
    }
  }

  /** Wins what needs no data to be moved: dead segments, and the dead space among the index's nodes. */
  async compactIndex(enough: () => boolean): Promise<boolean> {
    const { budget, checkpointer } = this.engine;
    const progress = new HighWater(() => [budget.freeSegmentBytes, checkpointer.entriesWritten]);
    for (let futile = 0; !enough(); futile = progress.rose() ? 0 : futile + 1) {
      if (futile === maxFutileCompactions) return false;
      await checkpointer.compact();
    }
    return true;
  }

  /** Cleans every segment that is worth it now. */
  async cleanAll(progress: Progress): Promise<void> {
    const { chain, segments } = this.engine;
    await this.stuck.retry();
    segments.closeStreams(() => true);
    const pass: Pass = { pressed: false, bornBy: Infinity, allows: () => true };
    const work = chain.links.map((link) => ({
      link,
      victims: this.victimsOn(link, Infinity, minDeadShare.onDemand, pass),
    }));
    const total = work.reduce((sum, { link, victims }) => sum + victims.length * link.geometry.segmentBytes, 0);
    let done = 0;
    for (const { link, victims } of work) {
      await this.cleanEach(link, victims, pass, () =>
        progress('cleaning', (done += link.geometry.segmentBytes), total),
      );
    }
  }

  /** Segments that the next checkpoint will free. */
  private get deadBytes(): number {
    const dead = (link: Link): number => link.areas.dead(Use.data).length * link.geometry.segmentBytes;
    return this.engine.chain.links.reduce((sum, link) => sum + (link.leaving ? 0 : dead(link)), 0);
  }

  private get comingBytes(): number {
    return this.engine.budget.freeSegmentBytes + this.deadBytes;
  }

  private get comfortableBytes(): number {
    const { budget } = this.engine;
    return Math.max(comfortableUnits * budget.unitBytes, gainPerIndexByte * budget.indexBytes);
  }

  /** Free segments at which the background rests. */
  private get wantedBytes(): number {
    const { chain, budget } = this.engine;
    const share = chain.links.length > 1 ? freeShare.chain : freeShare.single;
    const { totalBytes, freeBytes } = budget.space();
    const heldBytes = budget.freeSegmentBytes - budget.spareBytes('grow');
    return heldBytes + comfortableUnits * budget.unitBytes + share * Math.min(freeBytes, totalBytes / 3);
  }

  private async keepAhead(): Promise<void> {
    const { budget, checkpointer, segments } = this.engine;
    let outOfRoom = false;
    const allows = (liveBytes: number): boolean => !(outOfRoom = liveBytes > budget.cleaningBytes) && !this.waited;
    const pass: Pass = { pressed: false, bornBy: segments.opened, allows };
    // A checkpoint under way holds room back that is not lacking.
    for (; await checkpointer.queued, !this.waited && budget.freeSegmentBytes < this.wantedBytes; outOfRoom = false) {
      this.engine.throwIfStopping();
      if (budget.indexIsLoose && !(await this.compactIndex(() => !budget.indexIsLoose))) return;
      const dead = this.deadBytes;
      const soonShort = dead > Math.max(budget.spareBytes('grow') / 2, gainPerIndexByte * budget.indexBytes);
      if (dead === 0 || !(soonShort || budget.freeSegmentBytes + dead >= this.wantedBytes)) {
        if ((await this.cleanSome(pass)) && !outOfRoom) continue;
        if (!outOfRoom || this.deadBytes === 0) return;
      }
      await checkpointer.request();
    }
  }

  private get waited(): boolean {
    return this.waiters.size > 0;
  }

  private async winRoom(): Promise<void> {
    const { budget, checkpointer, segments } = this.engine;
    await checkpointer.queued;
    if ([...this.waiters].every((enough) => enough())) return;
    // One victim is worth several checkpoints, if nothing else is to be had.
    let owed = this.deadBytes === 0 && !budget.indexIsLoose;
    const allows = (liveBytes: number): boolean => {
      const wanted = budget.spareBytes('grow') + this.deadBytes < this.comfortableBytes;
      const allowed = owed || (wanted && liveBytes <= budget.cleaningBytes);
      owed = false;
      return allowed;
    };
    if (owed) for (const stream of [segments.volatile, segments.sorted, segments.drained]) stream.close();
    const pass: Pass = { pressed: true, bornBy: segments.opened, allows };
    this.lastRoundCleaned = false;
    try {
      while (await this.cleanSome(pass)) this.lastRoundCleaned = true;
    } catch (error) {
      if (!isOutOfSpace(error)) throw error;
    }
    await checkpointer.compact();
  }

  /** Returns whether it took up any victim. */
  private async cleanSome(pass: Pass): Promise<boolean> {
    const { chain } = this.engine;
    const { pressed } = pass;
    const offers = chain.links.flatMap((link) => {
      const least = Math.max(copyWasteBytes / link.geometry.segmentBytes, pressed ? 0 : minDeadShare.background);
      const victims = link.leaving ? [] : this.victimsOn(link, victimsPerOffer, least, pass);
      const deadShare = Math.max(...victims.map((victim) => victim.deadShare));
      return victims.length > 0 ? [{ link, victims, deadShare, head: link === chain.head, asleep: link.asleep }] : [];
    });
    const offer = chooseOffer(offers, pressed);
    if (!offer) return false;
    const { link, victims } = offer;
    const whole = offer.asleep && !pressed ? this.victimsOn(link, Infinity, minDeadShare.wholeDisk, pass) : [];
    return this.cleanEach(link, whole.length > victims.length ? whole : victims, pass);
  }

  private victimsOn(link: Link, count: number, least: number, { pressed, bornBy }: Pass): Victim[] {
    const now = pressed ? undefined : this.engine.segments.opened;
    const usable = (area: number): boolean => link.areas.born[area] <= bornBy && this.usable(link, area);
    return bestVictims(link.areas, { count, minDeadShare: least, now, usable });
  }

  private usable(link: Link, area: number): boolean {
    const { areas } = link;
    return !areas.pinned(area) && !areas.stuckAreas.has(area) && !this.inHand.has(link.addressOfArea(area));
  }

  /** The older half of the victims counts as stable, if there are enough of them to fill two streams. */
  private async cleanEach(link: Link, victims: Victim[], pass: Pass, onEach = (): void => {}): Promise<boolean> {
    const { born, use, live } = link.areas;
    const chosen = victims.map(({ area }) => ({ area, born: born[area] }));
    // Room may run out, so those who wait get the best first. Otherwise the arm sweeps the disk.
    if (!pass.pressed) chosen.sort((a, b) => a.area - b.area);
    const median = chosen.map((it) => it.born).sort((a, b) => a - b)[chosen.length >> 1];
    let any = false;
    for (const victim of chosen) {
      if (!pass.pressed) await this.keepRoomOn(link);
      const { area } = victim;
      const unchanged = born[area] === victim.born && use[area] === Use.data && live[area] > 0;
      const volatile = victims.length > victimsPerOffer && victim.born > median;
      if (unchanged && this.usable(link, area)) {
        if (!pass.allows(live[area])) break;
        await this.clean(link, area, volatile);
        any = true;
      }
      onEach();
    }
    return any;
  }

  private async keepRoomOn(link: Link): Promise<void> {
    const { chain, checkpointer } = this.engine;
    if (this.mode !== 'body' || link === chain.head || link.areas.freeSegments > 1) return;
    if (link.areas.dead(Use.data).length >= minSegmentsToFree) await checkpointer.request();
  }

  private async clean(link: Link, area: number, volatile: boolean): Promise<void> {
    const { chain, segments, budget } = this.engine;
    const address = link.addressOfArea(area);
    const stream = volatile ? segments.volatile : segments.stable;
    const target = this.mode === 'body' && link.areas.freeSegments > 0 ? link : chain.head;
    // What is left of a closed segment can be won back only by cleaning that too.
    const mayWaste = !this.waited && budget.spareBytes('grow') >= this.comfortableBytes;
    if (mayWaste && stream.link !== target && target.areas.freeSegments > 0) stream.close();
    const move: Move = {
      stream,
      nextArea: () => segments.openForMover(target),
      priority: this.waited ? 'bulk' : 'background',
      moved: (extent) => (this.cleanedBytes += lengthOf(extent)),
    };
    this.inHand.add(address);
    this.source = link;
    try {
      // A victim that can be emptied only in part takes room and gives none, which the reserves could not bear.
      const risky = budget.spareBytes('grow') < link.areas.live[area];
      let damaged = risky ? await this.sweep(link, area, { ...move, rehearsal: true }) : [];
      if (damaged.length === 0) damaged = await this.sweep(link, area, move);
      if (damaged.length > 0) await this.stuck.add(link, area, damaged);
    } finally {
      this.inHand.delete(address);
      this.source = undefined;
    }
  }

  /** Gives the mover all that lives in a segment, until some cannot be read. Returns that. */
  private async sweep(link: Link, area: number, given: Move): Promise<Extent[]> {
    const { mover } = this.engine;
    const { areas, geometry } = link;
    const [address, born] = [link.addressOfArea(area), areas.born[area]];
    const damaged: Extent[] = [];
    let rehearsedBytes = 0;
    const move = {
      ...given,
      accept: ({ blob }: Extent) => blob.address >= address && blob.address < address + geometry.segmentBytes,
      proceed: async () => damaged.length === 0,
      unreadable: (extent: Extent) => void damaged.push(extent),
    };
    if (given.rehearsal) move.moved = (extent) => (rehearsedBytes += blobBytesOf(lengthOf(extent)));
    const remains = (): boolean =>
      damaged.length === 0 && areas.born[area] === born && areas.live[area] > rehearsedBytes;
    for await (const candidates of readSummary(this.engine, address, geometry.segmentBytes, move.priority)) {
      await mover.move(candidates, move);
      if (!remains()) break;
    }
    if (remains()) await mover.moveByIndex(move);
    return damaged;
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
