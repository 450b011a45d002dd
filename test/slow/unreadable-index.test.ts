// An index that cannot be read in full does not take the place of a spare that can, even in a pool that lacks room.
import test from 'ava';
import { chmod, withBadLeaf } from '../support/bad-leaves.js';
import { DrivenPool, quietly } from '../support/driven-pool.js';
import { MiB } from '../support/simulated-pool.js';

/** The files' data lies on disk2, the head, so only their names and inodes can outlast it. */
async function unknownWithoutDisk2(pool, names: string[]) {
  const after = await pool.crashWith({ without: ['disk2'], acceptLoss: true });
  const stat = async (name) => after.files.getattr(await after.inoOf(name));
  let unknown = 0;
  await after.run(async () => {
    for (const name of names) await stat(name).catch(() => unknown++);
  });
  return unknown;
}

test('a refused removal of a head with a bad leaf makes no hole in the spare index of a full pool', async (t) => {
  const source = await DrivenPool.create({ sizes: Array(3).fill(32 * MiB) });
  await source.fillUpTo(2);
  const doomed = [...source.expected.keys()].slice(0, 20);
  await source.run(() => source.putMany('note', 4000, 100, { sync: false }));
  await source.run(() => source.admin.clean(false, quietly));
  const changed = Array.from({ length: 1500 }, (_, nth) => `note${nth}`);
  await chmod(source, changed);
  const pool = await withBadLeaf(source, await source.inoOf('note1000'));
  for (const name of doomed) await pool.remove(name);
  await pool.wait(120_000);
  t.is(await unknownWithoutDisk2(pool, changed), 0);

  const removing = pool.run(() => pool.admin.removeDisks(['disk2'], quietly));
  await t.throwsAsync(removing, { message: /index node/ });
  t.is(await unknownWithoutDisk2(pool, changed), 0);
});
