// A blob is a run of one list's data as it lies on disk: a header, the sums of its chunks, the data, and the
// sums again. An extent in the index points to part of one, and carries the checksum of its sums.
// In an encrypted pool each chunk is sealed, and the sums are the blob's nonce and the chunks' tags.
// The headers are the summary from which the mover learns whose data an area holds.
import type { Bytes } from '../../layout/base/packing.js';
import { blockBytes, ceilToBlock } from '../../layout/disk/disk.js';
import { nonceBytes, tagBytes, type Cipher } from '../../layout/format/cipher.js';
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
/** The rest of a chunk's nonce is its number. */
export const blobNonceBytes = 16;

export interface BlobHeader {
  readonly list: Id;
  /** Of the blob's first byte, in the list. */
  readonly offset: number;
  readonly length: number;
}

export interface Blob extends BlobHeader {
  readonly address: Address;
  readonly checksum: number;
  /** Undefined unless the pool is encrypted. */
  readonly nonce: Bytes | undefined;
}

/** A plain blob of one chunk stores no sums: the checksum of its one sum is enough. */
export function sumsBytesFor(length: number, isSealed: boolean): number {
  const chunks = Math.ceil(length / chunkBytes);
  return isSealed ? blobNonceBytes + chunks * tagBytes : chunks > 1 ? chunks * sumBytes : 0;
}

export const blobBytesFor = (length: number, isSealed: boolean): number =>
  blobHeaderBytes + 2 * sumsBytesFor(length, isSealed) + length;
export const maxSumsBytes = sumsBytesFor(maxBlobDataBytes, true);
export const sumsBytesOf = ({ length, nonce }: Blob): number => sumsBytesFor(length, nonce !== undefined);
export const blobBytesOf = ({ length, nonce }: Blob): number => blobBytesFor(length, nonce !== undefined);
export const rangeOf = (blob: Blob): [start: Address, end: Address] => [
  blob.address,
  advance(blob.address, blobBytesOf(blob)),
];
export const sumsAddressOf = (blob: Blob): Address => advance(blob.address, blobHeaderBytes);
export const dataAddressOf = (blob: Blob): Address => advance(sumsAddressOf(blob), sumsBytesOf(blob));

const computed = Buffer.allocUnsafeSlow(maxSumsBytes);
const chunkNonce = Buffer.alloc(nonceBytes);
const ownHeader = Buffer.alloc(blobHeaderBytes);
/** A chunk is bound to its blob's list, offset and length. */
const chunkContext = ownHeader.subarray(0, field.checksum);

/** Keyed in an encrypted pool, or a copy of the sums that someone has changed could pass for the good one. */
export const checksumOf = (sums: Buffer, bytes: number, cipher: Cipher | undefined): number =>
  cipher ? Buffer.from(cipher.macOf('sums', sums.subarray(0, bytes)), 'latin1').readUInt32LE() : crc32c(sums, 0, bytes);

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

/** The offset of the first header after the start of `bytes`, which lie at `address`. */
export function nextHeaderIn(bytes: Buffer, address: Address): number | undefined {
  for (let at = 1; at + blobHeaderBytes <= bytes.length; at++) {
    const length = bytes.readUInt32LE(at + field.length);
    if (length > 0 && length <= maxBlobDataBytes && decodeBlobHeader(bytes.subarray(at), advance(address, at)))
      return at;
  }
  return undefined;
}

/** Seals or opens `data`, which is whole chunks from `first` on. Stops at the first that `each` refuses. */
export function everyChunk(
  blob: BlobHeader & { readonly nonce: Bytes | undefined },
  sums: Buffer,
  first: number,
  data: Buffer,
  each: (chunk: Buffer, tag: Buffer, nonce: Buffer, context: Buffer) => boolean,
): boolean {
  encodeBlobHeader(blob, 0 as Address, ownHeader, 0);
  chunkNonce.write(blob.nonce!, 0, blobNonceBytes, 'latin1');
  for (let at = 0, nth = first; at < data.length; at += chunkBytes, nth++) {
    const tagAt = blobNonceBytes + nth * tagBytes;
    chunkNonce.writeUInt32LE(nth, blobNonceBytes);
    const tag = sums.subarray(tagAt, tagAt + tagBytes);
    if (!each(data.subarray(at, at + chunkBytes), tag, chunkNonce, chunkContext)) return false;
  }
  return true;
}

/** Returns the nonce, and leaves the sums in `computed`. */
function sealChunks(header: BlobHeader, data: Buffer, cipher: Cipher): Bytes {
  const nonce = cipher.random(blobNonceBytes).toString('latin1');
  computed.write(nonce, 'latin1');
  everyChunk({ ...header, nonce }, computed, 0, data, (...parts) => (cipher.chunks.seal(...parts), true));
  return nonce;
}

/** Packs blobs, end to end, for one write. */
export class BlobPack {
  /** Setting it back takes the last blobs out again. */
  filled = 0;

  constructor(
    readonly address: Address,
    private readonly buffer: Buffer,
    private readonly cipher: Cipher | undefined,
  ) {}

  get roomBytes(): number {
    return this.buffer.length - this.filled;
  }

  /** How much of `wanted` the next blob can hold. It is cut at a chunk's end, so this may be 0. */
  fit(wanted: number): number {
    const length = Math.min(wanted, maxBlobDataBytes);
    const isSealed = this.cipher !== undefined;
    if (blobBytesFor(length, isSealed) <= this.roomBytes) return length;
    const perChunk = chunkBytes + 2 * (isSealed ? tagBytes : sumBytes);
    return Math.max(0, Math.floor((this.roomBytes - blobBytesFor(0, isSealed)) / perChunk)) * chunkBytes;
  }

  add(header: BlobHeader, copyData: (into: Buffer, at: number) => void): Blob {
    const { buffer, filled, cipher } = this;
    const { list, offset, length } = header;
    const address = advance(this.address, filled);
    const sumsBytes = sumsBytesFor(length, cipher !== undefined);
    const dataAt = filled + blobHeaderBytes + sumsBytes;
    encodeBlobHeader(header, address, buffer, filled);
    copyData(buffer, dataAt);
    const nonce = cipher && sealChunks(header, buffer.subarray(dataAt, dataAt + length), cipher);
    if (!cipher) chunkSums(buffer, dataAt, dataAt + length, computed, 0);
    for (let i = 0; i < sumsBytes; i++) buffer[dataAt - sumsBytes + i] = buffer[dataAt + length + i] = computed[i];
    this.filled = dataAt + length + sumsBytes;
    return {
      list,
      offset,
      length,
      address,
      checksum: checksumOf(computed, Math.max(sumBytes, sumsBytes), cipher),
      nonce,
    };
  }

  /** The whole blocks to write. */
  finish(): Buffer {
    const end = ceilToBlock(this.filled);
    return this.buffer.fill(0, this.filled, end).subarray(0, end);
  }
}
