// libfuse's calls on paths, in terms of the FileSystem's calls on inodes.
// libfuse keeps a path from being renamed or removed while a call uses it, so walking it needs no lock.
// Every caller is taken to be the user who mounted, whom alone the kernel lets in.
import { posix } from 'node:path';
import { rootId } from '../../../journal/api/keys.js';
import { DozeError } from '../../../layout/base/errors.js';
import type { Bytes } from '../../../layout/base/packing.js';
import type { AttributeChanges, Attributes, Caller, Handle, Ino, Time } from '../../base/types.js';
import type { FileSystem } from '../../filesystem.js';

/** A count, or what to hand back beside a status of 0. */
export type Outcome = number | unknown[] | void;
export type PathOperations = Record<string, (...args: never[]) => Promise<Outcome>>;

const maxUint32 = 2 ** 32 - 1;
/** What chown passes for an owner that is to stay. */
const sameOwner = maxUint32;
const listingBatch = 1024;
const typeShift = 12;
const aclPrefix = 'system.posix_acl_';

const textOf = (bytes: Bytes): string => Buffer.from(bytes, 'latin1').toString();

/** The package has decoded it as UTF-8 already, so that different names could have become one. */
function bytesOf(text: string): Bytes {
  if (text.includes('\ufffd')) throw new DozeError('EILSEQ', 'driver=fuse-native takes only names in UTF-8');
  return Buffer.from(text).toString('latin1');
}

const msOf = ({ seconds, nanos }: Time): number => Math.max(0, seconds * 1000 + Math.floor(nanos / 1e6));

function timeOf(ms: number): Time {
  const seconds = Math.floor(ms / 1000);
  return { seconds, nanos: (ms - seconds * 1000) * 1e6 };
}

/** The package cuts a number to 32 bits, which would give the root of each volume and snapshot that of the pool's. */
const shortIno = (ino: Ino): number => (ino <= maxUint32 ? ino : 2 ** 31 + (ino % (2 ** 31 - 1_000_003)));

const statOf = (a: Attributes) => ({
  ...a,
  ino: shortIno(a.ino),
  atime: msOf(a.atime),
  mtime: msOf(a.mtime),
  ctime: msOf(a.ctime),
});

/** An empty buffer asks for the size. */
function fill(into: Buffer, value: Bytes): number {
  if (into.length === 0) return value.length;
  if (value.length > into.length) throw new DozeError('ERANGE', 'the buffer is too small');
  return into.write(value, 'latin1');
}

