// A forced removal gives up no file of which every byte can be read.
import test from 'ava';
import { OpenPool } from '../../fs/library/pool.js';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { ask, removeByForce } from '../support/requests.js';
import { MiB, root } from '../support/simulated-pool.js';

test('a forced removal spares a file that has lost only the bytes which an atomic unit has replaced', async (t) => {
  const first = await DrivenPool.create({ sizes: [48 * MiB, 48 * MiB] });
  const data = bytesOf(1, 8 * MiB);
  await first.put('ledger', Buffer.alloc(data.length, 'o'));
  await first.fillUpTo(1);
  const library = new OpenPool(first.files, root, async () => {});
  await first.run(async () => {
    const unit = library.begin();
    const file = await unit.open('/ledger', 'r+');
    await file.write(data, 0);
    // With a snapshot and a full pool, the unit's bytes cannot be copied into the file.
    await first.takeSnapshot('hourly');
    await t.throwsAsync(first.putMany('fill', 100, MiB), { code: 'ENOSPC' });
    await first.remove('fill0');
    await first.wait(10_000);
    await file.close();
    await unit.end();
    await library.sync();
  });
  await first.wait(60_000);
  const second = await first.remount();
  await second.close();
  const pool = await second.crashWith({ without: ['disk0'] });
  await pool.wait(60_000);
  t.true((await pool.get('ledger')).equals(data));
  await pool.deleteSnapshot('hourly');
  await pool.wait(60_000);
  await removeByForce(pool);
  t.true((await pool.get('ledger'))?.equals(data));
});

/** `ledger` begins on disk0 and ends on disk1, and disk2 is the head. */
async function withFileOnTwoDisks() {
  const pool = await DrivenPool.create({ sizes: [32 * MiB, 32 * MiB, 32 * MiB] });
  await pool.put('ledger', bytesOf(1, MiB));
  await pool.moveHeadTo(1);
  await pool.put('ledger', bytesOf(2, MiB), { at: MiB });
  await pool.moveHeadTo(2);
  await pool.close();
  return pool;
}

test('a forced removal keeps the part of a file that lies on another absent disk', async (t) => {
  const pool = await (await withFileOnTwoDisks()).crashWith({ without: ['disk1'] });
  pool.diskAt('disk0').vanished = true;
  await pool.run(() => pool.admin.scrub(quietly));
  const { refused, remains } = await removeByForce(pool, ['disk0']);
  t.falsy(refused);
  t.deepEqual([...remains.keys()], ['ledger']);
});

test('a forced removal of the missing disks stops if another drops out meanwhile', async (t) => {
  const pool = await (await withFileOnTwoDisks()).crashWith({ without: ['disk0'] });
  const dropOut = () => {
    pool.diskAt('disk1').vanished = true;
    return pool.run(() => pool.engine.chain.link(1).answers());
  };
  await t.throwsAsync(removeByForce(pool, ['missing'], dropOut), { message: /^disk1 has failed since/ });
  t.is(pool.engine.chain.dataLinks.length, 3);
});

test('a check of a sparse file reads only its data', async (t) => {
  const pool = await DrivenPool.create();
  await pool.put('image', bytesOf(1, 4096));
  const ino = await pool.inoOf('image');
  await pool.run(() => pool.files.setattr(ino, { size: 2 ** 50 }));
  t.deepEqual(await ask(pool, { command: 'check', ino }), { isWhole: true, links: [] });
});
