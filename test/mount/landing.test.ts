// The commands around a landing device and sleep, through a real mount.
import { join } from 'node:path';
import { dozefs, emptyPool, mountedPool, mountTest, tryDozefs, until } from '../support/mount.js';

const statusOf = async (pool) => JSON.parse((await tryDozefs('status', '--json', pool.mountpoint)).stdout);
const wakesOf = async (pool) => JSON.parse(await dozefs('wakes', '--json', pool.mountpoint));

mountTest('writes land on the SSD, a pinned tree stays there, and wakes names who woke a disk', async (t) => {
  const pool = emptyPool(t);
  const [ssd, parity, disk] = ['ssd', 'parity', 'disk'].map((name) => join(pool.folder, name));
  const made = await tryDozefs('mkfs', '--size', '128M', '--landing', ssd, '--parity', parity, disk);
  t.regex(made.stderr, /if .*ssd dies, the pool goes back/);
  pool.disks.push(ssd, parity, disk);
  await pool.mount();
  await pool.sh(
    `mkdir db; head -c 3M /dev/urandom > db/old; dozefs pin db; head -c 3M /dev/urandom | tee db/new > film; sync film`,
  );
  t.regex(await pool.sh('dozefs status .'), /^landing +[\d.]+ MiB only on flash, written within the last/m);
  await pool.sh('dozefs clean .');
  await pool.remount();
  t.is(await pool.sh('dozefs sleep .'), '2 of 2 disks asleep.');
  t.regex(
    await pool.sh('dozefs where db film'),
    /^db: reading it wakes no disk\n.*6.0 MiB also on flash\nfilm: reading it may wake/,
  );
  await pool.sh('cat db/* > /dev/null; echo mail > letter; sync letter');
  t.deepEqual(await wakesOf(pool), []);
  await pool.sh('md5sum film');
  t.like(await wakesOf(pool), [{ disk, cause: 'read', process: 'md5sum', path: pool.path('film') }]);
  await pool.sh('dozefs pin --off db; dozefs clean .');
  t.regex(await pool.sh('dozefs wakes .'), /disk +a read +md5sum \(\d+\) +.*film\n.*parity +a job: cleaning$/);
  t.is(await pool.sh('getfattr -Rd db'), '');

  await pool.sh(`dozefs disk add --landing --size 128M . ${ssd}2`);
  t.like(await statusOf(pool), { margin: 1, landing: { mirrored: true, pinnedBytes: 0 } });
  await pool.sh(`dozefs disk remove . ${ssd}`);
  t.regex((await tryDozefs('pin', pool.path('db'))).stderr, /has no landing device/);
});

mountTest('a find leaves the head and parity asleep, and a write that wakes them is named', async (t) => {
  const pool = await mountedPool(t, { disks: 1 });
  await pool.sh('dozefs disk add --parity --size 2G . "$OUTSIDE/parity"; mkdir tv; echo a > tv/a');
  t.is(await pool.sh('dozefs sleep .'), '2 of 2 disks asleep.');
  await pool.sh('find . > /dev/null; cat tv/a; sync .');
  t.deepEqual(await wakesOf(pool), []);
  await pool.sh('echo b | tee tv/b');
  await until('the commit', async () => (await wakesOf(pool)).length === 2);
  t.like(await wakesOf(pool), Array(2).fill({ cause: 'write', process: 'tee', path: pool.path('tv/b') }));
});
