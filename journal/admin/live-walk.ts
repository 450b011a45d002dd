// Visits what is live, pinned and by key, while the pool is in use: index nodes, and extents in clusters.
import { nextTurn } from '../../layout/base/host.js';
import type { Job } from '../../layout/base/job.js';
import type { Bytes } from '../../layout/base/packing.js';
import { Spans } from '../../layout/base/spans.js';
import type { Cluster } from '../../layout/format/clusters.js';
import type { Pointer } from '../../layout/format/pointer.js';
import type { Place } from '../../layout/pool/chain.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import { attempt } from '../api/attempt.js';
import { endOfKeys, JournalKind, keyOf, type KeyRange } from '../api/keys.js';
import type { SnapshotTable } from '../data/snapshot-table.js';
import type { Committer } from '../commit/committer.js';
import { nodeCopyCount } from '../format/copies.js';
import { clustersOfExtents, lengthOf, type Extent } from '../format/extent.js';
import type { CommittedIndex } from '../index/committed-index.js';
import { extentsFrom } from '../index/extent-scan.js';
import { maxBatchBytes, maxBatchExtents } from '../mover/mover.js';

const entriesPerStep = 64;
const stepsPerTurn = 16;
const quietScanMs = 1000;
const nodesPerSift = 2048;

export interface NodeCheck {
  /** Returns those that need no visit. */
  sift(pointers: Pointer[]): Promise<ReadonlySet<Pointer>>;
  /** Says if it has a good copy. */
  visit(pointer: Pointer): Promise<boolean>;
}

/** Lets a walk of the leaves stop, and go on later. */
export interface LeafCursor {
  /** Undefined once all have been visited. */
  indexFrom: Bytes | undefined;
}

interface Step {
  readonly from: Bytes;
  readonly to: Bytes;
  readonly pointer: Pointer;
}

/** Begins walks, and holds what they need. */
export class LiveData {
  constructor(
    readonly lifecycle: Lifecycle,
    readonly index: CommittedIndex,
    readonly committer: Committer,
    readonly snapshots: SnapshotTable,
  ) {}

  /** Returns what tells of a scan of all extents, once that has taken long enough for someone to wonder. */
  scanReporter(report: Job['report']): (found: Extent[]) => void {
    const { chain, clock } = this.lifecycle;
    const beganMs = clock.now();
    return (found) => {
      if (found.length === 0 || clock.now() - beganMs < quietScanMs) return;
      const total = chain.links.reduce((sum, { areas }) => sum + areas.indexBytes / nodeCopyCount, 0);
      report(
        'searching the index',
        Math.floor(total * Math.min(1, found[0].blob.list / this.committer.position.nextId)),
        total,
      );
    };
  }

  walk({ signal }: Job, includes: (place: Place) => boolean = () => true, lostRanges: KeyRange[] = []): LiveWalk {
    return new LiveWalk(this, signal, includes, lostRanges);
  }
}

class LiveWalk {
  private steps = 0;

  constructor(
    private readonly live: LiveData,
    private readonly signal: AbortSignal,
    private readonly includes: (place: Place) => boolean,
    /** The keys under nodes that have no good copy. */
    readonly lostRanges: KeyRange[],
  ) {}

  /** Goes by key, one level at a time, so that checkpoints may change the tree meanwhile. */
  async nodes(check: NodeCheck, cursor: LeafCursor = { indexFrom: '' }, goesOn = (): boolean => true): Promise<void> {
    const { lifecycle, index } = this.live;
    for (let level = index.tree.root?.level ?? -1; level >= 0; level--) {
      for (let key = level > 0 ? '' : cursor.indexFrom!; key < endOfKeys; await nextTurn(lifecycle.clock)) {
        const steps: Step[] = [];
        for (let count = 0; key < endOfKeys && count < nodesPerSift; count++) {
          const step = await attempt(() => this.stepFrom(key, level));
          if (step && this.includes(lifecycle.chain.placeOf(step.pointer.address))) steps.push(step);
          key = step?.to ?? endOfKeys;
        }
        const sound = await check.sift(steps.map(({ pointer }) => pointer));
        for (const step of steps) if (!sound.has(step.pointer)) await this.visitBetween(step, level, check);
        if (level > 0 || key === endOfKeys) continue;
        cursor.indexFrom = key;
        if (!goesOn()) return;
      }
    }
    cursor.indexFrom = undefined;
  }

  /** The next node that lies under no lost one. May wait. */
  private stepFrom(key: Bytes, level: number): Step | undefined {
    this.live.lifecycle.throwIfClosing();
    this.signal.throwIfAborted();
    const lost = this.lostRanges.find((range) => range.from <= key && key < range.to);
    if (lost) return lost.to < endOfKeys ? this.stepFrom(lost.to, level) : undefined;
    const found = this.live.index.tree.descend(key, level);
    return found && { from: key, to: found.nextKey ?? endOfKeys, pointer: found.pointer };
  }

  /** Whichever nodes have those keys by now. */
  private async visitBetween({ from, to }: KeyRange, level: number, { visit }: NodeCheck): Promise<void> {
    const { chain } = this.live.lifecycle;
    for (let key = from; key < to;) {
      const found = await attempt(() => {
        const step = this.stepFrom(key, level);
        return step && { ...step, unpin: chain.pin(step.pointer.address) };
      });
      if (!found) return;
      key = found.to;
      try {
        const good = !this.includes(chain.placeOf(found.pointer.address)) || (await visit(found.pointer));
        if (!good) this.lostRanges.push({ from: found.from, to: found.to });
      } finally {
        found.unpin();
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

  async extentsBetween(from: Bytes, to: Bytes, visit: (cluster: Cluster<Extent>) => Promise<void>) {
    const cursor = { next: from };
    const stopListening = this.live.snapshots.revived.listen((list) => {
      const first = keyOf(list, JournalKind.extent);
      if (cursor.next > first && cursor.next < keyOf(list, JournalKind.share))
        cursor.next = first < from ? from : first;
    });
    await this.extentsFrom(cursor, to, visit).finally(stopListening);
  }

  private async extentsFrom(cursor: { next: Bytes }, to: Bytes, visit: (cluster: Cluster<Extent>) => Promise<void>) {
    const { lifecycle, index, committer } = this.live;
    const { chain } = lifecycle;
    while (cursor.next < to) {
      const batch: Extent[] = [];
      const unpins: (() => void)[] = [];
      try {
        for (let bytes = 0; cursor.next < to && bytes < maxBatchBytes && batch.length < maxBatchExtents;) {
          lifecycle.throwIfClosing();
          this.signal.throwIfAborted();
          if (++this.steps % stepsPerTurn === 0) await nextTurn(lifecycle.clock);
          await attempt(() => {
            const step = extentsFrom(index, cursor.next, to, entriesPerStep);
            for (const extent of step.extents) {
              if (!this.includes(chain.placeOf(extent.blob.address))) continue;
              unpins.push(chain.pin(extent.blob.address));
              batch.push(extent);
              bytes += lengthOf(extent);
            }
            cursor.next = step.next;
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

export const liesIn = (spans: Spans, { link: { geometry }, area }: Place): boolean =>
  spans.overlaps({ start: geometry.startOf(area), end: geometry.startOf(area) + geometry.areaBytes(area) });
