// A job goes through the groups in order, but their parity and copies lie anywhere on the parity disk. This reads them
// ahead, a window at a time and in the order in which they lie, for the job's shared reads.
import { piecesOf, Spans, type Range } from '../base/spans.js';
import { pieceBytes } from '../base/sweep.js';
import { succeeds } from '../disk/drive.js';
import { labelRegionBytes } from '../format/geometry.js';
import type { Chain } from '../pool/chain.js';
import type { ParityDisk } from './parity-disk.js';
import { inPairs, shifted } from './reading.js';

/** Of the columns. */
const windowBytes = 16 << 20;
/** Reading across a gap this long is quicker than a seek. */
const maxGapBytes = 1 << 20;
/** Of the parity disk, for one window. */
const maxReadBytes = 3 * windowBytes;

export class ParityReadAhead {
  /** By window. */
  private readonly loads = new Map<number, Promise<void>>();
  private last = Promise.resolve();
  private hasEnded = false;
  private readonly stopSharing: (() => void) | undefined;

  constructor(
    private readonly chain: Chain,
    private readonly disk: ParityDisk,
  ) {
    this.stopSharing = disk.link.members.at(0)?.drive.shareReads(2 * maxReadBytes, chain.buffers);
  }

  /** Settles once what lies at this offset of the columns has been read. */
  reach(offset: number): Promise<void> {
    const window = Math.floor(offset / windowBytes);
    for (const it of [window, window + 1])
      if (!this.loads.has(it)) this.loads.set(it, (this.last = this.last.then(() => this.load(it))));
    this.loads.delete(window - 3);
    return this.loads.get(window)!;
  }

  async end(): Promise<void> {
    this.hasEnded = true;
    await this.last.finally(this.stopSharing);
  }

  private placesOf(window: Range): Range[] {
    const { map } = this.disk;
    const places = new Spans();
    for (const [group, part] of map.plan.byGroup(window))
      if (map.slotOf[group]) places.add(shifted(part, map.shiftOf(group)));
    for (const { copies } of map.shares.values())
      for (const copy of copies.within(window)) places.add(shifted(copy, copy.value));
    const { all } = places;
    const gaps = all.slice(1).map(({ start }, nth) => ({ start: all[nth].end, end: start }));
    for (const gap of gaps.sort((a, b) => a.end - a.start - (b.end - b.start)))
      if (gap.end - gap.start <= Math.min(maxGapBytes, 2 * windowBytes - places.bytes)) places.add(gap);
    return places.all;
  }

  /** Whoever needs a place that fails will hear of it, so one failure ends the window. */
  private async load(window: number): Promise<void> {
    const drive = this.disk.link.columns[0].trusted.at(0)?.drive;
    const places = this.placesOf({ start: window * windowBytes, end: (window + 1) * windowBytes });
    let [bytes, hasFailed] = [0, false];
    await inPairs(
      places.flatMap((place) => piecesOf(place, pieceBytes)),
      async ({ start, end }) => {
        if (!drive || hasFailed || this.hasEnded || (bytes += end - start) > maxReadBytes) return;
        const reading = this.chain.buffers.lend(end - start, (into) =>
          drive.read(labelRegionBytes + start, into, 'job'),
        );
        if (!(await succeeds(reading))) hasFailed = true;
      },
    );
  }
}
