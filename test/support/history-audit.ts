// Recounts what snapshots, clones and quotas keep count of, from a raw scan of the index.
import { decodeInode } from '../../fs/records/inode.js';
import { Kind } from '../../fs/records/keys.js';
import { numberOfSubject } from '../../fs/records/quota.js';
import { volumeOf, keyOf, rootId, idOf, kindOf, JournalKind, numberOf } from '../../journal/api/keys.js';
import { piecesOfEntry, lengthOf, isExtent, lostLane } from '../../journal/format/extent.js';
import { decodeVersion } from '../../journal/format/version.js';
import { entriesOf } from './walk.js';

/** Returns a sentence for each fault. The pool must be writable, and have no open file. */
export async function auditHistory({ journal, files }): Promise<string[]> {
  const { snapshots, reaper, cuts } = journal.engine;
  await files.volumes.thawAll();
  while (journal.owner.deleting()) await journal.owner.deleting();
  await cuts.finish();
  await reaper.finish();
  const faults: string[] = [];
  const [held, used] = [new Map(), new Map()];
  const [shares, references, changed, needsChanged] = [[], [], new Set(), new Set()];
  const add = (map, key, bytes) => map.set(key, (map.get(key) ?? 0) + bytes);
  const keptOf = (id) => snapshots.lineOf(volumeOf(id)).kept;
  const note = (id, after, tag, what) => {
    if (!keptOf(id).some((it) => it.id > Math.max(id, after) && it.id <= tag))
      faults.push(`no snapshot sees ${what} of ${id}`);
    const holder = keptOf(id).findLast((it) => it.id <= tag)?.id;
    needsChanged.add(`${holder} ${id}`);
    return holder;
  };

  let previous;
  for await (const entries of entriesOf(journal, keyOf(rootId, 0))) {
    for (const entry of entries) {
      const [id, kind, [piece]] = [idOf(entry.key), kindOf(entry.key), piecesOfEntry(entry)];
      if (kind !== JournalKind.share && !journal.past.volumes.includes(volumeOf(id)))
        faults.push(`${id} lies in no volume`);
      if (kind === JournalKind.changed) changed.add(`${id} ${numberOf(entry.key)}`);
      if (kind === JournalKind.changed && !snapshots.find(id))
        faults.push(`snapshot ${id} is gone, and its changes are not`);
      if (kind === JournalKind.past)
        add(held, note(id, piece.born, piece.kept.tag, 'a past piece'), piece.lane === 0 ? 0 : lengthOf(piece));
      if (kind === JournalKind.version) {
        const version = decodeVersion(entry);
        note(id, previous?.key === version.key ? previous.tag : 0, version.tag, 'a version');
        previous = version;
      }
      if (kind === JournalKind.share) shares.push(piece);
      if (piece && !isExtent(piece) && piece.lane !== lostLane) references.push(piece);
      if (kind === Kind.inode) {
        const inode = decodeInode(id, entry.value);
        for (const subject of files.inodes.quotas.over(inode)) add(used, subject, inode.storedBytes + inode.xattrBytes);
      }
    }
  }

  for (const it of needsChanged) if (!changed.has(it)) faults.push(`a snapshot's changes lack an id: ${it}`);
  for (const { id, heldBytes } of snapshots.bySlot.values())
    if (heldBytes !== (held.get(id) ?? 0))
      faults.push(`snapshot ${id} counts ${heldBytes} bytes, and holds ${held.get(id)}`);
  const covered = new Map();
  for (const { blob, start, end, kept } of shares) {
    const holders = references.filter(
      (it) => it.origin === blob.list && it.lane === kept.tag && it.start + it.shift < end && start < it.end + it.shift,
    );
    const overlapOf = (it) => Math.min(end, it.end + it.shift) - Math.max(start, it.start + it.shift);
    for (const it of holders) add(covered, it, overlapOf(it));
    const bytes = holders.reduce((sum, it) => sum + overlapOf(it), 0);
    if (bytes === 0 || bytes !== kept.holders * (end - start))
      faults.push(`a share of ${blob.list} miscounts its holders`);
  }
  for (const it of references)
    if (covered.get(it) !== lengthOf(it)) faults.push(`a reference of ${it.list} lacks data`);
  for (const volume of journal.past.volumes) {
    for (const quota of await files.volumes.limits.list(volume)) {
      const bytes = used.get(numberOfSubject(quota)) ?? 0;
      if (quota.usedBytes !== bytes) faults.push(`${JSON.stringify(quota)} should count ${bytes}`);
    }
  }
  return faults;
}
