// Decodes the requests that have more to them than a name. Each follows its struct in <linux/fuse.h>.
import { constants } from 'node:fs';
import * as fuse from './protocol.js';
import type { AttributeChanges, Caller, Handle, Ino, Time } from '../../base/types.js';
import type { Message } from './message.js';

const handleBytes = 8;
const inoBytes = 8;
const lockOwnerBytes = 8;
const paddingBytes = 4;

export const callerOf = (m: Message, umask: number): Caller => ({ uid: m.uid, gid: m.gid, umask, requester: m });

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
  const changes: AttributeChanges = { requester: m };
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

export const decodeCreate = (m: Message) => ({
  flags: m.u32(),
  mode: m.u32(),
  caller: callerOf(m, m.u32()),
  name: m.skip(paddingBytes).name(),
});

export const decodeRelease = (m: Message) => m.u64() as Handle;

/** READ and both kinds of READDIR. */
export function decodeRead(m: Message) {
  const offset = m.skip(handleBytes).u64();
  m.wantedBytes = m.u32();
  // Only a direct read has an owner; any other fills the page cache.
  const forCache = (m.u32() & fuse.READ_LOCKOWNER) === 0;
  return { offset, forCache, noAtime: (m.skip(lockOwnerBytes).u32() & constants.O_NOATIME) !== 0 };
}

export const decodeCopy = (m: Message) => ({
  from: m.skip(handleBytes).u64(),
  target: m.skip(inoBytes).u64() as Handle,
  to: m.u64(),
  length: m.u64(),
  requester: m,
});

export function decodeIoctl(m: Message) {
  const [flagsBytes, argumentBytes] = [4, 8];
  const command = m.skip(handleBytes + flagsBytes).u32();
  const [inputBytes, outputBytes] = [m.skip(argumentBytes).u32(), m.u32()];
  return { command, input: m.data(inputBytes), outputBytes };
}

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
    isDirect: (m.skip(lockOwnerBytes).u32() & constants.O_DIRECT) !== 0,
    data: m.skip(paddingBytes).data(length),
    killSuidGid: (flags & fuse.WRITE_KILL_SUIDGID) !== 0,
    requester: m,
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
