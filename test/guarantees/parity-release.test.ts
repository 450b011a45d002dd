// Invariant 10: parity, or half of a mirror, leaves only once nothing is left that it alone could mend.
import test from 'ava';
import { missingDisks } from '../../layout/base/problem.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { bytesOf, diskOffsetOf, quietly, trace } from '../support/driven-pool.js';
import { cancel, removeParity, rot, size, withFilms } from '../support/films.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const dayMs = 86_400_000;
const mirrors = { sizes: Array(4).fill(size), format: { mirror: true } };

const small = await withFilms({ helpers: { parity: size } }, [3, 3, 3]);
const large = await withFilms({ helpers: { parity: size } }, [8, 8, 8]);

const detach = (pool, progress = quietly) => pool.admin.detachDisk('disk1', progress);
const scrub = (pool) => pool.run(() => pool.admin.scrub(quietly));
const isNearlyDone = (_step, done, total) => done > 0.9 * total;
const isCheckingParity = (step) => step === 'checking parity';

async function isRefused(t, pool, job, message: RegExp) {
  await t.throwsAsync(
    pool.run(() => job(pool)),
    { message },
  );
  t.truthy(pool.states.parity);
}

test.serial('a read-back that was cancelled over a day ago does not let parity go', async (t) => {
  const pool = await large.crash();
  await cancel(t, pool, removeParity, isNearlyDone);
  await pool.wait(dayMs + 60_000);
  await rot(pool, 'film1');
  await pool.run(() => removeParity(pool));
  t.deepEqual(await pool.wrongFiles(), []);
});

test.serial('a read-back that was cancelled over a day ago does not let half of a mirror go', async (t) => {
  const pool = await (await withFilms(mirrors, [8, 1])).crash();
  await cancel(t, pool, detach, isNearlyDone);
  await pool.wait(dayMs + 60_000);
  await rot(pool, 'film0');
  await pool.run(() => detach(pool));
  t.deepEqual(await pool.wrongFiles(), []);
});

test.serial('the read-back before parity leaves keeps its progress through an unmount', async (t) => {
  const bytesRead = (traces) => traces.flat().reduce((sum, { kind, bytes }) => sum + (kind === 'read' ? bytes : 0), 0);
  const first = await large.crash();
  const before = first.disks.map(trace);
  await cancel(t, first, removeParity, isNearlyDone);
  const pool = await first.remount();
  const after = pool.disks.map(trace);
  await pool.run(() => removeParity(pool));
  t.true(bytesRead(after) < bytesRead(before) / 2);
});

for (const [how, job] of Object.entries({
  detached: ({ admin }) => admin.detachDisk('new', quietly),
  replaced: (pool) => pool.admin.replaceDisk('new', pool.blankDisk('newer', size), quietly),
})) {
  test.serial(`a new parity disk whose predecessor has died mends rot before it is ${how}`, async (t) => {
    const pool = await small.crash();
    const replace = ({ admin }, progress) => admin.replaceDisk('parity', pool.blankDisk('new', size), progress);
    await cancel(t, pool, replace, isCheckingParity);
    pool.diskAt('parity').vanished = true;
    await pool.put('later', bytesOf(9, MiB));
    await rot(pool, 'film1');
    await pool.run(() => job(pool));
    t.deepEqual(await pool.wrongFiles(), []);
  });
}

test.serial('parity stays if it is to leave together with a missing disk', async (t) => {
  // The rot lies further into its disk than the lost disk's data does, so parity can mend it even now.
  const source = await withFilms({ helpers: { parity: size } }, [1, 8, 1]);
  const pool = await source.crashWith({ without: ['disk0'] });
  await rot(pool, 'film1');
  const removeBoth = ({ admin }) => admin.removeDisks([missingDisks, 'parity'], quietly);
  await isRefused(t, pool, removeBoth, /Replace or remove that one first/);
  t.deepEqual(await pool.wrongFiles(), []);
});

test.serial('parity stays if the read-back finds more bad sectors than it can move data from', async (t) => {
  const pool = await large.crash();
  for (const [nth, { blob }] of (await pool.extentsOf('film1')).entries())
    if (nth % 2 === 0) pool.diskAt('disk1').spoil((diskOffsetOf(blob.address) + 16 * KiB) & -blockBytes, 1, 'stuck');
  await isRefused(t, pool, removeParity, /has data on bad sectors/);
  t.deepEqual(await pool.wrongFiles(), []);
});

test.serial('parity stays if it could not be read when the read-back needed it', async (t) => {
  const pool = await small.crash();
  await rot(pool, 'film1');
  const { faults } = pool.diskAt('parity');
  faults.failedRead = 1;
  await isRefused(t, pool, removeParity, /^Some data cannot be read/);
  faults.failedRead = 0;
  t.deepEqual(await pool.wrongFiles(), []);
});

