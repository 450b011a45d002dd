// Invariant 11 with parity: losing any one disk costs nothing that was acknowledged, and the other disks still sleep.
import test from 'ava';
import { readFileSync } from 'node:fs';
import { missingDisks } from '../../journal/api/pool-admin.js';
import { sleep } from '../../layout/base/host.js';
import { unreported } from '../../layout/base/job.js';
import { labelRegionBytes } from '../../layout/format/geometry.js';
import { ParityMap } from '../../layout/parity/map.js';
import { ParityPlan } from '../../layout/parity/plan.js';
import { contentsOf, imageFolder, unpackImage } from '../compat/image.js';
import { bytesOf, callsOf, DrivenPool, quietly, trace } from '../support/driven-pool.js';
import { fill, makeFile, remove, settle } from '../support/ordeals.js';
import { auditParity } from '../support/parity-audit.js';
import { KiB, MiB } from '../support/simulated-pool.js';
import { SimulatedHost } from '../support/virtual-clock.js';

/** Files on all three data disks, with disk2 as the head. */
const source = await DrivenPool.create({ sizes: [16 * MiB, 20 * MiB, 48 * MiB], helpers: { parity: 48 * MiB } });
await source.fillUpTo(2);
await source.putMany('late', 3, MiB);
await source.wait(30_000);
const namesOn = await Promise.all([0, 1, 2].map(async (link) => source.namesOn(link)));
await source.close();

const scrub = (pool) => pool.run(() => pool.admin.scrub(quietly));
const replace = (pool, disk = pool.blankDisk('new', 48 * MiB), progress = quietly) =>
  pool.run(() => pool.admin.replaceDisk(undefined, disk, progress));

/** It is healthy, its parity is right, and it can lose any of `paths`. */
async function isProtected(t, pool, paths = pool.status.disks.map(({ path }) => path)) {
  t.deepEqual(
    [pool.status.problems, await pool.faults(), await pool.run(() => auditParity(pool.journal))],
    [[], [], []],
  );
  t.is(pool.status.parity.state, 'complete');
  const members = pool.status.disks.map(({ path }) => path);
  const strangers = pool.disks.map(({ path }) => path).filter((path) => !members.includes(path));
  for (const lost of paths)
    t.deepEqual(await (await pool.crashWith({ without: [lost, ...strangers] })).wrongFiles(), []);
}

for (const lost of ['disk0', 'disk2', 'parity']) {
  test(`a power cut with the loss of ${lost} costs nothing, and a new disk is rebuilt`, async (t) => {
    const before = await source.crash();
    await before.put('small', bytesOf(1, 5 * KiB));
    await before.put('large', bytesOf(2, 3 * MiB));
    await t.throwsAsync(before.crashWith({ without: [lost], degraded: false }), { message: /-o degraded/ });
    const pool = await before.crashWith({ without: [lost] });
    await pool.put('meanwhile', bytesOf(3, MiB));
    t.deepEqual([pool.status.health, await pool.wrongFiles()], ['degraded', []]);
    await replace(pool);
    await isProtected(t, pool, ['disk1']);
  });

  test(`when ${lost} dies under a mount, callers see no error`, async (t) => {
    const pool = await source.crash();
    pool.diskAt(lost).vanished = true;
    await pool.putMany('meanwhile', 4, 700 * KiB);
    t.deepEqual(await pool.wrongFiles(), []);
    await scrub(pool);
    t.like(pool.status, { health: 'degraded', readOnly: false, damagedFiles: 0 });
    await pool.giveBack(lost);
    await isProtected(t, pool, ['disk1']);
  });
}

test('disk remove missing rebuilds into free space', async (t) => {
  const pool = await (await source.crash()).crashWith({ without: ['disk0'] });
  await pool.run(() => pool.admin.removeDisks([missingDisks], quietly));
  await isProtected(t, pool);
});

