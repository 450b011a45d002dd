// Works out what the pool can take, so that all it accepts can be stored and a delete always works (invariant 8).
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
// With snapshots, a delete makes versions and may be refused, so it is deleting a snapshot that always works: that only
// removes entries. The versions that accepted data makes are index growth that is not yet known, and have that margin.
//
// A landing link adds no room. All that lies there counts as if it lay on the hard disks, so it can always move to them.
//
// A pool can be found over its capacity, after damage or as an earlier release left it. It then refuses to grow, and
// other changes go on in smaller checkpoints, for which only what they could write is held back.
import { DozeError } from '../../layout/base/errors.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { Geometry } from '../../layout/format/geometry.js';
import { holdsFiles } from '../../layout/format/label.js';
import { maxNodeBytes } from '../../layout/format/pointer.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import type { Need, Space } from '../api/logical-disk.js';
import type { JournalOptions } from '../api/options.js';
import { blobBytesFor, blobNonceBytes } from '../format/blob.js';
import { nodeCopyCount } from '../format/copies.js';
import type { CommittedIndex } from '../index/committed-index.js';
import type { Usage } from './usage.js';

/** `accepted` stores data whose space was reserved when it was written. */
export type Claim = Need | 'accepted' | 'mover';

/** Reserves are counted in units of the largest segment, but a checkpoint needs a few nodes whatever that is. */
const minUnitBytes = 256 << 10;
/** Free units that each claim leaves untouched. The mover leaves enough to compact the index. */
const floorUnits: Record<Claim, number> = { mover: 3, shrink: 4, accepted: 6, reserve: 7, grow: 7, ordinary: 7 };
/** Where nothing can restore the floors: the end of the checkpoint's last segment. */
const lastFloorUnits = 1;
/** The unfilled ends of the segments that are open: five streams of data, and the index. */
const openUnits = 6;
/** How far `reserve` changes, and index growth that is not yet known, may each pass the capacity. */
const marginUnits = 2;
const bothMarginsUnits = 2 * marginUnits;
/** The writers' floor, a unit for the write that waits, the open segments and the two margins. */
const reserveUnits = floorUnits.grow + 1 + openUnits + bothMarginsUnits;
/** Copying a segment's data wastes up to a block of padding, and another where a segment ends. */
export const copyWasteBytes = 2 * blockBytes;
/** Bounds the cost of cleaning a full pool. */
const slackShare = 0.03;
const slackBytesOf = (segmentBytes: number): number => Math.max(copyWasteBytes, slackShare * segmentBytes);

const catalogue = { share: 0.01, leastSegments: 2, mostSegments: 64 };
/** What a link's catalogue may take, while it is written anew too. */
export const catalogueSegmentsOf = ({ segments }: Geometry): number =>
  Math.min(catalogue.mostSegments, Math.max(catalogue.leastSegments, Math.floor(catalogue.share * segments)));

/** The catalogue takes up to half of the slack that cleaning can do without. Only a tiny link has less than it needs. */
function catalogueExcessOf(geometry: Geometry): number {
  const { segments, segmentBytes } = geometry;
  const idleBytes = (segments * (slackBytesOf(segmentBytes) - copyWasteBytes)) / 2;
  return Math.max(0, catalogueSegmentsOf(geometry) * segmentBytes - idleBytes);
}

/** Index segments need be compacted only down to this much dead space. It covers their unused ends too. */
export const indexSlack = 1.25;
/** A node is whole blocks, and one that is packed anew may be three blocks and a byte long. */
const packingGrowth = 4 / 3;
/** The next node may not fit the end of a segment, which counts most in the smallest. */
const endGrowth = 1.2;
/** What rewriting nodes takes at most, as a multiple of their size. */
export const rewriteGrowth = packingGrowth * endGrowth;
const indexRoom = indexSlack + rewriteGrowth;
/** A refresh may copy all of the index once, with the gaps between its nodes, while the former spare still stands. */
const refreshShare = 1;
/** The unfilled ends of the spare's segments, and what a refresh opens. */
const spareOpenUnits = 2;
const spareUnits = 2 * spareOpenUnits;
const halfEmptyGrowth = 2;
/** What a checkpoint may write for a byte of new entries. */
const writtenPerEntryByte = halfEmptyGrowth * nodeCopyCount;
/** What that byte is likely to add to the index's room. A checkpoint makes this exact. */
export const chargedPerEntryByte = nodeCopyCount * packingGrowth * indexRoom;
const extentEntryBytes = 40;
/** A buffered piece becomes a blob and an extent, and may split another extent in two. */
const extentsPerPiece = 2;
const pieceBytesFor = (isSealed: boolean): number =>
  blobBytesFor(1, isSealed) -
  1 +
  extentsPerPiece * (extentEntryBytes + (isSealed ? blobNonceBytes : 0)) * chargedPerEntryByte;
