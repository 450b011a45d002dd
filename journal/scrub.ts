// Reads every copy of everything that is live, and repairs the bad ones. Labels and anchors are simply written again.
import { messageOf } from '../layout/errors.js';
import { offsetOf, type Address } from '../layout/geometry.js';
import type { ReadIntent } from '../layout/link.js';
import type { Progress, ScrubReport } from './administration.js';
import {
  blobHeaderBytes,
  chunksMatch,
  dataAddressOf,
  encodeBlobHeader,
  sumsAddressOf,
  sumsBytesOf,
  sumsMatch,
  type Blob,
} from './blob.js';
import { chunksOf } from './blob-reader.js';
import type { Engine } from './engine.js';
import { lengthOf, type Extent } from './extent.js';
import type { Id } from './keys.js';
import { LiveWalk } from './live-walk.js';

const intent = { priority: 'background' } as const;

export async function scrub(engine: Engine, progress: Progress): Promise<ScrubReport> {
  const { chain, index, writeback, checkpointer } = engine;
  const repairs = (): number => chain.links.reduce((sum, link) => sum + link.repairs, 0);
  const repairsBefore = repairs();
  const damaged = new Set<Id>();
  const nodeProblems = new Set<string>();
  let checkedBytes = 0;
  const advance = (bytes: number): void => {
    const total = chain.links.reduce((sum, link) => sum + link.areas.liveBytes, 0);
    progress('scrubbing', Math.min(total, (checkedBytes += bytes)), total);
  };

  const walk = new LiveWalk(engine, () => true);
  // First, since a checkpoint cannot get past a node that has no good copy.
  await walk.nodes((pointer) => {
    advance(2 * pointer.bytes);
    return index.tree.nodes.recover(pointer).then(
      () => true,
      (error: unknown) => (nodeProblems.add(messageOf(error)), false),
    );
  });
  if (chain.writable && walk.lostRanges.length === 0) {
    await writeback.storeAll();
    await checkpointer.request();
    for (const column of chain.links.flatMap((link) => link.columns)) await column.writeLabels();
  }
  await walk.extents(async ({ start, end, items }) => {
    const { link } = chain.placeOf(start);
    const sides = await Promise.all(
      Array.from({ length: Math.max(1, link.sides) }, (_, side) =>
        link.readBytes(offsetOf(start), end - start, { ...intent, side }),
      ),
    );
    for (const extent of items) {
      const intact = sides.every((bytes) => bytes && isIntact(extent, bytes, start));
      if (!intact && !(await mend(engine, extent, intent))) damaged.add(extent.blob.list);
      advance(lengthOf(extent));
    }
  });
  progress('scrubbing', checkedBytes, checkedBytes);
  const repaired = repairs() - repairsBefore;
  return { checkedBytes, repaired, damaged: [...damaged], damagedNodes: walk.lostRanges.length, nodeProblems: [...nodeProblems] };
}

/** Rewrites each bad part of a pinned extent that has a good copy. False if some of its data has none. */
export async function mend({ chain, blobs }: Engine, extent: Extent, how: ReadIntent): Promise<boolean> {
  const { blob } = extent;
  const { link } = chain.placeOf(blob.address);
  const header = headerOf(blob);
  await link.recover([offsetOf(blob.address)], blobHeaderBytes, (bytes) => bytes.equals(header), how);
  return (await blobs.salvage(blob, chunksOf(extent), how, link.whole)) !== undefined;
}

function headerOf(blob: Blob): Buffer {
  const header = Buffer.alloc(blobHeaderBytes);
  encodeBlobHeader(blob, blob.address, header, 0);
  return header;
}

/** `bytes` were read from `start`, and hold the extent's whole blob. */
export function isIntact(extent: Extent, bytes: Buffer, start: Address): boolean {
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
