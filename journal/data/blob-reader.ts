// Gets the bytes of extents, verified: from RAM at once, else through the caches in as few reads as will do,
// else from whichever copy is good.
import type { Store } from '../../layout/cache/cached-store.js';
import { Worth } from '../../layout/cache/flash-cache.js';
import { allDone } from '../../layout/disk/drive.js';
import { clustersOf, maxGapBytes, type Cluster } from '../../layout/format/clusters.js';
import { advance, offsetOf, type Address } from '../../layout/format/geometry.js';
import type { ReadIntent, Verifier } from '../../layout/pool/link.js';
import type { Side } from '../../layout/pool/sides.js';
import type { Id } from '../api/keys.js';
import type { Committer } from '../commit/committer.js';
import { chunksMatch, chunksOf, headerOf, isIntact, openData, sumsMatch, type Chunks } from '../format/blob-check.js';
import {
  blobHeaderBytes,
  chunkBytes,
  maxBlobDataBytes,
  maxSumsBytes,
  sumsAddressOf,
  sumsBytesOf,
  type Blob,
} from '../format/blob.js';
import { sumsCopies } from '../format/copies.js';
import type { Extent } from '../format/extent.js';

/** More would crowd a small cache before the bytes are used. */
const parallelReads = { caller: 8, other: 2 };

export interface Wanted {
  readonly extent: Extent;
  readonly into: Buffer;
  readonly at: number;
}

export class BlobReader {
  hits = 0;
  misses = 0;
  isDamaged: (list: Id) => boolean = () => false;
  private readonly sums = Buffer.allocUnsafeSlow(maxSumsBytes);
  private readonly data = Buffer.allocUnsafeSlow(maxBlobDataBytes);

  constructor(
    private readonly store: Store,
    private readonly committer: Committer,
  ) {}

  count(hits: number, misses: number): void {
    this.hits += hits;
    this.misses += misses;
  }

  /** Undefined unless all of it is there. */
  worthOnFlash(extent: Extent): Worth | undefined {
    const { address, bytes } = chunksOf(extent);
    return this.store.flash?.worthOf(address, bytes);
  }

  /** False if the bytes are not all in RAM, or are bad there. `into` may hold anything then. */
  fromRam(wanted: Wanted): boolean {
    const { extent, into, at } = wanted;
    const { blob } = extent;
    const { store } = this;
    const chunks = chunksOf(extent);
    const sumsBytes = sumsBytesOf(blob);
    const exact = chunks.bytes === extent.end - extent.start;
    const data = !exact ? this.data : at === 0 ? into : into.subarray(at);
    if (!store.ram.copy(sumsAddressOf(blob), sumsBytes, this.sums)) return false;
    if (!store.ram.copy(chunks.address, chunks.bytes, data)) return false;
    if (!openData(blob, this.sums, chunks, data, store.chain.cipher)) {
      store.forget(sumsAddressOf(blob), sumsBytes);
      store.forget(chunks.address, chunks.bytes);
      return false;
    }
    if (!exact) deliver(wanted, chunks, data);
    return true;
  }

  /** The extents must be in the index now, or pinned. Returns those that no copy could give. */
  async fetch(all: Wanted[], intent: ReadIntent): Promise<Wanted[]> {
    const { committer } = this;
    const { chain } = this.store;
    const places = all.map(({ extent }) => chain.placeOf(extent.blob.address));
    const unpins = places.map(({ link, area }) => link.areas.pin(area));
    const failed: Wanted[] = [];
    try {
      const unwritten = all.flatMap(({ extent }) => committer.unwritten(extent.blob.address) ?? []);
      if (unwritten.length > 0) await Promise.all(unwritten);
      const clusters = this.clustersFor(all).values();
      const work = async (): Promise<void> => {
        for (const cluster of clusters) failed.push(...(await this.fetchCluster(cluster, intent)));
      };
      const workers = Math.min(all.length, intent.priority === 'caller' ? parallelReads.caller : parallelReads.other);
      await (workers === 1 ? work() : allDone(Array.from({ length: workers }, work)));
    } finally {
      for (const unpin of unpins) unpin();
    }
    return failed;
  }

