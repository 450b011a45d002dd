// Which disks hold a file's data, and which files have data on a disk. Only the index is read.
import type { Link } from '../../layout/pool/link.js';
import { keyOf, type Id } from '../api/keys.js';
import type { Progress } from '../api/pool-admin.js';
import { linkOf } from '../data/lost-data.js';
import { lengthOf, type Extent } from '../format/extent.js';
import { extentsBetween, extentsOfList } from '../index/extent-scan.js';
import type { LiveData } from './live-walk.js';

export async function locate({ index, lifecycle }: LiveData, lists: Id[]): Promise<[link: Link, bytes: number][]> {
  const bytesOn = new Map<number, number>();
  for (const list of lists) {
    for await (const extents of extentsOfList(index, lifecycle.clock, list)) {
      lifecycle.throwIfClosing();
      for (const extent of extents) bytesOn.set(linkOf(extent), (bytesOn.get(linkOf(extent)) ?? 0) + lengthOf(extent));
    }
  }
  return lifecycle.chain.links.filter(({ number }) => bytesOn.has(number)).map((it) => [it, bytesOn.get(it.number)!]);
}

export async function listsWith(
  live: LiveData,
  includes: (extent: Extent) => boolean,
  first: Id,
  limit: number,
  progress: Progress,
): Promise<Id[]> {
  const { index, lifecycle } = live;
  const onScan = live.scanReporter(progress);
  const lists = new Set<Id>();
  for await (const extents of extentsBetween(index, lifecycle.clock, keyOf(first, 0))) {
    lifecycle.throwIfClosing();
    onScan(extents);
    for (const extent of extents) if (includes(extent)) lists.add(extent.blob.list);
    if (lists.size >= limit) break;
  }
  return [...lists].slice(0, limit);
}
