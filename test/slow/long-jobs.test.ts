// Invariant 16, and what a job may cost an ailing disk.
import test from 'ava';
import { scrubDueMs, scrubOverdueMs } from '../../journal/admin/scrub-pass.js';
import { unreported } from '../../layout/base/job.js';
import { labelRegionBytes } from '../../layout/format/geometry.js';
import { dropDead } from '../../layout/jobs/dead-blocks.js';
import { bytesOf, DrivenPool, quietly, trace } from '../support/driven-pool.js';
import { auditParity } from '../support/parity-audit.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const sizes = [24 * MiB, 24 * MiB, 24 * MiB];
const shapes = {
  'no parity': { sizes },
  parity: { sizes, helpers: { parity: 24 * MiB } },
  'two parities': { sizes, helpers: { parity: 24 * MiB, secondParity: 24 * MiB } },
  mirrors: { sizes: [...sizes, ...sizes], format: { mirror: true } },
};

const sources = new Map();
async function filled(shape, options = {}) {
  const make = async () => {
    const pool = await DrivenPool.create(shape);
    await pool.fillUpTo(2);
    await pool.close();
    return pool;
  };
  if (!sources.has(shape)) sources.set(shape, make());
  return (await sources.get(shape)).crash(options);
}

const readsOf = (calls) => calls.filter(({ kind }) => kind === 'read');
const bytesIn = (calls) => calls.reduce((sum, { bytes }) => sum + bytes, 0);
const scrub = (pool, options = {}, progress: (...how) => void = quietly) =>
  pool.run(() => pool.admin.scrub(progress, options));
/** Makes a job last long enough to store its progress. */
const slowDown = (pool) => pool.disks.forEach(({ delaysMs }) => (delaysMs.read = 1000));

/** Runs a job until its step has come so far, and returns what `interrupt` gave then. */
async function interrupted(pool, job, step, share, interrupt) {
  let outcome;
  const progress = (name, done, total) => void (name === step && done > share * total && (outcome ??= interrupt()));
  await pool.run(() =>
    job(progress)
      .catch(quietly)
      .then(() => outcome),
  );
  return outcome;
}

for (const [name, shape] of Object.entries(shapes)) {
  test(`a scrub with ${name} reads each disk once, and the data in order`, async (t) => {
    const pool = await filled(shape);
    const traces = pool.disks.map(trace);
    t.like(await scrub(pool), { repaired: 0, damaged: [], leftBytes: null });
    for (const calls of traces) t.true(bytesIn(readsOf(calls)) < 24 * MiB);
    const offsets = readsOf(traces[0]).flatMap(({ offset, bytes }) => (bytes === 128 * KiB ? offset : []));
    t.true(offsets.length > 50);
    t.true(offsets.every((offset, nth) => offset > Math.max(0, ...offsets.slice(0, nth)) - 5 * MiB));
  });
}

const stops = {
  'a cancel': (pool) => pool.admin.cancel().then(() => pool),
  'an unmount': (pool) => pool.admin.close().then(() => pool.snapshot()),
  'a crash': (pool) => pool.snapshot(),
};
const mountAfter = (stopped) => (stopped.mount ? stopped.mount() : stopped);

