// Where things lie on a parity disk: a root at each end, and slots of one unit between them.
// Group n is the nth unit of every data column. Its parity lies in any slot, and so does the log.
import type { Range } from '../base/spans.js';
import { blockBytes } from '../disk/disk.js';
import { anchorSlotBytes, anchorSlotsPerEnd, labelRegionBytes, type Geometry } from '../format/geometry.js';

const minUnitBytes = 64 << 10;
const usualUnitBytes = 1 << 20;
/** The slots beyond the groups are counted in units, so a small disk gets small ones. */
const wantedSlots = 4096;
/** The map lives in memory, so a large disk gets large units instead of more. */
const maxSlots = 2 ** 20;
/** What a full pool leaves for the log, the spare index, and parity that is written anew before the old is freed. */
const reserve = { share: 0.02, leastSlots: 24, mostBytes: 2 ** 35 };
const anchorsBytes = anchorSlotsPerEnd * anchorSlotBytes;
const firstSlotAt = anchorsBytes + blockBytes;

export class ParityPlan {
  readonly unitBytes: number;
  /** They are numbered from 1, so that 0 means none. */
  readonly slots: number;
  readonly groups: number;
  readonly reserveSlots: number;
  readonly roots: number[];

  constructor({ linkBytes }: Pick<Geometry, 'linkBytes'>) {
    this.unitBytes = Math.max(
      minUnitBytes,
      Math.min(usualUnitBytes, 2 ** Math.floor(Math.log2(linkBytes / wantedSlots))),
      2 ** Math.ceil(Math.log2(linkBytes / maxSlots)),
    );
    this.slots = Math.floor((linkBytes - 2 * firstSlotAt) / this.unitBytes);
    const wanted = Math.min(reserve.share * this.slots, reserve.mostBytes / this.unitBytes);
    this.reserveSlots = Math.max(reserve.leastSlots, Math.floor(wanted));
    this.groups = this.slots - this.reserveSlots;
    this.roots = [anchorsBytes, linkBytes - firstSlotAt];
  }

  /** The most of a data disk that can be used. */
  get maxDiskBytes(): number {
    return this.groups * this.unitBytes + 2 * labelRegionBytes;
  }

  startOf(slot: number): number {
    return firstSlotAt + (slot - 1) * this.unitBytes;
  }

  slotAt(offset: number): number {
    return 1 + Math.floor((offset - firstSlotAt) / this.unitBytes);
  }

  groupAt(offset: number): number {
    return Math.floor(offset / this.unitBytes);
  }

  /** In each data column. */
  rangeOf(group: number): Range {
    return { start: group * this.unitBytes, end: (group + 1) * this.unitBytes };
  }

  /** The part of a range in each group that it touches. */
  *byGroup({ start, end }: Range): Generator<[group: number, part: Range]> {
    for (let group = this.groupAt(start); start < end && group * this.unitBytes < end; group++) {
      const unit = this.rangeOf(group);
      yield [group, { start: Math.max(start, unit.start), end: Math.min(end, unit.end) }];
    }
  }
}
