// What the commands say and do when they meet damage, on real mounts.
import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { dozefs, emptyPool, mountedPool, mountTest, tryDozefs } from '../support/mount.js';

const marker = 'this is to rot';

function rotMarker(image: string) {
  const bytes = readFileSync(image);
  const at = bytes.indexOf(marker);
  if (at < 0) throw new Error(`${image} lacks the marker`);
  writeFileSync(image, bytes.fill(0, at, at + marker.length));
}

/** Unmounted. The first disk has a film with the marker in it. */
async function poolWithParity(t) {
  const pool = emptyPool(t);
  const parity = join(pool.folder, 'parity.img');
  await pool.format({ disks: 2, size: '32M', mkfs: ['--parity', parity] });
  pool.disks.push(parity);
  await pool.mount();
  await pool.sh(`{ head -c 1M /dev/urandom; echo ${marker}; head -c 5M /dev/urandom; } > film`);
  await pool.umount();
  return pool;
}

mountTest('a scrub of a read-only pool names the disk with rot, and a remount does not forget it', async (t) => {
  const pool = await poolWithParity(t);
  rotMarker(pool.disks[0]);
  await pool.mount(['ro']);
  const { status, stderr } = await tryDozefs('scrub', pool.mountpoint);
  t.is(status, 1);
  t.regex(stderr, /0\.img has had errors; scrub again/);
  await dozefs('mount', '-o', 'remount,rw', pool.mountpoint);
  t.true((await pool.status()).disks[0].checksumErrors > 0);
});

mountTest('a scrub of a read-only pool names a disk that fails every read', async (t) => {
  const pool = await poolWithParity(t);
  await pool.mount(['ro']);
  truncateSync(pool.disks[0]);
  const { status, stderr } = await tryDozefs('scrub', pool.mountpoint);
  t.is(status, 1);
  t.regex(stderr, /0\.img has had errors/);
});

mountTest('a scrub of a read-only pool says that it has not checked parity', async (t) => {
  const pool = await poolWithParity(t);
  await pool.mount(['ro']);
  t.regex(await dozefs('scrub', pool.mountpoint), /nothing was repaired, and parity was not checked/);
});

mountTest('a bad file keeps no other from moving, in a tree that takes several requests', async (t) => {
  const pool = await mountedPool(t, { disks: 2, size: '64M' });
  await pool.sh(`mkdir -p tree/a tree/b; echo ${marker} $(seq 500) > tree/a/0; dozefs sync .
    for n in $(seq 4200); do echo $n > tree/a/$n; done; seq 500 > tree/b/last`);
  await pool.umount();
  rotMarker(pool.disks[0]);
  await pool.mount();
  await t.throwsAsync(pool.sh(`dozefs move --to ${pool.disks[1]} tree`), { message: /cannot be read/ });
  const places = await pool.sh('dozefs where tree/b');
  t.regex(places, /1\.img/);
  t.notRegex(places, /0\.img/);
});