export function pathOperationsOf(fs: FileSystem): PathOperations {
  // The kernel has applied the caller's umask.
  const caller: Caller = { uid: process.getuid!(), gid: process.getgid!(), umask: 0 };
  /** Indexed by a small number, as the package cuts a handle to 32 bits and takes 0 for none. */
  const open: { ino: Ino; handle: Handle }[] = [];
  const freeSlots: number[] = [];

  async function find(path: string): Promise<Ino> {
    let ino: Ino = rootId;
    for (const name of bytesOf(path).split('/')) {
      if (name === '') continue;
      const found = await fs.lookup(ino, name);
      if (!found) throw new DozeError('ENOENT', 'no such file or directory');
      ino = found.ino;
    }
    return ino;
  }

  const place = async (path: string): Promise<[Ino, Bytes]> => [
    await find(posix.dirname(path)),
    bytesOf(posix.basename(path)),
  ];

  const change = async (path: string, changes: AttributeChanges) => void (await fs.setattr(await find(path), changes));

  function xattrName(name: string): Bytes {
    if (name.startsWith(aclPrefix)) throw new DozeError('EOPNOTSUPP', 'driver=fuse-native cannot enforce ACLs');
    return bytesOf(name);
  }

  // There is no `create`, which lacks the open flags. The kernel sends mknod and open instead.
  return {
    getattr: async (path: string) => [statOf(await fs.getattr(await find(path)))],
    readlink: async (path: string) => [textOf(await fs.readlink(await find(path)))],
    chmod: (path: string, mode: number) => change(path, { mode }),
    chown: (path: string, uid: number, gid: number) =>
      change(path, { ...(uid !== sameOwner && { uid }), ...(gid !== sameOwner && { gid }) }),
    truncate: (path: string, size: number) => change(path, { size }),
    utimens: (path: string, atime: number, mtime: number) =>
      change(path, { atime: timeOf(atime), mtime: timeOf(mtime) }),

    mknod: async (path: string, mode: number, rdev: number) =>
      void (await fs.mknod(...(await place(path)), mode, rdev, caller)),
    mkdir: async (path: string, mode: number) => void (await fs.mkdir(...(await place(path)), mode, caller)),
    symlink: async (target: string, path: string) =>
      void (await fs.symlink(...(await place(path)), bytesOf(target), caller)),
    link: async (from: string, to: string) => void (await fs.link(await find(from), ...(await place(to)))),
    unlink: async (path: string) => fs.unlink(...(await place(path))),
    rmdir: async (path: string) => fs.rmdir(...(await place(path))),
    rename: async (from: string, to: string) => fs.rename(...(await place(from)), ...(await place(to)), 0),

    async open(path: string, flags: number) {
      const ino = await find(path);
      const handle = await fs.open(ino, flags);
      const slot = freeSlots.pop() ?? Math.max(1, open.length);
      open[slot] = { ino, handle };
      return [slot];
    },
    async release(_path: string, slot: number) {
      fs.release(open[slot].handle);
      freeSlots.push(slot);
    },
    read: async (_path: string, slot: number, into: Buffer, _length: number, offset: number) =>
      fs.read(open[slot].ino, offset, into, { forCache: true }),
    write: async (_path: string, slot: number, data: Buffer, _length: number, offset: number) =>
      fs.write(open[slot].handle, offset, data),
    fsync: async (_path: string, _dataOnly: number, slot: number) => fs.fsync(open[slot].ino),
    fsyncdir: async () => fs.fsyncDirectory(),

    async readdir(path: string) {
      const ino = await find(path);
      const names = [];
      const stats = [];
      for (let offset = 0; ;) {
        const entries = await fs.readdir(ino, offset, listingBatch);
        if (entries.length === 0) return [names, stats];
        for (const entry of entries) {
          names.push(textOf(entry.name));
          stats.push({ ino: shortIno(entry.ino), mode: entry.type << typeShift });
          offset = entry.next;
        }
      }
    },

    async statfs(path: string) {
      const { blockBytes, totalBlocks, freeBlocks, maxNameBytes } = fs.statfs(await find(path));
      // Counts are cut to 32 bits, so a large pool reports larger blocks.
      const scale = 2 ** Math.max(0, Math.ceil(Math.log2(totalBlocks / maxUint32)));
      const [size, blocks, free] = [blockBytes * scale, totalBlocks / scale, freeBlocks / scale].map(Math.floor);
      return [{ bsize: size, frsize: size, blocks, bfree: free, bavail: free, namemax: maxNameBytes }];
    },

    async getxattr(path: string, name: string, into: Buffer) {
      const value = await fs.getxattr(await find(path), xattrName(name));
      if (value === undefined) throw new DozeError('ENODATA', 'no such attribute');
      return fill(into, value);
    },
    async listxattr(path: string, into: Buffer) {
      const names = await fs.listxattr(await find(path), caller.uid);
      return fill(into, names.map((name) => (name.startsWith(aclPrefix) ? '' : `${name}\0`)).join(''));
    },
    setxattr: async (path: string, name: string, value: Buffer, _position: number, flags: number) =>
      fs.setxattr(await find(path), xattrName(name), value.toString('latin1'), flags),
    removexattr: async (path: string, name: string) => fs.removexattr(await find(path), xattrName(name)),
  };
}
