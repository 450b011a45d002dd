// Gives out segments, and keeps the streams that fill them. A segment comes from the preferred link while that
// has room and otherwise from any, so one full link never stalls the pool.
import { Announcement } from '../../layout/base/announcement.js';
import { DozeError } from '../../layout/base/errors.js';
import { Refusal, unwritable } from '../../layout/base/problem.js';
import type { Store } from '../../layout/cache/cached-store.js';
import { Use } from '../../layout/pool/areas.js';
import type { Place } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import type { Gaps } from './gaps.js';
import type { HeadChoice } from './head-choice.js';
import type { Room } from './room.js';
import { Stream, type Plot } from './stream.js';

export class Allocator {
  readonly bulk: Stream;
  /** Cleaned data that has lasted, and that which has not, are kept apart. */
  readonly stable: Stream;
  readonly volatile: Stream;
  readonly drained: Stream;
  readonly sorted: Stream;
  /** What leaves the landing link. */
  readonly landed: Stream;
  /** Fills cold logs rather than segments. */
  readonly swapped: Stream;
  /** Segments opened so far, counted on from the oldest in the pool: the scale of their ages. */
  opened = 0;
  /** Callers' data has begun another segment of a hard disk. */
  readonly bulkOpened = new Announcement();
  /** Anything has, on the landing link. */
  readonly landingOpened = new Announcement();

  private readonly streams: Stream[];

  constructor(
    private readonly store: Store,
    private readonly room: Room,
    readonly heads: HeadChoice,
    readonly gaps: Gaps,
  ) {
    this.streams = Array.from({ length: 7 }, () => new Stream(store.chain, store));
    [this.bulk, this.stable, this.volatile, this.drained, this.sorted, this.landed, this.swapped] = this.streams;
  }

  /** Call once the usage is loaded. */
  resume(): void {
    for (const { areas } of this.store.chain.links)
      this.opened = areas.born.reduce((a, b) => Math.max(a, b), this.opened);
  }

  /** Those that callers' data can have. */
  get gapBytes(): number {
    const { filling } = this.heads;
    const bytes = this.gaps.bytesOn(filling);
    return bytes > 0 && (this.heads.linksForBulk().at(0) ?? filling) === filling ? bytes : 0;
  }

  /** May wait. */
  openForBulk(): Plot {
    const plot = this.gapBytes > 0 && this.gaps.take(this.heads.filling);
    if (plot) return plot;
    this.room.requireSegment('accepted');
    const place = this.open(Use.data, this.heads.linksForBulk());
    if (place.link.role === 'data') this.bulkOpened.make();
    return place;
  }

  /** May wait. A move can be put off, so it does not risk the write that would stop a disk's replacement. */
  openForMover(preferred: Link): Place {
    this.room.requireSegment('mover');
    return this.open(Use.data, [preferred, ...this.heads.disksForData()], ({ unwritablePath }) => {
      if (unwritablePath === undefined) return;
      const { code, remedies, message } = unwritable(unwritablePath);
      throw new Refusal(code, remedies, message);
    });
  }

  openForIndex(): Place {
    return this.open(Use.index, [this.store.chain.head, this.heads.filling]);
  }

  closeStreams(where: (link: Link) => boolean): void {
    for (const stream of this.streams) if (stream.link && where(stream.link)) stream.close();
  }

  private open(use: Use, preferred: Link[], check?: (link: Link) => void): Place {
    const { chain } = this.store;
    const others = chain.links.toSorted(
      (a, b) => Number(a.asleep) - Number(b.asleep) || b.areas.freeBytes - a.areas.freeBytes,
    );

    const links = [...preferred, ...others].filter((link) => link.welcome > 0 && chain.links.includes(link));
    const landing = preferred.filter((link) => link === chain.landing && link.mayLead);
    for (const link of [...landing, ...links.sort((a, b) => b.welcome - a.welcome)]) {
      if (link.areas.freeSegments > 0) check?.(link);
      const area = link.areas.allocate(use, this.opened + 1);
      if (area === undefined) continue;
      this.opened++;
      if (link === chain.landing) this.landingOpened.make();
      return { link, area };
    }
    throw new DozeError('ENOSPC', 'The pool has no free segment left');
  }
}
