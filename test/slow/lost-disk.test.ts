// What a user types after losing a disk, on real mounts.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { removalOn, removeGivingUp } from '../../bin/commands/give-up.js';
import { ask } from '../../bin/control/client.js';
import { mountAt } from '../../bin/mounts/mount-table.js';
import { quietly } from '../support/driven-pool.js';
import { dozefs, emptyPool, mountedPool, mountTest, run, tryDozefs } from '../support/mount.js';

/** Three disks with files on each, a copy of them in `backup`, and the first disk gone. */
async function poolWithoutFirstDisk(t) {
  const pool = await mountedPool(t, { size: '32M' });
  await pool.sh(`mkdir d; echo small > 'd/new
line'; echo small > ./-dash; head -c 1M /dev/urandom > d/0; ln d/0 other; head -c 40M /dev/urandom > large; echo late > late
    cp -a . "$OUTSIDE/backup"; dozefs clean . 2>/dev/null`);
  await pool.umount();
  rmSync(pool.disks.shift());
  await t.throwsAsync(pool.mount(), { message: /-o degraded/ });
  await pool.mount(['degraded']);
  return pool;
}

mountTest('rsync restores what dozefs damaged lists, and the pool is healthy again', async (t) => {
  const pool = await poolWithoutFirstDisk(t);
  await pool.sh('dozefs disk add --size 64M . "$OUTSIDE/new.img"');
  t.regex((await tryDozefs('disk', 'remove', pool.mountpoint, 'missing')).stderr, /files have data there/);
  t.deepEqual(
    (await dozefs('damaged', '-0', pool.mountpoint))
      .split('\0')
      .filter((name) => /0|other|large/.test(name))
      .sort(),
    ['d/0', 'large', 'other'],
  );
  await pool.sh(`dozefs damaged --check -0 . | rsync -aHIW --no-implied-dirs --from0 --files-from=- "$OUTSIDE/backup" .
    dozefs disk remove . missing 2>/dev/null; diff -r . "$OUTSIDE/backup"`);
  pool.disks.push(join(pool.folder, 'new.img'));
  await pool.remount([]);
  t.is((await pool.status()).health, 'healthy');
});

mountTest('disk remove --force leaves no file with holes under its own name', async (t) => {
  const pool = await poolWithoutFirstDisk(t);
  const said = await dozefs('disk', 'remove', '--force', pool.mountpoint, 'missing');
  t.regex(said, /^lost: other$/m);
  t.regex(said, /^lost: large; what is left of it is in lost\+found/m);
  t.is(await pool.sh('find . -type f -size +1 | sed s/removed-[^/]*/X/'), './lost+found/X/large');
  t.is((await pool.status()).health, 'healthy');
});

/** Runs `script` between the listing of `other` as lost and its turn. */
async function removeAfter(t, script: string) {
  const pool = await poolWithoutFirstDisk(t);
  const mount = mountAt(pool.mountpoint);
  const removal = removalOn(mount, (force) => ask(mount, { command: 'remove', paths: ['missing'], force }));
  async function* damaged() {
    for await (const file of removal.damaged()) {
      if (file.names.includes('other')) await pool.sh(script);
      yield file;
    }
  }
  t.falsy(await removeGivingUp({ ...removal, damaged, say: quietly }));
  return pool;
}

mountTest('disk remove --force spares a file that is restored after it was listed as lost', async (t) => {
  const pool = await removeAfter(t, 'cp "$OUTSIDE/backup/other" other; sync other');
  await t.notThrowsAsync(pool.sh('cmp "$OUTSIDE/backup/other" other'));
});

mountTest('disk remove --force keeps what is added to a file after it was listed as wholly lost', async (t) => {
  const pool = await removeAfter(t, 'truncate -s %4096 other; echo mail >> other');
  t.is(await pool.sh('tail -c 5 lost+found/*/other'), 'mail');
});

mountTest('disk remove --force goes on past a file that is deleted after it was listed', async (t) => {
  const pool = await removeAfter(t, 'rm other');
  t.is((await pool.status()).health, 'healthy');
});

mountTest('attach, grow, detach and a meta device, by their commands', async (t) => {
  const pool = await mountedPool(t, { disks: 1, size: '32M' });
  const said = await pool.sh(`echo kept > f; cd "$OUTSIDE"
    dozefs disk attach --size 32M mnt 0.img 1.img; dozefs disk attach mnt 0.img 1.img; dozefs disk detach mnt 0.img
    truncate -s 64M 1.img; dozefs disk grow mnt 1.img; dozefs disk add --meta --size 16M mnt ssd.img; dozefs clear mnt`);
  t.regex(said, /has gained 2\d.\d MiB/);
  pool.disks = ['1.img', 'ssd.img'].map((name) => join(pool.folder, name));
  await pool.remount();
  t.deepEqual(
    (await pool.status()).disks.map(({ role }) => role),
    ['head', 'meta'],
  );
  t.is(await pool.sh('cat f'), 'kept');
});

mountTest('mkfs reports usable space, and what unequal pairs waste', async (t) => {
  const { folder } = emptyPool(t);
  const [small, large] = ['a.img', 'b.img'].map((name) => join(folder, name));
  await run('truncate', ['-s', '128M', large]);
  const { stdout, stderr } = await tryDozefs('mkfs', '--mirror', '--size', '64M', small, large);
  t.regex(stdout, /\(4\d.\d MiB usable, mirrored\)/);
  t.regex(stderr, /64.0 MiB of .*b.img stay unused/);
});

