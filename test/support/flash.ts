// Flash caches that let a real mount down.
import { join } from 'node:path';
import { emptyPool, mountedPool, run, tryDozefs } from './mount.js';

export async function unmountedPool(t) {
  const pool = emptyPool(t);
  await pool.format({ disks: 1, size: '16M' });
  return pool;
}

/** A blank loop device over a file of `host`, so that it dies or hangs with that pool's daemon. */
export async function hostedDevice(t) {
  const host = await mountedPool(t, { disks: 1, size: '32M' });
  await host.sh('truncate -s 8M flash');
  const device = await run('losetup', ['--find', '--show', '--direct-io=on', host.path('flash')]);
  host.beforeDispose(() => run('losetup', ['--detach', device]));
  return { host, device };
}

export async function mountsWithWarning(t, pool, flash, warning) {
  const options = `log=${join(pool.folder, 'log')},flash=${flash}`;
  pool.beforeDispose(() => tryDozefs('umount', pool.mountpoint));
  const { status, stderr } = await tryDozefs('mount', '-o', options, ...pool.disks, pool.mountpoint);
  t.is(status, 0, stderr);
  t.regex(stderr, /^dozefs: .*; going on without the flash cache\n$/);
  t.regex(stderr, warning);
  t.is(await pool.sh('seq 50000 > f; sync f; tail -n 1 f'), '50000');
}
