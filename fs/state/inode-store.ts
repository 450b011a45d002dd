// Loads and saves inodes, and keeps them in step with their data.
// - A buffered write touches no record. Its time waits here, and its size in the write buffer.
// - The stored size grows only with stored data or by an explicit truncate, so a crash exposes no unwritten tail.
// - `load` folds the waiting time in, so whatever is saved afterwards supersedes it.
import { Wait } from '../../journal/api/attempt.js';
import { rootId, volumeOf } from '../../journal/api/keys.js';
import type { RecordAru, View } from '../../journal/api/logical-disk.js';
import { DiskWithPast } from '../../journal/api/past.js';
import { DozeError } from '../../layout/base/errors.js';
import type { Clock } from '../../layout/base/host.js';
import { isVolumeRoot, isSnapshotFolder } from '../base/inos.js';
import { isRegular } from '../base/modes.js';
import { timeAt } from '../base/time.js';
import type { Attributes, Ino, Time } from '../base/types.js';
import { encodeInode, storedInode, type Inode } from '../records/inode.js';
import { inodeKey } from '../records/keys.js';
import { placeOf } from '../records/volume.js';
import { CachedHoles } from './cached-holes.js';
import { KeptTimes } from './kept-times.js';
import { Overlays } from './overlays.js';
import { Quotas } from './quotas.js';
import { ShownDisk } from './shown-disk.js';
import { VolumeTable } from './volume-table.js';

export const statBlockBytes = 512;

interface WriteTime {
  readonly mtime: Time;
  readonly ctime: Time;
  /** The ARU whose own version of the inode already accounts for this write. */
  savedIn: View | undefined;
}

export class Inodes {
  /** Stands in for the root of a pool that cannot be written, if it is fresh or its root is unreadable. */
  unwrittenRoot: Inode | undefined;
  /** ARUs that carry their own writes, and set the sizes to match. A later truncation there must stand. */
  readonly selfSizing = new WeakSet<RecordAru>();
  readonly cachedHoles = new CachedHoles();
  readonly keptTimes = new KeptTimes();
  readonly overlays: Overlays;
  readonly volumes = new VolumeTable();
  readonly quotas: Quotas;
  /** Callers read through this. Any other view is taken to be that of a change. */
  readonly shown: ShownDisk;
  /** Each hears when a caller has changed an inode, or its data. */
  readonly watchers = new Set<(ino: Ino) => void>();
  /** Asked when a change finds the pool read-only. If a remount is making it writable, settles once that has ended. */
  remounting: () => Promise<void> | undefined = () => undefined;
  private readonly writeTimes = new Map<Ino, WriteTime>();

  constructor(
    readonly disk: DiskWithPast,
    readonly clock: Clock,
  ) {
    this.shown = new ShownDisk(disk, this.volumes);
    this.overlays = new Overlays(disk);
    this.quotas = new Quotas(disk);
  }

  now(): Time {
    return timeAt(this.clock.wallMs());
  }

  /** May wait. */
  requireWritable(): void {
    if (!this.disk.readOnly) return;
    const remount = this.remounting();
    throw remount ? new Wait(remount) : new DozeError('EROFS', 'the pool is read-only');
  }

  find(view: View, ino: Ino): Inode | undefined {
    if (view !== this.shown) this.volumes.requireChangeable(ino, view);
    return this.current(view, ino);
  }

  private current(view: View, ino: Ino): Inode | undefined {
    if (ino === rootId && this.unwrittenRoot) return { ...this.unwrittenRoot };
    const inode = storedInode(view, ino);
    if (!inode) return undefined;
    const place = ino > rootId && isVolumeRoot(ino) ? placeOf(view, volumeOf(ino)) : undefined;
    if (place) [inode.parent, inode.position] = [place.parent, place.position];
    const written = this.writeTimes.get(ino);
    if (written && written.savedIn !== view) {
      inode.mtime = written.mtime;
      inode.ctime = written.ctime;
    }
    return inode;
  }

  load(view: View, ino: Ino): Inode {
    const inode = this.find(view, ino);
    if (!inode) throw new DozeError('ESTALE', `inode ${ino} no longer exists`);
    return inode;
  }

  save(aru: RecordAru, inode: Inode): void {
    const { ino } = inode;
    this.quotas.account(aru, ino, inode);
    aru.put(inodeKey(ino), encodeInode(inode));
    const written = this.writeTimes.get(ino);
    if (!written || written.savedIn === aru) return;
    written.savedIn = aru;
    aru.onEnd(() => {
      if (this.writeTimes.get(ino) === written) this.writeTimes.delete(ino);
    });
  }

  /** Saving it would change more than the caller has. */
  hasWaitingTime(ino: Ino): boolean {
    return this.writeTimes.has(ino);
  }

  /** The size with buffered data. */
  sizeOf(inode: Inode): number {
    return Math.max(inode.size, this.shown.buffered(inode.ino)?.end ?? 0);
  }

  attributesOf(inode: Inode): Attributes {
    const buffered = isRegular(inode.mode) ? this.shown.buffered(inode.ino) : undefined;
    const size = Math.max(inode.size, buffered?.end ?? 0);
    const hiddenBytes = this.cachedHoles.hiddenBytes(inode.ino);
    // The sum is too high while an overwrite is buffered, or a long truncation is being freed.
    const bytes = Math.min(size, inode.storedBytes + (buffered?.bytes ?? 0) + hiddenBytes);
    const { ino, generation, mode, nlink, uid, gid, rdev, atime, mtime, ctime, birth } = inode;
    const blocks = Math.ceil(bytes / statBlockBytes);
    return {
      ino,
      generation,
      mode,
      nlink,
      uid,
      gid,
      rdev,
      size,
      blocks,
      provisional: hiddenBytes > 0 || isSnapshotFolder(ino),
      atime,
      mtime,
      ctime,
      birth,
    };
  }

  dataBuffered(ino: Ino, keptMtime?: Time): void {
    const now = this.now();
    this.writeTimes.set(ino, { mtime: keptMtime ?? now, ctime: now, savedIn: undefined });
    this.noteChanged(ino);
  }

  noteChanged(ino: Ino): void {
    if (this.watchers.size > 0) for (const watcher of this.watchers) watcher(ino);
  }

  dataChanged(aru: RecordAru, ino: Ino, addedBytes: number, writtenEnd: number): void {
    const inode = this.current(aru, ino);
    if (!inode) return;
    inode.storedBytes = Math.max(0, inode.storedBytes + addedBytes);
    if (!this.selfSizing.has(aru)) inode.size = Math.max(inode.size, writtenEnd);
    this.save(aru, inode);
  }

  dataClean(ino: Ino): void {
    this.writeTimes.delete(ino);
  }
}