for (const [name, stop] of Object.entries(stops)) {
  test(`a scrub goes on after ${name}, and finds the rot on both sides of it`, async (t) => {
    const pool = await filled(shapes.parity);
    const names = await pool.namesOn(0);
    for (const it of [names.at(1), names.at(-1)]) pool.disks[0].rot(await pool.offsetOf(it));
    slowDown(pool);
    const again = await mountAfter(
      await interrupted(
        pool,
        (it) => pool.admin.scrub(it),
        'scrubbing',
        0.7,
        () => stop(pool),
      ),
    );
    t.like(again.status, { scrub: { due: true, ageSeconds: null } });
    const calls = trace(again.disks[1]);
    t.like(await scrub(again), { repaired: 2, damaged: [], leftBytes: null });
    t.true(bytesIn(readsOf(calls)) < 12 * MiB);
    t.like(again.status, { health: 'healthy', scrub: { due: false, unfinished: null } });
    t.like(await scrub(again), { repaired: 0 });
  });

  test(`reading a rebuilt disk back goes on after ${name}`, async (t) => {
    const pool = await (await filled(shapes.parity)).crashWith({ without: ['disk0'] });
    const heir = pool.blankDisk('new', 24 * MiB);
    heir.delaysMs.read = 1000;
    const replace = (progress) => pool.admin.replaceDisk(undefined, heir, progress);
    const stopped = await interrupted(pool, replace, 'scrubbing', 0.7, () => stop(pool));
    const { mount, disks } = stopped.mount ? stopped : (await pool.close(), pool.snapshot());
    const calls = trace(disks.at(-1));
    const again = await mount();
    await again.run(() => again.engine.lifecycle.quiet());
    const bytes = bytesIn(readsOf(calls).filter((it) => it.bytes === 128 * KiB));
    t.true(bytes > 2 * MiB && bytes < 12 * MiB, `${bytes}`);
    t.deepEqual([again.status.health, again.engine.chain.link(0).members[0].seat.readBack], ['healthy', undefined]);
  });
}

test('scrubs of a few seconds each add up to one, and status tells when the next is due', async (t) => {
  let pool = await filled(shapes.parity, { idleSeconds: 0 });
  let [nights, { leftBytes }] = [0, { leftBytes: Infinity }];
  for (; leftBytes !== null; nights++) {
    const before = leftBytes;
    ({ leftBytes } = await scrub(pool, { forSeconds: 1 }));
    t.true(leftBytes < before);
    pool = await pool.remount();
  }
  t.true(nights > 2);
  const { clock } = pool.host;
  const now = clock.wallMs();
  const after = (ms) => (
    (clock.wallMs = () => now + ms),
    [pool.status.scrub.due, pool.status.warnings.map(({ code }) => code)]
  );
  t.deepEqual([0, scrubDueMs, scrubOverdueMs].map(after), [
    [false, []],
    [true, []],
    [true, ['scrub-overdue']],
  ]);
  await scrub(pool);
  t.like(pool.status, { warnings: { length: 0 }, scrub: { due: false } });
});

test('only a scrub that began after a doubt settles it', async (t) => {
  const pool = await filled(shapes.parity);
  await scrub(pool, { forSeconds: 1 });
  pool.engine.protection.doubt();
  t.like(await scrub(pool, { forSeconds: 1000 }), { leftBytes: null });
  t.like(pool.status.problemDetails, [{ code: 'parity-doubted' }]);
  await scrub(pool, { forSeconds: 1 });
  const again = await pool.crash();
  await scrub(again, { forSeconds: 1000 });
  t.is(again.status.health, 'healthy');
});

test('a rebuild suspends a scrub, which says so and goes on afterwards', async (t) => {
  const pool = await (await filled(shapes.parity)).crashWith({ without: ['disk0'] });
  const steps = [];
  let rebuilding;
  const progress = (step, done, total) => {
    if (steps.at(-1) !== step) steps.push(step);
    if (done > total / 2 && !rebuilding)
      rebuilding = pool.admin.replaceDisk(undefined, pool.blankDisk('new', 24 * MiB), quietly);
  };
  t.like(await scrub(pool, {}, progress), { damaged: [], leftBytes: null });
  await rebuilding;
  t.regex(steps.join(), /^scrubbing,waiting for another job, replacing a disk,.*,copying,.*scrubbing$/);
  t.like(pool.status, { health: 'healthy', job: null });
});

async function failedReadsInRebuild(patchBytes, failMs) {
  const pool = await (await filled(shapes.parity)).crashWith({ without: ['disk0'] });
  const ailing = pool.diskAt('disk1');
  ailing.spoil(labelRegionBytes + 8 * MiB, patchBytes, 'unreadable');
  ailing.delaysMs.badSector = failMs;
  const replacing = pool.admin.replaceDisk(undefined, pool.blankDisk('new', 24 * MiB), quietly);
  await pool.host.clock.run(replacing, 24 * 3600_000);
  const { faults } = ailing.counts;
  return { faults, wrong: await pool.run(() => pool.admin.damaged(1, 100)) };
}

