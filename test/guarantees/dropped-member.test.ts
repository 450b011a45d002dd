// The head learns at once that a mirror has dropped a member, so that the member never stands in for its partner.
import test from 'ava';
import { regionOf } from '../../layout/format/seat.js';
import { hasFailed } from '../../layout/members/state.js';
import { Use } from '../../layout/pool/areas.js';
import { caughtUp } from '../simulator/healing.js';
import { labelOf } from '../simulator/shelf.js';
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

test('a member that fails a flush gets again what that flush should have kept', async (t) => {
  const pool = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB], format: { mirror: true } });
  const { head } = pool.engine.chain;
  const area = head.areas.use.lastIndexOf(Use.free);
  await pool.run(() => head.write(head.geometry.startOf(area), pool.host.allocate(4096), 'bulk'));
  pool.disks[0].faults.failedFlush = 1;
  await pool.run(() => head.flush('bulk'));
  t.true(head.members.find(hasFailed).seat.backlog.uncopied.has(regionOf(head.geometry, area)));
});

test('a member that is behind gets what only commit records knew of at a crash', async (t) => {
  const first = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB], format: { mirror: true } });
  const without = await first.crashWith({ without: ['disk0'] });
  await without.put('late', bytesOf(1, 600_000));
  const pool = await without.crashWith({ others: [first.diskAt('disk0')] });
  await pool.run(() => caughtUp(pool.pool));
  t.deepEqual(await (await pool.crashWith({ without: ['disk1'] })).faults(), []);
});

test('an unmount waits for the labels that tell of a member which has dropped out at its very end', async (t) => {
  const source = await DrivenPool.create({ sizes: Array(4).fill(16 * MiB), format: { mirror: true } });
  await source.close();
  const pool = await source.crash();
  const [column] = pool.engine.chain.links[1].columns;
  const [leaver, partner] = column.members;
  pool.engine.shutdown.discarder.discardFreed = async () => column.drop(leaver, 'it has failed');
  await pool.close();
  t.deepEqual(labelOf(partner.drive.disk).roster, [partner.label.diskId]);
});
