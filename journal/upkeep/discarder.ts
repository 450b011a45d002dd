// Tells the disks of free space, so that a sparse image shrinks and a thin or shingled disk can use the room.
// It works in batches, wakes no disk, and checks that an area is free in the same step in which it sends it.
import { Use } from '../../layout/pool/areas.js';
import { Chore } from '../../layout/pool/chore.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Link } from '../../layout/pool/link.js';
import type { JournalOptions } from '../api/options.js';

/** A commit may have to wait for one run. */
const maxRunBytes = 64 << 20;
/** While callers are busy, a link waits for a batch of this size, or this share of it if that is less. */
const batch = { bytes: 1 << 30, share: 1 / 8 };

export class Discarder {
  private readonly chore: Chore;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly options: Pick<JournalOptions, 'discard'>,
  ) {
    this.chore = new Chore(lifecycle, 'Discarding', () => this.discardFreed());
  }

  noteFreed(): void {
    const isDue = ({ areas, geometry }: Link): boolean =>
      areas.undiscarded.size * geometry.segmentBytes >= Math.min(batch.bytes, batch.share * geometry.linkBytes);
    const { chain, activity } = this.lifecycle;
    if (activity.idle || chain.links.some(isDue)) this.chore.poke();
  }

  /** Also what earlier mounts freed, and the logs that are empty. */
  async discardAll(): Promise<void> {
    for (const link of this.lifecycle.chain.links) {
      link.areas.use.forEach((use, area) => use === Use.free && link.areas.undiscarded.add(area));
      for (const log of link.areas.logs) {
        const isEmpty = log.cursor === 0 && !link.areas.pinned(log.area) && link.areas.live[log.area] === 0;
        if (isEmpty && this.mayDiscard(link)) await link.discard(log.start, link.geometry.logBytes);
      }
    }
    await this.discardFreed();
  }

  async discardFreed(): Promise<void> {
    for (const link of this.lifecycle.chain.links) {
      const { undiscarded } = link.areas;
      const { geometry } = link;
      for (const first of [...undiscarded].sort((a, b) => a - b)) {
        if (!this.mayDiscard(link)) break;
        let count = 0;
        const take = (area: number): boolean => !link.areas.pinned(area) && undiscarded.delete(area);
        while ((count === 0 || count * geometry.segmentBytes < maxRunBytes) && take(first + count)) count++;
        if (count > 0) await link.discard(geometry.startOf(first), count * geometry.segmentBytes);
      }
    }
  }

  private mayDiscard(link: Link): boolean {
    const { options } = this;
    const { chain } = this.lifecycle;
    return options.discard && chain.writable && chain.links.includes(link) && link.takesDiscards;
  }
}
