// The RAM cache outlasts a scan, and the flash cache may be damaged or lost at no cost but speed.
import test from 'ava';
import { claimFlash } from '../../layout/cache/flash-cache.js';
import { bytesOf, DrivenPool } from '../support/driven-pool.js';
import { SimulatedDisk } from '../support/simulated-disk.js';
import { KiB, MiB } from '../support/simulated-pool.js';
import { SimulatedHost } from '../support/virtual-clock.js';

const source = await DrivenPool.create();
await source.put('hot', bytesOf(1, 512 * KiB));
await source.put('film', bytesOf(2, 8 * MiB));
await source.close();

async function readsDuring(pool, work) {
  const { counts } = pool.disks[0];
  const before = counts.reads;
  await work();
  return counts.reads - before;
}

for (const [pace, pauseMs] of [
  ['fast', 0],
  ['slow', 600],
]) {
  test(`a ${pace} scan leaves what is in steady use in RAM, and the cache within its size`, async (t) => {
    const pool = await source.crash({ cacheBytes: 8 * MiB });
    await pool.get('hot');
    await pool.wait(5000);
    await pool.get('hot');
    for (let at = 0; at < 8 * MiB; at += 128 * KiB) {
      await pool.get('film', at, 128 * KiB);
      await pool.wait(pauseMs);
    }
    t.is(await readsDuring(pool, () => pool.get('hot')), 0);
    t.true((await readsDuring(pool, () => pool.get('film'))) > 0);
    t.true(pool.status.cache.bytes <= 8 * MiB);
  });
}

/** All its files have been read once, and are on flash but no longer in RAM. */
async function withWarmFlash() {
  const { host, mount } = source.snapshot();
  const flash = new SimulatedDisk(host, 'flash', 32 * MiB);
  await host.clock.run(claimFlash(flash, host));
  const pool = await mount({ flash, cacheBytes: 0 });
  await pool.wrongFiles();
  await pool.wait(5000);
  return { pool, flash };
}

test('flash serves what RAM has lost, and never what has been overwritten', async (t) => {
  const { pool } = await withWarmFlash();
  t.is(await readsDuring(pool, async () => t.deepEqual(await pool.wrongFiles(), [])), 0);
  t.true(pool.status.cache.flashHits > 0);
  for (let round = 0; round < 4; round++) await pool.put('film', bytesOf(10 + round, 8 * MiB));
  t.deepEqual(await pool.faults(), []);
});

test('a corrupt flash cache loses nothing', async (t) => {
  const { pool, flash } = await withWarmFlash();
  for (const offset of flash.writtenBlocks().filter((_, nth) => nth % 5 === 0)) flash.rot(offset + 99);
  t.true((await readsDuring(pool, async () => t.deepEqual(await pool.faults(), []))) > 0);
  t.is(pool.status.health, 'healthy');
});

test('a flash cache that vanishes gives one warning, and loses nothing', async (t) => {
  const { pool, flash } = await withWarmFlash();
  flash.vanished = true;
  await pool.put('new', bytesOf(3, MiB));
  t.deepEqual(await pool.faults(), []);
  t.is(pool.host.warnings.length, 1);
  t.regex(pool.host.warnings[0], /flash cache is off/);
});

test('a used flash cache is taken again, and a device that holds anything else is refused untouched', async (t) => {
  const { pool, flash } = await withWarmFlash();
  await t.notThrowsAsync(pool.run(() => claimFlash(flash, pool.host)));

  const host = new SimulatedHost(1);
  const refusal = (disk, code) =>
    t.throwsAsync(host.clock.run(claimFlash(disk, host)), { code, message: /other|small/ });
  const holding = (offset) => {
    const disk = new SimulatedDisk(host, 'ssd', 8 * MiB);
    disk.rot(offset);
    return disk;
  };
  for (const disk of [holding(510), holding(64 * KiB), holding(8 * MiB - 1), source.disks[0].reopened(host)]) {
    await refusal(disk, 'EEXIST');
    t.is(disk.counts.writes, 0);
  }
  await refusal(new SimulatedDisk(host, 'ssd', MiB), 'EINVAL');
});

test('the flash cache outlasts a clean remount, and no other', async (t) => {
  for (const isClean of [true, false]) {
    const { pool, flash } = await withWarmFlash();
    if (isClean) await pool.close();
    const { host, mount } = pool.snapshot();
    const next = await mount({ flash: flash.afterPowerLoss(host) });
    t.is((await readsDuring(next, async () => t.deepEqual(await next.wrongFiles(), []))) === 0, isClean);
  }
});

test('drained data keeps its place on flash', async (t) => {
  const { pool } = await withWarmFlash();
  await pool.putMany('mail', 20, 20 * KiB);
  await pool.wait(30_000);
  await pool.get('film');
  t.false(await pool.isLogged('mail3'));
  t.is(await readsDuring(pool, () => pool.get('mail3')), 0);
});

test("of data that was read as often, flash keeps the head's rather than the body's", async (t) => {
  const { host, mount } = (await DrivenPool.create({ sizes: [32 * MiB, 32 * MiB] })).snapshot();
  const pool = await mount({ flash: new SimulatedDisk(host, 'flash', 6 * MiB), cacheBytes: 0 });
  const old = ['a', 'b', 'c', 'd', 'e', 'f'];
  for (const name of old) await pool.put(name, bytesOf(1, 2 * MiB));
  await pool.run(() => pool.engine.rotation.moveTo(pool.engine.chain.link(1)));
  await pool.put('new', bytesOf(2, 2 * MiB));
  await pool.wait(30_000);
  for (const name of old.toSpliced(3, 0, 'new')) await pool.get(name);
  const { counts } = pool.disks[1];
  const before = counts.reads;
  await pool.get('new', 0, MiB);
  t.is(counts.reads, before);
});

test('small files that lie together are read ahead', async (t) => {
  let pool = await DrivenPool.create();
  await pool.putMany('small', 300, 5 * KiB, { sync: false });
  pool = await pool.remount({ cacheBytes: 32 * MiB });
  t.true((await readsDuring(pool, async () => t.deepEqual(await pool.wrongFiles(), []))) < 30);
});
