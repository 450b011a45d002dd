// Visits all that is live, pinned, while the pool is in use: each index node, then each extent in clusters.
import type { Job } from '../../layout/base/job.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { Cluster } from '../../layout/format/clusters.js';
import type { Pointer } from '../../layout/format/pointer.js';
import type { Place } from '../../layout/pool/chain.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import { attempt } from '../api/attempt.js';
import { endOfKeys } from '../api/keys.js';
import type { Committer } from '../commit/committer.js';
import { clustersOfExtents, lengthOf, type Extent } from '../format/extent.js';
import type { CommittedIndex } from '../index/committed-index.js';
import { extentsFrom } from '../index/extent-scan.js';
import { maxBatchBytes, maxBatchExtents } from '../mover/mover.js';

const entriesPerStep = 64;

/** Begins walks, and holds what they need. */
export class LiveData {
  constructor(
    readonly lifecycle: Lifecycle,
    readonly index: CommittedIndex,
    readonly committer: Committer,
  ) {}

  walk({ signal }: Job, includes: (place: Place) => boolean = () => true): LiveWalk {
    return new LiveWalk(this, signal, includes);
  }
}

class LiveWalk {
  /** The keys under nodes that have no good copy. */
  readonly lostRanges: { from: Bytes; to: Bytes }[] = [];

  constructor(
    private readonly live: LiveData,
    private readonly signal: AbortSignal,
    private readonly includes: (place: Place) => boolean,
  ) {}

  /** Goes by key, one level at a time, so that checkpoints may change the tree meanwhile. `visit` says if it is good. */
  async nodes(visit: (pointer: Pointer) => Promise<boolean>): Promise<void> {
    const { lifecycle, index } = this.live;
    const { chain } = lifecycle;
    for (let level = index.tree.root?.level ?? -1; level >= 0; level--) {
      for (let key: Bytes | undefined = ''; key !== undefined && key < endOfKeys;) {
        lifecycle.throwIfClosing();
        this.signal.throwIfAborted();
        const from: Bytes = key;
        const lost = this.lostRanges.find((range) => range.from <= from && from < range.to);
        key = lost?.to;
        if (lost) continue;
        const found = await attempt(() => {
          const step = index.tree.descend(from, level);
          return step && { ...step, unpin: chain.pin(step.pointer.address) };
        });
        if (!found) break;
        key = found.nextKey;
        try {
          const good = !this.includes(chain.placeOf(found.pointer.address)) || (await visit(found.pointer));
          if (!good) this.lostRanges.push({ from, to: key ?? endOfKeys });
        } finally {
          found.unpin();
        }
      }
    }
  }

  /** Leaves out what lies under the nodes that `nodes` found lost. */
  async extents(visit: (cluster: Cluster<Extent>) => Promise<void>): Promise<void> {
    let from = '';
    for (const lost of this.lostRanges.toSorted((a, b) => (a.from < b.from ? -1 : 1))) {
      await this.extentsBetween(from, lost.from, visit);
      from = lost.to;
    }
    await this.extentsBetween(from, endOfKeys, visit);
  }

  private async extentsBetween(from: Bytes, to: Bytes, visit: (cluster: Cluster<Extent>) => Promise<void>) {
    const { lifecycle, index, committer } = this.live;
    const { chain } = lifecycle;
    for (let next = from; next < to;) {
      const batch: Extent[] = [];
      const unpins: (() => void)[] = [];
      try {
        for (let bytes = 0; next < to && bytes < maxBatchBytes && batch.length < maxBatchExtents;) {
          lifecycle.throwIfClosing();
          await attempt(() => {
            const step = extentsFrom(index, next, to, entriesPerStep);
            for (const extent of step.extents) {
              if (!this.includes(chain.placeOf(extent.blob.address))) continue;
              unpins.push(chain.pin(extent.blob.address));
              batch.push(extent);
              bytes += lengthOf(extent);
            }
            next = step.next;
          });
        }
        for (const { blob } of batch) await committer.unwritten(blob.address);
        for (const cluster of clustersOfExtents(batch)) {
          lifecycle.throwIfClosing();
          this.signal.throwIfAborted();
          await visit(cluster);
        }
      } finally {
        for (const unpin of unpins) unpin();
      }
    }
  }
}
