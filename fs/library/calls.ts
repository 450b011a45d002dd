// Tracks the calls under way, so that closing waits for them and refuses new ones.
import type { MaybePromise } from '../../journal/api/attempt.js';
import { DozeError } from '../../layout/base/errors.js';

export class Calls {
  private readonly running = new Set<Promise<unknown>>();
  private closed: Promise<void> | undefined;

  constructor(private readonly what: string) {}

  requireOpen(): void {
    if (this.closed) throw new DozeError('EBADF', `${this.what} is closed`);
  }

  async run<T>(call: () => MaybePromise<T>): Promise<T> {
    this.requireOpen();
    const result = Promise.resolve(call());
    this.running.add(result);
    try {
      return await result;
    } finally {
      this.running.delete(result);
    }
  }

  /** Runs `finish` once, however often it is asked. */
  close(finish: () => MaybePromise<void>): Promise<void> {
    return (this.closed ??= Promise.allSettled(this.running).then(finish));
  }
}
