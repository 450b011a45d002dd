// Where things lie on a link: anchors at both ends, and between them groups of one log and some segments.
// Logs and segments are both "areas", numbered from 0 in the order they lie.
import { DozeError } from '../base/errors.js';
import { malformed, type Packer, type Unpacker } from '../base/packing.js';
import { blockBytes, ceilToBlock } from '../disk/disk.js';
import type { FormatOptions } from './options.js';

/** A byte of the pool: its link's number times `maxLinkBytes`, plus its offset in the link. */
export type Address = number & { readonly brand: 'Address' };

export const maxDisks = 64;
/** Six bits of link number and 47 of offset fill a safe integer. */
export const maxLinkBytes = 2 ** 47;
export const addressOf = (link: number, offset: number): Address => (link * maxLinkBytes + offset) as Address;
export const linkNumberOf = (address: Address): number => Math.floor(address / maxLinkBytes);
export const offsetOf = (address: Address): number => address - linkNumberOf(address) * maxLinkBytes;
export const advance = (address: Address, bytes: number): Address => (address + bytes) as Address;

const KiB = 1024;
const MiB = 1024 * KiB;
export const minDiskBytes = 16 * MiB;
/** The directory of a cache this large takes 60 MiB of memory. */
export const maxFlashCacheBytes = 256 * 1024 * MiB;
/** Kept at each end of a disk for its label. It also covers the places where other formats have their signatures. */
export const labelRegionBytes = 128 * KiB;
export const anchorSlotBytes = 128 * KiB;
export const anchorSlotsPerEnd = 2;
const anchorRegionBytes = anchorSlotsPerEnd * anchorSlotBytes;

/** Recovery seeks to each log once. */
const usualMaxLogs = 256;
/** Of a link that has grown. Its last group takes all further segments. */
const maxLogs = 1024;
export const minLogBytes = 256 * KiB;
const maxLogBytes = 1024 * MiB;
const usualLogBytes = 10 * MiB;
const usualGroupBytes = 100 * MiB;
const groupsOnSmallLink = 4;
const minSegmentBytes = 128 * KiB;
const usualSegmentBytes = 4 * MiB;
/** Reserves are counted in segments, so a small link gets small ones. */
const wantedSegments = 512;
const minSegments = 48;
/** The usage table lives in memory, so a large link gets large segments instead of more. */
const usualMaxSegments = 2 ** 17;
/** A link that grows keeps the size of its segments. */
const maxSegments = 2 ** 22;
export const maxAreas = 2 * maxSegments;
const maxStripeBytes = 512 * KiB;

export class Geometry {
  readonly linkBytes: number;
  readonly logs: number;
  readonly areas: number;
  private readonly groupBytes: number;

  constructor(
    readonly columns: number,
    readonly columnBytes: number,
    readonly segmentBytes: number,
    readonly segments: number,
    readonly logBytes: number,
    readonly groupSegments: number,
  ) {
    this.linkBytes = columns * columnBytes;
    this.logs = Math.min(maxLogs, Math.ceil(segments / groupSegments));
    this.areas = segments + this.logs;
    this.groupBytes = logBytes + groupSegments * segmentBytes;
  }

  /** Of all its segments. */
  get segmentsBytes(): number {
    return this.segments * this.segmentBytes;
  }

  get stripeBytes(): number {
    return Math.min(maxStripeBytes, this.segmentBytes / 2);
  }

  /** The smallest disk that can serve in this link. */
  get diskBytes(): number {
    return this.columnBytes + 2 * labelRegionBytes;
  }

  /** The offset of the first anchor slot at the front (0) or the back (1). */
  anchorStart(end: number): number {
    return end * (this.linkBytes - anchorRegionBytes);
  }

  isLog(area: number): boolean {
    return area === this.areaOfLog(this.groupOf(area));
  }

  areaOfLog(log: number): number {
    return log * (this.groupSegments + 1);
  }

  groupOf(area: number): number {
    return Math.min(this.logs - 1, Math.floor(area / (this.groupSegments + 1)));
  }

  areaBytes(area: number): number {
    return this.isLog(area) ? this.logBytes : this.segmentBytes;
  }

  startOf(area: number): number {
    const slot = area - this.areaOfLog(this.groupOf(area));
    const inGroup = slot === 0 ? 0 : this.logBytes + (slot - 1) * this.segmentBytes;
    return anchorRegionBytes + this.groupOf(area) * this.groupBytes + inGroup;
  }

  /** Outside `0..areas` for an offset that lies in none. */
  areaAt(offset: number): number {
    const group = Math.min(this.logs - 1, Math.floor((offset - anchorRegionBytes) / this.groupBytes));
    const pastLog = offset - anchorRegionBytes - group * this.groupBytes - this.logBytes;
    return this.areaOfLog(group) + (pastLog < 0 ? 0 : 1 + Math.floor(pastLog / this.segmentBytes));
  }

  /** Calls `each` for every stripe unit in a range, with its offset in the column and in the range. */
  split(offset: number, bytes: number, each: (column: number, at: number, from: number, to: number) => void): void {
    const { columns, stripeBytes } = this;
    if (columns === 1) return each(0, offset, 0, bytes);
    for (let from = 0; from < bytes;) {
      const unit = Math.floor((offset + from) / stripeBytes);
      const within = (offset + from) % stripeBytes;
      const to = Math.min(bytes, from + stripeBytes - within);
      each(unit % columns, Math.floor(unit / columns) * stripeBytes + within, from, to);
      from = to;
    }
  }

