// The library's pool: paths on top of a FileSystem. It acts as this process's user and checks no permissions.
// A call that takes several steps holds a reference to its inode, so a concurrent unlink cannot pull it away.
import { constants as bufferLimits } from 'node:buffer';
import { constants } from 'node:fs';
import { attempt, type MaybePromise } from '../../journal/api/attempt.js';
import type { Need } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { Caller, Handle, Ino } from '../base/types.js';
import type { FileSystem } from '../filesystem.js';
import { requireRegular } from '../ops/file-data.js';
import { firstPosition } from '../records/inode.js';
import { opensForWriting } from '../state/handles.js';
import type {
  Data,
  File,
  Group,
  MkdirOptions,
  Mode,
  NameOptions,
  OpenFlags,
  Path,
  Pool,
  ReadFileOptions,
  Stats,
  WriteFileOptions,
} from './api.js';
import { checkEncoding, invalid, modeOf, refuseOptions, withEncoding } from './arguments.js';
import { Calls } from './calls.js';
import { bufferOfBytes, bytesOf, defaultFileMode, flagsOf, namer, statsOf, textOf, writingOf } from './conversions.js';
import { PoolFile, readFully, writeFully } from './file.js';
import { resolve, resolveExisting, withPath } from './paths.js';
import { prepareFile, Steps } from './steps.js';

const entriesPerRead = 256;

export class OpenPool implements Pool {
  private readonly calls = new Calls('the pool');

  constructor(
    private readonly files: FileSystem,
    private readonly caller: Caller,
    private readonly release: () => Promise<void>,
  ) {}

  readFile(path: Path, options: BufferEncoding | { encoding: BufferEncoding }): Promise<string>;
  readFile(path: Path, options?: ReadFileOptions): Promise<Buffer>;
  readFile(path: Path, options?: ReadFileOptions): Promise<string | Buffer> {
    return this.call('read', path, async (at) => {
      const { encoding, flag = 'r' } = withEncoding(options, { encoding: null, flag: null });
      const [textual, flags] = [checkEncoding(encoding), flagsOf(flag)];
      if (flags & constants.O_WRONLY) throw new DozeError('EBADF', `the flag "${flag}" does not open it for reading`);
      const { ino, handle } = await this.openHandle(at, flags, defaultFileMode);
      try {
        const { size } = await this.files.getattr(ino);
        if (size > (textual ? bufferLimits.MAX_STRING_LENGTH / 2 : bufferLimits.MAX_LENGTH)) {
          throw new DozeError('EFBIG', `it does not fit in a ${textual ? 'string' : 'Buffer'}; open it instead`);
        }
        const room = Buffer.alloc(size);
        const data = room.subarray(0, await readFully(this.files, ino, 0, room));
        return textual ? data.toString(textual) : data;
      } finally {
        this.files.release(handle);
      }
    });
  }

  writeFile(path: Path, data: Data, options?: WriteFileOptions): Promise<void> {
    return this.call('write', path, async (at) => {
      const { buffer, mode, flags, where, syncs } = writingOf(data, options);
      const { ino, handle } = await this.openHandle(at, flags, mode);
      await writeFully(this.files, handle, where, buffer).finally(() => this.files.release(handle));
      if (syncs) await this.files.fsync(ino);
    });
  }

  open(path: Path, flags?: OpenFlags, mode?: Mode): Promise<File> {
    return this.call('open', path, async (at) => {
      const bits = flagsOf(flags ?? 'r');
      const { ino, handle } = await this.openHandle(at, bits, modeOf(mode, defaultFileMode));
      return new PoolFile(this.files, this.calls, ino, handle, bits);
    });
  }

  readdir(path: Path, options: 'buffer' | { encoding: 'buffer' }): Promise<Buffer[]>;
  readdir(path: Path, options?: NameOptions): Promise<string[]>;
  readdir(path: Path, options?: NameOptions): Promise<(string | Buffer)[]> {
    return this.withInode('list', path, true, async (ino) => {
      const nameOf = namer(options);
      const names = [];
      for (let offset = firstPosition; ;) {
        const entries = await this.files.readdir(ino, offset, entriesPerRead);
        if (entries.length === 0) return names;
        for (const { name } of entries) names.push(nameOf(name));
        offset = entries[entries.length - 1].next;
      }
    });
  }

  stat(path: Path, options?: unknown): Promise<Stats> {
    return this.statOf(path, true, options);
  }

  lstat(path: Path, options?: unknown): Promise<Stats> {
    return this.statOf(path, false, options);
  }

  readlink(path: Path, options: 'buffer' | { encoding: 'buffer' }): Promise<Buffer>;
  readlink(path: Path, options?: NameOptions): Promise<string>;
  readlink(path: Path, options?: NameOptions): Promise<string | Buffer> {
    return this.withInode('read the symlink', path, false, async (ino) =>
      namer(options)(await this.files.readlink(ino)),
    );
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

  chmod(path: Path, mode: Mode): Promise<void> {
    return this.atomically((group) => group.chmod(path, mode));
  }

  mkdir(path: Path, options?: MkdirOptions): Promise<void> {
    return this.atomically((group) => group.mkdir(path, options));
  }

  rmdir(path: Path, options?: unknown): Promise<void> {
    return this.atomically((group) => (refuseOptions(options), group.rmdir(path)));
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
      if (typeof collect !== 'function') throw invalid('atomically takes a function');
      const steps = new Steps(this.caller);
      const collecting = collect(steps);
      if (collecting) await collecting;
      await this.files.transact(steps.seal(), (transaction) => steps.run(transaction));
      if (steps.syncs) await this.files.fsyncDirectory();
    });
  }

  sync(): Promise<void> {
    return this.calls.run(() => this.files.syncAll());
  }

  close(): Promise<void> {
    return this.calls.close(this.release);
  }

  private statOf(path: Path, follow: boolean, options: unknown): Promise<Stats> {
    return this.withInode('stat', path, follow, async (ino) => {
      refuseOptions(options);
      return statsOf(await this.files.getattr(ino));
    });
  }

  private openHandle(path: Bytes, flags: number, mode: number): MaybePromise<{ ino: Ino; handle: Handle }> {
    const { files } = this;
    const { inodes } = files;
    return attempt(() => {
      const follows = !(flags & constants.O_NOFOLLOW);
      if (!opensForWriting(flags) && !(flags & (constants.O_CREAT | constants.O_TRUNC))) {
        const inode = requireRegular(resolveExisting(inodes, inodes.disk, path, follows));
        return { ino: inode.ino, handle: files.handles.open(inode, flags) };
      }
      // A file that exists can be opened and emptied on a full pool.
      const need: Need = resolve(inodes, inodes.disk, path, follows).inode ? 'shrink' : 'grow';
      return files.transact(need, (transaction) => {
        const inode = prepareFile(transaction, path, flags, mode, this.caller);
        return { ino: inode.ino, handle: files.handles.open(inode, flags, transaction) };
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
