// Which disks hold a file's data, and which files have data on a disk. Only the index is read.
import type { Link } from '../../layout/pool/link.js';
import { keyOf, type Id } from '../api/keys.js';
import type { Placement } from '../api/pool-admin.js';
import { lengthOf, type Extent } from '../format/extent.js';
import { extentsBetween, extentsOfList } from '../index/extent-scan.js';
import type { LiveData } from './live-walk.js';
import { linkOf } from '../data/lost-data.js';

export const isGone = (link: Link | undefined): boolean => !link?.whole || link.areas.silent;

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
