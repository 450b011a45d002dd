// Gives up data that cannot be moved off a disk. A file gets holes, and a snapshot gives EIO there (invariant 17).
import { Refusal, remedy } from '../../layout/base/problem.js';
import type { Range } from '../../layout/base/spans.js';
import { spansOf } from '../../layout/base/spans.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import { JournalKind, rootId, type Id } from '../api/keys.js';
import type { Force, Progress } from '../api/pool-admin.js';
import type { Arus } from '../data/aru.js';
import type { BlobReader } from '../data/blob-reader.js';
import { DamageList } from '../data/damage-list.js';
import { release } from '../data/shares.js';
import { chunksOf } from '../format/blob-check.js';
import { chunkBytes } from '../format/blob.js';
import { clip, decodePiece, isExtent, lengthOf, listOf, type Extent } from '../format/extent.js';
import { extentsOfPiece } from '../format/kept.js';
import { keysOfKinds, Steps } from '../history/steps.js';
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
    const isAllowed = force === true || (force && (!isLive || (await force(list))));
    const lostIn = (it: Extent): Extent[] => (isLost(it) ? [it] : []);
    if (!isAllowed || !(await abandonList(steps, list, lostIn, [JournalKind.past, JournalKind.extent]))) kept++;
  }
  return kept;
}

/** Of the data that is known to be damaged, what no live file has. Otherwise only deleting snapshots could end a fault. */
export async function abandonPast(live: LiveData, arus: Arus, blobs: BlobReader, known: DamageList): Promise<void> {
  requireAllSources(live.lifecycle.chain);
  const steps = new Steps(arus, 'tidying');
  const places = new Map<number, Range[]>();
  const origins = new Set<Id>();
  // Only what has just failed to read: the list may gain wider entries meanwhile.
  for (const extent of await known.narrow((extent) => unreadableIn(live.lifecycle.chain, blobs, extent))) {
    const { blob, start, end } = extent;
    // A cache may have what the disk will not take back.
    const wanted = { extent, into: Buffer.allocUnsafe(end - start), at: 0 };
    if ((await blobs.fetch([wanted], { priority: 'job' })).length === 0) continue;
    origins.add(blob.list);
    places.set(blob.address, [...(places.get(blob.address) ?? []), { start, end }]);
  }
  const isLost = (extent: Extent): boolean => isAmong(places, extent);
  const lostIn = (extent: Extent): readonly Range[] => spansOf(places.get(extent.blob.address) ?? []).within(extent);
  for (const list of await withClones(live, [...origins], isLost, () => {}))
    await abandonList(steps, list, lostIn, [JournalKind.past]);
  await known.review();
}

/** It asks the disks before the caches, and mends what it can. */
async function unreadableIn(chain: Chain, blobs: BlobReader, extent: Extent): Promise<Extent[]> {
  const unpin = chain.pin(extent.blob.address);
  const isGood = async (part: Extent): Promise<boolean> =>
    (await blobs.salvage(part.blob, chunksOf(part), { priority: 'job' }, false)) !== undefined;
  const bad: Extent[] = [];
  try {
    for (let at = extent.blob.offset + chunksOf(extent).first * chunkBytes; at < extent.end; at += chunkBytes) {
      const chunk = clip(extent, at, at + chunkBytes);
      if (!(await isGood(chunk)))
        bad.push(clip(extent, bad.at(-1)?.end === chunk.start ? bad.pop()!.start : chunk.start, chunk.end));
    }
  } finally {
    unpin();
  }
  if (bad.length > 0) await chain.everySourceAnswers();
  requireAllSources(chain);
  return bad;
}

function requireAllSources({ links }: Chain): void {
  const isThere = (link: Link): boolean => link.hasAllMembers && link.members.every(({ state }) => state === 'current');
  if (links.every((link) => link.role === 'meta' || isThere(link))) return;
  throw new Refusal(
    'disk-missing',
    [remedy.reconnect, remedy.replace(), remedy.removeMissing],
    'A disk is missing or out of date, and may have a good copy, so nothing is given up. Give it back or replace it first; dozefs disk remove --force gives up what lay on it',
  );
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

/** The owner's records change as ever, so snapshots get versions of them. False if the owner does not let it go. */
async function abandonList(
  steps: Steps,
  list: Id,
  lostIn: (extent: Extent) => readonly Range[],
  kinds: number[],
): Promise<boolean> {
  let isDone = true;
  for (const kind of kinds) {
    await steps.each(keysOfKinds(list, kind), (aru, entry) => {
      if (steps.arus.client.owner.isInFlux(list)) return void (isDone = false);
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
  return isDone;
}
