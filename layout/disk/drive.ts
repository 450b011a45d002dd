// One disk with its queue of I/O, its counters and its power state.
// Queued jobs may be reordered, so a flush covers only the writes that had finished when it was asked for.
import { asFault, DozeError } from '../base/errors.js';
import type { Clock } from '../base/host.js';
import type { Range } from '../base/spans.js';
import type { BufferPool } from './buffer-pool.js';
import { blockBytes, type Disk } from './disk.js';
import { answersAnywhere } from './probe.js';
import { RecentReads } from './recent-reads.js';
import { WatchedDisk } from './watched-disk.js';

export type Priority = 'commit' | 'caller' | 'bulk' | 'background';

/** A job goes ahead of one that came this much later with no patience. Commits are never queued. */
const patienceMs = { caller: 0, bulk: 40, background: 400 } as const;
/** Two keep the disk busy while a completion is handled; more would delay a commit. */
const maxJobsInFlight = 2;
/** More than one bad sector gives, with all the tries that it gets. */
const suspectAfterReads = 32;
/** Long enough to rank disks that are read only a few times an hour. */
const accessHalfLifeMs = 3_600_000;

interface Job {
  readonly dueMs: number;
  start(): void;
}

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
  /** Hears what each probe finds, and of the first good read after a probe has failed. */
  onAnswer: (hasAnswered: boolean) => void = () => {};
  /** Also set by recovery: what an earlier mount wrote may still be in the drive's cache. */
  unflushed = false;
  /** The disk with a deadline on each call. */
  readonly watched: WatchedDisk;
  /** Until one fails, which is how a disk says that it cannot. */
  takesDiscards: boolean;

  private readonly queues = { caller: [] as Job[], bulk: [] as Job[], background: [] as Job[] };
  private inFlight = 0;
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
  }

  get busy(): boolean {
    return this.inFlight > 0;
  }

  /** Jobs that are running or queued. */
  get load(): number {
    const { caller, bulk, background } = this.queues;
    return this.inFlight + caller.length + bulk.length + background.length;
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
    if (!this.recent || priority === 'caller') return this.readDisk(offset, into, priority, cause);
    return allDone(this.recent.read(offset, into, (at, part) => this.readDisk(at, part, priority, cause)));
  }

  /** Until the result is called, jobs that read the same blocks within so many bytes of each other share one read. */
  shareReads(bytes: number): () => void {
    const recent = (this.recent ??= new RecentReads());
    recent.maxBytes = Math.max(recent.maxBytes, bytes);
    recent.users++;
    return () => void (--recent.users === 0 && (this.recent = undefined));
  }

  /** Whether it can read anything at all. */
  answers(buffers: BufferPool): Promise<boolean> {
    return buffers.lend(blockBytes, async (block) =>
      this.noteAnswer(await answersAnywhere(this.disk.sizeBytes, (at) => this.read(at, block, 'caller'))),
    );
  }

  /** Settles once it is turning, or has failed to. */
  wake(buffers: BufferPool): Promise<boolean> {
    return buffers.lend(blockBytes, (block) => succeeds(this.read(0, block, 'caller')));
  }

  /** A commit is flushed in the same job. */
  write(offset: number, from: Buffer, priority: Priority): Promise<void> {
    return this.run(
      priority,
      () => {
        this.noteUse(null);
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
    return this.run(priority, () => (this.unflushed ? this.startFlush() : this.lastFlush));
  }

  /** Never queued, so that every write asked for later lands later. It is only advice, so it never fails. */
  discard(offset: number, bytes: number): Promise<void> {
    return this.run(
      'commit',
      () => {
        this.uses++;
        return this.watched.discard(offset, bytes).catch(() => void (this.takesDiscards = false));
      },
      { start: offset, end: offset + bytes },
    );
  }

  clearErrors(): void {
    this.errors = 0;
  }

  /** Something else has used the drive that the disk lies on. */
  usedByOthers(): void {
    this.noteUse(null);
    this.spinningUp = false;
  }

  /** Only for a caller that knows that the flush covered nothing of value. */
  forgetFailedFlush(): void {
    this.lastFlush = Promise.resolve();
  }

  /** Closes a disk while the pool goes on. Jobs that are queued for it, or come later, fail without reaching it. */
  async letGo(): Promise<void> {
    this.hasLeft = true;
    await succeeds(this.watched.close());
  }

  private readDisk(offset: number, into: Buffer, priority: Priority, cause: number | null): Promise<void> {
    return this.run(priority, async () => {
      this.noteUse(cause);
      this.readBytes += into.length;
      await this.watched.read(offset, into).catch(async (error: unknown) => {
        const probe = (at: number): Promise<void> => this.watched.read(at, into.subarray(0, blockBytes));
        if (++this.failedReadsInARow === suspectAfterReads && !this.hasLeft)
          this.noteAnswer(await answersAnywhere(this.disk.sizeBytes, probe));
        throw error;
      });
      this.failedReadsInARow = 0;
      if (this.isSilent) this.noteAnswer(true);
    });
  }

  private noteAnswer(hasAnswered: boolean): boolean {
    this.isSilent = !hasAnswered;
    if (hasAnswered) this.failedReadsInARow = 0;
    this.onAnswer(hasAnswered);
    return hasAnswered;
  }

  private startFlush(): Promise<void> {
    this.noteUse(null);
    this.unflushed = false;
    return (this.lastFlush = this.watched.flush());
  }

  private noteUse(cause: number | null): void {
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
  }

  private run(priority: Priority, io: () => Promise<void>, changed?: Range): Promise<void> {
    return new Promise((resolve, reject) => {
      const start = (): void => {
        this.inFlight++;
        (this.hasLeft ? Promise.reject(new DozeError('EIO', `${this.disk.path} has left the pool`)) : io()).then(
          () => {
            this.finished(changed);
            resolve();
          },
          (error: Error) => {
            this.errors++;
            this.finished(changed);
            reject(error);
          },
        );
      };
      if (priority === 'commit' || this.inFlight < maxJobsInFlight) start();
      else this.queues[priority].push({ dueMs: this.clock.now() + patienceMs[priority], start });
    });
  }

  private finished(changed: Range | undefined): void {
    if (changed) this.recent?.forget(changed);
    this.spinningUp = false;
    const now = this.clock.now();
    // Idleness counts from here, or a slow spin-up would pass for it.
    this.decayedUses = this.heat;
    this.lastUseMs = now;
    if (--this.inFlight >= maxJobsInFlight) return;
    let next: Job[] | undefined;
    for (const queue of Object.values(this.queues)) {
      if (queue.length > 0 && (!next || queue[0].dueMs < next[0].dueMs)) next = queue;
    }
    next?.shift()?.start();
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
