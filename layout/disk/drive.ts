// One disk with its queue of I/O, its counters and its power state.
// Queued calls may be reordered, so a flush covers only the writes that had finished when it was asked for.
import { asFault, DozeError } from '../base/errors.js';
import type { Clock } from '../base/host.js';
import { partOf, piecesOf, type Range } from '../base/spans.js';
import { BadPlaces } from './bad-places.js';
import type { BufferPool } from './buffer-pool.js';
import { blockBytes, type Disk, type SmartReport } from './disk.js';
import { IoQueue, type Priority } from './io-queue.js';
import { answersAnywhere } from './probe.js';
import { RecentReads } from './recent-reads.js';
import { Sluggishness } from './sluggishness.js';
import { WatchedDisk } from './watched-disk.js';

export type { Priority };

/** A caller waits for at most two of a job's reads. */
const maxJobReadBytes = 1 << 20;
/** More than one bad sector gives, with all the tries that it gets. */
const suspectAfterReads = 32;
/** Long enough to rank disks that are read only a few times an hour. */
const accessHalfLifeMs = 3_600_000;

/** `ahead` only wakes it, and `foreign` is another program's. */
export type DriveUse = 'read' | 'write' | 'ahead' | 'foreign';

export class Drive {
  asleep = false;
  /** Woken, but it has not answered yet. */
  spinningUp = false;
  lastUseMs: number;
  /** I/O started so far. */
  uses = 0;
  spinUps = 0;
  lastWakeMs = -Infinity;
  /** What the reader that woke the disk gave as its reason. */
  lastWakeCause: number | null = null;
  readBytes = 0;
  writtenBytes = 0;
  errors = 0;
  /** What `DriveWatch` has found. */
  whyGone: string | undefined;
  smart: SmartReport | undefined;
  /** Hears what each probe finds, and of the first good read after a probe has failed. */
  onAnswer: (hasAnswered: boolean) => void = () => {};
  onWake: (use: DriveUse) => void = () => {};
  /** Also set by recovery: what an earlier mount wrote may still be in the drive's cache. */
  unflushed = false;
  /** The disk with a deadline on each call. */
  readonly watched: WatchedDisk;
  /** Until one fails, which is how a disk says that it cannot. */
  takesDiscards: boolean;
  readonly badPlaces: BadPlaces;
  readonly sluggishness: Sluggishness;

  private readonly queue: IoQueue;
  private finishedMs = -Infinity;
  private hasLeft = false;
  private failedReadsInARow = 0;
  private isSilent = false;
  private lastFlush: Promise<void> = Promise.resolve();
  private decayedUses = 0;
  private sleptMs = 0;
  private asleepSinceMs = 0;
  private recent: RecentReads | undefined;

  constructor(
    readonly disk: Disk,
    private readonly clock: Clock,
  ) {
    this.lastUseMs = clock.now();
    this.watched = new WatchedDisk(disk, clock);
    this.takesDiscards = disk.discard !== undefined;
    this.badPlaces = new BadPlaces(clock);
    this.sluggishness = new Sluggishness(clock);
    this.queue = new IoQueue(clock);
  }

  get busy(): boolean {
    return this.queue.load > 0;
  }

  /** Calls that are running or queued. */
  get load(): number {
    return this.queue.load;
  }

  /** The access count, exponentially decayed. */
  get heat(): number {
    return this.decayedUses * 2 ** ((this.lastUseMs - this.clock.now()) / accessHalfLifeMs);
  }

  get asleepMs(): number {
    return this.sleptMs + (this.asleep ? this.clock.now() - this.asleepSinceMs : 0);
  }

  fellAsleep(): void {
    if (!this.asleep) this.asleepSinceMs = this.clock.now();
    this.asleep = true;
  }

