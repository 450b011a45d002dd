// `dozefs rescue`, `move`, and encryption, as they are typed.
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { format, open } from '../../fs/index.js';
import { command, emptyPool, mountedPool, rootTest, run, tryDozefs } from '../support/mount.js';

const listing = (folder) =>
  `(cd ${folder} && find tv -printf '%p %y %m %U %G %T@ %n\\n' | sort && getfattr -Rdm- tv | sort && find tv -type f -exec md5sum {} + | sort)`;

rootTest(
  'a body disk alone gives a tree back as it was, goes on after an interruption, and follows no symlink',
  async (t) => {
    const pool = await mountedPool(t, { disks: 3, size: '64M', options: ['nospare'] });
    const body = pool.disks[2];
    await pool.sh(`
    mkdir -p tv/a tv/b; head -c 3M /dev/urandom > tv/a/one; echo two > tv/b/$'t\\xffo'; ln tv/a/one tv/b/same
    truncate -s 20M tv/a/sparse; echo end >> tv/a/sparse
    chown 5:6 tv/a/one tv/b; chmod 4750 tv/a/one; chmod 555 tv/a; setfattr -n user.x -v 1 tv/a/one tv/b; setfacl -dm u:9:r tv/b`);
    t.regex(await pool.sh(`dozefs move --to ${body} tv`), /^tv is on .*; 3.0 MiB moved/);
    const before = await pool.sh(listing('.'));
    await t.throwsAsync(pool.sh(`dozefs rescue ${body} "$OUTSIDE/early"`), { message: /in use/ });
    await pool.umount();
    const sh = (script) => pool.sh(`cd "$OUTSIDE"; ${script}`);
    const sum = await sh(`md5sum ${body}`);
    t.regex(await sh(`dozefs rescue --list ${body}`), /^whole\t3145728\ttv.a.one$/m);
    t.is(await sh(`dozefs rescue ${body} out`), 'Rescued 3 whole files to out.');
    t.is(await sh(listing('out')), before);
    t.true(Number(await sh('stat -c %b out/tv/a/sparse')) < 1000);

    const kept = await sh('stat -c %i out/tv/a/one; rm out/tv/a/sparse out/tv/b/same');
    await sh(`dozefs rescue ${body} out`);
    t.deepEqual([await sh(listing('out')), await sh('stat -c %i out/tv/a/one')], [before, kept]);

    await sh("mkdir -p other/tv/b elsewhere; ln -s ../../elsewhere other/tv/a; echo mine > other/tv/b/$'t\\xffo'");
    t.regex(await sh(`dozefs rescue ${body} other || echo $?`), /3 more files with gaps, doubts or no name[^]*\n2$/);
    t.is(await sh('ls elsewhere; cat other/tv/b/t*'), 'mine');
    t.regex(
      await sh('cat other/dozefs-rescue/report.txt'),
      /^tv.a.one: is at dozefs-rescue.doubtful.tv.a.one; .* name tv.b.same$/m,
    );
    t.is(await sh(`md5sum ${body}`), sum);

    await sh(`dozefs rescue ${pool.disks.join(' ')} all`);
    t.is(await sh(listing('all')), before);
  },
);

/** Types each line at a terminal, after a prompt. Returns what the terminal showed. */
const typed = (args, lines) =>
  run('python3', [
    '-c',
    `import os, pty, sys
lines = sys.argv[1].split('|')
pid, fd = pty.fork()
if pid == 0: os.execv(sys.argv[2], sys.argv[2:])
shown = b''
try:
  while part := os.read(fd, 999):
    shown += part
    if shown.endswith(b': ') and lines: os.write(fd, lines.pop(0).encode() + b'\\r')
except OSError: pass
sys.stdout.buffer.write(shown)`,
    lines.join('|'),
    process.execPath,
    command,
    ...args,
  ]);

