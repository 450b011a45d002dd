// Lists the files that cannot be read in full: those found damaged, and those with data on a disk that is gone.
import { attempt } from '../api/attempt.js';
import { firstIdOf, JournalKind, keyOf, rootId, tablesId, volumeOf, type Id } from '../api/keys.js';
import type { DataOf } from '../api/past.js';
import type { DamagedList, ListUse, Progress } from '../api/pool-admin.js';
import { maxKnownFiles, type DamageList } from '../data/damage-list.js';
import { linkOf, needsLostDisk } from '../data/lost-data.js';
import { listOf, type Extent, type Piece } from '../format/extent.js';
import { isSeenBy } from '../format/kept.js';
import type { LiveData } from './live-walk.js';
import { keysOfList, listsWith, noteUse, shownIn } from './whereabouts.js';

/** Some of a list's data is in clones, which only a scan of the index can find. */
export async function hasShares({ index }: LiveData, list: Id): Promise<boolean> {
  return (
    (await attempt(() => index.scan(keyOf(list, JournalKind.share), keyOf(list, JournalKind.share + 1), 1))).length > 0
  );
}

/** `places` are ranges of lists, by the address of their blob. */
export const isAmong = (places: Map<number, { start: number; end: number }[]>, extent: Extent): boolean =>
  places.get(extent.blob.address)?.some(({ start, end }) => start < extent.end && extent.start < end) === true;

export async function listDamaged(
  live: LiveData,
  known: DamageList,
  first: Id,
  limit: number,
  progress: Progress,
  counts: (piece: Piece) => boolean = () => true,
): Promise<DamagedList[]> {
  const { chain } = live.lifecycle;
  await chain.askLastHolders();
  const lists = new Set<Id>();
  const places = new Map<number, { start: number; end: number }[]>();
  let [last, isShared, needsScan] = [
    tablesId,
    false,
    chain.links.some((link) => link.isLost && link.areas.liveBytes > 0),
  ];
  for await (const { list, address, ...range } of known.all()) {
    if (list !== last) [last, isShared] = [list, await hasShares(live, list)];
    needsScan ||= isShared;
    if (list >= first && lists.size < limit + maxKnownFiles) lists.add(list);
    if (isShared || lists.has(list)) places.set(address, [...(places.get(address) ?? []), range]);
  }
  const isBad = (extent: Extent): boolean => needsLostDisk(chain, extent) || isAmong(places, extent);
  for (const { list } of needsScan ? await listsWith(live, isBad, first, limit, progress) : []) lists.add(list);
  const found: DamagedList[] = [];
  for (const list of [...lists].sort((a, b) => a - b)) {
    const damaged: DamagedList = { list, isLive: false, snapshots: [], whollyLost: true, links: [], isNew: true };
    for await (const step of shownIn(live, keysOfList(list))) {
      for (const { piece, extents } of step) {
        const bad = counts(piece) ? extents.filter(isBad) : [];
        if (bad.length > 0) noteUse(live, damaged, piece);
        if (piece.kept) continue;
        damaged.isNew &&= bad.length === 0 || piece.born >= live.snapshots.newestSeeing(list);
        damaged.links = [...new Set([...damaged.links, ...bad.map(linkOf)])];
        damaged.whollyLost &&= extents.every((extent) => needsLostDisk(chain, extent));
      }
    }
    if ((damaged.isLive || damaged.snapshots.length > 0) && found.push(damaged) === limit) break;
  }
  return found;
}

export async function hasBadData(live: LiveData, known: DamageList, since: Id, which: DataOf): Promise<boolean> {
  const wasThere = (piece: Piece): boolean => listOf(piece) < since && isSeenBy(since, piece);
  const counts = (piece: Piece): boolean =>
    volumeOf(listOf(piece)) === volumeOf(since) &&
    (which === 'any' || (which === 'shown' ? wasThere(piece) : !piece.kept && !wasThere(piece)));
  const first = Math.max(rootId, firstIdOf(volumeOf(since))) as Id;
  return (await listDamaged(live, known, first, Infinity, () => {}, counts)).length > 0;
}

export async function usesOfDamaged(live: LiveData, known: DamageList, lists: readonly Id[]): Promise<ListUse[]> {
  const asLive = (list: Id): ListUse => ({ list, isLive: true, snapshots: [] });
  const shared: Id[] = [];
  for (const list of lists) if (await hasShares(live, list)) shared.push(list);
  if (lists.length === 0 || (live.snapshots.isEmpty && shared.length === 0)) return lists.map(asLive);
  const wanted = new Set(lists);
  const all = await listDamaged(live, known, rootId, Infinity, () => {});
  const uses: ListUse[] = all.filter(({ list }) => shared.length > 0 || wanted.has(list));
  // A disk that is about to go may have the only good copy, so not all that a job names is damaged yet.
  for (const { list } of uses) wanted.delete(list);
  return [
    ...uses,
    ...[...wanted].filter((list) => shared.length === 0 || uses.length === 0 || !shared.includes(list)).map(asLive),
  ];
}
