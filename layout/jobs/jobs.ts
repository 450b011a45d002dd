// Runs the administrator's long jobs, one at a time, and knows how far the one in hand has come.
// A check gives way to any job that changes or protects the pool, and goes on afterwards. Tidying gives way to all.
import { Announcement } from '../base/announcement.js';
import { capitalised } from '../base/errors.js';
import type { Job } from '../base/job.js';
import { Interrupted } from '../parity/interrupted.js';
import type { Lifecycle } from '../pool/lifecycle.js';

export interface JobStatus {
  activity: string;
  /** The figures are of this step. */
  step: string;
  doneBytes: number;
  totalBytes: number;
  bytesPerSecond: number;
  secondsLeft: number | null;
  /** The activities of the jobs that wait for this one. */
  waiting: string[];
}

export type Pace = Pick<JobStatus, 'bytesPerSecond' | 'secondsLeft'>;
export type Progress = (step: string, doneBytes: number, totalBytes: number, pace?: Pace) => void;

/** A rate from less than this would mislead. */
const minMeasuredMs = 1000;

const Rank = { tidying: 0, check: 1, change: 2 } as const;

interface Entry {
  readonly activity: string;
  readonly listener: Progress | undefined;
  readonly rank: number;
  readonly leavesDisks?: boolean;
  readonly cancellation: AbortController;
}

const changesDisks = ({ rank, leavesDisks }: Entry): boolean => rank === Rank.change && !leavesDisks;

class Suspended extends Interrupted {}

export class Jobs {
  /** Not made for tidying. */
  readonly ended = new Announcement();

  /** In the order of their turns. The first is running, or is about to. */
  private readonly entries: Entry[] = [];
  private step:
    { name: string; doneBytes: number; totalBytes: number; sinceMs: number; sinceBytes: number } | undefined;
  private queue: Promise<unknown> = Promise.resolve();
  private running: (Entry & { done: Promise<unknown> }) | undefined;

  constructor(private readonly lifecycle: Lifecycle) {}

  /** One that is running or waiting may mend what is wrong with the disks. */
  get changesDisks(): boolean {
    return this.entries.some(changesDisks);
  }

  get status(): JobStatus | null {
    const { running, step } = this;
    if (!running) return null;
    const { activity } = running;
    const waiting = this.entries.slice(1).map((it) => it.activity);
    const { name = activity, doneBytes = 0, totalBytes = 0, sinceMs = Infinity, sinceBytes = 0 } = step ?? {};
    const ms = this.lifecycle.clock.now() - sinceMs;
    const bytesPerSecond = ms < minMeasuredMs ? 0 : Math.round((1000 * (doneBytes - sinceBytes)) / ms);
    const secondsLeft = bytesPerSecond > 0 ? Math.round((totalBytes - doneBytes) / bytesPerSecond) : null;
    return { activity, step: name, doneBytes, totalBytes, bytesPerSecond, secondsLeft, waiting };
  }

  run<T>(
    activity: string,
    listener: Progress | undefined,
    work: (job: Job) => Promise<T>,
    leavesDisks = false,
  ): Promise<T> {
    const cancellation = new AbortController();
    return this.enqueue({ activity, listener, rank: Rank.change, leavesDisks, cancellation }, work);
  }

  /** `work` is called again after each job that has interrupted it. */
  runGivingWay<T>(activity: string, listener: Progress, work: (job: Job) => Promise<T>): Promise<T> {
    return this.enqueue({ activity, listener, rank: Rank.check, cancellation: new AbortController() }, work).catch(
      (error: unknown) => {
        if (!(error instanceof Suspended)) throw error;
        return this.runGivingWay(activity, listener, work);
      },
    );
  }

  /** For work that can be left undone. */
  async runIfFree(activity: string, work: (job: Job) => Promise<void>): Promise<void> {
    if (this.entries.length > 0) return;
    const cancellation = new AbortController();
    await this.enqueue({ activity, listener: undefined, rank: Rank.tidying, cancellation }, work).catch(
      (error: unknown) => {
        if (error !== cancellation.signal.reason) throw error;
      },
    );
  }

  /** Returns what the job was, unless it ended first. */
  async cancel(): Promise<string | null> {
    if (!this.running) return null;
    const { activity, cancellation, done } = this.running;
    cancellation.abort(new Interrupted('ECANCELED', `${capitalised(activity)} was cancelled`));
    return done.then(
      () => null,
      (error: unknown) => (error instanceof Suspended ? null : activity),
    );
  }

  /** Cancels those that change the disks, running or waiting. */
  stopChanges(why: string): void {
    for (const { activity, cancellation } of this.entries.filter(changesDisks))
      cancellation.abort(new Interrupted('ECANCELED', `${capitalised(activity)} has stopped. ${why}`));
  }

  private enqueue<T>(entry: Entry, work: (job: Job) => Promise<T>): Promise<T> {
    const { lifecycle, entries } = this;
    const { signal } = entry.cancellation;
    for (const { rank, cancellation } of entries) if (rank < entry.rank) cancellation.abort(new Suspended());
    if (entries.length > 0) entry.listener?.(waitingFor(entries[0]), 0, 0);
    entries.push(entry);
    const done: Promise<T> = this.queue.then(() => {
      lifecycle.throwIfClosing();
      signal.throwIfAborted();
      [this.running, this.step] = [{ ...entry, done }, undefined];
      // Whoever asks for a job wants bad places tried again.
      if (entry.rank > Rank.tidying) for (const { drive } of lifecycle.chain.members) drive.badPlaces.forgetAll();
      return work({ signal, report: (step, done, total) => this.noteProgress(step, done, total) });
    });
    const end = (): void => {
      this.running = undefined;
      entries.shift();
      if (entry.rank > Rank.tidying) this.ended.make();
    };
    this.queue = done.then(end, end);
    return lifecycle.track(done);
  }

  private noteProgress(name: string, doneBytes: number, totalBytes: number): void {
    const isSame = this.step?.name === name && doneBytes >= this.step.doneBytes;
    const since = isSame ? this.step! : { sinceMs: this.lifecycle.clock.now(), sinceBytes: doneBytes };
    this.step = { ...since, name, doneBytes, totalBytes };
    const { bytesPerSecond = 0, secondsLeft = null } = this.status ?? {};
    // A command may be waiting for a job that nobody asked for.
    for (const { listener } of this.entries) listener?.(name, doneBytes, totalBytes, { bytesPerSecond, secondsLeft });
  }
}

const waitingFor = ({ activity, cancellation }: Entry): string =>
  cancellation.signal.aborted
    ? `waiting for ${activity} to stop`
    : `waiting for another job, ${activity}, which dozefs cancel would stop`;
