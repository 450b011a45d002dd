// Everyday programs on a real mount. Results are checked after a remount, so that they come from the disks.
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { mountedPool, mountTest, rootTest, run } from '../support/mount.js';

/** Real files, and one of everything that an archiver has to keep. */
const makeTree = String.raw`
  mkdir "$OUTSIDE/tree"; cd "$OUTSIDE/tree"
  cp -a /usr/include/linux headers
  echo linked > one; ln one two; ln -s nowhere dangling; mkfifo fifo; mknod null c 1 3
  echo odd > $'\xff\n name'; truncate -s 40M sparse; echo end >> sparse
  install -o 61001 -g 61002 -m 6750 one privileged; setfattr -n user.note -v kept one; setfattr -n trusted.note -v too one
  mkdir shared; setfacl -m u:61001:rwx -m d:g:61002:rx shared; echo inherited > shared/f
  touch -d '1969-07-20 20:17:40.123456789' one
  cd "$MNT"`;

/** Without the window, rsync leaves alone a time that is right to the second. */
const rsync = 'rsync -aHAX --modify-window=-1';

/** Lists whatever differs from the tree, content included. */
const differences = (copy) => `${rsync} --checksum --delete -ni "$OUTSIDE/tree/" ${copy}/`;

rootTest('rsync -aHAX makes an exact copy, and updates it', async (t) => {
  const pool = await mountedPool(t);
  await pool.sh(`${makeTree}; ${rsync} --sparse "$OUTSIDE/tree/" copy/`);
  await pool.sh(`(cd "$OUTSIDE/tree"; rm headers/a*.h; echo more >> two; setfacl -k shared)
    ${rsync} --delete "$OUTSIDE/tree/" copy/`);
  await pool.remount();
  t.is(await pool.sh(differences('copy')), '');
});

rootTest('tar unpacks an exact copy', async (t) => {
  const pool = await mountedPool(t);
  const tar = `tar --format=posix --acls --xattrs --xattrs-include='*' --numeric-owner --warning=no-timestamp`;
  await pool.sh(`${makeTree}; ${tar} -cSf tree.tar -C "$OUTSIDE" tree; ${tar} -xpf tree.tar`);
  await pool.remount();
  t.is(await pool.sh(`${tar} -df tree.tar; ${differences('tree')}`), '');
});

mountTest('git commits, clones, checks out and repacks', async (t) => {
  const pool = await mountedPool(t);
  const env = { GIT_CONFIG_GLOBAL: '/dev/null', GIT_CONFIG_SYSTEM: '/dev/null' };
  const work = `
    commit() { git add -A; git -c user.name=test -c user.email=test@example.invalid commit -qm "$1"; }
    git init -q origin; cd origin
    cp -r /usr/include/linux .; commit first
    for letter in a b c d e; do sed -i s/int/long/ linux/$letter*.h; git mv linux/$letter*.h .; commit $letter; done
    git gc -q; cd ..
    git clone -q --no-local origin clone; git -C clone checkout -q HEAD~3; git -C clone checkout -q -`;
  await pool.sh(work, { env });
  await pool.remount();
  const verify = 'for r in origin clone; do git -C $r fsck --strict; git -C $r status --short; done';
  t.is(await pool.sh(`${verify}; diff -r -x .git origin clone; git -C clone rev-list --count HEAD`, { env }), '6');
});

mountTest('fio reads back what it wrote, however it wrote it', async (t) => {
  const pool = await mountedPool(t, { size: '512M' });
  const fio = `fio --output-format=json --verify=crc32c --verify_fatal=1 --verify_state_save=0 --size=48M
    --name=stream --rw=write --bs=1M
    --name=random --rw=randwrite --bs=4k
    --name=unaligned --rw=randwrite --bs=5000 --size=20000000
    --name=synced --rw=randwrite --bs=16k --fsync=8
    --name=direct --rw=randwrite --bs=64k --direct=1 --ioengine=libaio --iodepth=16
    --name=mapped --rw=randwrite --bs=8k --ioengine=mmap`.replaceAll('\n', ' ');
  const verified = (report) => JSON.parse(report).jobs.map(({ error, read }) => error === 0 && read.io_bytes > 0);
  t.deepEqual(verified(await pool.sh(fio)), Array(6).fill(true));
  await pool.remount();
  t.deepEqual(verified(await pool.sh(fio.replace('fio', 'fio --verify_only'))), Array(6).fill(true));
});

mountTest('dbench runs without an error, and scrub then finds no damage', async (t) => {
  const pool = await mountedPool(t, { size: '512M' });
  const report = await pool.sh('dbench --directory=. --timelimit=10 4');
  t.regex(report, /^Throughput /m);
  t.notRegex(report, /ERROR|failed for/);
  await t.notThrowsAsync(pool.sh('dozefs scrub .'));
});

rootTest('ext4 in an image on the pool can flush and discard', async (t) => {
  const pool = await mountedPool(t, { size: '512M', options: ['commit=1h'] });
  const inner = join(pool.folder, 'ext4');
  mkdirSync(inner);
  async function withExt4(script, beforeUnmount = async () => undefined) {
    const device = await run('losetup', ['--find', '--show', pool.path('disk.img')]);
    // The device then goes as soon as it is unmounted.
    await run('mount', [device, inner]).finally(() => run('losetup', ['--detach', device]));
    const printed = await pool.sh(`cd "$OUTSIDE/ext4"; ${script}`);
    await beforeUnmount();
    await run('umount', [inner]);
    return printed;
  }

  await pool.sh('truncate -s 256M disk.img; mkfs.ext4 -q disk.img');
  // Only ext4's own flush can have made this durable.
  await withExt4('cp -a /usr/include/linux .; head -c 80M /dev/urandom > bulk; sync -f .', () => pool.kill());
  await pool.mount();

  const trim = `
    diff -r /usr/include/linux linux
    used() { sync -f .; du -m "$MNT/disk.img" | cut -f 1; }
    before=$(used); rm bulk; sync -f .; fstrim .; echo $((before - $(used)))`;
  t.true(Number(await withExt4(trim)) >= 70);
  await t.notThrowsAsync(pool.sh('e2fsck -fn disk.img'));
});
