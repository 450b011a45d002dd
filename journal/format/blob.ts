// A blob is a run of one list's data as it lies on disk: a header, the sums of its chunks, the data, and the
// sums again. An extent in the index points to part of one, and carries the checksum of its sums.
// The headers are the summary from which the mover learns whose data an area holds.
import { blockBytes, ceilToBlock } from '../../layout/disk/disk.js';
import { advance, type Address } from '../../layout/format/geometry.js';
import { chunkSums, crc32c } from '../../native/addon.js';
import type { Id } from '../api/keys.js';
import { maxListBytes } from '../api/logical-disk.js';

export const chunkBytes = blockBytes;
export const maxBlobDataBytes = 1 << 20;
export const sumBytes = 4;
const field = { list: 0, offset: 6, length: 14, checksum: 18 } as const;
const idBytes = 6;
export const blobHeaderBytes = 22;

export interface BlobHeader {
  readonly list: Id;
  /** Of the blob's first byte, in the list. */
  readonly offset: number;
  readonly length: number;
}

export interface Blob extends BlobHeader {
  readonly address: Address;
  readonly checksum: number;
}

/** A blob of one chunk stores no sums: the checksum of its one sum is enough. */
export const sumsBytesOf = (length: number): number =>
  length > chunkBytes ? Math.ceil(length / chunkBytes) * sumBytes : 0;
export const blobBytesOf = (length: number): number => blobHeaderBytes + 2 * sumsBytesOf(length) + length;
export const rangeOf = ({ address, length }: Blob): [start: Address, end: Address] => [
  address,
  advance(address, blobBytesOf(length)),
];
export const sumsAddressOf = (blob: Blob): Address => advance(blob.address, blobHeaderBytes);
export const dataAddressOf = (blob: Blob): Address => advance(sumsAddressOf(blob), sumsBytesOf(blob.length));

const computed = Buffer.allocUnsafeSlow((maxBlobDataBytes / chunkBytes) * sumBytes);

/** Seeded with the address, so that a header passes only where it was written. */
const headerChecksum = (bytes: Buffer, at: number, address: Address): number =>
  crc32c(bytes, at, at + field.checksum, address >>> 0);

export function encodeBlobHeader({ list, offset, length }: BlobHeader, address: Address, into: Buffer, at: number) {
  into.writeUIntLE(list, at + field.list, idBytes);
  into.writeUInt32LE(offset >>> 0, at + field.offset);
  into.writeUInt32LE(Math.floor(offset / 2 ** 32), at + field.offset + 4);
  into.writeUInt32LE(length, at + field.length);
  into.writeUInt32LE(headerChecksum(into, at, address), at + field.checksum);
}

export function decodeBlobHeader(bytes: Buffer, address: Address): BlobHeader | undefined {
  const length = bytes.readUInt32LE(field.length);
  const offset = bytes.readUInt32LE(field.offset) + bytes.readUInt32LE(field.offset + 4) * 2 ** 32;
  if (length === 0 || length > maxBlobDataBytes || offset + length > maxListBytes) return undefined;
  if (bytes.readUInt32LE(field.checksum) !== headerChecksum(bytes, 0, address)) return undefined;
  return { list: bytes.readUIntLE(field.list, idBytes) as Id, offset, length };
}

/** Packs blobs, end to end, for one write. */
export class BlobPack {
  /** Setting it back takes the last blobs out again. */
  filled = 0;

  constructor(
    readonly address: Address,
    private readonly buffer: Buffer,
  ) {}

  get roomBytes(): number {
    return this.buffer.length - this.filled;
  }

  /** How much of `wanted` the next blob can hold. It is cut at a chunk's end, so this may be 0. */
  fit(wanted: number): number {
    const length = Math.min(wanted, maxBlobDataBytes);
    if (blobBytesOf(length) <= this.roomBytes) return length;
    return Math.max(0, Math.floor((this.roomBytes - blobHeaderBytes) / (chunkBytes + 2 * sumBytes))) * chunkBytes;
  }

  add(header: BlobHeader, copyData: (into: Buffer, at: number) => void): Blob {
    const { buffer, filled } = this;
    const { list, offset, length } = header;
    const address = advance(this.address, filled);
    const sumsBytes = sumsBytesOf(length);
    const dataAt = filled + blobHeaderBytes + sumsBytes;
    encodeBlobHeader(header, address, buffer, filled);
    copyData(buffer, dataAt);
    chunkSums(buffer, dataAt, dataAt + length, computed, 0);
    for (let i = 0; i < sumsBytes; i++) buffer[dataAt - sumsBytes + i] = buffer[dataAt + length + i] = computed[i];
    this.filled += blobBytesOf(length);
    return { list, offset, length, address, checksum: crc32c(computed, 0, Math.max(sumBytes, sumsBytes)) };
  }

  /** The whole blocks to write. */
  finish(): Buffer {
    const end = ceilToBlock(this.filled);
    return this.buffer.fill(0, this.filled, end).subarray(0, end);
  }
}
