// Loads the C addon and gives it types. A bad argument throws a RangeError.
import { createRequire } from 'node:module';
import { constants } from 'node:os';
import { home } from './home.js';
import { getSystemErrorMap } from 'node:util';

/** What a system call returned, or its errno negated. */
export type Result = number;
export type Queue = { readonly brand: 'Queue' };
export type Watcher = { readonly brand: 'Watcher' };

export const Job = { read: 0, write: 1, flush: 2, punch: 3, discard: 4 } as const;
export type Job = (typeof Job)[keyof typeof Job];

interface Addon {
  crc32c(buffer: Buffer, start: number, end: number, seed: number): number;
  /** What `crc32c` falls back to on a processor without the instruction. */
  crc32cByTable(buffer: Buffer, start: number, end: number, seed: number): number;
  chunkSums: (data: Buffer, start: number, end: number, out: Buffer, outAt: number) => void;
  allocateAligned: (bytes: number) => Buffer;
  pageBytes(): number;
  /** XORs all of `from`, times `factor` in GF(2^8), into the start of `into`. The second does so on another thread. */
  xorNow(into: Buffer, from: Buffer, factor: number): void;
  xorLater: (into: Buffer, from: Buffer, factor: number) => Promise<void>;

  getXattr(path: string, name: string, into: Buffer): Result;
  setXattr(path: string, name: string, value: Buffer): Result;
  removeXattr(path: string, name: string): Result;
  /** A flock that does not wait: exclusive for 1, shared for 0. */
  lockFile(fd: number, exclusive: number): Result;
  /** ioctl(2). */
  control(fd: number, command: number, argument: Buffer): Result;
  deviceBytes(fd: number): Result;
  /** 1 if it is write-protected. */
  deviceIsReadOnly(fd: number): Result;
  /** For this thread, and the processes that it starts. */
  becomeIoFlusher(): Result;
  /** No core is dumped of this process, and only root may look into it. */
  forbidDumps(): Result;
  /** utimensat(2), which follows no symlink. `path` ends in a NUL, and `times` is four 64-bit integers. */
  setTimes(path: Buffer, times: Buffer): Result;
  /** mknod(2). */
  makeNode(path: Buffer, mode: number, device: number): Result;

  /** Starts a thread for the descriptor. `onDone` hears of each job in order: 0, or -ERANGE if the file ended. */
  startQueue(fd: number, onDone: (result: Result) => void): Queue;
  /** The caller keeps `buffer` alive until the job is done. A job that frees space takes a length instead. */
  submit(queue: Queue, job: Job, offset: number, buffer: Buffer | number): void;
  /** Only once every job is done. */
  stopQueue(queue: Queue): void;

  /** Makes the descriptor non-blocking, and calls back in each turn of the event loop while it is readable. */
  watch(fd: number, onReadable: () => void): Watcher;
  /** For a file of /proc that signals its changes, as the mount table does. */
  watchChanges(fd: number, onChange: () => void): Watcher;
  unwatch(watcher: Watcher): void;
  /** On EAGAIN, keeps trying for `spinMicroseconds` or until a disk job is done. */
  readMessage(fd: number, into: Buffer, spinMicroseconds: number): Result;
  writeMessage(fd: number, from: Buffer, length: number): Result;

  /** A loop device over zeroed memory, which frees itself when its last user lets go. */
  attachLoop(name: string, bytes: number, numberOrAny: number): [fd: number, loopNumber: number] | Result;
  /** Fails for one that is in use. */
  removeLoop(loopNumber: number): Result;
  /** setsid(2). */
  leaveSession(): Result;
  mountFilesystem(source: string, target: string, type: string, flags: number, options: string): Promise<Result>;
  unmountFilesystem(target: string, flags: number): Promise<Result>;
  socketPair(): [number, number];
  /** Takes a descriptor that has already been sent to a Unix socket. */
  receiveDescriptor(socket: number): Result;
}

function load(): Addon {
  try {
    return createRequire(import.meta.url)(`${home}/build/Release/dozefs.node`) as Addon;
  } catch (cause) {
    const { code, message } = cause as NodeJS.ErrnoException;
    const problem = code === 'MODULE_NOT_FOUND' ? 'is not built' : `does not load (${message})`;
    throw new Error(`the native addon ${problem}; run: node ${home}/scripts/setup.js addon`, { cause });
  }
}

export const addon = load();

/** The standard CRC32C. Pass an earlier result as `seed` to continue it. */
export const crc32c = (buffer: Buffer, start: number, end: number, seed = 0): number =>
  addon.crc32c(buffer, start, end, seed);

/** Stores the little-endian CRC32C of each 4096 bytes from `start`. The last chunk may be short. */
export const chunkSums = addon.chunkSums;

/** Zeroed, page-aligned memory that a fork leaves alone. It takes no RAM until it is touched. */
export const allocateAligned = addon.allocateAligned;

export const pageBytes = addon.pageBytes();

type ErrnoName = keyof typeof constants.errno;

/** The name of a failed result's errno, and what it means. */
export function explain(result: Result): { code: ErrnoName; reason: string } {
  const names = Object.keys(constants.errno) as ErrnoName[];
  const code = names.find((name) => constants.errno[name] === -result);
  return { code: code ?? 'EIO', reason: getSystemErrorMap().get(result)?.[1] ?? code ?? `errno ${-result}` };
}

const maxXattrBytes = 65536;

/** False if there is no such xattr. Other failures throw, with a `code` as in node:fs. */
function found(result: Result, action: string, path: string): boolean {
  if (result >= 0) return true;
  const { code, reason } = explain(result);
  if (code === 'ENODATA') return false;
  throw Object.assign(new Error(`cannot ${action} ${path}: ${reason}`), { code, errno: result, path });
}

// These three block, so a daemon must not aim them at its own mount.

export function getXattr(path: string, name: string): Buffer | undefined {
  const value = Buffer.alloc(maxXattrBytes);
  const length = addon.getXattr(path, name, value);
  return found(length, `read ${name} of`, path) ? value.subarray(0, length) : undefined;
}

export function setXattr(path: string, name: string, value: Buffer | string): void {
  found(addon.setXattr(path, name, Buffer.from(value)), `set ${name} on`, path);
}

/** Returns whether it was there. */
export function removeXattr(path: string, name: string): boolean {
  return found(addon.removeXattr(path, name), `remove ${name} from`, path);
}