test('a rebuild writes only what is live, in order, shows its progress, and resumes after a crash', async (t) => {
  const before = await source.crash();
  for (const name of namesOn[1].slice(0, 6)) await before.remove(name);
  await before.run(() => before.admin.clean(false, quietly));
  const pool = await before.crashWith({ without: ['disk1'] });
  const { liveBytes } = pool.status.links[1];
  const disk = pool.blankDisk('new', 20 * MiB);
  const calls = trace(disk);
  let halfway, job;
  await replace(pool, disk, (step, done, total) => {
    if (step !== 'copying' || done < total / 2 || halfway) return;
    [halfway, job] = [pool.snapshot(), pool.status.job];
  });
  t.like(job, { activity: 'replacing a disk', step: 'copying' });
  const copies = calls.filter(({ kind, bytes }) => kind === 'write' && bytes > 4 * KiB && bytes < MiB);
  t.true(copies.reduce((sum, { bytes }) => sum + bytes, 0) < liveBytes + 3 * MiB);
  t.true(copies.filter(({ offset }, nth) => offset < copies[nth - 1]?.offset).length < 8);
  const resumed = await halfway.mount({ degraded: false });
  await resumed.wait(60_000);
  await isProtected(t, resumed, ['disk0']);
});

test('rot is repaired on a read and by a scrub, on the parity disk too', async (t) => {
  const pool = await source.crash();
  const [read, unread] = namesOn[0];
  for (const name of [read, unread]) pool.diskAt('disk0').rot(await pool.offsetOf(name));
  t.deepEqual(await pool.get(read), pool.expected.get(read));
  const { slotOf, plan } = pool.engine.protection.disks[0].map;
  pool.diskAt('parity').rot(labelRegionBytes + plan.startOf(slotOf[plan.groupAt(await pool.offsetOf(namesOn[0][4]))]));
  const { repairedOn, damaged } = await scrub(pool);
  t.deepEqual([repairedOn.map(({ path }) => path), damaged], [['disk0', 'parity'], []]);
  t.is((await scrub(pool)).repaired, 0);
  await isProtected(t, pool, ['disk1']);
});

test('rot in dead data does not spoil the parity of live data', async (t) => {
  const pool = await source.crash();
  const offsets = [];
  for (const name of namesOn[0]) {
    offsets.push(await pool.offsetOf(name));
    await pool.remove(name);
  }
  for (const offset of offsets) pool.diskAt('disk0').rot(offset);
  await pool.run(() => pool.admin.clean(false, quietly));
  await isProtected(t, pool, ['disk1', 'disk2']);
});

for (const lost of [
  ['disk0', 'disk1'],
  ['disk0', 'disk2'],
  ['disk1', 'disk2'],
  ['disk2', 'parity'],
]) {
  test(`without ${lost.join(' and ')}, the files on the other disks read`, async (t) => {
    const pool = await (await source.crash()).crashWith({ without: lost, acceptLoss: true });
    t.is(pool.status.parity.state, lost.includes('parity') ? 'void' : 'insufficient');
    const wrong = await pool.wrongFiles();
    const kept = namesOn.flatMap((names, link) => (lost.includes(`disk${link}`) ? [] : names));
    t.deepEqual(
      wrong.filter((line) => !line.endsWith(': EIO') || kept.includes(line.split(':')[0])),
      [],
    );
  });
}

test('writing and rewriting use only the head and the parity disk', async (t) => {
  const pool = await source.crash({ idleSeconds: 5 });
  await pool.wait(120_000);
  const body = ['disk0', 'disk1'].map((path) => pool.diskAt(path));
  const before = body.map(callsOf);
  for (let round = 0; round < 6; round++) {
    await pool.putMany('hot', 4, MiB);
    await pool.putMany('mail', 10, 3 * KiB);
  }
  t.deepEqual(body.map(callsOf), before);
  await isProtected(t, pool, ['disk0']);
});

test('a full pool can delete and write again, and stays protected', async (t) => {
  const pool = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB], helpers: { parity: 16 * MiB } });
  await pool.put('kept', bytesOf(1, MiB));
  await pool.run(async () => {
    for (const prefix of ['first', 'second']) {
      const files = await fill(pool.pool, prefix, { dataBytes: 100 * KiB });
      t.true(files.length > 30);
      await remove(
        pool.pool,
        files.filter((_, nth) => nth % 2),
      );
      await settle(pool.pool);
    }
  });
  await isProtected(t, pool);
});

