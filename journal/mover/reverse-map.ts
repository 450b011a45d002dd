// Finds out whose data lies where: from the blob headers of an area or, more slowly, from the index.
import type { Store } from '../../layout/cache/cached-store.js';
import { blockBytes, floorToBlock } from '../../layout/disk/disk.js';
import type { Priority } from '../../layout/disk/drive.js';
import { advance, linkNumberOf, offsetOf, type Address } from '../../layout/format/geometry.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Link } from '../../layout/pool/link.js';
import { JournalKind, keyOf, tablesId, type Id } from '../api/keys.js';
import { blobBytesFor, blobHeaderBytes, decodeBlobHeader, type BlobHeader } from '../format/blob.js';
import { lengthOf, type Extent } from '../format/extent.js';
import { HeaderWalk } from '../format/header-walk.js';
import type { CommittedIndex } from '../index/committed-index.js';
import { extentsBetween, extentsOfList } from '../index/extent-scan.js';

const windowBytes = 1 << 20;
/** A large segment may hold millions of blobs. */
export const maxCandidates = 65_536;

/** A range of a list that the blob at `address` held once, and may hold still. */
export interface Candidate extends BlobHeader {
  readonly address: Address;
}

export function candidateOf(extent: Extent): Candidate {
  return { list: extent.blob.list, offset: extent.start, length: lengthOf(extent), address: extent.blob.address };
}

/** -1 if the extent lies on another link. */
export const areaOf = ({ number, geometry }: Link, { blob }: Extent): number =>
  linkNumberOf(blob.address) === number ? geometry.areaAt(offsetOf(blob.address)) : -1;

export class ReverseMap {
  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly store: Store,
    private readonly index: CommittedIndex,
  ) {}

  get cacheBytes(): number {
    return this.store.ram.capacityBytes;
  }

  /** Of one list, or of all. */
  extents(list?: Id): AsyncGenerator<Extent[]> {
    const { clock } = this.lifecycle;
    return list === undefined ? extentsBetween(this.index, clock) : extentsOfList(this.index, clock, list);
  }

  /** Of one list, with those that only its snapshots and clones have. */
  extentsUnder(list: Id): AsyncGenerator<Extent[]> {
    const [from, to] = [keyOf(list, JournalKind.extent), keyOf(list, JournalKind.share + 1)];
    return extentsBetween(this.index, this.lifecycle.clock, from, to);
  }

  /**
   * The blobs of an area, in steps. May miss some, if a header is damaged, and may list some that are long gone.
   * It leaves what it read in RAM, and reads about `stepBytes` for each step.
   */
  async *blobsIn(start: Address, bytes: number, priority: Priority, stepBytes = Infinity) {
    const { store } = this;
    const header = Buffer.alloc(blobHeaderBytes);
    const candidates: Candidate[] = [];
    const walk = new HeaderWalk(0);
    for (let stepAt = 0, loaded = 0, isSound = true; walk.at + blobHeaderBytes <= bytes;) {
      const { at } = walk;
      const address = advance(start, at);
      if (at + blobHeaderBytes > loaded) {
        this.lifecycle.throwIfStopping();
        const from = Math.max(loaded, floorToBlock(at) - windowBytes);
        loaded = Math.min(bytes, Math.max(from + windowBytes, floorToBlock(at) + 2 * blockBytes));
        isSound = await store.load(advance(start, from), loaded - from, { priority });
      }
      // The part of a window that was in the cache already is the first to be pushed out.
      if (isSound && !store.has(address, blobHeaderBytes))
        isSound = await store.load(address, loaded - at, { priority });
      // A window fails as a whole.
      if (!store.ram.copy(address, blobHeaderBytes, header)) {
        await store.load(address, blobHeaderBytes, { priority });
        if (!store.ram.copy(address, blobHeaderBytes, header)) header.fill(0);
      }
      const blob = decodeBlobHeader(header, address);
      if (blob && blob.list !== tablesId) candidates.push({ ...blob, address });
      if (candidates.length === maxCandidates || at - stepAt >= stepBytes) {
        stepAt = at;
        yield candidates.splice(0);
      }
      walk.step(blob && blobBytesFor(blob.length, store.chain.isSealed));
    }
    yield candidates;
  }
}
