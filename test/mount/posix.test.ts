// One POSIX suite on both drivers. Where fuse-native falls short, the test says what it does instead.
import test from 'ava';
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { driverTest, hasFuseNative, isRoot, mountTest, rootTest, TestPool } from '../support/mount.js';

const GiB = 2 ** 30;

const pools = {};
test.after.always(() => Promise.all(Object.values(pools).map((pool) => pool.dispose())));

async function poolFor(driver) {
  if (pools[driver]) return pools[driver];
  const pool = (pools[driver] = new TestPool());
  pool.options = [`driver=${driver}`, ...(isRoot ? ['dev'] : [])];
  await pool.format();
  await pool.mount();
  return pool;
}

/** Declares a test for each driver, in a directory of its own on that driver's one mount. */
function check(title, body, declare = mountTest) {
  const inFolder = async (t, driver) => {
    const pool = await poolFor(driver);
    const folder = await fs.mkdtemp(pool.path('test-'));
    const env = { MNT: folder };
    await body(t, {
      pool,
      full: driver === 'kernel',
      at: (name) => join(folder, name),
      sh: (script) => pool.sh(script, { env }),
      python: (script) => pool.python(script, { env }),
    });
    t.notRegex(pool.log, /unexpectedly|refused a reply/);
  };
  driverTest(title, inFolder, declare);
}

check('namespace operations fail with the right errno', async (t, { at }) => {
  await fs.mkdir(at('dir/inner'), { recursive: true });
  await fs.mkdir(at('other'));
  await fs.writeFile(at('file'), '');
  await t.throwsAsync(fs.stat(at('absent')), { code: 'ENOENT' });
  await t.throwsAsync(fs.mkdir(at('file')), { code: 'EEXIST' });
  await t.throwsAsync(fs.open(at('file'), 'wx'), { code: 'EEXIST' });
  await t.throwsAsync(fs.rmdir(at('dir')), { code: 'ENOTEMPTY' });
  await t.throwsAsync(fs.rename(at('other'), at('dir')), { code: 'ENOTEMPTY' });
  await t.throwsAsync(fs.rename(at('dir'), at('dir/inner/self')), { code: 'EINVAL' });
  await t.throwsAsync(fs.writeFile(at('x'.repeat(256)), ''), { code: 'ENAMETOOLONG' });
});

check('hard links share data and count their names', async (t, { at, sh }) => {
  await sh('echo one > a; ln a b; echo two >> b; echo three >> a; mkdir -p d/e d/f');
  const [a, b] = [await fs.stat(at('a')), await fs.stat(at('b'))];
  t.deepEqual([a.ino, a.nlink, a.size], [b.ino, 2, 14]);
  t.is(await sh('rm a; stat -c %h b d; cat b'), '1\n4\none\ntwo\nthree');
});

check('symlinks keep long and dangling targets', async (t, { at }) => {
  const target = 'é/'.repeat(1365);
  await fs.symlink(target, at('link'));
  t.is(await fs.readlink(at('link')), target);
  t.is((await fs.lstat(at('link'))).size, 4095);
});

check(
  'special files work and keep their numbers',
  async (t, { sh, python }) => {
    await python(`import socket; socket.socket(socket.AF_UNIX).bind("socket")`);
    const printed = await sh(`
      mknod zero c 1 5; mknod block b 4000 70000; mkfifo fifo
      stat -c '%F %t:%T' zero block fifo socket
      echo through > fifo & cat fifo; head -c 3 zero | wc -c`);
    t.is(printed, 'character special file 1:5\nblock special file fa0:11170\nfifo 0:0\nsocket 0:0\nthrough\n3');
  },
  rootTest,
);

check('modes follow umask and chmod', async (t, { sh }) => {
  t.is(await sh('umask 027; touch f g; mkdir d; chmod 7654 g; stat -c %a f d g'), '640\n750\n7654');
});

check('times have nanoseconds (fuse-native: milliseconds, from 1970 on)', async (t, { python, full }) => {
  const times = await python(`
    put("f", b"")
    os.utime("f", ns=(1_000_000_123_456_789, 5_000_000_000_987_654_321))
    report(str(os.stat("f").st_atime_ns), str(os.stat("f").st_mtime_ns))
    os.utime("f", ns=(0, -1_500_000_000))
    report(str(os.stat("f").st_mtime_ns))`);
  const exact = ['1000000123456789', '5000000000987654321', '-1500000000'];
  t.deepEqual(times, full ? exact : ['1000000123000000', '5000000000987000000', '0']);
});

