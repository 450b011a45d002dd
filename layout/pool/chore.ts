// A piece of background work, of which one run is under way at most.
// Timers may poke it for ever, so one that keeps failing is given up until a caller changes something (invariant 13).
import { DozeError, messageOf } from '../base/errors.js';
import type { Lifecycle } from './lifecycle.js';

/** After a failure, so that a lasting fault neither spins nor floods the log. */
const pauseMs = 60_000;
const maxIdleFailures = 3;

export class Chore {
  private running: Promise<void> | undefined;
  private pokedMeanwhile = false;
  private pausedUntilMs = -Infinity;
  /** Failures since the callers' count of changes was `changes`. */
  private failed = { changes: -1, count: 0 };

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly name: string,
    private readonly work: () => Promise<void>,
  ) {}

  get busy(): boolean {
    return this.running !== undefined;
  }

  /** There may be work. */
  poke(): void {
    if (this.running) this.pokedMeanwhile = true;
    if (this.running || this.lifecycle.stopping || this.lifecycle.clock.now() < this.pausedUntilMs) return;
    const { changes } = this.lifecycle.activity;
    if (this.failed.changes === changes && this.failed.count >= maxIdleFailures) return;
    this.run().catch((error: unknown) => {
      if (!(error instanceof DozeError)) this.lifecycle.fail(error);
      if (this.lifecycle.stopping) return;
      this.failed = { changes, count: this.failed.changes === changes ? this.failed.count + 1 : 1 };
      this.pausedUntilMs = this.lifecycle.clock.now() + pauseMs;
      this.lifecycle.chain.host.warn(`${this.name} failed: ${messageOf(error)}`);
    });
  }

  /** Joins the run that is under way, or starts one. */
  run(): Promise<void> {
    return (this.running ??= this.lifecycle.track(Promise.resolve().then(this.work)).then(
      () => {
        this.running = undefined;
        if (!this.pokedMeanwhile) return;
        this.pokedMeanwhile = false;
        this.lifecycle.clock.soon(() => this.poke());
      },
      (error: unknown) => {
        this.running = undefined;
        throw error;
      },
    ));
  }
}
