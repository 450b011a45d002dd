// Runs the administrator's long jobs, one at a time, and knows how far the one in hand has come.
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
}

export type Pace = Pick<JobStatus, 'bytesPerSecond' | 'secondsLeft'>;
export type Progress = (step: string, doneBytes: number, totalBytes: number, pace?: Pace) => void;

export const capitalised = (words: string): string => words[0].toUpperCase() + words.slice(1);

/** A rate from less than this would mislead. */
const minMeasuredMs = 1000;

export class Jobs {
  /** What the one that is running does. */
  activity: string | undefined;
  private step:
    { name: string; doneBytes: number; totalBytes: number; sinceMs: number; sinceBytes: number } | undefined;
  /** Those of the commands that wait, which may be for a job that nobody asked for. */
  private readonly listeners = new Set<Progress>();
  private queue: Promise<unknown> = Promise.resolve();
  private running: Promise<unknown> = Promise.resolve();
  private cancellation = new AbortController();

  constructor(private readonly lifecycle: Lifecycle) {}

  get status(): JobStatus | null {
    const { activity, step } = this;
    if (activity === undefined) return null;
    const { name = activity, doneBytes = 0, totalBytes = 0, sinceMs = Infinity, sinceBytes = 0 } = step ?? {};
    const ms = this.lifecycle.clock.now() - sinceMs;
    const bytesPerSecond = ms < minMeasuredMs ? 0 : Math.round((1000 * (doneBytes - sinceBytes)) / ms);
    const secondsLeft = bytesPerSecond > 0 ? Math.round((totalBytes - doneBytes) / bytesPerSecond) : null;
    return { activity, step: name, doneBytes, totalBytes, bytesPerSecond, secondsLeft };
  }

  run<T>(activity: string, listener: Progress | undefined, work: (job: Job) => Promise<T>): Promise<T> {
    if (listener) this.listeners.add(listener);
    const done = this.queue.then(() => {
      this.lifecycle.throwIfClosing();
      [this.activity, this.step] = [activity, undefined];
      const { signal } = (this.cancellation = new AbortController());
      return (this.running = work({ signal, report: (step, done, total) => this.noteProgress(step, done, total) }));
    });
    const end = (): void => {
      this.activity = undefined;
      if (listener) this.listeners.delete(listener);
    };
    this.queue = done.then(end, end);
    return this.lifecycle.track(done);
  }

  /** Returns what the job was, unless it ended first. */
  async cancel(): Promise<string | null> {
    const { activity } = this;
    if (activity === undefined) return null;
    this.cancellation.abort(new Interrupted('ECANCELED', `${capitalised(activity)} was cancelled`));
    return this.running.then(
      () => null,
      () => activity,
    );
  }

  private noteProgress(name: string, doneBytes: number, totalBytes: number): void {
    const isSame = this.step?.name === name && doneBytes >= this.step.doneBytes;
    const since = isSame ? this.step! : { sinceMs: this.lifecycle.clock.now(), sinceBytes: doneBytes };
    this.step = { ...since, name, doneBytes, totalBytes };
    const { bytesPerSecond = 0, secondsLeft = null } = this.status ?? {};
    for (const listener of this.listeners) listener(name, doneBytes, totalBytes, { bytesPerSecond, secondsLeft });
  }
}
