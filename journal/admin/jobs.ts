// Runs the administrator's long jobs, one at a time.
import type { Lifecycle } from '../base/lifecycle.js';

export class Jobs {
  /** What the one that is running does. */
  activity: string | undefined;

  private queue: Promise<unknown> = Promise.resolve();

  constructor(private readonly lifecycle: Lifecycle) {}

  run<T>(activity: string, work: () => Promise<T>): Promise<T> {
    const done = this.queue.then(() => {
      this.lifecycle.throwIfClosing();
      this.activity = activity;
      return work();
    });
    this.queue = done.catch(() => {}).then(() => (this.activity = undefined));
    return this.lifecycle.track(done);
  }
}
