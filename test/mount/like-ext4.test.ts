// Each script runs on a pool and on ext4, and must report the same.
import test from 'ava';
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { isRoot, rootTest, run, TestPool } from '../support/mount.js';

const pool = new TestPool();
const ext4 = join(pool.folder, 'ext4');

test.before(async () => {
  if (!isRoot) return;
  await pool.format({ disks: 1 });
  await pool.mount(['allow_other', 'suid', 'dev']);
  mkdirSync(ext4);
  await run('mkfs.ext4', ['-q', '-I', '256', `${ext4}.img`, '64M']);
  await run('mount', ['-o', 'loop', `${ext4}.img`, ext4]);
});
test.after.always(() => pool.dispose());

const prelude = `
  import shutil, subprocess, tempfile, time
  os.chdir(tempfile.mkdtemp(dir=".")); os.chmod(".", 0o777)
  def as_user(call, groups=[]):
      in_child(lambda: (os.setgroups(groups), os.setgid(61001), os.setuid(61001), outcome(call)))
  def mode_of(path): return oct(os.stat(path).st_mode)
  def sh(line): return subprocess.run(line, shell=True, capture_output=True, text=True)
`;

function likeExt4(title, script) {
  rootTest(title, async (t) => {
    const whole = prelude + script.replaceAll('\n  ', '\n');
    const expected = await pool.python(whole, { env: { MNT: ext4 } });
    t.true(expected.length > 0);
    t.deepEqual(await pool.python(whole), expected);
  });
}

likeExt4(
  'who loses setuid and setgid, and by what',
  `
    put("source", b"x" * 10)
    writer = lambda flags=0: os.open("f", os.O_WRONLY | flags)
    acts = {
        "write": lambda: os.write(writer(), b"x"),
        "direct": lambda: os.write(writer(os.O_DIRECT), mmap.mmap(-1, 4096)),
        "truncate": lambda: os.truncate("f", 5),
        "O_TRUNC": lambda: writer(os.O_TRUNC),
        "allocate": lambda: fallocate(writer(), 0, 0, 9000),
        "allocate within": lambda: fallocate(writer(), KEEP_SIZE, 0, 5),
        "punch": lambda: fallocate(writer(), KEEP_SIZE | PUNCH_HOLE, 0, 5),
        "copy": lambda: os.copy_file_range(os.open("source", os.O_RDONLY), writer(), 10),
        "empty chown": lambda: os.chown("f", -1, -1),
        "chgrp": lambda: os.chown("f", -1, 61001),
        "touch": lambda: os.utime("f"),
    }
    for name, act in acts.items():
        for mode in (0o6777, 0o2666, 0o4666):
            for who in ("root", "owner", "member", "stranger"):
                put("f", b"x" * 100); os.chown("f", 61001 if who == "owner" else 7, 8); os.chmod("f", mode)
                if who == "root": act()
                else: as_user(act, [8] if who == "member" else [])
                report(f"{name} of {mode:o} by {who}: {mode_of('f')}"); os.unlink("f")
    os.mkdir("shared"); os.chown("shared", 7, 8); os.chmod("shared", 0o2777)
    for groups in ([], [8]):
        as_user(lambda: os.open(f"shared/{len(groups)}", os.O_CREAT, 0o2755), groups); report(mode_of(f"shared/{len(groups)}"))
  `,
);

likeExt4(
  'a refused O_TRUNC leaves a running program whole',
  `
    shutil.copy("/bin/sleep", "program"); running = subprocess.Popen(["./program", "30"])
    report(outcome(os.open, "program", os.O_RDONLY | os.O_TRUNC), os.stat("program").st_size)
    running.kill(); running.wait()
  `,
);

likeExt4(
  'O_NOATIME and chattr +A keep the access time',
  `
    for flags, attribute in ((0, "-A"), (os.O_NOATIME, "-A"), (0, "+A")):
        folder = tempfile.mkdtemp(dir="."); put(f"{folder}/f", b"x")
        for path in (f"{folder}/f", folder):
            sh(f"chattr {attribute} {path}"); os.utime(path, (1000, 2000))
            fd = os.open(path, os.O_RDONLY | flags); os.fsync(fd); drop_cache(fd)
            os.listdir(fd) if path == folder else os.read(fd, 1)
            report(os.stat(path).st_atime == 1000)
  `,
);

likeExt4(
  'a listing ends although each entry is made again, and the next one is whole',
  `
    for nth in range(1500): put(f"file{nth}", b"")
    seen = 0
    for entry in os.scandir("."):
        os.unlink(entry.name); put(entry.name, b""); seen += 1
        if seen == 6000: break
    report(1500 <= seen < 6000, len(os.listdir(".")))
  `,
);

likeExt4(
  'a time that was set outlasts the write-back of earlier stores, but not later ones',
  `
    fd = create("f"); os.ftruncate(fd, 9000); view = mmap.mmap(fd, 0)
    view[:] = b"x" * 9000; os.utime(fd, (5000, 5000)); view.flush()
    report(os.stat("f").st_mtime)
    view[0] = 1; view.flush()
    report(os.stat("f").st_mtime > 5000)
  `,
);

likeExt4(
  'O_TMPFILE and linkat',
  `
    here = os.open(".", os.O_RDONLY)
    name = lambda fd, to: outcome(lambda: os.link(f"/proc/self/fd/{fd}", to, dst_dir_fd=here, follow_symlinks=True))
    fd = os.open(".", os.O_TMPFILE | os.O_RDWR, 0o640); os.write(fd, b"data")
    report(os.fstat(fd).st_nlink, os.listdir("."), name(fd, "a"), name(fd, "b"), os.fstat(fd).st_nlink)
    os.unlink("a"); os.close(fd)
    report(get("b"), mode_of("b"), name(os.open(".", os.O_TMPFILE | os.O_RDWR | os.O_EXCL), "c"))
  `,
);

