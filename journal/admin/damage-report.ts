// Lists the files that cannot be read in full: those found damaged, and those with data on a disk that is gone.
import type { Id } from '../api/keys.js';
import type { DamagedList, Progress } from '../api/pool-admin.js';
import { maxKnownFiles, type DamageList } from '../data/damage-list.js';
import { linkOf, needsLostDisk } from '../data/lost-data.js';
import { extentsOfList } from '../index/extent-scan.js';
import type { LiveData } from './live-walk.js';
import { listsWith } from './whereabouts.js';

export async function listDamaged(
  live: LiveData,
  known: DamageList,
  first: Id,
  limit: number,
  progress: Progress,
): Promise<DamagedList[]> {
  const { index, lifecycle } = live;
  const { chain, clock } = lifecycle;
  await chain.askLastHolders();
  const damagedOn = new Map<Id, Set<number>>();
  for await (const [list, link] of known.from(first)) {
    if (!damagedOn.has(list) && damagedOn.size >= limit + maxKnownFiles) break;
    damagedOn.set(list, (damagedOn.get(list) ?? new Set()).add(link));
  }
  const lists = chain.links.some((link) => link.isLost && link.areas.liveBytes > 0)
    ? await listsWith(live, (extent) => needsLostDisk(chain, extent), first, limit, progress)
    : [];
  const found: DamagedList[] = [];
  for (const list of [...new Set([...lists, ...damagedOn.keys()])].sort((a, b) => a - b).slice(0, limit)) {
    const links = new Set<number>();
    let whollyLost = true;
    for await (const extents of extentsOfList(index, clock, list)) {
      for (const extent of extents) {
        if (needsLostDisk(chain, extent)) links.add(linkOf(extent));
        else whollyLost = false;
      }
    }
    found.push({ list, whollyLost, links: [...new Set([...links, ...(damagedOn.get(list) ?? [])])] });
  }
  return found;
}
