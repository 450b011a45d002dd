// A catalogue that takes long to write still has all of its disk's files.
import test from 'ava';
import { sleep } from '../../layout/base/host.js';
import { gather, givesItsFilesBack } from '../support/catalogues.js';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { KiB, MiB, root } from '../support/simulated-pool.js';

test('a removal that is begun and cancelled while a catalogue is written leaves no hole in it', async (t) => {
  const first = await DrivenPool.create({ sizes: Array(4).fill(1024 * MiB), options: { idleSeconds: 600 } });
  await first.put('film', bytesOf(1, 4 * MiB));
  await first.run(async () => {
    await first.putMany('photo', 600, 8 * KiB, { sync: false });
    // These fill the catalogue as many more files would.
    for (let nth = 0; nth < 600; nth++)
      await first.files.setxattr(await first.inoOf(`photo${nth}`), 'user.tags', 'x'.repeat(3000), 0, root);
    await first.files.syncAll();
    await gather(first, first.expected.keys(), 'disk3');
  });
  await first.wait(3_600_000);
  await first.put('film', bytesOf(5, 256 * KiB), { at: MiB });
  const pool = await first.remount();
  const { catalogues } = pool.engine;
  const write = catalogues.entries.write.bind(catalogues.entries);
  let entered = 0;
  catalogues.entries.write = async (...what) => {
    await sleep(pool.host.clock, 100);
    entered++;
    return write(...what);
  };
  async function untilEntered(count: number) {
    for (let looks = 0; entered < count && looks < 2000; looks++) await pool.wait(50);
    t.not(catalogues.writers.length, 0);
  }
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
