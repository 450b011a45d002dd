// Full pools, where a log-structured filesystem is most likely to deadlock.
import test from 'ava';
import { constants } from 'node:fs';
import { FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE, O_DUR } from '../../fs/base/types.js';
import { rootId } from '../../journal/api/keys.js';
import { sleep } from '../../layout/base/host.js';
import { readWhole } from '../simulator/inspection.js';
import { Random } from '../support/random.js';
import { KiB, MiB, root, SimulatedPool } from '../support/simulated-pool.js';
import { auditSpace } from '../support/space-audit.js';
import { findLeaks, walk } from '../support/walk.js';

const noise = new Random(1).bytes(2 * MiB);
const options = { cacheBytes: 4 * MiB, bufferBytes: 4 * MiB };

/** Writes files of `fileBytes` until ENOSPC, and returns the size that each was promised. */
async function fill({ files }, fileBytes, flags = 0) {
  const sizes = new Map();
  let handle;
  try {
    for (;;) {
      const name = `file${sizes.size}`;
      ({ handle } = await files.create(rootId, name, 0o644, constants.O_RDWR | flags, root));
      sizes.set(name, 0);
      for (let size = 0; size < fileBytes; sizes.set(name, size)) {
        size += await files.write(handle, size, noise.subarray(0, Math.min(fileBytes, 128 * KiB)));
      }
      files.release(handle);
    }
  } catch (error) {
    if (error.code !== 'ENOSPC') throw error;
    files.release(handle);
    return sizes;
  }
}

async function audit(t, { journal, host }) {
  await journal.syncAll();
  await sleep(host.clock, 30_000);
  t.deepEqual([...findLeaks(await walk(journal)), ...(await auditSpace(journal))], []);
}

const sum = (numbers) => [...numbers].reduce((a, b) => a + b, 0);

for (const [kind, sizes, fileBytes, flags] of [
  ['tiny files', [16 * MiB], 700, 0],
  ['one huge file', [32 * MiB, 16 * MiB], Infinity, 0],
  ['O_DUR files', [32 * MiB], 300 * KiB, O_DUR],
]) {
  test.serial(`filling with ${kind} and deleting them can repeat`, async (t) => {
    let pool = await SimulatedPool.create({ sizes, options });
    const { freeBytes } = pool.journal.space();
    const amounts = [];
    for (let round = 0; round < 4; round++) {
      const promised = await pool.run(() => fill(pool, fileBytes, flags));
      amounts.push(sum(promised.values()));
      // ENOSPC came at write, so all that was accepted must now be stored.
      await pool.run(() => pool.files.syncAll());
      if (round === 1) pool = await pool.remount();
      if (round === 2) pool = await pool.crash();
      await pool.run(async () => {
        const found = new Map();
        for (const name of promised.keys()) {
          found.set(name, (await pool.files.lookup(rootId, name)).size);
          await pool.files.unlink(rootId, name);
        }
        t.deepEqual(found, promised);
        await audit(t, pool);
      });
      t.true(pool.journal.space().freeBytes > 0.98 * freeBytes, 'the space comes back');
    }
    t.true(Math.min(...amounts) > 0.9 * Math.max(...amounts), `each round fits as much: ${amounts}`);
    t.true(amounts[0] > 0.4 * freeBytes);
  });
}

test.serial('what users expect of a full pool works, and a write right after rm succeeds', async (t) => {
  const pool = await SimulatedPool.create({ options });
  const { files } = pool;
  await pool.run(async () => {
    await files.mkdir(rootId, 'empty', 0o755, root);
    await fill(pool, 2 * MiB);
    const { ino } = await files.lookup(rootId, 'file0');
    const handle = await files.open(ino, constants.O_RDWR);
    const topUp = () =>
      t.throwsAsync(
        async () => {
          for (;;) await files.write(handle, 'append', noise.subarray(0, 500));
        },
        { code: 'ENOSPC' },
      );
    const inos = await Promise.all([1, 2, 3].map(async (index) => (await files.lookup(rootId, `file${index}`)).ino));
    for (const step of [
      () => files.fsync(ino),
      () => files.setattr(ino, { mode: 0o600, mtime: 'now' }),
      () => files.rename(rootId, 'file0', rootId, 'renamed', 0),
      () => files.write(handle, 0, noise.subarray(0, 4096), { fromMapping: true }),
      () => files.rmdir(rootId, 'empty'),
      () => files.fallocate(inos[0], FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 1000, 100 * KiB),
      () => files.setattr(inos[1], { size: 2 * MiB - 100 * KiB }),
      () => files.open(inos[2], constants.O_WRONLY | constants.O_TRUNC),
      () => files.unlink(rootId, 'file4'),
    ]) {
      await topUp();
      await t.notThrowsAsync(async () => step(), String(step));
    }
    t.is(await files.write(handle, 'append', noise.subarray(0, MiB)), MiB);
    await audit(t, pool);
  });
  await pool.close();
});

for (const [shape, sizes, settings] of [
  ['one disk', [24 * MiB], {}],
  ['a chain cleaned in its body', [16 * MiB, 20 * MiB], { cleaner: 'body' }],
  ['a chain cleaned to its head', [16 * MiB, 20 * MiB], { cleaner: 'head' }],
]) {
  test.serial(`ten times the capacity of ${shape} can be written over it at 70% full`, async (t) => {
    const before = await SimulatedPool.create({ sizes, options: { ...options, ...settings } });
    const { totalBytes } = before.journal.space();
    const random = new Random(2);
    const fileBytes = 256 * KiB;
    const made = [];
    await before.run(async () => {
      const { files } = before;
      while (made.length * fileBytes < 0.7 * totalBytes) {
        const { attributes, handle } = await files.create(rootId, `f${made.length}`, 0o644, constants.O_RDWR, root);
        const data = random.bytes(fileBytes);
        await files.write(handle, 0, data);
        made.push({ ino: attributes.ino, handle, data });
      }
      for (let written = 0; written < 10 * totalBytes;) {
        const { ino, handle, data } = random.pick(made);
        const length = 4 * KiB * random.size(32);
        const offset = 4 * KiB * random.below((fileBytes - length) / (4 * KiB) + 1);
        const piece = noise.subarray(random.below(MiB)).subarray(0, length);
        written += await files.write(handle, offset, piece);
        piece.copy(data, offset);
        if (random.chance(0.05)) await files.fsync(ino);
      }
    });
    const pool = await before.remount();
    await pool.run(async () => {
      for (const { ino, data } of made) t.true(data.equals(await readWhole(pool, ino, fileBytes)));
      await audit(t, pool);
    });
  });
}

test.serial('users get 75% of a 1 GiB disk and 90% of a 64 GiB one', async (t) => {
  for (const [size, share] of [
    [1024 * MiB, 0.75],
    [65_536 * MiB, 0.9],
  ]) {
    const { freeBlocks, blockBytes } = (await SimulatedPool.create({ sizes: [size] })).files.statfs();
    t.true(freeBlocks * blockBytes >= share * size, `${(freeBlocks * blockBytes) / size} of ${size}`);
  }
});

test.serial('statfs tells how much can be written', async (t) => {
  const pool = await SimulatedPool.create({ sizes: [128 * MiB], options });
  const { freeBlocks, blockBytes } = pool.files.statfs();
  const written = sum((await pool.run(() => fill(pool, Infinity))).values());
  t.true(Math.abs(written / (freeBlocks * blockBytes) - 1) < 0.03, `${written} of ${freeBlocks * blockBytes}`);
  t.true(pool.files.statfs().freeBlocks * blockBytes < MiB);
});
