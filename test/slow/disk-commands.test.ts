// What a user types when a disk is reused, copied or failing, on real mounts.
import { closeSync, copyFileSync, openSync, readFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { dozefs, emptyPool, mountedPool, mountTest, rootTest, run, tryDozefs } from '../support/mount.js';

const byLabel = (pool, options = '') =>
  tryDozefs(
    'mount',
    '-o',
    `search=${pool.folder},log=${join(pool.folder, 'log')},${options}`,
    'LABEL=p',
    pool.mountpoint,
  );

// mkswap changes one block, which only blkid can tell from a fault of the disk.
for (const [program, ...flags] of [['mkfs.ext4', '-qF', '-E', 'nodiscard'], ['mkswap']]) {
  mountTest(`a former member is not written after ${program}, unless it is named with --force`, async (t) => {
    const pool = await mountedPool(t, { disks: 2, size: '32M', mkfs: ['--mirror', '--label', 'p'] });
    await pool.umount();
    const [, reused] = pool.disks;
    const lastBlock = readFileSync(reused).subarray(-4096);
    await run(program, [...flags, reused], { env: { PATH: `${process.env.PATH}:/usr/sbin:/sbin` } });
    const fd = openSync(reused, 'r+');
    writeSync(fd, lastBlock, 0, 4096, 32 * 2 ** 20 - 4096);
    closeSync(fd);
    const before = readFileSync(reused);

    t.regex((await byLabel(pool)).stderr, /1\.img was a dozefs disk, but now holds.*\n.*-o degraded/);
    await pool.mount(['degraded']);
    await pool.sh('echo hello > f; sync f');
    t.regex(
      (await tryDozefs('disk', 'replace', pool.mountpoint, reused)).stderr,
      /already holds .*(ext4|swap).*--force/,
    );
    t.true(readFileSync(reused).equals(before));
    await dozefs('disk', 'replace', '--force', pool.mountpoint, reused);
    t.is((await pool.status()).health, 'healthy');
  });
}

// A spare index that is newer than the copy is preferred, and knows that the copy lacks the file's last data.
for (const [spare, changed] of [
  ['nospare', 'early'],
  ['spare', 'cat: f: Input/output error'],
]) {
  mountTest(`${spare}: an old copy of a disk is refused, and the options that the refusal names work`, async (t) => {
    const pool = await mountedPool(t, { disks: 2, size: '32M', options: [spare] });
    await pool.sh('echo early > f; echo early > kept');
    await pool.umount();
    const copy = join(pool.folder, 'copy');
    copyFileSync(pool.disks[0], copy);
    await pool.mount();
    await pool.sh('echo late > f');
    await pool.umount();
    pool.disks[0] = copy;
    await t.throwsAsync(pool.mount(), { message: /copy is out of date.*degraded,ro.*degraded,accept_loss/ });
    await pool.mount(['degraded', 'ro']);
    t.is(await pool.sh('cat kept f 2>&1 || true'), `early\n${changed}`);
    await pool.remount(['degraded', 'accept_loss']);
    await pool.remount([]);
    t.is(await pool.sh('echo more >> kept; echo anew > f; cat kept f'), 'early\nmore\nanew');
  });
}

mountTest('disk replace names what it cannot save, and can be repeated until it is done', async (t) => {
  const pool = await mountedPool(t, { disks: 1, size: '32M' });
  await pool.sh('yes rotten | head -c 2M > bad || true; yes sound | head -c 2M > good || true');
  await pool.umount();
  const [old, fresh] = [pool.disks[0], join(pool.folder, 'new.img')];
  const fd = openSync(old, 'r+');
  writeSync(fd, 'X', readFileSync(old).indexOf('rotten\n'.repeat(2000)) + 100);
  closeSync(fd);
  await pool.mount();

  const replace = (...flags) => tryDozefs('disk', 'replace', '--size', '32M', ...flags, pool.mountpoint, old, fresh);
  const refused = await replace();
  t.like(refused, { status: 1, stdout: `damaged: ${pool.path('bad')}\n` });
  t.regex(refused.stderr, /0\.img stays in the pool/);
  t.regex((await pool.status()).problems.join(), /replacement is unfinished/);
  t.is((await replace('--accept-loss')).status, 0);
  t.regex((await replace()).stdout, /nothing to do/);
  t.regex(
    await pool.sh(`ln -s ${fresh} "$OUTSIDE/alias"; dozefs disk replace . "$OUTSIDE/alias" ${fresh}`),
    /already;/,
  );
  pool.disks = [fresh];
  await pool.remount();
  t.is(await pool.sh('sort -u good | grep -c sound'), '1');
});

rootTest('the image under a member that is a loop device is in use', async (t) => {
  const pool = emptyPool(t);
  await pool.format({ disks: 1, size: '32M' });
  const [image] = pool.disks;
  const device = await run('losetup', ['--find', '--show', image]);
  pool.beforeDispose(() => run('losetup', ['-d', device]));
  pool.disks = [device];
  await pool.mount();
  t.regex((await tryDozefs('disk', 'replace', '--force', pool.mountpoint, device, image)).stderr, /0\.img is in use/);
  await t.notThrowsAsync(pool.remount());
});

mountTest('a copy of the pool is not erased unasked, and swapped operands are an error', async (t) => {
  const pool = await mountedPool(t, { disks: 1, size: '32M' });
  const copy = join(pool.folder, 'copy.img');
  copyFileSync(pool.disks[0], copy);
  await pool.remount();
  t.regex((await tryDozefs('disk', 'add', pool.mountpoint, copy)).stderr, /already holds part of the dozefs pool/);
  t.like(await tryDozefs('disk', 'replace', pool.mountpoint, copy, pool.disks[0]), { status: 1 });
  await dozefs('disk', 'add', '--force', pool.mountpoint, copy);
});

mountTest(
  'mkfs --dry-run gives the size that mkfs does, picks the largest disk for parity, and writes nothing',
  async (t) => {
    const pool = await mountedPool(t);
    const said = await pool.sh(`cd "$OUTSIDE"; truncate -s 40M a c; truncate -s 50M b
    dozefs mkfs --dry-run a b c; du -c a b c | tail -n 1; dozefs mkfs --parity b a c`);
    t.regex(
      said,
      /^With --parity b it would hold (\S+ MiB), and survive the loss of any 1 disk[^]*^0\ttotal\n.*\(\1 usable/m,
    );
  },
);

mountTest(
  'a mount keeps its device number, flags need the exact ioctl, and a commit is seen by a watcher',
  async (t) => {
    const pool = await mountedPool(t);
    const device = await pool.sh('stat -c %d .');
    t.regex(await pool.sh('stat -c %Ld .'), /^\d{4,5}$/);
    await pool.remount([]);
    t.is(await pool.sh('stat -c %d .'), device);
    const said =
      await pool.sh(`touch f; before=$(stat -c %z f); chattr +i f; [ "$before" != "$(stat -c %z f)" ] && echo newer
    python3 -c 'import fcntl; fcntl.ioctl(open("f"), 0x40046602, bytes(8))' 2>&1 | tail -n 1 || true; chattr -i f`);
    t.regex(said, /^newer\n.*Inappropriate ioctl/);
    const events = await pool.sh(`python3 -c 'import ctypes, os, subprocess
libc = ctypes.CDLL(None); fd = libc.inotify_init1(os.O_NONBLOCK); libc.inotify_add_watch(fd, b".", 8)
subprocess.run([os.environ["NODE"], os.environ["DOZEFS"], "commit", "f", "film"]); print(os.read(fd, 99)[16:20].decode())'`);
    t.is(events, 'film');
  },
);
