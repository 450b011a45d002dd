// Which disks hold a file's data, and which files have data on a disk. Only the index is read.
import { linkNumberOf, offsetOf, type Address } from '../../layout/format/geometry.js';
import { regionOf } from '../../layout/format/seat.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Member } from '../../layout/pool/column.js';
import type { Link } from '../../layout/pool/link.js';
import { keyOf, type Id } from '../api/keys.js';
import type { Placement } from '../api/pool-admin.js';
import { sumsBytesOf } from '../format/blob.js';
import { chunksOf } from '../format/blob-check.js';
import { sumsCopies } from '../format/copies.js';
import { lengthOf, type Extent } from '../format/extent.js';
import { extentsBetween, extentsOfList } from '../index/extent-scan.js';
import type { LiveData } from './live-walk.js';

export const isGone = (link: Link | undefined): boolean => !link?.whole || link.areas.silent;
export const linkOf = ({ blob }: Extent): number => linkNumberOf(blob.address);

/** What lies wholly on the other disks of a stripe can still be read, and so can what a stopped rebuild had copied. */
export function needsLostDisk(chain: Chain, extent: Extent): boolean {
  const link = chain.link(linkOf(extent));
  if (!link || link.areas.silent) return true;
  if (link.whole) return false;
  const region = regionOf(link.geometry, link.geometry.areaAt(offsetOf(extent.blob.address)));
  const hasCopy = ({ state, seat }: Member): boolean => state === 'stale' && !seat.backlog!.uncopied.has(region);
  const isLost = (address: Address, bytes: number): boolean =>
    link.columns.some((column, nth) => {
      const { start, end } = link.geometry.inColumn(nth, offsetOf(address), bytes);
      return start < end && column.isGone && !column.members.some(hasCopy);
    });
  const { address, bytes } = chunksOf(extent);
  return isLost(address, bytes) || sumsCopies(extent.blob).every((at) => isLost(at, sumsBytesOf(extent.blob.length)));
}

export async function locate({ index, lifecycle }: LiveData, lists: Id[]): Promise<Placement[]> {
  const bytesOn = new Map<number, number>();
  for (const list of lists) {
    for await (const extents of extentsOfList(index, lifecycle.clock, list)) {
      lifecycle.throwIfClosing();
      for (const extent of extents) bytesOn.set(linkOf(extent), (bytesOn.get(linkOf(extent)) ?? 0) + lengthOf(extent));
    }
  }
  const { links } = lifecycle.chain;
  return links.flatMap((link): Placement | [] => {
    const bytes = bytesOn.get(link.number);
    if (!bytes) return [];
    const absence = isGone(link) ? 'lost' : link.isStoodIn ? 'parity' : null;
    const asleep = absence === 'parity' ? links.some((it) => it.asleep) : link.asleep;
    return { paths: link.members.map(({ drive }) => drive.disk.path), bytes, asleep, absence };
  });
}

export async function listsWith(
  { index, lifecycle }: LiveData,
  includes: (extent: Extent) => boolean,
  first: Id,
  limit: number,
): Promise<Id[]> {
  const lists = new Set<Id>();
  for await (const extents of extentsBetween(index, lifecycle.clock, keyOf(first, 0))) {
    lifecycle.throwIfClosing();
    for (const extent of extents) if (includes(extent)) lists.add(extent.blob.list);
    if (lists.size >= limit) break;
  }
  return [...lists].slice(0, limit);
}
