// Reads every copy of everything that is live, and repairs the bad ones. Labels and anchors are simply written again.
import { asFault } from '../../layout/base/errors.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Id } from '../api/keys.js';
import type { Progress, ScrubReport } from '../api/pool-admin.js';
import type { Anchors } from '../commit/anchors.js';
import type { SpareIndex } from '../commit/spare-index.js';
import type { BlobReader } from '../data/blob-reader.js';
import type { DamageList } from '../data/damage-list.js';
import type { Cluster } from '../format/clusters.js';
import { nodeCopyCount } from '../format/copies.js';
import { lengthOf, type Extent } from '../format/extent.js';
import type { Pointer } from '../format/node.js';
import type { Settler } from '../mover/settler.js';
import type { LiveData } from './live-walk.js';
import type { ParityJobs } from './parity-jobs.js';

const intent = { priority: 'background' } as const;

export class Scrubber {
  constructor(
    private readonly live: LiveData,
    private readonly blobs: BlobReader,
    private readonly settler: Settler,
    private readonly spare: SpareIndex,
    private readonly damageList: DamageList,
    private readonly anchors: Anchors,
    private readonly parity: ParityJobs,
  ) {}

  async scrub(progress: Progress): Promise<ScrubReport> {
    const { index, lifecycle } = this.live;
    const { chain, clock } = lifecycle;
    const before = repairsOf(chain);
    const damaged = new Set<Id>();
    const nodeProblems = new Set<string>();
    let checkedBytes = 0;
    const advance = (bytes: number): void => {
      const total = chain.links.reduce((sum, { areas }) => sum + areas.liveBytes - areas.spareBytes, 0);
      progress('scrubbing', Math.min(total, (checkedBytes += bytes)), total);
    };

    const checkNode = async (pointer: Pointer): Promise<boolean> => {
      advance(nodeCopyCount * pointer.bytes);
      const lost = await index.tree.nodes.recover(pointer).then(
        () => undefined,
        (error: unknown) => asFault(error).message,
      );
      if (lost) nodeProblems.add(lost);
      else await this.spare.verifyCopy(pointer);
      return !lost;
    };
    const checkCluster = async (cluster: Cluster<Extent>): Promise<void> => {
      const { link } = chain.placeOf(cluster.start);
      const lost =
        link.members.length === 0 && !chain.guard
          ? cluster.items
          : await this.blobs.verify(cluster, { ...intent, cause: cluster.items[0].blob.list });
      for (const extent of lost) damaged.add(extent.blob.list);
      await this.damageList.add(lost);
      for (const extent of cluster.items) advance(lengthOf(extent));
    };
    const walk = this.live.walk();
    // First, since a checkpoint cannot get past a node that has no good copy.
    await walk.nodes(checkNode);
    const mayWrite = (): boolean => chain.writable && walk.lostRanges.length === 0;
    if (mayWrite()) {
      await this.settler.checkpoint({ spare: 'now' });
      for (const column of chain.links.flatMap((link) => link.columns)) await column.writeLabels();
    }
    await walk.extents(checkCluster);
    progress('scrubbing', checkedBytes, checkedBytes);
    if (mayWrite()) {
      await this.parity.scrub(progress, async (includes) => {
        const again = this.live.walk(includes);
        await again.nodes(checkNode);
        await again.extents(checkCluster);
      });
    }

    const repairedOn = [...repairsOf(chain)]
      .map(([path, count]) => ({ path, count: count - (before.get(path) ?? 0) }))
      .filter(({ count }) => count > 0);
    const counts = {
      checkedBytes,
      repaired: repairedOn.reduce((sum, { count }) => sum + count, 0),
      damagedNodes: walk.lostRanges.length,
    };
    this.anchors.noteScrub({ ...counts, wallMs: Math.floor(clock.wallMs()), damagedFiles: damaged.size });
    this.anchors.needsScrub &&= this.parity.waitsForDisk;
    if (counts.damagedNodes === 0) await this.damageList.review((list) => !damaged.has(list));
    if (mayWrite()) await this.settler.checkpoint();
    return { ...counts, repairedOn, damaged: [...damaged], nodeProblems: [...nodeProblems] };
  }
}

const repairsOf = ({ links }: Chain): Map<string, number> =>
  new Map(links.flatMap((link) => [...link.repaired].map(([{ drive }, count]) => [drive.disk.path, count])));
