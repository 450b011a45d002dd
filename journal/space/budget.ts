// Decides what the pool can take, so that all it accepts can be stored and a delete always works (invariant 8).
//
// Cleaning costs index: moving a little data can dirty every leaf. So the index is given room of its own, which data
// never takes, and data is cleaned in what is left. For an index of any size, and units of the largest segment:
//
// 1. The index's room is (`indexSlack` + `rewriteGrowth`) times its size. The first part is for the segments it lies
//    in, and the second takes a checkpoint that rewrites all of it, however many entries have changed.
// 2. A checkpoint turns some of the second part into dead nodes, and those can always be won back. Moving a node
//    dirties no other leaf, and the free room that a checkpoint leaves is enough to move the nodes that it left.
//    While the index is over its slack, no change is let in until the second part is free again.
// 3. Writers leave the index's room, the room of all buffered data, and their floor, as free segments. So accepted
//    data never depends on cleaning, which may meet damage that nobody knew of. This check makes a writer wait.
// 4. Live data, buffered data, stuck space and the index's room stay under the capacity. This check gives ENOSPC.
//    What lies between the capacity and the segments' total is `reserveUnits`, and `slackBytesOf` each segment. So
//    while a writer waits, some segment has more dead space than its copy wastes.
// 5. The cleaner has the units between the writers' floor and its own, which hold a whole victim. It gets them back
//    with a gain at the next checkpoint, since it spends them only on victims that it has read to the end.
//
// A pool can be found over its capacity, after damage or as an earlier release left it. It then refuses to grow, and
// other changes go on in smaller checkpoints, for which only what they could write is held back.
import { blockBytes } from '../../layout/disk/disk.js';
import { DozeError } from '../../layout/base/errors.js';
import type { Link } from '../../layout/pool/link.js';
import type { Bytes } from '../../layout/base/packing.js';
import { Wait, type Release } from '../api/attempt.js';
import { blobBytesOf, blobHeaderBytes } from '../format/blob.js';
import type { Changed } from '../index/delta.js';
import type { Engine } from '../engine.js';
import type { Need, Space } from '../api/logical-disk.js';
import { maxNodeBytes } from '../format/node.js';

/** `accepted` stores data whose space was reserved when it was written. */
export type Claim = Need | 'accepted' | 'mover';

/** Reserves are counted in units of the largest segment, but a checkpoint needs a few nodes whatever that is. */
const minUnitBytes = 256 << 10;
/** Free units that each claim leaves untouched. The mover leaves enough to compact the index. */
const floorUnits: Record<Claim, number> = { mover: 3, shrink: 4, accepted: 6, reserve: 7, grow: 7 };
/** Where nothing can restore the floors: the end of the checkpoint's last segment. */
const lastFloorUnits = 1;
/** The unfilled ends of the segments that are open: five streams of data, and the index. */
const openUnits = 6;
/** How far `reserve` changes, and index growth that is not yet known, may each pass the capacity. */
const marginUnits = 2;
/** The writers' floor, a unit for the write that waits, the open segments and the two margins. */
const reserveUnits = floorUnits.grow + 1 + openUnits + 2 * marginUnits;
/** Copying a segment's data wastes up to a block of padding, and another where a segment ends. */
export const copyWasteBytes = 2 * blockBytes;
/** Bounds the cost of cleaning a full pool. */
const slackShare = 0.03;
const slackBytesOf = (segmentBytes: number): number => Math.max(copyWasteBytes, slackShare * segmentBytes);

/** Index segments need be compacted only down to this much dead space. It covers their unused ends too. */
export const indexSlack = 1.25;
/** A node is whole blocks, and one that is packed anew may be three blocks and a byte long. */
const packingGrowth = 4 / 3;
/** The next node may not fit the end of a segment, which counts most in the smallest. */
const endGrowth = 1.2;
/** What rewriting nodes takes at most, as a multiple of their size. */
export const rewriteGrowth = packingGrowth * endGrowth;
const indexRoom = indexSlack + rewriteGrowth;
const nodeCopies = 2;
/** What a checkpoint may write for a byte of new entries, in nodes that may be half empty. */
const writtenPerEntryByte = 2 * nodeCopies;
/** What that byte is likely to add to the index's room. A checkpoint makes this exact. */
const chargedPerEntryByte = nodeCopies * packingGrowth * indexRoom;
const extentEntryBytes = 40;
/** A buffered piece becomes a blob and an extent, and may cut another extent in two. */
const pieceBytes = blobHeaderBytes + 2 * extentEntryBytes * chargedPerEntryByte;
/** A leaf, its neighbour, and their growth or their parent. */
const rewriteBytesPerEntry = nodeCopies * 3 * maxNodeBytes;
/** A full leaf that splits grows by half. */
const splitShare = 0.5 * indexSlack;
const splitBytesPerEntry = nodeCopies * maxNodeBytes * splitShare;
/** An ARU this small changes neighbouring keys, so the floor covers it whatever the estimate says. */
const smallChangeEntries = 300;

