// The numbers of <linux/fuse.h> that this driver uses.

import { Effect } from '../requesters.js';

export const majorVersion = 7;
export const minorVersion = 39;
/** Linux 4.20: older kernels lay out some messages differently, and cannot send 1 MiB at once. */
export const oldestMinorVersion = 28;

/** Linux 6.2, by which a rename always looks its target up afresh. */
export const renameLooksUpMinorVersion = 38;

/** Linux 6.12. */
export const safeStoreMinorVersion = 41;

export enum Opcode {
  LOOKUP = 1,
  FORGET = 2,
  GETATTR = 3,
  SETATTR = 4,
  READLINK = 5,
  SYMLINK = 6,
  MKNOD = 8,
  MKDIR = 9,
  UNLINK = 10,
  RMDIR = 11,
  RENAME = 12,
  LINK = 13,
  OPEN = 14,
  READ = 15,
  WRITE = 16,
  STATFS = 17,
  RELEASE = 18,
  FSYNC = 20,
  SETXATTR = 21,
  GETXATTR = 22,
  LISTXATTR = 23,
  REMOVEXATTR = 24,
  INIT = 26,
  OPENDIR = 27,
  READDIR = 28,
  RELEASEDIR = 29,
  FSYNCDIR = 30,
  CREATE = 35,
  DESTROY = 38,
  IOCTL = 39,
  NOTIFY_REPLY = 41,
  BATCH_FORGET = 42,
  FALLOCATE = 43,
  READDIRPLUS = 44,
  RENAME2 = 45,
  LSEEK = 46,
  COPY_FILE_RANGE = 47,
  SYNCFS = 50,
  TMPFILE = 51,
  STATX = 52,
}

export const Feature = {
  ASYNC_READ: 1 << 0,
  EXPORT_SUPPORT: 1 << 4,
  BIG_WRITES: 1 << 5,
  DONT_MASK: 1 << 6,
  HAS_IOCTL_DIR: 1 << 11,
  DO_READDIRPLUS: 1 << 13,
  PARALLEL_DIROPS: 1 << 18,
  POSIX_ACL: 1 << 20,
  MAX_PAGES: 1 << 22,
  CACHE_SYMLINKS: 1 << 23,
  NO_OPENDIR_SUPPORT: 1 << 24,
  HANDLE_KILLPRIV_V2: 1 << 28,
  SETXATTR_EXT: 1 << 29,
} as const;

export const FATTR_MODE = 1 << 0;
export const FATTR_UID = 1 << 1;
export const FATTR_GID = 1 << 2;
export const FATTR_SIZE = 1 << 3;
export const FATTR_ATIME = 1 << 4;
export const FATTR_MTIME = 1 << 5;
export const FATTR_ATIME_NOW = 1 << 7;
export const FATTR_MTIME_NOW = 1 << 8;
export const FATTR_KILL_SUIDGID = 1 << 11;

export const FOPEN_KEEP_CACHE = 1 << 1;
export const FOPEN_CACHE_DIR = 1 << 3;
export const FOPEN_NOFLUSH = 1 << 5;

export const READ_LOCKOWNER = 1 << 1;
export const WRITE_CACHE = 1 << 0;
export const WRITE_KILL_SUIDGID = 1 << 2;
export const SETXATTR_ACL_KILL_SGID = 1 << 0;
export const NOTIFY_INVAL_INODE = 2;
export const NOTIFY_INVAL_ENTRY = 3;
export const NOTIFY_STORE = 4;
export const NOTIFY_RETRIEVE = 5;
export const SEEK_DATA = 3;
export const STATX_BASIC_STATS = 0x7ff;
export const STATX_BTIME = 0x800;

// The sizes of structures.
export const inHeaderBytes = 40;
export const outHeaderBytes = 16;
export const entryOutBytes = 128;
export const direntHeaderBytes = 24;
export const direntAlignment = 8;

export const effects: Partial<Record<Opcode, Effect>> = {};
for (const name of ['WRITE', 'FALLOCATE', 'SETATTR', 'SETXATTR', 'REMOVEXATTR', 'COPY_FILE_RANGE'] as const)
  effects[Opcode[name]] = 'changes data';
for (const name of [
  'CREATE',
  'TMPFILE',
  'MKNOD',
  'MKDIR',
  'SYMLINK',
  'LINK',
  'UNLINK',
  'RMDIR',
  'RENAME',
  'RENAME2',
] as const)
  effects[Opcode[name]] = 'changes names';
