// Invariant 12: once the faults have stopped, the commands that the status advises give a healthy pool.
import assert from 'node:assert/strict';
import { sleep } from '../../layout/base/host.js';
import type { SimulatedPool } from '../support/simulated-pool.js';
import { addRoomyLink, advisedReplacement, replacementBytes } from './administrator.js';
import type { Shelf } from './shelf.js';

const maxCommands = 8;
const spareRetryMs = 120_000;
const ignoreProgress = () => {};

/** Lets the work that a mount starts by itself come to its end. */
export async function caughtUp({ journal, host }: SimulatedPool): Promise<void> {
  do await sleep(host.clock, 1000);
  while (journal.admin.status().job);
}

/** The pool first tries to make room by itself. Only one that is full may need `advised`. */
export async function untilSpareHasRoom(pool: SimulatedPool, advised: () => Promise<void>): Promise<void> {
  const { journal, host } = pool;
  const lacksRoom = () => /delete files or add a disk/.test(journal.admin.status().problems.join());
  if (lacksRoom()) await sleep(host.clock, spareRetryMs);
  if (!lacksRoom() || journal.space().freeBytes > 0) return;
  await advised();
  await sleep(host.clock, spareRetryMs);
}

export async function scrubIfAdvised({ journal: { admin } }: SimulatedPool): Promise<boolean> {
  const isAdvised = admin.status().problems.some((it) => it.includes('run dozefs scrub'));
  if (isAdvised) await admin.scrub(ignoreProgress);
  return isAdvised;
}

export async function heal(pool: SimulatedPool, shelf: Shelf): Promise<void> {
  const { admin } = pool.journal;
  await caughtUp(pool);
  for (let commands = 0; ; commands++) {
    await untilSpareHasRoom(pool, () => addRoomyLink(pool));
    if (admin.status().health === 'healthy') break;
    assert(commands < maxCommands, `the pool can be healed: ${admin.status().problems}`);
    if (await scrubIfAdvised(pool)) continue;
    const [old, heir] = advisedReplacement(pool) ?? [undefined, shelf.newDisk(pool, replacementBytes(pool))];
    await admin.replaceDisk(old, heir, ignoreProgress);
  }
  const { damaged, damagedNodes } = await admin.scrub(ignoreProgress);
  assert.deepEqual({ damaged, damagedNodes }, { damaged: [], damagedNodes: 0 }, 'a healed pool has lost nothing');
  assert.equal(pool.journal.readOnly, false, 'a healed pool is writable');
}