  /**
   * Reads every copy and repairs the bad ones. Undefined if a chunk has no good copy; `thorough` goes on with the
   * other chunks even so. The caller pins the area.
   */
  async salvage(blob: Blob, chunks: Chunks, intent: ReadIntent, thorough: boolean): Promise<Buffer | undefined> {
    const { cipher } = this.store.chain;
    const { link } = this.store.chain.placeOf(blob.address);
    const sumsBytes = sumsBytesOf(blob);
    const findGood = async (copies: Address[], bytes: number, verify: Verifier): Promise<Buffer | undefined> => {
      const found = await link.recover(copies.map(offsetOf), bytes, verify, this.about(blob, intent));
      const cached = found || link.isLost || link.failsReads ? undefined : await this.store.cached(copies[0], bytes);
      if (!cached || !verify(cached)) return found;
      // It counts only once a disk has it.
      return (await link.restore(copies.map(offsetOf), cached)) ? cached : undefined;
    };
    const sums =
      sumsBytes === 0 ? this.sums : await findGood(sumsCopies(blob), sumsBytes, (it) => sumsMatch(blob, it, cipher));
    if (!sums) return undefined;
    const recover = async (from: number, bytes: number): Promise<Buffer | undefined> => {
      const part = { first: chunks.first + from / chunkBytes, address: advance(chunks.address, from), bytes };
      const verify = (data: Buffer): boolean => chunksMatch(blob, sums, part.first, data, bytes, cipher);
      const good = await findGood([part.address], bytes, verify);
      return good && openData(blob, sums, part, good, cipher) ? good : undefined;
    };
    const whole = await recover(0, chunks.bytes);
    if (whole || chunks.bytes <= chunkBytes) return whole;
    const parts: Buffer[] = [];
    for (let from = 0; from < chunks.bytes; from += chunkBytes) {
      const part = await recover(from, Math.min(chunkBytes, chunks.bytes - from));
      if (part) parts.push(part);
      else if (!thorough) return undefined;
    }
    return parts.length === Math.ceil(chunks.bytes / chunkBytes) ? Buffer.concat(parts) : undefined;
  }

  /** Rewrites each bad part of a pinned extent that has a good copy. False if some of its data has none. */
  async mend(extent: Extent, intent: ReadIntent): Promise<boolean> {
    const { blob } = extent;
    const { link } = this.store.chain.placeOf(blob.address);
    const header = headerOf(blob);
    await link.recover(
      [offsetOf(blob.address)],
      blobHeaderBytes,
      (bytes) => bytes.equals(header),
      this.about(blob, intent),
    );
    return (await this.salvage(blob, chunksOf(extent), intent, link.whole)) !== undefined;
  }

  /** Reads every copy of some pinned extents, and mends the bad ones. Returns the extents that have no good copy. */
  async verify({ start, end, items }: Cluster<Extent>, intent: ReadIntent): Promise<Extent[]> {
    const { link } = this.store.chain.placeOf(start);
    const sides = await Promise.all(
      link.trustedSides.map((side) => link.readBytes(offsetOf(start), end - start, { ...intent, side })),
    );
    const lost: Extent[] = [];
    for (const extent of items) {
      const intact = sides.every((bytes) => bytes && isIntact(extent, bytes, start, this.store.chain.cipher));
      if (!intact && !(await this.mend(extent, { ...intent, cause: extent.blob.list }))) lost.push(extent);
    }
    return lost;
  }

