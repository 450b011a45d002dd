// Whether a blob's bytes are intact. Invariant 4: no file data reaches a caller but through one of these checks.
import { advance, type Address } from '../../layout/format/geometry.js';
import { chunkSums, crc32c } from '../../native/addon.js';
import {
  blobHeaderBytes,
  chunkBytes,
  dataAddressOf,
  encodeBlobHeader,
  maxBlobDataBytes,
  sumBytes,
  sumsBytesOf,
  type Blob,
} from './blob.js';
import { sumsCopies } from './copies.js';
import type { Extent } from './extent.js';

/** The whole chunks of a blob that hold an extent. */
export interface Chunks {
  readonly first: number;
  readonly address: Address;
  readonly bytes: number;
}

export function chunksOf({ blob, start, end }: Extent): Chunks {
  const first = Math.floor((start - blob.offset) / chunkBytes);
  const bytes = Math.min(blob.length, Math.ceil((end - blob.offset) / chunkBytes) * chunkBytes) - first * chunkBytes;
  return { first, address: advance(dataAddressOf(blob), first * chunkBytes), bytes };
}

const computed = Buffer.allocUnsafeSlow((maxBlobDataBytes / chunkBytes) * sumBytes);

export const sumsMatch = (blob: Blob, sums: Buffer): boolean =>
  blob.length <= chunkBytes || crc32c(sums, 0, sumsBytesOf(blob.length)) === blob.checksum;

/** Checks the first `bytes` of `data`, whole chunks from `firstChunk` on, against sums that have been verified. */
export function chunksMatch(blob: Blob, sums: Buffer, firstChunk: number, data: Buffer, bytes: number): boolean {
  chunkSums(data, 0, bytes, computed, 0);
  if (blob.length <= chunkBytes) return crc32c(computed, 0, sumBytes) === blob.checksum;
  const length = Math.ceil(bytes / chunkBytes) * sumBytes;
  return computed.compare(sums, firstChunk * sumBytes, firstChunk * sumBytes + length, 0, length) === 0;
}

/** The first `chunks.bytes` of `data`, given sums that are not yet verified. */
export const dataMatches = (blob: Blob, sums: Buffer, chunks: Chunks, data: Buffer): boolean =>
  sumsMatch(blob, sums) && chunksMatch(blob, sums, chunks.first, data, chunks.bytes);

export function headerOf(blob: Blob): Buffer {
  const header = Buffer.alloc(blobHeaderBytes);
  encodeBlobHeader(blob, blob.address, header, 0);
  return header;
}

/** Every copy of all that an extent needs. `bytes` were read from `start`, and hold its whole blob. */
export function isIntact(extent: Extent, bytes: Buffer, start: Address): boolean {
  const { blob } = extent;
  const part = (address: number, length: number): Buffer => bytes.subarray(address - start, address - start + length);
  const [sums, again] = sumsCopies(blob).map((address) => part(address, sumsBytesOf(blob.length)));
  const chunks = chunksOf(extent);
  const isWhole = part(blob.address, blobHeaderBytes).equals(headerOf(blob)) && sums.equals(again);
  return isWhole && dataMatches(blob, sums, chunks, part(chunks.address, chunks.bytes));
}

/** Whether all that could be read is right. `bytesAt` gives undefined for the rest. */
export function showsNoTear(blob: Blob, bytesAt: (address: number, bytes: number) => Buffer | undefined): boolean {
  const sumsBytes = sumsBytesOf(blob.length);
  const data = dataAddressOf(blob);
  const copies = sumsCopies(blob).flatMap((address) => bytesAt(address, sumsBytes) ?? []);
  const sums = copies.find((copy) => sumsMatch(blob, copy));
  if (!sums) return copies.length === 0;
  for (let at = 0; at < blob.length; at += chunkBytes) {
    const chunk = bytesAt(data + at, Math.min(chunkBytes, blob.length - at));
    if (chunk && !chunksMatch(blob, sums, at / chunkBytes, chunk, chunk.length)) return false;
  }
  return true;
}
