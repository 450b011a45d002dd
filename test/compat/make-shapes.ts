// Makes small pools of every shape with the code of format 1: node dist/test/compat/make-shapes.js CHECKOUT
// CHECKOUT is a built checkout of commit 50c2b2b. No image is ever overwritten.
import { mkdirSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { contentsOf, imageFolder, packImage } from './image.js';

const { DrivenPool, quietly } = await import(resolve(process.argv[2], 'dist/test/support/driven-pool.js'));
const size = 16 << 20;
const text = (name, bytes) => Buffer.alloc(bytes, `${name} `);

async function furnish(pool, prefix) {
  await pool.put(`${prefix}bulk`, text(`${prefix}bulk`, 300_000));
  await pool.put(`${prefix}logged`, text(`${prefix}logged`, 9000));
}

async function made(disks, format = {}) {
  const pool = await DrivenPool.create({ sizes: Array(disks).fill(size), format });
  await furnish(pool, 'first-');
  const { head, chain } = pool.engine;
  if (chain.links.length > 1) await pool.run(() => head.moveTo(chain.links[1]));
  return pool;
}

/** Mounted without a disk, which stays among `disks` as it was. */
async function without(source, path) {
  const { disks, mount } = source.snapshot();
  const pool = await mount(
    { degraded: true },
    disks.filter((disk) => disk.path !== path),
  );
  pool.disks.push(disks.find((disk) => disk.path === path));
  return pool;
}

const shapes = {
  single: () => made(1),
  chain: () => made(3),
  stripe: () => made(2, { stripe: 2 }),
  'striped-chain': () => made(4, { stripe: 2 }),
  mirror: () => made(2, { mirror: true }),
  'mirrored-chain': () => made(4, { mirror: true }),
  'striped-mirror': () => made(4, { mirror: true, stripe: 2 }),
  'stale-head-member': async () => without(await made(2, { mirror: true }), 'disk1'),
  'stale-body-member': async () => without(await made(4, { mirror: true }), 'disk1'),
  async 'replaced-member'() {
    const pool = await without(await made(2, { mirror: true }), 'disk1');
    await pool.run(() => pool.admin.replaceDisk(undefined, pool.blankDisk('new', size), quietly));
    return pool;
  },
};

const folder = new URL('format-1-shapes/', imageFolder);
mkdirSync(folder, { recursive: true });
for (const [shape, make] of Object.entries(shapes)) {
  const pool = await make();
  await furnish(pool, 'last-');
  const contents = await pool.run(() => contentsOf(pool.files));
  const save = (end) =>
    writeFileSync(new URL(`${shape}-${end}.br`, folder), packImage(pool.snapshot().disks, contents), { flag: 'wx' });
  save('crashed');
  await pool.close();
  save('clean');
}
