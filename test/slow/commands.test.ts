// The commands, run as a person would run them, on real mounts.
import { once } from 'node:events';
import {
  closeSync,
  copyFileSync,
  existsSync,
  mkdirSync,
  openSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { mountAt } from '../../bin/mounts/mount-table.js';
import {
  command,
  dozefs,
  emptyPool,
  mountedPool,
  mountTest,
  projectRoot,
  rootTest,
  run,
  start,
  tryDozefs,
  tryRun,
  until,
  dropCopies,
} from '../support/mount.js';

const small = { disks: 2, size: '32M' };
const awkwardName = 'a "b"\n\x1b[2J';

/** A process that keeps the mount busy until the pool goes. */
async function occupy(pool) {
  const user = start('sh', ['-c', 'cd "$0" && echo in && exec sleep 60', pool.mountpoint]);
  pool.beforeDispose(() => (user.child.kill(), user.done));
  await once(user.child.stdout, 'data');
}

mountTest('paths may be relative, linked, long and in any script, and disks come in any order', async (t) => {
  const pool = emptyPool(t);
  const home = join(pool.folder, 'диски, 磁盘', 'long'.repeat(50));
  mkdirSync(join(home, 'my pool'), { recursive: true });
  symlinkSync('my pool', join(home, 'link'));
  const here = (...args) => run(process.execPath, [command, ...args], { cwd: home });
  t.regex(
    await here('mkfs', '--size', '0.03125GiB', 'a 1.img', 'b.img'),
    /2 disks \(46\.7 MiB usable\): UUID=[-0-9a-f]{36}/,
  );
  t.is(statSync(join(home, 'b.img')).mode & 0o777, 0o600);
  await here('mount', '-o', 'log=log', 'b.img', './a 1.img', 'link/');
  pool.beforeDispose(() => tryDozefs('umount', join(home, 'link')));
  const { disks } = JSON.parse(await here('status', '--json', 'my pool/.'));
  t.deepEqual(
    disks.map(({ path, role, power }) => [path, role, power]),
    [
      [join(home, 'a 1.img'), 'head', 'active'],
      [join(home, 'b.img'), 'body', 'active'],
    ],
  );
  await here('umount', 'link/');
  t.is(mountAt(join(home, 'my pool')), undefined);
  t.regex(readFileSync(join(home, 'log'), 'utf8'), /dozefs\[\d+\] .*my pool: mounted .*\n.*: unmounted\n$/);
});

mountTest('what sync has covered outlives kill -9, and mount or umount clears the dead mount', async (t) => {
  const pool = await mountedPool(t, { ...small, options: ['commit=1h'] });
  await writeFile(pool.path('file'), 'kept');
  await dozefs('sync', pool.mountpoint);
  await pool.kill();
  t.regex((await tryDozefs('status', pool.mountpoint)).stderr, /daemon of .* is gone/);
  await pool.mount();
  t.is(await readFile(pool.path('file'), 'utf8'), 'kept');
  await occupy(pool);
  await pool.kill();
  await pool.umount();
  t.is(mountAt(pool.mountpoint), undefined);
});

mountTest('umount refuses a busy mount, which SIGTERM unmounts without loss', async (t) => {
  const pool = await mountedPool(t, { ...small, options: ['commit=1h'] });
  await occupy(pool);
  const refused = await tryDozefs('umount', pool.mountpoint);
  t.is(refused.status, 1);
  t.regex(refused.stderr, /is busy/);
  await writeFile(pool.path('file'), 'kept');
  pool.signal('SIGTERM');
  await until('the daemon to end', () => !pool.daemonIsAlive);
  t.is(mountAt(pool.mountpoint), undefined);
  await pool.mount();
  t.is(await readFile(pool.path('file'), 'utf8'), 'kept');
});

mountTest('mount -f ends with its daemon, and its daemon with it', async (t) => {
  const pool = emptyPool(t);
  await pool.format(small);
  const foreground = async () => {
    const mount = start(process.execPath, [command, 'mount', '-f', ...pool.disks, pool.mountpoint]);
    pool.beforeDispose(() => (mount.child.kill(), mount.done));
    await until('the mount', () => mount.output.stdout.includes('Mounted'));
    return mount;
  };
  const interrupted = await foreground();
  interrupted.child.kill('SIGINT');
  t.like(await interrupted.done, { status: 0, stderr: 'dozefs: unmounted\n' });

  const crashed = await foreground();
  process.kill((await pool.status()).pid, 'SIGKILL');
  t.like(await crashed.done, { status: 1 });

  const killed = await foreground();
  killed.child.kill('SIGKILL');
  // The daemon shares the pipe that this waits for.
  await killed.done;
  await pool.umount();
  t.is(mountAt(pool.mountpoint), undefined);
});

mountTest('an error that nothing catches is logged, and ends the daemon', async (t) => {
  const pool = emptyPool(t);
  await pool.format(small);
  const fault = join(pool.folder, 'fault.cjs');
  writeFileSync(fault, "process.on('SIGUSR2', () => { throw new Error('planted'); });");
  const mount = start(process.execPath, ['--require', fault, command, 'mount', '-f', ...pool.disks, pool.mountpoint]);
  await until('the mount', () => mount.output.stdout.includes('Mounted'));
  process.kill((await pool.status()).pid, 'SIGUSR2');
  const { status, stderr } = await mount.done;
  t.is(status, 1);
  t.regex(stderr, /internal error.*planted/);
});

mountTest('status, where and dur describe and mark files, whatever they are called', async (t) => {
  const pool = await mountedPool(t, { ...small, mkfs: ['--label', awkwardName] });
  await writeFile(pool.path(awkwardName), Buffer.alloc(1 << 20, 1));
  await dozefs('sync', pool.mountpoint);
  t.is(
    await dozefs('where', pool.path(awkwardName)),
    `${pool.path('a "b"\\x0a\\x1b[2J')}: reading it wakes no disk\n  ${pool.disks[0]}  1.0 MiB  awake`,
  );
  const text = await dozefs('status', pool.mountpoint);
  t.regex(text, /^a "b"\\x0a\\x1b\[2J on .*: healthy/);
  t.regex(text, /0\.img +head +\w+ +#+\+*\.+ /);
  const metrics = await dozefs('status', '--prometheus', pool.mountpoint);
  const sample = /^dozefs_\w+\{(\w+="([^"\\\n]|\\["\\])*",?)+\} [\d.e+-]+$/;
  t.deepEqual(
    metrics.split('\n').filter((line) => !line.startsWith('# ') && !sample.test(line)),
    [],
  );
  t.true(metrics.includes(`dozefs_healthy{mountpoint="${pool.mountpoint}"} 1`));

  const marks = `python3 -c 'import os; print([(name, os.getxattr("log", name)) for name in os.listxattr("log")])'`;
  t.is(
    await pool.sh(`touch log; dozefs dur log; ${marks}; dozefs dur --off log; ${marks}`),
    "[('user.o_dur', b'1')]\n[]",
  );

  const watch = start(process.execPath, [command, 'status', '--watch', '--json', pool.mountpoint]);
  await until('two reports', () => watch.output.stdout.split('\n').length > 2);
  watch.child.kill();
  t.is(JSON.parse((await watch.done).stdout.split('\n')[1]).label, awkwardName);
});

mountTest('scrub names a damaged file and exits 1', async (t) => {
  const pool = await mountedPool(t, { disks: 1, size: '32M' });
  await writeFile(pool.path('sound'), Buffer.alloc(1 << 20, 'sound'));
  await writeFile(pool.path(awkwardName), Buffer.alloc(1 << 20, 'doomed'));
  t.regex((await tryDozefs('clean', '--sort', pool.mountpoint)).stdout, /sorted/);
  const clean = await tryDozefs('scrub', pool.mountpoint);
  t.is(clean.status, 0);
  t.regex(clean.stderr, /: 100% /);
  await pool.umount();
  const bytes = readFileSync(pool.disks[0]);
  const fd = openSync(pool.disks[0], 'r+');
  for (let at = 0; (at = bytes.indexOf('doomed', at)) >= 0; at += 1 << 16) writeSync(fd, 'x', at);
  closeSync(fd);
  await pool.mount();
  const { status, stdout } = await tryDozefs('scrub', pool.mountpoint);
  t.is(status, 1);
  t.deepEqual(stdout.match(/^damaged: .*/gm), [`damaged: ${pool.path('a "b"\\x0a\\x1b[2J')}`]);
});

mountTest('disks are added, replaced and removed under a mounted pool', async (t) => {
  const pool = await mountedPool(t, { disks: 1, size: '32M' });
  const contents = Buffer.alloc(3 << 20, 'contents');
  await writeFile(pool.path('file'), contents);
  const [first, second, third, alias] = ['0.img', 'second.img', 'third.img', 'alias'].map((name) =>
    join(pool.folder, name),
  );
  symlinkSync(first, alias);
  await dozefs('disk', 'add', '--size', '48M', pool.mountpoint, second);
  t.regex((await tryDozefs('disk', 'add', pool.mountpoint, alias)).stderr, /a disk of this pool already/);
  t.is(await dozefs('disk', 'remove', pool.mountpoint, alias), `Removed ${first}.`);
  // It carries this pool's label, as a disk does after an interrupted `disk add`, and so needs no --force.
  copyFileSync(second, third);
  await dozefs('disk', 'replace', pool.mountpoint, second, third);
  await dozefs('disk', 'add', pool.mountpoint, first);
  pool.disks = [third, first];
  await pool.remount();
  t.true(contents.equals(await readFile(pool.path('file'))));
});

mountTest('a mirror mounts degraded without a listed disk, and says so until it is replaced', async (t) => {
  const pool = emptyPool(t);
  await pool.format({ ...small, mkfs: ['--mirror'] });
  rmSync(pool.disks[0]);
  const options = `degraded,log=${join(pool.folder, 'log')}`;
  const mounted = await tryDozefs('mount', '-o', options, ...pool.disks, pool.mountpoint);
  pool.beforeDispose(() => pool.umount());
  t.is(mounted.status, 0);
  t.regex(mounted.stderr, /0\.img does not exist; going on without it/);
  const degraded = await tryDozefs('status', pool.mountpoint);
  t.is(degraded.status, 2);
  t.regex(degraded.stdout, /degraded[^]*\(missing\)/);
  // A member that was written alone may hold the only copy of something.
  const diverged = join(pool.folder, 'diverged.img');
  copyFileSync(pool.disks[1], diverged);
  t.regex((await tryDozefs('disk', 'replace', pool.mountpoint, diverged)).stderr, /--force erases it/);
  await dozefs('disk', 'replace', '--size', '32M', pool.mountpoint, pool.disks[0]);
  t.is((await tryDozefs('status', pool.mountpoint)).status, 0);
});

mountTest('scan finds pools, mounted or not, and mount takes their label', async (t) => {
  const pool = emptyPool(t);
  await pool.format({ disks: [join(pool.folder, 'other.img')], size: '16M' });
  await pool.format({ ...small, mkfs: ['--label', 'my films'] });
  const images = pool.disks;
  pool.disks = ['LABEL=my films'];
  await pool.mount([`search=${pool.folder}`, `flash=${join(pool.folder, 'flash')}`, 'flash_size=8M']);
  t.true(existsSync(join(pool.folder, 'flash')));
  const { uuid } = await pool.status();
  const pools = JSON.parse(await dozefs('scan', '--json', pool.folder));
  t.is(pools.length, 2);
  t.deepEqual(
    pools.find((found) => found.uuid === uuid).disks.map(({ path }) => path),
    images,
  );
  t.regex(await dozefs('scan', '--udev', images[1]), new RegExp(`UUID_ENC=${uuid}\nID_FS_LABEL_ENC=my\\\\x20films$`));
});

rootTest('mount(8) mounts the lines of an fstab through the helper', async (t) => {
  const pool = emptyPool(t);
  await pool.format({ ...small, mkfs: ['--label', 'films'] });
  const common = `defaults,noatime,nofail,_netdev,x-systemd.device-timeout=5,log=${pool.folder}/log`;
  writeFileSync(
    join(pool.folder, 'by-label'),
    `label=films ${pool.mountpoint} dozefs ${common},search=${pool.folder} 0 0\n`,
  );
  writeFileSync(join(pool.folder, 'by-list'), `${pool.disks.join(':')} ${pool.mountpoint} dozefs ${common},ro 0 0\n`);
  const script = `set -e
    ${dropCopies}
    mkdir sbin; printf '#!/bin/sh\\nexec "%s" "%s" "$@"\\n' "$NODE" "$HELPER" > sbin/mount.dozefs; chmod +x sbin/*
    mount --bind sbin /sbin
    trap 'umount -l mnt 2>/dev/null || true' EXIT
    mount -a -T by-label; mount -a -T by-label; echo kept > mnt/file; umount mnt
    mount -T by-list "$PWD/mnt"; cat mnt/file; findmnt -no VFS-OPTIONS mnt; "$NODE" "$DOZEFS" umount mnt`;
  const env = { NODE: process.execPath, DOZEFS: command, HELPER: join(projectRoot, 'dist/bin/mount.dozefs.js') };
  const printed = await run('unshare', ['--mount', 'sh', '-c', script], { cwd: pool.folder, env });
  t.regex(printed, /^kept\nro,nosuid,nodev,noatime$/);
});

rootTest("another user cannot reach a mount's control socket", async (t) => {
  const pool = await mountedPool(t, { ...small, options: ['allow_other'] });
  const socket = `/run/dozefs/${mountAt(pool.mountpoint).device}.sock`;
  const script = `require('net').connect(process.argv[1]).on('error', (error) => console.log(error.code)).end()`;
  t.true(statSync(socket).isSocket());
  t.like(await tryRun(process.execPath, ['-e', script, socket], { uid: 65534, gid: 65534, cwd: '/' }), {
    stdout: 'EACCES\n',
  });
});

mountTest("the timer's scrub does nothing until one is due, and status gives the age of the last", async (t) => {
  const pool = await mountedPool(t);
  t.is(await pool.sh('echo data > file; dozefs scrub --if-due --for 4h .'), 'No scrub is due.');
  t.regex(await pool.sh('dozefs scrub --restart --for 1h . 2>/dev/null'), /^Checked .*nothing lost\.$/);
  t.regex(await pool.sh('dozefs status .'), /checked\s+within\s+the\s+last\s+\d+s/);
  t.regex(await pool.sh('dozefs status --prometheus .'), /^dozefs_scrub_age_seconds.* \d+$/m);
});
