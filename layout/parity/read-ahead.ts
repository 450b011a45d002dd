// A job goes through the groups in order, but their parity and copies lie anywhere on the parity disk. This reads them
// ahead, a window at a time and in the order in which they lie, for the job's shared reads.
import { bytesIn, piecesOf, Spans, type Range } from '../base/spans.js';
import { pieceBytes } from '../base/sweep.js';
import { succeeds } from '../disk/drive.js';
import { labelRegionBytes } from '../format/geometry.js';
import type { Chain } from '../pool/chain.js';
import type { ParityDisk } from './parity-disk.js';
import { inPairs, shifted } from './reading.js';

/** Of the columns. It is less where many of them have plain copies. */
const windowBytes = 16 << 20;
/** Reading across a gap this long is quicker than a seek. */
const maxGapBytes = 1 << 20;
/** Of the parity disk, for one window. */
const maxReadBytes = 3 * windowBytes;

export class ParityReadAhead {
  /** In order. The first may be in use. */
  private readonly windows: (Range & { loaded: Promise<void> })[] = [];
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
    const { windows } = this;
    while (windows.length > 0 && windows[0].end <= offset) windows.shift();
    while (windows.length < 2) {
      const start = windows.at(-1)?.end ?? offset - (offset % pieceBytes);
      let window = { start, end: start + windowBytes };
      while (window.end - start > pieceBytes && bytesIn(this.placesOf(window)) > maxReadBytes)
        window = { start, end: (start + window.end) / 2 };
      windows.push({ ...window, loaded: (this.last = this.last.then(() => this.load(window))) });
    }
    // A part of the job that lags finds its window read already.
    return offset < windows[0].start ? Promise.resolve() : windows[0].loaded;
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
  private async load(window: Range): Promise<void> {
    const drive = this.disk.link.columns[0].trusted.at(0)?.drive;
    const places = this.placesOf(window);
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
