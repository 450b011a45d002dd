// Proves that one member holds what is live, by reading it back, and mends it from any other copy where it does not.
import { requireSource, requireWorking, type Post } from '../../layout/array/posts.js';
import type { Job } from '../../layout/base/job.js';
import { Spans, spansOf, type Range } from '../../layout/base/spans.js';
import { Remainder } from '../../layout/base/sweep.js';
import { ceilToBlock, floorToBlock } from '../../layout/disk/disk.js';
import { offsetOf, type Address } from '../../layout/format/geometry.js';
import { isNodeOf, type Pointer } from '../../layout/format/pointer.js';
import { regionOf } from '../../layout/format/seat.js';
import { readAround } from '../../layout/parity/reading.js';
import type { Id } from '../api/keys.js';
import type { BlobReader } from '../data/blob-reader.js';
import type { DamageList } from '../data/damage-list.js';
import { chunksOf, dataMatches, isIntact, soundPartsOf } from '../format/blob-check.js';
import { sumsBytesOf } from '../format/blob.js';
import { nodeCopies, nodeCopyCount, sumsCopies } from '../format/copies.js';
import { lengthOf, type Extent } from '../format/extent.js';
import { siftAreas } from './area-sift.js';
import { liesIn, type LiveData } from './live-walk.js';
import { siftNodes } from './node-sift.js';

/** Each round tries every copy a few times, so a disk that fails every other read still gives up next to nothing. */
const mendRounds = 4;

export async function checkMember(
  live: LiveData,
  blobs: BlobReader,
  damageList: DamageList,
  post: Post,
  left: Remainder,
  step: string,
  job: Job,
) {
  const { chain } = live.lifecycle;
  const { link, member } = post;
  const intent = { priority: 'job', side: member, signal: job.signal } as const;
  const findings = { damaged: new Set<Id>(), damagedNodes: 0, lacking: new Set<number>(), unfit: false };
  const scope = spansOf(left.ranges);
  const total = link.areas.live.reduce((sum, bytes, area) => sum + (liesIn(scope, { link, area }) ? bytes : 0), 0);
  let done = 0;
  const advance = (bytes: number): void => job.report(step, Math.min(total, (done += bytes)), total);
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
    const matches = (stored: Buffer | undefined): boolean => isNodeOf(pointer, stored, chain.cipher);
    const held = async (): Promise<boolean[]> =>
      (await Promise.all(offsets.map((at) => link.readPatiently(at, bytes, intent)))).map(matches);
    const repair = async (): Promise<boolean> => (await link.recover(offsets, bytes, matches, intent)) !== undefined;
    return (await held()).every(Boolean) || settle(address, repair, async () => (await held()).some(Boolean));
  }

  async function holdsData(extent: Extent): Promise<boolean> {
    const { blob } = extent;
    const chunks = chunksOf(extent);
    const data = await read(chunks.address, chunks.bytes);
    const sumsBytes = sumsBytesOf(blob);
    for (const address of data ? sumsCopies(blob) : []) {
      const sums = sumsBytes > 0 ? await read(address, sumsBytes) : Buffer.alloc(0);
      if (sums && dataMatches(blob, sums, chunks, data!, chain.cipher)) return true;
    }
    return false;
  }

  // The index is checked whole each time, since what it lacks is not kept.
  const walk = live.walk(job, (place) => place.link === link);
  const sift = (pointers: Pointer[]): Promise<Set<Pointer>> => {
    advance(pointers.reduce((sum, { bytes }) => sum + nodeCopyCount * bytes, 0));
    return siftNodes(live, pointers, (it) => (it === link ? [member] : []));
  };
  if (link.areas.indexBytes > 0) await walk.nodes({ sift, visit: checkNode });
  findings.damagedNodes = walk.lostRanges.length;
  const goesOn = (): boolean => (requireWorking(post), true);
  await siftAreas(live, { link, left, sides: [member], goesOn, advance }, job);
  const doubted = live.walk(job, (place) => place.link === link && liesIn(left.doubts, place), walk.lostRanges);
  if (left.doubts.count > 0)
    await doubted.extents(async ({ start, end, items }) => {
      const bytes = await read(start, end - start);
      for (const extent of items) {
        const repair = (): Promise<boolean> => blobs.mend(extent, intent);
        const good =
          (bytes && isIntact(extent, bytes, start, chain.cipher)) ||
          (await settle(extent.blob.address, repair, () => holdsData(extent)));
        if (!good) findings.damaged.add(extent.blob.list);
        if (!good) await damageList.add([extent], true);
        advance(lengthOf(extent));
      }
    });
  job.report(step, total, total);
  return findings;
}

/** Only bytes that a checksum vouches for. What lies between them may be torn, and parity counts on that too. */
export async function intactOn(live: LiveData, { link, column, member }: Post, ranges: readonly Range[], job: Job) {
  const { cipher } = live.lifecycle.chain;
  const [scope, intact] = [spansOf(ranges), new Spans()];
  const walk = live.walk(job, (place) => place.link === link && liesIn(scope, place));
  const read = (at: number, into: Buffer): Promise<void> => link.read(at, into, { priority: 'job', side: member });
  await walk.extents(async ({ start, end, items }) => {
    const from = floorToBlock(offsetOf(start));
    await live.lifecycle.chain.buffers.lend(ceilToBlock(offsetOf(end)) - from, async (blocks) => {
      const bad = await readAround(read, from, blocks, () => column.answers([member]));
      const bytesAt = (address: number, bytes: number): Buffer | undefined => {
        const at = offsetOf(address as Address);
        return bad?.overlaps({ start: at, end: at + bytes })
          ? undefined
          : blocks.subarray(at - from, at - from + bytes);
      };
      for (const { blob } of bad ? new Map(items.map((it) => [it.blob.address, it])).values() : [])
        for (const [address, bytes] of soundPartsOf(blob, cipher, bytesAt))
          intact.add({ start: offsetOf(address), end: offsetOf(address) + bytes });
    });
  });
  return intact.all;
}
