// What a real mount keeps when it ends badly, or stands on unusual disks.
import { randomBytes } from 'node:crypto';
import { mkdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import { release } from 'node:os';
import { join } from 'node:path';
import test from 'ava';
import { emptyPool, mountedPool, mountTest, rootTest, run, tryDozefs, until } from '../support/mount.js';

/** Only what a test syncs can reach the disks. */
const noTimedCommits = ['commit=1h'];
const kernelSendsSyncfs = release().localeCompare('6.18', 'en', { numeric: true }) >= 0;

async function writeSynced(path, data) {
  const file = await fs.open(path, 'w');
  try {
    await file.writeFile(data);
    await file.sync();
  } finally {
    await file.close();
  }
}

async function assertIntact(t, pool, files) {
  for (const [name, data] of files) t.true(data.equals(await fs.readFile(pool.path(name))), name);
}

(kernelSendsSyncfs ? rootTest : test.serial.skip)('syncfs makes everything durable', async (t) => {
  const pool = await mountedPool(t, { options: noTimedCommits });
  await pool.sh('mkdir d; seq 300000 > d/f; sync -f .');
  await pool.kill();
  await pool.mount();
  t.is(await pool.sh('seq 300000 | cmp - d/f && echo same'), 'same');
});

rootTest('umount(8) returns only when everything is durable, and frees the loop device', async (t) => {
  const pool = await mountedPool(t, { options: noTimedCommits });
  const [type, source] = (await run('findmnt', ['-rn', '-o', 'FSTYPE,SOURCE', pool.mountpoint])).split(' ');
  t.is(type, 'fuseblk.dozefs');
  // Another test may take the device next, but never with the same sequence number.
  const generation = () => readFileSync(`/sys/block/${source.slice('/dev/'.length)}/diskseq`, 'utf8');
  const attached = generation();

  const { pid } = await pool.status();
  await pool.sh(`seq 300000 > f; cd /; umount "$MNT"; kill -9 ${pid} || true`);
  await until('the loop device to be freed', () => generation() !== attached);
  await pool.mount();
  t.is(await pool.sh('seq 300000 | cmp - f && echo same'), 'same');
});

rootTest('after a lazy unmount, open files are served and saved', async (t) => {
  const pool = await mountedPool(t, { options: noTimedCommits });
  await pool.sh('exec 3> f; umount -l "$MNT"; echo late >&3');
  await until('the daemon to end', () => !pool.daemonIsAlive);
  await pool.mount();
  t.is(await pool.sh('cat f'), 'late');
});

mountTest('kill -9 among writers loses nothing that was synced', async (t) => {
  const pool = await mountedPool(t);
  const synced = new Map();
  for (let round = 1; round <= 3; round++) {
    const writers = [100, 5000, 70_000, 1_500_000].map(async (bytes) => {
      for (let i = 0; ; i++) {
        const [name, data] = [`${round}-${bytes}-${i % 20}`, randomBytes(bytes)];
        synced.delete(name);
        await writeSynced(pool.path(name), data);
        synced.set(name, data);
      }
    });
    const stopped = Promise.allSettled(writers);
    await until('files to be synced', () => synced.size >= 50 * round);
    await pool.kill();
    for (const { reason } of await stopped) t.regex(reason.code, /^(ENOTCONN|ECONNABORTED)$/);
    await pool.mount();
    await assertIntact(t, pool, synced);
  }
});

mountTest('a file that was unlinked while open is freed after kill -9', async (t) => {
  const pool = await mountedPool(t);
  const freeBytes = async () => (await pool.status()).freeBytes;
  const before = await freeBytes();
  const file = await fs.open(pool.path('f'), 'w');
  await file.writeFile(randomBytes(40 << 20));
  await fs.unlink(pool.path('f'));
  await file.sync();
  t.true((await freeBytes()) <= before - (40 << 20));
  await pool.kill();
  await file.close().catch(() => undefined);
  await pool.mount();
  await until('the space to come back', async () => (await freeBytes()) > before - (4 << 20));
});

rootTest('a pool works on 4Kn and 512e devices of unequal size, and holds them', async (t) => {
  const pool = emptyPool(t);
  const devices = [];
  for (const [sectorBytes, bytes] of [
    [4096, 160 << 20],
    [512, (200 << 20) + 512],
  ]) {
    const image = join(pool.folder, `${sectorBytes}.img`);
    writeFileSync(image, '');
    truncateSync(image, bytes);
    const device = await run('losetup', ['--find', '--show', '--sector-size', String(sectorBytes), image]);
    // A device that is still open goes when it is closed.
    pool.beforeDispose(() => run('losetup', ['--detach', device]));
    devices.push(device);
  }
  await pool.format({ disks: devices });
  await pool.mount();
  t.regex((await tryDozefs('mkfs', '--force', devices[0])).stderr, /in use/);

  const files = new Map([1, 4097, 170 << 20].map((bytes) => [`${bytes}`, randomBytes(bytes)]));
  for (const [name, data] of files) await writeSynced(pool.path(name), data);
  await pool.kill();
  await pool.mount();
  await assertIntact(t, pool, files);
});

rootTest('an image whose host filesystem fills up loses nothing acknowledged', async (t) => {
  const pool = emptyPool(t);
  const host = join(pool.folder, 'host');
  mkdirSync(host);
  await run('mount', ['-t', 'tmpfs', '-o', 'size=24M', 'tmpfs', host]);
  await pool.format({ disks: [join(host, 'a.img')] });
  await pool.mount();

  const synced = new Map();
  const fill = async () => {
    for (let i = 0; ; i++) {
      const data = randomBytes(i % 2 ? 900_000 : 3000);
      await writeSynced(pool.path(`${i}`), data);
      synced.set(`${i}`, data);
    }
  };
  t.regex((await t.throwsAsync(fill())).code, /^(EIO|EROFS)$/);
  t.true(synced.size > 10);
  await t.throwsAsync(fs.mkdir(pool.path('more')), { code: 'EROFS' });
  t.regex((await pool.status()).problems.join(), /the filesystem that holds it is full/);

  await pool.kill();
  await run('mount', ['-o', 'remount,size=128M', host]);
  await pool.mount();
  await assertIntact(t, pool, synced);
  await writeSynced(pool.path('more'), 'room again');
});
