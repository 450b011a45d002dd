// What the pool knows of each of its disks, present or not. Anchors keep it, so it does not depend on that disk.
import type { Bytes, Packer, Unpacker } from '../base/packing.js';
import { Spans, type Range } from '../base/spans.js';
import type { Flaw } from './flaws.js';
import { maxDisks, type Geometry } from './geometry.js';
import { ReadBack } from './progress.js';
import { Sighting } from './sighting.js';

/** Each log is a region, and the segments share the rest. More would not fit an anchor when many disks are away. */
const regions = 2048;

export function regionOf(geometry: Geometry, area: number): number {
  const { logs, areas } = geometry;
  return geometry.isLog(area) ? geometry.groupOf(area) : logs + Math.floor(area / Math.ceil(areas / (regions - logs)));
}

/** The areas of some regions, as offsets in the link. */
export function rangesOfRegions(geometry: Geometry, some: Pick<Regions, 'has'>): Range[] {
  const spans = new Spans();
  for (let area = 0; area < geometry.areas; area++) {
    const start = geometry.startOf(area);
    if (some.has(regionOf(geometry, area))) spans.add({ start, end: start + geometry.areaBytes(area) });
  }
  return spans.all;
}

export class RegionSet {
  private readonly bits: Buffer;

  constructor(packed: Bytes = '') {
    this.bits = Buffer.alloc(regions / 8);
    this.bits.write(packed, 'latin1');
  }

  static all(): RegionSet {
    return new RegionSet('\xff'.repeat(regions / 8));
  }

  get packed(): Bytes {
    return this.bits.toString('latin1').replace(/\0+$/, '');
  }

  get isEmpty(): boolean {
    return this.packed === '';
  }

  has(region: number): boolean {
    return (this.bits[region >> 3] & (1 << (region & 7))) !== 0;
  }

  add(region: number): void {
    this.bits[region >> 3] |= 1 << (region & 7);
  }

  delete(region: number): void {
    this.bits[region >> 3] &= ~(1 << (region & 7));
  }
}

export type Regions = Pick<RegionSet, 'packed' | 'isEmpty' | 'has'>;

/** What a disk that is not up to date lacks. */
export interface Backlog {
  /** The generation in force when it fell behind. It has been given no later stamp. */
  readonly since: number;
  /** All that has been written since. The disk is trusted again once what lives there has been read back from it. */
  readonly unverified: Regions;
  /** The part of that which has not been sent to it. */
  readonly uncopied: Regions;
  /** Parity wrote for it, and after a crash may also have blocks that nothing refers to, and that the disk lacks. */
  readonly isPartial?: boolean;
}

export const faultKinds = ['read', 'write', 'checksum'] as const;
export type FaultKind = (typeof faultKinds)[number];

export interface Seat {
  readonly diskId: number;
  /** Both copies of the disk's label have at least this stamp, so a disk with less is an old copy. */
  readonly stamp: number;
  /** The id of the disk that it came to replace, or 0. */
  readonly replaces: number;
  readonly backlog: Backlog | undefined;
  /** It had every write when its column lost its last member, so only parity can have taken any since. */
  readonly lastHolder: boolean;
  /** Errors since they were last cleared. */
  readonly faults: Readonly<Record<FaultKind, number>>;
  /** Cleared with the errors. */
  readonly flaws: readonly Flaw[];
  /** Set from when the disk has been filled until the job that did so has ended. */
  readonly readBack?: ReadBack;
  readonly lastSeen?: Sighting;
}

export const newSeat = (diskId: number, backlog?: Backlog): Seat => ({
  diskId,
  stamp: 0,
  replaces: 0,
  backlog,
  lastHolder: false,
  faults: { read: 0, write: 0, checksum: 0 },
  flaws: [],
});

export const isHeirOf = (seats: readonly Seat[], others: readonly Seat[]): boolean =>
  seats.some(({ replaces }) => others.some(({ diskId }) => diskId === replaces));

export const isReplaced = (seat: Seat, seats: readonly Seat[]): boolean => isHeirOf(seats, [seat]);

export interface PlacedSeat extends Seat {
  readonly link: number;
  readonly column: number;
}

export const emptyBacklog = (since: number): Backlog => ({
  since,
  unverified: new RegionSet(),
  uncopied: new RegionSet(),
});

export const fullBacklog = (since: number): Backlog => ({
  since,
  unverified: RegionSet.all(),
  uncopied: RegionSet.all(),
});

export function copyOfSeat(seat: Seat): Seat {
  const copyOf = ({ since, unverified, uncopied, isPartial }: Backlog): Backlog => ({
    since,
    isPartial,
    unverified: new RegionSet(unverified.packed),
    uncopied: new RegionSet(uncopied.packed),
  });
  return { ...seat, backlog: seat.backlog && copyOf(seat.backlog), faults: { ...seat.faults } };
}

export function packSeat(
  to: Packer,
  { link, column, diskId, stamp, replaces, backlog, lastHolder, faults }: PlacedSeat,
): void {
  to.uint(link).uint(column).uint(diskId).uint(stamp).uint(replaces).uint(Number(lastHolder));
  for (const kind of faultKinds) to.uint(faults[kind]);
  to.uint(backlog?.isPartial ? 2 : Number(backlog !== undefined));
  if (backlog) to.uint(backlog.since).bytes(backlog.unverified.packed).bytes(backlog.uncopied.packed);
}

export function unpackSeat(from: Unpacker): PlacedSeat {
  return {
    link: from.uint(maxDisks - 1),
    column: from.uint(maxDisks - 1),
    diskId: from.uint(),
    stamp: from.uint(),
    replaces: from.uint(),
    lastHolder: from.uint(1) === 1,
    faults: { read: from.uint(), write: from.uint(), checksum: from.uint() },
    backlog: unpackBacklog(from),
    flaws: [],
  };
}

function unpackBacklog(from: Unpacker): Backlog | undefined {
  const kind = from.uint(2);
  if (kind === 0) return undefined;
  const [since, unverified, uncopied] = [from.uint(), new RegionSet(from.bytes()), new RegionSet(from.bytes())];
  return { since, unverified, uncopied, isPartial: kind === 2 };
}

/** Nothing can have been written for its disk. */
export const isEmptyBacklog = ({ unverified, isPartial }: Backlog): boolean => unverified.isEmpty && !isPartial;

/** Its disk came as a replacement, and holds only what it has been given since. */
export const isBlank = ({ stamp, replaces }: Seat): boolean => stamp === 0 && replaces !== 0;
