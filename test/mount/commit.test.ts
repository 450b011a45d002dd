// `dozefs commit` through a real kernel and its caches.
import { mountedPool, mountTest, rootTest, tryDozefs } from '../support/mount.js';

mountTest('the renames and their data are durable on return, and the cached names change at once', async (t) => {
  const pool = await mountedPool(t, { disks: 1, options: ['commit=1h'] });
  const look = 'ls . d e; cat one two e/inside; stat -c %h one';
  const said = await pool.sh(`mkdir d e.new; echo old > one; echo 1 > d/a; echo 2 > d/b; echo 3 > e.new/inside
    ls . d > /dev/null; cat one two e/inside &> /dev/null || true
    dozefs commit d/a one d/b two e.new e; test ! -e d/a; ${look}`);
  t.is(said.replace(/\s+/g, ' '), '.: d e one two d: e: inside 1 2 3 1');
  await pool.kill();
  await pool.mount();
  t.is(await pool.sh(look), said);
});

mountTest('if one rename cannot be made, none is', async (t) => {
  const pool = await mountedPool(t, { disks: 1 });
  await pool.sh('touch a; mkdir -p d full/x');
  for (const [from, to, message] of [
    ['absent', 'z', /absent.*no such file/],
    ['d', 'full', /not empty/],
    ['d', '../outside', /one mount/],
  ]) {
    const { status, stderr } = await tryDozefs('commit', ...['a', 'b', from, to].map((name) => pool.path(name)));
    t.regex(stderr, message);
    t.deepEqual([status, await pool.sh('echo *')], [1, 'a d full']);
  }
  t.regex((await tryDozefs('commit', pool.disks[0], `${pool.disks[0]}.new`)).stderr, /not in a dozefs pool/);
});

rootTest("it has the caller's permissions", async (t) => {
  const pool = await mountedPool(t, { disks: 1, options: ['allow_other'] });
  await pool.sh('mkdir -m 1777 sticky; cd sticky; touch mine roots; chown 1234 mine');
  // Only root may be able to read this checkout, so the code is loaded first.
  const asUser = (...names) =>
    pool.sh(
      `cd sticky; "$NODE" -e "import('\${DOZEFS%/*}/commands/commit.js').then((it) => { process.setuid(1234); it.commit(process.argv.slice(1)) })" ${names.join(' ')}`,
    );
  await t.throwsAsync(asUser('mine', 'moved', 'roots', 'taken'), { message: /not permitted/ });
  await asUser('mine', 'moved');
  t.is(await pool.sh('echo sticky/*'), 'sticky/moved sticky/roots');
});
