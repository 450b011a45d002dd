// A disk that stops answering is given up after a deadline, which a spin-up does not reach.
import test from 'ava';
import { deadlineMs } from '../../layout/disk/watched-disk.js';
import { bytesOf, DrivenPool } from '../support/driven-pool.js';
import { SimulatedDisk } from '../support/simulated-disk.js';
import { KiB, MiB } from '../support/simulated-pool.js';

async function mirrored() {
  const pool = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB], format: { mirror: true } });
  await pool.put('film', bytesOf(1, MiB));
  return pool.remount();
}

for (const [call, work] of Object.entries({
  fsync: (pool) => pool.put('late', bytesOf(2, KiB)),
  read: (pool) => pool.get('film'),
})) {
  test(`a ${call} outlasts a hung mirror member, and so does the unmount`, async (t) => {
    const pool = await mirrored();
    const { path } = pool.headDisk;
    pool.headDisk.hang(Infinity);
    t.true((await pool.timed(() => work(pool))) < 1.2 * deadlineMs);
    t.deepEqual([pool.states[path], await pool.faults()], ['failed', []]);
    t.regex(pool.host.warnings[0], /has not answered for 240 s/);
    t.true((await pool.timed(() => pool.admin.close())) < 5000);
  });
}

test('a member that takes a minute to spin up is not dropped', async (t) => {
  const pool = await mirrored();
  pool.headDisk.hang(60_000);
  await pool.put('late', bytesOf(2, KiB));
  t.is(pool.status.health, 'healthy');
});

test('a hung flash cache is switched off', async (t) => {
  const { host, mount } = (await mirrored()).snapshot();
  const flash = new SimulatedDisk(host, 'flash', 16 * MiB);
  const pool = await mount({ flash, cacheBytes: MiB });
  await pool.put('large', bytesOf(3, 6 * MiB));
  flash.hang(Infinity);
  t.deepEqual(await pool.faults(), []);
  t.regex(pool.host.warnings.join(), /flash cache is off.*has not answered/);
  await pool.close();
});

test('a disk without a partner gives EIO while it hangs, and its late answer spoils nothing', async (t) => {
  let pool = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB] });
  await pool.fillUpTo(1);
  await pool.wait(30_000);
  pool = await pool.remount();
  const body = pool.diskAt('disk0');
  const read = body.read.bind(body);
  const lent = [];
  body.read = (offset, into) => (lent.push(into.buffer), read(offset, into));
  body.hang(2 * deadlineMs);
  await t.throwsAsync(pool.get('old0-0'), { code: 'EIO' });
  for (let bytes = 4 * KiB; bytes <= MiB; bytes *= 2) {
    t.false(
      lent.includes(pool.engine.chain.buffers.take(bytes).buffer),
      'what the disk may yet fill is not lent again',
    );
  }
  await pool.wait(deadlineMs);
  t.deepEqual(await pool.faults(), []);
});
