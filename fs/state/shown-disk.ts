// What callers read: the live state, the snapshots under numbers of their own, and a frozen volume as it was.
import { MaybePromise } from '../../journal/api/attempt.js';
import { keyAfter, keyOf, volumeOf, idOf, tablesId } from '../../journal/api/keys.js';
import { View, ListState, Entry, HoleListener, Buffered } from '../../journal/api/logical-disk.js';
import { DiskWithPast } from '../../journal/api/past.js';
import type { ListUse } from '../../journal/api/pool-admin.js';
import { DozeError } from '../../layout/base/errors.js';
import { Bytes } from '../../layout/base/packing.js';
import { firstPastIno, isPast, isVolumeRoot } from '../base/inos.js';
import { Ino } from '../base/types.js';
import { direntOf } from '../records/dirent.js';
import { encodePlace, placeKey } from '../records/volume.js';
import { PastRecords } from './past-records.js';
import { VolumeTable } from './volume-table.js';

const firstPastCode = keyOf(firstPastIno as Ino, 0).charCodeAt(0);
const gone = (): DozeError => new DozeError('ESTALE', 'the snapshot or volume has been deleted');

export class ShownDisk implements View {
  private readonly pastRecords: PastRecords;

  constructor(
    private readonly journal: DiskWithPast,
    private readonly volumes: VolumeTable,
  ) {
    this.pastRecords = new PastRecords(journal, volumes);
  }

  /** Where an inode's data lies. Throws ESTALE if that is gone. */
  stateOf(ino: Ino): ListState {
    if (!isPast(ino)) {
      if (this.volumes.isHidden(volumeOf(ino))) throw gone();
      return { list: ino, snapshot: this.volumes.frozen.get(volumeOf(ino)) };
    }
    const state = this.pastRecords.stateOf(ino);
    if (!state) throw gone();
    return { list: state.list, snapshot: state.snapshot.id };
  }

  get(key: Bytes): Bytes | undefined {
    return this.viewFor(key)?.get(key);
  }

  /** Unless it is of live records, it must stay within one inode. */
  scan(from: Bytes, to: Bytes, limit: number): Entry[] {
    return this.viewFor(from)?.scan(from, to, limit) ?? [];
  }

  /** May wait. */
  read(ino: Ino, offset: number, into: Buffer, onHole?: HoleListener): MaybePromise<void> {
    if (this.isLive(ino)) return this.journal.read(ino, offset, into, onHole);
    const { list, snapshot } = this.stateOf(ino);
    return this.journal.past.viewOf(snapshot!).read(list, offset, into);
  }

  seek(ino: Ino, from: number, what: 'data' | 'hole'): MaybePromise<number> {
    const { list, snapshot } = this.stateOf(ino);
    return (snapshot ? this.journal.past.viewOf(snapshot) : this.journal).seek(list, from, what);
  }

  buffered(ino: Ino): Buffered | undefined {
    return this.isLive(ino) ? this.journal.buffered(ino) : undefined;
  }

  /** Whether the file under its present names has some of this data, although its live records may not. */
  showsPast({ list, snapshots }: ListUse): boolean {
    return snapshots.some((id) => id === this.volumes.frozen.get(volumeOf(list)));
  }

  isLive(ino: Ino): boolean {
    const { frozen } = this.volumes;
    return !isPast(ino) && (frozen.size === 0 || !frozen.has(volumeOf(ino)));
  }

  private viewFor(key: Bytes): View | undefined {
    const { journal, volumes } = this;
    if (key.charCodeAt(0) >= firstPastCode) return this.pastRecords;
    if (volumes.frozen.size === 0) return journal;
    const id = idOf(key);
    const frozenAt = volumes.frozen.get(volumeOf(id));
    if (frozenAt === undefined || id === tablesId) return journal;
    return volumes.isHidden(volumeOf(id)) ? undefined : this.withoutFormerVolumes(journal.past.viewOf(frozenAt));
  }

  /** A snapshot names an inner volume by a number, which another may have by now. */
  private withoutFormerVolumes(view: View): View {
    const isShown = (entry: Entry): boolean => {
      const link = direntOf(entry);
      if (!link || !isVolumeRoot(link.ino)) return true;
      const volume = volumeOf(link.ino);
      return !this.volumes.isHidden(volume) && this.journal.get(placeKey(volume)) === encodePlace(link);
    };
    const scan = (from: Bytes, to: Bytes, limit: number): Entry[] => {
      const all = view.scan(from, to, limit);
      const shown = all.filter(isShown);
      const isCutShort = all.length === limit && shown.length < limit;
      return isCutShort ? [...shown, ...scan(keyAfter(all[limit - 1].key), to, limit - shown.length)] : shown;
    };
    const get = (key: Bytes): Bytes | undefined => {
      const value = view.get(key);
      return value !== undefined && isShown({ key, value }) ? value : undefined;
    };
    return { get, scan };
  }
}
