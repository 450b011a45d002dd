// Makes free segments out of partly dead ones: ahead of need in the background, and at once when a writer waits.
// An emptied segment becomes free at the next checkpoint.
import { Use } from '../layout/areas.js';
import { blockBytes } from '../layout/disk.js';
import { DozeError } from '../layout/errors.js';
import type { Address } from '../layout/geometry.js';
import type { Link } from '../layout/link.js';
import type { Progress } from './administration.js';
import { Chore } from './chore.js';
import { bestVictims, chooseOffer, type Victim } from './cleaner-policy.js';
import type { Engine } from './engine.js';
import { lengthOf, type Extent } from './extent.js';
import type { Move } from './mover.js';
import { readSummary } from './summary.js';

const victimsPerRound = 8;
/** Free units at which nobody has to wait. */
const comfortableUnits = 11;
/**
 * The share of the pool's unused bytes to have as free segments. More makes cleaning dearer, since less
 * dead space is left to find, but a chain needs long free stretches or its head would never rest.
 */
const freeShare = { single: 0.1, chain: 0.3 };
const minDeadShare = { background: 0.04, wholeDisk: 0.25, onDemand: 0.1 };
/** Rounds in a row that win nothing, after which a waiting writer is told that there is no room. */
const maxFutileRounds = 32;
/** Emptied segments that are worth a checkpoint, when compacting a body link would otherwise spill onto the head. */
const minSegmentsToFree = 4;

export class Cleaner {
  cleanedBytes = 0;
  /** The link that is being cleaned now. */
  source: Link | undefined;
  readonly chore: Chore;

  private readonly urgentRound: Chore;
  private waiters = 0;
  private readonly inHand = new Set<Address>();
  /** Segments with data that cannot be read, and when each was born. */
  private readonly stuck = new Map<Address, number>();

  constructor(private readonly engine: Engine) {
    this.chore = new Chore(engine, 'Cleaning', () => this.keepAhead());
    this.urgentRound = new Chore(engine, 'Cleaning', () => this.winRoom());
  }

  get mode(): 'head' | 'body' {
    return this.engine.options.cleaner ?? (this.engine.chain.links.length > 1 ? 'body' : 'head');
  }

  async makeRoom(enough: () => boolean): Promise<void> {
    this.waiters++;
    try {
      for (let futile = 0, rounds = 0; !enough(); rounds++) {
        if (futile === maxFutileRounds) throw new DozeError('ENOSPC', 'The pool has no room left that can be cleaned');
        const before = this.engine.budget.freeSegmentBytes;
        if (rounds > 0 && !this.urgentRound.busy) await this.cleanSome(true);
        await this.urgentRound.run();
        futile = this.engine.budget.freeSegmentBytes > before ? 0 : futile + 1;
      }
    } finally {
      this.waiters--;
    }
  }

  /** Cleans every segment that is worth it now. */
  async cleanAll(progress: Progress): Promise<void> {
    const { chain, segments } = this.engine;
    segments.closeStreams(() => true);
    const work = chain.links.map((link) => ({ link, victims: this.victimsOn(link, Infinity, minDeadShare.onDemand) }));
    const total = work.reduce((sum, { link, victims }) => sum + victims.length * link.geometry.segmentBytes, 0);
    let done = 0;
    for (const { link, victims } of work) {
      await this.cleanWhole(link, victims, () => progress('cleaning', (done += link.geometry.segmentBytes), total));
    }
  }

  private get comingBytes(): number {
    const { chain, budget } = this.engine;
    const dead = (link: Link): number => link.areas.dead(Use.data).length * link.geometry.segmentBytes;
    return chain.links.reduce((sum, link) => sum + (link.leaving ? 0 : dead(link)), budget.freeSegmentBytes);
  }

  private get wantedBytes(): number {
    const { chain, budget } = this.engine;
    const share = chain.links.length > 1 ? freeShare.chain : freeShare.single;
    const { totalBytes, freeBytes } = budget.space();
    return comfortableUnits * budget.unitBytes + share * Math.min(freeBytes, totalBytes / 3);
  }

  private async keepAhead(): Promise<void> {
    const { budget, checkpointer } = this.engine;
    while (budget.freeSegmentBytes < this.wantedBytes) {
      this.engine.throwIfStopping();
      const before = this.comingBytes;
      const dead = before - budget.freeSegmentBytes;
      const worthFreeing = before >= this.wantedBytes || dead > budget.spareBytes('grow') / 2;
      if (dead > 0 && worthFreeing) await checkpointer.request();
      else if (!(await this.cleanSome(false))) return;
    }
  }

