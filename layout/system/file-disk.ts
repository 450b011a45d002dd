// The real Disk: a block device or an image file, with a thread of its own so that it delays no other disk.
// Calls run, and settle, in the order they are made. A transfer is either whole or an error.
import { close, constants, fstat, open } from 'node:fs';
import { stat } from 'node:fs/promises';
import { setTimeout as pause } from 'node:timers/promises';
import { promisify } from 'node:util';
import { addon, explain, Job, type Queue, type Result } from '../../native/addon.js';
import { DozeError } from '../base/errors.js';
import type { Disk, Nameplate } from '../disk/disk.js';
import { BlockDevices } from './block-devices.js';
import { signatureOn } from './signature.js';
import { deadlineMs } from '../disk/watched-disk.js';

export interface FileDiskOptions {
  readonly readOnly?: boolean;
  /** False lets a disk that is in use be opened, which is only safe for reading its label. */
  readonly exclusive?: boolean;
  /** How long to wait for another user, such as a daemon that is unmounting, to let go. */
  readonly waitMs?: number;
  /** How long the device may stay silent. */
  readonly limitMs?: number;
}

const retryMs = 20;
/** udev holds a device for a moment after each change, so a device always gets this long. */
const udevWaitMs = 300;
const causes: Partial<Record<string, string>> = { ERANGE: 'it has shrunk', ENODATA: 'it has a bad sector there' };
const noData = Buffer.alloc(0);

const openDescriptor = promisify(open);
const closeDescriptor = promisify(close);
const statDescriptor = promisify(fstat);

interface Pending {
  readonly job: Job;
  readonly offset: number;
  /** Held so that it is not collected under the disk's thread. */
  readonly buffer: Buffer;
  readonly resolve: () => void;
  readonly reject: (error: DozeError) => void;
  next?: Pending;
}

class FileDisk implements Disk {
  readonly nameplate: Nameplate | undefined;
  private readonly hasLeftBus: (() => boolean) | undefined;
  private queue: Queue;
  /** The first holds the lock, and the last is the queue's. */
  private readonly fds: number[];
  private oldest?: Pending;
  private newest?: Pending;
  private readonly idleWaiters: (() => void)[] = [];
  private closed?: Promise<void>;

  constructor(
    readonly path: string,
    readonly kind: Disk['kind'],
    public sizeBytes: number,
    fd: number,
    private readOnly: boolean,
    private readonly backingFd?: number,
  ) {
    this.fds = [fd];
    const devices = new BlockDevices();
    this.nameplate = kind === 'device' ? devices.nameplateOf(`/proc/self/fd/${fd}`) : undefined;
    this.hasLeftBus = kind === 'device' ? devices.watch(`/proc/self/fd/${fd}`) : undefined;
    this.queue = addon.startQueue(fd, (result) => this.settleOldest(result));
  }

  read(offset: number, into: Buffer): Promise<void> {
    return this.submit(Job.read, offset, into);
  }

  write(offset: number, from: Buffer): Promise<void> {
    return this.submit(Job.write, offset, from);
  }

  flush(): Promise<void> {
    return this.submit(Job.flush, 0, noData);
  }

  discard(offset: number, bytes: number): Promise<void> {
    return this.submit(this.kind === 'image' ? Job.punch : Job.discard, offset, noData, bytes);
  }

  async remeasure(): Promise<void> {
    this.sizeBytes = await sizeOf(this.path, this.kind, this.fds[0]);
  }

  async allowWrites(): Promise<void> {
    if (!this.readOnly) return;
    const fd = await openDirect(`/proc/self/fd/${this.fds[0]}`, constants.O_RDWR).catch((error: unknown) => {
      throw cannotOpen(this.path, resultOf(error) ?? 0);
    });
    this.fds.push(fd);
    if (this.kind === 'device') refuseProtected(this.path, fd);
    while (this.oldest) await this.idle();
    addon.stopQueue(this.queue);
    this.queue = addon.startQueue(fd, (result) => this.settleOldest(result));
    this.readOnly = false;
  }

