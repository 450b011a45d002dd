// Every way that Linux lets a program ask for durability outlasts kill -9 of the daemon, on both drivers.
// A sync stores the data of its own file only, so one kill judges many ways, each on a file of its own.
import { readFileSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import { driverTest, mountedPool, rootTest, run } from '../support/mount.js';

const fileBytes = 16384;

function hasUring() {
  const setting = (path) => {
    try {
      return readFileSync(path, 'utf8');
    } catch {
      return '';
    }
  };
  // Containers filter its system calls out.
  return (
    !/^[12]/.test(setting('/proc/sys/kernel/io_uring_disabled')) && !/^Seccomp:\s*2/m.test(setting('/proc/self/status'))
  );
}

/** By name: the open flags, and Python that writes `data` at `at` of `fd`, and asks for it to be durable. */
type Ways = Record<string, [flags: string, statements: string]>;

const write = 'os.pwrite(fd, data, at)';
const store = 'os.ftruncate(fd, at + len(data)); pages = mmap.mmap(fd, 0); pages[at:] = data';
const plainWays: Ways = {
  fsync: ['0', `${write}; os.fsync(fd)`],
  fdatasync: ['0', `${write}; os.fdatasync(fd)`],
  'fsync of another descriptor': ['0', `${write}; os.fsync(os.open(name, os.O_RDONLY))`],
  O_SYNC: ['os.O_SYNC', write],
  O_DSYNC: ['os.O_DSYNC', write],
  RWF_SYNC: ['0', 'os.pwritev(fd, [data], at, os.RWF_SYNC)'],
  RWF_DSYNC: ['0', 'os.pwritev(fd, [data], at, os.RWF_DSYNC)'],
  'sendfile to O_DSYNC': ['os.O_DSYNC', 'os.lseek(fd, at, 0); os.sendfile(fd, source, 0, len(data))'],
  'copy_file_range to O_DSYNC': ['os.O_DSYNC', 'os.copy_file_range(source, fd, len(data), 0, at)'],
  msync: ['0', `${store}; pages.flush()`],
  'fsync of a mapping': ['0', `${store}; os.fsync(fd)`],
};

const queuedWays = (queue): Ways => ({
  [`${queue} O_SYNC`]: ['os.O_SYNC', `${queue}.write(fd, data, at)`],
  [`${queue} O_DSYNC`]: ['os.O_DSYNC', `${queue}.write(fd, data, at)`],
  [`${queue} RWF_SYNC`]: ['0', `${queue}.write(fd, data, at, os.RWF_SYNC)`],
  [`${queue} RWF_DSYNC`]: ['0', `${queue}.write(fd, data, at, os.RWF_DSYNC)`],
  [`${queue} fsync`]: ['0', `${queue}.write(fd, data, at); ${queue}.fsync(fd)`],
  [`${queue} fdatasync`]: ['0', `${queue}.write(fd, data, at); ${queue}.fsync(fd, data_only=True)`],
});

const smallPool = (t, driver) => mountedPool(t, { disks: 1, size: '64M', options: [`driver=${driver}`, 'commit=1h'] });

/** The files that lack the new bytes once the daemon has been killed. */
async function lostAfterKill(pool, names) {
  await pool.kill();
  await pool.mount();
  const lost = [];
  for (const name of names) {
    if (!(await fs.readFile(pool.path(name), 'latin1')).endsWith('N'.repeat(fileBytes))) lost.push(name);
  }
  return lost;
}

async function checkPrograms(t, driver) {
  const queues = hasUring() ? ['Aio', 'Uring'] : ['Aio'];
  if (!hasUring()) t.log('io_uring is turned off here, so it is left out');
  const ways: Ways = Object.assign({}, plainWays, ...queues.map(queuedWays));
  const pool = await smallPool(t, driver);
  // The first is the proof that what nobody asked for is lost.
  const cases = [['unasked', '0', 0, write]];
  for (const [way, [flags, statements]] of Object.entries(ways)) {
    for (const direct of ['0', 'os.O_DIRECT']) {
      for (const at of [0, fileBytes])
        cases.push([`${way}, ${direct}, at ${at}`, `${flags} | ${direct}`, at, statements]);
    }
  }
  await pool.python(`
    ${queues.map((queue) => `${queue} = ${queue}()`).join('; ')}
    data, cases = aligned(b"N" * ${fileBytes}), ${JSON.stringify(cases)}
    put("source", data)
    source = os.open("source", os.O_RDONLY)
    for name, flags, at, statements in cases:
        fd = create(name)
        os.write(fd, b"o" * len(data))
        os.fsync(fd)
        fd = create(name, eval(flags))
        exec(statements)`);
  t.deepEqual(
    await lostAfterKill(
      pool,
      cases.map(([name]) => name),
    ),
    ['unasked'],
  );
}

async function checkLoopDevices(t, driver) {
  const pool = await smallPool(t, driver);
  const ways = { unasked: ['0', write], flush: plainWays.fdatasync, FUA: plainWays.O_DSYNC };
  const names = [];
  const cases = [];
  for (const direct of ['off', 'on']) {
    for (const [way, [flags, statements]] of Object.entries(ways)) {
      const name = `${way}, direct ${direct}`;
      await fs.writeFile(pool.path(name), 'o'.repeat(fileBytes), { flush: true });
      const device = await run('losetup', ['--find', '--show', `--direct-io=${direct}`, pool.path(name)]);
      // The device goes when this is closed, which must not be before the kill: a last close may flush.
      const holder = await fs.open(device);
      pool.beforeDispose(() => holder.close());
      await run('losetup', ['--detach', device]);
      names.push(name);
      cases.push([device, flags, statements]);
    }
  }
  await pool.python(`
    data, at = aligned(b"N" * ${fileBytes}), 0
    for device, flags, statements in ${JSON.stringify(cases)}:
        fd = os.open(device, os.O_RDWR | os.O_DIRECT | eval(flags))
        exec(statements)`);
  t.deepEqual(await lostAfterKill(pool, names), ['unasked, direct off', 'unasked, direct on']);
}

driverTest('what system calls, native AIO and io_uring acknowledge as synced is durable', checkPrograms);
driverTest("a loop device's flush and FUA are durable", checkLoopDevices, rootTest);

driverTest('a buffered read sees each asynchronous direct write that has completed', async (t, driver) => {
  const pool = await smallPool(t, driver);
  const [stale] = await pool.python(`
    import signal
    put("f", bytes(65536))
    aio, direct, buffered = Aio(), create("f", os.O_DIRECT), create("f")
    reader = os.fork()
    while reader == 0: os.pread(buffered, 65536, 0)
    try:
        stale = 0
        for nth in range(500):
            data = aligned(struct.pack("=I", nth) * 16384)
            aio.write(direct, data, 0)
            stale += os.pread(buffered, 65536, 0) != data[:]
    finally:
        os.kill(reader, signal.SIGKILL)
    report(stale)`);
  t.is(stale, 0);
});
