// Applies each operation to the model at the very moment it takes effect in the pool, however long its caller waits.
import assert from 'node:assert/strict';
import type { Transaction } from '../../fs/state/transaction.js';
import type { MaybePromise } from '../../journal/api/attempt.js';
import type { Need } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import { MiB, type SimulatedPool } from '../support/simulated-pool.js';
import type { Excuses } from './excuses.js';
import { throwProgrammingError } from './incidents.js';
import type { Model } from './model.js';
import { watchReuse } from './reuse-watch.js';
import type { Node } from './tree.js';
import { snapshotsOf } from './past.js';

/** A pool may refuse to grow once it has less than this free. No single operation needs as much. */
const nearlyFullBytes = 2 * MiB;

export interface Expectation<T> {
  /** The errors that apply in the model's present state. */
  refusals?: () => string[];
  apply: (aru: number, result: T) => Node[];
}

export class Observer {
  private expected: Expectation<never> | undefined;
  private readonly writes = new Map<Buffer, () => void>();
  /** Errors that the model has agreed with. */
  private readonly explained = new WeakSet<object>();
  private refusalsForRoom = 0;
  private disagreement: Error | undefined;

  constructor(
    private readonly pool: SimulatedPool,
    private readonly model: Model,
    private readonly excuses: Excuses,
  ) {
    const { files, journal } = pool;
    watchReuse(journal.engine, (breach) => (this.disagreement ??= breach));
    const transact = files.transact.bind(files);
    files.transact = (need, operation) => {
      const expected = this.expected!;
      this.expected = undefined;
      return transact(need, (change) => this.observe(need, change, operation, expected));
    };
    const write = journal.write.bind(journal);
    journal.write = (list, offset, data, oDur, need) => {
      try {
        write(list, offset, data, oDur, need);
      } catch (error) {
        this.explainIfFull(error, need);
        throw error;
      }
      // What is not a client's is part of a stream.
      this.writes.get(data)?.();
    };
  }

  /** Runs a call that ends one ARU. Undefined if it was rightly refused. */
  change<T, R>(call: () => MaybePromise<T>, expected: Expectation<R>): Promise<T | undefined> {
    this.expected = expected;
    return this.tolerate(call);
  }

  async write(data: Buffer, call: () => MaybePromise<number>, accepted: () => void): Promise<boolean> {
    this.writes.set(data, accepted);
    const count = await this.tolerate(call);
    this.writes.delete(data);
    assert(count === undefined || count === data.length, 'a write takes all its data');
    return count !== undefined;
  }

  /** Undefined after an error that the model or a disk's fault explains. */
  async tolerate<T>(call: () => MaybePromise<T>): Promise<T | undefined> {
    const fromMs = this.pool.host.clock.now();
    try {
      return await call();
    } catch (error) {
      if (error.code === 'EDQUOT' && this.pool.files.inodes.quotas.count > 0)
        this.excuses.tally.allow('EDQUOT from a pool that has quotas');
      else if (!this.explained.has(error)) this.excuses.require(error, fromMs);
      return undefined;
    } finally {
      this.raise();
    }
  }

  /** For work that a full pool may refuse. It may tell of that in its own words, and only after it has freed some room. */
  async unlessFull<T>(work: () => Promise<T>): Promise<T> {
    const before = this.refusalsForRoom;
    return work().catch((error) => {
      if (error.code === 'ENOSPC' && this.refusalsForRoom > before) this.explained.add(error);
      else this.explainIfFull(error, 'grow');
      throw error;
    });
  }

  private raise(): void {
    throwProgrammingError();
    if (this.disagreement) throw this.disagreement;
  }

  private observe<T>(
    need: Need,
    change: Transaction,
    operation: (change: Transaction) => T,
    expected: Expectation<never>,
  ): T {
    const refusals = expected.refusals?.() ?? [];
    const end = change.aru.end.bind(change.aru);
    change.aru.end = () => {
      try {
        end();
      } catch (error) {
        if (error instanceof DozeError && refusals.includes(error.code)) this.explained.add(error);
        this.explainIfFull(error, need);
        throw error;
      }
    };
    try {
      const result = operation(change);
      change.aru.onEnd(() => {
        if (refusals.length > 0) this.disagreement ??= new Error(`an operation succeeded despite ${refusals}`);
        else this.model.endAru((aru) => expected.apply(aru, result as never));
      });
      return result;
    } catch (error) {
      if (error instanceof DozeError && refusals.includes(error.code)) this.explained.add(error);
      // fallocate checks for room by itself.
      this.explainIfFull(error, 'grow');
      throw error;
    }
  }

  private explainIfFull(error: unknown, need: Need): void {
    if (!(error instanceof DozeError) || error.code !== 'ENOSPC') return;
    if (need === 'shrink' && snapshotsOf(this.pool).length === 0) return;
    if (this.pool.journal.space().freeBytes >= nearlyFullBytes) return;
    this.explained.add(error);
    this.refusalsForRoom++;
    this.excuses.tally.allow('ENOSPC from a pool that is nearly full');
  }
}
