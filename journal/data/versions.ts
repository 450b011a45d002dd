// Invariant 17, for records: before an ARU ends, it is given the former values that snapshots still need. They travel
// with the change, so replay knows nothing of them.
import { firstJournalKind, idOf, kindOf, tablesId, type Id } from '../api/keys.js';
import type { Changed, RecordAru, View } from '../api/logical-disk.js';
import { changedKey, encodeVersion, versionKey, versionsEnd } from '../format/version.js';
import type { SnapshotTable } from './snapshot-table.js';

/** May wait. */
export function noteChanged(aru: RecordAru, snapshot: Id, id: Id): void {
  const key = changedKey(snapshot, id);
  if (aru.get(key) === undefined) aru.put(key, '');
}

/** Returns whether it has made any version. May wait. */
export function keepVersions(
  aru: RecordAru,
  changes: [string, Changed][],
  index: View,
  snapshots: SnapshotTable,
): boolean {
  let hasMade = false;
  for (const [key, value] of changes) {
    const id = idOf(key);
    const newest = id === tablesId || kindOf(key) >= firstJournalKind ? tablesId : snapshots.newestSeeing(id);
    if (newest === tablesId) continue;
    const own = versionKey(key, newest);
    const version = index.get(own);
    // A name that comes and goes between two snapshots leaves nothing behind.
    if (version === '' && value === null && !snapshots.dying) aru.delete(own);
    if (version !== undefined || index.scan(own, versionsEnd(key), 1).length > 0) continue;
    const old = index.get(key);
    if ((old ?? null) === value) continue;
    aru.put(own, encodeVersion(old));
    noteChanged(aru, newest, id);
    hasMade = true;
  }
  return hasMade;
}