mountTest('parity by its commands: added, used for a lost head, rebuilt and given up', async (t) => {
  const pool = await mountedPool(t, { disks: 2, size: '32M' });
  const said = await pool.sh(`head -c 30M /dev/urandom > large; echo late > late; cp -a . "$OUTSIDE/backup"
    dozefs disk add --parity --size 32M . "$OUTSIDE/parity.img" 2>/dev/null; dozefs sync .; dozefs status .`);
  t.regex(said, /^parity +complete/m);
  const head = (await pool.status()).disks.find(({ role }) => role === 'head').path;
  await pool.kill();
  rmSync(head);
  const [parity, heir] = ['parity.img', 'new.img'].map((name) => join(pool.folder, name));
  pool.disks = [...pool.disks.filter((path) => path !== head), parity];
  await pool.mount(['degraded']);
  await pool.sh(`diff -r . "$OUTSIDE/backup"; dozefs disk replace --size 32M . ${heir} 2>/dev/null
    dozefs scrub . 2>/dev/null; dozefs disk remove . ${parity} 2>/dev/null`);
  pool.disks.splice(-1, 1, heir);
  await pool.remount([]);
  t.is(await pool.sh('diff -r . "$OUTSIDE/backup"; dozefs status . > /dev/null'), '');
});

mountTest('two parities by their commands: made, used for two lost disks, and rebuilt together', async (t) => {
  const pool = await mountedPool(t, { disks: 3, size: '32M' });
  const [p, q, ...heirs] = ['p.img', 'q.img', 'new.img', 'new2.img'].map((name) => join(pool.folder, name));
  await pool.umount();
  await dozefs('mkfs', '--force', '--size', '32M', '--parity', p, '--parity', q, ...pool.disks);
  pool.disks.push(p, q);
  await pool.mount();
  const said = await pool.sh(`head -c 45M /dev/urandom > large; cp -a . "$OUTSIDE/backup"; dozefs sync .
    dozefs status .; dozefs status --prometheus .`);
  t.regex(said, /^survives the loss of 2 disks$[^]*^dozefs_margin_disks.* 2$/m);
  await pool.kill();
  for (const path of pool.disks.splice(0, 2)) rmSync(path);
  await pool.mount(['degraded']);
  t.like(await pool.status(), { health: 'degraded', margin: 0 });
  await pool.sh(`diff -r . "$OUTSIDE/backup"; dozefs disk replace --size 32M . missing ${heirs.join(' ')} 2>/dev/null`);
  pool.disks.push(...heirs);
  await pool.remount([]);
  t.is(await pool.sh('diff -r . "$OUTSIDE/backup"'), '');
  t.like(await pool.status(), { health: 'healthy', margin: 2 });
});

mountTest('disk remove --force keeps what is left of a file in the lost+found of its volume', async (t) => {
  const pool = await mountedPool(t, { disks: 3, size: '32M' });
  await pool.sh('dozefs volume create home; head -c 30M /dev/urandom > home/large; dozefs snapshot create home old');
  await pool.umount();
  rmSync(pool.disks.shift());
  await pool.mount(['degraded']);
  await pool.sh('dozefs disk remove --force . missing 2>&1');
  t.is(await pool.sh('find . -type f | sed s/removed-[^/]*/X/'), './home/lost+found/X/large');
});

mountTest('clear --snapshots does not claim to give up what lies on a missing disk', async (t) => {
  const pool = await poolWithoutFirstDisk(t);
  await pool.sh('dozefs snapshot create . old; rm other');
  await t.throwsAsync(pool.sh('dozefs clear --snapshots .'), { message: /nothing is given up.*disk remove --force/ });
});

/** The file home/large, in a volume of its own, has lost a part with the first disk. */
async function poolWithPartOfFile(t) {
  const pool = await mountedPool(t, { disks: 3, size: '32M' });
  await pool.sh('dozefs volume create home; head -c 30M /dev/urandom > home/large');
  await pool.umount();
  rmSync(pool.disks.shift());
  await pool.mount(['degraded']);
  return pool;
}

const forceRemove = 'dozefs disk remove --force . missing 2>&1';
const listFiles = 'find home -type f | sed s/removed-[^/]*/X/';

mountTest('disk remove --force names a quota that stops it, and works once that is raised', async (t) => {
  const pool = await poolWithPartOfFile(t);
  await pool.sh('dozefs quota set home 1M');
  await t.throwsAsync(pool.sh(forceRemove), { message: /raise the quota of its volume/ });
  await pool.sh(`dozefs quota set home 60M; ${forceRemove}`);
  t.is(await pool.sh(listFiles), 'home/lost+found/X/large');
});

mountTest('disk remove --force follows no symlink named lost+found, and works once that is renamed', async (t) => {
  const pool = await poolWithPartOfFile(t);
  await pool.sh('mkdir "$OUTSIDE/away" home/old');
  for (const target of ['"$OUTSIDE/away"', 'old']) {
    await pool.sh(`ln -sfn ${target} home/lost+found`);
    await t.throwsAsync(pool.sh(forceRemove), {
      message: /lost\+found of its volume is no plain directory, so rename/,
    });
  }
  t.is(await pool.sh('find "$OUTSIDE/away" home/old -mindepth 1'), '');
  await pool.sh(`mv home/lost+found home/link; ${forceRemove}`);
  t.is(await pool.sh(listFiles), 'home/lost+found/X/large');
});
