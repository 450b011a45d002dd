// How the blobs of an area are found without the index. They lie end to end, and each write begins at a block.
// A write into a gap may begin inside a dead blob whose header still stands, so every block there is looked at too.
// It also overwrites the headers that led to the live blob after the gap. A bridge in the gap's last block replaces them.
import { blockBytes, floorToBlock } from '../../layout/disk/disk.js';
import { advance, type Address } from '../../layout/format/geometry.js';
import { tablesId } from '../api/keys.js';
import { blobBytesFor, chunkBytes, encodeBlobHeader } from './blob.js';

export class HeaderWalk {
  /** Of the last blob that was found. */
  private end = 0;

  constructor(
    /** Where the next header may lie. */
    public at: number,
  ) {}

  /** `blobBytes` is undefined if there was no header. */
  step(blobBytes: number | undefined): void {
    const { at } = this;
    if (blobBytes !== undefined) this.end = at + blobBytes;
    this.at = Math.min(floorToBlock(at) + blockBytes, this.end > at ? this.end : Infinity);
  }

  /** Nothing lies inside a blob that lives. */
  stepOverLive(blobBytes: number): void {
    this.at = this.end = this.at + blobBytes;
  }
}

/** The block at `address`, with headers of no list that lead to `next`, which lies in the block after it. */
export function encodeBridge(into: Buffer, address: Address, next: Address, isSealed: boolean): void {
  const [least, most] = [1, chunkBytes].map((length) => blobBytesFor(length, isSealed));
  const span = next - address;
  const starts = span <= most ? [0] : [0, Math.max(least, span - most)];
  into.fill(0);
  starts.forEach((at, nth) => {
    const length = (starts.at(nth + 1) ?? span) - at - least + 1;
    encodeBlobHeader({ list: tablesId, offset: 0, length }, advance(address, at), into, at);
  });
}
