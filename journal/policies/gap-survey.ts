// Finds the gaps of the link that is being filled, by one scan of the index. It reads no file data, so it wakes no disk.
// The index changes during the scan, so an area counts only if no extent has come or gone there, and if those that
// were found add up to its live bytes.
import type { Anchors } from '../../layout/array/anchors.js';
import { Spans, type Range } from '../../layout/base/spans.js';
import { indexCacheBytesOf } from '../../layout/cache/cached-store.js';
import { ceilToBlock } from '../../layout/disk/disk.js';
import { offsetOf } from '../../layout/format/geometry.js';
import { Chore } from '../../layout/pool/chore.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Link } from '../../layout/pool/link.js';
import type { JournalOptions } from '../api/options.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import { linkOf } from '../data/lost-data.js';
import { blobBytesOf } from '../format/blob.js';
import { lengthOf, storedBytesOf, type Extent } from '../format/extent.js';
import type { Mover } from '../mover/mover.js';
import { areaOf } from '../mover/reverse-map.js';
import type { Allocator } from '../space/allocator.js';
import type { Headroom } from '../space/headroom.js';
import type { Usage } from '../space/usage.js';
import { bestVictims } from './cleaner-policy.js';
import type { SegmentCleaner } from './segment-cleaner.js';

/** A smaller one is filled more slowly than a nearly full segment is cleaned. */
const minGapBytesOf = ({ geometry }: Link): number => Math.min(64 << 10, geometry.segmentBytes / 8);
/** These bound the memory of a survey. */
const maxAreas = 16_384;
const maxRuns = 200_000;
/** The dead space that a byte of index must promise before it is scanned, if it fits the cache and if it does not. */
const worthPerIndexByte = { cached: 8, read: 128 };
const minWorthSegments = 4;

/** An area's live runs, each with the least gap added to its end, so that those with less between them become one. */
interface Tally {
  readonly runs: Spans;
  bytes: number;
}

export class GapSurvey {
  private readonly lifecycle: Lifecycle;
  private readonly chore: Chore;
  /** What has died since each link's last survey, in pieces that may have left a gap. */
  private readonly diedBytes = new WeakMap<Link, number>();
  private current: { link: Link; tallies: Map<number, Tally>; isScanning: boolean } | undefined;

  constructor(
    private readonly mover: Mover,
    private readonly allocator: Allocator,
    private readonly headroom: Headroom,
    private readonly cleaner: SegmentCleaner,
    private readonly checkpointer: Checkpointer,
    private readonly anchors: Anchors,
    usage: Usage,
    private readonly options: Pick<JournalOptions, 'cacheBytes' | 'fillsGaps'>,
  ) {
    this.lifecycle = mover.arus.lifecycle;
    this.chore = new Chore(this.lifecycle, 'Looking for gaps', () => this.survey());
    for (const news of [usage.added, usage.removed]) news.listen((extent) => this.noteTouched(extent));
    usage.died.listen((extent) => this.noteDeath(extent));
    allocator.gaps.changed.listen((link, area) => link === this.current?.link && this.current.tallies.delete(area));
  }

  /** Starts one if that is worth it. Settles when none is under way, however it ends. */
  async catchUp(): Promise<void> {
    if (this.isWorthIt) this.chore.poke();
    if (this.chore.busy) await this.chore.run().catch(() => {});
  }

  private get isWorthIt(): boolean {
    const { gaps, heads } = this.allocator;
    const { indexBytes } = this.mover.budget;
    const link = heads.filling;
    if (!this.headroom.wantsGaps || !link.wantsData) return false;
    const { areas, geometry } = link;
    const knownBytes = gaps.knownBytesOn(link);
    const deadBytes = geometry.segmentsBytes - areas.freeBytes - areas.liveBytes - knownBytes;
    const isCached = indexBytes <= indexCacheBytesOf(this.options.cacheBytes);
    const costBytes = indexBytes * worthPerIndexByte[isCached ? 'cached' : 'read'];
    const hopedBytes = Math.min(deadBytes, this.diedBytes.get(link) ?? Infinity);
    if (this.options.fillsGaps === 'always') return hopedBytes > 0;
    return hopedBytes >= Math.max(costBytes, knownBytes, minWorthSegments * geometry.segmentBytes);
  }

  private noteTouched(extent: Extent): void {
    const { current } = this;
    if (current?.isScanning) current.tallies.delete(areaOf(current.link, extent));
  }

  private noteDeath(extent: Extent): void {
    const link = this.lifecycle.chain.link(linkOf(extent));
    const diedBytes = link && this.diedBytes.get(link);
    if (diedBytes !== undefined && lengthOf(extent) >= minGapBytesOf(link!) / 2)
      this.diedBytes.set(link!, diedBytes + lengthOf(extent));
  }

  private async survey(): Promise<void> {
    if (!this.isWorthIt) return;
    const { gaps, heads } = this.allocator;
    const link = heads.filling;
    const chosen = bestVictims(link.areas, {
      count: maxAreas,
      minDeadShare: minGapBytesOf(link) / link.geometry.segmentBytes,
      now: undefined,
      usable: (area) => this.cleaner.canTake(link, area),
    });
    const tallies = new Map(chosen.map(({ area }): [number, Tally] => [area, { runs: new Spans(), bytes: 0 }]));
    this.diedBytes.set(link, 0);
    this.current = { link, tallies, isScanning: true };
    try {
      await this.scan(link, tallies);
      this.current.isScanning = false;
      const found = new Map<number, Range[]>();
      for (const [area, { runs, bytes }] of tallies) {
        const own = bytes === link.areas.live[area] ? gapsOf(link, area, runs) : [];
        if (own.length > 0) found.set(area, own);
      }
      if (found.size === 0) return;
      await this.checkpointer.request();
      const { generation, head } = this.anchors.inForce;
      // An area may have been freed, cleaned or filled during the checkpoint.
      for (const area of found.keys()) if (!tallies.has(area)) found.delete(area);
      gaps.replace(link, { generation, wasHead: head === link.number }, found);
    } finally {
      this.current = undefined;
    }
  }

  private async scan(link: Link, tallies: Map<number, Tally>): Promise<void> {
    const minGapBytes = minGapBytesOf(link);
    let runs = 0;
    for await (const extents of this.mover.reverseMap.extents()) {
      this.lifecycle.throwIfStopping();
      for (const extent of extents) {
        const start = offsetOf(extent.blob.address);
        const area = areaOf(link, extent);
        const tally = tallies.get(area);
        if (!tally) continue;
        runs -= tally.runs.count;
        tally.runs.add({ start, end: ceilToBlock(start + blobBytesOf(extent.blob)) + minGapBytes });
        tally.bytes += storedBytesOf(extent);
        if (runs + tally.runs.count > maxRuns) tallies.delete(area);
        else runs += tally.runs.count;
      }
    }
  }
}

/** From the start of the area. */
function gapsOf(link: Link, area: number, runs: Spans): Range[] {
  const [first, minGapBytes] = [link.geometry.startOf(area), minGapBytesOf(link)];
  return runs
    .outside([{ start: first + minGapBytes, end: first + link.geometry.segmentBytes }])
    .map(({ start, end }) => ({ start: start - minGapBytes - first, end: end - first }));
}