rootTest(
  'a passphrase opens a pool typed, piped, from a file, through systemd and in the library, and shows nowhere',
  async (t) => {
    const pool = emptyPool(t);
    const [disk, phrase] = [join(pool.folder, 'disk'), 'grüne Wiese'];
    const sh = (script) => pool.sh(`cd "$OUTSIDE"; ${script}`);
    pool.disks.push(disk);
    const mkfs = ['mkfs', '--encrypt', '--size', '64M', disk];
    t.regex(await typed(mkfs, [phrase, 'other']), /passphrases differ/);
    for (const piped of ['A\\nB', 'p\\344ss'])
      await t.throwsAsync(sh(`printf '${piped}' | dozefs ${mkfs.join(' ')}`), { message: /one line of UTF-8/ });
    t.notRegex(await typed(mkfs, [phrase.normalize('NFD'), phrase]), /Wiese|dozefs:/);
    t.regex(
      await typed(['mount', disk, pool.mountpoint], ['a', 'b', 'c', phrase]),
      /^(Passphrase.*\s+dozefs: That is not.*\s*){3}$/,
    );
    await sh(`printf '${phrase}\\r\\n' > phrase; head -c 64 /dev/urandom > key`);
    await pool.mount([`key_file=${pool.folder}/phrase`]);
    const { pid, encrypted } = await pool.status();
    t.true(encrypted);
    await pool.sh('echo hidden words > file; dozefs key add --key-file "$OUTSIDE/key" .');
    t.is(
      await sh(`(cat /proc/${pid}/{cmdline,environ}; dozefs status --json ${pool.mountpoint}) | grep -c Wiese || true`),
      '0',
    );
    await t.throwsAsync(pool.sh('dozefs key add --key-file file .'), { message: /lies inside the pool/ });
    await t.throwsAsync(pool.sh('echo nope | dozefs key remove .'), { message: /not a passphrase/ });
    await pool.umount();
    t.notRegex(pool.log, /Wiese/);

    await sh(`mkdir tools; printf '#!/bin/sh\\necho ${phrase}\\n' > tools/systemd-ask-password; chmod +x tools/*`);
    const use = `cat ${pool.mountpoint}/file; dozefs umount ${pool.mountpoint}`;
    pool.beforeDispose(() => sh(`dozefs umount ${pool.mountpoint} || true`));
    const mount = `dozefs mount -o nowarm_up,log=log disk ${pool.mountpoint}`;
    t.is(await sh(`PATH=$PWD/tools:$PATH ${mount} < /dev/null; ${use}`), 'hidden words');
    t.is(
      await sh(`printf '${phrase}' | ${mount}; dozefs key remove --others --key-file key ${pool.mountpoint}; ${use}`),
      'The pool has 1 key now.\nhidden words',
    );
    await t.throwsAsync(open(disk, { key: phrase }), { code: 'EACCES' });
    t.is(
      await sh('dozefs rescue --key-file key disk out > /dev/null; cat out/file; grep -c hidden disk || true'),
      'hidden words\n0',
    );

    await format(disk, { force: true, key: new TextEncoder().encode(phrase) });
    await t.throwsAsync(open(disk), { message: /encrypted, and no key/ });
    await (await open(disk, { key: phrase })).close();
  },
);

rootTest('two disks that are rescued into one directory each leave their part of a file', async (t) => {
  const pool = await mountedPool(t, { disks: 3, size: '32M' });
  await pool.sh('head -c 50M /dev/urandom | tee "$OUTSIDE/film" > film; dozefs scrub . 2>&1');
  await pool.umount();
  await pool.sh(`cd "$OUTSIDE"; for disk in 0 1 0; do dozefs rescue $disk.img out 2>&1 || true; done`);
  t.is(await pool.sh('ls "$OUTSIDE/out/dozefs-rescue/partial" | wc -l'), '2');
});

rootTest('a list tells where the index cannot be read, and does not pass for complete', async (t) => {
  const pool = await mountedPool(t, { disks: 1, size: '64M' });
  await pool.sh('mkdir many; for n in $(seq 1000 2999); do : > many/$n-name-$n; done');
  await pool.umount();
  const list = () => tryDozefs('rescue', '--list', ...pool.disks);
  t.like(await list(), { status: 0, stderr: '' });

  const image = await readFile(pool.disks[0]);
  for (let at; (at = image.indexOf('-name-2000')) >= 0;) image[at] ^= 1;
  await writeFile(pool.disks[0], image);
  const { status, stderr } = await list();
  t.regex(stderr, /many: the index cannot be read there/);
  t.is(status, 2);
});
