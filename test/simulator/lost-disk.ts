// Invariant 11: a link is gone for good. That costs the file data on it and, for the head, the changes since the spare.
import assert from 'node:assert/strict';
import type { Ino } from '../../fs/base/types.js';
import type { MaybePromise } from '../../journal/api/attempt.js';
import { rootId } from '../../journal/api/keys.js';
import { missingDisks, UnreadableData } from '../../journal/api/pool-admin.js';
import { makeFile, writeAt } from '../support/ordeals.js';
import type { Random } from '../support/random.js';
import type { SimulatedDisk } from '../support/simulated-disk.js';
import type { SimulatedPool } from '../support/simulated-pool.js';
import { caughtUp, scrubIfAdvised, untilSpareHasRoom } from './healing.js';
import { deleteFiles, emptyFile, filesOf } from './deletion.js';
import { recordOf } from './fault-record.js';
import { checkSurvivors, inspect } from './inspection.js';
import type { Found } from './model.js';
import { addRoomyLink } from './new-disks.js';
import { snapshotsOf, deleteSnapshots } from './past.js';

/** One for each lost link, since none may be larger than the parity disk. */
const maxAddedLinks = 3;

/** `tried` are the files that were read for `found`, which lacks those that gave EIO. */
export async function checkLossIsListed(pool: SimulatedPool, found: Found, tried: Ino[]): Promise<void> {
  const { admin } = pool.journal;
  const { shown } = pool.files.inodes;
  const listed = new Set(
    (await admin.damaged(rootId, Infinity)).filter((it) => it.isLive || shown.showsPast(it)).map(({ list }) => list),
  );
  for (const ino of tried.filter((it) => !found.data.has(it))) {
    const isOnLostLink = (await admin.locate(shown.stateOf(ino))).some(({ absence }) => absence === 'lost');
    assert(isOnLostLink, `file ${ino} lies on the other disks, and reads whole`);
    assert(listed.has(ino), `file ${ino} is listed as damaged`);
  }
}

/** Does what the status advises. */
export async function goOnWithout(pool: SimulatedPool, random: Random, before?: Found): Promise<void> {
  const { admin } = pool.journal;
  recordOf(pool).wasReshaped = true;
  const damaged = (await admin.damaged(rootId, Infinity)).filter(({ isLive }) => isLive);
  let added = 0;
  const withRoom = <T>(step: () => MaybePromise<T>): Promise<T> =>
    Promise.resolve()
      .then(step)
      .catch(async (error) => {
        if (error.code !== 'ENOSPC' || added++ === maxAddedLinks) throw error;
        await addRoomyLink(pool);
        return withRoom(step);
      });
  const remove = (force: boolean): Promise<void> => withRoom(() => admin.removeDisks([missingDisks], () => {}, force));
  const blocksOf = () => Promise.all(damaged.map(async ({ list }) => (await pool.files.getattr(list)).blocks));
  const blocks = await blocksOf();
  // What has a plain copy on a parity disk, or lies in a cache, can be saved after all.
  const isSaved =
    damaged.length > 0 &&
    pool.journal.engine.protection.disks.length === 0 &&
    (await remove(false).then(
      () => true,
      (error) => (assert(error instanceof UnreadableData, error), false),
    ));
  if (isSaved) assert.deepEqual(await blocksOf(), blocks, 'nothing is given up without --force');
  else {
    const force = random.chance(0.5);
    if (!force) for (const { list } of damaged) await withRoom(() => emptyFile(pool, list));
    // What snapshots hold goes with them, or by force.
    const keepsSnapshots = snapshotsOf(pool).length > 0 && random.chance(0.5);
    if (!force && !keepsSnapshots) await deleteSnapshots(pool);
    await remove(force || keepsSnapshots);
  }
  await caughtUp(pool);
  // Emptying a file that is listed gives up its other parts too.
  for (const { list } of damaged) before?.data.delete(list);
  if (before) await checkSurvivors(pool, before);
  await untilSpareHasRoom(pool, async () =>
    random.chance(0.5)
      ? addRoomyLink(pool)
      : deleteSnapshots(pool).then(async () => deleteFiles(pool, await filesOf(pool))),
  );
  await scrubIfAdvised(pool);
  assert.deepEqual(admin.status().problemDetails, []);
  await inspect(pool);
}

/** A body disk dies unseen, and callers go on writing. */
export async function loseBodyDisk(pool: SimulatedPool, random: Random): Promise<void> {
  const { chain, spare, lifecycle } = pool.journal.engine;
  await lifecycle.quiet();
  const link = random.pick(chain.links.filter((it) => it !== chain.head));
  // The index spills onto the body of a crowded pool, and a checkpoint that cannot be written fails the pool.
  if (!spare.note || spare.hasGap || link.areas.indexBytes > 0 || chain.head.areas.freeSegments < 16) return;
  const { ino } = await makeFile(pool, 'unaware').catch(() => ({ ino: undefined }));
  if (!ino) return;
  for (const { drive } of random.pick(link.columns).members) {
    const disk = drive.disk as SimulatedDisk;
    recordOf(pool).suspects.add(disk.path);
    if (random.chance(0.7)) disk.vanished = true;
    else disk.hang(Infinity);
  }
  await writeAt(pool, ino, 0, random.size(pool.journal.space().freeBytes / 2)).catch((error) => {
    if (error.code !== 'ENOSPC') throw error;
  });
  await pool.files.syncAll();
  await pool.journal.admin.scrub(() => {}, { restart: true });
  assert.equal(pool.journal.admin.status().health, 'degraded');
  await goOnWithout(pool, random);
}