likeExt4(
  'RENAME_WHITEOUT',
  `
    os.mkdir("d"); put("taken", b"old")
    for source, target, flags in (("a", "new", 4), ("b", "taken", 4), ("c", "d/c", 5), ("e", "taken", 5)):
        put(source, source.encode())
        report(outcome(renameat2, source, target, flags), mode_of(source), os.stat(source).st_rdev, get(target))
    report(sorted(os.listdir(".")), outcome(renameat2, "e", "new", 6))
  `,
);

likeExt4(
  'statx gives a birth time that stays, and the same as stat otherwise',
  `
    put("f", b"x"); os.mknod("device", stat.S_IFCHR | 0o600, os.makedev(300, 70000))
    born = int(sh("stat -c %W f").stdout); os.utime("f", (5, -6))
    report(abs(born - time.time()) < 60, int(sh("stat --cached=never -c %W f").stdout) == born)
    report(sh("stat --cached=never -c '%W %s %h %a %u %X %Y' f").stdout.split()[1:], sh("stat --cached=never -c '%W %t %T %F' device").stdout.split()[1:])
  `,
);

likeExt4(
  'what chattr +i and +a forbid',
  `
    acts = {
        "open": lambda: os.close(os.open("d/f", os.O_WRONLY)),
        "append": lambda: os.write(os.open("d/f", os.O_WRONLY | os.O_APPEND), b"x"),
        "O_TRUNC": lambda: os.open("d/f", os.O_WRONLY | os.O_APPEND | os.O_TRUNC),
        "truncate": lambda: os.truncate("d/f", 0),
        "punch": lambda: fallocate(os.open("d/f", os.O_WRONLY | os.O_APPEND), KEEP_SIZE | PUNCH_HOLE, 0, 1),
        "chmod": lambda: os.chmod("d/f", 0o600),
        "chown": lambda: os.chown("d/f", 5, 5),
        "touch": lambda: os.utime("d/f"),
        "utimes": lambda: os.utime("d/f", (1, 1)),
        "setxattr": lambda: os.setxattr("d/f", "user.a", b"1"),
        "link": lambda: os.link("d/f", "l"),
        "unlink": lambda: os.unlink("d/f"),
        "rename": lambda: os.rename("d/f", "g"),
        "replace": lambda: os.rename("o", "d/f"),
        "move in": lambda: os.rename("o", "d/o"),
        "create": lambda: put("d/new", b""),
        "tmpfile": lambda: os.open("d", os.O_TMPFILE | os.O_RDWR),
        "chattr": lambda: sh("chattr +d d/f").returncode and os.stat("absent"),
    }
    top = os.getcwd()
    for flag in "ia":
        for path in ("d/f", "d"):
            for name, act in acts.items():
                os.chdir(tempfile.mkdtemp(dir=top)); os.mkdir("d"); put("d/f", b"x"); put("o", b"")
                sh(f"chattr +{flag} {path}")
                report(f"{name} under +{flag} {path}: {outcome(act)}")
  `,
);

likeExt4(
  'lsattr shows the flags, new files inherit A and d, and only root may lock',
  `
    flags = lambda path: sh(f"lsattr -d {path}").stdout.split()[0].replace("-", "").replace("e", "")
    os.mkdir("d"); sh("chattr +aAd d"); put("d/f", b""); put("mine", b""); os.chown("mine", 61001, 61001)
    for flag in "id": as_user(lambda: sh(f"chattr +{flag} mine"))
    report(flags("d"), flags("d/f"), flags("mine"))
  `,
);

likeExt4(
  'copy_file_range',
  `
    data = os.urandom(3_000_000); put("a", data); source, target = os.open("a", os.O_RDONLY), create("b")
    os.pwrite(target, b"y" * 9000, 0); os.pread(target, 9000, 0)
    report(os.copy_file_range(source, target, 9_000_000, 7, 5000), os.copy_file_range(source, target, 9, len(data), 0))
    report(get("b") == b"y" * 5000 + data[7:])
  `,
);

rootTest('an overlay keeps its upper layer on the pool', async (t) => {
  const printed = await pool.sh(`
    mkdir -p layers/{low/sub,up,work} "$OUTSIDE/all"; cd layers; echo a >low/f; echo b >low/sub/g
    mount -t overlay overlay -o lowerdir=$PWD/low,upperdir=$PWD/up,workdir=$PWD/work "$OUTSIDE/all"
    (cd "$OUTSIDE/all"; echo c >>f; mv f h; rm -r sub; mkdir sub; cat h; find . | sort); umount "$OUTSIDE/all"`);
  t.deepEqual(printed.split('\n'), ['a', 'c', '.', './h', './sub']);
});

rootTest('a thousand xattrs fit, and flags, birth times and linked files outlast a kill', async (t) => {
  const look = 'stat -c %w kept; lsattr kept; getfattr kept | grep -c user; cat kept';
  await pool.python(`
    fd = os.open(".", os.O_TMPFILE | os.O_RDWR); os.write(fd, b"data")
    for nth in range(1000): os.setxattr(fd, f"user.name{nth}", b"1")
    os.link(f"/proc/self/fd/{fd}", "kept", dst_dir_fd=os.open(".", os.O_RDONLY), follow_symlinks=True)`);
  const before = await pool.sh(`chattr +id kept; sync .; ${look}`);
  await pool.kill();
  await pool.mount();
  t.is(await pool.sh(look), before);
  t.regex(before, /^20.*\n-+i-d-+ kept\n1000\ndata$/);
});
