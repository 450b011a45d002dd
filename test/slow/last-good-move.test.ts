// What the hard disks had at the last move outlasts a damaged SSD, also after much has been rewritten.
import test from 'ava';
import { sleep } from '../../layout/base/host.js';
import { chmod, lostWithout, withBadLeaf } from '../support/bad-leaves.js';
import { bytesOf, diskOffsetOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { clean, create } from '../support/landing.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const sizes = [64 * MiB, 64 * MiB];

test('cleaning ahead of need makes no hole in a spare index that a bad leaf holds up', async (t) => {
  const first = await DrivenPool.create({
    sizes,
    options: { idleSeconds: 30, spareAgeSeconds: 3600 },
    helpers: { landing: 32 * MiB },
  });
  await first.run(() => first.putMany('photo', 600, 3000, { sync: false }));
  const photos = new Map(first.expected);
  await first.run(() => first.putMany('pad', 600, 30, { sync: false }));
  await first.putMany('big', 60, MiB);
  await clean(first);
  await chmod(first, photos.keys());
  const pool = await withBadLeaf(first, await first.inoOf('photo300'));
  for (let nth = 0; nth < 40; nth++) {
    await pool.put(`big${nth}`, bytesOf(nth, MiB));
    await pool.wait(10_000);
  }
  pool.expected = photos;
  t.is(await lostWithout(pool, 'landing'), 0);
});

test('damage where a restored file was once damaged leaves the last good move of two SSDs', async (t) => {
  const ssds = ['landing', 'secondLanding'];
  const helpers = { landing: 32 * MiB, secondLanding: 32 * MiB };
  const pool = await DrivenPool.create({ sizes, helpers, options: { idleSeconds: 30 } });
  const rot = (extents) => {
    for (const { address, length } of extents.map(({ blob }) => blob)) {
      pool.engine.store.ram.forget(address, length + 4 * KiB);
      for (const ssd of ssds) pool.diskAt(ssd).spoil(diskOffsetOf(address), length, 'rot');
    }
  };
  await pool.put('image', bytesOf(1, MiB));
  const [first] = await pool.extentsOf('image');
  rot([first]);
  await t.throwsAsync(pool.get('image', 0, 4 * KiB), { code: 'EIO' });
  await pool.wait(600_000);

  let samePlace;
  for (let nth = 0; !samePlace && nth < 60; nth++) {
    await clean(pool);
    if (nth === 1) await pool.run(() => pool.admin.clearErrors());
    await pool.put('image', bytesOf(2 + nth, MiB));
    if (nth > 1) samePlace = (await pool.extentsOf('image')).find(({ blob }) => blob.address === first.blob.address);
  }
  rot(await pool.extentsOf('image'));
  await t.throwsAsync(pool.get('image', samePlace.start + 8 * KiB, 4 * KiB), { code: 'EIO' });
  await pool.wait(600_000);
  await pool.run(() => pool.admin.clearErrors());
  await pool.run(() => pool.admin.scrub(quietly));
  const after = await pool.crashWith({ without: ssds, acceptLoss: true });
  await t.notThrowsAsync(after.get('image'));
});

/** Rewrites small files in a half-full pool until cleaning ahead begins. Its first run takes 20 minutes, as on large disks. */
async function beginSlowCleaning(pool) {
  const { budget, cleanJob } = pool.engine;
  const { one } = cleanJob.cleaner;
  const cleanOne = one.clean.bind(one);
  let hasBegun = false;
  one.clean = async (...how) => {
    if (!hasBegun && !how[2].pressed) {
      hasBegun = true;
      await sleep(pool.host.clock, 20 * 60_000);
    }
    return cleanOne(...how);
  };
  let count = 0;
  const write = (nth) => pool.put(`small${nth}`, bytesOf(nth, 64 * KiB), { sync: false });
  while (budget.space().freeBytes > budget.space().totalBytes / 2) await write(count++);
  for (let days = 0; !hasBegun && days < 80; days++) {
    for (let nth = 0; !hasBegun && nth < 96; nth++) {
      const chosen = pool.host.random.below(count);
      await pool.remove(`small${chosen}`);
      await write(chosen);
    }
    for (let nth = 0; !hasBegun && nth < 18; nth++) await pool.wait(20_000);
  }
  return hasBegun;
}

test('cleaning ahead that is under way when a move fails leaves the last good move', async (t) => {
  const pool = await DrivenPool.create({
    sizes: [192 * MiB, 192 * MiB],
    options: { idleSeconds: 30, spareAgeSeconds: 300 },
    helpers: { landing: 32 * MiB },
  });
  await pool.putMany('doc', 5, 600 * KiB);
  const earlier = new Map(pool.expected);
  t.true(await beginSlowCleaning(pool));

  for (const [name] of earlier) await pool.put(name, bytesOf(2, 600 * KiB));
  await pool.putMany('pad', 4, MiB);
  for (const [name] of earlier) pool.diskAt('landing').spoil(await pool.offsetOf(name), 128 * KiB, 'stuck');
  for (const [name] of earlier) await t.throwsAsync(pool.get(name), { code: 'EIO' });
  await pool.wait(10 * 3_600_000);
  pool.expected = earlier;
  t.is(await lostWithout(pool, 'landing'), 0);
});

/** The hard disks have the first version of `doc`, and the SSD has the second. Just mounted. */
async function withRewrittenDoc(films: number) {
  const pool = await create({ helpers: { landing: 128 * MiB } });
  await pool.put('doc', bytesOf(1, MiB));
  await pool.putMany('film', films, 4 * MiB);
  await clean(pool);
  await pool.put('doc', bytesOf(2, MiB));
  return pool.remount();
}

async function failMoveAtDoc(t, pool) {
  for (const { blob } of await pool.extentsOf('doc'))
    pool.diskAt('landing').spoil(diskOffsetOf(blob.address), blob.length, 'unreadable');
  await t.throwsAsync(clean(pool));
}

/** Goes back to the last good move, with the hard disk that was away. */
async function hasFirstDoc(t, pool, away) {
  const after = await pool.crashWith({ without: ['landing'], others: [away], acceptLoss: true });
  t.true((await after.get('doc')).equals(bytesOf(1, MiB)));
}

const addDisk = (pool) => pool.run(() => pool.admin.addDisks([pool.blankDisk('new', 64 * MiB)]));

test.serial('no disk is added at the cost of the last good move while there is no room for another', async (t) => {
  const first = await withRewrittenDoc(18);
  await failMoveAtDoc(t, first);
  await first.close();
  const pool = await first.crashWith({ without: ['disk1'] });
  t.true(pool.engine.budget.overdrawn);
  await t.throwsAsync(addDisk(pool));
  await hasFirstDoc(t, pool, first.diskAt('disk1'));
});

test.serial('a scrub leaves the last good move while there is no room for another', async (t) => {
  const first = await withRewrittenDoc(11);
  await first.putMany('late', 5, 5 * MiB);
  await first.close();
  const pool = await first.crashWith({ without: ['disk1'] });
  t.true(pool.engine.budget.overdrawn);
  await pool.run(() => pool.admin.scrub(quietly));
  await pool.close();
  await hasFirstDoc(t, pool, first.diskAt('disk1'));
});

test.serial(
  'deleting the damaged file of an SSD allows disk commands again, also with no room for a move',
  async (t) => {
    const pool = await withRewrittenDoc(13);
    await failMoveAtDoc(t, pool);
    await pool.put('sound', bytesOf(3, 6 * MiB));
    pool.diskAt('disk1').vanished = true;
    await pool.run(() => pool.admin.scrub(quietly)).catch(quietly);
    t.deepEqual([pool.states.disk1, pool.engine.budget.overdrawn], ['failed', true]);
    await pool.remove('doc');
    await pool.wait(25 * 3_600_000);
    await addDisk(pool);
    pool.diskAt('disk1').vanished = false;
    await pool.giveBack('disk1');
    t.deepEqual(await pool.wrongFiles(), []);
  },
);
