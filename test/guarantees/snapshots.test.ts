// What the simulator's model leaves out: schedules, volumes within a rollback, and a pool that snapshots have filled.
import test from 'ava';
import { PoolRequests } from '../../bin/daemon/pool-requests.js';
import { isDirectory } from '../../fs/base/modes.js';
import { surplusOf } from '../../fs/volumes/retention.js';
import { rootId } from '../../journal/api/keys.js';
import { DrivenPool, bytesOf, callsOf, diskOffsetOf, quietly } from '../support/driven-pool.js';
import { auditHistory } from '../support/history-audit.js';
import { rescued } from '../support/rescued.js';
import { root, MiB, KiB } from '../support/simulated-pool.js';
import { findLeaks, walk } from '../support/walk.js';

const hourMs = 3_600_000;
const namesOf = (pool, volume = 0) => pool.journal.past.snapshotsOf(volume).map(({ name }) => name);
const auditOf = async (pool) => [...(await pool.run(() => auditHistory(pool.pool))), ...(await pool.faults())];

async function treeOf(pool, ino = rootId, path = '') {
  const paths = [];
  for (const entry of await pool.run(() => pool.files.readdirPlus(ino, 2, 100))) {
    paths.push(`${path}${entry.name}`);
    if (isDirectory(entry.attributes.mode)) paths.push(...(await treeOf(pool, entry.ino, `${path}${entry.name}/`)));
  }
  return paths.sort();
}

const makeVolume = (pool, path) =>
  pool.run(async () => pool.files.volumes.create(...(await pool.entryOf(path)), 0o755, root));

test('a schedule takes snapshots of what has changed, thins them, and lets an idle pool rest', async (t) => {
  let pool = await DrivenPool.create();
  pool.files.volumes.schedule.start();
  const quiet = await makeVolume(pool, 'quiet');
  await pool.takeSnapshot('by hand');
  for (const volume of [0, quiet]) await pool.run(() => pool.files.volumes.schedule.set(volume, { hourly: 3 }));
  for (let hour = 0; hour < 5; hour++) {
    await pool.put('log', bytesOf(hour, 100));
    await pool.wait(hourMs);
  }
  const names = namesOf(pool);
  t.regex(names.join(), /^by hand(,@GMT-\d{4}\.\d\d\.\d\d-\d\d\.00\.0\d){3}$/);
  t.deepEqual(await pool.get(`.snapshots/${names[1]}/log`), bytesOf(2, 100));
  t.is(namesOf(pool, quiet).length, 1);

  await pool.wait(hourMs);
  const calls = pool.disks.map(callsOf);
  await pool.wait(72 * hourMs);
  t.deepEqual([namesOf(pool), pool.disks.map(callsOf)], [names, calls]);

  await pool.put('log', bytesOf(9, 100));
  pool = await pool.crash();
  pool.files.volumes.schedule.start();
  await pool.wait(1000);
  t.deepEqual(await pool.get(`.snapshots/${namesOf(pool).at(-1)}/log`), bytesOf(9, 100), 'a mount catches up');
  t.deepEqual(await auditOf(pool), []);
});

test('rules keep the last snapshot of each period, and weeks begin on Monday', (t) => {
  const times = ['01-31T23', '02-01T01', '02-01T09', '02-02T00', '02-02T05', '02-03T04'];
  const snapshots = times.map((time) => ({ time, wallMs: Date.parse(`2026-${time}:00Z`) }));
  const keptBy = (keep) => snapshots.filter((it) => !surplusOf(keep, snapshots).includes(it)).map(({ time }) => time);
  t.deepEqual(keptBy({ daily: 2 }), ['02-02T05', '02-03T04']);
  t.deepEqual(keptBy({ weekly: 2, monthly: 5 }), ['01-31T23', '02-01T09', '02-03T04']);
  t.deepEqual(keptBy({}), times);
});

