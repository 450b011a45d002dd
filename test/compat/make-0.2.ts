// Makes pools with all that version 0.2 added to the format: node dist/test/compat/make-0.2.js
// Run it only with that release's code. No image is ever overwritten.
import { OpenPool } from '../../fs/library/pool.js';
import { DrivenPool } from '../support/driven-pool.js';
import { KiB, MiB, root } from '../support/simulated-pool.js';
import { saveShapes } from './image.js';

const size = 16 * MiB;
const text = (name, bytes) => Buffer.alloc(bytes, `${name} `);

async function furnish(pool, prefix) {
  for (const nth of [3, 1, 2, 0])
    await pool.put(`${prefix}scattered`, text(prefix, 300 * KiB), { at: nth * 300 * KiB });
  await pool.put(`${prefix}logged`, text(`${prefix}logged`, 9000));
  await pool.run(async () => {
    const library = new OpenPool(pool.files, root, async () => {});
    await library.setXattr(`${prefix}logged`, 'user.note', prefix);
    const [ended, open] = [library.begin(), library.begin()];
    await ended.writeFile(`${prefix}logged`, 'more', { flag: 'a' });
    await ended.end();
    await open.writeFile(`${prefix}unended`, text('unended', 300 * KiB));
    await library.sync();
  });
}

async function made(disks, plan = {}) {
  const pool = await DrivenPool.create({ sizes: Array(disks).fill(size), ...plan });
  await furnish(pool, 'first-');
  const { rotation, chain } = pool.engine;
  await pool.run(() => rotation.moveTo(chain.links[1]));
  return pool;
}

const shapes = {
  spare: () => made(3),
  meta: () => made(2, { helpers: { meta: size } }),
  parity: () => made(3, { helpers: { parity: size } }),
  'striped-parity': () => made(4, { format: { stripe: 2 }, helpers: { parity: size } }),
  async 'parity-standing-in'() {
    const pool = await made(2, { helpers: { parity: size } });
    pool.diskAt('disk1').faults.failedWrite = 1;
    return pool;
  },
  async 'mirror-behind'() {
    const pool = await made(4, { format: { mirror: true } });
    pool.diskAt('disk3').faults.failedWrite = 1;
    return pool;
  },
};

await saveShapes('release-0.2/', shapes, furnish);
