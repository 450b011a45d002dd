// What the parity disk holds of each data column, and the changes to that as the log stores them.
// A block is in its group's parity, or has a plain copy, or neither; never both.
import { chunkSums } from '../../native/addon.js';
import { Packer, Unpacker, type Bytes } from '../base/packing.js';
import { Spans, type Range } from '../base/spans.js';
import { blockBytes } from '../disk/disk.js';
import { maxDisks } from '../format/geometry.js';
import { maxParityDisks } from '../members/margin.js';
import { Pages, Page } from './pages.js';
import type { ParityPlan } from './plan.js';
import { Slots } from './slots.js';

const Change = { group: 0, sum: 1, cover: 2, uncover: 3, copy: 4, uncopy: 5, state: 6, row: 7, pages: 8 } as const;
const what = 'The map of the parity disk';
const maxKey = maxDisks * maxDisks - 1;

/** One column's part. */
export interface Share {
  /** The blocks that are in parity. */
  readonly covered: Spans;
  /** Each with what to add to an offset to find its copy. */
  readonly copies: Spans<number>;
  /** For each group, the `sumOf` its covered blocks. */
  readonly sums: Uint32Array;
}

export interface Copy extends Range {
  readonly key: number;
  /** On the parity disk. */
  readonly at: number;
}

let chunks = Buffer.alloc(0);

/** Sums of parts add up, modulo 2^32, to that of the whole. The CRCs are mixed, or two like errors would cancel. */
export function sumOf(blocks: Buffer, offset: number): number {
  const count = blocks.length / blockBytes;
  if (chunks.length < 4 * count) chunks = Buffer.alloc(4 * count);
  chunkSums(blocks, 0, blocks.length, chunks, 0);
  let sum = 0;
  for (let nth = 0; nth < count; nth++) {
    const mixed = Math.imul(chunks.readInt32LE(4 * nth) ^ (offset / blockBytes + nth), 0x85ebca6b);
    sum = (sum + Math.imul(mixed ^ (mixed >>> 15), 0xc2b2ae35)) >>> 0;
  }
  return sum;
}

export class ParityMap {
  readonly slots: Slots;
  readonly pages: Pages;
  /** For each group; 0 while it covers nothing. */
  readonly slotOf: Uint32Array;
  readonly shares = new Map<number, Share>();
  /** The bytes of copies, for each group and each slot that has any. */
  readonly copiedOf = new Map<number, number>();
  readonly copiedIn = new Map<number, number>();
  /** As the log last said: it has all that is live, part of it is a guess, and these columns have been written without their disks. */
  state = { isComplete: false, isDoubted: false, left: [] as number[] };
  /** Decides the factors. */
  row = 0;
  private readonly changes = new Packer();

  constructor(readonly plan: ParityPlan) {
    this.slots = new Slots(plan);
    this.pages = new Pages(plan);
    this.slotOf = new Uint32Array(plan.groups);
  }

  shareOf(key: number): Share {
    let share = this.shares.get(key);
    if (!share)
      this.shares.set(
        key,
        (share = { covered: new Spans(), copies: new Spans(), sums: new Uint32Array(this.plan.groups) }),
      );
    return share;
  }

  total(of: (share: Share) => number): number {
    let sum = 0;
    for (const share of this.shares.values()) sum += of(share);
    return sum;
  }

  /** What to add to an offset in the group to find its parity. */
  shiftOf(group: number): number {
    return this.plan.startOf(this.slotOf[group]) - this.plan.rangeOf(group).start;
  }

  setSlot(group: number, slot: number): void {
    this.changes.uint(Change.group).uint(group).uint(slot);
    this.pages.noteChange(group);
    if (slot) this.slots.use(slot, 1);
    if (this.slotOf[group]) this.slots.use(this.slotOf[group], -1);
    this.slotOf[group] = slot;
  }

  setSum(key: number, group: number, sum: number): void {
    this.pages.noteChange(group);
    this.changes
      .uint(Change.sum)
      .uint(key)
      .uint(group)
      .uint((this.shareOf(key).sums[group] = sum >>> 0));
  }

  cover(key: number, range: Range): void {
    this.note(Change.cover, key, range);
    for (const [group] of this.plan.byGroup(range)) this.pages.noteChange(group);
    this.removeCopies(key, range);
    this.shareOf(key).covered.add(range);
  }

  uncover(key: number, range: Range): void {
    this.note(Change.uncover, key, range);
    for (const [group] of this.plan.byGroup(range)) this.pages.noteChange(group);
    this.shareOf(key).covered.remove(range);
  }

  /** Not among the changes: the log's entry that holds the copy says so. */
  addCopy(copy: Copy): void {
    this.countCopy(copy, copy.at, 1);
    this.removeCopies(copy.key, copy);
    this.shareOf(copy.key).copies.add(copy, copy.at - copy.start);
  }