check('writes and new names move mtime, and chmod does not', async (t, { sh }) => {
  const printed = await sh(`
    touch a b; mkdir d; touch -d @1000 a b d
    echo x >> a; chmod 600 b; touch d/new
    find a b d -maxdepth 0 -newermt @2000`);
  t.is(printed, 'a\nd');
});

check('names are any bytes, up to 255 (fuse-native: UTF-8 only)', async (t, { python, full }) => {
  const results = await python(String.raw`
    names = [b"x" * 255, "日本\n'\"".encode(), b"\xff\xfe", b"\xff\xfd"]
    report([outcome(put, name, name) for name in names])
    report(len([name for name in os.listdir(b".") if get(name) == name]))`);
  t.deepEqual(results, full ? [['ok', 'ok', 'ok', 'ok'], 4] : [['ok', 'ok', 'EILSEQ', 'EILSEQ'], 2]);
});

check('sparse files pass 4 GiB, and seek finds their holes (fuse-native: none)', async (t, { python, full }) => {
  const results = await python(`
    fd = create("f")
    os.pwrite(fd, b"x" * 4096, 5 << 30)
    os.ftruncate(fd, 6 << 30)
    drop_cache(fd)
    report(os.fstat(fd).st_size, os.fstat(fd).st_blocks, os.pread(fd, 4, (5 << 30) - 2))
    report(os.lseek(fd, 0, os.SEEK_DATA), os.lseek(fd, 5 << 30, os.SEEK_HOLE))
    report(outcome(os.lseek, fd, 6 << 30, os.SEEK_DATA), outcome(os.pwrite, fd, b"x", 1 << 52))`);
  const found = full ? [5 * GiB, 5 * GiB + 4096] : [0, 6 * GiB];
  t.deepEqual(results, [6 * GiB, 8, '\0\0xx', ...found, 'ENXIO', 'EFBIG']);
});

check('truncation leaves no old data behind', async (t, { python }) => {
  const results = await python(`
    fd = create("f")
    os.write(fd, b"secret" * 5000)
    os.fsync(fd)
    os.ftruncate(fd, 3)
    os.ftruncate(fd, 30000)
    drop_cache(fd)
    report(get("f").rstrip(bytes(1)), os.fstat(create("f", os.O_TRUNC)).st_size)`);
  t.deepEqual(results, ['sec', 0]);
});

check('fallocate extends, punches and zeroes (fuse-native: unsupported)', async (t, { python, full }) => {
  const results = await python(`
    fd = create("f")
    os.write(fd, b"abcdefgh")
    calls = [(0, 0, 10), (KEEP_SIZE, 0, 99), (PUNCH_HOLE | KEEP_SIZE, 1, 2), (ZERO_RANGE, 6, 5), (0, 0, 1 << 45)]
    report([outcome(fallocate, fd, *call) for call in calls + [(COLLAPSE_RANGE, 0, 4096)]])
    drop_cache(fd)
    report(get("f"))`);
  const supported = [['ok', 'ok', 'ok', 'ok', 'ENOSPC', 'ENOTSUP'], 'a\0\0def\0\0\0\0\0'];
  t.deepEqual(results, full ? supported : [Array(6).fill('ENOTSUP'), 'abcdefgh']);
});

check('a shared mapping and write see each other, also after close', async (t, { python }) => {
  const results = await python(`
    fd = create("f")
    os.ftruncate(fd, 10000)
    mapped = mmap.mmap(fd, 10000)
    mapped[4094:4098] = b"span"
    os.pwrite(fd, b"written", 0)
    report(os.pread(fd, 4, 4094), mapped[:7])
    os.close(fd)
    mapped[9996:] = b"last"
    mapped.close()
    drop_cache(create("f"))
    report(get("f").replace(bytes(1), b""))`);
  t.deepEqual(results, ['span', 'written', 'writtenspanlast']);
});

check('O_APPEND loses no line of several writers', async (t, { sh }) => {
  const printed = await sh('for w in 1 2 3 4; do for i in {1..100}; do echo $w $i >> f; done & done; wait; sort -u f');
  t.is(printed.split('\n').length, 400);
});

