// Calls that act on the pool itself, each as an ARU of its own.
import { constants } from 'node:fs';
import { attempt, type MaybePromise } from '../../journal/api/attempt.js';
import type { Need, View } from '../../journal/api/logical-disk.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { Attributes, Caller, Handle, Ino } from '../base/types.js';
import type { FileSystem } from '../filesystem.js';
import { requireRegular } from '../ops/file-data.js';
import { opensForWriting } from '../state/handles.js';
import type { Access, FileAccess } from './access.js';
import { resolve, resolveExisting } from './paths.js';
import { prepareFile, type Steps } from './steps.js';

export class PoolAccess implements Access {
  constructor(
    private readonly files: FileSystem,
    private readonly caller: Caller,
  ) {}

  look<T>(read: (view: View) => T): MaybePromise<T> {
    return attempt(() => read(this.files.inodes.shown));
  }

  attributesOf(view: View, ino: Ino): Attributes {
    return this.files.inodes.attributesOf(this.files.inodes.load(view, ino));
  }

  open(path: Bytes, flags: number, mode: number): MaybePromise<FileAccess> {
    const { files } = this;
    const { inodes } = files;
    return attempt(() => {
      const follows = !(flags & constants.O_NOFOLLOW);
      if (!opensForWriting(flags) && !(flags & (constants.O_CREAT | constants.O_TRUNC))) {
        const inode = requireRegular(resolveExisting(inodes, inodes.shown, path, follows));
        return this.fileOf(inode.ino, files.handles.open(inode, flags));
      }
      // A file that exists can be opened and emptied on a full pool.
      const need: Need = resolve(inodes, inodes.shown, path, follows).inode ? 'shrink' : 'grow';
      return files.transact(need, (transaction) => {
        const inode = prepareFile(transaction, path, flags, mode, this.caller);
        return this.fileOf(inode.ino, files.handles.open(inode, flags, transaction));
      });
    });
  }

  async change(steps: Steps): Promise<void> {
    await this.files.transact(steps.seal(), (transaction) => steps.run(transaction));
    if (steps.syncs) await this.files.fsyncDirectory();
  }

  private fileOf(ino: Ino, handle: Handle): FileAccess {
    const { files } = this;
    return {
      read: (position, into) => files.read(ino, position, into),
      write: (where, data) => files.write(handle, where, data),
      truncate: (size) => files.setattr(ino, { size }),
      attributes: () => files.getattr(ino),
      sync: () => files.fsync(ino),
      release: () => files.release(handle),
    };
  }
}
