// A place that stays bad when it is written again loses its data to a better one, and gets no more.
import test from 'ava';
import { labelRegionBytes } from '../../layout/format/geometry.js';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const sizes = [16 * MiB, 16 * MiB];
const shapes = { parity: { sizes, helpers: { parity: 17 * MiB } }, 'a mirror': { sizes, format: { mirror: true } } };
const flawsOf = (pool) => pool.engine.chain.members.flatMap(({ seat }) => seat.flaws);
const codesOf = (pool) => pool.status.problemDetails.map(({ code }) => code);

async function withStuckSector(plan) {
  const source = await DrivenPool.create(plan);
  await source.put('file', bytesOf(1, MiB));
  const pool = await source.remount();
  const offset = await pool.offsetOf('file');
  pool.diskAt('disk0').spoil(offset + 8 * KiB, 1, 'stuck');
  return { pool, offset };
}

for (const [name, plan] of Object.entries(shapes)) {
  test(`with ${name}, a scrub moves data off a stuck sector, and the other disk may then be lost`, async (t) => {
    const { pool, offset } = await withStuckSector(plan);
    const { damaged } = await pool.run(() => pool.admin.scrub(quietly));
    t.deepEqual([damaged, codesOf(pool)], [[], []]);
    t.not(await pool.offsetOf('file'), offset);
    t.deepEqual(await (await pool.crashWith({ without: ['disk1'] })).wrongFiles(), []);
  });

  test(`with ${name}, a flaw is avoided after a remount too, until the errors are cleared`, async (t) => {
    const found = await withStuckSector(plan);
    await found.pool.run(() => found.pool.admin.scrub(quietly));
    const pool = await found.pool.remount();
    const [flaw] = flawsOf(pool);
    let writesThere = 0;
    pool.diskAt('disk0').onWrite = (at, bytes) => (writesThere += Number(at < flaw.end && flaw.start < at + bytes));
    const churn = async () => {
      for (let nth = 0; nth < 60; nth++) await pool.put('churn', bytesOf(nth, MiB));
    };
    await churn();
    t.is(writesThere, 0);
    t.deepEqual(await pool.faults(), []);
    await pool.run(() => pool.admin.clearErrors());
    t.deepEqual(flawsOf(pool), []);
    await churn();
    t.true(writesThere > 0);
  });
}

test('a stuck sector under an anchor leaves the pool degraded until its disk is replaced', async (t) => {
  const source = await DrivenPool.create(shapes['a mirror']);
  await source.put('file', bytesOf(1, MiB));
  source.diskAt('disk0').spoil(labelRegionBytes, 1, 'stuck');
  await source.run(() => source.admin.scrub(quietly));
  const pool = await source.remount();
  t.like(pool.status.problemDetails, [{ code: 'disk-flawed', remedies: [{ action: 'replace', old: 'disk0' }] }]);
  await pool.run(() => pool.admin.replaceDisk('disk0', pool.blankDisk('new', 16 * MiB), quietly));
  t.deepEqual([codesOf(pool), await pool.faults()], [[], []]);
});

test('a move gets past a bad patch that is much longer than what it writes', async (t) => {
  const source = await DrivenPool.create({ sizes });
  await source.put('note', bytesOf(1, 2 * KiB));
  await source.close();
  const move = async (pool) => pool.run(async () => pool.admin.gather([await pool.inoOf('note')], 'disk1', quietly));
  const [rehearsal, pool] = [await source.crash(), await source.crash()];
  await move(rehearsal);
  const offset = await rehearsal.offsetOf('note');
  pool.diskAt('disk1').spoil(offset, 64 * KiB, 'stuck');
  await move(pool);
  t.not(await pool.offsetOf('note'), offset);
  t.deepEqual([await pool.namesOn(1), await (await pool.crash()).wrongFiles()], [['note'], []]);
});
