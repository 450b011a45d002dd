// Mirrors: either member may rot, fail or go missing, and a member that missed a write is never trusted.
import test from 'ava';
import { bytesOf, diskOffsetOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { KiB, MiB } from '../support/simulated-pool.js';

async function mirrored(links = 1) {
  const pool = await DrivenPool.create({ sizes: Array(2 * links).fill(16 * MiB), format: { mirror: true } });
  await pool.putMany('film', 2, 400 * KiB);
  await pool.putMany('mail', 3, 9 * KiB);
  return pool;
}

const scrub = (pool) => pool.run(() => pool.admin.scrub(quietly));

const mountWithout = (pool, ...without) => pool.crashWith({ without });
const mountWith = (pool, other) => pool.crashWith({ others: [other] });

for (const damage of ['rot', 'breakSector']) {
  test(`a read that meets ${damage} is served from the partner, and repairs it`, async (t) => {
    const pool = await (await mirrored()).remount();
    for (const name of pool.expected.keys()) pool.headDisk[damage]((await pool.offsetOf(name)) + 5000);
    t.deepEqual([await pool.faults(), pool.status.health], [[], 'healthy']);
    t.deepEqual(await (await mountWithout(pool, pool.status.disks[1].path)).faults(), []);
  });
}

for (const [nth, partner] of [
  [0, 'disk1'],
  [1, 'disk0'],
] as const) {
  test(`scrub repairs rot all over member ${nth}`, async (t) => {
    const pool = await (await mirrored()).remount();
    for (const offset of pool.disks[nth].writtenBlocks()) pool.disks[nth].rot(offset + 40);
    const report = await scrub(pool);
    t.like(report, { damaged: [], damagedNodes: 0 });
    t.true(report.repaired > 0);
    t.is((await scrub(pool)).repaired, 0);
    t.deepEqual(await (await mountWithout(pool, partner)).faults(), []);
  });

  test(`member ${nth} drops out under load with no error, and is stale when it returns`, async (t) => {
    const pool = await mirrored();
    pool.host.clock.after(30, () => (pool.disks[nth].vanished = true));
    await pool.run(() => Promise.all([pool.putMany('bulk', 3, 300 * KiB), pool.putMany('late', 20, KiB)]));
    t.deepEqual([await pool.faults(), pool.status.health, pool.host.warnings.length], [[], 'degraded', 1]);

    const back = await pool.crash();
    t.deepEqual(back.states, { [`disk${nth}`]: 'stale', [partner]: 'ok' });
    await t.throwsAsync(mountWithout(back, partner), { message: /out of date/ });
    t.deepEqual(await back.faults(), []);
    await back.wait(30_000);
    t.is(back.status.health, 'healthy');
    t.deepEqual(await (await mountWithout(back, partner)).faults(), []);
  });

  test(`replacing rotten member ${nth} copies none of its rot`, async (t) => {
    const pool = await (await mirrored()).remount();
    for (const name of pool.expected.keys()) pool.disks[nth].rot((await pool.offsetOf(name)) + 5000);
    await pool.run(() => pool.admin.replaceDisk(`disk${nth}`, pool.blankDisk('new', 16 * MiB), quietly));
    t.deepEqual(await (await mountWithout(pool, 'disk0', 'disk1')).faults(), []);
  });
}

test('a missing or unreadable member needs -o degraded, and replacing it makes the pool whole', async (t) => {
  const { disks, mount } = (await mirrored()).snapshot();
  disks[0].vanished = true;
  await t.throwsAsync(mount({}, [disks[1]]), { code: 'EINVAL', message: /partner of disk1 is missing/ });
  await t.throwsAsync(mount(), { code: 'EIO', message: /disk0 cannot be read/ });
  const pool = await mount({ degraded: true });
  await pool.put('late', bytesOf(1, KiB));
  t.deepEqual(pool.states, { disk1: 'ok', '': 'missing' });
  await pool.run(() => pool.admin.replaceDisk(undefined, pool.blankDisk('new', 20 * MiB), quietly));
  t.is(pool.status.health, 'healthy');
  pool.disks[1].vanished = true;
  await pool.put('later', bytesOf(2, KiB));
  t.deepEqual(await (await mountWithout(pool, 'disk0', 'disk1')).faults(), []);
});

test('a replacement that is too small or fails changes nothing', async (t) => {
  const pool = await mirrored();
  const replace = (disk) => pool.run(() => pool.admin.replaceDisk('disk0', disk, quietly));
  await t.throwsAsync(replace(pool.blankDisk('small', 15 * MiB)), { code: 'EINVAL', message: /too small/ });
  const dying = pool.blankDisk('dying', 16 * MiB);
  dying.onWrite = () => (dying.vanished = dying.counts.writes > 6);
  await t.throwsAsync(replace(dying), { code: 'EIO', message: /dying failed/ });
  t.deepEqual(pool.states, { disk0: 'ok', disk1: 'ok' });
  t.deepEqual(await (await mountWithout(pool, 'disk1', 'small', 'dying')).faults(), []);
});

test('a replacement that a crash left with three members can be followed by another', async (t) => {
  const trusted = (pool) => pool.status.disks.filter(({ state }) => state === 'ok').length;
  const replace = async (pool, path) => {
    let crash;
    pool.host.clock.betweenSteps = () => {
      t.true(trusted(pool) <= 3, 'a label lists three members at most');
      if (trusted(pool) === 3) crash = pool.engine.checkpointer.busy ? pool.snapshot() : crash;
    };
    await pool.run(() => pool.admin.replaceDisk('disk0', pool.blankDisk(path, 16 * MiB), quietly));
    return crash;
  };
  const pool = await (await replace(await mirrored(), 'new')).mount();
  t.is(trusted(pool), 3);
  await replace(pool, 'newer');
  t.deepEqual(await (await mountWithout(pool, 'disk0', 'disk1', 'new')).faults(), []);
});

test('members that were each written without the other are refused', async (t) => {
  const pool = await mirrored();
  const [left, right] = [await mountWithout(pool, 'disk1'), await mountWithout(pool, 'disk0')];
  await left.put('left', bytesOf(1, KiB));
  await right.put('right', bytesOf(2, KiB));
  await t.throwsAsync(mountWith(left, right.disks[0]), { code: 'EINVAL', message: /diverged/ });
});

test('a diverged member that is taken back as a replacement brings none of its records', async (t) => {
  const pool = await mirrored();
  const [left, right] = [await mountWithout(pool, 'disk1'), await mountWithout(pool, 'disk0')];
  await right.putMany('right', 50, KiB);
  const returned = right.disks[0].afterPowerLoss(left.host);
  left.disks.push(returned);
  await left.run(() => left.admin.replaceDisk(undefined, returned, quietly));
  await left.put('left', bytesOf(1, KiB));
  const after = await left.crash();
  t.deepEqual([await after.faults(), after.status.problems, await after.get('right1')], [[], [], undefined]);
});

test('a stale member keeps its own copy of a sector that its partner cannot read', async (t) => {
  const pool = await mirrored();
  const degraded = await mountWithout(pool, 'disk1');
  degraded.disks[0].breakSector((await pool.offsetOf('film0')) + 50_000);
  const back = await mountWith(degraded, pool.disks[1]);
  await back.wait(60_000);
  t.deepEqual([back.status.health, await back.faults()], ['healthy', []]);
});

test('when the last member fails, nothing more is acknowledged', async (t) => {
  const pool = await mirrored();
  for (const disk of pool.disks) disk.vanished = true;
  await t.throwsAsync(pool.put('late', bytesOf(1, KiB)), { code: 'EIO' });
  await t.throwsAsync(pool.put('later', bytesOf(1, KiB)), { code: 'EROFS' });
  t.like(pool.status, { health: 'failed', readOnly: true });
  t.deepEqual(await (await pool.crash()).faults(), []);
});

test('a body member that the pool went on without is refused in place of its partner', async (t) => {
  const pool = await mirrored(2);
  const degraded = await mountWithout(pool, 'disk3');
  const { host, disks, mount } = degraded.snapshot();
  const swapped = [disks[0], disks[1], pool.disks[3].afterPowerLoss(host)];
  await t.throwsAsync(mount({ degraded: true }, swapped), { code: 'EINVAL', message: /disk3 is out of date/ });
});

test('a member that caught up just before a crash can stand alone later', async (t) => {
  const pool = await mirrored();
  const back = await mountWith(await mountWithout(pool, 'disk1'), pool.disks[1]);
  let crash;
  const { checkpointer } = back.engine;
  back.host.clock.betweenSteps = () => {
    if (back.status.health === 'healthy' && checkpointer.busy) crash ??= back.snapshot();
  };
  await back.wait(30_000);
  const whole = await crash.mount();
  t.is(whole.status.health, 'healthy');
  await whole.close();
  t.deepEqual(await (await mountWithout(whole, 'disk0')).faults(), []);
});

test('a record that reached one member only is completed on the other', async (t) => {
  const pool = await mirrored();
  const place = await pool.offsetOf('mail2');
  for (const nth of [0, 1]) {
    const { disks, mount } = pool.snapshot();
    for (const at of [-8000, -4000, 5000]) disks[nth].rot(place + at);
    t.deepEqual(await (await mountWithout(await mount(), `disk${1 - nth}`)).faults(), []);
  }
});

test('scrub names exactly the files that no member can give', async (t) => {
  const pool = await (await mirrored()).remount();
  for (const name of ['film1', 'mail0']) for (const disk of pool.disks) disk.rot((await pool.offsetOf(name)) + 5000);
  // Each member has a good copy of the chunk that the other has lost.
  for (const [nth, disk] of pool.disks.entries()) disk.rot((await pool.offsetOf('film0')) + nth * 20_000);
  t.deepEqual((await scrub(pool)).damaged.sort(), [await pool.inoOf('film1'), await pool.inoOf('mail0')]);
  t.deepEqual(await pool.wrongFiles(), ['film1: EIO', 'mail0: EIO']);
});

for (const [name, meetRot] of Object.entries({ read: (pool) => pool.wrongFiles(), scrub })) {
  test(`a ${name} does not copy rot to a partner that fails every read for a while`, async (t) => {
    const first = await DrivenPool.create({ sizes: [32 * MiB, 32 * MiB], format: { mirror: true } });
    await first.put('film', bytesOf(1, 3 * MiB));
    const pool = await first.remount();
    pool.diskAt('disk0').rot(diskOffsetOf((await pool.extentsOf('film'))[10].blob.address) + 20_000);
    const { faults } = pool.diskAt('disk1');
    faults.failedRead = 1;
    await meetRot(pool);
    faults.failedRead = 0;
    await scrub(pool);
    t.deepEqual(await pool.wrongFiles(), []);
  });
}

test('a member that has grown and then goes missing is described with its new size', async (t) => {
  const pool = await mirrored();
  for (const disk of pool.disks) {
    disk.sizeBytes = 48 * MiB;
    await pool.run(() => pool.admin.growDisk(disk.path));
  }
  await pool.close();
  const { disks } = (await mountWithout(pool, 'disk1')).status;
  t.is(disks.find(({ state }) => state === 'missing').drive.sizeBytes, 48 * MiB);
});
