// Snapshots, volumes, clones, streams and quotas, as commands and through the kernel's caches.
import { driverTest, mountedPool, mountTest, rootTest } from '../support/mount.js';

const alice = { uid: 61001, gid: 61001 };
const bob = { uid: 61002, gid: 61002 };

/** Prints the last line of a command that must fail. */
const refused =
  'refused() { if "$@" 2>"$OUTSIDE/said$UID"; then echo "$* worked"; else tail -n 1 "$OUTSIDE/said$UID"; fi; }\n';

driverTest('a deleted file comes back out of .snapshots, which is read-only and hidden', async (t, driver) => {
  const pool = await mountedPool(t, { disks: 1, options: [`driver=${driver}`] });
  await pool.sh(`mkdir d; echo old > d/f; chmod 640 d/f; ln d/f d/g; ln -s f d/l; setfattr -n user.a -v 1 d/f
    test ! -e .snapshots; dozefs snapshot create . one
    echo new > d/f; chmod 600 d/f; setfattr -n user.a -v 2 d/f; mv d e; rm e/g`);
  t.is(
    await pool.sh(
      `ls -A; ls .snapshots; cd .snapshots/one/d; stat -c '%a %h' f; cat l; getfattr --only-values -n user.a g`,
    ),
    'e\none\n640 2\nold\n1',
  );
  for (const change of ['touch d/n', 'echo x >> d/f', 'rm d/f', 'chmod 777 d', 'mkdir ../two', 'truncate -s 0 d/f'])
    await t.throwsAsync(pool.sh(`cd .snapshots/one; ${change}`), { message: /Read-only file system/ });
  t.is(await pool.sh('cp -a .snapshots/one/d/f e/f; cat e/f'), 'old');
  t.is(await pool.sh('dozefs snapshot diff . one'), 'M .\nR d -> e\nM e\n- d/g\nM e/f');
  t.is(await pool.sh('dozefs snapshot create . two; dozefs snapshot delete . one; ls .snapshots'), 'two\ntwo');
  await t.throwsAsync(pool.sh('cat .snapshots/one/d/f'), { message: /No such file/ });
});

mountTest('a rollback shows at once, waits for open files, and asks before it deletes snapshots', async (t) => {
  const pool = await mountedPool(t, { disks: 1 });
  await pool.sh(`dozefs volume create v; cd v; mkdir d; echo kept > d/f; echo back > gone; dozefs snapshot create . one
    echo 'changed since' > d/f; rm gone; mv d e; echo x > new; dozefs snapshot create . two
    ls -R; cat e/f new; test ! -e gone -a ! -e d; echo outside > ../other`);
  t.regex(
    await pool.sh(
      `${refused}refused dozefs snapshot rollback v one; exec 3< v/new; refused dozefs snapshot rollback -y v one`,
    ),
    /deletes 1 later snapshot \(two\).*--yes\n.*v\/new.* is open/,
  );
  t.is(
    await pool.sh(
      // A listing would refresh the kernel's names, so it comes last.
      'cd v; dozefs snapshot rollback -y . one; test ! -e e -a ! -e new; cat d/f gone ../other; ls . .snapshots',
    ),
    'kept\nback\noutside\n.:\nd\ngone\n\n.snapshots:\none',
  );
  t.regex(await pool.sh(`${refused}refused ln other v/link; refused rmdir v`), /cross-device.*\n.*busy/);
  t.is(await pool.sh('mv other v; dozefs volume delete -y v; ls'), '');
});

mountTest('cp takes no space, also out of a snapshot and into another volume', async (t) => {
  const pool = await mountedPool(t, { disks: 1 });
  const used = async () => Number(await pool.sh('dozefs sync .; df --output=used -B1 . | tail -n 1'));
  await pool.sh(
    'head -c 60M /dev/urandom | tee "$OUTSIDE/film" > film; dozefs snapshot create . one; dozefs volume create v',
  );
  const before = await used();
  await pool.sh('for n in 1 2 3 4; do cp film $n; done; rm film; cp .snapshots/one/film v/film');
  t.true((await used()) - before < 2 ** 20);
  await pool.sh('echo edit | dd of=1 conv=notrunc status=none; rm 2; dozefs snapshot delete . one');
  await pool.remount();
  t.is(await pool.sh('for f in 3 4 v/film; do cmp $f "$OUTSIDE/film"; done; cmp -i 5 1 3; head -n 1 1'), 'edit');
});

