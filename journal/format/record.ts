// A commit record: two copies of a header block, the logged data, then two copies of whatever metadata the
// header had no room for. So one bad sector never takes the metadata.
import { malformed, Packer, Unpacker, type Bytes } from '../../layout/base/packing.js';
import { blockBytes, ceilToBlock } from '../../layout/disk/disk.js';
import { maxId, type Sequence } from '../../layout/format/anchor.js';
import type { Envelopes } from '../../layout/format/envelope.js';
import { maxDisks, type Address } from '../../layout/format/geometry.js';
import { crc32c } from '../../native/addon.js';
import { maxKeyBytes, maxValueBytes, type Changed } from '../api/logical-disk.js';

export const recordMagic = 'DZrc';
/** Of the header, and of the overflow. */
const metadataCopies = 2;
export const headersBytes = metadataCopies * blockBytes;
export const maxRecordBytes = 4 << 20;
/** The envelope, and the header's fields at their longest. */
const headerFieldsBytes = 128;
const inlineBytes = blockBytes - headerFieldsBytes;

/** An area's usage after the record. The last two are 0 for a segment. */
export interface AreaUsage {
  readonly link: number;
  readonly area: number;
  readonly liveBytes: number;
  readonly oDurBytes: number;
  readonly cursor: number;
}

export interface Metadata {
  readonly entries: ReadonlyMap<Bytes, Changed>;
  readonly usage: readonly AreaUsage[];
}

export interface RecordIdentity {
  readonly epoch: number;
  readonly sequence: Sequence;
  readonly address: Address;
  readonly previousMac: Bytes;
  readonly nextId: number;
  /** Whole blocks. */
  readonly dataBytes: number;
}

export interface RecordHeader extends RecordIdentity {
  readonly mac: Bytes;
  readonly dataChecksum: number;
  readonly inline: Bytes;
  readonly overflowBytes: number;
  readonly overflowMac: Bytes;
  readonly nonce: Buffer | undefined;
}

const packer = new Packer();

export function encodeMetadata({ entries, usage }: Metadata): Bytes {
  packer.uint(entries.size);
  for (const [key, value] of entries) {
    packer.bytes(key).uint(Number(value !== null));
    if (value !== null) packer.bytes(value);
  }
  packer.list(usage, (it) => packer.uint(it.link).uint(it.area).uint(it.liveBytes).uint(it.oDurBytes).uint(it.cursor));
  return packer.take();
}

export function decodeMetadata(packed: Bytes): Metadata {
  const what = 'A commit record';
  const from = new Unpacker(packed, what);
  const entries = new Map(from.list((): [Bytes, Changed] => [from.bytes(), from.uint(1) ? from.bytes() : null]));
  for (const [key, value] of entries) {
    if (key.length > maxKeyBytes || (value?.length ?? 0) > maxValueBytes) throw malformed(what);
  }
  const usage = from.list(() => ({
    link: from.uint(maxDisks - 1),
    area: from.uint(),
    liveBytes: from.uint(),
    oDurBytes: from.uint(),
    cursor: from.uint(),
  }));
  return { entries, usage };
}

const bytesOf = (dataBytes: number, overflowBytes: number): number =>
  headersBytes + dataBytes + metadataCopies * ceilToBlock(overflowBytes);

/** The room that must be left after a record's data for so much metadata. */
export const metadataRoomFor = (metadataBytes: number): number => metadataCopies * ceilToBlock(metadataBytes);
export const recordBytesFor = (dataBytes: number, metadataBytes: number): number =>
  bytesOf(dataBytes, Math.max(0, metadataBytes - inlineBytes));
export const recordBytesOf = (header: RecordHeader): number => bytesOf(header.dataBytes, header.overflowBytes);

/** From the record's start. */
export function overflowOffsets(dataBytes: number, overflowBytes: number): number[] {
  return [headersBytes + dataBytes, headersBytes + dataBytes + ceilToBlock(overflowBytes)];
}

/** Completes a record whose data is in place, and returns its MAC. */
export function encodeRecord(record: RecordIdentity, metadata: Bytes, into: Buffer, envelopes: Envelopes): Bytes {
  const overflow = metadata.slice(inlineBytes);
  const [first, second] = overflowOffsets(record.dataBytes, overflow.length);
  const nonce = envelopes.newNonce();
  let overflowMac = '';
  if (overflow.length > 0) {
    into.fill(0, first + into.write(overflow, first, 'latin1'), second);
    overflowMac = envelopes.sealAnnex(into.subarray(first, first + overflow.length), nonce);
    into.copy(into, second, first, second);
  }
  packer.uint(record.epoch).uint(record.sequence).uint(record.address).bytes(record.previousMac).uint(record.nextId);
  packer.uint(record.dataBytes / blockBytes).uint(crc32c(into, headersBytes, first));
  packer.uint(overflow.length).bytes(overflowMac).bytes(metadata.slice(0, inlineBytes));
  const mac = envelopes.sealBlock(recordMagic, packer.take(), into.subarray(0, blockBytes), nonce);
  into.copy(into, blockBytes, 0, blockBytes);
  return mac;
}

export function decodeHeader(block: Buffer, envelopes: Envelopes): RecordHeader | undefined {
  const opened = envelopes.open(recordMagic, block);
  if (!opened) return undefined;
  const from = new Unpacker(opened.body, 'A commit record');
  return {
    mac: opened.mac,
    nonce: opened.nonce,
    epoch: from.uint(),
    sequence: from.uint() as Sequence,
    address: from.uint() as Address,
    previousMac: from.bytes(),
    nextId: from.uint(maxId),
    dataBytes: from.uint(maxRecordBytes / blockBytes) * blockBytes,
    dataChecksum: from.uint(),
    overflowBytes: from.uint(maxRecordBytes),
    overflowMac: from.bytes(),
    inline: from.bytes(),
  };
}

/** Undefined unless the copy is good. */
export const decodeOverflow = (copy: Buffer, header: RecordHeader, envelopes: Envelopes): Bytes | undefined =>
  envelopes.openAnnex(copy, header.overflowMac, header.nonce);