  private async winRoom(): Promise<void> {
    const { budget, checkpointer, segments } = this.engine;
    if (this.comingBytes < comfortableUnits * budget.unitBytes) {
      for (const stream of [segments.volatile, segments.sorted]) stream.close();
      await this.cleanSome(true);
    }
    await checkpointer.run({ pressed: true });
  }

  /** Returns whether there was anything to clean. */
  private async cleanSome(pressed: boolean): Promise<boolean> {
    const { chain } = this.engine;
    const offers = chain.links.flatMap((link) => {
      // Below two blocks, the padding of the copy could take all that is won.
      const least = Math.max((2 * blockBytes) / link.geometry.segmentBytes, pressed ? 0 : minDeadShare.background);
      const victims = link.leaving ? [] : this.victimsOn(link, victimsPerRound, least, pressed);
      const deadShare = Math.max(...victims.map((victim) => victim.deadShare));
      return victims.length > 0 ? [{ link, victims, deadShare, head: link === chain.head, asleep: link.asleep }] : [];
    });
    const offer = chooseOffer(offers, pressed);
    if (!offer) return false;
    const { link, victims } = offer;
    const whole = offer.asleep && !pressed ? this.victimsOn(link, Infinity, minDeadShare.wholeDisk) : [];
    await this.cleanWhole(link, whole.length > victims.length ? whole : victims, () => {}, pressed);
    return true;
  }

  private victimsOn(link: Link, count: number, least: number, greedy = false): Victim[] {
    const now = greedy ? undefined : this.engine.segments.opened;
    return bestVictims(link.areas, { count, minDeadShare: least, now, usable: (area) => this.usable(link, area) });
  }

  private usable(link: Link, area: number): boolean {
    const address = link.addressOfArea(area);
    return !link.areas.pinned(area) && !this.inHand.has(address) && this.stuck.get(address) !== link.areas.born[area];
  }

  /** The older half of the victims counts as stable, if there are enough of them to fill two streams. */
  private async cleanWhole(link: Link, victims: Victim[], onEach: () => void, pressed = false): Promise<void> {
    const { born, use, live } = link.areas;
    const chosen = victims.map(({ area }) => ({ area, born: born[area] })).sort((a, b) => a.area - b.area);
    const median = chosen.map((it) => it.born).sort((a, b) => a - b)[chosen.length >> 1];
    for (const victim of chosen) {
      if (!pressed) await this.keepRoomOn(link);
      const { area } = victim;
      const unchanged = born[area] === victim.born && use[area] === Use.data && live[area] > 0;
      const volatile = victims.length > victimsPerRound && victim.born > median;
      if (unchanged && this.usable(link, area)) await this.clean(link, area, volatile, pressed);
      onEach();
    }
  }

  private async keepRoomOn(link: Link): Promise<void> {
    const { chain, checkpointer } = this.engine;
    if (this.mode !== 'body' || link === chain.head || link.areas.freeSegments > 1) return;
    if (link.areas.dead(Use.data).length >= minSegmentsToFree) await checkpointer.request();
  }

  private async clean(link: Link, area: number, volatile: boolean, pressed: boolean): Promise<void> {
    const { chain, segments, mover } = this.engine;
    const address = link.addressOfArea(area);
    const born = link.areas.born[area];
    const stream = volatile ? segments.volatile : segments.stable;
    const target = this.mode === 'body' && link.areas.freeSegments > 0 ? link : chain.head;
    if (!pressed && this.waiters === 0 && stream.link !== target && target.areas.freeSegments > 0) stream.close();
    const move: Move = {
      stream,
      nextArea: () => segments.openForMover(target),
      priority: this.waiters > 0 ? 'bulk' : 'background',
      moved: (extent) => (this.cleanedBytes += lengthOf(extent)),
    };
    this.inHand.add(address);
    this.source = link;
    try {
      await mover.move(await readSummary(this.engine, address, link.geometry.segmentBytes, move.priority), move);
      const remains = (): boolean => link.areas.born[area] === born && link.areas.live[area] > 0;
      if (!remains()) return;
      const accept = ({ blob }: Extent): boolean =>
        blob.address >= address && blob.address < address + link.geometry.segmentBytes;
      const unreadable = await mover.moveByIndex({ ...move, accept });
      if (!remains() || !unreadable?.length) return;
      this.stuck.set(address, born);
      chain.host.warn(`A segment on ${link.name} cannot be cleaned, as some of it is damaged; run dozefs scrub`);
    } finally {
      this.inHand.delete(address);
      this.source = undefined;
    }
  }
}
