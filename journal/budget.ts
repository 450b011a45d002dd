// Decides what the pool can take.
// Live data, buffered data and the index together stay under a capacity that is less than the segments' total, so
// the cleaner can always make a free segment. That check gives ENOSPC.
// Free segments are held back for, in this order, the next checkpoint, the mover and deletes. That check only waits.
import { DozeError } from '../layout/errors.js';
import type { Link } from '../layout/link.js';
import type { Bytes } from '../layout/packing.js';
import { maxIndexSegments } from './anchor.js';
import { Wait } from './attempt.js';
import { blobBytesOf } from './blob.js';
import type { Changed } from './delta.js';
import type { Engine } from './engine.js';
import type { Need, Space } from './logical-disk.js';
import { maxNodeBytes } from './node.js';

/** `accepted` stores data whose space was reserved when it was written. */
export type Claim = Need | 'accepted' | 'mover';

/** Reserves are counted in units of the largest segment, but a checkpoint needs a few nodes whatever that is. */
const minUnitBytes = 256 << 10;
/** Free units that each claim leaves untouched, beyond what the next checkpoint needs. */
const floorUnits: Record<Claim, number> = { mover: 0, shrink: 4, reserve: 5, grow: 5, accepted: 5 };
/** The floors, the open segments' unfilled ends, writes in flight, and the two margins below. */
const reserveUnits = 18;
/** How far `reserve` changes, and index growth that is not yet known, may each pass the capacity. */
const marginUnits = 2;
/** Dead space that is always there for the cleaner to find. */
const slackShare = 0.03;
/** Index segments are compacted only down to this much dead space. */
export const indexSlack = 1.25;
/** Two copies, in nodes that may be half empty. */
const indexBytesPerEntryByte = 4;
/** A buffered piece becomes a blob and an extent. */
const pieceBytes = 256;
/** Two copies of a leaf, of its neighbour, and of their growth or their parent. */
const rewriteBytesPerEntry = 2 * 3 * maxNodeBytes;
/** A full leaf that splits grows by half. */
const splitBytesPerEntry = maxNodeBytes * indexSlack;
/** An ARU this small changes neighbouring keys, so the reserve covers it whatever the estimate says. */
const smallChangeEntries = 300;

export class Budget {
  /** Counted by each checkpoint. */
  indexSegments = 0;
  private settling: Promise<void> | undefined;
  private justSettled = false;

  constructor(private readonly engine: Engine) {}

  get unitBytes(): number {
    let bytes = minUnitBytes;
    for (const link of this.engine.chain.links) bytes = Math.max(bytes, link.geometry.segmentBytes);
    return bytes;
  }

  get indexBytes(): number {
    let bytes = 0;
    for (const link of this.engine.chain.links) bytes += link.areas.indexBytes;
    return bytes;
  }

  get freeSegmentBytes(): number {
    let bytes = 0;
    for (const link of this.engine.chain.links) if (!link.leaving) bytes += link.areas.freeBytes;
    return bytes;
  }

  get usedBytes(): number {
    const { chain, index, writeback } = this.engine;
    const { bytes, pieces } = writeback.buffer;
    let used = blobBytesOf(bytes) + pieces * pieceBytes + index.changedBytes * indexBytesPerEntryByte;
    for (const { areas } of chain.links) used += areas.liveBytes + areas.indexBytes * (indexSlack - 1);
    return used;
  }

  capacityBytes(without?: readonly Link[]): number {
    let bytes = 0;
    for (const link of this.engine.chain.links) {
      if (!link.leaving && !without?.includes(link)) bytes += link.geometry.segments * link.geometry.segmentBytes;
    }
    return Math.max(0, Math.floor(bytes * (1 - slackShare)) - reserveUnits * this.unitBytes);
  }

  space(): Space {
    const totalBytes = this.capacityBytes();
    return { totalBytes, freeBytes: Math.max(0, Math.floor(totalBytes - this.usedBytes)) };
  }