/** A leaf, its neighbour, and their growth or their parent. */
const nodesPerEntry = 3;
const rewriteBytesPerEntry = nodeCopyCount * nodesPerEntry * maxNodeBytes;
/** A full leaf that splits grows by half. */
const splitGrowth = 0.5;
const splitShare = splitGrowth * indexSlack;
const splitBytesPerEntry = nodeCopyCount * maxNodeBytes * splitShare;
/** What ext4 keeps, but that would be terabytes of a shelf. */
const rootShare = 0.05;
const mostRootBytes = 10 * 2 ** 30;

export const grows = (claim: Claim): boolean => claim === 'grow' || claim === 'ordinary' || claim === 'reserve';
export const isOutOfSpace = (error: unknown): boolean => error instanceof DozeError && error.code === 'ENOSPC';

/** Data that has been accepted, and is not in the index yet. */
export interface Unstored {
  readonly bytes: number;
  readonly pieces: number;
  /** The part that has its place in a segment already. */
  readonly flyingBytes: number;
}

export class Budget {
  readonly pieceBytes: number;
  private pinched = false;
  private movingBytes = 0;

  constructor(
    private readonly chain: Chain,
    private readonly index: CommittedIndex,
    private readonly usage: Usage,
    private readonly buffer: Unstored,
    private readonly options: Pick<JournalOptions, 'spare' | 'rootBytes' | 'hasUsers'>,
  ) {
    this.pieceBytes = pieceBytesFor(chain.isSealed);
  }

  get unitBytes(): number {
    return this.unitBytesWithout();
  }

  private unitBytesWithout(without?: readonly Link[]): number {
    let bytes = minUnitBytes;
    for (const link of this.chain.links) {
      if (link.addsSpace && !without?.includes(link)) bytes = Math.max(bytes, link.geometry.segmentBytes);
    }
    return bytes;
  }

  get indexBytes(): number {
    let bytes = 0;
    for (const link of this.chain.links) bytes += link.areas.indexBytes;
    return bytes;
  }

  get indexSegments(): number {
    return this.chain.links.reduce((sum, link) => sum + link.areas.indexSegments, 0);
  }

  get freeSegmentBytes(): number {
    let bytes = 0;
    for (const link of this.chain.links) if (link.addsSpace) bytes += link.areas.freeBytes;
    return bytes;
  }

  /** What data and the index need, wherever they lie. */
  get usedBytes(): number {
    const { chain, index } = this;
    const { bytes, pieces } = this.buffer;
    let used =
      blobBytesFor(bytes, chain.isSealed) + pieces * this.pieceBytes + index.changedBytes * chargedPerEntryByte;
    let spareSegmentsBytes = 0;
    for (const link of chain.links) {
      if (!holdsFiles(link)) continue;
      const { areas, role, whole, geometry } = link;
      // Data on a link that is gone takes no room, but its part of the index will move.
      used += areas.indexBytes * indexRoom + (whole ? areas.dataBytes : 0);
      if (whole && role === 'data') spareSegmentsBytes += areas.spareSegments * geometry.segmentBytes;
    }
    // The spare that stands counts for as much as the next may take, or a refresh would shrink what df has offered.
    const copyBytes = this.keepsSpare ? this.indexBytes * refreshShare : 0;
    return used + copyBytes + Math.max(copyBytes, spareSegmentsBytes - spareOpenUnits * this.unitBytes);
  }

  /** Stuck space is no part of it. */
  capacityBytes(without?: readonly Link[]): number {
    let [bytes, links, catalogueBytes] = [0, 0, 0];
    for (const link of this.chain.links) {
      if (!holdsFiles(link) || !link.isUsable || without?.includes(link)) continue;
      links++;
      if (!link.addsSpace) continue;
      const { segments, segmentBytes } = link.geometry;
      bytes += segments * (segmentBytes - slackBytesOf(segmentBytes)) - link.stuckBytes;
      catalogueBytes += catalogueExcessOf(link.geometry);
    }
    return Math.max(
      0,
      Math.floor(bytes - (links > 1 ? catalogueBytes : 0)) -
        (reserveUnits + (this.options.spare && links > 1 ? spareUnits : 0)) * this.unitBytesWithout(without),
    );
  }

  /** So far over the capacity that cleaning cannot be counted on to make room for more. */
  get overdrawn(): boolean {
    return this.usedBytes > this.capacityBytes() + bothMarginsUnits * this.unitBytes;
  }

  space(): Space {
    const totalBytes = this.capacityBytes();
    return { totalBytes, freeBytes: Math.max(0, Math.floor(totalBytes - this.usedBytes)) };
  }

