// Tells the disks of free space, so that a sparse image shrinks and a thin or shingled disk can use the room.
// It works in batches, wakes no disk, and checks that an area is free in the same step in which it sends it.
import { Use } from '../../layout/pool/areas.js';
import type { Link } from '../../layout/pool/link.js';
import { Chore } from '../base/chore.js';
import type { Engine } from '../engine.js';

/** A commit may have to wait for one run. */
const maxRunBytes = 64 << 20;
/** While callers are busy, a link waits for a batch of this size, or this share of it if that is less. */
const batch = { bytes: 1 << 30, share: 1 / 8 };

export class Discarder {
  private readonly chore: Chore;

  constructor(private readonly engine: Engine) {
    this.chore = new Chore(engine, 'Discarding', () => this.discardFreed());
  }

  noteFreed(): void {
    const isDue = ({ areas, geometry }: Link): boolean =>
      areas.undiscarded.size * geometry.segmentBytes >= Math.min(batch.bytes, batch.share * geometry.linkBytes);
    const { chain, housekeeper } = this.engine;
    if (housekeeper.idle || chain.links.some(isDue)) this.chore.poke();
  }

  /** Also what earlier mounts freed, and the logs that are empty. */
  async discardAll(): Promise<void> {
    for (const link of this.engine.chain.links) {
      link.areas.use.forEach((use, area) => use === Use.free && link.areas.undiscarded.add(area));
      for (const log of link.areas.logs) {
        const isEmpty = log.cursor === 0 && !link.areas.pinned(log.area) && link.areas.live[log.area] === 0;
        if (isEmpty && this.mayDiscard(link)) await link.discard(log.start, link.geometry.logBytes);
      }
    }
    await this.discardFreed();
  }

  async discardFreed(): Promise<void> {
    for (const link of this.engine.chain.links) {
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
    const { chain, options } = this.engine;
    const drives = link.columns.flatMap(({ trusted }) => trusted.map(({ drive }) => drive));
    const isReady = drives.some((it) => it.takesDiscards) && drives.every((it) => !it.asleep);
    return options.discard && chain.writable && chain.links.includes(link) && isReady;
  }
}
