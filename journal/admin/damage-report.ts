// Lists the files that cannot be read in full: those found damaged, and those with data on a link that is gone.
import { linkNumberOf } from '../../layout/format/geometry.js';
import type { Link } from '../../layout/pool/link.js';
import { keyOf, type Id } from '../api/keys.js';
import type { DamagedList } from '../api/pool-admin.js';
import { maxKnownFiles, type DamageList } from '../data/damage-list.js';
import type { Extent } from '../format/extent.js';
import { extentsBetween, extentsOfList } from '../index/extent-scan.js';
import type { LiveData } from './live-walk.js';

export const isGone = (link: Link | undefined): boolean => !link?.whole || link.areas.silent;

export async function listDamaged(
  { index, lifecycle }: LiveData,
  known: DamageList,
  first: Id,
  limit: number,
): Promise<DamagedList[]> {
  const { chain, clock } = lifecycle;
  const linkOf = ({ blob }: Extent): number => linkNumberOf(blob.address);
  const lists = new Set<Id>();
  const damagedOn = new Map<Id, Set<number>>();
  for await (const [list, link] of known.from(first)) {
    if (!damagedOn.has(list) && damagedOn.size >= limit + maxKnownFiles) break;
    damagedOn.set(list, (damagedOn.get(list) ?? new Set()).add(link));
  }
  if (chain.links.some((link) => isGone(link) && link.areas.liveBytes > 0)) {
    for await (const extents of extentsBetween(index, clock, keyOf(first, 0))) {
      lifecycle.throwIfClosing();
      for (const extent of extents) if (isGone(chain.link(linkOf(extent)))) lists.add(extent.blob.list);
      if (lists.size >= limit) break;
    }
  }
  const found: DamagedList[] = [];
  for (const list of [...new Set([...lists, ...damagedOn.keys()])].sort((a, b) => a - b).slice(0, limit)) {
    const links = new Set<number>();
    for await (const extents of extentsOfList(index, clock, list))
      for (const extent of extents) links.add(linkOf(extent));
    const gone = [...links].filter((number) => isGone(chain.link(number)));
    found.push({
      list,
      whollyLost: gone.length === links.size,
      links: [...new Set([...gone, ...(damagedOn.get(list) ?? [])])],
    });
  }
  return found;
}
