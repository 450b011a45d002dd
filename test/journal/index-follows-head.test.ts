// The index leaves a former head, so that its disk can sleep, whatever is being read from it.
import test from 'ava';
import { rootId } from '../../journal/api/keys.js';
import { nodeSegmentsOf } from '../../journal/checkpoint/index-table.js';
import { DrivenPool } from '../support/driven-pool.js';
import { MiB, root } from '../support/simulated-pool.js';

test('a read of an index node does not keep its segment on the former head', async (t) => {
  let pool = await DrivenPool.create({ sizes: [16 * MiB, 32 * MiB] });
  await pool.run(async () => {
    for (let nth = 0; nth < 600; nth++) await pool.files.symlink(rootId, `link${nth}`, 'x'.repeat(500), root);
  });
  pool = await pool.remount();
  const former = pool.engine.chain.head;
  // What reads do for as long as they take.
  const pins = nodeSegmentsOf(pool.engine.chain).map(({ link, area }) => link.areas.pin(area));
  await pool.fillUpTo(1);
  await pool.wait(30_000);
  t.deepEqual([former.areas.indexBytes, pool.host.warnings], [0, []]);
  for (const unpin of pins) unpin();
  t.deepEqual(await pool.faults(), []);
});
