// A quick look at the file data of a link, in the order in which it lies. The blobs' headers say whose it is, and the
// index whether it lives. It pins nothing and mends nothing: an area passes only if all its live bytes were found intact.
import { nextTurn } from '../../layout/base/host.js';
import type { Job } from '../../layout/base/job.js';
import type { Range } from '../../layout/base/spans.js';
import { sweep, type Remainder, type Stop } from '../../layout/base/sweep.js';
import { allDone, succeeds } from '../../layout/disk/drive.js';
import { addressOf } from '../../layout/format/geometry.js';
import { Use } from '../../layout/pool/areas.js';
import type { Link } from '../../layout/pool/link.js';
import type { Side } from '../../layout/pool/sides.js';
import { attempt } from '../api/attempt.js';
import { isIntact } from '../format/blob-check.js';
import { blobBytesFor, blobHeaderBytes, decodeBlobHeader, maxBlobDataBytes } from '../format/blob.js';
import { lengthOf, storedBytesOf } from '../format/extent.js';
import { HeaderWalk } from '../format/header-walk.js';
import { extentsAt } from '../format/kept.js';
import type { LiveData } from './live-walk.js';

const blobsPerTurn = 128;
/** For a blob that lies in several pieces. */
const joined = Buffer.allocUnsafeSlow(blobBytesFor(maxBlobDataBytes, true));

export interface AreaSift {
  readonly link: Link;
  readonly left: Remainder;
  readonly sides: readonly Side[];
  goesOn(): boolean;
  /** Hears of the file data in each area that passes. */
  advance(bytes: number): void;
}

export function siftAreas(live: LiveData, { link, left, sides, goesOn, advance }: AreaSift, job: Job): Promise<void> {
  const { areas, geometry } = link;
  const unitFrom = (offset: number): (Range & { area: number }) | undefined => {
    for (let area = Math.max(0, geometry.areaAt(offset)); area < geometry.areas; area++) {
      if (areas.live[area] === 0 || (areas.use[area] !== Use.data && areas.use[area] !== Use.log)) continue;
      return { area, start: geometry.startOf(area), end: geometry.startOf(area) + geometry.areaBytes(area) };
    }
    return undefined;
  };
  function* stops(): Generator<Stop> {
    for (const unit of left.units(unitFrom, goesOn)) {
      const [liveBytes, arrivals] = [areas.live[unit.area], areas.arrivals[unit.area]];
      const used = { start: unit.start, end: unit.start + areas.usedBytesOf(unit.area) };
      const scans = sides.map((side) => new AreaScan(live, link, side, used, liveBytes));
      const leave = (isComplete: boolean): void => {
        const isUnchanged = areas.live[unit.area] === liveBytes && areas.arrivals[unit.area] === arrivals;
        const isSound = isUnchanged && scans.every((scan) => scan.unfoundBytes === 0);
        for (const scan of scans) scan.dropPieces(Infinity);
        if (isComplete) left.note(unit, isSound);
        if (isComplete && isSound) advance(scans[0].dataBytes);
      };
      yield { ...used, visit: (piece) => allDone(scans.map((scan) => scan.take(piece))), leave };
    }
  }
  return sweep(stops(), job, geometry.columns);
}

/** One side of one area. */
class AreaScan {
  dataBytes = 0;
  private hasFault = false;
  private readonly walk: HeaderWalk;
  private readonly pieces: (Range & { buffer: Buffer })[] = [];
  private turn = Promise.resolve();

  constructor(
    private readonly live: LiveData,
    private readonly link: Link,
    private readonly side: Side,
    private readonly used: Range,
    /** Counted as `Areas.live` is. */
    public unfoundBytes: number,
  ) {
    this.walk = new HeaderWalk(used.start);
  }

  async take(piece: Range): Promise<void> {
    const { lifecycle } = this.live;
    lifecycle.throwIfClosing();
    if (this.hasFault || this.unfoundBytes === 0) return;
    const buffer = lifecycle.chain.buffers.take(piece.end - piece.start);
    this.pieces.push({ ...piece, buffer });
    const read = this.link.read(piece.start, buffer.subarray(0, piece.end - piece.start), {
      priority: 'job',
      side: this.side,
    });
    const scanned = allDone([this.turn, read]).then(() => this.scanTo(piece.end));
    await (this.turn = succeeds(scanned).then((isRead) => void (this.hasFault ||= !isRead)));
  }

  /** Those that end by this offset. */
  dropPieces(offset: number): void {
    const { buffers } = this.live.lifecycle.chain;
    while (this.pieces.length > 0 && this.pieces[0].end <= offset) buffers.give(this.pieces.shift()!.buffer);
  }

  private async scanTo(end: number): Promise<void> {
    const scanSome = (): boolean => {
      for (let count = 0; count < blobsPerTurn; count++) if (!this.scanOne(end)) return false;
      return true;
    };
    while (await attempt(scanSome)) await nextTurn(this.live.lifecycle.clock);
    this.dropPieces(Math.min(this.walk.at, end));
  }

  /** False if it needs bytes past `end`, or none. May wait. */
  private scanOne(end: number): boolean {
    const { walk } = this;
    const { at } = walk;
    if (this.hasFault || this.unfoundBytes === 0 || at + blobHeaderBytes > end) return false;
    const address = addressOf(this.link.number, at);
    const header = decodeBlobHeader(this.bytesAt(at, blobHeaderBytes), address);
    const { cipher, isSealed } = this.live.lifecycle.chain;
    const next = header ? at + blobBytesFor(header.length, isSealed) : Infinity;
    if (!header || next > this.used.end) return (walk.step(undefined), true);
    if (next > end) return false;
    const found = extentsAt(this.live.index, address, header.list, header.offset, header.offset + header.length);
    let bytes: Buffer | undefined;
    for (const extent of found) {
      if (!isIntact(extent, (bytes ??= this.bytesAt(at, next - at)), address, cipher)) return !(this.hasFault = true);
      this.unfoundBytes -= storedBytesOf(extent);
      this.dataBytes += lengthOf(extent);
    }
    if (found.length > 0) walk.stepOverLive(next - at);
    else walk.step(next - at);
    return true;
  }

  /** Good until the next call. */
  private bytesAt(offset: number, length: number): Buffer {
    for (const { start, end, buffer } of this.pieces) {
      if (end <= offset || offset + length <= start) continue;
      const part = buffer.subarray(Math.max(0, offset - start), Math.min(end, offset + length) - start);
      if (part.length === length) return part;
      part.copy(joined, Math.max(0, start - offset));
    }
    return joined.subarray(0, length);
  }
}