const grows = (claim: Claim): boolean => claim === 'grow' || claim === 'reserve';
export const isOutOfSpace = (error: unknown): boolean => error instanceof DozeError && error.code === 'ENOSPC';

export class Budget {
  private settling: Promise<void> | undefined;
  /** Operations that have waited for exact figures, and are about to get their answer. */
  private justSettled = 0;
  /** The floors could not be restored, so the changes that do not grow the pool may use them. */
  private pinched = false;

  constructor(private readonly engine: Engine) {}

  get unitBytes(): number {
    return this.unitBytesWithout();
  }

  private unitBytesWithout(without?: readonly Link[]): number {
    let bytes = minUnitBytes;
    for (const link of this.engine.chain.links) {
      if (!link.leaving && !without?.includes(link)) bytes = Math.max(bytes, link.geometry.segmentBytes);
    }
    return bytes;
  }

  get indexBytes(): number {
    let bytes = 0;
    for (const link of this.engine.chain.links) bytes += link.areas.indexBytes;
    return bytes;
  }

  get indexSegments(): number {
    return this.engine.chain.links.reduce((sum, link) => sum + link.areas.indexSegments, 0);
  }

  get freeSegmentBytes(): number {
    let bytes = 0;
    for (const link of this.engine.chain.links) if (!link.leaving) bytes += link.areas.freeBytes;
    return bytes;
  }

  /** What data and the index need, wherever they lie. */
  get usedBytes(): number {
    const { chain, index, writeback } = this.engine;
    const { bytes, pieces } = writeback.buffer;
    let used = blobBytesOf(bytes) + pieces * pieceBytes + index.changedBytes * chargedPerEntryByte;
    for (const { areas } of chain.links) used += areas.liveBytes + areas.indexBytes * (indexRoom - 1);
    return used;
  }

  /** Stuck space is no part of it. */
  capacityBytes(without?: readonly Link[]): number {
    let bytes = 0;
    for (const link of this.engine.chain.links) {
      if (link.leaving || without?.includes(link)) continue;
      const { segments, segmentBytes } = link.geometry;
      bytes += segments * (segmentBytes - slackBytesOf(segmentBytes)) - link.areas.stuckBytes;
    }
    return Math.max(0, Math.floor(bytes) - reserveUnits * this.unitBytesWithout(without));
  }

  /** So far over the capacity that cleaning cannot be counted on to make room for more. */
  get overdrawn(): boolean {
    return this.usedBytes > this.capacityBytes() + 2 * marginUnits * this.unitBytes;
  }

  space(): Space {
    const totalBytes = this.capacityBytes();
    return { totalBytes, freeBytes: Math.max(0, Math.floor(totalBytes - this.usedBytes)) };
  }

  /** What the index's segments take beyond its slack. Negative while some of the slack is still free segments. */
  get indexExcessBytes(): number {
    let bytes = 0;
    for (const { areas, geometry } of this.engine.chain.links) {
      bytes += areas.indexSegments * geometry.segmentBytes - indexSlack * areas.indexBytes;
    }
    return bytes;
  }

  /** The excess is more than the index's open segment explains, so compacting would win some back. */
  get indexIsLoose(): boolean {
    return this.indexExcessBytes > marginUnits * this.unitBytes;
  }

  /** The most that the checkpoint under way and the next can write, if the next has so many more entries. */
  checkpointBytes(entries = 0, entryBytes = 0): number {
    const { index, usage, checkpointer } = this.engine;
    const whole = rewriteGrowth * this.indexBytes;
    const changed = (index.recent.values.size + usage.changedPages + entries + 1) * rewriteBytesPerEntry;
    const rewritten = index.frozen
      ? Math.min(whole, index.frozen.values.size * rewriteBytesPerEntry + checkpointer.movingBytes) +
        Math.min(whole, changed)
      : Math.min(whole, changed + checkpointer.movingBytes);
    return rewritten + (index.changedBytes + entryBytes) * writtenPerEntryByte;
  }

  /** Free bytes beyond what a claim must leave, if it changes so many more entries. */
  spareBytes(claim: Claim, entries = 0, entryBytes = 0): number {
    const checkpoint = this.checkpointBytes(entries, entryBytes);
    if (grows(claim)) {
      const forIndex = this.wholeRewriteBytes(entryBytes) + Math.max(0, -this.indexExcessBytes);
      return this.unpromisedBytes(floorUnits[claim]) - Math.max(checkpoint, forIndex) - this.silentBytes;
    }
    if (this.pinched) return this.unpromisedBytes(lastFloorUnits) - checkpoint;
    const forIndex = this.indexIsLoose ? this.wholeRewriteBytes(entryBytes) : 0;
    return this.unpromisedBytes(floorUnits[claim]) - Math.max(checkpoint, forIndex);
  }

  /** What the cleaner can move, and still have one checkpoint take all its changes. */
  get cleaningBytes(): number {
    return this.unpromisedBytes(floorUnits.mover + 1) - this.wholeRewriteBytes(0);
  }

  requireWritable(): void {
    const { failure, readOnly } = this.engine.chain;
    if (failure || readOnly) throw new DozeError('EROFS', failure?.message ?? 'The pool is mounted read-only');
  }