  async whyGone(): Promise<string | undefined> {
    if (this.closed) return undefined;
    if (this.hasLeftBus?.()) return 'has been unplugged, or has dropped off its bus';
    const [own, named] = await Promise.all(
      [statDescriptor(this.fds[0]), stat(this.path)].map((it) => it.catch(() => undefined)),
    );
    if (!own) return undefined;
    // An image may well be renamed.
    if (!named) return this.kind === 'device' ? 'is gone from /dev' : undefined;
    const isSame = this.kind === 'device' ? named.rdev === own.rdev : named.dev === own.dev && named.ino === own.ino;
    return isSame ? undefined : 'has become the name of another device';
  }

  signature(): Promise<string | undefined> {
    return signatureOn(this.path);
  }

  close(): Promise<void> {
    return (this.closed ??= this.closeWhenIdle());
  }

  private idle(): Promise<void> {
    return new Promise((resolve) => this.idleWaiters.push(resolve));
  }

  private async closeWhenIdle(): Promise<void> {
    if (this.oldest) await this.idle();
    addon.stopQueue(this.queue);
    for (const fd of this.fds) await closeDescriptor(fd);
    if (this.backingFd !== undefined) await closeDescriptor(this.backingFd);
  }

  private submit(job: Job, offset: number, buffer: Buffer, bytes = buffer.length): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.closed) throw new DozeError('EBADF', `${this.path} has been closed`);
      if (offset + bytes > this.sizeBytes) {
        throw new DozeError('EIO', `${this.path} ends at byte ${this.sizeBytes}, before ${offset + bytes}`);
      }
      addon.submit(this.queue, job, offset, job === Job.punch || job === Job.discard ? bytes : buffer);
      const pending: Pending = { job, offset, buffer, resolve, reject, next: undefined };
      if (this.newest) this.newest.next = pending;
      else this.oldest = pending;
      this.newest = pending;
    });
  }

  private settleOldest(result: Result): void {
    const pending = this.oldest!;
    this.oldest = pending.next;
    if (result < 0) pending.reject(this.failure(pending, result));
    else pending.resolve();
    if (this.oldest) return;
    this.newest = undefined;
    while (this.idleWaiters.length > 0) this.idleWaiters.pop()!();
  }

  /** Always EIO: a host's ENOSPC must not pass for a full pool. */
  private failure({ job, offset }: Pending, result: Result): DozeError {
    const { code, reason } = explain(result);
    const verb = job === Job.read ? 'read' : job === Job.write ? 'write' : 'discard';
    const action = job === Job.flush ? `flush ${this.path}` : `${verb} ${this.path} at byte ${offset}`;
    const hostIsFull = this.kind === 'image' && (code === 'ENOSPC' || code === 'EDQUOT');
    const cause = hostIsFull ? 'the filesystem that holds it is full' : (causes[code] ?? reason);
    return new DozeError('EIO', `cannot ${action}: ${cause}`);
  }
}

const resultOf = (error: unknown): Result | undefined => (error as NodeJS.ErrnoException).errno;

const writeProtected = (path: string): DozeError => new DozeError('EROFS', `${path} is write-protected`);

/** Such a device opens for writing, and fails only when it is written. */
function refuseProtected(path: string, fd: number): void {
  if (addon.deviceIsReadOnly(fd) > 0) throw writeProtected(path);
}

function cannotOpen(path: string, result: Result): DozeError {
  const { code, reason } = explain(result);
  if (code === 'EBUSY' || code === 'EAGAIN') {
    return new DozeError('EBUSY', `${path} is in use; unmount it, or stop the program that holds it`);
  }
  if (code === 'EROFS') return writeProtected(path);
  return new DozeError(code, code === 'ENOENT' ? `${path} does not exist` : `cannot open ${path}: ${reason}`);
}

