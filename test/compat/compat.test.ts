// Pools that earlier code wrote, and left with records to replay, still open whole.
import test from 'ava';
import { readdirSync, readFileSync } from 'node:fs';
import { rootId } from '../../journal/api/keys.js';
import { formatVersion } from '../../layout/format/label.js';
import { deleteFiles, filesOf } from '../simulator/deletion.js';
import { scrubIfAdvised } from '../simulator/healing.js';
import { checkEachDiskAlone } from '../simulator/lone-disks.js';
import { Tally } from '../simulator/tally.js';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { testKey } from '../support/sealed.js';
import { MiB, nextHost, root } from '../support/simulated-pool.js';
import { SimulatedHost } from '../support/virtual-clock.js';
import { findLeaks, walk } from '../support/walk.js';
import { contentsOf, contentsWithSnapshots, imageFolder, unpackImage } from './image.js';

for (let version = 1; version <= formatVersion; version++) {
  test(`a crashed pool of format ${version} opens whole, and can be used`, async (t) => {
    const host = new SimulatedHost(1);
    const packed = readFileSync(new URL(`format-${version}.br`, imageFolder));
    const { disks, contents } = await host.clock.run(unpackImage(packed, host));
    let pool = await DrivenPool.mount(host, disks);
    t.true(pool.engine.position.replay.bytes > 0);
    t.like(pool.status, { label: 'compat', health: 'healthy' });
    t.deepEqual(await pool.run(() => contentsOf(pool.files)), contents);
    t.like(await pool.run(() => pool.admin.scrub(quietly)), { repaired: 0, damaged: [], damagedNodes: 0 });

    const names = Object.keys(contents).filter((path) => path.lastIndexOf('/') === 0);
    for (const { ino } of names.map((path) => contents[path]))
      t.is((await pool.run(() => pool.files.getattr(ino))).birth, undefined);
    // Format 1 counted xattrs differently.
    const { ino } = Object.values(contents).find(({ xattrs }) =>
      Object.keys(xattrs).some((name) => /^user\.(?!o_dur)/.test(name)),
    );
    await pool.run(async () => {
      for (let nth = 0; nth < 500; nth++) await pool.files.setxattr(ino, `user.new${nth}`, '1', 0);
      for (let nth = 0; nth < 500; nth++) await pool.files.removexattr(ino, `user.new${nth}`);
    });

    await pool.run(() => pool.admin.clean(true, quietly));
    await pool.put('later', bytesOf(1, 9000));
    pool = await pool.remount();
    t.like(await pool.run(() => contentsOf(pool.files)), contents);
    t.deepEqual([await pool.faults(), findLeaks(await pool.run(() => walk(pool.journal)))], [[], []]);
  });
}

const shapes = ['format-1-shapes/', 'release-0.2/'].flatMap((folder) =>
  readdirSync(new URL(folder, imageFolder)).map((name) => folder + name),
);

for (const name of shapes) {
  test(`${name}: the first mount may crash anywhere, and the pool ends whole and healthy`, async (t) => {
    const host = new SimulatedHost(1);
    const { disks, contents } = await host.clock.run(unpackImage(readFileSync(new URL(name, imageFolder)), host));
    const crashes = [];
    for (const disk of disks) {
      disk.onWrite = () => {
        const next = nextHost(host);
        crashes.push([next, disks.map((it) => it.afterPowerLoss(next))]);
      };
    }
    const pool = await DrivenPool.mount(host, disks);
    for (const disk of disks) disk.onWrite = undefined;
    for (const crash of crashes) {
      const after = await DrivenPool.mount(...crash);
      t.deepEqual(await after.run(() => contentsOf(after.files)), contents);
    }
    await pool.wait(30_000);
    // A crash while parity stands in costs the disk that comes back a scrub.
    if (name.includes('standing-in')) await pool.run(() => scrubIfAdvised(pool.pool));
    t.is(pool.status.health, 'healthy');
    const isRedundant = pool.engine.chain.pool.copies > 1 || pool.status.parity;
    for (const without of isRedundant ? pool.status.disks.map(({ path }) => [path]) : [[]]) {
      const after = await pool.crashWith({ without });
      t.deepEqual([await after.run(() => contentsOf(after.files)), await after.faults()], [contents, []]);
    }
  });
}

for (const name of shapes) {
  test(`${name}: its first snapshot may crash anywhere, and keeps what is then deleted`, async (t) => {
    const host = new SimulatedHost(1);
    const { disks, contents } = await host.clock.run(unpackImage(readFileSync(new URL(name, imageFolder)), host));
    const pool = await DrivenPool.mount(host, disks);
    const crashes = [];
    for (const disk of disks) disk.onWrite = () => void (host.random.chance(0.15) && crashes.push(pool.snapshot()));
    await pool.takeSnapshot('old');
    for (const disk of disks) disk.onWrite = undefined;
    for (const crash of crashes) {
      const after = await crash.mount();
      t.deepEqual(await after.run(() => contentsOf(after.files)), contents);
    }
    await pool.run(async () => deleteFiles(pool.pool, await filesOf(pool.pool)));
    const after = await pool.remount();
    await after.run(() => after.files.volumes.rewinder.rollBack(0, 'old', false));
    t.deepEqual([await after.run(() => contentsOf(after.files)), await after.faults()], [contents, []]);
  });
}

