// Replacing a disk saves all that can be read, says what cannot, and keeps the old disk until then.
import test from 'ava';
import { DozeError } from '../../layout/base/errors.js';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { KiB, MiB } from '../support/simulated-pool.js';

/** disk0 is a body disk, full of files. */
const source = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB] });
await source.fillUpTo(1);
await source.wait(30_000);
await source.close();

const replace = (pool, incoming, options?) =>
  pool.run(() => pool.admin.replaceDisk('disk0', incoming, quietly, options));
const withoutOld = async (pool) => (await pool.crashWith({ without: ['disk0'], degraded: false })).faults();

for (const chance of [0.05, 0.3, 0.5]) {
  test(`a disk that fails ${100 * chance}% of its reads is replaced without loss`, async (t) => {
    const pool = await source.crash();
    pool.diskAt('disk0').faults.failedRead = chance;
    const fresh = pool.blankDisk('new', 16 * MiB);
    await replace(pool, fresh).catch(() => replace(pool, 'new'));
    t.deepEqual([pool.states, await withoutOld(pool)], [{ new: 'ok', disk1: 'ok' }, []]);
  });
}

test('a new disk that loses writes is read back, and mended', async (t) => {
  const pool = await source.crash();
  const fresh = pool.blankDisk('new', 16 * MiB);
  const spoiled = new Set([await pool.offsetOf('old1-0'), await pool.offsetOf('old3-0')]);
  fresh.onWrite = (offset, bytes) => {
    for (const at of spoiled) if (offset <= at && at < offset + bytes && spoiled.delete(at)) fresh.rot(at);
  };
  await replace(pool, fresh);
  t.true(pool.engine.chain.links[0].repaired.size > 0);
  t.deepEqual(await withoutOld(pool), []);
});

test('a new disk that keeps nothing is given up, and the old one stays', async (t) => {
  const pool = await source.crash();
  const fresh = pool.blankDisk('new', 16 * MiB);
  fresh.onWrite = (offset, bytes) => offset > MiB && offset < 4 * MiB && fresh.rot(offset + bytes - 5000);
  await t.throwsAsync(replace(pool, fresh), { message: /new failed/ });
  t.deepEqual([pool.states, await pool.faults()], [{ disk0: 'ok', disk1: 'ok' }, []]);
});

for (const [remedy, lost] of [
  ['trying again', []],
  ['deleting the file', []],
  ['accepting the loss', ['old1-0: EIO']],
]) {
  test(`what cannot be saved is named, and keeps the old disk until ${remedy}`, async (t) => {
    let pool = await source.crash();
    const bad = await pool.offsetOf('old1-0');
    const old = pool.diskAt('disk0');
    const read = old.read.bind(old);
    old.read = (at, into) =>
      at <= bad && bad < at + into.length ? Promise.reject(new DozeError('EIO', 'bad')) : read(at, into);
    let unsaved;
    const refused = replace(pool, pool.blankDisk('new', 16 * MiB), { onUnsaved: (lists) => (unsaved = lists) });
    await t.throwsAsync(refused, { code: 'EIO', message: /disk0 stays in the pool.*--accept-loss/ });
    t.deepEqual(unsaved, [await pool.inoOf('old1-0')]);

    await pool.wait(60_000);
    if (remedy === 'trying again') pool = await pool.crash();
    t.regex(
      pool.status.problems.join('\n'),
      /^A replacement is unfinished; run .* disk0 new, or abandon .*\n1 file is damaged.*$/,
    );
    if (remedy === 'deleting the file') await pool.remove('old1-0');
    await replace(pool, 'new', { acceptLoss: remedy === 'accepting the loss' });
    const { problems, damagedFiles } = pool.status;
    t.deepEqual([problems.length, damagedFiles, await withoutOld(pool)], [lost.length, lost.length, lost]);
  });
}

test('an interrupted replacement goes on from where it was, by itself', async (t) => {
  const pool = await source.crash();
  const fresh = pool.blankDisk('new', 16 * MiB);
  let crash;
  fresh.onWrite = () => {
    // So slow that the progress is saved on the way.
    pool.diskAt('disk0').hang(400);
    if (fresh.counts.writtenBytes > 14 * MiB) crash ??= pool.snapshot();
  };
  await replace(pool, fresh);
  const after = await crash.mount();
  await after.wait(60_000);
  t.true(after.diskAt('new').counts.writtenBytes < fresh.counts.writtenBytes / 2);
  t.deepEqual([after.states, await withoutOld(after)], [{ new: 'ok', disk1: 'ok' }, []]);
  await t.notThrowsAsync(replace(after, 'new'));
});

test('a member is no replacement for its healthy partner', async (t) => {
  const pool = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB], format: { mirror: true } });
  await t.throwsAsync(replace(pool, 'disk1'), { code: 'EBUSY' });
  t.is(pool.status.health, 'healthy');
});

