// A cache that is larger than the JavaScript heap does not kill a program that uses the library.
import { join } from 'node:path';
import test from 'ava';
import { claimHeap, heapLimitBytes } from '../../layout/system/heap-share.js';
import { emptyPool, projectRoot, tryRun } from '../support/mount.js';

const env = { NODE_OPTIONS: '--max-old-space-size=64' };
/** Each has two xattrs of 60 kB, which makes an index of about 100 MiB. */
const files = 800;

test.serial('the library keeps its cache within the heap, and says so', async (t) => {
  const pool = emptyPool(t);
  await pool.format({ disks: 1, size: '2G' });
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
