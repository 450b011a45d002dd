// Says where data goes: when the head is full, and which link should follow it. A landing link stays the head, and the
// hard disks take their turns behind it.
import { Use } from '../../layout/pool/areas.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import type { Budget } from './budget.js';

/** A head keeps free this share of the index's size and a few segments, but never more than a share of itself. */
const kept = { indexShare: 1 / 2, segments: 3, linkShare: 1 / 8 };
/** A new head must take what it keeps free, and as much again, or it would be full at once. */
const keptPerNewHead = 2;
/** A link is worth moving to if this much of it is free, or it has this much of the most that any has. */
const fairShare = 1 / 2;
/** What a file takes beside its bytes, at most. */
const sumsShare = 1 / 32;

export class HeadChoice {
  /** Set while the landing link takes no file data. It settles when that ends. */
  closedUntil: Promise<void> | undefined;
  /** Callers write so fast that the landing link would only fill. */
  isBypassed = false;
  /** It counts as full while it is being filled, since a file would not have fitted. */
  spent: Link | undefined;
  private filled: Link | undefined;

  constructor(
    private readonly chain: Chain,
    private readonly budget: Budget,
  ) {}

  /** The hard disk that is being filled. */
  get filling(): Link {
    const { chain } = this;
    if (!chain.landing) return chain.head;
    if (!this.filled || !chain.links.includes(this.filled)) this.filled = lastFilledOf(chain.dataLinks);
    if (this.isFull(this.filled)) this.filled = this.nextAfter(this.filled, (it) => !this.isFull(it)) ?? this.filled;
    this.spent = undefined;
    return this.filled;
  }

  /** Leaves the disk that is being filled, if a file of this size fits the next one and not that. */
  passOver(bytes: number): boolean {
    const { filling } = this;
    const fits = (link: Link): boolean => link.areas.freeBytes - this.keptBytes(link) >= bytes * (1 + sumsShare);
    if (fits(filling) || this.isFull(filling)) return false;
    const next = this.chain.landing ? this.nextAfter(filling, (it) => !this.isFull(it)) : this.successor();
    if (!next || !fits(next)) return false;
    this.spent = filling;
    return true;
  }

  /** Where what leaves the logs goes. */
  get intake(): Link {
    const { landing } = this.chain;
    return landing && !this.closedUntil && !this.isFull(landing) ? landing : this.filling;
  }

  /** Where new data should go. */
  linksForBulk(): Link[] {
    return [...(this.chain.landing && !this.isBypassed ? [this.intake] : []), ...this.disksForData()];
  }

  /** The same without a landing link. Once only the index's room is left on the head, that is the next head. */
  disksForData(): Link[] {
    const { head, landing } = this.chain;
    const next = !landing && this.isFull(head) ? this.successor() : this.filling;
    return next ? [next] : [];
  }

  /** Only a link with room for the whole index can be the head. */
  canLead(link: Link): boolean {
    const { areas } = link;
    const neededBytes = this.budget.indexBytes - areas.indexBytes + keptPerNewHead * this.keptBytes(link);
    return link.wantsData && areas.freeBytes >= neededBytes;
  }

  successor(): Link | undefined {
    const { head, landing } = this.chain;
    return landing ? undefined : this.nextAfter(head, (link) => this.canLead(link));
  }

  /** The next in the chain that has a fair share of the free space. */
  private nextAfter(former: Link, isAble: (link: Link) => boolean): Link | undefined {
    const able = this.chain.after(former).filter((link) => link.wantsData && isAble(link));
    const most = Math.max(...able.map((link) => link.areas.freeBytes));
    return able.find(({ areas, geometry }) => areas.freeBytes >= fairShare * Math.min(geometry.segmentsBytes, most));
  }

  /** Left on a head for checkpoints, so that they need no other disk. */
  keptBytes({ geometry }: Link): number {
    const wanted = kept.indexShare * this.budget.indexBytes + kept.segments * geometry.segmentBytes;
    return Math.min(wanted, kept.linkShare * geometry.segmentsBytes);
  }

  isFull(link: Link): boolean {
    const isWilling = link.role === 'landing' ? link.mayLead : link.wantsData;
    return !isWilling || link === this.spent || link.areas.freeBytes <= this.keptBytes(link);
  }

  get headHasRoom(): boolean {
    const { head } = this.chain;
    return !head.isUnwell && head.areas.freeSegments > 1 && !(this.isFull(head) && this.successor());
  }
}

function lastFilledOf(links: Link[]): Link {
  const newestOf = ({ areas: { born, use } }: Link): number =>
    born.reduce((most, it, area) => (use[area] === Use.data ? Math.max(most, it) : most), 0);
  const newest = links.map(newestOf);
  return links[newest.indexOf(Math.max(...newest))];
}
