// Says when the head is full, and which link should follow it.
import type { Chain } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import type { Budget } from './budget.js';

/** A head keeps free this share of the index's size and a few segments, but never more than a share of itself. */
const kept = { indexShare: 1 / 2, segments: 3, linkShare: 1 / 8 };
/** A new head must take what it keeps free, and as much again, or it would be full at once. */
const keptPerNewHead = 2;
/** A link is worth moving to if this much of it is free, or it has this much of the most that any has. */
const fairShare = 1 / 2;

export class HeadChoice {
  constructor(
    private readonly chain: Chain,
    private readonly budget: Budget,
  ) {}

  /** Where new data should go. Once only the index's room is left on the head, that is the next head. */
  linksForBulk(): Link[] {
    const { head } = this.chain;
    const next = this.isFull(head) ? this.successor() : head;
    return next ? [next] : [];
  }

  /** Only a link with room for the whole index can be the head. */
  canLead(link: Link): boolean {
    const { areas } = link;
    const neededBytes = this.budget.indexBytes - areas.indexBytes + keptPerNewHead * this.keptBytes(link);
    return link.wantsData && areas.freeBytes >= neededBytes;
  }

  /** The next in the chain that has a fair share of the free space. */
  successor(): Link | undefined {
    const { chain } = this;
    const able = chain.after(chain.head).filter((link) => this.canLead(link));
    const most = Math.max(...able.map((link) => link.areas.freeBytes));
    return able.find(({ areas, geometry }) => areas.freeBytes >= fairShare * Math.min(geometry.segmentsBytes, most));
  }

  /** Left on a head for checkpoints, so that they need no other disk. */
  keptBytes({ geometry }: Link): number {
    const wanted = kept.indexShare * this.budget.indexBytes + kept.segments * geometry.segmentBytes;
    return Math.min(wanted, kept.linkShare * geometry.segmentsBytes);
  }

  isFull(link: Link): boolean {
    return !link.wantsData || link.areas.freeBytes <= this.keptBytes(link);
  }

  get headHasRoom(): boolean {
    const { head } = this.chain;
    return !head.isUnwell && head.areas.freeSegments > 1 && !(this.isFull(head) && this.successor());
  }
}
