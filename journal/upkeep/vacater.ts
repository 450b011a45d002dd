// Wins free segments on particular links, by moving their emptiest segments to links that can spare the room.
import { Use } from '../../layout/pool/areas.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import { bestVictims } from '../policies/cleaner-policy.js';
import type { SegmentCleaner } from '../policies/segment-cleaner.js';
import type { Budget } from '../space/budget.js';

export class Vacater {
  constructor(
    private readonly chain: Chain,
    private readonly budget: Budget,
    private readonly one: SegmentCleaner,
    private readonly checkpointer: Checkpointer,
  ) {}

  /** Does what it can for each link to have so many free bytes. */
  async vacate(wanted: ReadonlyMap<Link, number>): Promise<void> {
    const { chain, one } = this;
    const surplusOf = (link: Link): number =>
      link.areas.freeBytes - (wanted.get(link) ?? 0) - link.geometry.segmentBytes;
    for (const [link, bytes] of wanted) {
      const { areas, geometry } = link;
      const count = Math.ceil((bytes - areas.freeBytes) / geometry.segmentBytes) - areas.dead(Use.data).length;
      if (count <= 0) continue;
      const usable = (area: number): boolean => one.canTake(link, area);
      for (const { area } of bestVictims(areas, { count, minDeadShare: -Infinity, now: undefined, usable })) {
        const [target] = chain.links
          .filter((it) => it !== link && it.takesData)
          .sort((a, b) => surplusOf(b) - surplusOf(a));
        if (!target || surplusOf(target) < areas.live[area] || this.budget.cleaningBytes < areas.live[area]) break;
        if (areas.use[area] === Use.data && usable(area))
          await one.clean(link, [area], { volatile: false, pressed: false, mayWaste: true, target });
      }
    }
    await this.checkpointer.compact();
  }
}
