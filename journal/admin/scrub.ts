// Reads every copy of everything that is live, and repairs the bad ones. Labels and anchors are simply written again.
import { DozeError, messageOf } from '../../layout/base/errors.js';
import { offsetOf, type Address } from '../../layout/format/geometry.js';
import type { ReadIntent } from '../../layout/pool/link.js';
import type { Progress, ScrubReport } from '../api/pool-admin.js';
import {
  blobHeaderBytes,
  chunksMatch,
  dataAddressOf,
  encodeBlobHeader,
  rangeOf,
  sumsAddressOf,
  sumsBytesOf,
  sumsMatch,
  type Blob,
} from '../format/blob.js';
import { chunksOf, clustersOf, type Cluster } from '../data/blob-reader.js';
import type { Engine } from '../engine.js';
import { lengthOf, type Extent } from '../format/extent.js';
import type { Id } from '../api/keys.js';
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
  await walk.extents(async (cluster) => {
    for (const extent of await beyondRepair(engine, cluster)) damaged.add(extent.blob.list);
    for (const extent of cluster.items) advance(lengthOf(extent));
  });
  progress('scrubbing', checkedBytes, checkedBytes);
  const repaired = repairs() - repairsBefore;
  return {
    checkedBytes,
    repaired,
    damaged: [...damaged],
    damagedNodes: walk.lostRanges.length,
    nodeProblems: [...nodeProblems],
  };
}

/** Reads every copy of some pinned extents, and mends the bad ones. Returns the extents that have no good copy. */
async function beyondRepair(engine: Engine, { start, end, items }: Cluster<Extent>): Promise<Extent[]> {
  const { link } = engine.chain.placeOf(start);
  const sides = await Promise.all(
    Array.from({ length: Math.max(1, link.sides) }, (_, side) =>
      link.readBytes(offsetOf(start), end - start, { ...intent, side }),
    ),
  );
  const lost: Extent[] = [];
  for (const extent of items) {
    const intact = sides.every((bytes) => bytes && isIntact(extent, bytes, start));
    if (!intact && !(await mend(engine, extent, intent))) lost.push(extent);
  }
  return lost;
}

/** Throws unless these pinned extents, just written, can be read from their disks. */
export async function requireStored(engine: Engine, extents: Extent[]): Promise<void> {
  for (const cluster of clustersOf(extents, ({ blob }) => rangeOf(blob))) {
    if ((await beyondRepair(engine, cluster)).length === 0) continue;
    const { name } = engine.chain.placeOf(cluster.start).link;
    throw new DozeError('EIO', `${name} does not read back what was written to it, so the data stays where it was`);
  }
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