test('a rebuild gives each bad sector of another disk a few tries', async (t) => {
  const { faults, wrong } = await failedReadsInRebuild(128 * KiB, 0);
  t.true(faults <= 8 * 32, `${faults}`);
  t.is(wrong.length, 1);
});

test('a rebuild leaps over a long patch that is slow to fail', async (t) => {
  const { faults, wrong } = await failedReadsInRebuild(8 * MiB, 2000);
  t.true(faults < 2048, `${faults}`);
  t.true(wrong.length <= 10);
});

test('a bad sector that is slow to fail is not read again by each caller', async (t) => {
  const pool = await filled(shapes['no parity']);
  const [[name], [disk]] = [await pool.namesOn(0), pool.disks];
  disk.breakSector(await pool.offsetOf(name));
  disk.delaysMs.badSector = 7000;
  for (let tries = 0; tries < 3; tries++) await t.throwsAsync(pool.get(name, 0, KiB), { code: 'EIO' });
  const { faults } = disk.counts;
  await t.throwsAsync(pool.get(name, 0, KiB), { code: 'EIO' });
  t.is(disk.counts.faults, faults);
  await scrub(pool);
  t.true(disk.counts.faults > faults);
});

for (const name of ['mirrors', 'parity']) {
  test(`with ${name}, a disk that has become slow is avoided and reported`, async (t) => {
    const pool = await filled(shapes[name], { idleSeconds: 0 });
    const names = await pool.namesOn(0);
    const traces = pool.disks.map(trace);
    await pool.get(names[0]);
    const nth = traces.findIndex((calls) => bytesIn(calls) >= MiB);
    const [disk, calls] = [pool.disks[nth], traces[nth]];
    [disk.delaysMs.read, calls.length] = [1000, 0];
    for (const it of names) t.true((await pool.get(it)).equals(pool.expected.get(it)));
    t.true(bytesIn(calls) < 5 * MiB);
    t.like(pool.status, { health: 'healthy', warnings: [{ code: 'disk-slow', remedies: [{ old: disk.path }] }] });
    disk.delaysMs.read = 0;
    await scrub(pool);
    t.deepEqual(pool.status.warnings, []);
  });
}

test('parity with large units is built in slices', async (t) => {
  const pool = await DrivenPool.create({ sizes: [400 * MiB] });
  await pool.putMany('f', 4, 5 * MiB);
  await pool.run(async () => {
    await pool.admin.addDisks([pool.blankDisk('parity', 2 ** 42)], 'parity');
    await pool.admin.buildParity(quietly);
  });
  await pool.put('later', bytesOf(1, 7 * MiB));
  t.is(pool.engine.protection.disks[0].map.plan.unitBytes, 4 * MiB);
  t.deepEqual(await pool.run(() => auditParity(pool.journal)), []);
  t.deepEqual(await (await pool.crashWith({ without: ['disk0'], acceptLoss: true })).wrongFiles(), []);
});

test('the pages of a map outlast a bad patch, and a mount writes none', async (t) => {
  const pool = await filled({ ...shapes.parity, format: { pagedMap: true } });
  const { pages, plan } = pool.engine.protection.disks[0].map;
  t.true(pages.stored.size > 0);
  t.true([...pages.changedGroups()].length < plan.groups / 4);
  await pool.run(() => pool.engine.protection.disks[0].log.renew());
  t.deepEqual((await pool.remount()).engine.protection.disks[0].map.pages.slots, pages.slots);
  for (const slot of pages.slots) {
    const { mount, disks } = pool.snapshot();
    disks.at(-1).spoil(labelRegionBytes + plan.startOf(slot), 4 * KiB, slot % 2 ? 'rot' : 'unreadable');
    t.deepEqual(await (await mount({ degraded: true }, disks.slice(1))).wrongFiles(), []);
  }
});

test('a removal waits for a slow read that holds the disk', async (t) => {
  const pool = await filled(shapes['no parity']);
  for (const name of await pool.namesOn(1)) await pool.remove(name);
  const [name] = await pool.namesOn(0);
  const [{ link, area }] = await pool.placesOf(name);
  const unpin = link.areas.pin(area);
  let isRemoved = false;
  await pool.run(async () => {
    const removing = pool.admin.removeDisks(['disk0'], quietly).then(() => (isRemoved = true));
    await pool.wait(120_000);
    t.deepEqual([link.leaving, link.areas.liveBytes, isRemoved], [true, 0, false]);
    unpin();
    await removing;
  });
  t.deepEqual([pool.status.health, await pool.faults()], ['healthy', []]);
});