test('parity that is being worked out keeps its room, whatever the log takes meanwhile', async (t) => {
  const pool = await source.crash();
  await pool.put('copied', bytesOf(1, 900 * KiB));
  const { groups, map, log } = pool.journal.engine.protection.disks[0];
  const copied = [...map.copiedOf.keys()];
  await pool.run(() =>
    groups.inTurn(async () => {
      const joining = groups.regroup(copied, { joining: 'all' }, 'bulk');
      await sleep(pool.host.clock, 0);
      const rest = map.slots.take(map.slots.freeCount);
      await joining;
      for (const slot of rest) map.slots.use(slot, -1);
      await log.sync();
    }),
  );
  t.deepEqual([copied.length > 1, map.copiedOf.size], [true, 0]);
  await isProtected(t, pool, ['disk2']);
});

test('blocks that die while they join their groups are taken out with the other dead ones', async (t) => {
  const pool = await source.crash();
  const { chain, protection, parityJobs } = pool.engine;
  const { groups, map } = protection.disks[0];
  const [column] = chain.head.columns;
  await pool.run(() => parityJobs.dropDead([column], unreported()));
  await pool.put('doomed', bytesOf(1, 900 * KiB));
  const [{ link, area }] = await pool.placesOf('doomed');
  await pool.run(async () => {
    const joining = groups.inTurn(() => groups.regroup([...map.copiedOf.keys()], { joining: 'data' }, 'bulk'));
    await sleep(pool.host.clock, 0);
    protection.noteDead(link, link.geometry.startOf(area), link.geometry.segmentBytes);
    await parityJobs.dropDead([column], unreported());
    await joining;
  });
  t.is(groups.deadBytesOf(column.key), 0);
});

test('a pool of format 1 gets parity, which a crash only interrupts, and gives it up', async (t) => {
  const host = new SimulatedHost(1);
  const packed = readFileSync(new URL('format-1-shapes/chain-crashed.br', imageFolder));
  const { disks, contents } = await host.clock.run(unpackImage(packed, host));
  const first = await DrivenPool.mount(host, disks);
  const bytes = Math.max(...disks.map(({ sizeBytes }) => sizeBytes));
  await first.run(() => first.admin.addDisks([first.blankDisk('parity', bytes)], 'parity'));
  t.like(first.status, { health: 'degraded' });
  let halfway;
  await first.run(() => first.admin.buildParity(() => (halfway ??= first.snapshot())));
  const pool = await halfway.mount();
  await pool.wait(60_000);
  for (const { path } of disks) {
    const after = await pool.crashWith({ without: [path] });
    t.deepEqual(await after.run(() => contentsOf(after.files)), contents);
  }
  await pool.run(() => pool.admin.removeDisks(['parity'], quietly));
  t.like((await pool.crashWith({ without: ['parity'], degraded: false })).status, { health: 'healthy', parity: null });
});

test('a parity disk that is too small is refused with the size needed, and so are mirrors', async (t) => {
  const sizes = [16 * MiB, 20 * MiB];
  await t.throwsAsync(DrivenPool.create({ sizes, helpers: { parity: 19 * MiB } }), { message: /needs 20971520/ });
  await t.throwsAsync(DrivenPool.create({ sizes, helpers: { parity: 20 * MiB }, format: { mirror: true } }), {
    message: /mirrors or parity/,
  });
});

test('a stripe with parity can lose any column', async (t) => {
  const sizes = Array(3).fill(16 * MiB);
  const pool = await DrivenPool.create({ sizes, helpers: { parity: 16 * MiB }, format: { stripe: 3 } });
  await pool.putMany('large', 4, 2 * MiB);
  await pool.putMany('small', 4, 5 * KiB);
  await isProtected(t, pool);
});

test('parity costs the largest disk under 5% from 64 MiB up, and 8 disks of 20 TB under 32 MiB of map', (t) => {
  for (let linkBytes = 64 * MiB; linkBytes < 40e12; linkBytes = 4096 * Math.round((1.7 * linkBytes) / 4096)) {
    t.true(new ParityPlan({ linkBytes }).maxDiskBytes > 0.95 * linkBytes);
  }
  const map = new ParityMap(new ParityPlan({ linkBytes: 20e12 }));
  const sumsBytes = 8 * map.shareOf(0).sums.byteLength;
  t.true(sumsBytes + 3 * map.slotOf.byteLength < 32 * MiB);
});

