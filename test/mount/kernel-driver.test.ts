// The kernel driver in this process, where a test can watch and disturb its calls on the filesystem.
import { release } from 'node:os';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { FileSystem } from '../../fs/filesystem.js';
import { serve } from '../../fs/fuse/serve.js';
import { openJournal } from '../../journal/open.js';
import { openFileDisk } from '../../layout/system/file-disk.js';
import { systemHost } from '../../layout/system/system-host.js';
import { emptyPool, mountTest, rootTest, until } from '../support/mount.js';

async function servedHere(t, atime = true) {
  const pool = emptyPool(t);
  await pool.format({ disks: 1 });
  const host = systemHost();
  const journal = await openJournal([await openFileDisk(pool.disks[0])], {}, host);
  const files = await FileSystem.open(journal, host.clock, { atime });
  const warnings = [];
  const warn = (message) => warnings.push(message);
  const session = await serve(files, pool.mountpoint, { driver: 'kernel', source: 'test', warn });
  pool.beforeDispose(async () => {
    await session.unmount(true);
    await session.ended;
    await files.close();
    await journal.admin.close();
  });
  return { pool, files, warnings };
}

/** Replaces a method with `instead(original, ...args)`. */
function intercept(files, name, instead) {
  const original = files[name].bind(files);
  files[name] = (...args) => instead(original, ...args);
}

for (const waits of [false, true]) {
  rootTest(`every reference is given back, when requests ${waits ? 'wait' : 'are answered at once'}`, async (t) => {
    const { pool, files, warnings } = await servedHere(t);
    const held = new Map();
    const count = (ino, change) => held.set(ino, (held.get(ino) ?? 0) + change);
    intercept(files, 'retain', (retain, ino) => (count(ino, 1), retain(ino)));
    intercept(files, 'forget', (forget, ino, times) => (count(ino, -times), forget(ino, times)));
    for (const name of waits ? ['lookup', 'create', 'mkdir', 'link', 'symlink', 'readdirPlus', 'read', 'write'] : []) {
      intercept(files, name, (original, ...args) => nextTurn().then(() => original(...args)));
    }

    // A remount makes the kernel drop the names that it has cached for this mount.
    const dropNames = 'mount --internal-only --options-mode ignore -o remount,nosuid,nodev "$MNT"';
    const printed = await pool.sh(`
      mkdir d; for i in {1..200}; do echo $i > d/file-with-a-long-name-$i; done
      ln d/*-1 hard; ln -s d soft; mv d/*-2 d/*-3; ${dropNames}
      ls -lR > /dev/null; cat d/* | sort -u | wc -l; rm d/*0; ${dropNames}`);
    t.is(printed, '199');
    t.is(held.size, 202);
    await until('the kernel to forget', () => [...held.values()].every((references) => references === 0));
    t.deepEqual(warnings, []);
  });
}

mountTest('a bug in an operation gives EIO and a warning, and the mount goes on', async (t) => {
  const { pool, files, warnings } = await servedHere(t);
  files.mkdir = () => {
    throw new TypeError('thrown');
  };
  files.symlink = () => Promise.reject(new TypeError('rejected'));
  files.statfs = () => undefined;
  const results = await pool.python(`
    report(outcome(os.mkdir, "d"), outcome(os.symlink, "a", "b"), outcome(os.statvfs, "."), outcome(put, "f", b"x"))`);
  t.deepEqual(results, ['EIO', 'EIO', 'EIO', 'ok']);
  t.regex(warnings.join(), /MKDIR failed unexpectedly.*thrown.*SYMLINK.*rejected.*STATFS/s);
});

mountTest('a request that waits delays no other', async (t) => {
  const { pool, files } = await servedHere(t);
  let resume;
  intercept(files, 'fsync', (fsync, ino) => new Promise((resolve) => (resume = resolve)).then(() => fsync(ino)));
  const syncing = pool.sh('echo slow > a; sync a; cat a');
  await until('the fsync to arrive', () => resume);
  t.is(await pool.sh('echo quick > b; cat b').finally(resume), 'quick');
  t.is(await syncing, 'slow');
});

const [major, minor] = release().split('.').map(Number);

(major * 100 + minor >= 612 ? mountTest : mountTest.skip)(
  'under noatime, files that were just written are read from the kernel, and right',
  async (t) => {
    const { pool, files } = await servedHere(t, false);
    let [reads, offers] = [0, 0];
    intercept(files, 'read', (read, ...args) => (reads++, read(...args)));
    intercept(files, 'offerForCache', (offer, ...args) => (offers++, offer(...args)));
    await pool.sh('for n in 1 100 3000; do seq $n > $n; done');
    await until('the last closes', () => offers >= 3);
    await pool.sh('for n in 1 100 3000; do seq $n | cmp - $n; done');
    t.is(reads, 0);
    const change = (folder) =>
      `cd "${folder}"; seq 3000 > f; seq 9 >> f; truncate -s 5000 f; truncate -s 9000 f; echo end >> f`;
    t.is(await pool.sh(`${change('$OUTSIDE')}; ${change('$MNT')}; cmp f "$OUTSIDE/f"`), '');
  },
);
