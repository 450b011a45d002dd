// Faults in snapshots, rollbacks and streams.
import type { Fault } from '../fault.js';

export const snapshots: Fault[] = [
  {
    name: 'snapshots: a record that did not exist gets no version',
    file: 'journal/data/versions.ts',
    right: 'if ((old ?? null) === value) continue;',
    wrong: 'if (old === undefined || old === value) continue;',
    caughtBy: '--snapshots',
  },
  {
    name: 'snapshots: deleting one frees what an older one sees',
    file: 'journal/history/reaper.ts',
    right: 'if (!snapshots.sees(id, piece.born, piece.kept!.tag)) release',
    wrong: 'release',
    caughtBy: '--snapshots',
  },
  {
    name: 'snapshots: a clone does not count as a holder',
    file: 'journal/data/list-operations.ts',
    right: 'addHolders(this, reference, 1);',
    wrong: '',
    caughtBy: '--snapshots',
  },
  {
    name: 'snapshots: a rollback leaves the volumes in it unnamed',
    file: 'fs/volumes/rewinder.ts',
    right: 'await mendNesting(shop, volume);',
    wrong: '',
    caughtBy: 'guarantees/snapshots.test',
  },
  {
    name: 'snapshots: a stream may leave an inode outside the tree',
    file: 'fs/transfer/receiver.ts',
    right: 'await builder.check(since);',
    wrong: '',
    caughtBy: 'fs/streams.test',
  },
  {
    name: 'snapshots: the kernel keeps the names from before a rollback',
    file: 'fs/volumes/workshop.ts',
    right: 'if (cache && id < since)',
    wrong: 'if (cache && false)',
    caughtBy: 'mount/snapshots.test',
  },
  {
    name: 'held number: a stream reuses the number of an inode that is held',
    file: 'fs/transfer/receiver.ts',
    right: 'shop.orphans.isAnyReferencedAfter(base.id)',
    wrong: 'false',
    caughtBy: 'fs/streams.test',
  },
  {
    name: 'held number: a volume reuses the number of one that is held',
    file: 'journal/history/history.ts',
    right: 'if (isInUse(volume)) continue;',
    wrong: '',
    caughtBy: 'guarantees/snapshots.test',
  },
  {
    name: 'unfinished rollback: a name leads to the volume that has its number now',
    file: 'fs/state/shown-disk.ts',
    right: ' && this.journal.get(placeKey(volume)) === encodePlace(link)',
    wrong: '',
    caughtBy: 'guarantees/snapshots.test',
  },
  {
    name: 'unfinished rollback: a rescue leaves out the volumes that are out of sight',
    file: 'fs/rescue/from-index.ts',
    right: 'this.unreadable.length > 0 ? [] :',
    wrong: 'true ? [] :',
    caughtBy: 'guarantees/snapshots.test',
  },
  {
    name: 'unfinished rollback: the kernel does not hear of its end after a mount',
    file: 'fs/volumes/volumes.ts',
    right: 'this.rewinder.resume(volume)',
    wrong: 'this.rewinder.thaw(volume)',
    caughtBy: 'guarantees/snapshots.test',
  },
  {
    name: 'held number: a rollback brings back a directory that is held',
    file: 'fs/volumes/rewinder.ts',
    right: 'this.revivesHeldDirectory(check())',
    wrong: 'false',
    caughtBy: 'guarantees/snapshots.test',
  },
];