test('parity is built anew although the anchor at which it became void was lost', async (t) => {
  const before = await source.crash();
  before.engine.chain.parity.hear({ all: before.engine.chain.generation + 2 ** 30, each: new Map() });
  await before.run(() => before.engine.protection.all[0].giveUp());
  const pool = await before.crash();
  await pool.wait(60_000);
  await isProtected(t, pool, ['disk0']);
});

test('a former head that went on alone does not make parity void', async (t) => {
  const before = await source.crash();
  const alone = await before.crashWith({ without: ['parity'] });
  const pool = await before.crashWith({ without: ['disk2'] });
  await replace(pool);
  const after = await pool.crashWith({ without: ['disk0'], others: [alone.diskAt('disk2')] });
  t.deepEqual(await after.wrongFiles(), []);
});

test('work that outlasts the removal of the parity disk neither writes to it nor fails the pool', async (t) => {
  const pool = await source.crash();
  const { protection } = pool.engine;
  const writes = await pool.run(async () => {
    const removed = pool.admin.removeDisks(['parity'], quietly).then(() => trace(pool.diskAt('parity')));
    await protection.use(({ log }) => removed.then(() => log.restart()));
    return removed;
  });
  await pool.put('after', bytesOf(1, MiB));
  t.deepEqual([writes, pool.status.health, await pool.faults()], [[], 'healthy', []]);
});

test('parity is not given up while it stands in for a disk', async (t) => {
  const pool = await (await source.crash()).crashWith({ without: ['disk0'] });
  await t.throwsAsync(pool.crashWith({ without: ['parity'] }), { message: /Give either of them.*accept_loss/ });
  pool.diskAt('parity').vanished = true;
  await t.throwsAsync(pool.put('refused', bytesOf(1, KiB)), { message: /read-only/ });
  t.deepEqual(await (await pool.crash()).wrongFiles(), []);
});

test('rot that comes between the two passes of a scrub is mended from parity', async (t) => {
  const pool = await source.crash();
  let offset = await pool.offsetOf(namesOn[1][3]);
  await pool.run(() =>
    pool.admin.scrub((step, done, total) => {
      if (step === 'scrubbing' && done === total && offset) offset = (pool.diskAt('disk1').rot(offset), 0);
    }),
  );
  await isProtected(t, pool, ['disk0']);
});

test('a rebuild stops, and can be repeated, when another disk falls silent', async (t) => {
  const pool = await (await source.crash()).crashWith({ without: ['disk1'] });
  const disk = pool.blankDisk('new', 20 * MiB);
  const unplug = (step, done, total) =>
    step === 'copying' && done > total / 3 && (pool.diskAt('disk0').vanished = true);
  await t.throwsAsync(replace(pool, disk, unplug), { message: /^disk0 cannot be read/ });
  pool.diskAt('disk0').vanished = false;
  await replace(pool, 'new');
  await isProtected(t, pool, ['disk0']);
});

test('a disk that hangs, and is given up while its replacement begins, is rebuilt', async (t) => {
  const pool = await source.crash();
  pool.diskAt('disk2').hang(Infinity);
  const disk = pool.blankDisk('new', 48 * MiB);
  await pool.run(async () => {
    const writing = makeFile(pool.pool, 'meanwhile').then(() => pool.files.syncAll());
    await sleep(pool.host.clock, 1000);
    await pool.admin.replaceDisk('disk2', disk, quietly);
    await writing;
  });
  await isProtected(t, pool, ['disk1']);
});

test('a long run of bad sectors does not pass for a dead disk', async (t) => {
  const pool = await source.crash();
  const offset = await pool.offsetOf('late1');
  await pool.remove('late1');
  for (let at = 0; at < 160 * KiB; at += 4 * KiB) pool.diskAt('disk2').breakSector(offset + at);
  await pool.run(() => pool.admin.replaceDisk('parity', pool.blankDisk('new', 48 * MiB), quietly));
  t.deepEqual([pool.states.disk2, pool.status.parity.state], ['ok', 'complete']);
  // Only a scrub can tell that the blocks which were left out are dead.
  await scrub(pool);
  await isProtected(t, pool, ['disk2']);
});