for (const name of shapes.filter((it) => /\/(striped-)?parity-c/.test(it))) {
  test(`${name}: it takes a second parity disk, and then outlasts any two disks`, async (t) => {
    const host = new SimulatedHost(1);
    const { disks, contents } = await host.clock.run(unpackImage(readFileSync(new URL(name, imageFolder)), host));
    const pool = await DrivenPool.mount(host, disks);
    const second = pool.blankDisk('second', Math.max(...disks.map(({ sizeBytes }) => sizeBytes)));
    await pool.run(() => pool.admin.addDisks([second], 'parity').then(() => pool.admin.buildParity(quietly)));
    t.like(pool.status, { health: 'healthy', margin: 2 });
    const paths = pool.status.disks.map(({ path }) => path);
    for (const without of paths.flatMap((first, nth) => paths.slice(nth + 1).map((other) => [first, other]))) {
      const after = await pool.crashWith({ without });
      t.deepEqual(await after.run(() => contentsOf(after.files)), contents, `${without}`);
    }
  });
}

for (const name of shapes.filter((it) => /\/(chain|spare|parity)-c/.test(it))) {
  test(`${name}: after a scrub, each disk alone gives the files that lie on it`, async (t) => {
    const host = new SimulatedHost(1);
    const { disks } = await host.clock.run(unpackImage(readFileSync(new URL(name, imageFolder)), host));
    const pool = await DrivenPool.mount(host, disks);
    const tally = new Tally();
    await checkEachDiskAlone(pool.pool, host.random, tally);
    t.true(pool.engine.anchors.inForce.catalogues.some(({ blocks }) => blocks > 0));
    t.true(tally.count('rescue', 'a whole file, from its disk alone') > 0);
  });
}

for (const name of shapes.filter((it) => /\/(single|chain|mirror|parity|meta)-c/.test(it))) {
  test(`${name}: it takes a landing device, and outlasts it`, async (t) => {
    const host = new SimulatedHost(1);
    const { disks, contents } = await host.clock.run(unpackImage(readFileSync(new URL(name, imageFolder)), host));
    const pool = await DrivenPool.mount(host, disks);
    await pool.run(() => pool.admin.addDisks([pool.blankDisk('ssd', 16 << 20)], 'landing'));
    await pool.put('landed', bytesOf(1, 9000));
    await pool.run(() => pool.admin.clean(false, quietly));
    const after = await pool.crashWith({ without: ['ssd'], acceptLoss: true });
    t.like(await after.run(() => contentsOf(after.files)), contents);
    t.deepEqual(await after.wrongFiles(), []);
  });
}

for (const name of readdirSync(new URL('release-0.3/', imageFolder))) {
  test(`release-0.3/${name}: it opens whole, also without as many disks as it may lose`, async (t) => {
    const host = new SimulatedHost(1);
    const packed = readFileSync(new URL(`release-0.3/${name}`, imageFolder));
    const { disks, contents } = await host.clock.run(unpackImage(packed, host));
    const pool = await DrivenPool.mount(host, disks, { key: name.startsWith('encrypted') ? testKey : undefined });
    const { health, margin } = pool.status;
    t.is(health, 'healthy');
    const without = disks.slice(0, margin).map(({ path }) => path);
    for (const it of [await pool.crashWith({ without }), pool])
      t.deepEqual(await it.run(() => contentsWithSnapshots(it.files)), contents);
    t.like(await pool.run(() => pool.admin.scrub(quietly)), { repaired: 0, damaged: [], damagedNodes: 0 });
    t.deepEqual(await pool.faults(), []);
  });
}

/** A pool of release 0.2 that gets its first volume, `home`, while its parity disk is unplugged. */
async function upgradedWithoutParity() {
  const host = new SimulatedHost(1);
  const packed = readFileSync(new URL('release-0.2/parity-clean.br', imageFolder));
  const first = await DrivenPool.mount(host, (await host.clock.run(unpackImage(packed, host))).disks);
  const away = first.diskAt(first.status.disks.find(({ role }) => role === 'parity').path);
  await first.close();
  const pool = await first.crashWith({ without: [away.path] });
  const home = await pool.run(() => pool.files.volumes.create(rootId, 'home', 0o755, root));
  return { pool, home, away };
}

test('schedules and quotas hold in the mount that gives back a disk which missed the first volume', async (t) => {
  const { pool, home, away } = await upgradedWithoutParity();
  await pool.run(() => pool.files.volumes.schedule.set(home, { daily: 30 }));
  await pool.run(() => pool.files.volumes.limits.set({ volume: home, kind: 'volume', id: 0 }, MiB));
  await pool.close();
  const after = await pool.crashWith({ others: [away] });
  t.like(after.files.inodes.volumes.recordOf(home).keep, { daily: 30 });
  await t.throwsAsync(after.put('home/large', bytesOf(1, 2 * MiB)), { code: 'EDQUOT' });
});

test('the mount that gives back a disk which missed the first volume ends a rollback, and keeps later work', async (t) => {
  const { pool, home, away } = await upgradedWithoutParity();
  const { volumes } = pool.files;
  await pool.run(() => volumes.snapshots.create(home, 'empty'));
  const cut = await pool.run(async () => {
    await pool.putMany('home/junk', 1000, 0, { sync: false });
    const rolling = volumes.rewinder.rollBack(home, 'empty', false);
    while (!volumes.shop.table.frozen.has(home)) await pool.wait(0);
    await pool.journal.flush();
    const cut = pool.snapshot();
    await rolling;
    return cut;
  });
  const back = await cut.mount({ degraded: false }, [...cut.disks, away.afterPowerLoss(cut.host)]);
  await back.wait(60_000);
  await back.put('home/work', bytesOf(1, 9000));
  const after = await back.remount();
  await after.wait(60_000);
  t.deepEqual(await after.get('home/work'), bytesOf(1, 9000));
  t.is(await after.inoOf('home/junk0'), undefined);
});
