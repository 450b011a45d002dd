// The segments that hold the spare's pieces and tables. They are filled front to back, and freed once nothing of the
// spare lies in them.
import { malformed } from '../../layout/base/packing.js';
import type { Stretch } from '../../layout/format/anchor.js';
import { advance, linkNumberOf } from '../../layout/format/geometry.js';
import { Use } from '../../layout/pool/areas.js';
import type { Chain, Place } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import type { Reuse } from '../space/reuse.js';

interface Cursor {
  readonly area: number;
  readonly born: number;
  /** Only the first half is filled, and the second is for the twins. */
  readonly hasTwins: boolean;
  filled: number;
}

export class SpareSpace {
  private readonly cursors = new Map<Link, Cursor>();
  private opened = 0;

  constructor(
    private readonly chain: Chain,
    private readonly reuse: Reuse,
  ) {}

  /** Parity covers neither a landing link nor a meta device, so the spare of the one must not depend on the other. */
  isSidelined({ role }: Link): boolean {
    return role === 'meta' && this.chain.landing !== undefined;
  }

  /** A meta device, but not while a landing link that is leaving still has part of the index. */
  isPreferred({ role }: Link): boolean {
    return role === 'meta' && !this.chain.links.some((link) => link.role === 'landing' && link.areas.indexBytes > 0);
  }

  /** Where copies may go, the best first: a meta device, the newest, then what is turning, then the body, then what has begun. */
  hosts(mayWake: boolean): Link[] {
    const { chain } = this;
    // The anchor will wake the head in any case.
    const mayUse = (link: Link): boolean => mayWake || !link.asleep || link === chain.head;
    const rank = (link: Link): number[] =>
      [
        this.isPreferred(link),
        link.role !== 'meta',
        link.isOnTrial,
        !link.isUnwell,
        !link.asleep,
        link !== chain.head,
        link.areas.spareBytes > 0,
        link.areas.freeBytes,
      ].map(Number);
    return chain.links
      .filter((link) => link.takesCopies && !this.isSidelined(link) && mayUse(link))
      .sort(
        (a, b) =>
          rank(b)
            .map((score, nth) => score - rank(a)[nth])
            .find(Boolean) ?? 0,
      );
  }

  /** Between `leastBytes` and `mostBytes`, counted as live. Undefined if the link has no room. */
  take(link: Link, leastBytes: number, mostBytes: number, hasTwins: boolean): Stretch | undefined {
    const { areas, geometry } = link;
    const end = geometry.segmentBytes / (hasTwins ? 2 : 1);
    let cursor = this.cursors.get(link);
    // It may have been freed, and taken again.
    const isOurs = cursor && areas.use[cursor.area] === Use.spare && areas.born[cursor.area] === cursor.born;
    const fits = cursor?.hasTwins === hasTwins && cursor.filled + leastBytes <= end;
    if (!cursor || !isOurs || !fits || link.isGivingUp(cursor.area)) {
      const area = areas.allocate(Use.spare, ++this.opened);
      if (area === undefined) return undefined;
      this.cursors.set(link, (cursor = { area, born: this.opened, hasTwins, filled: 0 }));
    }
    const stretch = {
      address: advance(link.addressOfArea(cursor.area), cursor.filled),
      bytes: Math.min(mostBytes, end - cursor.filled),
    };
    cursor.filled += stretch.bytes;
    this.count(stretch, 1);
    return stretch;
  }

  /** The place of the twin of a stretch that was taken with `hasTwins`, counted as live. */
  takeTwin({ address, bytes }: Stretch): Stretch {
    const twin = { address: advance(address, this.chain.placeOf(address).link.geometry.segmentBytes / 2), bytes };
    this.count(twin, 1);
    return twin;
  }

  /** For a refresh that has failed. No anchor names the segments that this leaves empty, so they are free at once. */
  giveBack(stretches: readonly Stretch[]): void {
    for (const stretch of stretches) {
      this.count(stretch, -1);
      const { link, area } = this.chain.placeOf(stretch.address);
      if (link.areas.live[area] === 0 && !link.areas.pinned(area)) this.reuse.free({ link, area });
    }
  }

  /** The next stretch begins a new segment. */
  leave(link: Link): void {
    this.cursors.delete(link);
  }

  /** Counts a stretch in (1) or out (-1). */
  count({ address, bytes }: Stretch, sign: number): void {
    if (!this.chain.link(linkNumberOf(address))) return;
    const { link, area } = this.chain.placeOf(address, bytes);
    if (link.areas.use[area] === Use.free) link.areas.claim(area, Use.spare, 0);
    if (link.areas.use[area] !== Use.spare) throw malformed('The spare index');
    link.areas.addLive(area, sign * bytes);
  }

  /** Its segment is mostly dead, and will get no more. */
  isSparse({ link, area }: Place): boolean {
    return link.areas.live[area] < link.geometry.segmentBytes / 2 && this.cursors.get(link)?.area !== area;
  }
}