  /** Returns the ranges that had copies. */
  uncopy(key: number, range: Range): Range[] {
    const removed = this.removeCopies(key, range);
    if (removed.length > 0)
      this.note(Change.uncopy, key, { start: removed[0].start, end: removed[removed.length - 1].end });
    return removed;
  }

  /** The changes since the last call. */
  takeChanges(): Bytes {
    return this.changes.take();
  }

  /** Changes that make an empty map into this one, with the help of its pages. They include those not yet taken. */
  takeAll(): Bytes {
    const { changes, slotOf, pages, plan } = this;
    changes.take();
    if (pages.stored.size > 0) pages.pack(changes.uint(Change.pages));
    if (this.row > 0) changes.uint(Change.row).uint(this.row);
    const [changed, outdated] = [new Spans(), new Spans()];
    for (const group of pages.changedGroups()) {
      const isPaged = pages.stored.has(Math.floor(group / pages.groupsPerPage));
      if (slotOf[group] || isPaged) changes.uint(Change.group).uint(group).uint(slotOf[group]);
      for (const [key, { sums }] of this.shares)
        if (sums[group] || isPaged) changes.uint(Change.sum).uint(key).uint(group).uint(sums[group]);
      for (const spans of isPaged ? [changed, outdated] : [changed]) spans.add(plan.rangeOf(group));
    }
    for (const [key, { covered, copies }] of this.shares) {
      for (const range of outdated.all) this.note(Change.uncover, key, range);
      for (const range of changed.all.flatMap((it) => covered.within(it))) this.note(Change.cover, key, range);
      for (const copy of copies.all) this.note(Change.copy, key, copy).uint((copy.start + copy.value) / blockBytes);
    }
    return changes.take();
  }

  /** Those that must be read before these changes are replayed. */
  pagesIn(packed: Bytes): [number, Page][] {
    const from = new Unpacker(packed, what);
    return !from.done && from.uint() === Change.pages ? this.pages.unpack(from) : [];
  }

  static encodeState({ isComplete, isDoubted, left }: ParityMap['state']): Bytes {
    const to = new Packer().uint(Change.state).uint(Number(isComplete)).uint(Number(isDoubted));
    return to.list(left, (key) => to.uint(key)).take();
  }

  replay(packed: Bytes): void {
    const from = new Unpacker(packed, what);
    const { groups, slots, unitBytes } = this.plan;
    const [key, group] = [() => from.uint(maxKey), () => from.uint(groups - 1)];
    const range = (): Range => {
      const start = from.uint((groups * unitBytes) / blockBytes) * blockBytes;
      return { start, end: start + from.uint((groups * unitBytes - start) / blockBytes) * blockBytes };
    };
    const steps: Record<(typeof Change)[keyof typeof Change], () => unknown> = {
      [Change.group]: () => this.setSlot(group(), from.uint(slots)),
      [Change.sum]: () => this.setSum(key(), group(), from.uint()),
      [Change.cover]: () => this.cover(key(), range()),
      [Change.uncover]: () => this.uncover(key(), range()),
      [Change.copy]: () => this.addCopy({ key: key(), ...range(), at: from.uint() * blockBytes }),
      [Change.uncopy]: () => this.uncopy(key(), range()),
      [Change.row]: () => (this.row = from.uint(maxParityDisks - 1)),
      [Change.pages]: () => this.pages.unpack(from),
      [Change.state]: () =>
        (this.state = { isComplete: from.uint(1) === 1, isDoubted: from.uint(1) === 1, left: from.list(key) }),
    };
    for (; !from.done; this.changes.length = 0) steps[from.uint(Change.pages) as keyof typeof steps]();
  }

  private note(change: number, key: number, { start, end }: Range): Packer {
    return this.changes
      .uint(change)
      .uint(key)
      .uint(start / blockBytes)
      .uint((end - start) / blockBytes);
  }

  private removeCopies(key: number, range: Range): Range[] {
    const removed = this.shareOf(key).copies.remove(range);
    for (const copy of removed) this.countCopy(copy, copy.start + copy.value, -1);
    return removed;
  }

  private countCopy(range: Range, at: number, sign: number): void {
    const count = (counts: Map<number, number>, where: number, bytes: number): void => {
      const total = (counts.get(where) ?? 0) + sign * bytes;
      if (total > 0) counts.set(where, total);
      else counts.delete(where);
    };
    for (const [group, { start, end }] of this.plan.byGroup(range)) count(this.copiedOf, group, end - start);
    count(this.copiedIn, this.plan.slotAt(at), range.end - range.start);
    this.slots.use(this.plan.slotAt(at), sign * (range.end - range.start));
  }
}
