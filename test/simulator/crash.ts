// The moment at which a mishap is drawn, and what every mishap asks of it.
import type { Random } from '../support/random.js';
import type { SimulatedDisk } from '../support/simulated-disk.js';
import { nextHost, type SimulatedPool } from '../support/simulated-pool.js';
import { recordOf } from './fault-record.js';
import type { Scenario } from './scenario.js';
import { isRedundant, type Shelf } from './shelf.js';
import type { Tally } from './tally.js';

export interface Crash {
  readonly pool: SimulatedPool;
  readonly scenario: Scenario;
  readonly shelf: Shelf;
  readonly random: Random;
  readonly tally: Tally;
}

/** Every member must have all the data: nothing has happened to any, or the pool says that it has got over it. */
export function isWhole({ pool, shelf }: Crash): boolean {
  const { health, job } = pool.journal.admin.status();
  const isSettled = job === null || job.activity === 'cleaning' || job.activity === 'scrubbing';
  return !shelf.faultsAreSilent && ((health === 'healthy' && isSettled) || recordOf(pool).isUndisturbed);
}

/** A mishap takes the place of the scenario's own trouble, so every disk takes writes again. */
export const poweredOff = ({ pool, random }: Crash): SimulatedDisk[] =>
  pool.disks.map((disk) =>
    Object.assign(disk.afterPowerLoss(nextHost(pool.host, random.word())), { unwritable: false }),
  );

/** Not `degraded,ro`, which asks for whatever is left, nor `degraded` where that would go on without the disk's data. */
export const ordinaryOptions = ({ pool, random }: Crash, path: string) =>
  isRedundant(pool, path) && random.chance(0.7) ? { degraded: true, readOnly: false } : { degraded: false };