  /** May wait. */
  admitWrite(need: Need, dataBytes: number): void {
    this.requireWritable();
    const bytes = blobBytesOf(dataBytes) + pieceBytes;
    this.requireCapacity(need, bytes, 1);
    if (this.spareBytes(need) < bytes) throw this.waitForRoom(need, bytes, () => this.spareBytes(need) >= bytes);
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
    const chargedBytes = dataBytes + bytes * chargedPerEntryByte;
    this.requireCapacity(claim, chargedBytes, entries);

    const small = entries <= smallChangeEntries;
    const fits = (): boolean => this.spareBytes(claim, small && index.changedEntries === 0 ? 0 : entries, bytes) >= 0;
    if (!fits()) throw this.waitForRoom(claim, chargedBytes, fits);
  }

  /** May wait. Accepted data takes its segment out of what is promised to it. */
  requireSegment(claim: 'accepted' | 'mover'): void {
    const fits = (): boolean =>
      this.spareBytes(claim) >= (claim === 'mover' ? this.unitBytes : 0) && this.freeSegmentBytes > 0;
    if (!fits()) throw this.waitForRoom(claim, 0, fits);
  }

  noteCheckpoint(): void {
    if (this.unpromisedBytes(floorUnits.accepted) >= 0) this.pinched = false;
  }

  /** Free segments, less a floor and what buffered data will take. */
  private unpromisedBytes(units: number): number {
    const { buffer, flyingBytes } = this.engine.writeback;
    const buffered = Math.max(0, blobBytesOf(buffer.bytes) - flyingBytes) + buffer.pieces * pieceBytes;
    return this.freeSegmentBytes - buffered - units * this.unitBytes;
  }

  private wholeRewriteBytes(entryBytes: number): number {
    return rewriteGrowth * this.indexBytes + (this.engine.index.changedBytes + entryBytes) * writtenPerEntryByte;
  }

  /** Free segments on links that do not answer. */
  private get silentBytes(): number {
    let bytes = 0;
    for (const { areas, leaving } of this.engine.chain.links) if (areas.silent && !leaving) bytes += areas.freeBytes;
    return bytes;
  }

  private waitForRoom(claim: Claim, bytes: number, fits: () => boolean): Wait {
    if (!grows(claim)) return new Wait(this.insistOnRoom(claim, fits));
    // The cleaner may find damage, and with it that the pool is full.
    return new Wait(this.engine.cleaner.makeRoom(() => fits() || this.leftBytes(claim) < bytes));
  }

  private async insistOnRoom(claim: Claim, fits: () => boolean): Promise<void> {
    const { cleaner } = this.engine;
    if (await cleaner.compactIndex(fits)) return;
    // The mover cannot wait for the cleaner, which may be itself.
    if (claim !== 'mover' && (await cleaner.tryToMakeRoom(fits))) return;
    this.pinched = true;
    if (!(await cleaner.compactIndex(fits))) throw new DozeError('ENOSPC', 'The pool has no room left; add a disk');
  }

  private leftBytes(claim: Claim): number {
    return this.capacityBytes() + (claim === 'reserve' ? marginUnits * this.unitBytes : 0) - this.usedBytes;
  }

  private requireCapacity(claim: Claim, bytes: number, entries: number): void {
    if (!grows(claim)) return;
    const { index, writeback, cutter, owner, cleaner } = this.engine;
    const left = this.leftBytes(claim) - bytes;
    const uncertain = index.changedEntries + writeback.buffer.pieces;
    const splitBytes = Math.min((uncertain + entries) * splitBytesPerEntry, splitShare * this.indexBytes);
    if (left >= 0 && splitBytes <= left + marginUnits * this.unitBytes) return;
    // Estimates, unfinished deletes and damage that has passed may hide room, so look again when there are none.
    const unsettled = uncertain > 0 || cutter.cuts.size > 0 || owner.deleting() !== undefined || cleaner.stuck.mayRetry;
    if (unsettled && this.justSettled === 0) throw new Wait(this.awaitSettled());
    if (left >= 0) return;
    const advice = cleaner.stuck.any ? 'delete files, first any that dozefs scrub names, or' : 'delete files or';
    throw new DozeError('ENOSPC', `The pool is full; ${advice} add a disk`);
  }

  /** The figures count as exact until the operation has ended, or has had its turn. */
  private async awaitSettled(): Promise<Release> {
    await (this.settling ??= this.settle().finally(() => (this.settling = undefined)));
    let held = true;
    const release = (): void => {
      if (held) this.justSettled--;
      held = false;
    };
    this.justSettled++;
    this.engine.clock.soon(release);
    return release;
  }

  private async settle(): Promise<void> {
    const { owner, cutter, writeback, index, checkpointer, cleaner } = this.engine;
    if (cleaner.stuck.mayRetry) await cleaner.stuck.retry();
    await owner.deleting();
    await cutter.finish();
    await writeback.storeAll();
    if (index.changedEntries > 0) await checkpointer.request();
  }
}
