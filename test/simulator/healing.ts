// Invariant 12: once the faults have stopped, the commands that the status advises give a healthy pool.
import assert from 'node:assert/strict';
import { sleep } from '../../layout/base/host.js';
import type { SimulatedPool } from '../support/simulated-pool.js';
import { advisedReplacement, replacementBytes } from './administrator.js';
import type { Shelf } from './shelf.js';

const maxCommands = 8;
const ignoreProgress = () => {};

/** Lets the work that a mount starts by itself come to its end. */
export async function caughtUp({ journal, host }: SimulatedPool): Promise<void> {
  do await sleep(host.clock, 1000);
  while (journal.admin.status().job);
}

export async function heal(pool: SimulatedPool, shelf: Shelf): Promise<void> {
  const { admin } = pool.journal;
  await caughtUp(pool);
  for (let commands = 0; admin.status().health !== 'healthy'; commands++) {
    assert(commands < maxCommands, `the pool can be healed: ${admin.status().problems}`);
    if (admin.status().problems.some((it) => it.includes('run dozefs scrub'))) {
      await admin.scrub(ignoreProgress);
      continue;
    }
    const [old, heir] = advisedReplacement(pool) ?? [undefined, shelf.newDisk(pool, replacementBytes(pool))];
    await admin.replaceDisk(old, heir, ignoreProgress);
  }
  const { damaged, damagedNodes } = await admin.scrub(ignoreProgress);
  assert.deepEqual({ damaged, damagedNodes }, { damaged: [], damagedNodes: 0 }, 'a healed pool has lost nothing');
  assert.equal(pool.journal.readOnly, false, 'a healed pool is writable');
}
