// A landing device whose cache, or whose hard disks, have filled up.
import test from 'ava';
import { missingDisks } from '../../layout/base/problem.js';
import { bytesOf, quietly } from '../support/driven-pool.js';
import { clean, create, makePinned } from '../support/landing.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const hourMs = 3_600_000;

test.serial('a pinned file that grows does not push another out of a full cache', async (t) => {
  const pool = await create({ sizes: [64 * MiB, 128 * MiB], helpers: { landing: 64 * MiB } });
  await makePinned(pool, 'db');
  // The older file is renewed first.
  await pool.put('db/log', bytesOf(1, 100));
  await pool.put('db/table', bytesOf(2, 6 * MiB));
  await pool.putMany('photo', 200, 200 * KiB, { sync: false });
  await clean(pool);
  // The table's disk fills up, and sleeps from then on.
  for (let nth = 0; pool.engine.allocator.heads.filling.name === 'disk0'; nth++) {
    await pool.put(`film${nth}`, bytesOf(nth, 4 * MiB));
    await clean(pool);
  }
  for (let first = 0; first < 200; first += 20)
    for (let nth = 0; nth < 60; nth++) await pool.get(`photo${first + (nth % 20)}`);
  await pool.wait(hourMs);
  await pool.put('db/log', bytesOf(3, 6 * MiB));
  await pool.wait(25 * hourMs);
  await pool.put('note', bytesOf(4, 5000));
  await pool.wait(25 * hourMs);
  const { pinnedBytes, cacheBytes, onlyBytes } = pool.status.landing;
  t.true(onlyBytes === 0 && pinnedBytes <= cacheBytes / 2);
  const [{ bytes, cachedBytes }] = await pool.run(async () =>
    pool.admin.locate({ list: await pool.inoOf('db/table') }),
  );
  t.is(cachedBytes, bytes);
});

test.serial('status says when the hard disks have no room for what the SSD holds, and its advice helps', async (t) => {
  const first = await create({ helpers: { landing: 128 * MiB } });
  await first.putMany('old', 12, 4 * MiB);
  await first.put('note', bytesOf(1, MiB));
  await clean(first);
  await first.putMany('new', 8, 4 * MiB);
  // The new files were meant for this disk, which is still empty.
  const overdrawn = await first.crashWith({ without: ['disk1'] });
  await overdrawn.run(() => overdrawn.admin.removeDisks([missingDisks], quietly));
  t.is(overdrawn.status.health, 'degraded');
  t.regex(overdrawn.status.problems.join(), /only on the landing device.*delete files or add a disk/);

  for (const [advice, follow] of Object.entries({
    async delete(pool) {
      for (let nth = 0; nth < 10; nth++) await pool.remove(`old${nth}`);
    },
    add: (pool) => pool.run(() => pool.admin.addDisks([pool.blankDisk('added', 64 * MiB)], 'data', quietly)),
  })) {
    const pool = await overdrawn.crash();
    await follow(pool);
    await pool.wait(25 * hourMs);
    t.like(pool.status, { health: 'healthy', landing: { onlyBytes: 0 } }, advice);
    t.deepEqual(await pool.faults(), [], advice);
  }
});

test.serial('a pinned file stays on flash although its disk falls asleep before the move is over', async (t) => {
  const pool = await create({
    sizes: [64 * MiB, 1024 * MiB, 1024 * MiB],
    helpers: { landing: 8192 * MiB },
    options: { bufferBytes: 64 * MiB },
  });
  await makePinned(pool, 'db');
  const excessBytes = () => pool.engine.chain.dataLinks[0].areas.freeBytes - 28 * MiB;
  while (excessBytes() > 0) {
    const count = Math.max(1, Math.floor(excessBytes() / (9 * MiB)));
    await pool.putMany(`old${pool.expected.size}-`, count, 8 * MiB, { sync: false });
    await clean(pool);
  }
  await pool.wait(hourMs);
  await pool.put('db/table', bytesOf(1, 5.5 * MiB));
  await pool.putMany('film', 12, 8 * MiB);
  // The move takes as long as a far larger one would.
  pool.diskAt('landing').delaysMs.read = 1500;
  await pool.wait(25 * hourMs);
  const [{ paths, bytes, cachedBytes }] = await pool.run(async () =>
    pool.admin.locate({ list: await pool.inoOf('db/table') }),
  );
  t.not(pool.engine.allocator.heads.filling.name, 'disk0');
  t.deepEqual([paths, cachedBytes], [['disk0'], bytes]);
});
