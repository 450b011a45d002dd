// A disk is blamed only for its own faults (invariants 15 and 18).
import test from 'ava';
import { assert } from '../../layout/base/errors.js';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const sizes = [16 * MiB, 16 * MiB];
const withParity = { sizes, helpers: { parity: 17 * MiB } };
const bug = async () => assert(false, 'planted');

const bugs = {
  parity: [withParity, (pool) => (pool.engine.protection.disks[0].protect = bug)],
  'a write to a mirror': [{ sizes, format: { mirror: true } }, (pool) => (pool.disks[1].write = bug)],
};

for (const [name, [plan, plant]] of Object.entries(bugs)) {
  test(`a bug in ${name} stops the pool, and costs no disk`, async (t) => {
    const pool = await DrivenPool.create(plan);
    await pool.put('before', bytesOf(1, KiB));
    plant(pool);
    await t.throwsAsync(pool.put('after', bytesOf(2, KiB)));
    t.like(pool.status.problemDetails, [{ code: 'internal-error' }]);
    t.false(Object.values(pool.states).includes('failed'));
    const again = await pool.crash();
    t.deepEqual([again.status.health, await again.wrongFiles()], ['healthy', []]);
  });
}

test('an unmount at any step of a scrub leaves parity complete', async (t) => {
  const source = await DrivenPool.create(withParity);
  await source.fillUpTo(1);
  await source.close();
  const seen = new Set();
  for (let isLeft = true; isLeft;) {
    const pool = await source.crash();
    let closing;
    const progress = (step, done, total) => {
      const moment = `${step} ${Math.floor((4 * done) / total)}`;
      if (!closing && !seen.has(moment) && seen.add(moment)) closing = pool.admin.close();
    };
    await pool.run(() =>
      pool.admin
        .scrub(progress)
        .catch(quietly)
        .then(() => closing),
    );
    isLeft = closing !== undefined;
    t.deepEqual(await (await pool.crashWith({ without: ['disk0'] })).wrongFiles(), []);
  }
  t.deepEqual(
    [...seen],
    [0, 1, 2, 3, 4].map((quarter) => `scrubbing ${quarter}`),
  );
});

test('a new SSD is not blamed for the damage that it has taken over from the old one', async (t) => {
  const first = await DrivenPool.create({
    sizes: [64 * MiB, 64 * MiB],
    helpers: { landing: 64 * MiB, parity: 65 * MiB },
  });
  await first.put('film', bytesOf(1, 4 * MiB));
  const offset = await first.offsetOf('film');
  await first.close();
  first.diskAt('landing').spoil(offset + 100 * KiB, 700 * KiB, 'stuck');
  const pool = await first.crash();
  const clean = () => pool.run(() => pool.admin.clean(false, quietly)).catch(quietly);
  await clean();
  await pool.run(() =>
    pool.admin.replaceDisk('landing', pool.blankDisk('new', 64 * MiB), quietly, { acceptLoss: true }),
  );
  await clean();
  t.deepEqual(await pool.wrongFiles(), ['film: EIO']);
  t.is(pool.engine.chain.landing.readFaults, 0);
  t.false(pool.status.warnings.some(({ code }) => code === 'disk-ailing'));
});
