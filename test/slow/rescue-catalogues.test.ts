// A catalogue has all of its disk's files, also if it takes long to write or a partner sleeps. A full disk gives its
// catalogue up only for one that can be written.
import test from 'ava';
import { sleep } from '../../layout/base/host.js';
import { chmod, pastSpareAgeMs, withUnmetBadLeaf } from '../support/bad-leaves.js';
import { gather, givesItsFilesBack, missedByRescue } from '../support/catalogues.js';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { KiB, MiB, root } from '../support/simulated-pool.js';

const options = { idleSeconds: 600 };

/** The tags fill a catalogue as many more files would. */
async function tagPhotos(pool, count: number) {
  for (let nth = 0; nth < count; nth++)
    await pool.files.setxattr(await pool.inoOf(`photo${nth}`), 'user.tags', 'x'.repeat(3000), 0, root);
  await pool.files.syncAll();
}

/** Makes each entry take a while. Returns a way to wait until so many have been written. */
function paceCatalogues(t, pool) {
  const { catalogues } = pool.engine;
  const write = catalogues.entries.write.bind(catalogues.entries);
  let entered = 0;
  catalogues.entries.write = async (...what) => {
    await sleep(pool.host.clock, 100);
    entered++;
    return write(...what);
  };
  return async (count: number) => {
    for (let looks = 0; entered < count && looks < 20_000; looks++) await pool.wait(50);
    t.not(catalogues.writers.length, 0);
  };
}

/** The photos lie on disk0, which is full. */
async function withFullDisk(sizesMiB: number[], photos: number, tagged = photos) {
  const pool = await DrivenPool.create({ sizes: sizesMiB.map((it) => it * MiB), options });
  await pool.run(async () => {
    await pool.putMany('photo', photos, 3 * KiB, { sync: false });
    await tagPhotos(pool, tagged);
  });
  await pool.fillUpTo(1);
  await pool.wait(3_600_000);
  return pool;
}

test.serial('a removal that is begun and cancelled while a catalogue is written leaves no hole in it', async (t) => {
  const first = await DrivenPool.create({ sizes: Array(4).fill(1024 * MiB), options });
  await first.put('film', bytesOf(1, 4 * MiB));
  await first.run(async () => {
    await first.putMany('photo', 600, 8 * KiB, { sync: false });
    await tagPhotos(first, 600);
    await gather(first, first.expected.keys(), 'disk3');
  });
  await first.wait(3_600_000);
  await first.put('film', bytesOf(5, 256 * KiB), { at: MiB });
  const pool = await first.remount();
  const untilEntered = paceCatalogues(t, pool);
  // The read brings the edit to disk3, whose catalogue is then written anew.
  await pool.get('film');
  await pool.run(async () => {
    await untilEntered(320);
    const { delaysMs } = pool.diskAt('disk3');
    delaysMs.read = 8000;
    const removal = t.throwsAsync(pool.admin.removeDisks(['disk3'], quietly), { code: 'ECANCELED' });
    await untilEntered(380);
    await pool.admin.cancel();
    await removal;
    delaysMs.read = 0;
  });
  await pool.wait(86_400_000);
  t.false(pool.status.spare.paths.includes('disk3'));
  await givesItsFilesBack(t, pool, 3);
});

test.serial(
  'a full disk keeps its catalogue when a bad leaf of the index would end the scan for a new one',
  async (t) => {
    const first = await withFullDisk([200, 64, 64], 600, 450);
    await first.put('new', bytesOf(7, MiB));
    await first.wait(86_400_000);
    const own = await first.namesOn(0);
    // So that the spare index cannot mend the leaf.
    await chmod(first, ['photo520']);
    const pool = await withUnmetBadLeaf(first, await first.inoOf('photo520'));
    await gather(pool, ['new'], 'disk2').catch(quietly);
    await pool.wait(3_600_000);
    t.deepEqual(await missedByRescue(pool, own, ['disk0']), []);
  },
);