  /** What the index's segments take beyond its slack. Negative while some of the slack is still free segments. */
  get indexExcessBytes(): number {
    let bytes = 0;
    for (const { areas, geometry, whole, role } of this.chain.links) {
      if (whole && role !== 'landing')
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
    const { index, usage, movingBytes } = this;
    const whole = rewriteGrowth * this.indexBytes;
    const changed = (index.recent.values.size + usage.changedPages + entries + 1) * rewriteBytesPerEntry;
    const rewritten = index.frozen
      ? Math.min(whole, index.frozen.values.size * rewriteBytesPerEntry + movingBytes) + Math.min(whole, changed)
      : Math.min(whole, changed + movingBytes);
    return rewritten + (index.changedBytes + entryBytes) * writtenPerEntryByte;
  }

  /** Free bytes beyond what a claim must leave, if it changes so many more entries. */
  spareBytes(claim: Claim, entries = 0, entryBytes = 0): number {
    const checkpoint = this.checkpointBytes(entries, entryBytes);
    if (grows(claim)) {
      const forIndex = this.wholeRewriteBytes(entryBytes) + Math.max(0, -this.indexExcessBytes);
      return (
        this.unpromisedBytes(floorUnits[claim]) -
        Math.max(checkpoint, forIndex) -
        this.unreachableBytes -
        this.refreshBytes
      );
    }
    if (this.pinched) return this.unpromisedBytes(lastFloorUnits) - checkpoint;
    const forIndex = this.indexIsLoose ? this.wholeRewriteBytes(entryBytes) : 0;
    return this.unpromisedBytes(floorUnits[claim]) - Math.max(checkpoint, forIndex);
  }

  /** What the cleaner can move, and still have one checkpoint take all its changes. */
  get cleaningBytes(): number {
    return this.unpromisedBytes(floorUnits.mover + 1) - this.wholeRewriteBytes(0);
  }

  /** Whether the spare may take free segments, given that its checkpoint will free so much. */
  affordsSpare(freedBytes: number): boolean {
    return !this.pinched && this.unpromisedBytes(floorUnits.mover) + freedBytes >= 0;
  }

  private get keepsSpare(): boolean {
    let links = 0;
    for (const link of this.chain.links) if (holdsFiles(link) && link.isUsable) links++;
    return this.options.spare && links > 1;
  }

  private get refreshBytes(): number {
    return this.keepsSpare ? refreshShare * this.indexBytes + spareOpenUnits * this.unitBytes : 0;
  }

  /** Entries whose cost only a checkpoint will tell. */
  get uncertainEntries(): number {
    return this.index.changedEntries + this.buffer.pieces;
  }

  get indexIsWritten(): boolean {
    return this.index.changedEntries === 0;
  }

  get marginBytes(): number {
    return marginUnits * this.unitBytes;
  }

  /** The checkpoint under way may write so much for nodes that have not changed. */
  holdForMove(bytes: number): void {
    this.movingBytes = bytes;
  }

  /** The floors could not be restored, so the changes that do not grow the pool may use them. */
  pinch(): void {
    this.pinched = true;
  }

  noteFreed(): void {
    if (this.unpromisedBytes(floorUnits.accepted) >= 0) this.pinched = false;
  }

  /** Free segments, less a floor and what buffered data will take. */
  private unpromisedBytes(units: number): number {
    return this.freeSegmentBytes - this.bufferedBytes - units * this.unitBytes;
  }

  /** What buffered data will take. */
  get bufferedBytes(): number {
    const { buffer } = this;
    const packedBytes = blobBytesFor(buffer.bytes, this.chain.isSealed);
    return Math.max(0, packedBytes - buffer.flyingBytes) + buffer.pieces * this.pieceBytes;
  }

  private wholeRewriteBytes(entryBytes: number): number {
    return rewriteGrowth * this.indexBytes + (this.index.changedBytes + entryBytes) * writtenPerEntryByte;
  }

  /** Free segments on links that do not answer. */
  private get unreachableBytes(): number {
    let bytes = 0;
    for (const link of this.chain.links) if (link.addsSpace && !link.takesData) bytes += link.areas.freeBytes;
    return bytes;
  }

  /** What is left of the capacity for a claim. */
  leftBytes(claim: Claim): number {
    const moreBytes = claim === 'reserve' ? this.marginBytes : claim === 'ordinary' ? -this.rootBytes : 0;
    return this.capacityBytes() + moreBytes - this.usedBytes;
  }

  get rootBytes(): number {
    const { hasUsers, rootBytes } = this.options;
    return hasUsers ? (rootBytes ?? Math.min(mostRootBytes, Math.floor(rootShare * this.capacityBytes()))) : 0;
  }

  /** How much the index may yet turn out to grow, as full leaves split, with so many more entries. */
  splitBytes(entries: number): number {
    return Math.min((this.uncertainEntries + entries) * splitBytesPerEntry, splitShare * this.indexBytes);
  }
}
