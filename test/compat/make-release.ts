// Makes pools with all that this release has added to the format: node dist/test/compat/make-release.js
// Each earlier release's pools were made by its own version of this file. No image is ever overwritten.
import { pinXattr } from '../../fs/base/types.js';
import { OpenPool } from '../../fs/library/pool.js';
import { rootId } from '../../journal/api/keys.js';
import { DrivenPool } from '../support/driven-pool.js';
import { sealedFormat, testKey } from '../support/sealed.js';
import { KiB, MiB, root } from '../support/simulated-pool.js';
import { saveShapes } from './image.js';

const size = 16 * MiB;
const text = (name, bytes) => Buffer.alloc(bytes, `${name} `);

async function furnish(pool, prefix) {
  // Sealed data does not compress.
  const bytes = pool.engine.chain.isSealed ? 5 * KiB : 300 * KiB;
  for (const nth of [3, 1, 2, 0]) await pool.put(`${prefix}scattered`, text(prefix, bytes), { at: nth * bytes });
  await pool.put(`${prefix}logged`, text(`${prefix}logged`, 9000));
  await pool.run(async () => {
    const library = new OpenPool(pool.files, root, async () => {});
    await library.setXattr(`${prefix}logged`, 'user.note', prefix);
    const [ended, open] = [library.begin(), library.begin()];
    await ended.writeFile(`${prefix}logged`, 'more', { flag: 'a' });
    await ended.end();
    await open.writeFile(`${prefix}unended`, text('unended', bytes));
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

async function withHistory(pool) {
  const { volumes } = pool.files;
  await pool.run(() => volumes.create(rootId, 'volume', 0o755, root));
  await pool.put('volume/file', text('in a volume', 9000));
  await pool.run(() => volumes.limits.set({ volume: 1, kind: 'volume', id: 0 }, 4 * MiB));
  await pool.run(() => volumes.schedule.set(1, { daily: 3 }));
  await pool.takeSnapshot('first');
  await pool.clone('first-scattered', 'clone');
  await pool.put('first-scattered', text('later', 50 * KiB));
  await pool.remove('first-logged');
  return pool;
}

async function landed(helpers) {
  const pool = await DrivenPool.create({ sizes: [size, size], helpers });
  await furnish(pool, 'first-');
  await pool.run(async () => pool.files.setxattr(await pool.inoOf('first-logged'), pinXattr, '1', 0));
  await pool.run(() => pool.admin.clean(false, () => {}));
  return pool;
}

const twoParities = { parity: size, secondParity: size };

const shapes = {
  'two-parities': () => made(3, { helpers: twoParities }),
  'paged-map': () => made(2, { format: { pagedMap: true }, helpers: { parity: size } }),
  snapshots: () => made(2).then(withHistory),
  encrypted: () => made(2, { format: sealedFormat, options: { key: testKey }, helpers: { parity: size } }),
  landing: () => landed({ landing: size }),
  'mirrored-landing': () => landed({ landing: size, secondLanding: size, parity: size }),
};

await saveShapes('release-0.3/', shapes, furnish);
