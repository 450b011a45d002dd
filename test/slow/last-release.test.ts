// The code of release 0.2, built from the history, must not misread a pool that uses a feature which it does not know.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { openJournal } from '../../journal/open.js';
import { Feature } from '../../layout/format/features.js';
import { openFileDisk } from '../../layout/system/file-disk.js';
import { systemHost } from '../../layout/system/system-host.js';
import { dozefs, mountedPool, run } from '../support/mount.js';
import { releaseAt } from '../support/release.js';

const { releaseTest, oldDozefs } = releaseAt('57cfb6c');

async function poolWith(t, feature) {
  const pool = await mountedPool(t, { disks: 2, size: '64M' });
  await pool.umount();
  t.like(await oldDozefs('mkfs', '--force', ...pool.disks), { status: 0 });
  await pool.mount();
  await pool.sh('echo kept > file');
  await dozefs('umount', pool.mountpoint);
  const journal = await openJournal(await Promise.all(pool.disks.map((path) => openFileDisk(path))), {}, systemHost());
  await journal.engine.chain.enable(feature);
  await journal.admin.close();
  pool.beforeDispose(() => oldDozefs('umount', pool.mountpoint));
  return pool;
}

releaseTest('0.2 writes to a pool that uses nothing new', async (t) => {
  const pool = await poolWith(t, Feature.stamps);
  t.like(await oldDozefs('mount', ...pool.disks, pool.mountpoint), { status: 0 });
  t.is(await pool.sh('echo more >> file; cat file'), 'kept\nmore');
});

releaseTest('0.2 refuses a pool with a read feature that it does not know', async (t) => {
  const pool = await poolWith(t, { read: 2 ** 31, write: 0 });
  for (const options of ['rw', 'degraded,ro'])
    t.regex((await oldDozefs('mount', '-o', options, ...pool.disks, pool.mountpoint)).stderr, /newer format.*upgrade/);
});

releaseTest('a pool that 0.2 made gets snapshots, and 0.2 refuses it from then on', async (t) => {
  const pool = await poolWith(t, Feature.stamps);
  await pool.mount();
  t.is(await pool.sh('dozefs snapshot create . old; rm file; cat .snapshots/old/file'), 'old\nkept');
  await pool.umount();
  t.regex((await oldDozefs('mount', ...pool.disks, pool.mountpoint)).stderr, /newer format.*upgrade/);
});

releaseTest('0.2 mounts a pool with a write feature that it does not know only read-only', async (t) => {
  const pool = await poolWith(t, { read: 0, write: 2 ** 31 });
  t.regex((await oldDozefs('mount', ...pool.disks, pool.mountpoint)).stderr, /mount with -o ro/);
  t.like(await oldDozefs('mount', '-o', 'ro', ...pool.disks, pool.mountpoint), { status: 0 });
  t.regex(await pool.sh('cat file; touch new 2>&1 || true'), /^kept\n.*Read-only/);
});

releaseTest('a large parity disk that 0.2 wrote gets pages at its first scrub, and not before', async (t) => {
  const pool = await mountedPool(t, { disks: 2, size: '64M' });
  const parity = join(pool.folder, 'parity.img');
  await pool.umount();
  await run('truncate', ['-s', '40G', parity]);
  t.like(await oldDozefs('mkfs', '--force', '--parity', parity, ...pool.disks), { status: 0 });
  pool.disks.push(parity);
  pool.beforeDispose(() => oldDozefs('umount', pool.mountpoint));
  for (const name of ['first', 'second']) {
    t.like(await oldDozefs('mount', ...pool.disks, pool.mountpoint), { status: 0 });
    await pool.sh(`head -c 20M /dev/urandom | tee ${name} > "$OUTSIDE/${name}"`);
    await oldDozefs('umount', pool.mountpoint);
    await pool.mount();
    if (name === 'second') t.regex(await pool.sh('dozefs scrub . 2>&1'), /0 repairs, nothing lost/);
    await pool.umount();
  }
  t.regex((await oldDozefs('mount', ...pool.disks, pool.mountpoint)).stderr, /newer format/);
  rmSync(pool.disks.shift());
  await pool.mount(['degraded']);
  t.is(await pool.sh('cmp first "$OUTSIDE/first"; cmp second "$OUTSIDE/second"'), '');
});