for (const [what, interrupt] of Object.entries({
  async 'a cancel'(pool) {
    await pool.admin.cancel();
    await pool.admin.scrub(quietly);
  },
  'an unmount': (pool) => pool.files.close().finally(() => pool.admin.close()),
})) {
  test.serial(`a full disk gets a catalogue again after ${what} of the scrub that was writing it anew`, async (t) => {
    const first = await withFullDisk([200, 64, 64], 400);
    await first.fillUpTo(2);
    await first.wait(86_400_000);
    const pool = await first.remount();
    const untilEntered = paceCatalogues(t, pool);
    await pool.run(async () => {
      const scrub = t.throwsAsync(pool.admin.scrub(quietly));
      await untilEntered(450);
      await interrupt(pool);
      await scrub;
    });
    const later = what === 'an unmount' ? await pool.crash() : pool;
    await later.wait(86_400_000);
    t.false(later.status.spare.paths.includes('disk0'));
    await givesItsFilesBack(t, later, 0);
  });
}

test.serial('a scrub leaves a full disk its catalogue when a lost disk has left the pool short of room', async (t) => {
  const first = await withFullDisk([128, 48, 48, 64], 200);
  await first.fillUpTo(2);
  await first.wait(3_600_000);
  const { areas } = first.engine.chain.link(2);
  for (let nth = 0; areas.freeSegments >= 13; nth++) await first.put(`film${nth}`, bytesOf(nth, 300 * KiB));
  await first.wait(3_600_000);
  // The first two disks are filled to the brim.
  for (let nth = 0, number = 0; number < 2; nth++) {
    await first.put(`pad${nth}`, bytesOf(nth, 100 * KiB));
    await gather(first, [`pad${nth}`], `disk${number}`).catch(() => number++);
  }
  const own = await first.namesOn(0);
  await first.close();
  const pool = await first.crashWith({ without: ['disk3'] });
  await pool.run(() => pool.admin.scrub(quietly));
  await pool.wait(86_400_000);
  t.deepEqual(await missedByRescue(pool, own, ['disk0']), []);
});

test.serial('a small file that wakes only one disk of a stripe is entered in its catalogue', async (t) => {
  const pool = await DrivenPool.create({ sizes: Array(8).fill(32 * MiB), format: { stripe: 2 }, options });
  await pool.put('photo', bytesOf(2, 20 * KiB));
  await pool.put('film', bytesOf(1, 4 * MiB));
  for (const name of ['film', 'photo']) {
    await gather(pool, [name], 'disk6');
    await pool.wait(pastSpareAgeMs);
  }
  await pool.moveHeadTo(1);
  await pool.putMany('pad', 2, MiB);
  await pool.wait(pastSpareAgeMs);
  t.false(pool.status.spare.paths.includes('disk6'));
  await givesItsFilesBack(t, pool, 3, ['disk6', 'disk7']);
});

test.serial('half of a mirror gets its catalogue although its stale partner sleeps', async (t) => {
  const first = await DrivenPool.create({ sizes: Array(8).fill(32 * MiB), format: { mirror: true }, options });
  await first.putMany('film', 2, 4 * MiB);
  await first.moveHeadTo(1);
  await first.putMany('pad', 2, MiB);
  await first.wait(pastSpareAgeMs);
  await first.close();
  const degraded = await first.crashWith({ without: ['disk7'] });
  await gather(degraded, ['film1'], 'disk6');
  await degraded.close();
  const pool = await degraded.crashWith({ others: [first.diskAt('disk7')] });
  await pool.wait(20);
  await pool.run(() => pool.admin.cancel());
  await pool.wait(pastSpareAgeMs);
  await gather(pool, ['film0'], 'disk6');
  await pool.wait(pastSpareAgeMs);
  t.is(pool.states.disk7, 'stale');
  t.false(pool.status.spare.paths.includes('disk6'));
  await givesItsFilesBack(t, pool, 3, ['disk6']);
});
