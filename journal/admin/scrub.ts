// Reads every copy of everything that is live, and repairs the bad ones. Labels and anchors are simply written again.
import { messageOf } from '../../layout/base/errors.js';
import type { Id } from '../api/keys.js';
import type { Progress, ScrubReport } from '../api/pool-admin.js';
import type { BlobReader } from '../data/blob-reader.js';
import { lengthOf } from '../format/extent.js';
import type { Settler } from '../mover/settler.js';
import type { LiveData } from './live-walk.js';

const intent = { priority: 'background' } as const;

export class Scrubber {
  constructor(
    private readonly live: LiveData,
    private readonly blobs: BlobReader,
    private readonly settler: Settler,
  ) {}

  async scrub(progress: Progress): Promise<ScrubReport> {
    const { index, lifecycle } = this.live;
    const { chain } = lifecycle;
    const repairs = (): number => chain.links.reduce((sum, link) => sum + link.repairs, 0);
    const repairsBefore = repairs();
    const damaged = new Set<Id>();
    const nodeProblems = new Set<string>();
    let checkedBytes = 0;
    const advance = (bytes: number): void => {
      const total = chain.links.reduce((sum, link) => sum + link.areas.liveBytes, 0);
      progress('scrubbing', Math.min(total, (checkedBytes += bytes)), total);
    };

    const walk = this.live.walk();
    // First, since a checkpoint cannot get past a node that has no good copy.
    await walk.nodes((pointer) => {
      advance(2 * pointer.bytes);
      return index.tree.nodes.recover(pointer).then(
        () => true,
        (error: unknown) => (nodeProblems.add(messageOf(error)), false),
      );
    });
    if (chain.writable && walk.lostRanges.length === 0) {
      await this.settler.checkpoint();
      for (const column of chain.links.flatMap((link) => link.columns)) await column.writeLabels();
    }
    await walk.extents(async (cluster) => {
      for (const extent of await this.blobs.verify(cluster, intent)) damaged.add(extent.blob.list);
      for (const extent of cluster.items) advance(lengthOf(extent));
    });
    progress('scrubbing', checkedBytes, checkedBytes);
    const repaired = repairs() - repairsBefore;
    return {
      checkedBytes,
      repaired,
      damaged: [...damaged],
      damagedNodes: walk.lostRanges.length,
      nodeProblems: [...nodeProblems],
    };
  }
}
