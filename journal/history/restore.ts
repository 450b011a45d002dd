// Takes a volume back to its newest snapshot, id by id. Each ARU moves what the snapshot sees to the live keys, so the
// snapshot reads the same throughout, and the index does not grow.
import { firstJournalKind, JournalKind, kindOf, type Id } from '../api/keys.js';
import type { Differences, Restoring } from '../api/past.js';
import { release } from '../data/shares.js';
import { decodePiece } from '../format/extent.js';
import { isSeenBy } from '../format/kept.js';
import { changedKey, decodeVersion, versionKey, versionsEnd } from '../format/version.js';
import { keysOfKinds, type Steps } from './steps.js';

export async function restore(
  steps: Steps,
  snapshot: Id,
  differences: Differences,
  restoring: Restoring,
): Promise<void> {
  for (let next = 0 as Id; ;) {
    const id = await steps.once((aru) => {
      const found = differences.idFrom(next);
      if (found !== undefined) restoring(aru, found);
      return found;
    });
    if (id === undefined) return;
    await restoreId(steps, snapshot, id);
    next = (id + 1) as Id;
  }
}

async function restoreId(steps: Steps, snapshot: Id, id: Id): Promise<void> {
  // The pieces that go come first, and make room for those that return.
  const first = id > snapshot ? 0 : firstJournalKind;
  await steps.each(keysOfKinds(id, first, JournalKind.past), (aru, entry) => {
    const kind = kindOf(entry.key);
    if (kind < firstJournalKind) {
      aru.delete(entry.key);
    } else if (kind === JournalKind.version) {
      const { key, tag, value } = decodeVersion(entry);
      if (tag < snapshot) return;
      if (value === undefined) aru.delete(key);
      else aru.put(key, value);
      for (const later of aru.scan(versionKey(key, tag), versionsEnd(key), Infinity)) aru.delete(later.key);
    } else {
      const piece = decodePiece(entry);
      if (piece.kept ? piece.kept.tag < snapshot : isSeenBy(snapshot, piece)) return;
      aru.lift(piece);
      if (isSeenBy(snapshot, piece)) aru.place({ ...piece, kept: undefined });
      else release(aru, piece);
      if (piece.kept) aru.onEnd(() => steps.arus.snapshots.revived.make(id));
    }
  });
  if (id < snapshot) await steps.once((aru) => aru.delete(changedKey(snapshot, id)));
}