check('O_DIRECT and buffered I/O agree', async (t, { python }) => {
  const results = await python(`
    size = 3 << 20
    out, back = mmap.mmap(-1, size), mmap.mmap(-1, size)
    out[:] = os.urandom(size)
    fd = create("f", os.O_DIRECT)
    report(os.write(fd, out), get("f") == out[:])
    os.pwrite(create("f"), b"new", 5000)
    report(os.preadv(fd, [back], 0), back[:] == out[:5000] + b"new" + out[5003:])`);
  t.deepEqual(results, [3 << 20, true, 3 << 20, true]);
});

check('xattrs are bytes, with flags and sizes', async (t, { python }) => {
  const results = await python(`
    put("f", b"")
    big = os.urandom(65536)
    os.setxattr("f", "user.big", big)
    os.setxattr("f", "user.empty", b"")
    report(os.getxattr("f", "user.big") == big, os.getxattr("f", "user.empty"), sorted(os.listxattr("f")))
    report(getxattr_into("f", "user.big", 0), outcome(getxattr_into, "f", "user.big", 10))
    report(outcome(os.setxattr, "f", "user.big", b"", os.XATTR_CREATE))
    report(outcome(os.setxattr, "f", "user.new", b"", os.XATTR_REPLACE))
    os.removexattr("f", "user.big")
    report(outcome(os.getxattr, "f", "user.big"))`);
  t.deepEqual(results, [true, '', ['user.big', 'user.empty'], 65536, 'ERANGE', 'EEXIST', 'ENODATA', 'ENODATA']);
});