  /** The same for a copy that has just been made. Its own disk must have it: parity may leave with the same command. */
  async isStored(cluster: Cluster<Extent>, intent: ReadIntent): Promise<boolean> {
    const { start, end, items } = cluster;
    const { chain } = this.store;
    const { link } = chain.placeOf(start);
    const holds = async (side: Side): Promise<boolean> => {
      const bytes = await link.readPatiently(offsetOf(start), end - start, { ...intent, side });
      return bytes !== undefined && items.every((extent) => isIntact(extent, bytes, start, chain.cipher));
    };
    const held = (): Promise<boolean[]> => Promise.all(link.trustedSides.map(holds));
    if ((await held()).every(Boolean)) return true;
    return (await this.verify(cluster, intent)).length === 0 && (await held()).some(Boolean);
  }

  /** What flash has is read by itself, since a gap that it lacks would send the whole read to a disk. */
  private clustersFor(all: Wanted[]): Cluster<Wanted>[] {
    const onFlash = new Set(
      this.store.flash ? all.filter(({ extent }) => this.worthOnFlash(extent) !== undefined) : [],
    );
    const alone = [...onFlash].map((wanted) => {
      const { address, bytes } = chunksOf(wanted.extent);
      return { start: address, end: advance(address, bytes), items: [wanted] };
    });
    const rest = all.filter((wanted) => !onFlash.has(wanted));
    return [...alone, ...clustersOf(rest, ({ extent }) => rangeOf(extent))];
  }

  private isInRam(extent: Extent): boolean {
    const { address, bytes } = chunksOf(extent);
    return this.store.has(address, bytes) && this.store.has(sumsAddressOf(extent.blob), sumsBytesOf(extent.blob));
  }

  /** For bytes that the cache has dropped already. Reading every copy of those would wake a mirror's partner. */
  private async readPast(blob: Blob, chunks: Chunks, intent: ReadIntent): Promise<Buffer | undefined> {
    const { link } = this.store.chain.placeOf(blob.address);
    const sumsBytes = sumsBytesOf(blob);
    const sums = sumsBytes === 0 ? this.sums : await link.readBytes(offsetOf(sumsAddressOf(blob)), sumsBytes, intent);
    const data = sums && (await link.readBytes(offsetOf(chunks.address), chunks.bytes, intent));
    return sums && data && openData(blob, sums, chunks, data, this.store.chain.cipher) ? data : undefined;
  }

  private async fetchCluster({ start, end, items }: Cluster<Wanted>, intent: ReadIntent): Promise<Wanted[]> {
    const { store } = this;
    const farSums = items.filter(({ extent }) => sumsAddressOf(extent.blob) < start);
    const loads = farSums.map(({ extent: { blob } }) => store.load(sumsAddressOf(blob), sumsBytesOf(blob), intent));
    const load = store.load(start, end - start, intent);
    const isRead = await Promise.all([...loads, load]);
    const failed: Wanted[] = [];
    const absent = new Set(isRead.every(Boolean) ? items.filter(({ extent }) => !this.isInRam(extent)) : []);
    for (const wanted of items.filter((it) => !this.fromRam(it))) {
      const { blob } = wanted.extent;
      const chunks = chunksOf(wanted.extent);
      const data =
        (absent.has(wanted) && (await this.readPast(blob, chunks, intent))) ||
        (await this.salvage(blob, chunks, intent, false));
      if (data) deliver(wanted, chunks, data);
      else failed.push(wanted);
    }
    return failed;
  }

  private about({ list }: Blob, intent: ReadIntent): ReadIntent {
    return { ...intent, isKnownBad: this.isDamaged(list) };
  }
}

/** Includes the sums when they are near. */
function rangeOf(extent: Extent): [Address, Address] {
  const { address, bytes } = chunksOf(extent);
  return [address - extent.blob.address <= maxGapBytes ? extent.blob.address : address, advance(address, bytes)];
}

function deliver({ extent, into, at }: Wanted, chunks: Chunks, data: Buffer): void {
  const skip = extent.start - extent.blob.offset - chunks.first * chunkBytes;
  data.copy(into, at, skip, skip + extent.end - extent.start);
}
