// Turning a feature on. test/slow/last-release.test.ts gives the same pools to the code of 0.2.
import test from 'ava';
import { Feature, unionOf } from '../../layout/format/features.js';
import { labelOf } from '../simulator/shelf.js';
import { bytesOf, callsOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { MiB } from '../support/simulated-pool.js';

const [unknownRead, unknownWrite] = [
  { read: 2 ** 31, write: 0 },
  { read: 0, write: 2 ** 31 },
];
const ofNewPools = unionOf([Feature.stamps, Feature.snapshots]);
const threeDisks = () => DrivenPool.create({ sizes: Array(3).fill(16 * MiB), options: { idleSeconds: 5 } });
const featuresOn = (pool) => pool.disks.map((disk) => labelOf(disk.afterPowerLoss()).pool.features);

test('a new pool has stamps and snapshots, and nothing else', async (t) => {
  t.deepEqual(featuresOn(await threeDisks()), Array(3).fill(ofNewPools));
});

test('a feature is on every disk before it may be used, and wakes the disks only once', async (t) => {
  const pool = await threeDisks();
  await pool.wait(60_000);
  await pool.run(() => pool.engine.chain.enable(unknownWrite));
  t.deepEqual(featuresOn(pool), Array(3).fill(unionOf([ofNewPools, unknownWrite])));
  const calls = pool.disks.map(callsOf);
  await pool.run(() => pool.engine.chain.enable(unknownWrite));
  t.deepEqual(pool.disks.map(callsOf), calls);
});

test('a feature that reached any one label counts for the pool', async (t) => {
  for (const feature of [unknownRead, unknownWrite]) {
    const pool = await threeDisks();
    await pool.put('file', bytesOf(1, 1000));
    pool.engine.chain.pool = { ...pool.engine.chain.pool, features: feature };
    await pool.run(() => pool.engine.chain.links[2].writeLabels());
    t.is((await t.throwsAsync(pool.crash())).problem.code, 'newer-format');
    if (feature === unknownRead)
      await t.throwsAsync(pool.crash({ readOnly: true, degraded: true }), { code: 'ENOTSUP' });
    else t.deepEqual(await (await pool.crash({ readOnly: true })).wrongFiles(), []);
  }
});

test('a scrub gives pages to a large map of parity that was made without them', async (t) => {
  const made = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB], helpers: { parity: 2 ** 36 } });
  const { chain } = made.engine;
  chain.pool = { ...chain.pool, features: Feature.stamps };
  await made.run(() => chain.stampAll());
  await made.put('file', bytesOf(1, MiB));
  const pool = await made.remount();
  t.deepEqual(featuresOn(pool), Array(3).fill(Feature.stamps));
  t.false(pool.engine.protection.disks[0].isDoubted);
  await pool.run(() => pool.admin.scrub(quietly));
  t.deepEqual(featuresOn(pool), Array(3).fill(unionOf([Feature.stamps, Feature.pagedMap])));
  t.deepEqual(await (await pool.crashWith({ without: ['disk1'] })).wrongFiles(), []);
});
