// Invariant 11: without redundancy, a lost disk costs the file data on it and, for the head, the changes since the spare.
import test from 'ava';
import { workingIn } from '../../bin/control/messages.js';
import { rootId } from '../../journal/api/keys.js';
import { missingDisks } from '../../journal/api/pool-admin.js';
import { Use } from '../../layout/pool/areas.js';
import { bytesOf, DrivenPool, quietly, trace } from '../support/driven-pool.js';
import { fill } from '../support/ordeals.js';
import { KiB, MiB, root } from '../support/simulated-pool.js';
import { walk } from '../support/walk.js';

const hourMs = 3_600_000;

/** Files on all three disks, with disk2 as the head. */
const source = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB, 24 * MiB] });
await source.fillUpTo(2);
await source.putMany('late', 3, MiB);
await source.wait(30_000);
const namesOn = await Promise.all([0, 1, 2].map(async (link) => source.namesOn(link)));
await source.close();

const removeMissing = (pool, force = false) => pool.run(() => pool.admin.removeDisks([missingDisks], quietly, force));

async function damagedNames(pool) {
  const lists = await pool.run(() => pool.admin.damaged(rootId, Infinity));
  const paths = await pool.run(() => Promise.all(lists.map(({ list }) => pool.files.pathOf(list))));
  return paths.map((path) => path.slice(1)).sort();
}

for (const ending of ['an unmount', 'a power cut']) {
  for (const lost of [0, 1, 2]) {
    test(`after ${ending}, the loss of disk${lost} costs only its files, and the pool goes on`, async (t) => {
      const before = await source.crash();
      await before.put('newest', bytesOf(1, 5 * KiB));
      if (ending === 'an unmount') await before.close();
      let pool = await before.crashWith({ without: [`disk${lost}`], acceptLoss: lost === 2 });
      if (lost === 2 && ending === 'a power cut' && !(await pool.inoOf('newest'))) pool.expected.delete('newest');
      const damaged = await damagedNames(pool);
      t.deepEqual(
        (await pool.wrongFiles()).sort(),
        damaged.map((name) => `${name}: EIO`),
      );
      t.true(namesOn[lost].every((name) => damaged.includes(name)));
      t.false(namesOn.flatMap((names, link) => (link === lost ? [] : names)).some((name) => damaged.includes(name)));
      t.like(pool.status, { health: 'degraded', readOnly: false });

      await t.throwsAsync(removeMissing(pool), { message: /dozefs damaged lists them.*--force/ });
      for (const name of damaged) await pool.remove(name);
      // The other disks are full.
      if (lost === 2) await pool.run(() => pool.admin.addDisks([pool.blankDisk('new', 24 * MiB)]));
      await removeMissing(pool);
      await pool.put('after', bytesOf(2, MiB));
      pool = await pool.remount({ degraded: false, acceptLoss: false });
      t.deepEqual([pool.status.problems, await pool.faults()], [[], []]);
    });
  }
}

test('the refusal says from when changes would be lost, and degraded,ro shows the spare without writing', async (t) => {
  const pool = await source.crash();
  await t.throwsAsync(pool.crashWith({ without: ['disk2'] }), {
    message: /degraded,ro.*degraded,accept_loss.*all changes since 2026-01-01 00:\d\d:\d\d UTC/,
  });
  const shown = await pool.crashWith({ without: ['disk2'], readOnly: true });
  t.deepEqual(await shown.get(namesOn[0][0]), source.expected.get(namesOn[0][0]));
  t.deepEqual(
    shown.disks.map(({ counts }) => counts.writes),
    [0, 0],
  );
});

test('of a stripe that has lost a disk, only the files that need that disk are listed', async (t) => {
  const before = await DrivenPool.create({ sizes: Array(4).fill(16 * MiB), format: { stripe: 2 } });
  await before.putMany('small', 40, 11 * KiB);
  await before.fillUpTo(1);
  await before.close();
  const pool = await before.crashWith({ without: ['disk0'] });
  const damaged = await damagedNames(pool);
  t.deepEqual(damaged.map((name) => `${name}: EIO`).sort(), (await pool.wrongFiles()).sort());
  const smallCount = damaged.filter((name) => name.startsWith('small')).length;
  t.true(smallCount > 0 && smallCount < 40);
});

test('a lost head that turns up again is left alone', async (t) => {
  const before = await source.crash();
  const pool = await before.crashWith({ without: ['disk2'], acceptLoss: true });
  await pool.remove(namesOn[0][0]);
  await pool.wait(10_000);
  await t.throwsAsync(pool.crashWith({ others: [before.diskAt('disk2')] }), { message: /disk2 is not a member/ });
  const both = await pool.crashWith({ others: [before.diskAt('disk2')], degraded: true });
  t.deepEqual([await both.get(namesOn[0][0]), both.diskAt('disk2').counts.writes], [undefined, 0]);
});

