// Remounts, the generic flags, write-protected devices, and what the daemon does for its host.
import { readFileSync, statSync } from 'node:fs';
import {
  dozefs,
  driverTest,
  emptyPool,
  mountedPool,
  mountTest,
  rootTest,
  run,
  tryDozefs,
  until,
} from '../support/mount.js';

const readOnly = { message: /Read-only file system/ };
const remount = (pool, options) => dozefs('mount', '-o', `remount,${options}`, pool.mountpoint);
const flagsOf = (pool) => run('findmnt', ['-no', 'OPTIONS', pool.mountpoint]);
const digest = (pool) => run('cksum', pool.disks);

driverTest(
  'mount -o remount works both ways, and a read-only pool is left alone',
  async (t, driver) => {
    const pool = await mountedPool(t, { disks: 2, size: '32M', options: [`driver=${driver}`] });
    // mount(8) hands a `fuse` mount to mount.fuse, which looks for dozefs only on the system's own PATH.
    const mount = driver === 'kernel' ? 'mount' : 'mount --internal-only';
    await pool.sh(
      `echo 1 >a; for n in 1 2 3; do ${mount} -o remount,ro .; ${mount} -o remount,rw .; echo $n >>b; done`,
    );
    await pool.sh(`echo 2 >>a; ${mount} -o remount,ro .`);
    await until('the pool to follow', async () => pool.log.trimEnd().endsWith('remounted read-only'));
    await t.throwsAsync(pool.sh('touch c'), readOnly);
    const before = await digest(pool);
    await pool.kill();
    await pool.mount(['ro', `driver=${driver}`]);
    t.deepEqual([await pool.sh('cat a b | xargs'), await digest(pool)], ['1 2 1 2 3', before]);
    await pool.sh(`exec 3<a; ${mount} -o remount,rw .; cat <&3 >c; sync c`);
    await pool.kill();
    await pool.mount();
    t.is(await pool.sh('xargs <c'), '1 2');
  },
  rootTest,
);

rootTest('dozefs mount -o remount changes what can change, and names what cannot', async (t) => {
  const pool = await mountedPool(t, { disks: 2, size: '32M', options: ['ro', 'idle=0'] });
  await remount(pool, 'rw,noexec,idle=1,commit=1,max_awake=50,cache=128M');
  t.regex(await flagsOf(pool), /^rw,.*noexec/);
  await pool.sh('touch a');
  await until('a disk to sleep', async () => (await pool.status()).disks[1].power === 'standby');
  await t.throwsAsync(remount(pool, 'cache=1G'), { message: /cache cannot change while the pool is mounted/ });
  await t.throwsAsync(pool.sh('exec 3>a; dozefs mount -o remount,ro .'), { message: /is busy/ });
  await pool.sh('touch b');
  // As mount.fuse calls it.
  await dozefs('source', pool.mountpoint, '-o', 'remount,ro,nosuid,nodev,user_id=0');
  t.true((await pool.status()).readOnly);
});

rootTest('a write-protected device mounts read-only, and a remount says why it stays so', async (t) => {
  const pool = await mountedPool(t, { disks: 1, size: '32M' });
  await pool.sh('echo data >a; sync a');
  await pool.kill();
  const device = await run('losetup', ['--find', '--show', pool.disks[0]]);
  pool.beforeDispose(() => run('sh', ['-c', `blockdev --setrw ${device}; losetup -d ${device}`]));
  await run('blockdev', ['--setro', device]);
  pool.disks = [device];
  await pool.mount();
  t.regex(pool.log, /is write-protected, so the pool is mounted read-only/);
  t.is(await pool.sh('cat a'), 'data');
  await t.throwsAsync(remount(pool, 'rw'), { message: /is write-protected/ });
  await t.throwsAsync(pool.sh('mount -o remount,rw .; touch b'), readOnly);
  await until('the mount table to say so', async () => (await flagsOf(pool)).startsWith('ro,'));
  await run('blockdev', ['--setrw', device]);
  await remount(pool, 'rw');
  await pool.sh('touch b');
});

mountTest('under sync and dirsync a change outlasts a kill as soon as it has returned', async (t) => {
  const pool = emptyPool(t);
  await pool.format({ disks: 1, size: '32M' });
  for (const [option, script] of [
    ['sync', 'echo data >f'],
    ['dirsync', 'mkdir d'],
  ]) {
    await pool.mount([option, 'commit=1h']);
    await pool.sh(script);
    await pool.kill();
  }
  await pool.mount();
  t.is(await pool.sh('ls | xargs; cat f'), 'd f\ndata');
});

rootTest('strictatime, nodiratime and nosymfollow take effect', async (t) => {
  const options = ['strictatime', 'nodiratime', 'nosymfollow', 'uhelper=udisks2'];
  const pool = await mountedPool(t, { disks: 1, size: '32M', options });
  const results = await pool.python(`
    put("f", b"x"); os.symlink("f", "link"); os.mkdir("d"); os.utime("d", (1, 2)); os.listdir("d")
    fd = os.open("f", os.O_RDONLY | os.O_DIRECT)
    def read(): os.preadv(fd, [mmap.mmap(-1, 4096)], 0); return os.stat("f").st_atime_ns
    report(read() < read() < read(), os.stat("d").st_atime, outcome(get, "link"))`);
  t.deepEqual(results, [true, 1, 'ELOOP']);
});

mountTest('an image gives back the space of deleted files, unless told not to', async (t) => {
  const pool = await mountedPool(t, { disks: 1, options: ['nodiscard'] });
  const usedMiB = () => statSync(pool.disks[0]).blocks / 2048;
  const churn = 'head -c 60M /dev/urandom >f; sync f; rm f';
  await pool.sh(`${churn}; dozefs clean .`);
  await pool.remount([]);
  t.true(usedMiB() > 60);
  await pool.sh('dozefs clean .');
  t.true(usedMiB() < 8);
  await pool.sh(churn);
  await pool.umount();
  t.true(usedMiB() < 8, `${usedMiB()} MiB`);
});

rootTest('every thread of the daemon is an I/O flusher, and it is a late choice for the OOM killer', async (t) => {
  const pool = await mountedPool(t, { disks: 1, size: '32M' });
  const { pid } = await pool.status();
  const CAP_SYS_RESOURCE = 24n;
  const capabilities = /CapEff:\s*(\w+)/.exec(readFileSync('/proc/self/status', 'latin1'))[1];
  const isAllowed = Boolean((BigInt(`0x${capabilities}`) >> CAP_SYS_RESOURCE) & 1n);
  const PF_MEMALLOC_NOIO = 0x80000;
  const stats = (await run('sh', ['-c', `cat /proc/${pid}/task/*/stat`])).split('\n');
  const flushers = new Set(stats.map((line) => Boolean(line.split(') ').at(-1).split(' ')[6] & PF_MEMALLOC_NOIO)));
  t.deepEqual(
    [[...flushers], Number(readFileSync(`/proc/${pid}/oom_score_adj`, 'latin1')) === -900],
    [[isAllowed], isAllowed],
  );
});

mountTest('a mount without disks says how it is used', async (t) => {
  t.regex((await tryDozefs('mount', emptyPool(t).mountpoint)).stderr, /too few arguments; the usage is/);
});
