// An extent maps a range of a list to part of a blob. It is keyed by its end, so that a forward scan
// from any offset finds the extent that covers it.
import { malformed, Packer, Unpacker, type Bytes } from '../../layout/base/packing.js';
import { clustersOf, type Cluster } from '../../layout/format/clusters.js';
import type { Address } from '../../layout/format/geometry.js';
import { idOf, JournalKind, kindOf, numberedKey, numberOf, type Id } from '../api/keys.js';
import { maxListBytes, type Entry, type View } from '../api/logical-disk.js';
import { maxBlobDataBytes, rangeOf, type Blob } from './blob.js';

export interface Extent {
  readonly blob: Blob;
  readonly start: number;
  readonly end: number;
  readonly oDur: boolean;
}

export const lengthOf = (extent: Extent): number => extent.end - extent.start;
export const wholeOf = (blob: Blob, oDur: boolean): Extent => ({
  blob,
  start: blob.offset,
  end: blob.offset + blob.length,
  oDur,
});
export const clip = (extent: Extent, from: number, to: number): Extent =>
  from <= extent.start && extent.end <= to
    ? extent
    : { blob: extent.blob, start: Math.max(extent.start, from), end: Math.min(extent.end, to), oDur: extent.oDur };

export const extentKey = (list: Id, end: number): Bytes => numberedKey(list, JournalKind.extent, end);

const packer = new Packer();

export function encodeExtent({ blob, start, end, oDur }: Extent): Bytes {
  packer.uint(2 * (end - start) + Number(oDur));
  packer.uint(start - blob.offset).uint(blob.offset + blob.length - end);
  return packer.uint(blob.address).uint(blob.checksum).take();
}

export function decodeExtent({ key, value }: Entry): Extent {
  const from = new Unpacker(value, 'An extent');
  const end = numberOf(key);
  const lengthAndFlag = from.uint(2 * maxBlobDataBytes + 1);
  const start = end - (lengthAndFlag >>> 1);
  const offset = start - from.uint();
  const length = end + from.uint() - offset;
  if (!(start < end && offset >= 0 && length <= maxBlobDataBytes && end <= maxListBytes)) throw malformed('An extent');
  const blob = { list: idOf(key), offset, length, address: from.uint() as Address, checksum: from.uint() };
  // Flags may follow. None is defined, and each will come with a feature.
  if (!from.done) from.uint(0);
  return { blob, start, end, oDur: (lengthAndFlag & 1) === 1 };
}

/** Up to `limit` extents that overlap `from..to`, in order and unclipped. May wait. */
export function extentsIn(records: View, list: Id, from: number, to: number, limit = Infinity): Extent[] {
  const extents: Extent[] = [];
  const endKey = extentKey(list, Math.min(maxListBytes, to + maxBlobDataBytes) + 1);
  // Most ranges hold one extent or none, so start small.
  for (let at = from, step = 1; at < to && extents.length < limit; step = Math.min(8 * step, 256)) {
    const wanted = Math.min(step, limit - extents.length);
    const entries = records.scan(extentKey(list, at + 1), endKey, wanted);
    for (const entry of entries) {
      const extent = decodeExtent(entry);
      if (extent.start >= to) return extents;
      extents.push(extent);
      at = extent.end;
    }
    if (entries.length < wanted) break;
  }
  return extents;
}

/** By their whole blobs. */
export const clustersOfExtents = (extents: Extent[]): Cluster<Extent>[] =>
  clustersOf(extents, ({ blob }) => rangeOf(blob));

/** The data that an entry of the index points at. */
export const extentsOfEntry = (entry: Entry): Extent[] =>
  kindOf(entry.key) === JournalKind.extent ? [decodeExtent(entry)] : [];
