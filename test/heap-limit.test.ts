// A cache that is larger than the JavaScript heap kills neither the daemon nor a program that uses the library.
import { join } from 'node:path';
import test from 'ava';
import { claimHeap, heapLimitBytes } from '../layout/heap-share.js';
import { command, emptyPool, mountTest, projectRoot, run, tryDozefs, tryRun } from './support/mount.js';

const MiB = 1 << 20;
const env = { NODE_OPTIONS: '--max-old-space-size=64' };
/** Each has two xattrs of 60 kB, which makes an index of about 100 MiB. */
const files = 800;

async function formatted(t) {
  const pool = emptyPool(t);
  await pool.format({ disks: 1, size: '2G' });
  return pool;
}

mountTest('the daemon gets a heap that holds its cache', async (t) => {
  const pool = await formatted(t);
  const options = `cache=1G,log=${join(pool.folder, 'log')}`;
  await run(process.execPath, [command, 'mount', '-o', options, ...pool.disks, pool.mountpoint], { env });
  pool.beforeDispose(() => tryDozefs('umount', pool.mountpoint));
  await pool.python(`
    for nth in range(${files}):
        put(str(nth), b"")
        for name in "user.a", "user.b": os.setxattr(str(nth), name, bytes(60000))`);
  t.true((await pool.status()).cache.bytes > 64 * MiB);
});

test.serial('the library keeps its cache within the heap, and says so', async (t) => {
  const pool = await formatted(t);
  const program = `
    const { open } = await import(${JSON.stringify(join(projectRoot, 'dist/fs/index.js'))});
    const pool = await open(process.argv[1], { cacheBytes: 2 ** 30 });
    for (let nth = 0; nth < ${files}; nth++) {
      await pool.writeFile('/' + nth, '');
      for (const name of ['user.a', 'user.b']) await pool.setXattr('/' + nth, name, Buffer.alloc(60000));
    }
    await pool.close();`;
  const { status, stderr } = await tryRun(process.execPath, ['--input-type=module', '-e', program, ...pool.disks], {
    env,
  });
  t.is(status, 0, stderr);
  t.regex(stderr, /heap is too small for cacheBytes.*--max-old-space-size=2560\n$/);
});

test.serial('any number of pools leave half of the heap free, and a closed one gives its share back', (t) => {
  const shares = Array.from({ length: 20 }, () => claimHeap(Infinity));
  t.true(shares.reduce((sum, { bytes }) => sum + bytes, 0) < heapLimitBytes / 2);
  for (const share of shares) share.release();
  t.is(claimHeap(Infinity).bytes, shares[0].bytes);
});
