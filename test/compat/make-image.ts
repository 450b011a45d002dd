// Makes the image of this format version: node dist/test/compat/make-image.js
// It never overwrites one, since later releases must open the images of all earlier ones.
import assert from 'node:assert/strict';
import { constants, writeFileSync } from 'node:fs';
import { O_DUR } from '../../fs/base/types.js';
import { rootId } from '../../journal/api/keys.js';
import { formatVersion } from '../../layout/format/label.js';
import { DrivenPool } from '../support/driven-pool.js';
import { KiB, MiB, root } from '../support/simulated-pool.js';
import { contentsOf, imageFolder, packImage } from './image.js';

/** Compresses well, yet no two of its blocks are alike. */
function text(name, bytes) {
  const lines = Array.from({ length: Math.ceil(bytes / 500) }, (_, nth) => `${name} ${nth}`.padEnd(500, '.'));
  return Buffer.from(lines.join('')).subarray(0, bytes);
}

async function furnish(pool, prefix) {
  const { files } = pool;
  const user = { uid: 1000, gid: 100, umask: 0o022 };
  const put = (name, bytes, how) => pool.put(prefix + name, text(prefix + name, bytes), how);
  await put('bulk', 300 * KiB);
  await put('bulk', 5000, { at: 70_001 });
  await put('logged', 9 * KiB);
  await put('tiny', 10);
  await put('durable', 20 * KiB, { flags: O_DUR });
  const { ino } = await files.mkdir(rootId, `${prefix}folder`, 0o2775, user);
  await files.setxattr(ino, 'user.o_dur', '1', 0);
  await files.setxattr(ino, 'user.long', text('xattr', 10_000).toString(), 0);
  await files.link(await pool.inoOf(`${prefix}tiny`), ino, 'second name');
  await files.mknod(ino, 'device', constants.S_IFCHR | 0o600, 0x103, root);
  await files.mknod(ino, 'not utf-8 \xff', constants.S_IFIFO | 0o644, 0, user);
  for (let nth = 0; nth < 8; nth++) await files.symlink(ino, `link${nth}`, `${nth}/`.repeat(1500), user);
  const { handle } = await files.create(ino, 'sparse', 0o640, constants.O_RDWR, user);
  await files.write(handle, 5 * 2 ** 30, text('far', 100));
  await files.syncAll();
}

const pool = await DrivenPool.create({
  sizes: Array(8).fill(16 * MiB),
  format: { mirror: true, stripe: 2, label: 'compat' },
});
const { engine, files } = pool;
const contents = await pool.run(async () => {
  await furnish(pool, 'old-');
  await engine.rotation.moveTo(engine.chain.links[1]);
  await engine.rotation.follow(() => true);
  await furnish(pool, 'new-');

  // Left for the next mount to finish: a file that is open but has no name, and a long cut.
  await pool.put('orphan', text('orphan', 5000));
  await files.open(await pool.inoOf('orphan'), constants.O_RDONLY);
  await pool.remove('orphan');
  for (let nth = 0; nth < 1000; nth++) await pool.put('cut', text('cut', 3), { at: 6 * nth, sync: false });
  await files.syncAll();
  engine.cuts.chore.poke = () => {};
  await files.setattr(await pool.inoOf('cut'), { size: 20 });
  await files.syncAll();
  return contentsOf(files);
});
assert(engine.cuts.ranges.size > 0 && engine.position.replay.bytes > 0 && engine.index.tree.root.level > 0);
writeFileSync(new URL(`format-${formatVersion}.br`, imageFolder), packImage(pool.snapshot().disks, contents), {
  flag: 'wx',
});
