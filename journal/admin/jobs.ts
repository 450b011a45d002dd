// Runs the administrator's long jobs, one at a time, and knows how far the one in hand has come.
import type { JobStatus, Progress } from '../api/pool-admin.js';
import type { Lifecycle } from '../base/lifecycle.js';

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

  run<T>(activity: string, listener: Progress | undefined, work: (progress: Progress) => Promise<T>): Promise<T> {
    if (listener) this.listeners.add(listener);
    const done = this.queue.then(() => {
      this.lifecycle.throwIfClosing();
      [this.activity, this.step] = [activity, undefined];
      return work((...report) => this.noteProgress(...report));
    });
    const end = (): void => {
      this.activity = undefined;
      if (listener) this.listeners.delete(listener);
    };
    this.queue = done.then(end, end);
    return this.lifecycle.track(done);
  }

  private noteProgress(name: string, doneBytes: number, totalBytes: number): void {
    const isSame = this.step?.name === name && doneBytes >= this.step.doneBytes;
    const since = isSame ? this.step! : { sinceMs: this.lifecycle.clock.now(), sinceBytes: doneBytes };
    this.step = { ...since, name, doneBytes, totalBytes };
    for (const listener of this.listeners) listener(name, doneBytes, totalBytes);
  }
}
