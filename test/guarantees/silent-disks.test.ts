// A disk that takes writes but fails every read may only have a bad cable. Nothing relies on it, or is given up for it.
import test from 'ava';
import { faultsBetween } from '../../bin/commands/maintenance.js';
import { messageOf } from '../../layout/base/errors.js';
import { gather } from '../support/catalogues.js';
import { bytesOf, DrivenPool, quietly, trace } from '../support/driven-pool.js';
import { size, withFilms } from '../support/films.js';
import { ask } from '../support/requests.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const mirror = { sizes: [size, size], format: { mirror: true } };
const parity = { helpers: { parity: size } };

const scrub = (pool) => pool.run(() => pool.admin.scrub(quietly));
const detach = (pool) => pool.run(() => pool.admin.detachDisk('disk1', quietly));

/** That is disk1, and the head is disk0. */
async function withFilmOnSilentDisk(plan = {}) {
  const first = await DrivenPool.create({ sizes: [size, size], ...plan });
  await first.put('film', bytesOf(1, 2 * MiB));
  await gather(first, ['film'], 'disk1');
  const pool = await first.remount();
  pool.diskAt('disk1').faults.failedRead = 1;
  return pool;
}

test.serial('half of a mirror does not leave beside a silent partner, and the refusal names that one', async (t) => {
  const pool = await (await withFilms(mirror, [0.5])).crash();
  pool.diskAt('disk0').faults.failedRead = 1;
  await t.throwsAsync(detach(pool), { message: /^disk0 does not answer/ });
  t.is(pool.states.disk1, 'ok');
});

test.serial('the removal of a silent disk does not rewrite its labels for each block', async (t) => {
  const pool = await withFilmOnSilentDisk(parity);
  const calls = trace(pool.diskAt('disk1'));
  await pool.run(() => pool.admin.removeDisks(['disk1'], quietly));
  const writes = calls.filter(({ kind, offset }) => kind === 'write' && offset === 0).length;
  t.true(writes <= 10, `the first label was written ${writes} times`);
  t.deepEqual(await pool.wrongFiles(), []);
});

test.serial('a scrub that parity takes past a silent disk does not pass for clean', async (t) => {
  const pool = await withFilmOnSilentDisk(parity);
  const before = pool.status;
  t.deepEqual((await scrub(pool)).damaged, []);
  t.regex(faultsBetween(before, pool.status).join(), /^disk1 fails every read/);
});

test.serial('a repair that is written to no disk does not count as made', async (t) => {
  const pool = await (await withFilmOnSilentDisk(parity)).crashWith({ without: ['disk1'] });
  const repairOn = ({ repairer }) => pool.run(() => repairer.repair(size / 2, Buffer.alloc(4 * KiB), 0));
  const [present, absent] = pool.engine.chain.links;
  t.deepEqual([await repairOn(present), await repairOn(absent)], [true, false]);
});

test.serial('status does not blame a lack of room when the disk of the spare index is silent', async (t) => {
  const pool = await withFilmOnSilentDisk();
  await t.throwsAsync(pool.run(() => pool.admin.replaceDisk('disk1', pool.blankDisk('new', size), quietly)));
  await pool.wait(5000);
  t.regex(pool.status.problems.join(), /disk1/);
  t.notRegex(pool.status.problems.join(), /no room/);
});

for (const [command, plan, leaver, heir] of [
  ['detach', { ...mirror, sizes: Array(4).fill(size) }, 'disk1', 'disk0'],
  ['replace', { sizes: [size, size] }, 'disk0', 'new'],
] as const) {
  test.serial(`a ${command} that is repeated lets no disk go once the one that stays is silent`, async (t) => {
    const first = await (await withFilms(plan, [1])).crash();
    await first.put('bad', bytesOf(6, MiB));
    await first.moveHeadTo(1);
    await first.run(() => first.admin.clean(true, quietly));
    const pool = await first.remount();
    const at = (await pool.offsetOf('bad')) + 9000;
    for (const path of new Set(['disk0', leaver])) pool.diskAt(path).spoil(at, 8, 'rot');
    const replace = (disk) => pool.run(() => pool.admin.replaceDisk(leaver, disk, quietly));
    const isDetach = command === 'detach';
    await t.throwsAsync(isDetach ? detach(pool) : replace(pool.blankDisk(heir, size)), {
      message: /stays in the pool/,
    });
    await pool.remove('bad');
    await pool.wait(60_000);
    pool.diskAt(heir).faults.failedRead = 1;
    await scrub(pool);
    const refusal = isDetach
      ? await detach(pool).catch(messageOf)
      : (await ask(pool, { command, old: leaver, path: heir })).failure;
    t.regex(String(refusal), new RegExp(`^${heir} does not answer`));
    t.deepEqual([pool.states[leaver], await pool.wrongFiles()], ['ok', []]);
  });
}

for (const source of ['parity', 'disk1']) {
  test.serial(`damage in a snapshot is not cleared while ${source}, which could mend it, is silent`, async (t) => {
    const first = await DrivenPool.create({ sizes: [size, size], ...parity });
    await first.put('first', bytesOf(5, 6 * MiB));
    await first.put('thesis', bytesOf(1, MiB));
    const offset = await first.offsetOf('thesis');
    await first.moveHeadTo(1);
    if (source === 'disk1') {
      await first.putMany('film', 5, 2 * MiB);
      await first.moveHeadTo(0);
    }
    await first.takeSnapshot('one');
    await first.remove('thesis');
    await first.close();
    first.diskAt('disk0').rot(offset + 100 * KiB);
    const listing = await first.crash();
    listing.diskAt(source).faults.failedRead = 1;
    await t.throwsAsync(listing.get('.snapshots/one/thesis'), { code: 'EIO' });
    await listing.wait(10_000);
    listing.diskAt(source).faults.failedRead = 0;

    const pool = await listing.remount();
    await pool.wait(60_000);
    pool.diskAt(source).faults.failedRead = 1;
    await t.throwsAsync(ask(pool, { command: 'clear', snapshots: true }));
    pool.diskAt(source).faults.failedRead = 0;
    const mended = await pool.remount();
    t.true((await mended.get('.snapshots/one/thesis')).equals(bytesOf(1, MiB)));
  });
}
