// A file that is cut and written again during its write-back shows no hole after a crash, and keeps its synced size.
import { constants } from 'node:fs';
import test from 'ava';
import { FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE, O_DUR } from '../../fs/base/types.js';
import { bytesOf, DrivenPool } from '../support/driven-pool.js';
import { MiB } from '../support/simulated-pool.js';

test('a write-back does not go on into what was written after a truncation', async (t) => {
  const [before, after] = [bytesOf(1, 7 * MiB), bytesOf(2, 7 * MiB)];
  const pool = await DrivenPool.create({ sizes: [128 * MiB], options: { bufferBytes: 64 * MiB } });
  // More than the logs take at once, so the write-back pauses halfway.
  await pool.put('f', before, { flags: O_DUR, sync: false });
  const ino = await pool.inoOf('f');
  await pool.run(async () => {
    const handle = await pool.files.open(ino, constants.O_WRONLY | O_DUR);
    const writingBack = pool.files.fsync(ino);
    await pool.files.setattr(ino, { size: 0 });
    for (let at = 0; at < after.length;) at += await pool.files.write(handle, at, after.subarray(at));
    await writingBack;
    await pool.files.fsyncDirectory();
  });
  const found = await (await pool.crash()).get('f');
  t.true(found.equals(after.subarray(0, found.length)));
});

test('a sync keeps the size that it covers, although a hole is punched there meanwhile', async (t) => {
  const pool = await DrivenPool.create();
  const { files } = pool;
  await pool.put('log', bytesOf(1, 480), { sync: false });
  const ino = await pool.inoOf('log');
  await pool.run(async () => {
    const handle = await files.open(ino, constants.O_RDWR);
    const syncing = files.syncAll();
    void files.write(handle, 480, bytesOf(2, 165));
    void files.fallocate(ino, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, 574);
    await syncing;
  });
  t.true((await (await pool.crash()).get('log')).length >= 480);
});
