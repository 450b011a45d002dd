// Visits all that is live, pinned, while the pool is in use: each index node, then each extent in clusters.
import type { Place } from '../../layout/pool/chain.js';
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { attempt } from '../api/attempt.js';
import { rangeOf } from '../format/blob.js';
import { clustersOf, type Cluster } from '../data/blob-reader.js';
import type { Engine } from '../engine.js';
import { decodeExtent, extentKind, lengthOf, type Extent } from '../format/extent.js';
import { endOfKeys, keyAfter, kindOf } from '../api/keys.js';
import { maxBatchBytes, maxBatchExtents } from '../mover/mover.js';
import type { Pointer } from '../format/node.js';

const entriesPerStep = 64;

export class LiveWalk {
  /** The keys under nodes that have no good copy. */
  readonly lostRanges: { from: Bytes; to: Bytes }[] = [];

  constructor(
    private readonly engine: Engine,
    private readonly includes: (place: Place) => boolean,
  ) {}

  /** Goes by key, one level at a time, so that checkpoints may change the tree meanwhile. `visit` says if it is good. */
  async nodes(visit: (pointer: Pointer) => Promise<boolean>): Promise<void> {
    const { chain, index } = this.engine;
    for (let level = index.tree.root?.level ?? -1; level >= 0; level--) {
      for (let key: Bytes | undefined = ''; key !== undefined && key < endOfKeys;) {
        this.throwIfClosing();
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
    const { index, chain, committer } = this.engine;
    for (let next = from; next < to;) {
      const batch: Extent[] = [];
      const unpins: (() => void)[] = [];
      try {
        for (let bytes = 0; next < to && bytes < maxBatchBytes && batch.length < maxBatchExtents;) {
          this.throwIfClosing();
          await attempt(() => {
            const entries = index.scan(next, to, entriesPerStep);
            for (const extent of entries.filter(({ key }) => kindOf(key) === extentKind).map(decodeExtent)) {
              if (!this.includes(chain.placeOf(extent.blob.address))) continue;
              unpins.push(chain.pin(extent.blob.address));
              batch.push(extent);
              bytes += lengthOf(extent);
            }
            next = entries.length < entriesPerStep ? to : keyAfter(entries[entriesPerStep - 1].key);
          });
        }
        for (const { blob } of batch) await committer.unwritten(blob.address);
        for (const cluster of clustersOf(batch, ({ blob }) => rangeOf(blob))) {
          this.throwIfClosing();
          await visit(cluster);
        }
      } finally {
        for (const unpin of unpins) unpin();
      }
    }
  }

  private throwIfClosing(): void {
    if (this.engine.closing) throw new DozeError('ECANCELED', 'The pool is being unmounted');
  }
}
