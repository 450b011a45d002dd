// Moves all data and the index off links that are leaving. Invariant 10: all of it is read back before they go.
import { DozeError } from '../../layout/base/errors.js';
import { linkNumberOf } from '../../layout/format/geometry.js';
import type { Link } from '../../layout/pool/link.js';
import type { Progress } from '../api/pool-admin.js';
import { lengthOf, type Extent } from '../format/extent.js';
import type { Cleaner } from '../mover/cleaner.js';
import type { HeadRotation } from '../mover/head-rotation.js';
import type { Mover } from '../mover/mover.js';
import type { Settler } from '../mover/settler.js';
import type { Allocator } from '../space/allocator.js';
import type { LiveData } from './live-walk.js';

/** Writes that were under way when a link began to leave may land on it after a pass. */
const maxPasses = 16;

export class Evacuator {
  constructor(
    private readonly live: LiveData,
    private readonly mover: Mover,
    private readonly allocator: Allocator,
    private readonly rotation: HeadRotation,
    private readonly cleaner: Cleaner,
    private readonly settler: Settler,
  ) {}

  /** Once a link is leaving, its free segments no longer count, so the others need the reserves before that. */
  async requireRoomWithout(leaving: Link[]): Promise<void> {
    const { cleaner } = this;
    const { budget } = this.mover;
    const { chain } = this.live.lifecycle;
    await this.settler.checkpoint();
    const shortBytes = Math.ceil(budget.usedBytes - budget.capacityBytes(leaving));
    if (shortBytes > 0) {
      throw new DozeError('ENOSPC', `The data will not fit on the other disks: they are ${shortBytes} bytes short`);
    }
    const enough = (): boolean => {
      chain.setLeaving(leaving);
      const spareBytes = budget.spareBytes('shrink');
      chain.setLeaving([]);
      return spareBytes >= 0;
    };
    if (enough()) return;
    await cleaner.cleanAll(() => {});
    if (await cleaner.compactIndex(enough)) return;
    throw new DozeError('ENOSPC', 'The other disks have too little free room to begin; delete some files');
  }

  async evacuate(leaving: Link[], staying: Link[], progress: Progress): Promise<void> {
    const { mover, allocator, rotation, settler, live } = this;
    const { chain } = live.lifecycle;
    while (chain.head.leaving)
      await rotation.moveTo(staying.toSorted((a, b) => b.areas.freeBytes - a.areas.freeBytes)[0]);
    const left = (): number => leaving.reduce((sum, link) => sum + link.areas.liveBytes, 0);
    const total = left();
    let done = 0;
    const move = mover.toLink(allocator.sorted, () => allocator.heads.linksForBulk().at(0) ?? chain.head, {
      priority: 'bulk',
      verified: true,
      moved: (extent) => progress('evacuating', Math.min(total, (done += lengthOf(extent))), total),
    });
    const accept = ({ blob }: Extent): boolean => chain.link(linkNumberOf(blob.address))?.leaving === true;
    const inUse = (): boolean => left() > 0 || leaving.some((link) => link.areas.anyPinned);
    for (let pass = 0; pass === 0 || inUse(); pass++) {
      if (pass === maxPasses) throw new DozeError('EBUSY', 'The disk is still in use; try again');
      allocator.closeStreams((link) => link.leaving);
      await settler.commit();
      if ((await mover.moveByIndex({ ...move, accept }))?.length) {
        throw new DozeError(
          'EIO',
          'Some data on the disk is damaged; delete the files that dozefs scrub names, and try again',
        );
      }
      await rotation.follow(
        (link) => link.leaving,
        () => true,
      );
      await settler.checkpoint();
    }
    progress('evacuating', total, total);
    // A node's bad copy is mended from its other.
    await live.walk().nodes((pointer) => live.index.tree.nodes.recover(pointer).then(() => true));
  }
}
