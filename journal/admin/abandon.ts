// Gives up data that cannot be moved off a disk. A file gets holes, and a snapshot gives EIO there (invariant 17).
import type { Range } from '../../layout/base/spans.js';
import { spansOf } from '../../layout/base/spans.js';
import type { Chain } from '../../layout/pool/chain.js';
import { JournalKind, rootId, type Id } from '../api/keys.js';
import type { Force, Progress } from '../api/pool-admin.js';
import type { Arus } from '../data/aru.js';
import type { BlobReader } from '../data/blob-reader.js';
import { DamageList } from '../data/damage-list.js';
import { linkOf } from '../data/lost-data.js';
import { release } from '../data/shares.js';
import { decodePiece, isExtent, lengthOf, listOf, type Extent } from '../format/extent.js';
import { extentsOfPiece } from '../format/kept.js';
import { keysOfKinds, Steps } from '../history/steps.js';
import { fetchChunks } from '../mover/chunk-salvage.js';
import { hasShares, isAmong } from './damage-report.js';
import type { LiveData } from './live-walk.js';
import { keysOfList, listsWith, shownIn } from './whereabouts.js';

/** `origins` are the lists in the headers of the lost blobs. Returns how many files `force` has not let go. */
export async function abandon(
  live: LiveData,
  arus: Arus,
  origins: readonly Id[],
  isLost: (extent: Extent) => boolean,
  force: Force,
  progress: Progress,
): Promise<number> {
  const lists = await withClones(live, origins, isLost, progress);
  const steps = new Steps(arus, 'tidying');
  let kept = 0;
  for (const list of lists) {
    let [isLive, isPast] = [false, false];
    for await (const step of shownIn(live, keysOfList(list)))
      for (const { piece } of step.filter(({ extents }) => extents.some(isLost)))
        [isLive, isPast] = [isLive || !piece.kept, isPast || !!piece.kept];
    if (!isLive && !isPast) continue;
    if (force === true || (force && (!isLive || (await force(list)))))
      await abandonList(steps, list, (it) => (isLost(it) ? [it] : []), [JournalKind.past, JournalKind.extent]);
    else kept++;
  }
  return kept;
}

/** Of the data that is known to be damaged, what no live file has. Otherwise only deleting snapshots could end a fault. */
export async function abandonPast(live: LiveData, arus: Arus, blobs: BlobReader, known: DamageList): Promise<void> {
  await known.narrow((extent) => unreadableIn(live.lifecycle.chain, blobs, extent));
  const steps = new Steps(arus, 'tidying');
  const places = new Map<number, { start: number; end: number }[]>();
  const origins = new Set<Id>();
  for await (const { list, address, ...range } of known.all()) {
    origins.add(list);
    places.set(address, [...(places.get(address) ?? []), range]);
  }
  const isLost = (extent: Extent): boolean => isAmong(places, extent);
  // A disk that is away, or does not answer, may give it yet.
  const lostIn = (extent: Extent): readonly Range[] =>
    live.lifecycle.chain.link(linkOf(extent))?.isLost
      ? []
      : spansOf(places.get(extent.blob.address) ?? []).within(extent);
  for (const list of await withClones(live, [...origins], isLost, () => {}))
    await abandonList(steps, list, lostIn, [JournalKind.past]);
  await known.review();
}

async function unreadableIn(chain: Chain, blobs: BlobReader, extent: Extent): Promise<Extent[]> {
  const unpin = chain.pin(extent.blob.address);
  const wanted = { extent, into: Buffer.allocUnsafe(lengthOf(extent)), at: 0 };
  try {
    if ((await blobs.fetch([wanted], { priority: 'job' })).length === 0) return [];
    const parts = await fetchChunks(chain, blobs, wanted, 'job');
    await chain.placeOf(extent.blob.address).link.answers();
    return parts.flatMap(({ isGood, extent }) => (isGood ? [] : extent));
  } finally {
    unpin();
  }
}

async function withClones(
  live: LiveData,
  origins: readonly Id[],
  isLost: (extent: Extent) => boolean,
  progress: Progress,
): Promise<Set<Id>> {
  const lists = new Set(origins);
  for (const origin of origins) {
    if (!(await hasShares(live, origin))) continue;
    for (const { list } of await listsWith(live, isLost, rootId, Infinity, progress)) lists.add(list);
    break;
  }
  return lists;
}

/** The owner's records change as ever, so snapshots get versions of them. */
async function abandonList(
  steps: Steps,
  list: Id,
  lostIn: (extent: Extent) => readonly Range[],
  kinds: number[],
): Promise<void> {
  for (const kind of kinds) {
    await steps.each(keysOfKinds(list, kind), (aru, entry) => {
      let rest = decodePiece(entry);
      const shift = isExtent(rest) ? 0 : rest.shift;
      for (const { start, end } of extentsOfPiece(aru, rest).flatMap(lostIn)) {
        const part = aru.lift(rest, start - shift, end - shift);
        rest = { ...rest, start: part.end };
        release(aru, part);
        aru.giveUp(part);
        if (!part.kept) aru.tellOwner(listOf(part), -lengthOf(part), 0);
      }
    });
  }
}
