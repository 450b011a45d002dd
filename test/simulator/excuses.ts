// Decides whether an error is explained by what the simulated disks have really done. Nothing else excuses one.
import { DozeError } from '../../layout/base/errors.js';
import { Refusal } from '../../layout/base/problem.js';
import { holdsFiles } from '../../layout/format/label.js';
import { isTrusted } from '../../layout/members/state.js';
import { DiskGone } from '../../layout/parity/interrupted.js';
import type { SimulatedPool } from '../support/simulated-pool.js';
import { recordOf } from './fault-record.js';
import { incidentsOn } from './incidents.js';
import type { Allowance, Tally } from './tally.js';

/** The other calls of the same commit or checkpoint end before the pool fails. */
const failureDelayMs = 10_000;

export interface Exposure {
  /** Whether the faults so far are more than the pool's redundancy must hide. */
  isBeyondRedundancy(): boolean;
  /** A disk has rotted, or lacks writes and has been accepted even so: bytes may be wrong where no call has failed. */
  readonly hasBadBytes?: boolean;
  /** A link is gone, so the others may be too small for the index. */
  readonly hasLostRoom?: boolean;
  /** A disk that has no partner takes no writes, and there may be no other place for them. */
  readonly hasUnwritableDisk?: boolean;
}

export class Excuses {
  constructor(
    private readonly pool: SimulatedPool,
    private readonly exposure: Exposure,
    readonly tally: Tally,
  ) {}

  /** Throws `error` unless a fault explains it. The work that met it ran from `fromMs` to `toMs`. */
  require(error: unknown, fromMs: number, toMs?: number): void {
    const allowance = error instanceof DozeError && this.ofError(error, fromMs, toMs);
    if (!allowance) throw error;
    this.tally.allow(allowance);
  }

  /** The same for background work, which costs no caller anything. */
  requireOfChore(error: DozeError, fromMs: number, toMs: number): void {
    const hasWriteFailed = recordOf(this.pool)
      .between(fromMs, toMs)
      .some(({ kind }) => kind === 'write');
    const isForeseen = error.problem?.code === 'disk-unwritable';
    if (error.code !== 'EIO' || !(hasWriteFailed || isForeseen) || !this.exposure.hasUnwritableDisk)
      this.require(error, fromMs, toMs);
    else this.tally.allow('background work that met an unwritable disk');
  }

  /** Undefined after an error that a fault explains. */
  async tolerate<T>(call: () => Promise<T>): Promise<T | undefined> {
    const fromMs = this.pool.host.clock.now();
    return call().catch((error) => void this.require(error, fromMs));
  }

  /** Why some data could not be read, if a fault explains that. */
  ofUnreadable(fromMs: number, toMs?: number): Allowance | undefined {
    if (!this.exposure.isBeyondRedundancy()) return undefined;
    if (recordOf(this.pool).between(fromMs, toMs).length > 0) return 'EIO from a call during which a disk failed';
    if (this.lacksDisk()) return 'EIO from a pool that lacks a disk';
    return this.exposure.hasBadBytes ? 'EIO from a disk that holds wrong bytes' : undefined;
  }

  /** Why the pool has turned read-only, if it has and a fault explains that. */
  ofFailure(): Allowance | undefined {
    const { poolFailedMs } = incidentsOn(this.pool.host);
    if (poolFailedMs === undefined || !this.exposure.isBeyondRedundancy()) return undefined;
    const faults = recordOf(this.pool).between(poolFailedMs - failureDelayMs, poolFailedMs);
    if (faults.some(({ kind }) => kind !== 'read')) return 'an error from a pool that a failed write turned read-only';
    return faults.length > 0 ? 'an error from a pool that a failed read turned read-only' : undefined;
  }

  private ofError(error: DozeError, fromMs: number, toMs?: number): Allowance | undefined {
    if (error instanceof Refusal && error.problem.code === 'new-disk-failed') {
      const trusted = this.pool.journal.engine.chain.members.filter(isTrusted);
      const isOut = (path: string) => trusted.every(({ drive }) => drive.disk.path !== path);
      const hasFailed = [...recordOf(this.pool).suspects].some((path) => isOut(path) || error.message.includes(path));
      return hasFailed ? 'a command refused with new-disk-failed' : undefined;
    }
    if (error instanceof DiskGone && this.lacksDisk()) return 'work on parity that waits for a lost disk';
    const hasLostRoom = this.exposure.hasLostRoom || (this.exposure.isBeyondRedundancy() && this.lacksDisk());
    if (error.code === 'ENOSPC' && hasLostRoom) return 'ENOSPC from a pool that has lost a link';
    if (error.code === 'EROFS') return this.ofFailure();
    return error.code === 'EIO' ? (this.ofFailure() ?? this.ofUnreadable(fromMs, toMs)) : undefined;
  }

  /** The pool does without a column, and the simulator knows why: it has taken or broken each of its disks. */
  private lacksDisk(): boolean {
    const { suspects } = recordOf(this.pool);
    return this.pool.journal.engine.chain.links
      .filter(holdsFiles)
      .flatMap(({ columns }) => columns)
      .some(
        ({ isLost, members }) =>
          isLost && suspects.size > 0 && members.every(({ drive }) => suspects.has(drive.disk.path)),
      );
  }
}
