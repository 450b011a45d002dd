// Disks sleep, and only a read of their data wakes them. The disks here take eight seconds to spin up.
import test from 'ava';
import { rootId } from '../../journal/api/keys.js';
import { sleep } from '../../layout/base/host.js';
import { bytesOf, callsOf, DrivenPool } from '../support/driven-pool.js';
import { KiB, MiB, root } from '../support/simulated-pool.js';

const spinUpMs = 8000;
const minuteMs = 60_000;

/** Makes a disk a device that obeys `standby`, and whose next call then waits for a spin-up. */
function giveSpindle(disk, clock) {
  let turning = Promise.resolve();
  Object.assign(disk, { kind: 'device', stopped: false, spinUps: 0, commands: 0 });
  for (const kind of ['read', 'write', 'flush']) {
    const perform = disk[kind].bind(disk);
    disk[kind] = (offset, buffer) => {
      if (disk.stopped) {
        disk.stopped = false;
        disk.spinUps++;
        turning = sleep(clock, spinUpMs);
      }
      return turning.then(() => perform(offset, buffer));
    };
  }
}

async function standby(disk) {
  disk.commands++;
  disk.stopped = true;
}

async function mountOnSpindles(source, options = {}) {
  const { host, disks, mount } = source.snapshot();
  for (const disk of disks) giveSpindle(disk, host.clock);
  const pool = await mount({ idleSeconds: 2, cacheBytes: 0, standby, ...options });
  await pool.wait(15_000);
  return pool;
}

/** Files on links 0 and 1 under an index far larger than the cache, and the head on link 2. */
async function build(sizes, format = {}) {
  const pool = await DrivenPool.create({ sizes: sizes.map((size) => size * MiB), format });
  await pool.run(async () => {
    const { ino } = await pool.files.mkdir(rootId, 'tree', 0o755, root);
    for (let nth = 0; nth < 600; nth++) await pool.files.symlink(ino, `link${nth}`, 'x'.repeat(500), root);
  });
  await pool.fillUpTo(pool.engine.chain.links.length - 1);
  await pool.wait(30_000);
  const names = [await pool.namesOn(0), await pool.namesOn(1)];
  await pool.close();
  return { pool, names };
}

const chain = await build([16, 16, 64]);
const stopped = ({ disks }) => disks.map((disk) => disk.stopped);
const spinUps = ({ disks }) => disks.map((disk) => disk.spinUps);

test('body disks stop once idle, the head stays awake, and status says so', async (t) => {
  const pool = await mountOnSpindles(chain.pool);
  t.deepEqual(stopped(pool), [true, true, false]);
  t.deepEqual(
    pool.status.disks.map(({ role, power, simulated }) => `${role} ${power} ${simulated}`),
    ['body standby false', 'body standby false', 'head active false'],
  );
  t.deepEqual(stopped(await mountOnSpindles(chain.pool, { idleSeconds: 0 })), [false, false, false]);
});

test('taking, listing, cloning from and deleting snapshots wakes nothing', async (t) => {
  const pool = await mountOnSpindles(chain.pool);
  const [[first, second], [third]] = chain.names;
  const before = pool.disks.slice(0, 2).map(callsOf);
  await pool.takeSnapshot('one');
  await pool.clone(first, 'copy');
  await pool.remove(second);
  await pool.remove(third);
  await pool.clone(`.snapshots/one/${second}`, 'restored');
  await pool.takeSnapshot('two');
  t.like(await pool.run(() => pool.files.volumes.list()), [{ snapshots: 2, heldBytes: 2 * MiB }]);
  await pool.deleteSnapshot('one');
  await pool.wait(30 * minuteMs);
  t.deepEqual(pool.disks.slice(0, 2).map(callsOf), before);
  t.deepEqual(await (await pool.crash({ standby: undefined })).faults(), []);
});

test('listing, renaming, deleting, overwriting, appending, syncing and checkpoints wake nothing', async (t) => {
  const pool = await mountOnSpindles(chain.pool);
  const { files } = pool;
  const [[overwritten, appended, renamed], [removed, truncated]] = chain.names;
  const before = pool.disks.slice(0, 2).map(callsOf);
  const list = async (ino) => {
    let count = 0;
    for (let page, at = 0; (page = await files.readdirPlus(ino, at, 64)).length > 0; at = page.at(-1).next) {
      for (const entry of page) count += entry.name === 'tree' ? await list(entry.ino) : 1;
    }
    return count;
  };
  await pool.run(async () => {
    t.true((await list(rootId)) > 600 + pool.expected.size);
    t.true(files.statfs().freeBlocks > 0);
    t.like(await pool.admin.locate({ list: await pool.inoOf(removed) }), [{ paths: ['disk1'], asleep: true }]);
    await files.rename(rootId, renamed, rootId, 'moved', 0);
    await files.rename(rootId, 'moved', rootId, renamed, 0);
    await pool.remove(removed);
    await files.setattr(await pool.inoOf(truncated), { size: 12_345 });
    pool.expected.set(truncated, pool.expected.get(truncated).subarray(0, 12_345));
    await pool.put(overwritten, bytesOf(1, 100), { at: 5001 });
    await pool.put(overwritten, bytesOf(2, 300 * KiB), { at: 70_001 });
    await pool.put(appended, bytesOf(3, 100), { at: MiB });
    await pool.putMany('mail', 100, 16 * KiB);
    await pool.put('new', bytesOf(4, 3 * MiB));
  });
  await pool.wait(30 * minuteMs);
  t.true(pool.status.checkpoints > 0 && pool.status.logs.drainedBytes > 0);
  t.deepEqual(pool.disks.slice(0, 2).map(callsOf), before);
  t.deepEqual(await (await pool.crash({ standby: undefined })).faults(), []);
});

