// Invariant 6: a link sleeps only when it holds no live index node, and no record that recovery would replay.
// A link that is asked about and may not sleep yet is made ready.
import type { Anchors } from '../../layout/array/anchors.js';
import { assert } from '../../layout/base/errors.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import { Catalogues } from '../catalogue/catalogues.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import type { IndexTable } from '../checkpoint/index-table.js';
import type { HeadRotation } from '../policies/head-rotation.js';
import type { Allocator } from '../space/allocator.js';
import type { Timers } from './timers.js';

export class SleepRule {
  constructor(
    private readonly checkpointer: Checkpointer,
    private readonly anchors: Anchors,
    private readonly table: IndexTable,
    private readonly timers: Timers,
    private readonly rotation: HeadRotation,
    private readonly allocator: Allocator,
    private readonly catalogues: Catalogues,
  ) {}

  allows(link: Link, chain: Chain): boolean {
    const { checkpointer, timers } = this;
    if (!link.whole) return true;
    if (!chain.writable) return link === chain.head || link.areas.indexBytes === 0;
    if (this.catalogues.needs(link)) return false;
    // Until a checkpoint ends, the anchor in force may name nodes that it has moved.
    if (checkpointer.busy && (link === chain.head || this.table.names(link))) return false;
    if (link === chain.head) {
      if (timers.settled && checkpointer.behind) checkpointer.poke();
      return timers.settled && !checkpointer.behind;
    }
    // Or the next anchor would wake it.
    if (this.anchors.follows(link) && (checkpointer.busy || this.anchors.owesParity)) {
      if (this.anchors.owesParity) checkpointer.poke();
      return false;
    }
    if (link.areas.indexBytes > 0) {
      this.rotation.noteSleepy(link);
      return false;
    }
    if (link.number === this.anchors.inForce.head) return false;
    assert(!this.table.names(link), 'the anchor names no node on a link that sleeps');
    this.allocator.closeStreams((it) => it === link);
    return true;
  }
}
