// The library's public types. docs/library.md describes them.
import type { Time } from '../base/types.js';

/** From the root of the pool, with or without a leading "/". A string is taken as UTF-8. */
export type Path = string | Uint8Array;
export type Data = string | Uint8Array;
/** As in node:fs. A number may also hold O_DUR. */
export type OpenFlags =
  number | 'r' | 'r+' | 'w' | 'w+' | 'wx' | 'a' | 'a+' | 'ax' | 'wx+' | 'ax+' | 'rs' | 'rs+' | 'as' | 'as+';
/** A string is octal. */
export type Mode = number | string;
/** A mode, an encoding, or the options of node:fs. */
export type WriteFileOptions =
  number | BufferEncoding | { encoding?: BufferEncoding | null; mode?: Mode; flag?: OpenFlags; flush?: boolean };
export type MkdirOptions = Mode | { recursive?: boolean; mode?: Mode };
export type ReadFileOptions = BufferEncoding | { encoding?: BufferEncoding | null; flag?: OpenFlags } | null;
export type NameOptions = BufferEncoding | 'buffer' | { encoding?: BufferEncoding | 'buffer' | null } | null;

export interface FormatOptions {
  /** Creates image files of this size where the paths do not exist. */
  sizeBytes?: number;
  /** Neighbours in the list of disks pair up. */
  mirror?: boolean;
  /** Disks, or mirrored pairs, to stripe over. */
  stripe?: number;
  label?: string;
  /** Erases whatever the disks hold. */
  force?: boolean;
  /** Encrypts the pool under this passphrase, or these bytes. */
  key?: string | Uint8Array;
}

export interface OpenOptions {
  /** Of an encrypted pool: a passphrase, or what its key file holds. */
  key?: string | Uint8Array;
  readOnly?: boolean;
  /** Opens a mirrored pool that lacks a disk. */
  degraded?: boolean;
  cacheBytes?: number;
  /** The longest that a change stays unsynced. */
  commitSeconds?: number;
  /** Hears of repairs and failing disks. The default prints to stderr. */
  warn?: (message: string) => void;
}

export interface Stats {
  readonly type: 'file' | 'directory' | 'symlink' | 'other';
  readonly ino: number;
  readonly mode: number;
  readonly nlink: number;
  readonly uid: number;
  readonly gid: number;
  readonly size: number;
  /** In units of 512 bytes. */
  readonly blocks: number;
  readonly atime: Time;
  readonly mtime: Time;
  readonly ctime: Time;
  /** Absent for a file that version 0.1 made. */
  readonly birthtime?: Time;
}

/** Calls that change the file or use its position take effect in the order they are made. */
export interface File {
  /** Fills `into` unless the file ends first, and returns how much it read. */
  read(into: Uint8Array, position?: number): Promise<number>;
  /** Writes all of `data`, which must stay unchanged until the promise settles. */
  write(data: Data, position?: number): Promise<void>;
  truncate(size: number): Promise<void>;
  stat(): Promise<Stats>;
  sync(): Promise<void>;
  close(): Promise<void>;
}

/** The changes that a Pool makes one at a time, and a Group makes together. */
export interface Changes<Result> {
  /** Creates the file, or empties it first, unless a flag says otherwise. */
  writeFile(path: Path, data: Data, options?: WriteFileOptions): Result;
  truncate(path: Path, size: number): Result;
  chmod(path: Path, mode: Mode): Result;
  mkdir(path: Path, options?: MkdirOptions): Result;
  rmdir(path: Path): Result;
  unlink(path: Path): Result;
  rename(from: Path, to: Path): Result;
  link(existing: Path, path: Path): Result;
  symlink(target: Path, path: Path): Result;
  setXattr(path: Path, name: string, value: Data): Result;
  removeXattr(path: Path, name: string): Result;
}

/** Collects changes. None happens until the function given to `atomically` has returned. */
export interface Group extends Changes<void> {
  /** Writes into a file that exists; without a position, at its end. */
  write(path: Path, data: Data, position?: number): void;
}

/** What a Pool and a Unit both offer. */
export interface Tree extends Changes<Promise<void>> {
  readFile(path: Path, options: BufferEncoding | { encoding: BufferEncoding; flag?: OpenFlags }): Promise<string>;
  readFile(path: Path, options: { encoding?: null; flag?: OpenFlags } | null): Promise<Buffer>;
  readFile(path: Path): Promise<Buffer>;
  open(path: Path, flags?: OpenFlags, mode?: Mode): Promise<File>;
  readdir(path: Path): Promise<string[]>;
  readdir(path: Path, options: BufferEncoding | { encoding?: BufferEncoding | null }): Promise<string[]>;
  readdir(path: Path, options: 'buffer' | { encoding: 'buffer' }): Promise<Buffer[]>;
  stat(path: Path): Promise<Stats>;
  lstat(path: Path): Promise<Stats>;
  readlink(path: Path, options: 'buffer' | { encoding: 'buffer' }): Promise<Buffer>;
  readlink(path: Path, options: BufferEncoding | { encoding?: BufferEncoding | null }): Promise<string>;
  readlink(path: Path): Promise<string>;
  getXattr(path: Path, name: string): Promise<Buffer | undefined>;
  listXattrs(path: Path): Promise<string[]>;
}

/** Sees its own changes over the pool's. Nobody else sees any of them until it has ended. */
export interface Unit extends Tree {
  /** Makes all its changes at once. Rejects with EAGAIN, and makes none, if what it has used was changed meanwhile. */
  end(): Promise<void>;
  /** Does nothing to a unit that is over. */
  abort(): Promise<void>;
}

export interface SnapshotInfo {
  readonly name: string;
  readonly time: Date;
  /** Data that was deleted or overwritten after it, and before the next. */
  readonly heldBytes: number;
}

export interface Pool extends Tree {
  /** A directory with snapshots of its own. The root is one. */
  createVolume(path: Path): Promise<void>;
  /** With all its files. Rejects with ENOTEMPTY if it has snapshots. */
  deleteVolume(path: Path): Promise<void>;
  /** It can then be read under `.snapshots/NAME` in the volume. Returns its name, by default the time. */
  createSnapshot(volume: Path, name?: string): Promise<string>;
  /** Oldest first. */
  listSnapshots(volume: Path): Promise<SnapshotInfo[]>;
  deleteSnapshot(volume: Path, name: string): Promise<void>;
  /** Rejects with ENOTEMPTY if there are later snapshots, and with EBUSY while a file of the volume is open. */
  rollback(volume: Path, name: string): Promise<void>;
  begin(): Unit;
  /** Makes all of the group's changes or none, whatever fails or crashes. Each sees the ones before it. */
  atomically(collect: (group: Group) => void | Promise<void>): Promise<void>;
  /** Makes everything so far durable. */
  sync(): Promise<void>;
  /** Waits for the calls under way, makes everything durable and releases the disks. */
  close(): Promise<void>;
}
