// An open unit's picture of the records: its own changes over the committed ones. It is never ended. It notes what the
// unit has relied on, so that `end` can tell whether someone else has changed that since.
import { idOf, kindOf } from '../../journal/api/keys.js';
import type { Aru, Entry } from '../../journal/api/logical-disk.js';
import type { Bytes } from '../../layout/base/packing.js';
import { isDirectory } from '../base/modes.js';
import type { Ino } from '../base/types.js';
import type { FileSystem } from '../filesystem.js';
import { Kind } from '../records/keys.js';

export class Draft implements Aru {
  /** A directory that it uses has changed, so its own version of that may be out of date. */
  isStale = false;
  /** The inodes that it has loaded, each with whether any change to that is a conflict. It holds them alive. */
  readonly watched = new Map<Ino, boolean>();
  /** Its own new inodes. */
  readonly own = new Set<Ino>();
  private hasLost = false;
  private readonly names = new Map<Bytes, Bytes | undefined>();
  private aru: Aru;

  constructor(private readonly files: FileSystem) {
    files.inodes.requireWritable();
    this.aru = files.inodes.disk.begin('grow');
    files.inodes.watchers.add(this.noteChanged);
  }

  /** May wait. */
  get isInConflict(): boolean {
    const { disk } = this.files.inodes;
    if (this.hasLost) return true;
    for (const [key, value] of this.names) if (disk.get(key) !== value) return (this.hasLost = true);
    return false;
  }

  /** `replay` makes the unit's changes again. If it throws, the picture stays as it was. */
  redraw(replay: () => void): void {
    const old = this.aru;
    this.aru = this.files.inodes.disk.begin('grow');
    try {
      replay();
      this.isStale = false;
    } catch (thrown) {
      this.aru = old;
      throw thrown;
    }
  }

  release(): void {
    this.files.inodes.watchers.delete(this.noteChanged);
    for (const ino of this.watched.keys()) this.files.forget(ino, 1);
    this.watched.clear();
  }

  get(key: Bytes): Bytes | undefined {
    const { inodes } = this.files;
    const id = idOf(key);
    if (kindOf(key) === Kind.name && !this.own.has(id) && !this.names.has(key))
      this.names.set(key, inodes.disk.get(key));
    if (kindOf(key) === Kind.inode && !this.own.has(id) && !this.watched.has(id)) {
      this.watched.set(id, !isDirectory(inodes.find(inodes.shown, id)?.mode ?? 0));
      this.files.retain(id);
    }
    return this.aru.get(key);
  }

  scan(from: Bytes, to: Bytes, limit: number): Entry[] {
    return this.aru.scan(from, to, limit);
  }

  /** Its whole list of entries matters now. */
  noteListed(directory: Ino): void {
    if (this.watched.has(directory)) this.watched.set(directory, true);
  }

  put(key: Bytes, value: Bytes): void {
    this.aru.put(key, value);
  }

  delete(key: Bytes): void {
    this.aru.delete(key);
  }

  tentatively<T>(work: () => T): T {
    return this.aru.tentatively(work);
  }

  // Data is staged apart, and the rest happens when the steps run for good.
  onEnd(): void {}
  cut(): void {}
  read = refuse;
  write = refuse;
  clone = refuse;
  end = refuse;

  private readonly noteChanged = (ino: Ino): void => {
    const matters = this.watched.get(ino);
    this.hasLost ||= matters === true;
    this.isStale ||= matters === false;
  };
}

function refuse(): never {
  throw new Error('dozefs broke its own rule: a draft holds only records');
}