/** With segments that were left half filled, and dead blocks in parity on every disk. */
async function aged(shape) {
  const pool = await DrivenPool.create({ ...shape, options: { idleSeconds: 0 } });
  while (pool.engine.chain.head.number < 2) {
    await pool.putMany(`old${pool.expected.size}-`, 1, 700 * KiB);
    pool.engine.allocator.closeStreams(() => true);
  }
  // The spare and the catalogues are written here. Among dead blocks they would tidy a batch, which is all of so small a pool.
  for (const link of [0, 1]) for (const name of (await pool.namesOn(link)).slice(0, 3)) await pool.remove(name);
  await pool.run(() => pool.engine.checkpointer.run({ spare: 'now' }));
  await pool.run(() => dropDead(pool.engine.protection, pool.engine.chain.dataColumns, unreported(), {}));
  for (const { groups, map } of pool.engine.protection.disks)
    await pool.run(() => groups.inTurn(() => groups.regroup([...map.copiedOf.keys()], { joining: 'data' }, 'bulk')));
  for (const [nth, name] of [...pool.expected.keys()].entries()) if (nth % 3 === 0) await pool.remove(name);
  await pool.run(() => pool.engine.checkpointer.run({ spare: 'now' }));
  return pool.remount();
}
const deadBytesOf = ({ engine }, key) => engine.protection.disks[0].groups.deadBytesOf(key);

test('a scrub of an aged pool does not rewrite parity, and tidying follows as a job that gives way', async (t) => {
  const pool = await aged(shapes.parity);
  const { covered } = pool.engine.protection.disks[0].map.shareOf(pool.engine.chain.dataColumns[1].key);
  const before = covered.all;
  for (const { delaysMs } of pool.disks) delaysMs.read = 200;
  await scrub(pool);
  // The former spare and catalogue lay in the first 2 MiB.
  t.deepEqual(
    covered.outside(before).filter(({ start }) => start > 2 * MiB),
    [],
  );
  await pool.wait(10_100);
  t.is(pool.status.job?.activity, 'tidying parity');
  const steps = new Set();
  await scrub(pool, {}, (step) => steps.add(step));
  t.true(steps.has('waiting for tidying parity to stop'));
  await pool.wait(600_000);
  t.is(pool.status.job, null);
  for (const { key } of pool.engine.chain.dataColumns) t.is(deadBytesOf(pool, key), 0);
  t.deepEqual(await pool.run(() => auditParity(pool.journal)), []);
});

for (const name of ['parity', 'two parities']) {
  test(`a rebuild with ${name} carries dead blocks along, and the next lost disk costs nothing`, async (t) => {
    const source = await aged(shapes[name]);
    const pool = await source.crashWith({ without: ['disk1'] });
    const [, { key }] = pool.engine.chain.dataColumns;
    await pool.run(() => pool.admin.replaceDisk(undefined, pool.blankDisk('new', 24 * MiB), quietly));
    t.true(deadBytesOf(pool, key) > MiB);
    t.deepEqual(await pool.run(() => auditParity(pool.journal)), []);
    const without = name === 'parity' ? ['disk0'] : ['disk0', 'disk2'];
    t.deepEqual(await (await pool.crashWith({ without })).wrongFiles(), []);
  });
}

test('a rebuild onto a larger disk uses all of it, also if a mount has to finish it', async (t) => {
  const source = await filled({ ...shapes.parity, sizes: [16 * MiB, 24 * MiB, 24 * MiB] });
  const pool = await source.crashWith({ without: [source.disks[0].path] });
  const replace = (progress) => pool.admin.replaceDisk(undefined, pool.blankDisk('new', 24 * MiB), progress);
  const before = pool.journal.space().totalBytes;
  const crashed = await (await interrupted(pool, replace, 'copying', 0.5, () => pool.snapshot())).mount();
  await crashed.wait(600_000);
  t.true(crashed.journal.space().totalBytes > before + 4 * MiB);
});
