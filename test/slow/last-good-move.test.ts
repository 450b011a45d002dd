// What the hard disks had at the last move outlasts a damaged SSD, also after much has been rewritten.
import test from 'ava';
import { chmod, lostWithout, withBadLeaf } from '../support/bad-leaves.js';
import { bytesOf, diskOffsetOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const sizes = [64 * MiB, 64 * MiB];
const clean = (pool) => pool.run(() => pool.admin.clean(false, quietly));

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
