// Empties a few segments in one sweep, or finds out that one cannot be emptied.
import type { Address } from '../../layout/format/geometry.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import type { JournalOptions } from '../api/options.js';
import { lengthOf, storedBytesOf, type Extent } from '../format/extent.js';
import { maxBatchBytes, type Move, type Mover } from '../mover/mover.js';
import { areaOf, maxCandidates, type Candidate } from '../mover/reverse-map.js';
import type { StuckSegments } from '../mover/stuck-segments.js';
import type { Allocator } from '../space/allocator.js';
import type { Budget } from '../space/budget.js';

/** How segments are to be cleaned. */
export interface Manner {
  /** Its data is young, and goes with other young data. */
  readonly volatile: boolean;
  /** A writer is waiting. */
  readonly pressed: boolean;
  /** There is room enough to leave the open segment for one on a better link. */
  readonly mayWaste: boolean;
  /** By default, as `cleaner=` says. */
  readonly target?: Link;
}

export type Homes = Record<'stable' | 'volatile', Link>;

/** A link is emptied, rather than compacted, once it has this much dead space, of its live data and of its size. */
const deadPerLiveByte = 2;
const minDeadShare = 1 / 4;

export class SegmentCleaner {
  cleanedBytes = 0;
  /** The link that is being cleaned now. */
  source: Link | undefined;

  private readonly inHand = new Set<Address>();

  constructor(
    private readonly chain: Chain,
    private readonly budget: Budget,
    private readonly allocator: Allocator,
    private readonly mover: Mover,
    readonly stuck: StuckSegments,
    private readonly options: Pick<JournalOptions, 'cleaner'>,
  ) {}

  get mode(): 'head' | 'body' {
    return this.options.cleaner ?? (this.chain.dataLinks.length > 1 ? 'body' : 'head');
  }

  /** Where the stable and the volatile data of a link go if all of it is emptied. Undefined if that is not worth it. */
  homesFor(link: Link): Homes | undefined {
    const { links } = this.chain;
    const { heads } = this.allocator;
    const head = heads.filling;
    const { liveBytes, dataBytes: bytes, freeBytes } = link.areas;
    const deadBytes = link.geometry.segmentsBytes - freeBytes - liveBytes;
    const isMostlyDead = deadBytes >= Math.max(deadPerLiveByte * bytes, minDeadShare * link.geometry.segmentsBytes);
    const hasRoom = (it: Link): boolean =>
      it !== link && it.wantsData && it.areas.freeBytes - heads.keptBytes(it) >= bytes;
    // The fullest, so that empty links stay empty.
    const [stable] = links
      .filter((it) => it !== head && hasRoom(it))
      .sort((a, b) => b.areas.liveBytes - a.areas.liveBytes);
    return !this.options.cleaner && isMostlyDead && stable && hasRoom(head) ? { stable, volatile: head } : undefined;
  }

  canTake(link: Link, area: number): boolean {
    const { areas } = link;
    return !areas.pinned(area) && !areas.stuckAreas.has(area) && !this.inHand.has(link.addressOfArea(area));
  }

  /** What is read before any of it is written. It waits in the cache meanwhile. */
  get sweepBytes(): number {
    return Math.min(2 * maxBatchBytes, this.mover.reverseMap.cacheBytes / 2);
  }

  async clean(link: Link, areas: number[], { volatile, pressed, mayWaste, ...given }: Manner): Promise<void> {
    const { allocator, budget } = this;
    const stream = volatile ? allocator.volatile : allocator.stable;
    const target = given.target ?? (this.compactsInPlace(link) ? link : allocator.heads.filling);
    // What is left of a closed segment can be won back only by cleaning that too.
    if (mayWaste && stream.link !== target && target.areas.freeSegments > 0) stream.close();
    const move: Move = {
      stream,
      nextArea: () => allocator.openForMover(target),
      priority: pressed ? 'bulk' : 'background',
      moved: (extent) => (this.cleanedBytes += lengthOf(extent)),
    };
    const addresses = areas.map((area) => link.addressOfArea(area));
    for (const address of addresses) this.inHand.add(address);
    for (const area of areas) allocator.gaps.forget(link, area);
    this.source = link;
    try {
      // A victim that can be emptied only in part takes room and gives none, which the reserves could not bear.
      const risky = budget.spareBytes('grow') < liveBytesOf(link, areas);
      let damaged = risky ? await this.empty(link, areas, { ...move, rehearsal: true }) : [];
      if (damaged.length === 0) damaged = await this.empty(link, areas, move);
      for (const area of areas) {
        const own = damaged.filter((extent) => areaOf(link, extent) === area);
        if (own.length > 0) await this.stuck.add(link, area, own);
      }
    } finally {
      for (const address of addresses) this.inHand.delete(address);
      this.source = undefined;
    }
  }

  /** A write would reach both members of a mirror, and so also the one that is left to callers. */
  private compactsInPlace({ whole, areas, columns }: Link): boolean {
    const servesCallers = this.options.cleaner === undefined && columns.some(({ balance }) => balance.servesCallers);
    return this.mode === 'body' && whole && areas.freeSegments > 0 && !servesCallers;
  }

  /** Gives the mover all that lives in the segments, until some cannot be read. Returns that. */
  private async empty(link: Link, chosen: number[], given: Move): Promise<Extent[]> {
    const { mover, sweepBytes } = this;
    const { areas, geometry } = link;
    const born = new Map(chosen.map((area) => [area, areas.born[area]]));
    const damaged: Extent[] = [];
    let rehearsedBytes = 0;
    const move = {
      ...given,
      accept: (extent: Extent) => born.has(areaOf(link, extent)),
      proceed: async () => damaged.length === 0,
      unreadable: (extent: Extent) => void damaged.push(extent),
    };
    if (given.rehearsal) move.moved = (extent) => (rehearsedBytes += storedBytesOf(extent));
    const isSame = (area: number): boolean => areas.born[area] === born.get(area);
    const remains = (): boolean => damaged.length === 0 && liveBytesOf(link, chosen.filter(isSame)) > rehearsedBytes;
    let found: Candidate[] = [];
    for (const area of chosen) {
      const steps = mover.reverseMap.blobsIn(
        link.addressOfArea(area),
        geometry.segmentBytes,
        move.priority,
        sweepBytes,
      );
      for await (const candidates of steps) {
        found = found.concat(candidates);
        if (area !== chosen.at(-1) && found.length < maxCandidates) continue;
        await mover.move(found.splice(0), move);
        if (!remains()) return damaged;
      }
    }
    await mover.moveByIndex(move);
    return damaged;
  }
}

const liveBytesOf = ({ areas }: Link, chosen: number[]): number =>
  chosen.reduce((sum, area) => sum + areas.live[area], 0);