test('an old copy of the head is not taken for the head that has moved there', async (t) => {
  const pool = await DrivenPool.create({ sizes: [16 * MiB, 24 * MiB] });
  const copy = pool.diskAt('disk1').afterPowerLoss();
  await pool.fillUpTo(1);
  await pool.wait(30_000);
  await t.throwsAsync(pool.crashWith({ others: [copy] }), { message: /out of date.*degraded,accept_loss/ });
  const after = await pool.crashWith({ others: [copy], degraded: true, acceptLoss: true });
  t.deepEqual(await after.get('old1-0'), pool.expected.get('old1-0'));
});

test('a disk that was only unplugged rejoins with its data', async (t) => {
  const before = await source.crash();
  const pool = await before.crashWith({ without: ['disk0'] });
  await pool.putMany('meanwhile', 3, MiB);
  await pool.remove(namesOn[0][0]);
  const after = await pool.crashWith({ others: [before.diskAt('disk0')] });
  await after.wait(60_000);
  t.deepEqual([after.status.problems, await after.faults()], [[], []]);
});

test('a body disk that dies under a mount leaves the pool writable, and can be given back', async (t) => {
  const pool = await source.crash();
  pool.diskAt('disk0').vanished = true;
  await t.throwsAsync(pool.get(namesOn[0][0]), { code: 'EIO' });
  await pool.run(() => pool.admin.scrub(quietly));
  await pool.putMany('meanwhile', 3, MiB);
  t.like(pool.status, { health: 'degraded', readOnly: false });
  t.deepEqual(
    (await damagedNames(pool)).filter((name) => namesOn[0].includes(name)),
    namesOn[0].toSorted(),
  );
  await pool.giveBack('disk0');
  t.deepEqual([pool.status.problems, await pool.faults()], [[], []]);
});

for (const [spareAgeSeconds, wakes] of [
  [86_400, 2],
  [0, 0],
]) {
  test(`with spare_age=${spareAgeSeconds}, two days of changes wake a disk ${wakes} times, and quiet days none`, async (t) => {
    const pool = await source.crash({ spareAgeSeconds, idleSeconds: 600 });
    const spinUps = () => pool.status.disks.reduce((sum, disk) => sum + disk.spinUps, 0);
    await pool.wait(hourMs);
    for (let hour = 0; hour < 49; hour++) {
      await pool.put('note', bytesOf(hour, KiB));
      await pool.wait(hourMs);
    }
    t.is(spinUps(), wakes);
    await pool.run(() => pool.admin.clean(false, quietly));
    const afterClean = spinUps();
    await pool.wait(72 * hourMs);
    t.deepEqual([spinUps(), pool.status.spare.current], [afterClean, true]);
  });
}

test('a refresh copies what has changed, not the index', async (t) => {
  const pool = await DrivenPool.create({ sizes: [64 * MiB, 64 * MiB] });
  const link = (nth) => pool.files.symlink(rootId, `name${nth}`, 't'.repeat(2000), root);
  const refresh = () => pool.engine.checkpointer.run({ spare: 'now' });
  await pool.run(async () => {
    for (let nth = 0; nth < 2000; nth++) await link(nth);
    await refresh();
    const whole = pool.status.spare.writtenBytes;
    await link('more');
    await refresh();
    t.true(whole > 4e6 && pool.status.spare.writtenBytes - whole < whole / 20);
  });
});

for (const [advice, follow] of Object.entries({
  'deleting files': (pool) => Promise.all([...pool.expected.keys()].map((name) => pool.remove(name))),
  'adding a disk': (pool) => pool.admin.addDisks([pool.blankDisk('new', 24 * MiB)]),
})) {
  test(`${advice} gives a spare that had no room its refresh, although every disk sleeps`, async (t) => {
    const pool = await source.crash({ idleSeconds: 5, headIdleSeconds: 5 });
    const { budget, checkpointer } = pool.engine;
    await pool.put('newest', bytesOf(1, 5 * KiB));
    budget.affordsSpare = () => false;
    await pool.run(() => checkpointer.run({ spare: 'now' }));
    await pool.wait(hourMs);
    t.regex(pool.status.problems.join(), /no room for it; delete files or add a disk/);
    t.true(pool.status.disks.every(({ power }) => power === 'standby'));
    await pool.run(() => follow(pool));
    delete budget.affordsSpare;
    await pool.wait(60_000);
    t.deepEqual(pool.status.problems, []);
  });
}

test('a spare that cannot fit is not copied in part at each checkpoint', async (t) => {
  const before = await DrivenPool.create({ sizes: [16 * MiB, 256 * MiB], options: { spare: false } });
  await before.run(() => fill(before.pool, 'f', { dataBytes: 0, xattrBytes: 3 * KiB, leftBytes: 48 * MiB }));
  await before.close();
  const pool = await before.crash({ spare: true });
  await pool.wait(60_000);
  const { counts } = pool.disks[0];
  const { writes } = counts;
  await pool.run(() => pool.engine.checkpointer.run({ spare: 'now' }));
  t.deepEqual([pool.engine.spare.trouble, counts.writes - writes], ['no room', 0]);
});