async function openDirect(path: string, flags: number): Promise<number> {
  try {
    return await openDescriptor(path, flags | constants.O_DIRECT);
  } catch (error) {
    // Some host filesystems have no O_DIRECT. A flush makes buffered writes just as durable.
    if ((error as NodeJS.ErrnoException).code !== 'EINVAL') throw error;
    return openDescriptor(path, flags);
  }
}

function checked(path: string, result: Result): number {
  if (result < 0) throw cannotOpen(path, result);
  return result;
}

const sizeOf = async (path: string, kind: Disk['kind'], fd: number): Promise<number> =>
  kind === 'device' ? checked(path, addon.deviceBytes(fd)) : (await statDescriptor(fd)).size;

/** An image and a loop device over it are one disk. Devices over parts of an image share the lock. */
async function lockBackingFile(path: string, fd: number): Promise<number | undefined> {
  const backing = new BlockDevices().backingFileOf(`/proc/self/fd/${fd}`);
  const backingFd = backing && (await openDescriptor(backing.path, constants.O_RDONLY).catch(() => undefined));
  if (backingFd === undefined) return undefined;
  const result = addon.lockFile(backingFd, Number(backing!.isWhole));
  if (result >= 0 || explain(result).code !== 'EAGAIN') return backingFd;
  await closeDescriptor(backingFd);
  throw cannotOpen(path, result);
}

async function openOnce(path: string, kind: Disk['kind'], readOnly: boolean, exclusive: boolean): Promise<Disk> {
  // libuv adds O_CLOEXEC, so no child process inherits the disk or its lock.
  const access = readOnly ? constants.O_RDONLY : constants.O_RDWR;
  const fd = await openDirect(path, access | (exclusive && kind === 'device' ? constants.O_EXCL : 0));
  try {
    if (exclusive && kind === 'image') checked(path, addon.lockFile(fd, 1));
    if (!readOnly && kind === 'device') refuseProtected(path, fd);
    const sizeBytes = await sizeOf(path, kind, fd);
    const backingFd = exclusive && kind === 'device' ? await lockBackingFile(path, fd) : undefined;
    return new FileDisk(path, kind, sizeBytes, fd, readOnly, backingFd);
  } catch (error) {
    await closeDescriptor(fd);
    throw error;
  }
}

async function kindOf(path: string): Promise<Disk['kind']> {
  const stats = await stat(path);
  if (stats.isBlockDevice()) return 'device';
  if (stats.isFile()) return 'image';
  throw new DozeError(stats.isDirectory() ? 'EISDIR' : 'EINVAL', `${path} is neither a block device nor an image file`);
}

/** Linux asks a drive whether it is ready when it is opened, and a hung one never says. */
export function openFileDisk(path: string, options: FileDiskOptions = {}): Promise<Disk> {
  const { limitMs = deadlineMs, waitMs = 0 } = options;
  const opening = openWhenFree(path, options);
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => {
      reject(new DozeError('EIO', `cannot open ${path}: it has not answered for ${limitMs / 1000} s`));
      opening.then((disk) => disk.close()).catch(() => {});
    }, limitMs + waitMs);
    void opening.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

async function openWhenFree(path: string, options: FileDiskOptions): Promise<Disk> {
  const { readOnly = false, exclusive = true, waitMs = 0 } = options;
  const started = performance.now();
  for (let patienceMs = waitMs; ; await pause(retryMs)) {
    try {
      const kind = await kindOf(path);
      if (kind === 'device') patienceMs = Math.max(waitMs, udevWaitMs);
      return await openOnce(path, kind, readOnly, exclusive);
    } catch (thrown) {
      const result = resultOf(thrown) ?? 0;
      const error = result < 0 ? cannotOpen(path, result) : thrown;
      const busy = error instanceof DozeError && error.code === 'EBUSY';
      if (!busy || performance.now() - started >= patienceMs) throw error;
    }
  }
}