test.serial('if a data disk fails in the read-back, the refusal says that parity is needed for it', async (t) => {
  const pool = await small.crash();
  await rot(pool, 'film1');
  pool.diskAt('disk1').unwritable = true;
  await isRefused(t, pool, removeParity, /^A data disk is lost, and parity may be needed/);
  t.deepEqual(await pool.wrongFiles(), []);
});

test.serial('one of two parity disks mends rot before it leaves, if the other is unchecked', async (t) => {
  const pool = await small.crash();
  await rot(pool, 'film1');
  await pool.run(() => pool.admin.addDisks([pool.blankDisk('new', size)], 'parity'));
  await cancel(t, pool, ({ admin }, progress) => admin.buildParity(progress), isCheckingParity);
  await pool.run(() => removeParity(pool));
  t.deepEqual(await pool.wrongFiles(), []);
});

test.serial('one of two parity disks mends rot before it leaves, if the other has died unseen', async (t) => {
  const pool = await (await withFilms({ helpers: { parity: size, secondParity: size } }, [3, 3, 3])).crash();
  await rot(pool, 'film1');
  pool.diskAt('secondParity').vanished = true;
  await pool.run(() => removeParity(pool));
  t.deepEqual(await pool.wrongFiles(), []);
});

test.serial('parity stays if a data disk dies after its own read-back, while a fuller one is read', async (t) => {
  const pool = await (await withFilms({ helpers: { parity: size } }, [1, 1, 8])).crash();
  const kill = (step, done, total) => {
    if (step === 'scrubbing' && done > 0.8 * total) pool.diskAt('disk1').vanished = true;
  };
  await isRefused(t, pool, () => removeParity(pool, kill), /parity may be needed/);
  t.deepEqual(await pool.wrongFiles(), []);
});

test.serial('a refusal for a dead data disk does not advise --force, which would be refused too', async (t) => {
  const pool = await small.crash();
  pool.diskAt('disk1').vanished = true;
  await isRefused(t, pool, removeParity, /parity may be needed(?!.*--force)/);
});

test.serial('a read-back that is taken up again mends a file that was found damaged meanwhile', async (t) => {
  const first = await large.crash();
  await cancel(t, first, removeParity, isNearlyDone);
  const pool = await first.remount();
  await rot(pool, 'film1');
  const { faults } = pool.diskAt('parity');
  faults.failedRead = 1;
  await t.throwsAsync(pool.get('film1'), { code: 'EIO' });
  faults.failedRead = 0;
  await pool.run(() => removeParity(pool));
  t.deepEqual(await pool.wrongFiles(), []);
});

for (const [leaver, plan, job] of [
  ['parity', { helpers: { parity: size } }, removeParity],
  ['half of a mirror', mirrors, detach],
] as const) {
  test.serial(`a cancelled read-back does not let ${leaver} go once a read-only scrub has found rot`, async (t) => {
    const first = await (await withFilms(plan, [8, 1])).crash();
    await cancel(t, first, job, isNearlyDone);
    const pool = await first.remount({ readOnly: true });
    await rot(pool, 'film0');
    await scrub(pool);
    await pool.run(() => pool.journal.makeWritable());
    await pool.run(() => job(pool));
    t.deepEqual(await pool.wrongFiles(), []);
  });
}

const replaceParity = (pool) => pool.admin.replaceDisk('parity', pool.blankDisk('new', size), quietly);

for (const [name, attempt] of Object.entries({
  scrub: (_t, pool) => scrub(pool),
  replacement: (t, pool) => isRefused(t, pool, replaceParity, /so that stays in the pool/),
})) {
  test.serial(`parity that failed every read during a ${name} mends rot once it works again`, async (t) => {
    const pool = await small.crash();
    await rot(pool, 'film1');
    const { faults } = pool.diskAt('parity');
    faults.failedRead = 1;
    await attempt(t, pool);
    faults.failedRead = 0;
    await scrub(pool);
    t.deepEqual(await pool.wrongFiles(), []);
  });
}

test.serial('a detach that is taken up again keeps a silent half that may have a damaged file whole', async (t) => {
  const first = await (await withFilms({ ...mirrors, sizes: [size, size] }, [8])).crash();
  await cancel(t, first, detach, isNearlyDone);
  const pool = await first.remount();
  pool.diskAt('disk0').rot((await pool.offsetOf('film0')) + 2000);
  const { faults } = pool.diskAt('disk1');
  faults.failedRead = 1;
  t.deepEqual(await pool.wrongFiles(), ['film0: EIO']);
  await t.throwsAsync(
    pool.run(() => detach(pool)),
    { message: /^disk1 does not answer/ },
  );
  faults.failedRead = 0;
  await scrub(pool);
  t.deepEqual(await pool.wrongFiles(), []);
});
