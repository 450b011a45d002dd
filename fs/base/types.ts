// The vocabulary of FileSystem. Names, symlink targets and xattr values are Bytes.
import type { Id } from '../../journal/api/keys.js';
import type { Bytes } from '../../layout/base/packing.js';

/** An inode number is the id of the list that holds the file's data. The root is `rootId`. */
export type Ino = Id;

/** An open file. It keeps its inode alive until it is released, and is never 0. */
export type Handle = number & { readonly brand: 'Handle' };

/** `seconds` is negative before 1970; `nanos` always counts forward. */
export interface Time {
  readonly seconds: number;
  readonly nanos: number;
}

export interface Owner {
  readonly uid: number;
  readonly gid: number;
}

/** Who makes a request. Its methods may be slow, so only a file with setuid or setgid calls for them. */
export interface Requester {
  readonly uid: number;
  /** CAP_FSETID. */
  mayKeepSetId(): boolean;
  isInGroup(gid: number): boolean;
}

export interface Caller extends Owner {
  readonly requester?: Requester;
  /** Applied to a new file's mode unless its directory has a default ACL. */
  readonly umask: number;
}

export interface Attributes extends Owner {
  readonly ino: Ino;
  /** Tells apart two files that had the same number, as can happen across a crash. */
  readonly generation: number;
  /** Type and permissions, as in stat(2). */
  readonly mode: number;
  readonly nlink: number;
  /** The kernel's 32-bit encoding, kept as it came. */
  readonly rdev: number;
  /** For a directory, the number of entries. */
  readonly size: number;
  /** In units of 512 bytes. */
  readonly blocks: number;
  /** They change unknown to the kernel, which must not cache them: `blocks` by stores through a mapping, or `.snapshots`. */
  readonly provisional: boolean;
  readonly atime: Time;
  readonly mtime: Time;
  readonly ctime: Time;
  /** Files of format 1 have none. */
  readonly birth: Time | undefined;
}

/** With nothing set this is chown(-1, -1). */
export interface AttributeChanges {
  /** The type bits are ignored. */
  mode?: number;
  uid?: number;
  gid?: number;
  size?: number;
  atime?: Time | 'now';
  mtime?: Time | 'now';
  /** FATTR_KILL_SUIDGID. */
  killSuidGid?: boolean;
  requester?: Requester;
}

export interface DirectoryEntry {
  readonly name: Bytes;
  readonly ino: Ino;
  /** `d_type`: the type bits of the mode, shifted right by 12. */
  readonly type: number;
  /** The offset at which to go on after this entry. It stays valid whatever is deleted. */
  readonly next: number;
}

export interface DirectoryEntryPlus extends DirectoryEntry {
  readonly attributes: Attributes;
}

export interface Created {
  readonly attributes: Attributes;
  readonly handle: Handle;
}

export interface WriteOptions {
  /** FUSE_WRITE_KILL_SUIDGID. */
  readonly killSuidGid?: boolean;
  readonly requester?: Requester;
  /** FUSE_WRITE_CACHE: the write-back of an mmap store, which may draw on the reserve. */
  readonly fromMapping?: boolean;
}

/** Inodes are made on demand from the same space, so there is no count of free ones to report. */
export interface Statistics {
  readonly blockBytes: number;
  readonly totalBlocks: number;
  readonly freeBlocks: number;
  /** To users other than root. */
  readonly availableBlocks: number;
  readonly maxNameBytes: number;
}

export interface ReadOptions {
  /** The kernel may keep the pages. */
  readonly forCache?: boolean;
  /** O_NOATIME. */
  readonly noAtime?: boolean;
}

/** What the mount's flags ask for. A remount may change it. */
export interface Manners {
  /** Update access times, as `relatime` does. */
  readonly atime: boolean;
  readonly strictAtime?: boolean;
  readonly noDirAtime?: boolean;
  /** `sync` and `dirsync`: a change is durable when it returns. The kernel syncs written data itself. */
  readonly syncChanges?: boolean;
}

export interface FileSystemOptions extends Manners {
  /** Who owns the root of a fresh pool. The default is this process. */
  readonly rootOwner?: Owner;
  /** Hears of background work that failed. */
  readonly warn?: (message: string) => void;
}

/** The open flag that sends a file's writes to the logs. It is the O_ASYNC bit, which open(2) passes on. */
export const O_DUR = 0o20000;
export const oDurXattr = 'user.o_dur';
/** Whatever its value, the file is kept on flash. */
export const pinXattr = 'user.dozefs.pin';

// These have the values of Linux, so a driver passes them through.
export const RENAME_NOREPLACE = 1;
export const RENAME_EXCHANGE = 2;
export const RENAME_WHITEOUT = 4;
export const XATTR_CREATE = 1;
export const XATTR_REPLACE = 2;
export const FALLOC_FL_KEEP_SIZE = 0x01;
export const FALLOC_FL_PUNCH_HOLE = 0x02;
export const FALLOC_FL_ZERO_RANGE = 0x10;
export const FS_IMMUTABLE_FL = 0x10;
export const FS_APPEND_FL = 0x20;
export const FS_NODUMP_FL = 0x40;
export const FS_NOATIME_FL = 0x80;

/** The ioctls between `dozefs commit` and the daemon. Only `count` has an argument: _IOR of a word. */
export const GroupCall = { begin: 0xd201, count: 0x8004d202, end: 0xd203, abort: 0xd204 } as const;

/** Begins the xattrs that carry a user's request to the daemon. */
export const requestXattrPrefix = 'system.dozefs.';
