// Whether an open pool is working, closing or has failed, and what is still under way on its disks.
// Invariant 9: after a failure `requireWritable` lets no change in, and the committer acknowledges nothing.
import { Activity } from '../base/activity.js';
import { DozeError } from '../base/errors.js';
import type { Clock } from '../base/host.js';
import { failureOf, type Problem } from '../base/problem.js';
import type { Chain } from './chain.js';

export class Lifecycle {
  readonly clock: Clock;
  readonly activity: Activity;

  /** Why the pool was mounted read-only against the wish of its user. */
  damage: Problem | undefined;
  closing = false;

  private readonly underWay = new Set<Promise<unknown>>();

  constructor(readonly chain: Chain) {
    this.clock = chain.host.clock;
    this.activity = new Activity(this.clock);
  }

  /** Background work should end. */
  get stopping(): boolean {
    return this.closing || !this.chain.writable;
  }

  requireWritable(): void {
    const { failure, readOnly } = this.chain;
    if (failure || readOnly) throw new DozeError('EROFS', failure?.message ?? 'The pool is mounted read-only');
  }

  throwIfClosing(): void {
    if (this.closing) throw new DozeError('ECANCELED', 'The pool is being unmounted');
  }

  throwIfStopping(): void {
    this.requireWritable();
    this.throwIfClosing();
  }

  /** Recovery has met damage that only the user may accept. */
  stayReadOnly(damage: Problem): void {
    this.damage ??= damage;
    this.chain.stopWriting();
    this.chain.host.warn(damage.message);
  }

  /** Background work ends from now on. Settles when it has. */
  beginClosing(): Promise<void> {
    this.closing = true;
    return this.quiet();
  }

  /** The pool stays open for reading after all. */
  stayOpen(): void {
    this.closing = false;
  }

  /** Turns the pool read-only, and returns the error that says why. */
  fail(cause: unknown): DozeError {
    const failure = this.chain.failure ?? failureOf(cause);
    this.chain.fail(failure);
    return failure;
  }

  /** The disks stay open until this work has ended. */
  track<T>(work: Promise<T>): Promise<T> {
    const forget = (): void => void this.underWay.delete(work);
    this.underWay.add(work);
    work.then(forget, forget);
    return work;
  }

  async quiet(): Promise<void> {
    while (this.underWay.size > 0) await Promise.allSettled([...this.underWay]);
  }
}