  read(offset: number, into: Buffer, priority: Priority, cause: number | null = null): Promise<void> {
    if (priority === 'job' && into.length > maxJobReadBytes) {
      const pieces = piecesOf({ start: offset, end: offset + into.length }, maxJobReadBytes);
      return allDone(pieces.map((piece) => this.read(piece.start, partOf(into, offset, piece), priority, cause)));
    }
    if (!this.recent || priority === 'caller') return this.readDisk(offset, into, priority, cause);
    return allDone(this.recent.read(offset, into, (at, part) => this.readDisk(at, part, priority, cause)));
  }

  /** False, with nothing read, if the disk has come to be shunned while the read waited for its turn. */
  async readUnlessShunned(
    offset: number,
    into: Buffer,
    priority: Priority,
    cause: number | null = null,
  ): Promise<boolean> {
    let isRead = false;
    await this.run(priority, true, async () => {
      if ((isRead = !this.sluggishness.isShunned)) await this.readNow(offset, into, priority, cause);
    });
    return isRead;
  }

  /** Until the result is called, jobs that read the same blocks within so many bytes of each other share one read. */
  shareReads(bytes: number, buffers: BufferPool): () => void {
    const recent = (this.recent ??= new RecentReads(buffers));
    recent.maxBytes = Math.max(recent.maxBytes, bytes);
    recent.users++;
    return () => {
      if (--recent.users > 0) return;
      recent.trimTo(0);
      this.recent = undefined;
    };
  }

  /** Whether it can read anything at all. */
  answers(buffers: BufferPool): Promise<boolean> {
    return buffers.lend(blockBytes, async (block) =>
      this.noteAnswer(
        await answersAnywhere(this.disk.sizeBytes, (at) => this.readDisk(at, block, 'caller', null, true)),
      ),
    );
  }

  /** Settles once it is turning, or has failed to. */
  wake(buffers: BufferPool): Promise<boolean> {
    this.noteUse('ahead');
    return buffers.lend(blockBytes, (block) => succeeds(this.read(0, block, 'caller')));
  }

  /** A commit is flushed in the same turn. */
  write(offset: number, from: Buffer, priority: Priority): Promise<void> {
    return this.run(
      priority,
      false,
      () => {
        this.noteUse('write');
        this.writtenBytes += from.length;
        this.unflushed = true;
        const written = this.watched.write(offset, from);
        return priority === 'commit' ? allDone([written, this.startFlush()]) : written;
      },
      { start: offset, end: offset + from.length },
    );
  }

  /** Does no I/O when there is nothing to flush, because a flush wakes a drive. */
  flush(priority: Priority): Promise<void> {
    if (!this.unflushed) return this.lastFlush;
    return this.run(priority, false, () => (this.unflushed ? this.startFlush() : this.lastFlush));
  }

  /** Never queued, so that every write asked for later lands later. It is only advice, so it never fails. */
  discard(offset: number, bytes: number): Promise<void> {
    return this.run(
      'commit',
      false,
      () => {
        this.uses++;
        return this.watched.discard(offset, bytes).catch(() => void (this.takesDiscards = false));
      },
      { start: offset, end: offset + bytes },
    );
  }

  clearErrors(): void {
    this.errors = 0;
    this.badPlaces.forgetAll();
    this.sluggishness.clear();
  }

  /** Something else has used the drive that the disk lies on. */
  usedByOthers(): void {
    this.noteUse('foreign');
    this.spinningUp = false;
  }

  /** Only for a caller that knows that the flush covered nothing of value. */
  forgetFailedFlush(): void {
    this.lastFlush = Promise.resolve();
  }

  /** Closes a disk while the pool goes on. Calls that are queued for it, or come later, fail without reaching it. */
  async letGo(): Promise<void> {
    this.hasLeft = true;
    await succeeds(this.watched.close());
  }

  private readDisk(offset: number, into: Buffer, priority: Priority, cause: number | null, isProbe = false) {
    return this.run(priority, true, () => this.readNow(offset, into, priority, cause, isProbe));
  }