check('ACLs are inherited and follow chmod (fuse-native: unsupported)', async (t, { sh, full }) => {
  const script = 'mkdir d; setfacl -d -m u:1234:rwx,o::- d; umask 077; touch d/f; stat -c %a d/f; chmod g=r d/f';
  if (!full) return void (await t.throwsAsync(sh(script), { message: /not supported/ }));
  t.regex(await sh(`${script}; getfacl -cn d/f`), /^660\n.*user:1234:rwx\t#effective:r--.*mask::r--/s);
});

check('flock and fcntl locks keep other processes out', async (t, { python }) => {
  const results = await python(`
    fd = create("f")
    now = fcntl.LOCK_EX | fcntl.LOCK_NB
    def rival():
        own = create("f")
        report([outcome(fcntl.flock, own, now), *(outcome(fcntl.lockf, own, now, 5, at) for at in (8, 10))])
    fcntl.flock(fd, now)
    fcntl.lockf(fd, now, 10, 0)
    in_child(rival)
    os.close(fd)
    in_child(rival)`);
  t.deepEqual(results, [
    ['EAGAIN', 'EAGAIN', 'ok'],
    ['ok', 'ok', 'ok'],
  ]);
});

check('rename can refuse to replace, and can exchange (fuse-native: neither)', async (t, { python, full }) => {
  const results = await python(`
    put("a", b"A"), put("b", b"B"), put("c", b"C")
    report(outcome(renameat2, "a", "b", RENAME_NOREPLACE), outcome(renameat2, "c", "d", RENAME_NOREPLACE))
    report(outcome(renameat2, "a", "b", RENAME_EXCHANGE), {name: get(name) for name in os.listdir()})`);
  const without = ['EEXIST', 'EINVAL', 'EINVAL', { a: 'A', b: 'B', c: 'C' }];
  t.deepEqual(results, full ? ['EEXIST', 'ok', 'ok', { a: 'B', b: 'A', d: 'C' }] : without);
});

check('a file outlives its name while open (fuse-native: under a hidden one)', async (t, { python, full }) => {
  const results = await python(`
    fd = create("f")
    os.write(fd, b"before ")
    os.unlink("f")
    os.write(fd, b"after")
    drop_cache(fd)
    report(os.pread(fd, 99, 0), os.fstat(fd).st_nlink, [name[:12] for name in os.listdir()])`);
  t.deepEqual(results, ['before after', 0, full ? [] : ['.fuse_hidden']]);
});

check('directory offsets stay valid while entries are deleted', async (t, { python }) => {
  const results = await python(`
    names = {f"{i}" + "x" * (i % 200) for i in range(600)}
    for name in names: put(name, b"")
    fd, seen = os.open(".", os.O_RDONLY), []
    while entries := getdents(fd, 1024):
        for name, _ in entries:
            if name in names: os.unlink(name)
            seen.append(name)
        os.lseek(fd, entries[-1][1], os.SEEK_SET)
    report(sorted(seen) == sorted(names | {".", ".."}), os.listdir())`);
  t.deepEqual(results, [true, []]);
});

check('df follows what is written and deleted', async (t, { at, pool, sh }) => {
  const freeMiB = async () => {
    await sh('dozefs sync .');
    const { bavail, bsize } = await fs.statfs(pool.mountpoint);
    return (bavail * bsize) / 2 ** 20;
  };
  const before = await freeMiB();
  await fs.writeFile(at('f'), randomBytes(32 << 20));
  t.true(Math.abs(before - 32 - (await freeMiB())) < 3);
  await fs.unlink(at('f'));
  t.true(Math.abs(before - (await freeMiB())) < 3);
});

check('fsync, O_SYNC and fsync of a directory survive kill -9', async (t, { pool, python, sh }) => {
  const crash = async () => {
    await pool.kill();
    await pool.mount([...pool.options, 'commit=1h']);
  };
  await sh('sync .');
  await crash();
  await python(`fd = create("a"); os.write(fd, b"fsync "); os.fsync(fd); os.write(create("b", os.O_SYNC), b"O_SYNC ")`);
  await crash();
  await python(`os.rename("b", "c"); os.fsync(os.open(".", os.O_RDONLY))`);
  await crash();
  t.is(await sh('cat a c; ls'), 'fsync O_SYNC a\nc');
});

check('data, metadata and inode numbers last across mounts', async (t, { at, pool, sh }) => {
  const data = randomBytes(5_000_000);
  await fs.writeFile(at('data'), data);
  await sh('mkdir d; ln data d/link; ln -s ../data d/symlink; setfattr -n user.a -v b d; chmod 1750 d');
  const describe = () => sh(`find . -printf '%p %i %M %n %s %T@ %C@ %l\n' | sort; getfattr -d d`);
  const before = await describe();
  await pool.remount();
  t.is(await describe(), before);
  t.true(data.equals(await fs.readFile(at('d/symlink'))));
});

check(
  'file handles last across mounts (fuse-native: they go stale)',
  async (t, { pool, python, full }) => {
    const handles = await python(`
      os.makedirs("d/e"), put("d/kept", b"kept"), put("gone", b"")
      report(*map(handle_of, ["d/kept", "d/e", "gone"]))
      os.unlink("gone"), put("new", b"")`);
    await pool.remount();
    const results = await python(`
      handles = ${JSON.stringify(handles)}
      report([outcome(open_by_handle, handle) for handle in handles])
      if ${Number(full)}:
          report(os.read(open_by_handle(handles[0]), 9), sorted(os.listdir(f"/proc/self/fd/{open_by_handle(handles[1])}/..")))`);
    t.deepEqual(results, full ? [['ok', 'ok', 'ESTALE'], 'kept', ['e', 'kept']] : [['ESTALE', 'ESTALE', 'ESTALE']]);
  },
  rootTest,
);

check('O_DUR as an open flag sends a large write to the logs', async (t, { pool, python }) => {
  const loggedBytes = async () => (await pool.status()).logs.oDurBytes;
  const before = await loggedBytes();
  await python(`fd = create("f", os.O_ASYNC); os.write(fd, bytes(500_000)); os.fsync(fd)`);
  t.true((await loggedBytes()) - before >= 500_000);
});

check('a busy mount is not unmounted', async (t, { at, pool }) => {
  const file = await fs.open(at('f'), 'w');
  await t.throwsAsync(pool.umount(), { message: /is busy/ });
  await file.writeFile('still served');
  await file.close();
  t.is(await fs.readFile(at('f'), 'utf8'), 'still served');
});

check('the other driver reads the same disks, and ro refuses changes', async (t, { at, pool, full }) => {
  await fs.writeFile(at('f'), 'shared');
  await pool.remount(['ro', `driver=${full && hasFuseNative ? 'fuse-native' : 'kernel'}`]);
  t.is(await fs.readFile(at('f'), 'utf8'), 'shared');
  await t.throwsAsync(fs.writeFile(at('f'), ''), { code: 'EROFS' });
  await pool.remount();
});