test('a body disk that can no longer be written still mounts, and can be replaced', async (t) => {
  const { disks, mount } = source.snapshot();
  const old = disks.find(({ path }) => path === 'disk0');
  old.write = old.flush = () => Promise.reject(new DozeError('EIO', 'disk0 is write-protected'));
  const pool = await mount();
  await pool.put('late', bytesOf(1, KiB));
  await replace(pool, pool.blankDisk('new', 16 * MiB));
  const after = await pool.crash();
  t.deepEqual([after.states, await after.faults()], [{ new: 'ok', disk1: 'ok' }, []]);
});

test('a disk is not removed while the others do not keep what is moved to them', async (t) => {
  const pool = await source.crash();
  const added = pool.blankDisk('added', 32 * MiB);
  await pool.run(() => pool.admin.addDisks([added]));
  const others = [added, pool.diskAt('disk1')];
  for (const disk of others) disk.onWrite = (offset, bytes) => bytes > 100 * KiB && disk.rot(offset + 9000);
  const remove = () => pool.run(() => pool.admin.removeDisks(['disk0'], quietly));
  await t.throwsAsync(remove(), { message: /does not read back/ });
  t.deepEqual(await (await pool.crash()).faults(), []);
  for (const disk of others) disk.onWrite = undefined;
  await remove();
  t.deepEqual(await withoutOld(pool), []);
});

/** Runs a job, and cancels it once it reads a disk back. */
function cancelReadBack(pool, start) {
  let cancelling;
  const progress = (step) => {
    if (step === 'scrubbing') cancelling ??= pool.admin.cancel();
  };
  return pool.run(() => start(progress));
}

async function almostReplaced(t, before: (pool) => unknown = quietly) {
  const pool = await source.crash();
  await before(pool);
  const fresh = pool.blankDisk('new', 16 * MiB);
  const replacing = cancelReadBack(pool, (progress) => pool.admin.replaceDisk('disk0', fresh, progress));
  await t.throwsAsync(replacing, { message: /cancelled/ });
  return pool;
}

test('a mount without the new disk of an unfinished replacement takes degraded', async (t) => {
  const pool = await almostReplaced(t);
  await pool.close();
  const plainMount = pool.crashWith({ without: ['new'], degraded: false }).then(quietly);
  await t.throwsAsync(plainMount, { message: /is missing.*-o degraded/ });
  const degraded = await pool.crashWith({ without: ['new'] });
  t.deepEqual(await degraded.wrongFiles(), []);
});

test('a new disk that has failed a write is not detached before the old one has been read back', async (t) => {
  const pool = await almostReplaced(t);
  pool.diskAt('new').unwritable = true;
  await pool.run(() => pool.engine.chain.link(0).writeLabels());
  pool.diskAt('new').unwritable = false;
  t.is(pool.states.new, 'failed');
  pool.diskAt('disk0').breakSector(await pool.offsetOf('old1-0'));
  await pool.run(() => pool.admin.detachDisk('new', quietly)).catch(quietly);
  t.deepEqual(await pool.wrongFiles(), []);
});

test('a new disk that has failed a write and was given back is not detached unchecked either', async (t) => {
  const pool = await almostReplaced(t);
  const failing = pool.diskAt('new');
  failing.unwritable = true;
  await pool.run(() => pool.engine.chain.link(0).writeLabels());
  failing.unwritable = false;
  const givingBack = cancelReadBack(pool, (progress) => pool.giveBack('new', progress));
  await t.throwsAsync(givingBack, { message: /cancelled/ });
  t.is(pool.states.new, 'stale');
  pool.diskAt('disk0').breakSector(await pool.offsetOf('old1-0'));
  await pool.run(() => pool.admin.detachDisk('new', quietly)).catch(quietly);
  t.deepEqual(await pool.wrongFiles(), []);
});

test('a new disk is not detached unchecked from an old one that has failed a write', async (t) => {
  const pool = await almostReplaced(t, async (pool) => {
    const old = pool.diskAt('disk0');
    old.unwritable = true;
    await pool.run(() => pool.admin.scrub(quietly));
    old.unwritable = false;
    t.is(pool.states.disk0, 'failed');
    await pool.giveBack('disk0');
  });
  pool.diskAt('disk0').breakSector(await pool.offsetOf('old1-0'));
  await pool.run(() => pool.admin.detachDisk('new', quietly)).catch(quietly);
  t.deepEqual(await pool.wrongFiles(), []);
});

test('a mount that takes up the read-back of a cancelled detach fails no disk for a bad sector', async (t) => {
  const first = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB], format: { mirror: true } });
  await first.put('film', bytesOf(1, 3 * MiB));
  let pool = await first.remount();
  pool.diskAt('disk0').spoil((await pool.offsetOf('film')) + MiB, 1, 'stuck');
  const detaching = cancelReadBack(pool, (progress) => pool.admin.detachDisk('disk1', progress));
  await t.throwsAsync(detaching, { message: /cancelled/ });
  pool = await pool.remount();
  await pool.wait(60_000);
  t.deepEqual(pool.states, { disk0: 'ok', disk1: 'ok' });
  t.deepEqual(await pool.wrongFiles(), []);
});