test('an unused pool does no I/O, and only repeats the standby command', async (t) => {
  const pool = await mountOnSpindles(chain.pool);
  await pool.put('mail', bytesOf(1, KiB));
  // The spare catches up on the first day.
  await pool.wait(25 * 60 * minuteMs);
  const [before, { commands }] = [pool.disks.map(callsOf), pool.disks[0]];
  await pool.wait(24 * 60 * minuteMs);
  t.deepEqual(pool.disks.map(callsOf), before);
  t.true(pool.disks[0].commands > commands && pool.disks[0].commands < commands + 9);
});

test("another program's I/O shows a drive as awake, keeps it so, and counts toward its budget", async (t) => {
  let others = 0;
  const ioCount = (disk) => callsOf(disk) + (disk.path === 'disk0' ? others : 0);
  const pool = await mountOnSpindles(chain.pool, { ioCount, idleSeconds: 10, spinUpsPerDay: 2 });
  const state = () => [pool.status.disks[0].power, pool.disks[0].commands];
  await pool.wait(minuteMs);
  for (let second = 0; second < 100; second++, others++) await pool.wait(1000);
  t.deepEqual(state(), ['active', 1]);
  await pool.wait(minuteMs);
  t.deepEqual(state(), ['standby', 2]);
  others++;
  await pool.wait(60 * minuteMs);
  t.deepEqual(state(), ['active', 2]);
});

test('freed space is discarded once its disk is awake, and never wakes it', async (t) => {
  const pool = await mountOnSpindles(chain.pool);
  const [kept, ...doomed] = await pool.namesOn(0);
  const { counts } = pool.disks[0];
  const before = counts.discardedBytes;
  for (const name of doomed) await pool.remove(name);
  await pool.wait(minuteMs);
  t.deepEqual([pool.disks[0].spinUps, counts.discardedBytes], [0, before]);
  await pool.get(kept);
  await pool.close();
  t.true(counts.discardedBytes > before + MiB);
});

/** The longest of the syncs that are made, one after another, until `work` ends. */
function slowestSyncDuring(pool, work) {
  return pool.run(async () => {
    let [done, slowestMs] = [false, 0];
    const working = work().finally(() => (done = true));
    while (!done) {
      slowestMs = Math.max(slowestMs, await pool.timed(() => pool.put('mail', bytesOf(1, KiB))));
      await pool.wait(100);
    }
    await working;
    return slowestMs;
  });
}

test('a read wakes only its own disk, is named as the cause, and delays no sync', async (t) => {
  const pool = await mountOnSpindles(chain.pool);
  const name = chain.names[1][0];
  const slowestMs = await slowestSyncDuring(pool, async () => {
    t.true((await pool.timed(async () => t.deepEqual(await pool.get(name), pool.expected.get(name)))) >= spinUpMs);
  });
  t.true(slowestMs < spinUpMs / 8);
  t.deepEqual(spinUps(pool), [0, 1, 0]);
  t.like(pool.status.disks[1], { spinUps: 1, lastWakeId: await pool.inoOf(name) });
});

async function twoEmptyLinks(options = {}) {
  return mountOnSpindles(await DrivenPool.create({ sizes: [24 * MiB, 24 * MiB] }), options);
}

test('the next link is woken before the head fills, but not long before, and the old head then sleeps', async (t) => {
  const pool = await twoEmptyLinks({ idleSeconds: 60 });
  await pool.wait(2 * minuteMs);
  let [wokeAtMs, slowestMs] = [undefined, 0];
  for (let nth = 0; pool.engine.chain.head.number === 0; nth++) {
    slowestMs = Math.max(slowestMs, await pool.timed(() => pool.put(`film${nth}`, bytesOf(nth, 300 * KiB))));
    if (pool.disks[1].spinUps > 0) wokeAtMs ??= pool.host.clock.now();
    await pool.wait(1000);
  }
  t.true(slowestMs < spinUpMs / 4);
  t.true(pool.host.clock.now() - wokeAtMs < minuteMs);
  await pool.wait(3 * minuteMs);
  t.deepEqual(stopped(pool), [true, false]);
  t.deepEqual(spinUps(pool), [0, 1]);
  t.is(pool.status.links[0].indexBytes, 0);
});

