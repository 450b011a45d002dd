// A daemon that stores no data, behind dozefs's own driver: what a workload costs in requests alone.
// Names and sizes live in memory, and in a file between mounts. Usage: floor STATE-FILE MOUNTPOINT
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { deserialize, serialize } from 'node:v8';
import { S_IFDIR, S_IFLNK, S_IFMT, typeOf } from '../fs/base/modes.js';
import type { AttributeChanges, Attributes, Ino } from '../fs/base/types.js';
import type { FileSystem } from '../fs/filesystem.js';
import { serve } from '../fs/fuse/serve.js';

type Node = { -readonly [Field in keyof Attributes]: Attributes[Field] } & {
  target?: string;
  names?: Map<string, Node>;
  listing?: [string, Node][];
};

const [state, mountpoint] = process.argv.slice(2);
const time = { seconds: 0, nanos: 0 };
const nodes = existsSync(state) ? (deserialize(readFileSync(state)) as Node[]) : [];
const nothing = (): undefined => undefined;

function make(parent: Ino | undefined, name: string, mode: number): Node {
  const node: Node = {
    ...{ ino: nodes.length as Ino, mode, generation: 0, nlink: 1, uid: 0, gid: 0, rdev: 0, size: 0, blocks: 0 },
    ...{ provisional: false, atime: time, mtime: time, ctime: time, birth: time },
    names: (mode & S_IFMT) === S_IFDIR ? new Map() : undefined,
  };
  nodes.push(node);
  if (parent) nodes[parent].names!.set(name, node);
  return node;
}

function list(ino: Ino, offset: number, limit: number) {
  const node = nodes[ino];
  if (offset === 0 || !node.listing) node.listing = [...node.names!];
  return node.listing
    .slice(offset, offset + limit)
    .map(([name, it], nth) => ({ name, ino: it.ino, type: typeOf(it.mode), next: offset + nth + 1, attributes: it }));
}

const remove = (parent: Ino, name: string): void => void nodes[parent].names!.delete(name);
const files = {
  ...{ cachedBy: nothing, retain: nothing, forget: nothing, release: nothing, fsync: nothing, syncAll: nothing },
  ...{ fsyncDirectory: nothing, getxattr: nothing, setxattr: nothing, removexattr: nothing, listxattr: () => [] },
  ...{ readdir: list, readdirPlus: list, unlink: remove, rmdir: remove },
  handles: { get: (ino: Ino) => ({ ino }) },
  offerForCache: (ino: Ino, offset: number, into: Buffer): number => files.read(ino, offset, into),
  statfs: () => ({ blockBytes: 4096, totalBlocks: 2 ** 30, freeBlocks: 2 ** 30, maxNameBytes: 255 }),
  lookup: (parent: Ino, name: string) => nodes[parent].names!.get(name),
  getattr: (ino: Ino) => nodes[ino],
  setattr(ino: Ino, { size = nodes[ino].size }: AttributeChanges) {
    nodes[ino].size = size;
    return nodes[ino];
  },
  mkdir: (parent: Ino, name: string, mode: number) => make(parent, name, S_IFDIR | mode),
  symlink: (parent: Ino, name: string, target: string) =>
    Object.assign(make(parent, name, S_IFLNK | 0o777), { target, size: target.length }),
  readlink: (ino: Ino) => nodes[ino].target,
  create(parent: Ino, name: string, mode: number) {
    const attributes = make(parent, name, mode);
    return { attributes, handle: attributes.ino };
  },
  open: (ino: Ino) => ino,
  read: (ino: Ino, offset: number, into: Buffer) => Math.max(0, Math.min(into.length, nodes[ino].size - offset)),
  write(ino: Ino, offset: number, { length }: Buffer) {
    nodes[ino].size = Math.max(nodes[ino].size, offset + length);
    return length;
  },
};

while (nodes.length < 2) make(undefined, '', S_IFDIR | 0o755);
const options = { driver: 'kernel', source: 'floor', noAtime: true, warn: console.error } as const;
const session = await serve(files as unknown as FileSystem, mountpoint, options);
console.log('Mounted');
await session.ended;
writeFileSync(state, serialize(nodes));
