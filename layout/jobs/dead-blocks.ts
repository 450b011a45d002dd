// Takes dead blocks out of their parity groups, in the order of the groups.
import type { Job } from '../base/job.js';
import { unlessDiskGone } from '../parity/interrupted.js';
import type { ParityDisk } from '../parity/parity-disk.js';
import type { Protection } from '../parity/protection.js';
import type { Column } from '../pool/column.js';
import type { Lifecycle } from '../pool/lifecycle.js';

/** They share one reading and writing of parity, and each needs a unit of memory. */
const columnsPerPass = 4;

export interface DropLimits {
  /** Given for work that may be left undone. */
  proceed?(): boolean;
  mayStay?(disk: ParityDisk, group: number): boolean;
}

export const hasDead = ({ disks }: Protection, { key }: Column): boolean =>
  key !== undefined && disks.some(({ groups }) => groups.withDead(key, 0, 1).length > 0);

export async function dropDead(protection: Protection, columns: readonly Column[], job: Job, limits: DropLimits) {
  for (const left = columns.filter(({ key }) => key !== undefined); left.length > 0;) {
    const some = left.splice(0, columnsPerPass);
    const keys = some.map(({ key }) => key!);
    const drop = (disk: ParityDisk): Promise<void> => dropFrom(disk, keys, job, limits, protection.lifecycle);
    const dropping = protection.sharing(some, () => protection.use(drop));
    await (limits.proceed ? dropping.catch(unlessDiskGone) : dropping);
  }
}

async function dropFrom(
  disk: ParityDisk,
  keys: number[],
  job: Job,
  { proceed, mayStay }: DropLimits,
  lifecycle: Lifecycle,
) {
  const { groups, log, map } = disk;
  const deadBytes = (batch?: number[]): number => keys.reduce((sum, key) => sum + groups.deadBytesOf(key, batch), 0);
  const total = deadBytes();
  let [at, done] = [0, 0];
  const nextBatch = (): number[] => {
    const batch: number[] = [];
    for (let group; batch.length < groups.groupsPerBatch;) {
      if ((group = Math.min(...keys.flatMap((key) => groups.withDead(key, at, 1)))) === Infinity) break;
      at = map.plan.rangeOf(group).end;
      done += deadBytes([group]);
      if (!mayStay?.(disk, group)) batch.push(group);
    }
    return batch;
  };
  // Chosen in its turn, since blocks that died while they were joining are in their groups only once that has ended.
  const dropBatch = async (): Promise<boolean> => {
    const batch = lifecycle.stopping || proceed?.() === false ? [] : nextBatch();
    if (batch.length === 0) return false;
    job.signal.throwIfAborted();
    await groups.regroup(batch, { leaving: keys, isOptional: proceed !== undefined }, 'job');
    return true;
  };
  while (await groups.inTurn(dropBatch)) {
    await log.sync();
    job.report('updating parity', done, Math.max(done, total));
  }
}
