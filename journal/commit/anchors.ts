// The anchor in force, and the writing of its successors. Each is flushed at one end of the head before the other
// end is touched, so a crash leaves the old one or the new.
import { assert } from '../../layout/base/errors.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import { writeAnchor, type Anchor } from '../format/anchor.js';
import type { Envelopes } from '../format/envelope.js';

export class Anchors {
  constructor(
    private readonly chain: Chain,
    private readonly envelopes: Envelopes,
    public inForce: Anchor,
  ) {}

  /**
   * `formerHeads` get it too, so that a pool without its true head is refused and not rolled back.
   * `firstEnd` must not hold the only good copy of the one in force.
   */
  async replace(next: Omit<Anchor, 'seats' | 'staleDisks'>, formerHeads: Link[] = [], firstEnd = 0): Promise<void> {
    const { chain, envelopes } = this;
    assert(
      next.generation > this.inForce.generation && next.head === chain.head.number,
      'an anchor is new, and on its head',
    );
    const anchor = { ...next, ...chain.seating };
    await writeAnchor(anchor, chain.head, firstEnd, chain, envelopes);
    for (const link of formerHeads) await writeAnchor(anchor, link, 0, chain, envelopes);
    this.inForce = anchor;
  }
}
