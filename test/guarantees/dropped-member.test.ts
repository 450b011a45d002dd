// The head learns at once that a mirror has dropped a member, so that the member never stands in for its partner.
import test from 'ava';
import { bytesOf, DrivenPool } from '../support/driven-pool.js';
import { MiB } from '../support/simulated-pool.js';

test('a body member that dropped out of an idle pool is known to be out of date after a crash', async (t) => {
  const source = await DrivenPool.create({ sizes: Array(4).fill(16 * MiB), format: { mirror: true } });
  await source.fillUpTo(1);
  await source.wait(30_000);
  const [name] = await source.namesOn(0);
  const pool = await source.remount();
  await pool.wait(30_000);
  // The read fails, and so does the write that would repair it.
  pool.disks[0].vanished = true;
  await pool.get(name);
  await pool.wait(2000);
  t.is(pool.status.health, 'degraded');

  const { disks, mount } = pool.snapshot();
  const withoutPartner = disks.filter(({ path }) => path !== 'disk1');
  await t.throwsAsync(mount({ degraded: true }, withoutPartner), { message: /disk0 is out of date/ });
});

test('a member that dropped out of the head does not take the pool back in time', async (t) => {
  const pool = await DrivenPool.create({ sizes: Array(4).fill(16 * MiB), format: { mirror: true } });
  await pool.put('before', bytesOf(1, 1000));
  pool.disks[0].vanished = true;
  await pool.put('after', bytesOf(2, 1000));
  await t.throwsAsync(pool.crashWith({ without: ['disk1'] }), { message: /disk0 is out of date/ });
});