test('the first spare takes nothing of what df has offered', async (t) => {
  const before = await DrivenPool.create({ sizes: [32 * MiB, 32 * MiB], options: { spare: false } });
  await before.run(() => fill(before.pool, 'f', { dataBytes: 0, xattrBytes: 3 * KiB, leftBytes: 32 * MiB }));
  await before.close();
  const freeBytes = async (options) => {
    const pool = await before.crash({ spare: true, ...options });
    await pool.wait(60_000);
    return [pool.engine.spare.refreshes > 0, Math.round(pool.journal.space().freeBytes / (256 * KiB))];
  };
  const [, offered] = await freeBytes({ readOnly: true });
  t.deepEqual(await freeBytes({}), [true, offered]);
});

test('a meta device has the index as of the last checkpoint, serves its reads, and may be lost', async (t) => {
  let pool = await DrivenPool.create({
    sizes: [16 * MiB, 24 * MiB],
    helpers: { meta: 16 * MiB },
    options: { idleSeconds: 5 },
  });
  await pool.fillUpTo(1);
  await pool.run(async () => {
    for (let nth = 0; nth < 300; nth++) await pool.files.symlink(rootId, `name${nth}`, 't'.repeat(2000), root);
  });
  await pool.wait(60_000);
  const headless = await pool.crashWith({ without: ['disk1'], acceptLoss: true });
  t.truthy(await headless.inoOf('name299'));
  t.deepEqual(await (await pool.crashWith({ without: ['meta'] })).faults(), []);

  pool = await pool.remount();
  const [onHead, onMeta] = ['disk1', 'meta'].map((path) => trace(pool.diskAt(path)));
  for (let nth = 0; nth < 300; nth++) await pool.inoOf(`name${nth}`);
  t.true(onHead.length === 0 && onMeta.length > 20);
});

test('a meta device that fills up loses nothing', async (t) => {
  const pool = await DrivenPool.create({ sizes: [160 * MiB, 160 * MiB], helpers: { meta: 16 * MiB } });
  await pool.run(async () => {
    for (let nth = 0; nth < 5000; nth++) await pool.files.symlink(rootId, `name${nth}`, 't'.repeat(4000), root);
  });
  await pool.close();
  for (const lost of ['disk0', 'meta']) {
    const after = await pool.crashWith({ without: [lost], acceptLoss: true });
    t.is((await after.run(() => walk(after.journal))).named.size, 5001);
  }
});

test('errors, damage and the last scrub last across mounts, until they are dealt with', async (t) => {
  let pool = await source.crash();
  const [name] = namesOn[1];
  pool.diskAt('disk1').rot(await pool.offsetOf(name));
  const faults = [];
  pool.admin.onFirstFault((...fault) => faults.push(fault));
  await pool.run(() => pool.admin.scrub(quietly));
  t.deepEqual(faults, [['disk1', 'checksum', await pool.inoOf(name)]]);
  pool = await pool.crash();
  t.like(pool.status, { health: 'degraded', damagedFiles: 1, lastScrub: { damagedFiles: 1 } });
  t.true(pool.status.disks[1].checksumErrors > 0);
  await pool.put(name, pool.expected.get(name));
  await pool.run(() => pool.admin.clearErrors());
  pool = await pool.crash();
  t.like(pool.status, { health: 'healthy', damagedFiles: 0 });
  t.is(pool.status.disks[1].checksumErrors, 0);
});

test('space that the spare still names is not reused after a crash', async (t) => {
  const first = await DrivenPool.create({ sizes: Array(3).fill(16 * MiB), options: { idleSeconds: 5 } });
  await first.fillUpTo(1);
  await first.run(() => first.admin.clean(false, quietly));
  await first.wait(60_000);
  const names = await first.namesOn(0);
  const [{ area }] = await first.placesOf(names[2]);
  for (const name of names) await first.remove(name);
  await first.run(() => first.files.syncAll().then(() => first.engine.checkpointer.request()));
  const { areas } = (await first.crash()).engine.chain.link(0);
  t.deepEqual([areas.live[area], areas.use[area]], [0, Use.data]);
});

test('a removal of the missing disks is refused if another has failed since the command was given', async (t) => {
  const pool = await source.crashWith({ without: ['disk0'] });
  const working = workingIn(pool.status);
  pool.diskAt('disk1').vanished = true;
  await pool.run(() => pool.engine.chain.link(1).answers());
  const removing = pool.run(() => pool.admin.removeDisks([missingDisks], quietly, true, working));
  await t.throwsAsync(removing, { message: /^disk1 has failed since/ });
  t.is(pool.engine.chain.dataLinks.length, 3);
});
