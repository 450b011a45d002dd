// Reads every copy of everything that is live, and repairs the bad ones. Labels and anchors are simply written again.
import { DozeError } from '../layout/errors.js';
import { advance, linkNumberOf, offsetOf, type Address } from '../layout/geometry.js';
import type { Link } from '../layout/link.js';
import type { Bytes } from '../layout/packing.js';
import type { Progress, ScrubReport } from './administration.js';
import { attempt } from './attempt.js';
import {
  blobBytesOf,
  blobHeaderBytes,
  chunksMatch,
  dataAddressOf,
  encodeBlobHeader,
  sumsAddressOf,
  sumsBytesOf,
  sumsMatch,
  type Blob,
} from './blob.js';
import { chunksOf, clustersOf, type Cluster } from './blob-reader.js';
import type { Engine } from './engine.js';
import { decodeExtent, extentKind, lengthOf, type Extent } from './extent.js';
import { endOfKeys, keyAfter, kindOf, type Id } from './keys.js';
import { maxBatchBytes, maxBatchExtents } from './mover.js';

const intent = { priority: 'background' } as const;
const entriesPerStep = 64;

/** `only` leaves the data and labels of the other links alone. */
export async function scrub(engine: Engine, progress: Progress, only?: Link): Promise<ScrubReport> {
  const { chain, writeback, checkpointer } = engine;
  const repairs = (): number => chain.links.reduce((sum, link) => sum + link.repairs, 0);
  const repairsBefore = repairs();
  const links = only ? [only] : chain.links;
  const scrubber = new Scrubber(engine, progress, links);
  // First, since a checkpoint cannot get past a node that has no good copy.
  await scrubber.checkIndex();
  if (chain.writable && scrubber.lostRanges.length === 0) {
    await writeback.storeAll();
    await checkpointer.request();
    for (const column of links.flatMap((link) => link.columns)) await column.writeRoster();
  }
  await scrubber.checkData();
  const { checkedBytes, damaged, lostRanges } = scrubber;
  return { checkedBytes, repaired: repairs() - repairsBefore, damaged: [...damaged], damagedNodes: lostRanges.length };
}

class Scrubber {
  checkedBytes = 0;
  readonly damaged = new Set<Id>();
  /** The keys under nodes that have no good copy. */
  readonly lostRanges: { from: Bytes; to: Bytes }[] = [];

  constructor(
    private readonly engine: Engine,
    private readonly progress: Progress,
    private readonly links: readonly Link[],
  ) {}

  /** Goes by key, one level at a time, so that checkpoints may change the tree meanwhile. */
  async checkIndex(): Promise<void> {
    const { chain, index } = this.engine;
    for (let level = index.tree.root?.level ?? -1; level >= 0; level--) {
      for (let key: Bytes | undefined = ''; key !== undefined && key < endOfKeys;) {
        const from: Bytes = key;
        const lost = this.lostRanges.find((range) => range.from <= from && from < range.to);
        key = lost?.to;
        if (lost) continue;
        const found = await attempt(() => {
          const step = index.tree.descend(from, level);
          return step && { ...step, unpin: chain.pin(step.pointer.address) };
        });
        if (!found) break;
        key = found.nextKey;
        const to = key ?? endOfKeys;
        await index.tree.nodes.recover(found.pointer).catch(() => this.lostRanges.push({ from, to }));
        found.unpin();
        this.advance(2 * found.pointer.bytes);
      }
    }
  }

  async checkData(): Promise<void> {
    let from = '';
    for (const lost of this.lostRanges.toSorted((a, b) => (a.from < b.from ? -1 : 1))) {
      await this.checkKeys(from, lost.from);
      from = lost.to;
    }
    await this.checkKeys(from, endOfKeys);
    this.progress('scrubbing', this.checkedBytes, this.checkedBytes);
  }

  private advance(bytes: number): void {
    if (this.engine.closing) throw new DozeError('ECANCELED', 'The pool is being unmounted');
    const total = this.links.reduce((sum, link) => sum + link.areas.liveBytes, 0);
    this.progress('scrubbing', Math.min(total, (this.checkedBytes += bytes)), total);
  }

  private async checkKeys(from: Bytes, to: Bytes): Promise<void> {
    const { index, chain, committer } = this.engine;
    const skipped = chain.links.filter((link) => !this.links.includes(link)).map((link) => link.number);
    for (let next = from; next < to;) {
      const batch: Extent[] = [];
      const unpins: (() => void)[] = [];
      try {
        for (let bytes = 0; next < to && bytes < maxBatchBytes && batch.length < maxBatchExtents;) {
          await attempt(() => {
            const entries = index.scan(next, to, entriesPerStep);
            for (const extent of entries.filter(({ key }) => kindOf(key) === extentKind).map(decodeExtent)) {
              if (skipped.includes(linkNumberOf(extent.blob.address))) continue;
              unpins.push(chain.pin(extent.blob.address));
              batch.push(extent);
              bytes += lengthOf(extent);
            }
            next = entries.length < entriesPerStep ? to : keyAfter(entries[entriesPerStep - 1].key);
          });
        }
        for (const { blob } of batch) await committer.unwritten(blob.address);
        const clusters = clustersOf(batch, ({ blob }) => [
          blob.address,
          advance(blob.address, blobBytesOf(blob.length)),
        ]);
        for (const cluster of clusters) await this.checkCluster(cluster);
      } finally {
        for (const unpin of unpins) unpin();
      }
    }
  }

  private async checkCluster({ start, end, items }: Cluster<Extent>): Promise<void> {
    const { chain, blobs } = this.engine;
    const { link } = chain.placeOf(start);
    const sides = await Promise.all(
      Array.from({ length: Math.max(1, link.sides) }, (_, side) =>
        link.readBytes(offsetOf(start), end - start, { ...intent, side }),
      ),
    );
    for (const extent of items) {
      const { blob } = extent;
      if (!sides.every((bytes) => bytes && isIntact(extent, bytes, start))) {
        const header = headerOf(blob);
        await link.recover([offsetOf(blob.address)], blobHeaderBytes, (bytes) => bytes.equals(header), intent);
        if (!(await blobs.salvage(blob, chunksOf(extent), intent, link.whole))) this.damaged.add(blob.list);
      }
      this.advance(lengthOf(extent));
    }
  }
}

function headerOf(blob: Blob): Buffer {
  const header = Buffer.alloc(blobHeaderBytes);
  encodeBlobHeader(blob, blob.address, header, 0);
  return header;
}

/** `bytes` were read from `start`, and hold the extent's whole blob. */
function isIntact(extent: Extent, bytes: Buffer, start: Address): boolean {
  const { blob } = extent;
  const part = (address: number, length: number): Buffer => bytes.subarray(address - start, address - start + length);
  const sums = part(sumsAddressOf(blob), sumsBytesOf(blob.length));
  const chunks = chunksOf(extent);
  return (
    part(blob.address, blobHeaderBytes).equals(headerOf(blob)) &&
    (sums.length === 0 ||
      (sumsMatch(blob, sums) && sums.equals(part(dataAddressOf(blob) + blob.length, sums.length)))) &&
    chunksMatch(blob, sums, chunks.first, part(chunks.address, chunks.bytes), chunks.bytes)
  );
}
