// A stream fills one area after another, front to back.
// An area that has no live bytes counts as dead, and a new one has none until the index points at what was written.
// So the stream pins its open area, and each parcel pins its own until its caller has entered the extents.
import type { FlashPart, Store } from '../../layout/cache/cached-store.js';
import { blockBytes } from '../../layout/disk/disk.js';
import type { Priority } from '../../layout/disk/drive.js';
import { advance } from '../../layout/format/geometry.js';
import type { Chain, Place } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import { BlobPack } from '../format/blob.js';

/** A blob's least step needs this much. */
const minRoomBytes = 2 * blockBytes;

/** Blobs that have their place, and are ready to be written. */
export interface Parcel {
  readonly link: Link;
  readonly bytes: number;
  write(priority: Priority, keep: boolean, forFlash?: FlashPart[]): Promise<void>;
  release(): void;
}

export class Stream {
  private open: (Place & { filled: number; unpin: () => void }) | undefined;

  constructor(
    private readonly chain: Chain,
    private readonly store: Store,
  ) {}

  get link(): Link | undefined {
    return this.open?.link;
  }

  /** What is left of the open area. */
  get roomBytes(): number {
    const { open } = this;
    return open ? open.link.geometry.areaBytes(open.area) - open.filled : 0;
  }

  /** Lets `pack` add blobs for one write. `nextArea` is called first, if at all, and may throw. */
  fill(maxBytes: number, nextArea: () => Place, pack: (into: BlobPack) => void): Parcel | undefined {
    if (this.open && !this.open.link.whole) this.close();
    if (!this.open) {
      const place = nextArea();
      this.open = { ...place, filled: 0, unpin: place.link.areas.pin(place.area) };
    }
    const { open, store } = this;
    const { link, area } = open;
    const { buffers, cipher } = this.chain;
    const areaBytes = link.geometry.areaBytes(area);
    const roomBytes = Math.min(maxBytes, areaBytes - open.filled);
    const buffer = buffers.take(roomBytes);
    const blobs = new BlobPack(advance(link.addressOfArea(area), open.filled), buffer.subarray(0, roomBytes), cipher);
    pack(blobs);
    if (blobs.filled === 0) return void buffers.give(buffer);
    const blocks = blobs.finish();
    const release = link.areas.pin(area);
    if (areaBytes - (open.filled += blocks.length) < minRoomBytes) this.close();
    return {
      link,
      bytes: blocks.length,
      write: (...how) => store.write(blobs.address, blocks, ...how).finally(() => buffers.give(buffer)),
      release,
    };
  }

  close(): void {
    this.open?.unpin();
    this.open = undefined;
  }
}
