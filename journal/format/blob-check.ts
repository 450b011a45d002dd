// Whether a blob's bytes are intact. Invariant 4: no file data reaches a caller but through one of these checks.
import { Cipher } from '../../layout/format/cipher.js';
import { advance, type Address } from '../../layout/format/geometry.js';
import { chunkSums, crc32c } from '../../native/addon.js';
import {
  blobHeaderBytes,
  checksumOf,
  chunkBytes,
  dataAddressOf,
  encodeBlobHeader,
  everyChunk,
  maxBlobDataBytes,
  sumBytes,
  sumsBytesOf,
  type Blob,
} from './blob.js';
import { sumsCopies } from './copies.js';
import type { Extent } from './extent.js';

type MaybeCipher = Cipher | undefined;
/** Gives undefined for what cannot be read. */
type BytesAt = (address: number, bytes: number) => Buffer | undefined;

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

const opened = Buffer.allocUnsafeSlow(chunkBytes);

export const sumsMatch = (blob: Blob, sums: Buffer, cipher: MaybeCipher): boolean =>
  sumsBytesOf(blob) === 0 || checksumOf(sums, sumsBytesOf(blob), cipher) === blob.checksum;

/** Checks the first `bytes` of `data`, whole chunks from `first` on, against sums that have been verified. */
export function chunksMatch(blob: Blob, sums: Buffer, first: number, data: Buffer, bytes: number, cipher: MaybeCipher) {
  if (cipher) {
    return everyChunk(blob, sums, first, data.subarray(0, bytes), (chunk, ...seal) =>
      cipher.chunks.open(chunk, ...seal, opened.subarray(0, chunk.length)),
    );
  }
  chunkSums(data, 0, bytes, computed, 0);
  if (blob.length <= chunkBytes) return crc32c(computed, 0, sumBytes) === blob.checksum;
  const length = Math.ceil(bytes / chunkBytes) * sumBytes;
  return computed.compare(sums, first * sumBytes, first * sumBytes + length, 0, length) === 0;
}

/** The first `chunks.bytes` of `data`, given sums that are not yet verified. */
export const dataMatches = (blob: Blob, sums: Buffer, chunks: Chunks, data: Buffer, cipher: MaybeCipher): boolean =>
  sumsMatch(blob, sums, cipher) && chunksMatch(blob, sums, chunks.first, data, chunks.bytes, cipher);

/** The same, and leaves in `data` what the file holds. */
export function openData(blob: Blob, sums: Buffer, chunks: Chunks, data: Buffer, cipher: MaybeCipher): boolean {
  if (!cipher) return dataMatches(blob, sums, chunks, data, cipher);
  return everyChunk(blob, sums, chunks.first, data.subarray(0, chunks.bytes), (chunk, ...seal) =>
    cipher.chunks.open(chunk, ...seal, chunk),
  );
}

export function headerOf(blob: Blob): Buffer {
  const header = Buffer.alloc(blobHeaderBytes);
  encodeBlobHeader(blob, blob.address, header, 0);
  return header;
}

/** Every copy of all that an extent needs. `bytes` were read from `start`, and hold its whole blob. */
export function isIntact(extent: Extent, bytes: Buffer, start: Address, cipher: MaybeCipher): boolean {
  const { blob } = extent;
  const part = (address: number, length: number): Buffer => bytes.subarray(address - start, address - start + length);
  const [sums, again] = sumsCopies(blob).map((address) => part(address, sumsBytesOf(blob)));
  const chunks = chunksOf(extent);
  const isWhole = part(blob.address, blobHeaderBytes).equals(headerOf(blob)) && sums.equals(again);
  return isWhole && dataMatches(blob, sums, chunks, part(chunks.address, chunks.bytes), cipher);
}

function* readableChunks(blob: Blob, sums: Buffer, cipher: MaybeCipher, bytesAt: BytesAt) {
  for (let at = 0; at < blob.length; at += chunkBytes) {
    const address = advance(dataAddressOf(blob), at);
    const chunk = bytesAt(address, Math.min(chunkBytes, blob.length - at));
    if (!chunk) continue;
    yield {
      address,
      bytes: chunk.length,
      isRight: chunksMatch(blob, sums, at / chunkBytes, chunk, chunk.length, cipher),
    };
  }
}

/** Those of its header, copies of sums and chunks that are right. */
export function soundPartsOf(blob: Blob, cipher: MaybeCipher, bytesAt: BytesAt): [Address, number][] {
  const sumsBytes = sumsBytesOf(blob);
  const copies = sumsCopies(blob).filter((address) => {
    const copy = bytesAt(address, sumsBytes);
    return copy && sumsMatch(blob, copy, cipher);
  });
  const parts = copies.map((address): [Address, number] => [address, sumsBytes]);
  if (bytesAt(blob.address, blobHeaderBytes)?.equals(headerOf(blob))) parts.push([blob.address, blobHeaderBytes]);
  const sums = copies.length > 0 && bytesAt(copies[0], sumsBytes);
  for (const { address, bytes, isRight } of sums ? readableChunks(blob, sums, cipher, bytesAt) : [])
    if (isRight) parts.push([address, bytes]);
  return parts;
}

/** Whether all that could be read is right. */
export function showsNoTear(blob: Blob, cipher: MaybeCipher, bytesAt: BytesAt): boolean {
  const copies = sumsCopies(blob).flatMap((address) => bytesAt(address, sumsBytesOf(blob)) ?? []);
  const sums = copies.find((copy) => sumsMatch(blob, copy, cipher));
  return sums ? [...readableChunks(blob, sums, cipher, bytesAt)].every(({ isRight }) => isRight) : copies.length === 0;
}
