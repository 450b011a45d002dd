// Which copies each structure has on its link, as offsets. A mirror doubles each again, and `Link.recover` finds
// a good one among them all and mends the others (invariant 4).
import { blockBytes } from '../../layout/disk/disk.js';
import { advance, offsetOf, type Address, type Geometry } from '../../layout/format/geometry.js';
import { dataAddressOf, sumsAddressOf, type Blob } from './blob.js';
import { overflowOffsets, type RecordHeader } from './record.js';

/** Nodes fill the first half of an index segment, and lie again in the second. */
export const nodeHalfBytes = ({ segmentBytes }: Geometry): number => segmentBytes / 2;
export const nodeCopyCount = 2;

export const nodeCopies = (geometry: Geometry, address: Address): number[] => [
  offsetOf(address),
  offsetOf(address) + nodeHalfBytes(geometry),
];

/** A blob's sums lie before its data and after it. */
export const sumsCopies = (blob: Blob): Address[] => [sumsAddressOf(blob), advance(dataAddressOf(blob), blob.length)];

/** Of a record that begins at `offset`. */
export const headerCopies = (offset: number): number[] => [offset, offset + blockBytes];

export const overflowCopies = (offset: number, { dataBytes, overflowBytes }: RecordHeader): number[] =>
  overflowOffsets(dataBytes, overflowBytes).map((at) => offset + at);
