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
/** Kept at each end of a disk for its label. It also covers the places where other formats have their signatures. */
export const labelRegionBytes = 128 * KiB;
export const anchorSlotBytes = 128 * KiB;
export const anchorSlotsPerEnd = 2;
const anchorRegionBytes = anchorSlotsPerEnd * anchorSlotBytes;

/** Recovery seeks to each log once. */
const maxLogs = 256;
const minLogBytes = 256 * KiB;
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
const maxSegments = 2 ** 17;
const maxStripeBytes = 512 * KiB;

export class Geometry {
  readonly linkBytes: number;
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
    this.areas = segments + this.logs;
    this.groupBytes = logBytes + groupSegments * segmentBytes;
  }

  get logs(): number {
    return Math.ceil(this.segments / this.groupSegments);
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
    return area % (this.groupSegments + 1) === 0;
  }

  areaOfLog(log: number): number {
    return log * (this.groupSegments + 1);
  }

  groupOf(area: number): number {
    return Math.floor(area / (this.groupSegments + 1));
  }

  areaBytes(area: number): number {
    return this.isLog(area) ? this.logBytes : this.segmentBytes;
  }

  startOf(area: number): number {
    const slot = area % (this.groupSegments + 1);
    const inGroup = slot === 0 ? 0 : this.logBytes + (slot - 1) * this.segmentBytes;
    return anchorRegionBytes + this.groupOf(area) * this.groupBytes + inGroup;
  }

  /** Outside `0..areas` for an offset that lies in none. */
  areaAt(offset: number): number {
    const group = Math.floor((offset - anchorRegionBytes) / this.groupBytes);
    const pastLog = offset - anchorRegionBytes - group * this.groupBytes - this.logBytes;
    return this.areaOfLog(group) + (pastLog < 0 ? 0 : 1 + Math.floor(pastLog / this.segmentBytes));
  }

  pack(packer: Packer): void {
    packer.uint(this.columns).uint(this.columnBytes).uint(this.segmentBytes);
    packer.uint(this.segments).uint(this.logBytes).uint(this.groupSegments);
  }

  static unpack(from: Unpacker): Geometry {
    const it = new Geometry(
      from.uint(maxDisks),
      from.uint(maxLinkBytes),
      from.uint(maxLinkBytes / maxSegments),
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
      it.logs <= maxLogs &&
      it.columnBytes % it.stripeBytes === 0 &&
      it.linkBytes <= maxLinkBytes &&
      it.startOf(it.areas - 1) + it.segmentBytes <= it.anchorStart(1);
    if (!sound) throw malformed("A link's geometry");
    return it;
  }
}

const floorToPowerOfTwo = (n: number): number => 2 ** Math.floor(Math.log2(n));

/** Lays out a link of `columns` whose smallest disk has `diskBytes`. */
export function planGeometry(columns: number, diskBytes: number, options: FormatOptions): Geometry {
  const roughBytes = Math.min(columns * (diskBytes - 2 * labelRegionBytes), maxLinkBytes);
  const segmentBytes = Math.max(
    minSegmentBytes,
    Math.min(usualSegmentBytes, floorToPowerOfTwo((columns * diskBytes) / wantedSegments)),
    2 ** Math.ceil(Math.log2(roughBytes / maxSegments)),
  );
  const stripeBytes = Math.min(maxStripeBytes, segmentBytes / 2);
  const columnBytes = Math.floor(roughBytes / columns / stripeBytes) * stripeBytes;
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
  const logs = Math.max(1, Math.min(maxLogs, Math.round(usableBytes / groupBytes)));
  const segments = Math.floor((usableBytes - logs * logBytes) / segmentBytes);
  if (segments < minSegments) {
    throw new DozeError('EINVAL', 'The logs would leave too little of the disk for data; choose a smaller log size');
  }
  return new Geometry(columns, columnBytes, segmentBytes, segments, logBytes, Math.ceil(segments / logs));
}
