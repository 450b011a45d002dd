// A stream fills one area after another, or the gaps in it, front to back.
// An area that has no live bytes counts as dead, and a new one has none until the index points at what was written.
// So the stream pins its open area, and each parcel pins its own until its caller has entered the extents.
import { bytesIn, type Range } from '../../layout/base/spans.js';
import type { FlashPart, Store } from '../../layout/cache/cached-store.js';
import { blockBytes, floorToBlock } from '../../layout/disk/disk.js';
import { allDone, type Priority } from '../../layout/disk/drive.js';
import { advance, type Address } from '../../layout/format/geometry.js';
import type { Chain, Place } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import { BlobPack } from '../format/blob.js';
import { encodeBridge } from '../format/header-walk.js';

/** A blob's least step needs this much. */
const minRoomBytes = 2 * blockBytes;

/** Blobs that have their place, and are ready to be written. */
export interface Parcel {
  readonly link: Link;
  readonly bytes: number;
  write(priority: Priority, keep: boolean, forFlash?: FlashPart[]): Promise<void>;
  release(): void;
}

/** An area to fill: all of it, or only these gaps, which are counted from its start. */
export interface Plot extends Place {
  readonly gaps?: readonly Range[];
}

interface OpenPlot extends Place {
  /** What is left, in whole blocks. */
  readonly ranges: { start: number; readonly end: number; nextBlob?: number }[];
  readonly unpin: () => void;
}

export class Stream {
  private open: OpenPlot | undefined;

  constructor(
    private readonly chain: Chain,
    private readonly store: Store,
  ) {}

  get link(): Link | undefined {
    return this.open?.link;
  }

  /** What is left of the open area. */
  get roomBytes(): number {
    return bytesIn(this.open?.ranges ?? []);
  }

  /** Lets `pack` add blobs for one write. `nextArea` is called first, if at all, and may throw. */
  fill(maxBytes: number, nextArea: () => Plot, pack: (into: BlobPack) => void): Parcel | undefined {
    if (this.open && !this.open.link.whole) this.close();
    const { link, area, ranges } = (this.open ??= openPlot(nextArea()));
    const [range] = ranges;
    const { buffers, cipher } = this.chain;
    const addressAt = (offset: number): Address => advance(link.addressOfArea(area), offset);
    const roomBytes = Math.min(maxBytes, range.end - range.start);
    const buffer = buffers.take(roomBytes);
    const blobs = new BlobPack(addressAt(range.start), buffer.subarray(0, roomBytes), cipher);
    pack(blobs);
    if (blobs.filled === 0) return void buffers.give(buffer);
    const blocks = blobs.finish();
    const release = link.areas.pin(area);
    const { end, nextBlob } = range;
    range.nextBlob = undefined;
    if (end - (range.start += blocks.length) < minRoomBytes) ranges.shift();
    if (ranges.length === 0) this.close();
    return {
      link,
      bytes: blocks.length,
      write: (...how) => {
        const written = this.store.write(blobs.address, blocks, ...how).finally(() => buffers.give(buffer));
        if (nextBlob === undefined) return written;
        return allDone([written, this.writeBridge(addressAt(end), addressAt(nextBlob), how[0])]);
      },
      release,
    };
  }

  close(): void {
    this.open?.unpin();
    this.open = undefined;
  }

  /** It goes with a gap's first write, since there may never be a last. */
  private writeBridge(address: Address, next: Address, priority: Priority): Promise<void> {
    return this.chain.buffers.lend(blockBytes, (block) => {
      encodeBridge(block, address, next, this.chain.isSealed);
      return this.store.write(address, block, priority, false, []);
    });
  }
}

function openPlot({ link, area, gaps = [{ start: 0, end: link.geometry.areaBytes(area) }] }: Plot): OpenPlot {
  const ranges = gaps.map(({ start, end }) =>
    end % blockBytes === 0 ? { start, end } : { start, end: floorToBlock(end) - blockBytes, nextBlob: end },
  );
  return { link, area, ranges, unpin: link.areas.pin(area) };
}
