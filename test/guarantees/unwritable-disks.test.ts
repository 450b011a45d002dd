// A disk that reads but takes no write never strands its pool, and never passes for well.
import test from 'ava';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const size = 16 * MiB;
const codesOf = (pool) => pool.status.problemDetails.map(({ code }) => code);

/** Its only disk has stopped taking writes, after a crash. */
async function stranded(spoil = async (_pool) => {}) {
  const source = await DrivenPool.create({ sizes: [size] });
  await source.put('large', bytesOf(1, 3 * MiB));
  await source.put('small', bytesOf(2, KiB));
  await spoil(source);
  source.disks[0].unwritable = true;
  return { source, pool: await source.crash({ degraded: true }) };
}

const replace = (pool, disk, options = {}, progress = quietly) =>
  pool.run(() => pool.admin.replaceDisk('disk0', disk, progress, options));

test('a pool that needs an unwritable disk opens for reading, and turns writable once that is replaced', async (t) => {
  const { source, pool } = await stranded();
  t.like(await t.throwsAsync(source.crash()), { problem: { remedies: [{ options: ['degraded'] }] } });
  t.deepEqual([pool.status.readOnly, codesOf(pool), await pool.wrongFiles()], [true, ['disk-unwritable'], []]);
  await replace(pool, pool.blankDisk('new', 2 * size));
  await pool.put('later', bytesOf(3, 4 * MiB));
  t.deepEqual([codesOf(pool), await pool.faults()], [[], []]);
  t.true(pool.status.totalBytes > size);

  const withBoth = await pool.crash({ degraded: false });
  t.deepEqual([withBoth.states, await withBoth.wrongFiles()], [{ new: 'ok' }, []]);
});

test('a crash at any step of the copy leaves the old disk in charge', async (t) => {
  const { pool } = await stranded();
  const crashes = [];
  await replace(pool, pool.blankDisk('new', size), {}, () => crashes.push(pool.snapshot()));
  t.true(crashes.length > 4);
  for (const { mount } of crashes) {
    const again = await mount();
    t.deepEqual([again.states, await again.wrongFiles()], [{ disk0: 'ok' }, []]);
  }
});

test('a new disk that is too small, or does not keep what it is given, is refused', async (t) => {
  const { pool } = await stranded();
  await t.throwsAsync(replace(pool, pool.blankDisk('small', size - MiB)), { code: 'EINVAL', message: /too small/ });
  const bad = pool.blankDisk('bad', size);
  bad.spoil(await pool.offsetOf('large'), 1, 'stuck');
  await t.throwsAsync(replace(pool, bad), { message: /does not read back/ });
  t.deepEqual([pool.states, await pool.wrongFiles()], [{ disk0: 'ok' }, []]);
});

test('an unwritable disk with a bad sector is let go only when the loss is accepted', async (t) => {
  const { pool } = await stranded(async (it) => it.disks[0].spoil((await it.offsetOf('large')) + 8 * KiB, 1, 'stuck'));
  t.like(await t.throwsAsync(replace(pool, pool.blankDisk('first', size))), { problem: { code: 'files-damaged' } });
  await replace(pool, pool.blankDisk('second', size), { acceptLoss: true });
  t.deepEqual(codesOf(pool), ['scrub-needed']);
  const { damaged } = await pool.run(() => pool.admin.scrub(quietly));
  t.deepEqual([damaged, await pool.wrongFiles()], [[await pool.inoOf('large')], ['large: EIO']]);
});

test('an unwritable body disk is reported, and gets no new data', async (t) => {
  const source = await DrivenPool.create({ sizes: [size, size, size], options: { spare: false } });
  await source.put('file', bytesOf(1, MiB));
  await source.close();
  source.diskAt('disk1').unwritable = true;
  const pool = await source.crash();
  t.like(pool.status.problemDetails, [{ code: 'disk-unwritable', remedies: [{ action: 'replace', old: 'disk1' }] }]);
  await pool.fillUpTo(2);
  t.deepEqual([pool.states.disk1, await pool.faults()], ['ok', []]);
});

test('the landing link is not emptied onto an unwritable disk, which would stop its replacement', async (t) => {
  const source = await DrivenPool.create({
    sizes: [2 * size],
    helpers: { landing: 2 * size },
    options: { spare: false },
  });
  await source.put('landed', bytesOf(1, 3 * MiB));
  source.diskAt('disk0').unwritable = true;
  const pool = await source.crash();
  const clean = () => pool.run(() => pool.admin.clean(false, quietly));
  t.like(await t.throwsAsync(clean()), { problem: { code: 'disk-unwritable' } });
  await replace(pool, pool.blankDisk('new', 2 * size));
  await clean();
  t.deepEqual([codesOf(pool), await pool.faults()], [[], []]);
});

test('rot that was found while the pool was read-only is still a problem once the unwritable disk is replaced', async (t) => {
  const source = await DrivenPool.create({ sizes: [size, size] });
  await source.put('film', bytesOf(1, MiB));
  await source.moveHeadTo(1);
  await source.run(() => source.admin.attachDisk('disk0', source.blankDisk('twin', size), quietly));
  source.diskAt('disk0').rot((await source.offsetOf('film')) + 8 * KiB);
  await source.close();
  source.diskAt('disk1').unwritable = true;
  const pool = await source.crash({ degraded: true });
  const scrub = () => pool.run(() => pool.admin.scrub(quietly));
  await scrub();
  t.true(pool.status.readOnly);
  await pool.run(() => pool.admin.replaceDisk('disk1', pool.blankDisk('new', size), quietly));
  t.deepEqual(codesOf(pool), ['scrub-needed']);
  t.true((await scrub()).repaired > 0);
  t.deepEqual([codesOf(pool), await pool.faults()], [[], []]);
});
