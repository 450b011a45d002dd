// The catalogues give a rescue the files of each disk, and nothing that is known to be deleted.
import test from 'ava';
import { rootId } from '../../journal/api/keys.js';
import { pastSpareAgeMs } from '../support/bad-leaves.js';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { rescued } from '../support/rescued.js';
import { MiB, root } from '../support/simulated-pool.js';

const options = { idleSeconds: 600, spareAgeSeconds: 3600 };

test('the disk that a pool began with gives its files back alone, once an SSD is the head', async (t) => {
  const first = await DrivenPool.create({ sizes: [32 * MiB], options });
  await t.throwsAsync(first.putMany('film', 32, MiB), { code: 'ENOSPC' });
  const pool = await first.remount();
  const added = ['second', 'third'].map((path) => pool.blankDisk(path, 64 * MiB));
  await pool.run(() => pool.admin.addDisks(added, 'data', quietly));
  await pool.run(() => pool.admin.addDisks([pool.blankDisk('ssd', 32 * MiB)], 'landing', quietly));
  await pool.put('new', bytesOf(1, 8 * MiB));
  await pool.wait(pastSpareAgeMs);
  t.false(pool.status.spare.paths.includes('disk0'));
  await pool.close();

  const finds = await rescued([pool.diskAt('disk0')], pool.host);
  for (const [name, data] of first.expected) t.true(finds.find((it) => it.name === name)?.data.equals(data), name);
});

test('a deleted directory is not rescued in the place of what has its path now', async (t) => {
  const pool = await DrivenPool.create({ sizes: Array(3).fill(32 * MiB), options });
  const mkdir = (name, mode) => pool.run(() => pool.files.mkdir(rootId, name, mode, root));
  async function leaveHeadFor(number: number) {
    await pool.run(() => pool.engine.rotation.moveTo(pool.engine.chain.link(number)));
    await pool.wait(60_000);
    await pool.putMany(`pad${number}-`, 2, MiB);
    await pool.wait(pastSpareAgeMs);
  }
  const names = ['home', 'notes'];
  for (const name of names) {
    await mkdir(name, 0o777);
    await pool.put(`${name}/old`, bytesOf(1, MiB));
  }
  await pool.put('kept', bytesOf(2, MiB));
  await leaveHeadFor(1);
  for (const name of names) {
    await pool.remove(`${name}/old`);
    await pool.run(() => pool.files.rmdir(rootId, name));
  }
  await mkdir('home', 0o700);
  await pool.put('home/secret', bytesOf(3, MiB));
  await pool.put('notes', bytesOf(4, MiB));
  await leaveHeadFor(2);
  await pool.close();

  const finds = await rescued([pool.diskAt('disk0'), pool.diskAt('disk1')], pool.host);
  const modesOf = (name) => new Set(finds.filter((it) => it.name === name).map(({ mode }) => mode));
  t.deepEqual(modesOf('home'), new Set([0o40700]));
  t.deepEqual(modesOf('notes'), new Set([0o100644]));
});