  /** The part of a range that lies in one column, where it is all of a piece. It may be empty. */
  inColumn(column: number, offset: number, bytes: number): { start: number; end: number } {
    const { columns, stripeBytes } = this;
    const before = (end: number): number => {
      const row = Math.floor(end / (columns * stripeBytes));
      return row * stripeBytes + Math.min(stripeBytes, Math.max(0, end - (row * columns + column) * stripeBytes));
    };
    return { start: before(offset), end: before(offset + bytes) };
  }

  /** The offset in the link of a column's byte. */
  inLink(column: number, at: number): number {
    const { columns, stripeBytes } = this;
    return (Math.floor(at / stripeBytes) * columns + column) * stripeBytes + (at % stripeBytes);
  }

  /** The same layout on disks of another size: each area that both have lies in the same place. Undefined if too small. */
  resizedTo(diskBytes: number): Geometry | undefined {
    const { columns, stripeBytes, segmentBytes, logBytes, groupSegments } = this;
    const columnBytes = columnBytesOf(columns, diskBytes, stripeBytes);
    const usableBytes = columns * columnBytes - 2 * anchorRegionBytes;
    const fullGroups = Math.min(maxLogs - 1, Math.floor(usableBytes / this.groupBytes));
    const inLast = Math.max(0, Math.floor((usableBytes - fullGroups * this.groupBytes - logBytes) / segmentBytes));
    const segments = Math.min(maxSegments, fullGroups * groupSegments + inLast);
    return segments < minSegments
      ? undefined
      : new Geometry(columns, columnBytes, segmentBytes, segments, logBytes, groupSegments);
  }

  isResized(other: Geometry): boolean {
    const layoutOf = (it: Geometry): string => [it.columns, it.segmentBytes, it.logBytes, it.groupSegments].join();
    return layoutOf(this) === layoutOf(other);
  }

  pack(packer: Packer): void {
    packer.uint(this.columns).uint(this.columnBytes).uint(this.segmentBytes);
    packer.uint(this.segments).uint(this.logBytes).uint(this.groupSegments);
  }

  static unpack(from: Unpacker): Geometry {
    const it = new Geometry(
      from.uint(maxDisks),
      from.uint(maxLinkBytes),
      from.uint(maxLinkBytes / usualMaxSegments),
      from.uint(maxSegments),
      from.uint(maxLogBytes),
      from.uint(maxSegments),
    );
    const sound =
      it.segmentBytes >= minSegmentBytes &&
      Number.isInteger(Math.log2(it.segmentBytes)) &&
      it.segments >= minSegments &&
      it.logBytes >= minLogBytes &&
      it.logBytes % blockBytes === 0 &&
      it.columnBytes % it.stripeBytes === 0 &&
      it.linkBytes <= maxLinkBytes &&
      it.startOf(it.areas - 1) + it.segmentBytes <= it.anchorStart(1);
    if (!sound) throw malformed("A link's geometry");
    return it;
  }
}

const columnBytesOf = (columns: number, diskBytes: number, stripeBytes: number): number =>
  Math.floor(Math.min(diskBytes - 2 * labelRegionBytes, maxLinkBytes / columns) / stripeBytes) * stripeBytes;
const floorToPowerOfTwo = (n: number): number => 2 ** Math.floor(Math.log2(n));

/** Lays out a link of `columns` whose smallest disk has `diskBytes`. */
export function planGeometry(columns: number, diskBytes: number, options: FormatOptions): Geometry {
  const roughBytes = Math.min(columns * (diskBytes - 2 * labelRegionBytes), maxLinkBytes);
  const segmentBytes = Math.max(
    minSegmentBytes,
    Math.min(usualSegmentBytes, floorToPowerOfTwo((columns * diskBytes) / wantedSegments)),
    2 ** Math.ceil(Math.log2(roughBytes / usualMaxSegments)),
  );
  const stripeBytes = Math.min(maxStripeBytes, segmentBytes / 2);
  const columnBytes = columnBytesOf(columns, diskBytes, stripeBytes);
  const usableBytes = columns * columnBytes - 2 * anchorRegionBytes;

  const logShare = usualLogBytes / usualGroupBytes;
  const groupBytes =
    options.groupBytes ??
    (options.logBytes ? options.logBytes / logShare : Math.min(usualGroupBytes, usableBytes / groupsOnSmallLink));
  const logBytes = ceilToBlock(
    options.logBytes ?? Math.max(minLogBytes, Math.min(usualLogBytes, Math.round(groupBytes * logShare))),
  );
  if (!(logBytes >= minLogBytes && logBytes <= maxLogBytes)) {
    throw new DozeError('EINVAL', 'The log size must lie between 256K and 1G');
  }
  if (!(groupBytes >= 2 * logBytes)) {
    throw new DozeError('EINVAL', 'The group size must be at least twice the log size');
  }
  const logs = Math.max(1, Math.min(usualMaxLogs, Math.round(usableBytes / groupBytes)));
  const segments = Math.floor((usableBytes - logs * logBytes) / segmentBytes);
  if (segments < minSegments) {
    throw new DozeError('EINVAL', 'The logs would leave too little of the disk for data; choose a smaller log size');
  }
  return new Geometry(columns, columnBytes, segmentBytes, segments, logBytes, Math.ceil(segments / logs));
}
