// The table of open files. Each holds one reference to its inode until it is released.
import { constants } from 'node:fs';
import { volumeOf } from '../../journal/api/keys.js';
import { DozeError } from '../../layout/base/errors.js';
import { O_DUR, type Handle, type Ino } from '../base/types.js';
import { anyLock, refuseLocked } from '../records/file-flags.js';
import { Flag, type Inode } from '../records/inode.js';
import type { Inodes } from './inode-store.js';
import type { Orphans } from './orphans.js';
import type { Transaction } from './transaction.js';

export interface OpenFile {
  readonly ino: Ino;
  readonly writable: boolean;
  /** A shared mapping of it could be written. */
  readonly mappable: boolean;
  readonly oDur: boolean;
  /** O_SYNC or O_DSYNC. */
  readonly syncs: boolean;
  /** It was opened under `chattr +a`. */
  readonly appendOnly: boolean;
}

export const opensForWriting = (flags: number): boolean => (flags & (constants.O_WRONLY | constants.O_RDWR)) !== 0;

export class Handles {
  private readonly files = new Map<Handle, OpenFile>();
  private last = 0;

  constructor(
    private readonly orphans: Orphans,
    private readonly inodes: Inodes,
  ) {}

  /** Within a change, the handle comes to life only if the change ends. */
  open(inode: Inode, flags: number, transaction?: Transaction): Handle {
    const { ino } = inode;
    if (opensForWriting(flags)) this.inodes.volumes.requireChangeable(ino);
    if (opensForWriting(flags)) refuseLocked(inode, flags & constants.O_APPEND ? Flag.immutable : anyLock);
    const appendOnly = (inode.flags & Flag.appendOnly) !== 0;
    const handle = ++this.last as Handle;
    const register = (): void => {
      const mappable = (flags & constants.O_RDWR) !== 0;
      this.files.set(handle, {
        ino,
        writable: opensForWriting(flags),
        mappable,
        oDur: (flags & O_DUR) !== 0,
        syncs: (flags & constants.O_DSYNC) !== 0,
        appendOnly,
      });
      this.orphans.retain(ino);
      if (mappable) this.inodes.cachedHoles.opened(ino);
    };
    if (transaction) transaction.aru.onEnd(register);
    else register();
    return handle;
  }

  get(handle: Handle): OpenFile {
    const file = this.files.get(handle);
    if (!file) throw new DozeError('EBADF', 'the file is not open');
    return file;
  }

  /** Someone has it open for writing. */
  isWritten(ino: Ino): boolean {
    return this.isOpen(ino, true);
  }

  isOpen(ino: Ino, mustWrite = false): boolean {
    if (!this.orphans.isReferenced(ino)) return false;
    for (const file of this.files.values()) if (file.ino === ino && (file.writable || !mustWrite)) return true;
    return false;
  }

  within(volume: number): OpenFile[] {
    return [...this.files.values()].filter(({ ino }) => volumeOf(ino) === volume);
  }

  release(handle: Handle): void {
    const file = this.files.get(handle);
    if (!file) return;
    this.files.delete(handle);
    if (file.mappable) this.inodes.cachedHoles.closed(file.ino);
    if (!this.inodes.cachedHoles.isMappable(file.ino)) this.inodes.keptTimes.release(file.ino);
    this.forget(file.ino, 1);
  }

  /** Drops references. The kernel's last one takes the inode's cached pages with it. */
  forget(ino: Ino, count: number): void {
    this.orphans.forget(ino, count);
    if (!this.orphans.isReferenced(ino)) this.inodes.cachedHoles.forgotten(ino);
  }
}