  /** Free bytes beyond what a claim must leave, if it changes so many more entries. */
  spareBytes(claim: Claim, entries = 0, entryBytes = 0): number {
    const { index, usage } = this.engine;
    const changed = index.changedEntries + usage.changedPages + entries;
    const rewritten = Math.min(1.6 * this.indexBytes, (changed + 1) * rewriteBytesPerEntry);
    const checkpoint = rewritten + (index.changedBytes + entryBytes) * indexBytesPerEntryByte;
    return this.freeSegmentBytes - checkpoint - (1 + floorUnits[claim]) * this.unitBytes;
  }

  requireWritable(): void {
    const { failure, readOnly } = this.engine.chain;
    if (failure || readOnly) throw new DozeError('EROFS', failure?.message ?? 'The pool is mounted read-only');
  }

  /** May wait. */
  admitWrite(need: Need, bytes: number): void {
    this.requireWritable();
    this.requireCapacity(need, blobBytesOf(bytes) + pieceBytes, 1);
  }

  /** May wait. */
  admitChange(claim: Claim, shadow: ReadonlyMap<Bytes, Changed>, dataBytes: number): void {
    this.requireWritable();
    const entries = shadow.size;
    if (entries === 0) return;
    const { committer, checkpointer, index } = this.engine;
    committer.requireRoom();
    checkpointer.requireRoom();
    let bytes = 0;
    for (const [key, value] of shadow) if (value !== null) bytes += key.length + value.length;
    this.requireCapacity(claim, dataBytes + bytes * indexBytesPerEntryByte, entries);

    const small = entries <= smallChangeEntries;
    const fits = (): boolean => this.spareBytes(claim, small && index.changedEntries === 0 ? 0 : entries, bytes) >= 0;
    if (!fits()) throw new Wait(this.makeRoom(claim, fits));
  }

  /** May wait. */
  requireSegment(claim: Claim): void {
    const fits = (): boolean => this.spareBytes(claim) >= this.unitBytes;
    if (!fits()) throw new Wait(this.makeRoom(claim, fits));
  }

  private async makeRoom(claim: Claim, fits: () => boolean): Promise<void> {
    if (claim !== 'mover') return this.engine.cleaner.makeRoom(fits);
    // The mover cannot wait for the cleaner, which may be itself.
    for (let tries = 0; tries < 2 && !fits(); tries++) await this.engine.checkpointer.request();
    if (!fits() && this.engine.index.changedEntries === 0)
      throw new DozeError('ENOSPC', 'No room is left to move data');
  }

  private requireCapacity(claim: Claim, bytes: number, entries: number): void {
    if (claim !== 'grow' && claim !== 'reserve') return;
    const { index, writeback, cutter, owner } = this.engine;
    const marginBytes = marginUnits * this.unitBytes;
    const left = this.capacityBytes() + (claim === 'reserve' ? marginBytes : 0) - this.usedBytes - bytes;
    const uncertain = index.changedEntries + writeback.buffer.pieces;
    const splitBytes = Math.min((uncertain + entries) * splitBytesPerEntry, 0.6 * this.indexBytes);
    const indexFull = claim === 'grow' && this.indexSegments > 0.9 * maxIndexSegments;
    if (left >= 0 && splitBytes <= left + marginBytes && !indexFull) return;
    // Estimates and unfinished deletes may hide room, so look again when there are none.
    const unsettled = uncertain > 0 || cutter.cuts.size > 0 || owner.deleting() !== undefined;
    if (unsettled && !this.justSettled) throw new Wait((this.settling ??= this.settle()));
    if (left < 0 || indexFull) throw new DozeError('ENOSPC', 'The pool is full; delete files or add a disk');
  }

  private async settle(): Promise<void> {
    const { owner, cutter, writeback, checkpointer, clock } = this.engine;
    try {
      await owner.deleting();
      await cutter.finish();
      await writeback.storeAll();
      await checkpointer.request();
      this.justSettled = true;
      clock.soon(() => (this.justSettled = false));
    } finally {
      this.settling = undefined;
    }
  }
}