test('a rollback is all or nothing at every write, and leaves the volumes in it as they are', async (t) => {
  const pool = await DrivenPool.create({ options: { checkpointEntries: 16 } });
  const { files } = pool;
  await pool.run(() => files.mkdir(rootId, 'old', 0o755, root));
  for (const path of ['stays', 'old/moves']) await makeVolume(pool, path);
  const doomed = await makeVolume(pool, 'goes');
  await pool.putMany('old/f', 20, 5000);
  await pool.put('taken', bytesOf(1, 10));
  await pool.takeSnapshot('one');
  const restored = new Map(pool.expected);
  await pool.run(async () => {
    await files.volumes.delete(doomed, false);
    await files.mkdir(rootId, 'new', 0o755, root);
    await files.rename(await pool.inoOf('old'), 'moves', await pool.inoOf('new'), 'moved', 0);
  });
  await pool.remove('taken');
  await makeVolume(pool, 'taken');
  await pool.putMany('old/f', 10, 9000);
  await pool.takeSnapshot('two');
  await pool.put('stays/mail', bytesOf(2, 100));
  await pool.put('new/moved/mail', bytesOf(3, 100));
  restored.set('stays/mail', bytesOf(2, 100)).set('moved/mail', bytesOf(3, 100));

  const crashes = [];
  pool.disks[0].onWrite = () => void crashes.push(pool.snapshot());
  await pool.run(() => files.volumes.rewinder.rollBack(0, 'one', true));
  pool.disks[0].onWrite = undefined;
  const outcomes = new Set();
  for (const crash of [...crashes, pool.snapshot()]) {
    const after = await crash.mount();
    await after.run(() => after.files.volumes.rewinder.settled(0));
    const isBack = namesOf(after).length === 1;
    if (isBack) after.expected = restored;
    t.deepEqual([await auditOf(after), findLeaks(await after.run(() => walk(after.journal)))], [[], []]);
    outcomes.add((await treeOf(after)).filter((path) => !/\//.test(path)).join());
  }
  t.deepEqual([...outcomes], ['new,old,stays,taken', 'moved,old,stays,taken,taken.1']);
});

test('a pool that snapshots have filled says so, and can always delete them', async (t) => {
  let pool = await DrivenPool.create({ sizes: [16 * MiB] });
  await pool.putMany('small', 200, 100, { sync: false });
  const fill = async (bytes) => {
    for (let nth = 0; ; nth++) {
      await pool.takeSnapshot(`${bytes}-${nth}`);
      await pool.putMany('small', bytes < KiB ? 200 : 1, bytes, { sync: false });
    }
  };
  for (const bytes of [256 * KiB, 100])
    await t.throwsAsync(fill(bytes), { code: 'ENOSPC', message: /delete any snapshots/ });
  pool = await pool.remount();
  for (const name of pool.host.random.shuffled(namesOf(pool))) await pool.deleteSnapshot(name);
  await pool.put('small0', bytesOf(1, 4 * MiB));
  t.deepEqual(await auditOf(pool), []);
});

test('the limit of a quota holds across crashes, counts each clone, and no snapshot', async (t) => {
  let pool = await DrivenPool.create();
  await pool.put('a', bytesOf(1, MiB));
  await pool.run(() => pool.files.volumes.limits.set({ volume: 0, kind: 'volume', id: 0 }, 2.5 * MiB));
  await pool.clone('a', 'b');
  await pool.takeSnapshot('one');
  pool = await pool.crash();
  await t.throwsAsync(pool.put('c', bytesOf(2, MiB), { sync: false }), { code: 'EDQUOT' });
  await pool.put('a', bytesOf(3, MiB));
  await pool.remove('b');
  await pool.put('c', bytesOf(2, 1.5 * MiB));
  await pool.run(() => pool.files.volumes.rewinder.rollBack(0, 'one', false));
  t.like(await pool.run(() => pool.files.volumes.limits.list(0)), [{ usedBytes: 2 * MiB }]);
});

test('scrub, damaged and a removal know the data that only a snapshot holds', async (t) => {
  let pool = await DrivenPool.create({ sizes: [16 * MiB, 32 * MiB] });
  for (const name of ['rots', 'sound']) await pool.put(name, bytesOf(name.length, 300 * KiB));
  const [ino, offset, { path }] = [await pool.inoOf('rots'), await pool.offsetOf('rots'), pool.headDisk];
  await pool.takeSnapshot('one');
  for (const name of ['rots', 'sound']) await pool.remove(name);
  await pool.close();
  pool.diskAt(path).rot(offset + 100 * KiB);
  pool = await pool.crash();
  t.like(await pool.run(() => pool.admin.scrub(quietly)), { damaged: [ino] });
  t.like(await pool.run(() => pool.admin.damaged(rootId, 9)), [{ list: ino, isLive: false }]);
  await t.throwsAsync(pool.run(() => pool.admin.removeDisks([path], quietly, false)));
  await pool.run(() => pool.admin.giveUpPastDamage());
  await pool.run(() => pool.admin.removeDisks([path], quietly, false));
  t.deepEqual([pool.status.health, await auditOf(pool)], ['healthy', ['.snapshots/one/rots: EIO']]);
  t.deepEqual(await pool.get('.snapshots/one/rots', 260 * KiB), bytesOf(4, 300 * KiB).subarray(260 * KiB));
  await t.throwsAsync(
    pool.run(() => pool.files.volumes.rewinder.rollBack(0, 'one', true)),
    { message: /has been lost/ },
  );
});

const rollBack = (pool, volume, name) => pool.files.volumes.rewinder.rollBack(volume, name, false, true);

test('a volume keeps its place in a rollback, although a namesake whose place is gone moves to the top', async (t) => {
  const pool = await DrivenPool.create();
  const home = await makeVolume(pool, 'home');
  await pool.run(() => pool.files.volumes.snapshots.create(home, 'empty'));
  await pool.run(async () => pool.files.mkdir(...(await pool.entryOf('home/test')), 0o755, root));
  for (const path of ['home/test/db', 'home/db']) {
    await makeVolume(pool, path);
    await pool.put(`${path}/f`, Buffer.from(path));
  }
  await pool.run(() => rollBack(pool, home, 'empty'));
  t.is(String(await pool.get('home/db/f')), 'home/db');
});

test('a volume is not given the number of a deleted one that a program still holds', async (t) => {
  const earlier = await DrivenPool.create();
  const scratch = await makeVolume(earlier, 'scratch');
  const pool = await earlier.remount();
  pool.files.volumes.shop.orphans.retain(await pool.inoOf('scratch'));
  await pool.run(() => pool.files.volumes.delete(scratch, true));
  await pool.wait(60_000);
  t.not(await makeVolume(pool, 'other'), scratch);
});

/** Rolls back to `before`. Returns what a power cut would leave once that is decided, and no record has followed. */
async function cutRollback(pool, volume) {
  const { shop } = pool.files.volumes;
  let crash;
  shop.announce = async () => {
    await pool.files.syncAll();
    crash ??= pool.snapshot();
  };
  await pool.run(() => rollBack(pool, volume, 'before'));
  return crash;
}

/** The volume `home/old` has been deleted since the snapshot of `home`. */
async function withFormerVolume() {
  const pool = await DrivenPool.create();
  const home = await makeVolume(pool, 'home');
  await pool.put('home/letter', bytesOf(1, 100));
  const old = await makeVolume(pool, 'home/old');
  await pool.run(() => pool.files.volumes.snapshots.create(home, 'before'));
  await pool.run(() => pool.files.volumes.delete(old, true));
  await pool.wait(1000);
  return { pool, home, old };
}

/** The volume `home/db` has been made since the snapshot of `home`. */
async function withLaterVolume() {
  const pool = await DrivenPool.create();
  const home = await makeVolume(pool, 'home');
  await pool.run(() => pool.files.volumes.snapshots.create(home, 'before'));
  await makeVolume(pool, 'home/db');
  await pool.put('home/db/table', bytesOf(2, 5000));
  return { pool, home };
}

test('a read-only mount lists a volume whose rollback is unfinished, although one in it has been deleted', async (t) => {
  const { pool, home } = await withFormerVolume();
  const after = await (await cutRollback(pool, home)).mount({ readOnly: true });
  t.true(after.files.volumes.shop.table.frozen.has(home));
  t.deepEqual(await treeOf(after), ['home', 'home/letter']);
});

test('no path in an unfinished rollback leads to the volume that has the number of a deleted one', async (t) => {
  const { pool: earlier, home, old } = await withFormerVolume();
  const pool = await earlier.remount();
  t.is(await makeVolume(pool, 'photos'), old);
  await pool.put('photos/wedding', bytesOf(3, 100));
  const after = await (await cutRollback(pool, home)).mount({ readOnly: true });
  t.is(await after.inoOf('home/old'), undefined);
  t.deepEqual(await treeOf(after), ['home', 'home/letter', 'photos', 'photos/wedding']);
});

test('a rescue gives the files of a volume that an unfinished rollback keeps out of sight', async (t) => {
  const { pool, home } = await withLaterVolume();
  const top = await pool.inoOf('home/db');
  const { disks, host } = await cutRollback(pool, home);
  const finds = (await rescued(disks, host)).filter(({ name }) => name.endsWith('table'));
  t.like(finds, [{ name: `${top}/table`, isPlaced: false, data: bytesOf(2, 5000) }]);
});

test('the kernel hears of the volumes that a rollback shows again, also if a mount has taken it up', async (t) => {
  const { pool, home } = await withLaterVolume();
  await pool.run(() => pool.putMany('home/junk', 1000, 10, { sync: false }));
  const top = await pool.inoOf('home');
  const after = await (await cutRollback(pool, home)).mount();
  const changed = [];
  after.files.retain(top);
  after.files.cachedBy({ nameChanged: async (...entry) => changed.push(entry), inodeChanged: async () => {} });
  t.is(await after.inoOf('home/db'), undefined);
  await after.wait(10_000);
  t.true(changed.some(([parent, name]) => parent === top && name === 'db'));
  t.deepEqual(await after.get('home/db/table'), bytesOf(2, 5000));
});

test('a rollback is refused until a program has left a deleted directory that it would bring back', async (t) => {
  const pool = await DrivenPool.create();
  const { ino } = await pool.run(() => pool.files.mkdir(rootId, 'work', 0o755, root));
  await pool.put('work/thesis', bytesOf(1, 100));
  await pool.takeSnapshot('before');
  pool.files.retain(ino);
  await pool.remove('work/thesis');
  await pool.run(() => pool.files.rmdir(rootId, 'work'));
  const goBack = () => pool.run(() => rollBack(pool, 0, 'before'));
  await t.throwsAsync(goBack(), { code: 'EBUSY', message: /deleted file or directory.*end it, and try again/ });
  t.deepEqual(await treeOf(pool), []);
  pool.files.forget(ino, 1);
  await goBack();
  t.deepEqual(await pool.get('work/thesis'), bytesOf(1, 100));
});

test('the advice for a full pool does not claim that a small snapshot keeps every file', async (t) => {
  const pool = await DrivenPool.create();
  await pool.put('old', bytesOf(1, 100));
  await pool.takeSnapshot('last year');
  await t.throwsAsync(pool.putMany('new', 40, MiB), { code: 'ENOSPC' });
  const requests = new PoolRequests(pool.journal, pool.files, '/mnt', quietly);
  const { warnings } = await pool.run(() => requests.answer({ command: 'status' }, quietly));
  t.regex(warnings.map(({ message }) => message).join(), /keep the files that they show/);
});

/** Only a snapshot has `image`, which is more than a job checks in one batch, and lies in one segment. */
async function withDeletedImage() {
  const pool = await DrivenPool.create({ sizes: [18 * 2 ** 40] });
  const image = Buffer.concat(Array.from({ length: 12 }, (_, nth) => bytesOf(nth, 8 * MiB)));
  await pool.put('image', image);
  const offsets = (await pool.extentsOf('image')).map(({ blob }) => diskOffsetOf(blob.address) + 16 * KiB);
  await pool.takeSnapshot('before');
  await pool.remove('image');
  pool.expected = new Map([['image', image]]);
  return { pool: await pool.remount(), first: offsets[0], late: offsets.at(-2) };
}

/** A sector late in the image is bad on `disk`. The rollback begins as the job takes its closer look. */
async function rollBackDuring({ pool, first, late }, disk, job) {
  let [hasMetBad, rolling] = [false, undefined];
  disk.spoil(late, 512, 'stuck');
  disk.onCall = (kind, offset, bytes) => {
    const reads = (at) => kind === 'read' && offset <= at && at < offset + bytes;
    if (hasMetBad && reads(first)) rolling ??= rollBack(pool, 0, 'before');
    hasMetBad ||= reads(late);
  };
  await pool.run(job).catch(quietly);
  if (!rolling) throw new Error('the job took no closer look');
  await pool.run(() => rolling);
}

test('a rollback hides no data from the read-back of a replacement', async (t) => {
  const scene = await withDeletedImage();
  const { pool } = scene;
  const fresh = pool.blankDisk('new', pool.diskAt('disk0').sizeBytes);
  await rollBackDuring(scene, fresh, () => pool.admin.replaceDisk('disk0', fresh, quietly));
  t.deepEqual(await pool.wrongFiles(), []);
});

test('a rollback hides no damage from a scrub', async (t) => {
  const scene = await withDeletedImage();
  const { pool } = scene;
  await rollBackDuring(scene, pool.diskAt('disk0'), () => pool.admin.scrub(quietly));
  t.is(pool.status.damagedFiles, 1);
});