test('the parity disk stays if its replacement cannot be written', async (t) => {
  const pool = await source.crash();
  const disk = Object.assign(pool.blankDisk('new', 48 * MiB), { vanished: true });
  await t.throwsAsync(
    pool.run(() => pool.admin.replaceDisk('parity', disk, quietly)),
    { message: /try another disk/ },
  );
  await isProtected(t, pool, ['disk0']);
});

test('an idle pool takes dead data out of parity on the disks that are awake', async (t) => {
  const pool = await source.crash({ idleSeconds: 0 });
  const offset = await pool.offsetOf(namesOn[0][4]);
  for (const name of namesOn[0]) await pool.remove(name);
  await pool.wait(300_000);
  pool.diskAt('disk0').rot(offset);
  await isProtected(t, pool, ['disk1']);
});

test("completing a record whose second copy never left memory keeps parity right for the block's old bytes", async (t) => {
  const pool = await source.crash();
  const { chain, protection } = pool.journal.engine;
  const { start } = protection.disks[0].map.shareOf(0).covered.all.find((it) => it.end - it.start > 8 * KiB);
  const intent = { priority: 'caller', mayDiffer: true };
  await pool.run(async () => {
    const first = await chain.links[0].readBytes(start, 4 * KiB, intent);
    await chain.links[0].recover([start, start + 4 * KiB], 4 * KiB, (copy) => copy.equals(first), intent);
    t.deepEqual(await chain.links[0].readBytes(start + 4 * KiB, 4 * KiB, intent), first);
    t.deepEqual(await auditParity(pool.journal), []);
  });
});

test('a head that was replaced by a smaller disk may turn up again, first or last', async (t) => {
  const pool = await source.crashWith({ without: ['disk2'] });
  await replace(pool, pool.blankDisk('new', 32 * MiB));
  await pool.put('since', bytesOf(1, 9 * KiB));
  for (const order of [(disks) => disks, (disks) => disks.toReversed()]) {
    const host = new SimulatedHost(1, pool.host.clock.now());
    const disks = [...pool.disks, source.diskAt('disk2')].map((disk) => disk.afterPowerLoss(host));
    const back = await DrivenPool.mount(host, order(disks));
    t.deepEqual([back.status.health, await back.get('since')], ['healthy', bytesOf(1, 9 * KiB)]);
  }
});

test('logs that are mostly dead are drained, not put into parity, when their copies crowd the parity disk', async (t) => {
  const pool = await DrivenPool.create({
    sizes: [32 * MiB, 32 * MiB],
    helpers: { parity: 32 * MiB },
    format: { logBytes: 256 * KiB, groupBytes: 2 * MiB },
  });
  await pool.fillUpTo(1);
  await pool.run(() => pool.admin.clean(false, quietly));
  const { map } = pool.engine.protection.disks[0];
  const { areas, columns } = pool.engine.chain.head;
  const isInParity = ({ start, cursor }) =>
    map.shareOf(columns[0].key).covered.overlaps({ start, end: start + cursor });
  let most = 0;
  for (let nth = 0; nth < 400; nth++) {
    await pool.put(nth % 16 === 0 ? `kept${nth}` : 'passing', bytesOf(nth, 16 * KiB));
    await pool.wait(200);
    most = Math.max(most, areas.logs.filter(isInParity).length);
  }
  t.true(most < areas.logs.length / 4);
  await isProtected(t, pool, ['disk1']);
});

test('a record that never reached parity is given up if a sector of it is bad, read-only too', async (t) => {
  const pool = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB], helpers: { parity: 16 * MiB } });
  await pool.put('synced', bytesOf(1, 5000));
  const others = [pool.diskAt('parity').afterPowerLoss()];
  await pool.put('unsynced', bytesOf(2, 50_000));
  pool.expected.delete('unsynced');
  pool.headDisk.breakSector((await pool.offsetOf('unsynced')) + 20_000);
  for (const readOnly of [true, false]) {
    const next = await pool.crashWith({ others, readOnly });
    t.deepEqual([await next.wrongFiles(), await next.get('unsynced')], [[], undefined]);
  }
});
