// What an administrator reads and is told: the list of pools, alerts, warnings, and where files lie.
import test from 'ava';
import {
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { progressLines } from '../../bin/commands/progress.js';
import { commands } from '../../bin/commands/table.js';
import { command, dozefs, emptyPool, mountedPool, mountTest, run, start, tryDozefs, until } from '../support/mount.js';
import { scratchFolder } from '../support/scratch.js';

const tooWide = (text) => text.split('\n').filter((line) => line.length > 80);
const filesUnder = (root) =>
  readdirSync(root, { recursive: true }).filter((name) => !lstatSync(join(root, String(name))).isDirectory());

test('help fits 80 columns', async (t) => {
  const long = commands.filter(({ flags }) => flags.length > 2 || flags.some(({ usage }) => usage.length > 20));
  for (const words of [[], ['disk'], ...long.map(({ name }) => name.split(' '))])
    t.deepEqual(tooWide(await dozefs(...words, '--help')), []);
});

test('progress gives the rate and the time left', (t) => {
  progressLines((line) => t.is(line, 'copying: 50% (1.0 GiB of 2.0 GiB, 1.0 MiB/s, 17m 4s left)'))(
    'copying',
    2 ** 30,
    2 ** 31,
    { bytesPerSecond: 2 ** 20, secondsLeft: 1024 },
  );
});

test('install needs no PATH afterwards, keeps what was there, and can be repeated and undone', async (t) => {
  const root = scratchFolder(t);
  mkdirSync(join(root, 'sbin'));
  writeFileSync(join(root, 'precious'), 'kept');
  symlinkSync('../precious', join(root, 'sbin/mount.dozefs'));
  t.regex((await tryDozefs('install', '--root', root)).stderr, /is now .*mount\.dozefs\.orig/);
  t.like(await tryDozefs('install', '--root', root), { status: 0, stderr: '' });
  await t.throwsAsync(run(join(root, 'sbin/mount.dozefs'), [], { env: { PATH: '' } }), {
    message: /the usage is: mount -t dozefs/,
  });
  for (const name of [
    'udev/rules.d/61-dozefs.rules',
    'systemd/system/dozefs@.service',
    'systemd/system/dozefs-scrub.service',
  ])
    t.true(readFileSync(join(root, 'etc', name), 'utf8').includes(`${process.execPath} ${command} `), name);
  t.true(existsSync(join(root, 'etc/systemd/system/timers.target.wants/dozefs-scrub.timer')));
  await dozefs('install', '--undo', '--root', root);
  t.deepEqual(filesUnder(root).sort(), ['precious', 'sbin/mount.dozefs.orig']);
  t.is(readFileSync(join(root, 'precious'), 'utf8'), 'kept');
});

mountTest('a dead pool is listed, and its metrics say so', async (t) => {
  const pool = await mountedPool(t, { disks: 2, size: '16M' });
  const listed = async () =>
    JSON.parse((await tryDozefs('status', '--json')).stdout).find((it) => it.mountpoint === pool.mountpoint);
  t.is((await listed()).health, 'healthy');
  await pool.kill();
  t.is((await listed()).health, 'dead');
  const list = await tryDozefs('status');
  t.is(list.status, 3);
  t.regex(list.stdout, new RegExp(`^${pool.mountpoint} +dead\n +! the daemon`, 'm'));
  const isUnhealthy = async (...operands) =>
    t.true(
      (await dozefs('status', '--prometheus', ...operands)).includes(
        `dozefs_healthy{mountpoint="${pool.mountpoint}"} 0`,
      ),
    );
  await isUnhealthy();
  await isUnhealthy(pool.mountpoint);
  await pool.umount();
  await isUnhealthy(pool.mountpoint);
});

mountTest('a lost disk raises alerts, and where, disk files and status tell of it', async (t) => {
  const pool = emptyPool(t);
  const disks = ['a', 'b'].map((name) => join(pool.folder, `${name.repeat(70)}.img`));
  await pool.format({ disks, size: '16M' });
  await pool.mount();
  await pool.sh(
    String.raw`mkdir d; yes | head -c 1M > d/$'\xff' || true; ln d/$'\xff' d/same; dozefs sync .; head -c 15M /dev/zero > large; dozefs sync .; head -c 1M /dev/zero > d/late; dozefs clean .`,
  );
  t.regex(
    await pool.sh('dozefs where d'),
    /^d: reading it wakes no disk\n.*a\.img +1\.0 MiB.*\n.*b\.img +1\.0 MiB +awake$/,
  );
  t.is(await pool.sh(String.raw`dozefs disk files -0 . "$OUTSIDE"/b*.img | sort -z | tr '\0' ' '`), 'd/late large');
  await pool.umount();

  const hook = join(pool.folder, 'a hook');
  writeFileSync(hook, `#!/bin/sh\nprintf '%s|' "$@" >> "$0.said"; echo >> "$0.said"`, { mode: 0o755 });
  const said = () => (existsSync(`${hook}.said`) ? readFileSync(`${hook}.said`, 'utf8') : '');
  const lost = pool.disks.shift();
  rmSync(lost);
  await t.throwsAsync(pool.mount([`on_health=${hook}.absent`]), { message: /is not a program/ });
  await t.throwsAsync(pool.mount([`on_health=${hook}`]));
  t.regex(said(), new RegExp(`^failed\\|${pool.mountpoint}\\|.* is missing.*degraded.*\\|\n$`));
  await pool.mount([`on_health=${hook}`, 'degraded']);
  await until('an alert', () => said().includes(`\ndegraded|${pool.mountpoint}|The disk that was ${lost} (`));

  t.regex(
    await pool.sh(String.raw`dozefs where d/$'\xff' d`),
    /^d\/\\xff: it is on a missing disk[^]*^d: part of it is on a missing disk/m,
  );
  t.deepEqual(tooWide((await tryDozefs('status', '--verbose', pool.mountpoint)).stdout), []);
  t.notRegex((await tryDozefs('status', pool.mountpoint)).stdout, /STAGE|undrained|MOUNTPOINT/);
  await pool.sh('rm -r d large; dozefs disk remove . missing');
  await until('the all-clear', () => said().endsWith(`\nhealthy|${pool.mountpoint}|\n`));
});

mountTest('mount waits for a late disk, and warns of odd options and hidden files', async (t) => {
  const pool = emptyPool(t);
  pool.beforeDispose(() => tryDozefs('umount', pool.mountpoint));
  await pool.format({ disks: 2, size: '16M', mkfs: ['-L', 'late'] });
  const away = join(scratchFolder(t), 'away');
  renameSync(pool.disks[0], away);
  writeFileSync(pool.path('hidden'), '');
  const mount = (options) =>
    start(process.execPath, [
      command,
      'mount',
      '-o',
      `nowarm_up,search=${pool.folder},log=${pool.folder}/log,${options}`,
      '@late',
      pool.mountpoint,
    ]);
  const impatient = await mount('wait=1,cache=100T').done;
  t.is(impatient.status, 1);
  t.regex(impatient.stderr, /is not empty[^]*more than this machine's[^]*missing/);
  const patient = mount('wait=30,cache=64');
  await until('the first try', () => patient.output.stderr.includes('trying again'));
  renameSync(away, pool.disks[0]);
  t.is((await patient.done).status, 0);
  t.regex(patient.output.stderr, /a cache of 64 B is very slow/);
});

mountTest('status --watch fits a small window, and quits on q', async (t) => {
  const pool = await mountedPool(t, { disks: 3, size: '16M' });
  const [shown, status] = await pool.python(`
    import fcntl, pty, subprocess, termios, struct
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 5, 60, 0, 0))
    words = [os.environ["NODE"], os.environ["DOZEFS"], "status", "--watch", "."]
    child = subprocess.Popen(words, stdin=theirs, stdout=theirs, env={"TERM": "xterm", "NO_COLOR": "1"})
    shown = b""
    while b"q quits" not in shown: shown += os.read(ours, 9999)
    os.write(ours, b"q")
    report(shown.decode())
    report(child.wait(20))`);
  t.is(status, 0);
  t.is(shown.split('\n').length, 5);
  t.regex(shown, /\d more lines; q quits/);
});
