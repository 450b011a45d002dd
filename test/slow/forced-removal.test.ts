// A forced removal gives up no file of which every byte can be read.
import test from 'ava';
import { OpenPool } from '../../fs/library/pool.js';
import { bytesOf, DrivenPool } from '../support/driven-pool.js';
import { removeByForce } from '../support/requests.js';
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