  private async readNow(offset: number, into: Buffer, priority: Priority, cause: number | null, isProbe = false) {
    const range = { start: offset, end: offset + into.length };
    if (!isProbe && this.badPlaces.refuses(range, priority === 'job'))
      throw new DozeError('EIO', `cannot read ${this.disk.path} at byte ${offset}: it has failed there before`);
    this.noteUse('read', cause);
    this.readBytes += into.length;
    const beganMs = this.clock.now();
    // Calls run in order, so the wait for earlier ones does not count. Nor does a spin-up.
    const tookMs = (): number => (this.spinningUp ? 0 : this.clock.now() - Math.max(beganMs, this.finishedMs));
    await this.watched.read(offset, into).catch(async (error: unknown) => {
      await this.noteFailedRead(range, priority, tookMs(), into.subarray(0, blockBytes));
      throw error;
    });
    if (!this.spinningUp) this.sluggishness.noteRead(into.length, tookMs());
    this.badPlaces.noteSuccess(range);
    this.failedReadsInARow = 0;
    if (this.isSilent) this.noteAnswer(true);
  }

  private async noteFailedRead(range: Range, priority: Priority, tookMs: number, block: Buffer): Promise<void> {
    if (this.hasLeft) return;
    const probe = (at: number): Promise<void> => this.watched.read(at, block);
    if (++this.failedReadsInARow === suspectAfterReads)
      this.noteAnswer(await answersAnywhere(this.disk.sizeBytes, probe));
    const canRead = async (at: number): Promise<boolean> =>
      this.hasLeft || at + blockBytes > this.disk.sizeBytes || succeeds(probe(at));
    if (!this.isSilent) await this.badPlaces.noteFailure(range, priority === 'job', tookMs, canRead);
  }

  private noteAnswer(hasAnswered: boolean): boolean {
    this.isSilent = !hasAnswered;
    if (hasAnswered) this.failedReadsInARow = 0;
    else this.badPlaces.forgetAll();
    this.onAnswer(hasAnswered);
    return hasAnswered;
  }

  private startFlush(): Promise<void> {
    this.noteUse('write');
    this.unflushed = false;
    return (this.lastFlush = this.watched.flush());
  }

  private noteUse(use: DriveUse, cause: number | null = null): void {
    const now = this.clock.now();
    this.decayedUses = this.heat + 1;
    this.lastUseMs = now;
    this.uses++;
    if (!this.asleep) return;
    this.sleptMs = this.asleepMs;
    this.asleep = false;
    this.spinningUp = true;
    this.spinUps++;
    this.lastWakeMs = now;
    this.lastWakeCause = cause;
    this.onWake(use);
  }

  private run(priority: Priority, isRead: boolean, io: () => Promise<void>, changed?: Range): Promise<void> {
    return new Promise((resolve, reject) =>
      this.queue.add(priority, isRead, () => {
        (this.hasLeft ? Promise.reject(new DozeError('EIO', `${this.disk.path} has left the pool`)) : io()).then(
          () => {
            this.finished(priority, changed);
            resolve();
          },
          (error: Error) => {
            this.errors++;
            this.finished(priority, changed);
            reject(error);
          },
        );
      }),
    );
  }

  private finished(priority: Priority, changed: Range | undefined): void {
    if (changed) this.recent?.forget(changed);
    if (changed) this.badPlaces.forget(changed);
    this.spinningUp = false;
    // Idleness counts from here, or a slow spin-up would pass for it.
    this.decayedUses = this.heat;
    this.lastUseMs = this.finishedMs = this.clock.now();
    this.queue.finish(priority);
  }
}

/** Like Promise.all, but a failure waits for the rest, which may still be using a buffer. */
export async function allDone(work: Promise<unknown>[]): Promise<void> {
  for (const result of await Promise.allSettled(work)) {
    if (result.status === 'rejected') throw result.reason;
  }
}

/** False for a fault. It rejects for a bug. */
export const succeeds = (work: Promise<unknown>): Promise<boolean> =>
  work.then(
    () => true,
    (error: unknown) => (asFault(error), false),
  );
