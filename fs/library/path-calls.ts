// The calls that a pool and a unit share. They act as this process's user and check no permissions.
// A call that takes several steps holds a reference to its inode, so a concurrent unlink cannot pull it away.
import { constants as bufferLimits } from 'node:buffer';
import { constants } from 'node:fs';
import type { MaybePromise } from '../../journal/api/attempt.js';
import type { View } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { Caller, Ino } from '../base/types.js';
import type { FileSystem } from '../filesystem.js';
import { listDirectory } from '../ops/directory.js';
import { readTarget } from '../ops/namespace.js';
import { getXattr, listXattrs } from '../ops/xattrs.js';
import { firstPosition, type Inode } from '../records/inode.js';
import type { Access } from './access.js';
import type {
  Data,
  File,
  Group,
  MkdirOptions,
  Mode,
  NameOptions,
  OpenFlags,
  Path,
  ReadFileOptions,
  Stats,
  Tree,
  WriteFileOptions,
} from './api.js';
import { checkEncoding, invalid, modeOf, refuseOptions, withEncoding } from './arguments.js';
import type { Calls } from './calls.js';
import { bufferOfBytes, bytesOf, defaultFileMode, flagsOf, namer, statsOf, textOf, writingOf } from './conversions.js';
import { PoolFile, readFully, writeFully } from './file.js';
import { resolveExisting, withPath } from './paths.js';
import { Steps } from './steps.js';

const entriesPerRead = 256;

export class PathCalls implements Tree {
  constructor(
    protected readonly files: FileSystem,
    protected readonly caller: Caller,
    private readonly access: Access,
    private readonly under: Pick<Calls, 'run'>,
  ) {}

  readFile(path: Path, options: BufferEncoding | { encoding: BufferEncoding }): Promise<string>;
  readFile(path: Path, options?: ReadFileOptions): Promise<Buffer>;
  readFile(path: Path, options?: ReadFileOptions): Promise<string | Buffer> {
    return this.call('read', path, async (at) => {
      const { encoding, flag = 'r' } = withEncoding(options, { encoding: null, flag: null });
      const [textual, flags] = [checkEncoding(encoding), flagsOf(flag)];
      if (flags & constants.O_WRONLY) throw new DozeError('EBADF', `the flag "${flag}" does not open it for reading`);
      const file = await this.access.open(at, flags, defaultFileMode);
      try {
        const { size } = await file.attributes();
        if (size > (textual ? bufferLimits.MAX_STRING_LENGTH / 2 : bufferLimits.MAX_LENGTH)) {
          throw new DozeError('EFBIG', `it does not fit in a ${textual ? 'string' : 'Buffer'}; open it instead`);
        }
        const room = Buffer.alloc(size);
        const data = room.subarray(0, await readFully(file, 0, room));
        return textual ? data.toString(textual) : data;
      } finally {
        file.release();
      }
    });
  }

  writeFile(path: Path, data: Data, options?: WriteFileOptions): Promise<void> {
    return this.call('write', path, async (at) => {
      const { buffer, mode, flags, where, syncs } = writingOf(data, options);
      const file = await this.access.open(at, flags, mode);
      await writeFully(file, where, buffer).finally(() => file.release());
      if (syncs) await file.sync();
    });
  }

  open(path: Path, flags?: OpenFlags, mode?: Mode): Promise<File> {
    return this.call('open', path, async (at) => {
      const bits = flagsOf(flags ?? 'r');
      const file = await this.access.open(at, bits, modeOf(mode, defaultFileMode));
      return new PoolFile(file, this.under, bits);
    });
  }

  readdir(path: Path, options: 'buffer' | { encoding: 'buffer' }): Promise<Buffer[]>;
  readdir(path: Path, options?: NameOptions): Promise<string[]>;
  readdir(path: Path, options?: NameOptions): Promise<(string | Buffer)[]> {
    return this.withInode('list', path, true, async (ino) => {
      const nameOf = namer(options);
      const names = [];
      const end = await this.read(
        ino,
        (view) => (this.access.willList?.(ino), this.files.inodes.load(view, ino).nextPosition),
      );
      for (let offset = firstPosition; ;) {
        const entries = await this.read(ino, (view, inode) => listDirectory(view, inode, offset, entriesPerRead, end));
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
      namer(options)(await this.read(ino, readTarget)),
    );
  }

  getXattr(path: Path, name: string): Promise<Buffer | undefined> {
    return this.withInode('read an attribute of', path, true, async (ino) => {
      const value = await this.read(ino, (view, inode) => getXattr(view, inode, bytesOf(name)));
      return value === undefined ? undefined : bufferOfBytes(value);
    });
  }

  listXattrs(path: Path): Promise<string[]> {
    return this.withInode('list the attributes of', path, true, async (ino) =>
      (await this.read(ino, (view, inode) => listXattrs(view, inode, this.caller.uid))).map(textOf),
    );
  }

  truncate(path: Path, size: number): Promise<void> {
    return this.together((group) => group.truncate(path, size));
  }

  chmod(path: Path, mode: Mode): Promise<void> {
    return this.together((group) => group.chmod(path, mode));
  }

  mkdir(path: Path, options?: MkdirOptions): Promise<void> {
    return this.together((group) => group.mkdir(path, options));
  }

  rmdir(path: Path, options?: unknown): Promise<void> {
    return this.together((group) => (refuseOptions(options), group.rmdir(path)));
  }

  unlink(path: Path): Promise<void> {
    return this.together((group) => group.unlink(path));
  }

  rename(from: Path, to: Path): Promise<void> {
    return this.together((group) => group.rename(from, to));
  }

  link(existing: Path, path: Path): Promise<void> {
    return this.together((group) => group.link(existing, path));
  }

  symlink(target: Path, path: Path): Promise<void> {
    return this.together((group) => group.symlink(target, path));
  }

  setXattr(path: Path, name: string, value: Data): Promise<void> {
    return this.together((group) => group.setXattr(path, name, value));
  }

  removeXattr(path: Path, name: string): Promise<void> {
    return this.together((group) => group.removeXattr(path, name));
  }

  protected together(collect: (group: Group) => void | Promise<void>): Promise<void> {
    return this.under.run(async () => {
      if (typeof collect !== 'function') throw invalid('atomically takes a function');
      const steps = new Steps(this.caller);
      const collecting = collect(steps);
      if (collecting) await collecting;
      await this.access.change(steps);
    });
  }

  private statOf(path: Path, follow: boolean, options: unknown): Promise<Stats> {
    return this.withInode('stat', path, follow, async (ino) => {
      refuseOptions(options);
      return statsOf(await this.access.look((view) => this.access.attributesOf(view, ino)));
    });
  }

  private read<T>(ino: Ino, read: (view: View, inode: Inode) => T): MaybePromise<T> {
    return this.access.look((view) => read(view, this.files.inodes.load(view, ino)));
  }

  protected call<T>(action: string, path: Path, call: (path: Bytes) => Promise<T>): Promise<T> {
    return this.under.run(() => {
      const bytes = bytesOf(path);
      return call(bytes).catch((error) => Promise.reject(withPath(error, action, bytes)));
    });
  }

  private withInode<T>(action: string, path: Path, follow: boolean, use: (ino: Ino) => Promise<T>): Promise<T> {
    const { files } = this;
    return this.call(action, path, async (at) => {
      const ino = await this.access.look((view) => {
        const inode = resolveExisting(files.inodes, view, at, follow);
        files.retain(inode.ino);
        return inode.ino;
      });
      return use(ino).finally(() => files.forget(ino, 1));
    });
  }
}
