// Decodes the requests that have more to them than a name. Each follows its struct in <linux/fuse.h>.
import type { AttributeChanges, Caller, Handle, Ino, Time } from '../../types.js';
import type { Message } from './message.js';
import * as fuse from './protocol.js';

const handleBytes = 8;
const lockOwnerBytes = 8;
const paddingBytes = 4;

export const callerOf = ({ uid, gid }: Message, umask: number): Caller => ({ uid, gid, umask });

export const decodeInit = (m: Message) => ({
  major: m.u32(),
  minor: m.u32(),
  maxReadaheadBytes: m.u32(),
  features: m.u32(),
});

export const decodeForget = (m: Message) => [{ ino: m.ino, count: m.u64() }];

export function decodeBatchForget(m: Message) {
  const length = m.u32();
  m.skip(paddingBytes);
  return Array.from({ length }, () => ({ ino: m.u64() as Ino, count: m.u64() }));
}

export function decodeSetattr(m: Message): AttributeChanges {
  const valid = m.u32();
  const size = m.skip(paddingBytes + handleBytes).u64();
  m.skip(lockOwnerBytes);
  const [atimeSeconds, mtimeSeconds] = [m.i64(), m.i64(), m.i64()];
  const [atimeNanos, mtimeNanos] = [m.u32(), m.u32(), m.u32()];
  const mode = m.u32();
  const uid = m.skip(paddingBytes).u32();
  const gid = m.u32();

  const time = (now: number, seconds: number, nanos: number): Time | 'now' =>
    valid & now ? 'now' : { seconds, nanos };
  const changes: AttributeChanges = {};
  if (valid & fuse.FATTR_MODE) changes.mode = mode;
  if (valid & fuse.FATTR_UID) changes.uid = uid;
  if (valid & fuse.FATTR_GID) changes.gid = gid;
  if (valid & fuse.FATTR_SIZE) changes.size = size;
  if (valid & fuse.FATTR_ATIME) changes.atime = time(fuse.FATTR_ATIME_NOW, atimeSeconds, atimeNanos);
  if (valid & fuse.FATTR_MTIME) changes.mtime = time(fuse.FATTR_MTIME_NOW, mtimeSeconds, mtimeNanos);
  if (valid & fuse.FATTR_KILL_SUIDGID) changes.killSuidGid = true;
  return changes;
}

export const decodeMknod = (m: Message) => ({
  mode: m.u32(),
  rdev: m.u32(),
  caller: callerOf(m, m.u32()),
  name: m.skip(paddingBytes).name(),
});

export const decodeMkdir = (m: Message) => ({ mode: m.u32(), caller: callerOf(m, m.u32()), name: m.name() });

export const decodeSymlink = (m: Message) => ({ name: m.name(), target: m.name(), caller: callerOf(m, 0) });

export const decodeLink = (m: Message) => ({ ino: m.u64() as Ino, name: m.name() });

export function decodeRename(m: Message) {
  const newParent = m.u64() as Ino;
  const hasFlags = m.opcode === fuse.Opcode.RENAME2;
  const flags = hasFlags ? m.u32() : 0;
  return { newParent, flags, name: m.skip(hasFlags ? paddingBytes : 0).name(), newName: m.name() };
}

export const decodeOpen = (m: Message) => ({ flags: m.u32(), killSuidGid: (m.u32() & fuse.OPEN_KILL_SUIDGID) !== 0 });

export const decodeCreate = (m: Message) => ({
  flags: m.u32(),
  mode: m.u32(),
  caller: callerOf(m, m.u32()),
  name: m.skip(paddingBytes).name(),
});

export const decodeRelease = (m: Message) => m.u64() as Handle;

/** READ and both kinds of READDIR. Returns the offset. */
export function decodeRead(m: Message): number {
  const offset = m.skip(handleBytes).u64();
  m.wantedBytes = m.u32();
  return offset;
}

/** Follows `decodeRead`. Only a direct read has an owner; any other fills the page cache. */
export const decodeForCache = (m: Message): boolean => (m.u32() & fuse.READ_LOCKOWNER) === 0;

/** The answer to `encodeRetrieve`, copied. */
export function decodeRetrieved(m: Message): Buffer {
  const [beforeSize, afterSize] = [16, 20];
  const length = m.skip(beforeSize).u32();
  return Buffer.from(m.skip(afterSize).data(length));
}

export function decodeWrite(m: Message) {
  const handle = m.u64() as Handle;
  const offset = m.u64();
  const length = m.u32();
  const flags = m.u32();
  return {
    handle,
    offset,
    data: m.skip(lockOwnerBytes + 2 * paddingBytes).data(length),
    killSuidGid: (flags & fuse.WRITE_KILL_SUIDGID) !== 0,
    fromMapping: (flags & fuse.WRITE_CACHE) !== 0,
  };
}

export const decodeFallocate = (m: Message) => ({ offset: m.skip(handleBytes).u64(), length: m.u64(), mode: m.u32() });

export const decodeSeek = (m: Message) => ({
  offset: m.skip(handleBytes).i64(),
  what: m.u32() === fuse.SEEK_DATA ? ('data' as const) : ('hole' as const),
});

export function decodeSetxattr(m: Message, extended: boolean) {
  const length = m.u32();
  const flags = m.u32();
  const killSgid = extended && (m.u32() & fuse.SETXATTR_ACL_KILL_SGID) !== 0;
  return { flags, killSgid, name: m.skip(extended ? paddingBytes : 0).name(), value: m.bytes(length) };
}

/** GETXATTR, whose name follows, and LISTXATTR. */
export function decodeXattrQuery(m: Message): Message {
  m.wantedBytes = m.u32();
  return m.skip(paddingBytes);
}