test('a writer that fills the head before the next link is turning delays no sync', async (t) => {
  const pool = await twoEmptyLinks({ idleSeconds: 10 });
  t.true((await slowestSyncDuring(pool, () => pool.putMany('film', 26, MiB))) < spinUpMs / 4);
  t.is(pool.engine.chain.head.number, 1);
});

async function wakesUnderPolling(options, everyMs, reads) {
  const pool = await mountOnSpindles(chain.pool, options);
  for (let nth = 0; nth < reads; nth++) {
    await pool.get(chain.names[0][0], ((5 * nth) % 32) * 32 * KiB, KiB);
    await pool.wait(everyMs);
  }
  return pool;
}

test('a disk that keeps being woken backs off', async (t) => {
  const [wakes] = spinUps(await wakesUnderPolling({}, 10_000, 20));
  t.true(wakes >= 2 && wakes <= 5, `${wakes} wakes`);
});

test('a disk stays awake once its daily budget is spent, and sleeps again a day later', async (t) => {
  const pool = await wakesUnderPolling({ spinUpsPerDay: 3 }, 2 * minuteMs, 6);
  t.like(pool.disks[0], { spinUps: 3, stopped: false });
  await pool.wait(24 * 60 * minuteMs);
  t.true(pool.disks[0].stopped);
});

test('max_awake stops the least used disk long before it is idle', async (t) => {
  const pool = await mountOnSpindles(chain.pool, { idleSeconds: 3600, maxAwakePercent: 67 });
  for (let nth = 0; nth < 30; nth++) await pool.get(chain.names[1][0], ((5 * nth) % 32) * 32 * KiB, KiB);
  await pool.wait(minuteMs);
  t.deepEqual(stopped(pool), [true, false, false]);
});

test('a mirrored body link is read from one member while the other sleeps', async (t) => {
  const { pool: source, names } = await build([16, 16, 16, 16], { mirror: true });
  const pool = await mountOnSpindles(source);
  for (const name of names[0]) t.true((await pool.get(name)).equals(pool.expected.get(name)));
  t.deepEqual(spinUps(pool).sort(), [0, 0, 0, 1]);
});

test('head_idle lets the head sleep, with nothing left to replay', async (t) => {
  const pool = await mountOnSpindles(chain.pool, { headIdleSeconds: 5 });
  await pool.put('mail', bytesOf(1, KiB), { sync: false });
  const before = spinUps(pool);
  await pool.wait(10 * minuteMs);
  t.deepEqual(stopped(pool), [true, true, true]);
  t.true(spinUps(pool)[2] <= before[2] + 1);
  const after = await pool.crash({ standby: undefined });
  t.is(after.engine.position.replay.bytes, 0);
  t.deepEqual(await after.get('mail'), bytesOf(1, KiB));
});

test('a standby command that fails gives one warning and a truthful status', async (t) => {
  const failing = (disk) => Promise.reject(new Error(`no permission for ${disk.path}`));
  const pool = await mountOnSpindles(chain.pool, { standby: failing });
  await pool.wait(60 * minuteMs);
  t.deepEqual(pool.host.warnings, ['disk0 stays awake: no permission for disk0']);
  t.like(pool.status.disks[1], { power: 'active', powerError: 'no permission for disk1', asleepSeconds: 0 });
  t.deepEqual(await pool.wrongFiles(), []);
});

test('a sleeping disk that must be cleaned is cleaned whole, in one waking', async (t) => {
  const source = await DrivenPool.create({ sizes: [32 * MiB, 32 * MiB] });
  for (let nth = 0; source.engine.chain.head.number === 0; nth++) await source.put(`old${nth}`, bytesOf(nth, MiB));
  for (const name of await source.namesOn(0)) {
    for (let at = 0; at < MiB; at += 64 * KiB) {
      await source.run(async () => source.files.fallocate(await source.inoOf(name), 3, at, 48 * KiB));
    }
    source.expected.delete(name);
  }
  await source.wait(minuteMs);
  const pool = await mountOnSpindles(source);
  const before = pool.status.links[0].deadBytes;
  for (let nth = 0; pool.disks[0].spinUps === 0; nth++) {
    await pool.put(`new${nth}`, bytesOf(nth, 300 * KiB));
    await pool.wait(20_000);
  }
  await pool.wait(5 * minuteMs);
  await pool.run(() => pool.engine.checkpointer.request());
  t.like(pool.disks[0], { spinUps: 1, stopped: true });
  t.true(before > 15 * MiB && pool.status.links[0].deadBytes < before / 4);
  t.deepEqual(await pool.faults(), []);
});
