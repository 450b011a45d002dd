// Proves that one member holds what is live, by reading it back, and mends it from any other copy where it does not.
import { Refusal, remedy } from '../../layout/base/problem.js';
import { offsetOf, type Address } from '../../layout/format/geometry.js';
import { isNodeOf, type Pointer } from '../../layout/format/pointer.js';
import { regionOf, type RegionSet } from '../../layout/format/seat.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Id } from '../api/keys.js';
import type { Progress } from '../api/pool-admin.js';
import type { BlobReader } from '../data/blob-reader.js';
import { sumsBytesOf } from '../format/blob.js';
import { chunksOf, dataMatches, isIntact } from '../format/blob-check.js';
import { nodeCopies, sumsCopies } from '../format/copies.js';
import { lengthOf, type Extent } from '../format/extent.js';
import type { LiveData } from './live-walk.js';
import type { Post } from './members.js';

/** Each round tries every copy a few times, so a disk that fails every other read still gives up next to nothing. */
const mendRounds = 4;

export interface Findings {
  /** Lists with data that no copy could give, each with one such extent. */
  readonly damaged: Map<Id, Extent>;
  damagedNodes: number;
  /** Regions in which the member lacks something that is live. */
  readonly lacking: Set<number>;
  /** It lacks something that another disk has, although it was written again. */
  unfit: boolean;
}

/** A few bad sectors can be borne, but a source that has gone must not pass for one whose data is all damaged. */
export async function requireSource({ link, column }: Omit<Post, 'member'>, chain: Chain): Promise<void> {
  if (await column.answers()) return;
  // Asking can take minutes, in which a write may have given the disk up.
  const [silent] = column.trusted;
  if (silent && column.guard && chain.canDoWithout(column) && chain.parityStandsIn(column))
    column.drop(silent, `${silent.drive.disk.path} does not answer`);
  if (column.guard && column.sources.length === 0) {
    const peer = await chain.silentPeerOf(column);
    if (!peer && column.isStoodIn) return;
    throw new Refusal(
      'EIO',
      'disk-silent',
      [remedy.reconnect],
      `${(peer ?? chain.parityLink)?.name} cannot be read, and a rebuild needs every other disk. Check it, and run the command again`,
    );
  }
  const name = column.sources.at(0)?.drive.disk.path ?? link.name;
  throw new Refusal(
    'EIO',
    'disk-silent',
    [remedy.reconnect],
    `${name} cannot be read, so it cannot be copied. Check it, and try again; if it is dead, see dozefs status`,
  );
}

export async function checkMember(
  live: LiveData,
  blobs: BlobReader,
  post: Post,
  regions: RegionSet,
  step: string,
  progress: Progress,
) {
  const { chain } = live.lifecycle;
  const { link, member } = post;
  const intent = { priority: 'background', side: member } as const;
  const findings: Findings = { damaged: new Map(), damagedNodes: 0, lacking: new Set(), unfit: false };
  const inScope = (area: number): boolean => regions.has(regionOf(link.geometry, area));
  const total = link.areas.live.reduce((sum, bytes, area) => sum + (inScope(area) ? bytes : 0), 0);
  let done = 0;
  const read = (address: number, bytes: number): Promise<Buffer | undefined> =>
    link.readPatiently(offsetOf(address as Address), bytes, intent);

  /** Returns whether any disk has it. */
  async function settle(address: Address, repair: () => Promise<boolean>, holds: () => Promise<boolean>) {
    let exists = false;
    for (let round = 0; round < mendRounds; round++) {
      if (member.state === 'failed')
        throw new Refusal('EIO', 'new-disk-failed', [], `${member.drive.disk.path} failed while it was checked`);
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
    progress(step, Math.min(total, (done += 2 * bytes)), total);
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
  const walk = live.walk((place) => place.link === link && inScope(place.area));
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
      progress(step, Math.min(total, (done += lengthOf(extent))), total);
    }
  });
  progress(step, total, total);
  return findings;
}
