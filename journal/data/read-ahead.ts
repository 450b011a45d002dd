// Loads what a sequential reader will want next, in reads that each begin where the last ended,
// so the disk streams. It wakes no disk.
import type { Store } from '../../layout/cache/cached-store.js';
import { ceilToBlock } from '../../layout/disk/disk.js';
import { clustersOf, maxGapBytes } from '../../layout/format/clusters.js';
import { advance, linkNumberOf, offsetOf, type Address } from '../../layout/format/geometry.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import { unlessWaiting } from '../api/attempt.js';
import type { Id } from '../api/keys.js';
import { chunksOf } from '../format/blob-check.js';
import { blobBytesOf } from '../format/blob.js';
import { clip, piecesIn, type Extent } from '../format/extent.js';
import { extentsOfPiece, piecesSeenBy } from '../format/kept.js';
import type { CommittedIndex } from '../index/committed-index.js';
import { NeighbourAhead } from './neighbour-ahead.js';

const maxStreams = 16;
const maxWindowBytes = 8 << 20;
/** A window takes at most this share of the cache, so it is still there when it is read. */
const cacheShare = 1 / 6;
/** Less than this in a row may be chance. */
const minRunBytes = 128 << 10;
/** From here on it is a film or a backup. */
const streamBytes = 4 << 20;
const windowPerRunByte = 4;
const maxExtentsAhead = 2048;

interface Reader {
  next: number;
  runBytes: number;
  /** Loads have been started up to this offset, and this address. */
  ahead: number;
  aheadAddress: number;
}

export class ReadAhead {
  private readonly readers = new Map<Id, Reader>();
  private readonly neighbours: NeighbourAhead;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly index: CommittedIndex,
    private readonly store: Store,
  ) {
    this.neighbours = new NeighbourAhead(lifecycle, store);
  }

  /** `last` is the last extent that a read of `from..to` used. Returns whether that is part of a scan of small files. */
  note(list: Id, snapshot: Id | undefined, last: Extent, from: number, to: number, missed: boolean): boolean {
    let reader = this.readers.get(list);
    // The kernel sends several reads at once, and they may arrive out of order.
    if (!reader || Math.abs(from - reader.next) > Math.min(reader.runBytes, 2 * (to - from))) {
      if (!reader && this.readers.size >= maxStreams) this.readers.delete(this.readers.keys().next().value as Id);
      this.readers.set(list, (reader = { next: from, runBytes: 0, ahead: 0, aheadAddress: 0 }));
    }
    reader.runBytes += to - from;
    reader.next = Math.max(reader.next, to);
    const limit = Math.min(maxWindowBytes, cacheShare * this.store.ram.capacityBytes);
    const windowBytes = Math.min(limit, windowPerRunByte * reader.runBytes);
    if (reader.runBytes < minRunBytes) return this.neighbours.note(last, missed);
    if (reader.ahead - reader.next > windowBytes / 2) return false;
    const until = reader.next + windowBytes;
    unlessWaiting(() => this.load(reader, list, snapshot, until));
    return false;
  }

  private load(reader: Reader, list: Id, snapshot: Id | undefined, to: number): void {
    const { index, store } = this;
    const { chain } = this.lifecycle;
    const from = Math.max(reader.ahead, reader.next);
    const pieces = snapshot
      ? piecesSeenBy(index, snapshot, list, from, to)
      : piecesIn(index, list, from, to, maxExtentsAhead);
    const extents = pieces.flatMap((piece) => extentsOfPiece(index, clip(piece, from, Infinity)));
    reader.ahead = pieces.at(-1)?.end ?? to;
    const reachable = ({ blob }: Extent): boolean =>
      !chain.link(linkNumberOf(blob.address))?.wouldWake(offsetOf(blob.address), blobBytesOf(blob));
    const intent = { priority: 'caller', cause: list, isStream: reader.runBytes >= streamBytes } as const;
    for (const { start, end } of clustersOf(extents.filter(reachable), rangeOf)) {
      const gap = start - reader.aheadAddress;
      const first = gap > 0 && gap <= maxGapBytes ? (reader.aheadAddress as Address) : start;
      reader.aheadAddress = ceilToBlock(end);
      store.chain.unawaited(this.lifecycle.track(store.load(first, end - first, intent)));
    }
  }
}

function rangeOf(extent: Extent): [Address, Address] {
  const { blob } = extent;
  const { first, address, bytes } = chunksOf(extent);
  const toBlobEnd = extent.end === blob.offset + blob.length;
  return [
    first === 0 ? blob.address : address,
    toBlobEnd ? advance(blob.address, blobBytesOf(blob)) : advance(address, bytes),
  ];
}
