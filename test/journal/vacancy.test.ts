// A new disk that is given without an old one goes where it restores the most.
import test from 'ava';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { MiB } from '../support/simulated-pool.js';

const plan = { sizes: [32 * MiB, 32 * MiB], helpers: { parity: 33 * MiB, meta: 16 * MiB } };

for (const [mebibytes, role] of [
  [16, 'meta'],
  [32, 'body'],
  [64, 'body'],
]) {
  test(`with a data disk and the meta device lost, a disk of ${mebibytes} MiB becomes the ${role}`, async (t) => {
    const source = await DrivenPool.create(plan);
    await source.put('file', bytesOf(1, MiB));
    await source.close();
    const pool = await source.crashWith({ without: ['disk1', 'meta'] });
    await pool.run(() => pool.admin.replaceDisk(undefined, pool.blankDisk('new', mebibytes * MiB), quietly));
    t.like(
      pool.status.disks.find(({ path }) => path === 'new'),
      { role, state: 'ok' },
    );
    t.deepEqual(await pool.faults(), []);
  });
}
