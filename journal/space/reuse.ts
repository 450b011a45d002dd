// Decides when space may be used again. Invariant 3: only when nothing refers to it.
// - The index: the area has no live bytes.
// - A read, a write, a move or an open record: nothing pins it (`Areas.pin`).
// - An anchor that a mount could choose, or a record after it: the area was dead when a checkpoint froze its state,
//   and both ends of the head have that checkpoint's anchor.
// - The spare index: it does not refer to the area, unless that lies on the head, which the spare does without.
// The same holds for a gap between live blobs, but for the first: `GapSurvey` has found no extent there.
// A new reason to keep space belongs here.
import { Announcement } from '../../layout/base/announcement.js';
import { assert } from '../../layout/base/errors.js';
import type { Range } from '../../layout/base/spans.js';
import { floorToBlock } from '../../layout/disk/disk.js';
import { holdsFiles } from '../../layout/format/label.js';
import { Use, type Log } from '../../layout/pool/areas.js';
import type { Chain, Place } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import type { Delta } from '../index/delta.js';
import type { LogTable } from './log-table.js';
import type { Usage } from './usage.js';

/** What a checkpoint will free once it is anchored. */
export interface Doomed {
  readonly segments: Place[];
  readonly logs: [Link, Log][];
}

/** The checkpoint that was anchored after some gaps were found. */
export interface Sighting {
  readonly generation: number;
  /** It had their link as its head. */
  readonly wasHead: boolean;
}

export const isDeadLog = ({ areas }: Link, log: Log): boolean =>
  log.cursor > 0 && areas.live[log.area] === 0 && !areas.pinned(log.area);

export class Reuse {
  readonly freed = new Announcement();
  /** Comes for each area, before it can be given out again. */
  readonly released = new Announcement<[link: Link, offset: number, bytes: number]>();
  /** The same for gaps. */
  readonly gapGiven = new Announcement<[link: Link, offset: number, bytes: number]>();
  /** What the spare refers to. */
  private held = new Map<Link, Set<number>>();
  private spareGeneration = Infinity;

  constructor(
    private readonly chain: Chain,
    private readonly usage: Usage,
    private readonly logs: LogTable,
  ) {}

  /** Call as a checkpoint freezes. It puts the usage of areas among that checkpoint's changes. */
  freeze(changes: Delta): Doomed {
    const { chain, logs } = this;
    const doomed = chain.links.flatMap((link) => {
      // Commits need somewhere to go while the checkpoint is written.
      const spared = logs.latest && logs.latest.cursor < link.geometry.logBytes / 2 ? logs.latest : undefined;
      return link.areas.logs
        .filter((log) => isDeadLog(link, log) && log !== spared)
        .map((log): [Link, Log] => [link, log]);
    });
    for (const [link, log] of doomed) logs.beginReset(link, log);
    this.usage.save(changes);
    return { segments: this.deadSegments(Use.data), logs: doomed };
  }

  /** Call once it is anchored. Only checkpoints change segments of nodes, so those that are dead now go too. */
  release({ segments, logs }: Doomed): void {
    for (const { link, area } of [...segments, ...this.deadSegments(Use.index), ...this.deadSegments(Use.spare)]) {
      if (area < link.geometry.areas && !this.isHeld(link, area)) this.free({ link, area });
    }
    for (const [link, log] of logs) {
      assert(link.areas.live[log.area] === 0, 'only a dead log is reset');
      if (this.isHeld(link, log.area)) {
        this.logs.keepClosed(link, log);
        continue;
      }
      this.logs.endReset(log);
      this.released.make(link, log.start, link.geometry.logBytes);
    }
    this.freed.make();
  }

  /** For a dead segment that no anchor names. */
  free({ link, area }: Place): void {
    link.areas.release(area);
    this.released.make(link, link.geometry.startOf(area), link.geometry.segmentBytes);
  }

  /** The caller checks the pins. */
  mayFillGaps(link: Link, { generation, wasHead }: Sighting): boolean {
    return (wasHead && link === this.chain.head) || this.spareGeneration >= generation;
  }

  giveGaps(link: Link, area: number, gaps: readonly Range[]): void {
    for (const { start, end } of gaps)
      this.gapGiven.make(link, link.geometry.startOf(area) + start, floorToBlock(end) - start);
  }

  /** The areas off the head that a checkpoint refers to, once its tree has been written. It may list more. */
  referredTo(doomed: Doomed): Map<number, number[]> {
    const isDoomed = new Set(doomed.segments.map(({ link, area }) => link.addressOfArea(area)));
    const inUse = (link: Link): number[] =>
      [
        ...link.areas.usedAs(Use.index).filter((area) => link.areas.live[area] > 0),
        ...link.areas.usedAs(Use.data).filter((area) => !isDoomed.has(link.addressOfArea(area))),
        ...link.areas.logs.filter((log) => log.cursor > 0 && !log.resetting).map(({ area }) => area),
      ].sort((a, b) => a - b);
    const body = this.chain.links.filter((link) => holdsFiles(link) && link !== this.chain.head);
    return new Map(body.map((link) => [link.number, inUse(link)]));
  }

  /** Keeps these for the spare, and no others. At a mount they may pass for free, since nothing lives in them. */
  holdForSpare(areasOf: ReadonlyMap<number, readonly number[]>, generation = Infinity): void {
    this.held = new Map();
    this.spareGeneration = generation;
    for (const link of this.chain.links.filter((it) => it !== this.chain.head)) {
      const areas = areasOf.get(link.number)?.filter((area) => area < link.geometry.areas) ?? [];
      for (const area of areas) if (link.areas.use[area] === Use.free) link.areas.claim(area, Use.data, 0);
      this.held.set(link, new Set(areas));
      for (const log of link.areas.logs)
        if (log.cursor === 0 && this.isHeld(link, log.area)) this.logs.keepClosed(link, log);
    }
  }

  /** Dead segments that only a refresh can free. */
  get heldBytes(): number {
    const held = [Use.data, Use.index]
      .flatMap((use) => this.deadSegments(use))
      .filter(({ link, area }) => link.addsSpace && this.isHeld(link, area));
    return held.reduce((sum, { link }) => sum + link.geometry.segmentBytes, 0);
  }

  /** What `release` would free, if the spare held nothing. */
  freedBy({ segments }: Doomed): number {
    const all = [...segments, ...this.deadSegments(Use.index)].filter(({ link }) => link.addsSpace);
    return all.reduce((sum, { link }) => sum + link.geometry.segmentBytes, 0);
  }

  private isHeld(link: Link, area: number): boolean {
    return link !== this.chain.head && this.held.get(link)?.has(area) === true;
  }

  private deadSegments(use: Use): Place[] {
    return this.chain.links.flatMap((link) => link.areas.dead(use).map((area) => ({ link, area })));
  }
}
