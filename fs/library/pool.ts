// The library's pool: paths on top of a FileSystem. It acts as this process's user and checks no permissions.
// A call that takes several steps holds a reference to its inode, so a concurrent unlink cannot pull it away.
import { constants as bufferLimits } from 'node:buffer';
import { constants } from 'node:fs';
import { attempt, type MaybePromise } from '../../journal/attempt.js';
import type { Need } from '../../journal/logical-disk.js';
import { DozeError } from '../../layout/errors.js';
import type { Bytes } from '../../layout/packing.js';
import { resolveExisting, resolve, withPath } from './paths.js';
import { requireRegular } from '../file-data.js';
import type { FileSystem } from '../filesystem.js';
import { opensForWriting } from '../handles.js';
import { firstPosition } from '../inode.js';
import type { Caller, Handle, Ino } from '../types.js';
import type { Data, File, Group, OpenFlags, Path, Pool, Stats } from './api.js';
import { Calls } from './calls.js';
import { bufferOf, bufferOfBytes, bytesOf, flagsOf, statsOf, textOf } from './conversions.js';
import { PoolFile, readFully, writeFully } from './file.js';
import { defaultFileMode, prepareFile, Steps } from './steps.js';

const entriesPerRead = 256;

export class OpenPool implements Pool {
  private readonly calls = new Calls('the pool');

  constructor(
    private readonly files: FileSystem,
    private readonly caller: Caller,
    private readonly closeDisks: () => Promise<void>,
  ) {}

  readFile(path: Path): Promise<Buffer> {
    return this.withInode('read', path, true, async (ino) => {
      const { size } = await this.files.getattr(ino);
      if (size > bufferLimits.MAX_LENGTH) throw new DozeError('EFBIG', 'it does not fit in a Buffer; open it instead');
      const data = Buffer.alloc(size);
      return data.subarray(0, await readFully(this.files, ino, 0, data));
    });
  }

  writeFile(path: Path, data: Data, mode = defaultFileMode): Promise<void> {
    return this.call('write', path, async (at) => {
      const buffer = bufferOf(data);
      const { handle } = await this.openHandle(at, flagsOf('w'), mode);
      await writeFully(this.files, handle, 0, buffer).finally(() => this.files.release(handle));
    });
  }

  open(path: Path, flags: OpenFlags = 'r', mode = defaultFileMode): Promise<File> {
    return this.call('open', path, async (at) => {
      const { ino, handle } = await this.openHandle(at, flagsOf(flags), mode);
      return new PoolFile(this.files, this.calls, ino, handle, flagsOf(flags));
    });
  }

  readdir(path: Path): Promise<string[]>;
  readdir(path: Path, encoding: 'buffer'): Promise<Buffer[]>;
  readdir(path: Path, encoding?: 'buffer'): Promise<(string | Buffer)[]> {
    return this.withInode('list', path, true, async (ino) => {
      const names = [];
      for (let offset = firstPosition; ;) {
        const entries = await this.files.readdir(ino, offset, entriesPerRead);
        if (entries.length === 0) return names;
        for (const { name } of entries) names.push(encoding ? bufferOfBytes(name) : textOf(name));
        offset = entries[entries.length - 1].next;
      }
    });
  }

  stat(path: Path): Promise<Stats> {
    return this.withInode('stat', path, true, async (ino) => statsOf(await this.files.getattr(ino)));
  }

  lstat(path: Path): Promise<Stats> {
    return this.withInode('stat', path, false, async (ino) => statsOf(await this.files.getattr(ino)));
  }

  readlink(path: Path): Promise<string> {
    return this.withInode('read the symlink', path, false, async (ino) => textOf(await this.files.readlink(ino)));
  }

  getXattr(path: Path, name: string): Promise<Buffer | undefined> {
    return this.withInode('read an attribute of', path, true, async (ino) => {
      const value = await this.files.getxattr(ino, bytesOf(name));
      return value === undefined ? undefined : bufferOfBytes(value);
    });
  }

  listXattrs(path: Path): Promise<string[]> {
    return this.withInode('list the attributes of', path, true, async (ino) =>
      (await this.files.listxattr(ino, this.caller.uid)).map(textOf),
    );
  }

  truncate(path: Path, size: number): Promise<void> {
    return this.atomically((group) => group.truncate(path, size));
  }

  chmod(path: Path, mode: number): Promise<void> {
    return this.atomically((group) => group.chmod(path, mode));
  }

  mkdir(path: Path, mode?: number): Promise<void> {
    return this.atomically((group) => group.mkdir(path, mode));
  }

  rmdir(path: Path): Promise<void> {
    return this.atomically((group) => group.rmdir(path));
  }

  unlink(path: Path): Promise<void> {
    return this.atomically((group) => group.unlink(path));
  }

  rename(from: Path, to: Path): Promise<void> {
    return this.atomically((group) => group.rename(from, to));
  }

  link(existing: Path, path: Path): Promise<void> {
    return this.atomically((group) => group.link(existing, path));
  }

  symlink(target: Path, path: Path): Promise<void> {
    return this.atomically((group) => group.symlink(target, path));
  }

  setXattr(path: Path, name: string, value: Data): Promise<void> {
    return this.atomically((group) => group.setXattr(path, name, value));
  }

  removeXattr(path: Path, name: string): Promise<void> {
    return this.atomically((group) => group.removeXattr(path, name));
  }

  atomically(collect: (group: Group) => void | Promise<void>): Promise<void> {
    return this.calls.run(async () => {
      const steps = new Steps(this.caller);
      const collecting = collect(steps);
      if (collecting) await collecting;
      await this.files.transact(steps.seal(), (change) => steps.run(change));
    });
  }

  sync(): Promise<void> {
    return this.calls.run(() => this.files.syncAll());
  }

  close(): Promise<void> {
    return this.calls.close(() => this.files.close().finally(this.closeDisks));
  }

  private openHandle(path: Bytes, flags: number, mode: number): MaybePromise<{ ino: Ino; handle: Handle }> {
    const { files } = this;
    const { inodes } = files;
    return attempt(() => {
      const follows = !(flags & constants.O_NOFOLLOW);
      if (!opensForWriting(flags) && !(flags & (constants.O_CREAT | constants.O_TRUNC))) {
        const { ino } = requireRegular(resolveExisting(inodes, inodes.disk, path, follows));
        return { ino, handle: files.handles.open(ino, flags) };
      }
      // A file that exists can be opened and emptied on a full pool.
      const need: Need = resolve(inodes, inodes.disk, path, follows).inode ? 'shrink' : 'grow';
      return files.transact(need, (change) => {
        const ino = prepareFile(change, path, flags, mode, this.caller);
        return { ino, handle: files.handles.open(ino, flags, change) };
      });
    });
  }

  private call<T>(action: string, path: Path, call: (path: Bytes) => Promise<T>): Promise<T> {
    return this.calls.run(() => {
      const bytes = bytesOf(path);
      return call(bytes).catch((error) => Promise.reject(withPath(error, action, bytes)));
    });
  }

  private withInode<T>(action: string, path: Path, follow: boolean, use: (ino: Ino) => Promise<T>): Promise<T> {
    const { files } = this;
    return this.call(action, path, async (at) => {
      const ino = await attempt(() => {
        const inode = resolveExisting(files.inodes, files.inodes.disk, at, follow);
        files.retain(inode.ino);
        return inode.ino;
      });
      return use(ino).finally(() => files.forget(ino, 1));
    });
  }
}
