// Gecko and LFS power: which member of a mirror is read, and where cleaned and much-read data goes.
import test from 'ava';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const minuteMs = 60_000;
const punchHole = 3;
const readBytesOf = (pool) => pool.status.disks.map((disk) => disk.readBytes);

/** A body mirror with films, and before them files of which every other is gone. */
const mirror = await DrivenPool.create({
  sizes: [128, 128, 64, 64].map((size) => size * MiB),
  format: { mirror: true },
});
await mirror.putMany('old', 100, 100 * KiB, { sync: false });
await mirror.run(() => mirror.files.syncAll());
await mirror.putMany('film', 6, 8 * MiB);
await mirror.moveHeadTo(1);
for (let nth = 0; nth < 100; nth += 2) await mirror.remove(`old${nth}`);
await mirror.wait(minuteMs);
await mirror.close();

const library = await DrivenPool.create({ sizes: [32 * MiB, 32 * MiB] });
await library.putMany('poster', 150, 20 * KiB, { sync: false });
await library.put('film', bytesOf(1, 2 * MiB));
await library.run(() => library.files.syncAll());
await library.moveHeadTo(1);
await library.close();

async function browse(pool, name, isDone) {
  for (let nth = 0; !isDone(nth); nth++) await pool.get(name, pool.host.random.below(2000) * 4 * KiB, 4 * KiB);
}

test("one reader leaves a mirror's partner asleep, and two who contend wake it and share it", async (t) => {
  const pool = await mirror.crash({ idleSeconds: 5, cacheBytes: 0, promoteBytes: 0 });
  await pool.wait(minuteMs);
  await pool.run(() => browse(pool, 'film0', (nth) => nth === 600));
  t.is(pool.status.disks.filter(({ power }) => power === 'standby').length, 1);
  const before = readBytesOf(pool);
  await pool.run(() => Promise.all(['film0', 'film5'].map((name) => browse(pool, name, (nth) => nth === 1000))));
  const [first, second] = readBytesOf(pool).map((bytes, nth) => bytes - before[nth]);
  t.true(Math.min(first, second) > Math.max(first, second) / 2, `${first} ${second}`);
});

test('a mirror is cleaned from one member while callers have the other to themselves', async (t) => {
  const pool = await mirror.crash({ cacheBytes: 0, promoteBytes: 0, spare: false });
  const counts = pool.engine.chain.link(0).members.map(({ drive }) => {
    const seen = { caller: 0, background: 0 };
    for (const method of ['read', 'readUnlessShunned']) {
      const read = drive[method].bind(drive);
      drive[method] = (offset, into, priority) => (
        pool.engine.segmentCleaner.source && seen[priority]++,
        read(offset, into, priority)
      );
    }
    return seen;
  });
  let isDone = false;
  await pool.run(() =>
    Promise.all([browse(pool, 'film0', () => isDone), pool.admin.clean(false, quietly).then(() => (isDone = true))]),
  );
  const [callers, cleaners] = counts;
  t.true(
    callers.background === 0 && cleaners.background > 30 && cleaners.caller < callers.caller / 20,
    JSON.stringify(counts),
  );
  t.true((await pool.namesOn(1)).length > 30, 'the cleaned data is not written to the mirror that is being read');
  t.deepEqual(await pool.faults(), []);
});

test('a mostly dead disk is emptied: stable data to another body disk, volatile data to the head', async (t) => {
  const pool = await DrivenPool.create({ sizes: Array(3).fill(32 * MiB), options: { spare: false } });
  await pool.putMany('old', 20, MiB);
  await pool.moveHeadTo(2);
  for (const [name, data] of pool.expected) {
    const ino = await pool.inoOf(name);
    for (let at = 0; at < MiB; at += 64 * KiB) await pool.run(() => pool.files.fallocate(ino, punchHole, at, 52 * KiB));
    pool.expected.set(name, Buffer.from(data.map((byte, at) => (at % (64 * KiB) < 52 * KiB ? 0 : byte))));
  }
  await pool.run(() => pool.admin.clean(false, quietly));
  t.is(pool.status.links[0].liveBytes, 0);
  t.deepEqual([(await pool.namesOn(1)).at(0), (await pool.namesOn(2)).at(-1)], ['old0', 'old19']);
  t.deepEqual(await pool.faults(), []);
});

test('a small file that is read from the body moves to the head, and wakes nothing again', async (t) => {
  let pool = await library.crash({ idleSeconds: 20 });
  for (const name of ['poster7', 'film']) await pool.get(name);
  await pool.wait(minuteMs);
  t.deepEqual(await pool.namesOn(1), ['poster7']);
  pool = await pool.remount();
  await pool.wait(minuteMs);
  await pool.get('poster7');
  t.is(pool.status.disks[0].power, 'standby');
  t.deepEqual(await pool.faults(), []);
});

test('no more than `promote` moves in a day, and a scan moves nothing', async (t) => {
  const bounded = await library.crash({ promoteBytes: 50 * KiB });
  for (const nth of [0, 30, 60, 90]) await bounded.get(`poster${nth}`).then(() => bounded.wait(10_000));
  t.is(bounded.status.cleaner.promotedBytes, 40 * KiB);
  const scanned = await library.crash();
  await scanned.wrongFiles();
  await scanned.wait(minuteMs);
  t.true(scanned.status.cleaner.promotedBytes <= 300 * KiB);
});
