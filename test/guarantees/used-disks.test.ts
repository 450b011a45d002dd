// Disks that come to a pool with a past: as another name of a member, as part of a copy of it, or grown.
import test from 'ava';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { SimulatedDisk } from '../support/simulated-disk.js';
import { KiB, MiB } from '../support/simulated-pool.js';

test('a member under another name is refused', async (t) => {
  const pool = await DrivenPool.create({ sizes: [16 * MiB] });
  const [member] = pool.disks;
  const calls = ['read', 'write', 'flush'].map((name) => [name, member[name].bind(member)]);
  const alias = { ...Object.fromEntries(calls), path: 'alias', sizeBytes: member.sizeBytes, close: async () => {} };
  const message = /alias is disk0, a disk of this pool, by another name/;
  await t.throwsAsync(
    pool.run(() => pool.admin.addDisks([alias])),
    { message },
  );
  await t.throwsAsync(
    pool.run(() => pool.admin.replaceDisk('disk0', alias, quietly)),
    { message },
  );
  t.deepEqual(await (await pool.crash()).faults(), []);
});

test('the records and anchors that a copy of the pool left on a disk do not count once it is added', async (t) => {
  const origin = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB], format: { mirror: true } });
  const grow = async (pool, disks) => {
    await pool.run(() => pool.admin.addDisks(disks));
    await pool.run(() => pool.engine.rotation.moveTo(pool.engine.chain.links[1]));
  };
  for (const [sizes, mounts] of [
    [[20, 20], 0],
    [[20, 20], 3],
    [[24, 20], 3],
  ]) {
    let copy = await origin.crash();
    const pool = await origin.crash();
    await grow(
      copy,
      sizes.map((size, nth) => copy.blankDisk(`new${nth}`, size * MiB)),
    );
    for (let left = mounts; left > 0; left--) copy = await copy.crash();
    await copy.putMany('theirs', 60, 9 * KiB);
    const used = [copy.diskAt('new0').afterPowerLoss(pool.host), new SimulatedDisk(pool.host, 'blank', 20 * MiB)];
    pool.disks.push(...used);
    await grow(pool, used);
    await pool.putMany('ours', 10, 4 * KiB);
    const after = await pool.crash();
    t.deepEqual([after.status.health, await after.faults()], ['healthy', []]);
  }
});

test('a disk that has grown gets a label at its new end', async (t) => {
  const pool = await DrivenPool.create({ sizes: [16 * MiB] });
  await pool.put('f', bytesOf(1, KiB));
  const { disks, mount } = pool.snapshot();
  disks[0].sizeBytes += MiB;
  for (const back of [2, 3]) disks[0].poke(disks[0].sizeBytes - back * 4096, bytesOf(back, 4096));
  const grown = await mount();
  grown.disks[0].rot(9);
  t.deepEqual(await (await grown.crash()).faults(), []);
});

test('a much larger disk that was added by mistake can be removed', async (t) => {
  const pool = await DrivenPool.create({ sizes: [16 * MiB] });
  await pool.putMany('f', 5, MiB);
  await pool.run(() => pool.admin.addDisks([pool.blankDisk('large', 256 * MiB)]));
  await pool.run(() => pool.admin.removeDisks(['large'], quietly));
  t.deepEqual(await (await pool.crashWith({ without: ['large'], degraded: false })).faults(), []);
});

test('an absent member keeps its seat when its partner is replaced', async (t) => {
  const whole = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB], format: { mirror: true } });
  const pool = await whole.crashWith({ without: ['disk1'] });
  await pool.put('f', bytesOf(1, KiB));
  await pool.run(() => pool.admin.replaceDisk('disk0', pool.blankDisk('new', 16 * MiB), quietly));
  const after = await pool.crashWith({ without: ['disk0'], others: [whole.diskAt('disk1')], degraded: false });
  await after.wait(60_000);
  t.deepEqual([after.states, await after.faults()], [{ new: 'ok', disk1: 'ok' }, []]);
});
