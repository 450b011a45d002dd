// A mounted pool gains and loses mirrors, and its links grow and shrink.
import test from 'ava';
import { missingDisks } from '../../journal/api/pool-admin.js';
import { sleep } from '../../layout/base/host.js';
import { hasLabel } from '../simulator/shelf.js';
import { DrivenPool, quietly } from '../support/driven-pool.js';
import { MiB } from '../support/simulated-pool.js';
import { SimulatedHost } from '../support/virtual-clock.js';

const source = await DrivenPool.create({ sizes: [24 * MiB, 24 * MiB] });
await source.putMany('file', 8, MiB);
await source.close();

test('one link becomes a mirror and a single disk again', async (t) => {
  const pool = await source.crash();
  await pool.run(() => pool.admin.attachDisk('disk0', pool.blankDisk('new', 24 * MiB), quietly));
  t.deepEqual([pool.status.problems, await (await pool.crashWith({ without: ['disk0'] })).faults()], [[], []]);
  await pool.run(() => pool.admin.detachDisk('disk0', quietly));
  const after = await pool.crashWith({ without: ['disk0'], degraded: false });
  t.deepEqual([after.status.problems, await after.faults()], [[], []]);
  await t.throwsAsync(
    after.run(() => after.admin.detachDisk('new', quietly)),
    { message: /no partner/ },
  );
});

test('a mirror whose member is gone for good goes on as a single disk', async (t) => {
  const mirror = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB], format: { mirror: true } });
  const pool = await mirror.crashWith({ without: ['disk0'] });
  await pool.run(() => pool.admin.removeDisks([missingDisks], quietly));
  t.is((await pool.crash({ degraded: false })).status.health, 'healthy');
});

for (const [how, change] of [
  ['a larger replacement', (pool) => pool.admin.replaceDisk('disk0', pool.blankDisk('new', 64 * MiB), quietly)],
  ['a disk that has grown', (pool) => ((pool.diskAt('disk0').sizeBytes = 64 * MiB), pool.admin.growDisk('disk0'))],
]) {
  test(`${how} gives its space at once`, async (t) => {
    const pool = await source.crash();
    const before = pool.status.totalBytes;
    await pool.run(() => change(pool));
    t.true(pool.status.totalBytes - before > 30 * MiB);
    await pool.putMany('more', Math.floor(pool.status.freeBytes / MiB) - 3, MiB);
    const after = await pool.crashWith({ without: pool.states.disk0 ? [] : ['disk0'], degraded: false });
    t.deepEqual(await after.faults(), []);
  });
}

test('a smaller replacement works if the data fits, and is refused if not', async (t) => {
  const pool = await source.crash();
  const replace = (path) => pool.run(() => pool.admin.replaceDisk('disk0', pool.blankDisk(path, 16 * MiB), quietly));
  await pool.putMany('more', Math.floor(pool.status.freeBytes / MiB) - 2, MiB);
  await t.throwsAsync(replace('first'), { code: 'ENOSPC', message: /bytes short/ });
  for (let nth = 0; nth < 8; nth++) await pool.remove(`file${nth}`);
  await replace('second');
  const after = await pool.crashWith({ without: ['disk0', 'first'], degraded: false });
  t.deepEqual([after.status.problems, await after.faults()], [[], []]);
});

test('no checkpoint during a detach leaves a mirror that lacks a member', async (t) => {
  const pool = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB], format: { mirror: true } });
  await pool.putMany('file', 4, MiB);
  const crashes = [];
  const { anchors } = pool.engine;
  const replace = anchors.replace.bind(anchors);
  anchors.replace = (...args) => sleep(pool.host.clock, 2000).then(() => replace(...args));
  pool.engine.checkpointer.anchored.listen(() =>
    crashes.push(pool.disks.filter(hasLabel).map((disk) => disk.afterPowerLoss())),
  );
  await pool.run(async () => {
    let isDone = false;
    const detaching = pool.admin.detachDisk('disk1', quietly).finally(() => (isDone = true));
    while (!isDone) await pool.engine.checkpointer.run({ isRearranged: true });
    await detaching;
  });
  t.true(crashes.length > 1);
  for (const disks of crashes) {
    const host = new SimulatedHost(1);
    await DrivenPool.mount(
      host,
      disks.map((disk) => disk.afterPowerLoss(host)),
    );
  }
});

for (const [fault, message, state] of [
  ['failedWrite', /^disk1 failed while it was being prepared .*run the command again/, 'ok'],
  ['failedFlush', /can grow only while all its disks are there/, 'failed'],
]) {
  test(`a ${fault} stops a link from growing, and the command can be run again`, async (t) => {
    const format = { mirror: true, logBytes: MiB, groupBytes: 5 * MiB };
    const pool = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB], format });
    await pool.putMany('file', 2, MiB);
    for (const disk of pool.disks) disk.sizeBytes = 32 * MiB;
    const disk = pool.diskAt('disk1');
    // The first read is of a log to be, which then turns out not to be blank.
    disk.read = async (_, into) => {
      delete disk.read;
      disk.faults[fault] = 1;
      into.fill(1);
    };
    const grow = () => pool.run(() => pool.admin.growDisk('disk0'));
    await t.throwsAsync(grow(), { message });
    t.is(pool.states.disk1, state);
    disk.faults[fault] = 0;
    if (state === 'failed') await pool.giveBack('disk1');
    else await grow();
    t.deepEqual([pool.status.problems, pool.status.totalBytes > 16 * MiB, await pool.faults()], [[], true, []]);
  });
}

for (const fault of ['failedWrite', 'failedFlush']) {
  test(`a ${fault} on a disk that is being added names that disk, and another can be added`, async (t) => {
    const pool = await DrivenPool.create({ sizes: [16 * MiB] });
    await pool.putMany('file', 2, MiB);
    const add = (disk) => pool.run(() => pool.admin.addDisks([disk]));
    const bad = pool.blankDisk('bad', 16 * MiB);
    bad.faults[fault] = 1;
    await t.throwsAsync(add(bad), { message: /^bad failed while it was being prepared .*try another disk/ });
    await add(pool.blankDisk('good', 16 * MiB));
    t.deepEqual([pool.status.problems, pool.status.links.length, await pool.faults()], [[], 2, []]);
  });
}
