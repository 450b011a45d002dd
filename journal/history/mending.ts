// Makes the history agree with itself again after index nodes have been given up. All of it can be done twice.
import {
  idOf,
  endOfKeys,
  firstIdOf,
  JournalKind,
  keyOf,
  kindOf,
  lastIdOf,
  rootId,
  volumeOf,
  tablesId,
  type Id,
  type KeyRange,
} from '../api/keys.js';
import { release } from '../data/shares.js';
import type { SnapshotTable } from '../data/snapshot-table.js';
import { noteChanged } from '../data/versions.js';
import {
  decodePiece,
  heldBytesOf,
  isExtent,
  lengthOf,
  lostLane,
  piecesOfEntry,
  type Reference,
} from '../format/extent.js';
import { extentsOfPiece, sharesOf } from '../format/kept.js';
import { blindKey, encodeNumber } from '../format/snapshot.js';
import { decodeVersion } from '../format/version.js';
import type { OpenAru } from '../data/aru.js';
import { prune } from './reaper.js';
import type { Steps } from './steps.js';

const allLists: KeyRange = { from: keyOf(rootId, 0), to: endOfKeys };
const blindKeys: KeyRange = { from: keyOf(tablesId, JournalKind.blind), to: keyOf(tablesId, JournalKind.blind + 1) };

/** A version that is lost would make a snapshot show a newer value. Call it before any snapshot is read. */
export function noteBlindness(snapshots: SnapshotTable, lost: readonly KeyRange[]): void {
  const hadBlind = [...snapshots.bySlot.values()].some(({ isBlind }) => isBlind);
  for (const { from, to } of lost) {
    const forgetsEarlier = hadBlind && from < blindKeys.to && blindKeys.from < to;
    const [first, last] = [idOf(from.padEnd(endOfKeys.length, '\0')), idOf(forgetsEarlier ? endOfKeys : to)];
    snapshots.blind(Math.max(rootId, first) as Id, last);
  }
}

export async function mendHistory(steps: Steps): Promise<void> {
  const { snapshots } = steps.arus;
  for (const [first, last] of snapshots.blindRanges.toSorted((a, b) => a[1] - b[1]))
    if (!snapshots.isEmpty) await steps.once((aru) => aru.put(blindKey(first), encodeNumber(last)));
  if (snapshots.isEmpty) snapshots.blindRanges = [];
  for (const snapshot of [...snapshots.bySlot.values()])
    await steps.once((aru) => snapshots.save(aru, { ...snapshot, heldBytes: 0 }));
  await recount(steps);
  for (let next = rootId, entry; (entry = await steps.once((aru) => aru.scan(keyOf(next, 0), endOfKeys, 1).at(0)));) {
    await prune(steps, idOf(entry.key));
    next = (idOf(entry.key) + 1) as Id;
  }
}

/** The holders of shares, what snapshots hold and have changed, and the ids that volumes have used. */
async function recount(steps: Steps): Promise<void> {
  const { snapshots } = steps.arus;
  const highest = new Map<number, Id>();
  const noteId = (id: number): void =>
    void highest.set(volumeOf(id as Id), Math.max(id, highest.get(volumeOf(id as Id)) ?? 0) as Id);
  for (const { id } of snapshots.bySlot.values()) noteId(id);
  await steps.each(allLists, (aru, entry) => {
    const [id, kind, [piece]] = [idOf(entry.key), kindOf(entry.key), piecesOfEntry(entry)];
    const tag =
      kind === JournalKind.version ? decodeVersion(entry).tag : kind === JournalKind.past ? piece.kept!.tag : 0;
    const holder = tag ? snapshots.upTo(id, tag, 'all') : undefined;
    if (kind !== JournalKind.share) noteId(Math.max(id, tag, piece?.born ?? 0));
    if (holder && id < holder.id) noteChanged(aru, holder.id, id);
    if (kind === JournalKind.past) snapshots.addHeld(aru, tag as Id, heldBytesOf(piece));
    if (kind === JournalKind.changed && snapshots.upTo(id, id, 'all')?.id !== id) aru.delete(entry.key);
    if (kind === JournalKind.share) aru.place({ ...aru.lift(piece), kept: { ...piece.kept!, holders: 0 } });
  });
  for (const [volume, id] of highest)
    if (volume > 0)
      await steps.once((aru) =>
        snapshots.passOver(aru, Math.min(Math.max(id, firstIdOf(volume)), lastIdOf(volume)) as Id),
      );
  await steps.each(allLists, (aru, entry) => {
    for (const piece of piecesOfEntry(entry)) if (!isExtent(piece) && piece.lane !== lostLane) countHolder(aru, piece);
  });
  await steps.each(allLists, (aru, entry) => {
    if (kindOf(entry.key) !== JournalKind.share) return;
    const share = decodePiece(entry);
    if (share.kept!.holders === 0) release(aru, aru.lift(share));
  });
}

/** What a live file has lost becomes a hole, which the client's repair finds. Snapshots go on giving EIO there. */
function countHolder(aru: OpenAru, reference: Reference): void {
  const { start, end, shift } = reference;
  if (extentsOfPiece(aru, reference).reduce((sum, it) => sum + lengthOf(it), 0) < end - start)
    return aru.giveUp(aru.lift(reference));
  for (const share of sharesOf(aru, reference)) {
    const part = aru.lift(share, start + shift, end + shift);
    aru.place({ ...part, kept: { ...part.kept!, holders: part.kept!.holders + 1 } });
  }
}
