// What must hold of a healthy pool, whatever it has been through: it can delete, it can store what df offers, and
// when it is left alone it stops writing and its disks sleep (invariants 8, 12 and 13).
// Now and then it is first put through an ordeal that the model of its files could not follow.
import assert from 'node:assert/strict';
import * as ordeals from '../support/ordeals.js';
import { sleep } from '../../layout/base/host.js';
import { maxNodeBytes } from '../../layout/format/pointer.js';
import { isTrusted } from '../../layout/members/state.js';
import type { Random } from '../support/random.js';
import { KiB, MiB, type SimulatedPool } from '../support/simulated-pool.js';
import { auditSpace } from '../support/space-audit.js';
import { deleteFiles, filesOf } from './deletion.js';
import { recordOf } from './fault-record.js';
import { incidentsOn } from './incidents.js';
import { loseBodyDisk } from './lost-disk.js';
import { newDisk } from './new-disks.js';
import { headIsCrowded } from './rare-states.js';
import { membersOf } from './shelf.js';
import { auditHistory } from '../support/history-audit.js';
import { snapshotsOf, deleteSnapshots } from './past.js';

const ordealChance = 0.15;
/** The least disk whose segments are larger than a unit of the others, and how often one is added. */
const largeDiskBytes = 256 * MiB;
const largeDiskChance = 0.1;
/** Writing all that is free takes long on a pool that is nearly empty. */
const fillChance = 0.1;
/** With its slack, the room to rewrite it, and two spares. */
const roomPerIndexByte = 5;
/** What a file's sums take of the space that df shows, and a leaf that splits for its name and one for its extents. */
const overhead = { share: 0.02, bytes: 2 * maxNodeBytes * roomPerIndexByte };
const minuteMs = 60_000;
/** A pool must write nothing for so long, beginning within so long. A failing chore pauses for a minute. */
const quietMinutes = 3;
const maxBusyMinutes = 10;
/** Short naps make a disk wait up to this many times `idle`. */
const maxIdles = 64;

/** It changes the pool's files behind any model's back, so it comes last. It runs the clock itself. */
export async function checkAftermath(pool: SimulatedPool, random: Random): Promise<void> {
  if (snapshotsOf(pool).length > 0)
    assert.deepEqual(await pool.run(() => deleteSnapshots(pool).then(() => auditHistory(pool))), []);
  if (random.chance(ordealChance)) {
    await pool.run(() => undergoOrdeal(pool, random));
    await checkRest(pool);
  }
  await pool.run(async () => {
    await deleteFiles(pool, random.shuffled(await filesOf(pool)).slice(0, random.size(100)));
    await writeWithinFreeSpace(pool, random);
  });
  await checkRest(pool);
  assert.deepEqual(await pool.run(() => auditSpace(pool.journal)), []);
  assert(!pool.journal.readOnly, 'the pool is still writable');
}

async function undergoOrdeal(pool: SimulatedPool, random: Random): Promise<void> {
  const { chain, stuck } = pool.journal.engine;
  const overwrite = async (): Promise<unknown> => {
    const large =
      chain.dataLinks.every(({ members }) => members.length === 1) &&
      chain.parityLinks.length === 0 &&
      random.chance(largeDiskChance);
    if (large) await pool.journal.admin.addDisks([newDisk(pool, largeDiskBytes)]);
    const dataBytes = random.pick(large ? [64] : [8, 16, 32]) * KiB;
    return ordeals.overwriteFull(pool, random, { dataBytes, xattrBytes: dataBytes / 3, writes: large ? 4000 : 1000 });
  };
  const rot = async (): Promise<void> => {
    const cure = random.pick(['delete', 'overwrite'] as const);
    const wasStuck = stuck.any;
    const { cured } = await ordeals.rotColdFiles(pool, random, cure);
    assert(cured || wasStuck || cure === 'overwrite', 'deleting damaged files gives their space back');
  };
  const scatter = () => ordeals.scatterDeadSpace(pool, random, 0.04 + 0.06 * random.fraction());
  const outage = () => ordeals.sufferOutage(pool);
  const death = () => loseBodyDisk(pool, random);
  // An outage costs the parity that makes up for a patch which stays bad.
  const hasBadPatch = pool.disks.some(({ stuckBlocks }) => stuckBlocks.size > 0);
  const ofChain = chain.dataLinks.length > 1 ? [hasBadPatch ? scatter : outage, death, death] : [];
  const ordeal = random.pick([overwrite, rot, scatter, ...ofChain]);
  if (ordeal === rot || ordeal === outage) for (const { path } of membersOf(pool)) recordOf(pool).suspects.add(path);
  await ordeal();
  // Background work may fail on a disk that is dead, and a move to one that fails every read is refused.
  const isExpected = ({ error }) => ordeal === death || (ordeal === outage && error.problem?.code === 'disk-flawed');
  const incidents = incidentsOn(pool.host);
  incidents.failedChores = incidents.failedChores.filter((it) => !isExpected(it));
}

async function writeWithinFreeSpace(pool: SimulatedPool, random: Random): Promise<void> {
  await ordeals.settle(pool);
  const { totalBytes, freeBytes } = pool.journal.space();
  const most = Math.floor(freeBytes * (1 - overhead.share) - overhead.bytes);
  if (most <= 0) return;
  const bytes = freeBytes < totalBytes / 4 || random.chance(fillChance) ? most : random.size(Math.min(most, MiB));
  const { ino } = await ordeals.makeFile(pool, 'aftermath');
  await ordeals.writeAt(pool, ino, 0, bytes).catch((error) => {
    // df cannot know of damage before the cleaner has met it.
    if (error.code !== 'ENOSPC' || pool.journal.space().totalBytes >= totalBytes) throw error;
  });
  await pool.files.fsync(ino);
}

/** Leaves the pool alone. It runs the clock itself. */
export function checkRest(pool: SimulatedPool): Promise<void> {
  const { chain, options } = pool.journal.engine;
  const writes = (): number => pool.disks.reduce((sum, { counts }) => sum + counts.writes, 0);
  // Where the head has no room for the index, the links that hold the rest of it stay awake.
  const awake = () =>
    chain.links
      .filter(
        (link) =>
          (link.role === 'data' || (link.role === 'parity' && chain.landing)) &&
          link !== chain.head &&
          !(link.areas.indexBytes > 0 && headIsCrowded(pool.journal.engine)),
      )
      .flatMap((link) => link.members.filter((it) => isTrusted(it) && !it.drive.asleep))
      .map(({ drive }) => drive.disk.path);
  return pool.run(async () => {
    for (let minutes = 0, quiet = 0; quiet < quietMinutes; minutes++) {
      assert(minutes - quiet <= maxBusyMinutes, 'a pool that is left alone stops writing');
      const before = writes();
      await sleep(pool.host.clock, minuteMs);
      quiet = writes() === before ? quiet + 1 : 0;
    }
    if (options.idleSeconds === 0) return;
    for (let idles = 0; idles < maxIdles && awake().length > 0; idles++) {
      await sleep(pool.host.clock, options.idleSeconds * 1000);
    }
    assert.deepEqual(awake(), [], 'the body disks of a pool that is left alone sleep');
  });
}
