// Makes small pools of every shape with the code of format 1: node dist/test/compat/make-shapes.js CHECKOUT
// CHECKOUT is a built checkout of commit 50c2b2b. No image is ever overwritten.
import assert from 'node:assert/strict';
import { existsSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { imageFolder, packImage, saveShapes } from './image.js';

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

/** A full pool that random overwrites have left read-only, and unable to delete at any later mount. */
async function deadEnd() {
  const pool = await DrivenPool.create({ sizes: [128 << 20] });
  const { random } = pool.host;
  const isFull = (error) => assert.match(error.message, /is full/);
  const names = [];
  const fill = async () => {
    for (;;) {
      const name = `f${names.length}`;
      await pool.put(name, Buffer.alloc(32_768), { sync: false });
      names.push(name);
      await pool.files.setxattr(await pool.inoOf(name), 'user.x', 'x'.repeat(15_000), 0);
    }
  };
  const overwrite = async () => {
    for (let left = names.length / 100; left > 0; left--)
      await pool.remove(names.splice(random.below(names.length), 1)[0]);
    for (let left = 30_000; left > 0; left--, await pool.wait(0)) {
      await pool.put(random.pick(names), Buffer.alloc(4096), { at: 4096 * random.below(8), sync: false }).catch(isFull);
    }
  };
  await pool.run(() => fill().catch(isFull));
  await assert.rejects(pool.run(overwrite));
  const after = await pool.crash();
  await after.wait(120_000);
  const { disks } = after.snapshot();
  await assert.rejects(
    after.run(async () => {
      for (const name of names) await after.remove(name);
    }),
  );
  return packImage(disks, {});
}

const deadEndFile = new URL('format-1-dead-end.br', imageFolder);
if (!existsSync(deadEndFile)) writeFileSync(deadEndFile, await deadEnd());

await saveShapes('format-1-shapes/', shapes, furnish);
