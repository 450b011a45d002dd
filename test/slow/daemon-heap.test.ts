// The daemon's heap limit follows `cache=`, whatever Node's would have been.
import { join } from 'node:path';
import { command, emptyPool, mountTest, run, tryDozefs } from '../support/mount.js';

mountTest('the daemon gets a heap that holds its cache', async (t) => {
  const pool = emptyPool(t);
  await pool.format({ disks: 1, size: '2G' });
  const env = { NODE_OPTIONS: '--max-old-space-size=64' };
  const options = `cache=1G,log=${join(pool.folder, 'log')}`;
  await run(process.execPath, [command, 'mount', '-o', options, ...pool.disks, pool.mountpoint], { env });
  pool.beforeDispose(() => tryDozefs('umount', pool.mountpoint));
  // About 100 MiB of index.
  await pool.python(`
    for nth in range(800):
        put(str(nth), b"")
        for name in "user.a", "user.b": os.setxattr(str(nth), name, bytes(60000))`);
  t.true((await pool.status()).cache.bytes > 64 << 20);
});