mountTest('a stream through a pipe copies a volume, goes on after a cut, and sends no renamed data', async (t) => {
  const [from, to] = await Promise.all([mountedPool(t, { disks: 1 }), mountedPool(t, { disks: 1 })]);
  const sh = (script) => from.sh(refused + script, { env: { COPY: to.path('copy') } });
  await sh('mkdir d; head -c 9M /dev/urandom > d/film; echo a > d/a; ln d/a b; dozefs snapshot create . one');
  await sh('dozefs send . one > "$OUTSIDE/whole"');
  t.regex(
    await sh('head -c 6M "$OUTSIDE/whole" | refused dozefs receive "$COPY"; test ! -e "$COPY"'),
    /cut short.*--resume/,
  );
  const rest =
    await sh(`dozefs send --resume "$(dozefs receive --token "$COPY")" . one | tee "$OUTSIDE/rest" | dozefs receive "$COPY" >&2
    diff -r . "$COPY"; stat -c %s "$OUTSIDE/rest"`);
  t.true(Number(rest) < 5 << 20);
  const changes = await sh(`mv d e; echo more >> b; dozefs snapshot create . two >&2
    dozefs send --since one . two | tee "$OUTSIDE/changes" | dozefs receive "$COPY" >&2
    diff -r . "$COPY"; diff -r .snapshots "$COPY/.snapshots"; stat -c %s "$OUTSIDE/changes"`);
  t.true(Number(changes) < 1000);
  t.regex(
    await sh(
      'refused dozefs receive "$COPY" < "$OUTSIDE/changes"; echo junk and more junk | refused dozefs receive "$COPY"',
    ),
    /received "two" already\n.*not a stream/,
  );
});

rootTest('a quota refuses at write, and df shows it', async (t) => {
  const pool = await mountedPool(t, { disks: 1, options: ['allow_other'] });
  await pool.sh(
    'chmod 777 "$OUTSIDE"; dozefs volume create v; chmod 777 v; dozefs quota set v 8M; dozefs quota set --user 61001 v 2M',
  );
  const fill = (name) => `${refused}refused sh -c 'head -c 20M /dev/zero > v/${name}'; stat -c %s v/${name}`;
  t.regex(await pool.sh(fill('a'), alice), /quota exceeded\n2097152$/);
  t.regex(await pool.sh(fill('b'), bob), /quota exceeded\n6291456$/);
  t.regex(
    await pool.sh('rm v/b; dozefs quota list v; df -k --output=size,avail v'),
    /user 61001 +2.0 MiB +2.0 MiB[^]* 8192 +6144$/,
  );
});

rootTest('a user who fills the pool leaves room for root', async (t) => {
  const pool = await mountedPool(t, { disks: 1, size: '128M', options: ['allow_other'] });
  await pool.sh('chmod 777 .');
  await t.throwsAsync(pool.sh('cat /dev/zero > filler', alice), { message: /No space left/ });
  t.is(await pool.sh('df --output=avail . | tail -n 1 | wc -w; head -c 2M /dev/zero > mail; sync mail'), '1');
});

mountTest('a pool that snapshots have filled says which to delete, and that frees it', async (t) => {
  const pool = await mountedPool(t, { disks: 1, size: '128M' });
  await pool.sh('head -c 60M /dev/zero > old; dozefs snapshot create . "last year"; rm old');
  await t.throwsAsync(pool.sh('head -c 70M /dev/zero > new'), { message: /No space left/ });
  const [advice] = /dozefs snapshot delete .*'/.exec(await pool.sh('{ dozefs status . || true; } | tr -s " \n" " "'));
  await t.notThrowsAsync(pool.sh(`${advice}; head -c 70M /dev/zero > new`));
});
