// Holds what the pool says of itself, and what its background work has met, against what the simulator knows.
import assert from 'node:assert/strict';
import type { SimulatedDisk } from '../support/simulated-disk.js';
import type { SimulatedPool } from '../support/simulated-pool.js';
import type { Excuses } from './excuses.js';
import { recordOf } from './fault-record.js';
import { incidentsOn, throwProgrammingError } from './incidents.js';
import { membersOf } from './shelf.js';
import { labelRegionBytes } from '../../layout/format/geometry.js';

/** A commit hears that its write has failed only once the flush behind it has ended. */
const noticeMs = 3000;

/** Only copies lie between the end of a landing link and the last label. */
function isInCache(pool: SimulatedPool, disk: SimulatedDisk, offset: number): boolean {
  const link = pool.journal.engine.chain.links.find(({ members }) => members.some(({ drive }) => drive.disk === disk));
  return link?.role === 'landing' && offset >= link.geometry.diskBytes && offset < disk.sizeBytes - labelRegionBytes;
}

/** Invariants 14 and 15: `status` tells of a disk that has missed a write, and blames nothing for a mere crash. */
export function checkStatus(pool: SimulatedPool): void {
  const record = recordOf(pool);
  const { health, problemDetails } = pool.journal.admin.status();
  const blamed = problemDetails.filter(({ code }) => code !== 'spare-behind');
  if (record.isUndisturbed) assert.deepEqual(blamed, [], 'a pool whose disks have done no wrong has no problem');
  if (health !== 'healthy') return;
  const members = membersOf(pool);
  const missed = record
    .between(-Infinity, pool.host.clock.now() - noticeMs)
    .find(
      ({ disk, kind, offset }) =>
        kind === 'write' && !isInCache(pool, disk, offset) && members.includes(disk) && !disk.isHung,
    );
  assert(!missed, `the pool is not healthy after a failed write to ${missed?.disk.path}`);
}

/** Every failure that no caller has heard of must have its cause in a disk. */
export function checkHealth(pool: SimulatedPool, excuses: Excuses): void {
  throwProgrammingError();
  const { chain, lifecycle } = pool.journal.engine;
  if (chain.failure) excuses.require(chain.failure, pool.host.clock.now() + 1);
  const isStranded = lifecycle.damage?.code === 'disk-unwritable' && membersOf(pool).some((it) => it.unwritable);
  if (isStranded) excuses.tally.allow('a read-only mount of a pool that needs an unwritable disk');
  else assert.equal(lifecycle.damage, undefined, 'recovery has met no damage');
  for (const { error, fromMs, toMs } of incidentsOn(pool.host).failedChores.splice(0))
    excuses.requireOfChore(error, fromMs, toMs);
  checkStatus(pool);
  if (recordOf(pool).suspects.size === 0) checkWarnings(pool);
}

/** With sound disks there is one for each former member that the mount was given, and one for a flash cache that fails. */
function checkWarnings(pool: SimulatedPool): void {
  const { host, options, disks } = pool;
  const flashWarnings = (options.flash as SimulatedDisk | undefined)?.counts.faults ? 1 : 0;
  const strangers = recordOf(pool).wasReshaped ? disks.length - 1 : 0;
  assert(host.warnings.length <= flashWarnings + strangers, 'a pool whose disks have done no wrong warns of nothing');
}
