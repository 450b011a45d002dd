// Proves that one member holds what is live, by reading it back, and mends it from any other copy where it does not.
import { requireSource, requireWorking, type Post } from '../../layout/array/posts.js';
import type { Job } from '../../layout/base/job.js';
import { offsetOf, type Address } from '../../layout/format/geometry.js';
import { isNodeOf, type Pointer } from '../../layout/format/pointer.js';
import { regionOf, type Regions } from '../../layout/format/seat.js';
import type { Id } from '../api/keys.js';
import type { BlobReader } from '../data/blob-reader.js';
import { sumsBytesOf } from '../format/blob.js';
import { chunksOf, dataMatches, isIntact } from '../format/blob-check.js';
import { nodeCopies, sumsCopies } from '../format/copies.js';
import { lengthOf, type Extent } from '../format/extent.js';
import type { LiveData } from './live-walk.js';

/** Each round tries every copy a few times, so a disk that fails every other read still gives up next to nothing. */
const mendRounds = 4;

export async function checkMember(
  live: LiveData,
  blobs: BlobReader,
  post: Post,
  regions: Regions,
  step: string,
  job: Job,
) {
  const { chain } = live.lifecycle;
  const { link, member } = post;
  const intent = { priority: 'background', side: member } as const;
  /** One extent stands for each damaged list. */
  const findings = { damaged: new Map<Id, Extent>(), damagedNodes: 0, lacking: new Set<number>(), unfit: false };
  const inScope = (area: number): boolean => regions.has(regionOf(link.geometry, area));
  const total = link.areas.live.reduce((sum, bytes, area) => sum + (inScope(area) ? bytes : 0), 0);
  let done = 0;
  const read = (address: number, bytes: number): Promise<Buffer | undefined> =>
    link.readPatiently(offsetOf(address as Address), bytes, intent);

  /** Returns whether any disk has it. */
  async function settle(address: Address, repair: () => Promise<boolean>, holds: () => Promise<boolean>) {
    let exists = false;
    for (let round = 0; round < mendRounds; round++) {
      requireWorking(post);
      exists = (await repair()) || exists;
      if (await holds()) return true;
    }
    if (!exists) await requireSource(post, chain);
    findings.unfit ||= exists;
    findings.lacking.add(regionOf(link.geometry, chain.placeOf(address).area));
    return exists;
  }

  async function checkNode(pointer: Pointer): Promise<boolean> {
    const { address, bytes } = pointer;
    const offsets = nodeCopies(link.geometry, address);
    const matches = (stored: Buffer | undefined): boolean => isNodeOf(pointer, stored);
    const held = async (): Promise<boolean[]> =>
      (await Promise.all(offsets.map((at) => link.readPatiently(at, bytes, intent)))).map(matches);
    const repair = async (): Promise<boolean> => (await link.recover(offsets, bytes, matches, intent)) !== undefined;
    job.report(step, Math.min(total, (done += 2 * bytes)), total);
    return (await held()).every(Boolean) || settle(address, repair, async () => (await held()).some(Boolean));
  }

  async function holdsData(extent: Extent): Promise<boolean> {
    const { blob } = extent;
    const chunks = chunksOf(extent);
    const data = await read(chunks.address, chunks.bytes);
    const sumsBytes = sumsBytesOf(blob.length);
    for (const address of data ? sumsCopies(blob) : []) {
      const sums = sumsBytes > 0 ? await read(address, sumsBytes) : Buffer.alloc(0);
      if (sums && dataMatches(blob, sums, chunks, data!)) return true;
    }
    return false;
  }

  if (total === 0) return findings;
  const walk = live.walk(job, (place) => place.link === link && inScope(place.area));
  await walk.nodes(checkNode);
  findings.damagedNodes = walk.lostRanges.length;
  await walk.extents(async ({ start, end, items }) => {
    const bytes = await read(start, end - start);
    for (const extent of items) {
      const repair = (): Promise<boolean> => blobs.mend(extent, intent);
      const good =
        (bytes && isIntact(extent, bytes, start)) ||
        (await settle(extent.blob.address, repair, () => holdsData(extent)));
      if (!good) findings.damaged.set(extent.blob.list, extent);
      job.report(step, Math.min(total, (done += lengthOf(extent))), total);
    }
  });
  job.report(step, total, total);
  return findings;
}
