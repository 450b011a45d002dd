// With a landing device every hard disk sleeps through writes, and a lone one's death costs only what lay only there.
import test from 'ava';
import { constants } from 'node:fs';
import { pinXattr } from '../../fs/base/types.js';
import { rootId } from '../../journal/api/keys.js';
import { nextStep } from '../../journal/landing/landing-policy.js';
import { minuteOfDay } from '../../journal/space/log-policy.js';
import { missingDisks } from '../../layout/base/problem.js';
import { Use } from '../../layout/pool/areas.js';
import { bytesOf, callsOf, diskOffsetOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { clean, create, makePinned } from '../support/landing.js';
import { auditParity } from '../support/parity-audit.js';
import { KiB, MiB, root } from '../support/simulated-pool.js';
import { VirtualClock } from '../support/virtual-clock.js';

const [minuteMs, hourMs] = [60_000, 3_600_000];
const shapes = {
  'no parity': {},
  parity: { helpers: { parity: 64 * MiB } },
  'two parities': { helpers: { parity: 64 * MiB, secondParity: 64 * MiB } },
  mirrors: { format: { mirror: true } },
};

const hardDisksOf = (pool) => pool.disks.filter(({ path }) => !/landing/i.test(path));
const awakeIn = ({ status }) =>
  status.disks.filter((it) => it.role !== 'landing' && it.power === 'active').map((it) => it.path);
const hardCallsOf = (pool) => hardDisksOf(pool).map(callsOf);
const rolesOf = async (pool, name) => [...new Set((await pool.placesOf(name)).map(({ link }) => link.role))];
const withoutSsd = (pool, path = 'landing') => pool.crashWith({ without: [path], acceptLoss: true });
const damagedIn = (pool) => pool.run(() => pool.admin.damaged(rootId, Infinity));
function wakesOf(pool) {
  const wakes = [];
  pool.admin.onWake(({ disk, cause }) => wakes.push(`${disk} ${cause}`));
  return wakes;
}
/** With empty caches in RAM, once the disks sleep. */
async function coldAndAsleep(pool) {
  const next = await pool.remount();
  await next.wait(3 * minuteMs);
  return next;
}

for (const [name, shape] of Object.entries(shapes)) {
  test(`with ${name}, every hard disk sleeps through syncs, snapshots and a download`, async (t) => {
    const pool = await create(shape);
    await pool.wait(2 * minuteMs);
    t.deepEqual(awakeIn(pool), []);
    const calls = hardCallsOf(pool);
    // Several times what the SSD holds, but most of it dies there.
    for (let nth = 0; nth < 600; nth++) {
      await pool.put('database', bytesOf(nth, 32 * KiB), { at: (nth % 7) * 32 * KiB });
      await pool.put('log', bytesOf(nth, 100), { at: nth * 100, sync: false });
      await pool.wait(2000);
    }
    await pool.takeSnapshot('now');
    await pool.put('download', bytesOf(1, 4 * MiB));
    await pool.wait(10 * minuteMs);
    t.deepEqual([await pool.faults(), hardCallsOf(pool), awakeIn(pool)], [[], calls, []]);
    t.deepEqual(await (await pool.crash()).faults(), []);
  });

  test(`with ${name}, far more than the SSD holds is taken, and the disks then sleep again`, async (t) => {
    const pool = await create(shape);
    await pool.putMany('film', 10, 4 * MiB);
    await pool.wait(5 * minuteMs);
    const { landing, health } = pool.status;
    t.true(landing.moves > 0 && landing.onlyBytes < 16 * MiB);
    t.deepEqual([health, awakeIn(pool), pool.host.warnings], ['healthy', [], []]);
    t.deepEqual([await pool.faults(), await pool.run(() => auditParity(pool.journal))], [[], []]);
  });

  test(`with ${name}, a lone SSD's death leaves a whole earlier state, and advice leads back`, async (t) => {
    const pool = await create(shape);
    await pool.putMany('old', 6, 300 * KiB);
    await clean(pool);
    const earlier = new Map(pool.expected);
    await pool.put('old0', bytesOf(9, 5000), { at: 1000 });
    await pool.remove('old1');
    await pool.put('new', bytesOf(2, 5000));
    await pool.close();
    await t.throwsAsync(pool.crashWith({ without: ['landing'] }), { message: /accept_loss.*all changes since/ });

    const next = Object.assign(await withoutSsd(pool), { expected: earlier });
    t.deepEqual([await next.faults(), await damagedIn(next), await next.get('new')], [[], [], undefined]);
    const replacing = next.run(() => next.admin.replaceDisk(undefined, next.blankDisk('x', 32 * MiB), quietly));
    await t.throwsAsync(replacing, { message: /disk remove MOUNTPOINT missing, and then dozefs disk add --landing/ });
    await next.run(() => next.admin.removeDisks([missingDisks], quietly));
    await next.run(() => next.admin.addDisks([next.blankDisk('fresh', 32 * MiB)], 'landing'));
    await next.put('new', bytesOf(2, 5000));
    t.deepEqual([next.status.health, await rolesOf(next, 'new')], ['healthy', ['landing']]);
    t.deepEqual([await next.faults(), await next.run(() => auditParity(next.journal))], [[], []]);
  });
}

test('the earlier state is whole although a database never stops writing', async (t) => {
  const pool = await create({ ...shapes.parity, options: { spareAgeSeconds: 20 } });
  let [isDone, count] = [false, 0];
  await pool.run(async () => {
    const writers = [0, 1].map(async (nth) => {
      for (; !isDone; await pool.wait(30))
        await pool.put(`db${nth}`, bytesOf(count++, 512), { at: (count % 50) * 512 });
    });
    while (pool.status.landing.moves < 3) await pool.wait(1000);
    isDone = true;
    await Promise.all(writers);
  });
  t.true(pool.status.landing.ageSeconds < 20);
  const next = await withoutSsd(pool);
  t.deepEqual([await damagedIn(next), (await next.get('db0')).length > 0], [[], true]);
});

test('the SSD and a hard disk may both be lost, under parity', async (t) => {
  const pool = await create(shapes.parity);
  await pool.putMany('old', 6, 300 * KiB);
  await clean(pool);
  await pool.put('new', bytesOf(2, 5000));
  pool.expected.delete('new');
  for (const disk of ['disk0', 'disk1'])
    t.deepEqual(await (await pool.crashWith({ without: ['landing', disk], acceptLoss: true })).wrongFiles(), []);
});

test('with two SSDs, either may die and nothing is lost', async (t) => {
  const pool = await create({ helpers: { parity: 64 * MiB, secondLanding: 32 * MiB } });
  t.like(pool.status, { margin: 1, landing: { mirrored: true } });
  await pool.put('before', bytesOf(1, 5000));
  for (const path of ['landing', 'secondLanding'])
    t.deepEqual(await (await pool.crashWith({ without: [path] })).wrongFiles(), []);
  pool.diskAt('landing').vanished = true;
  await pool.put('after', bytesOf(2, 5000));
  t.like(pool.status, { health: 'degraded', margin: 0, landing: { mirrored: false } });
  await pool.run(() => pool.admin.replaceDisk(undefined, pool.blankDisk('fresh', 32 * MiB), quietly));
  t.is(pool.status.health, 'healthy');
  t.deepEqual(await (await pool.crashWith({ without: ['landing', 'secondLanding'] })).wrongFiles(), []);
});

test('files that were written side by side leave whole and in order, open ones too, and what died stays behind', async (t) => {
  const pool = await create();
  for (let nth = 15; nth >= 0; nth--)
    for (const name of ['a', 'b', 'dead']) await pool.put(name, bytesOf(nth, 64 * KiB), { at: nth * 64 * KiB });
  await pool.remove('dead');
  const handle = await pool.run(async () => pool.files.open(await pool.inoOf('a'), constants.O_RDWR));
  await clean(pool);
  pool.files.release(handle);
  const addresses = [...(await pool.extentsOf('a')), ...(await pool.extentsOf('b'))].map(({ blob }) => blob.address);
  const steps = addresses.slice(1).map((address, nth) => address - addresses[nth]);
  t.true(steps.filter((step) => step < 0).length <= 1, 'only from one file to the next');
  t.like(pool.status.landing, { onlyBytes: 0, movedBytes: 2 * MiB });
  t.deepEqual([await rolesOf(pool, 'a'), await pool.faults()], [['data'], []]);
});

test('spare_age bounds how long data lies only on flash, and quiet days wake nothing', async (t) => {
  const pool = await create({ ...shapes.parity, options: { spareAgeSeconds: 3600 } });
  const wakes = wakesOf(pool);
  for (let nth = 0; nth < 18; nth++) {
    await pool.put(`mail${nth}`, bytesOf(nth, 5000));
    await pool.wait(10 * minuteMs);
    t.true(pool.status.landing.ageSeconds < 3660);
  }
  await pool.wait(5 * hourMs);
  t.deepEqual(wakes.sort(), [...Array(3).fill('disk0 landing'), ...Array(3).fill('parity landing')]);
  t.is(pool.status.landing.onlyBytes, 0);
});

test('drain_at empties it once a night', async (t) => {
  const fromMinute = (minuteOfDay(new VirtualClock().wallMs()) + 20) % 1440;
  const pool = await create({ options: { drainAt: { fromMinute, toMinute: (fromMinute + 20) % 1440 } } });
  const moves = [];
  await pool.wait(minuteMs);
  for (let nth = 0; nth < 6; nth++) {
    await pool.put(`mail${nth}`, bytesOf(nth, 5000));
    await pool.wait(8 * minuteMs);
    moves.push(pool.status.landing.moves);
  }
  t.deepEqual(moves, [0, 0, 1, 1, 1, 1]);
});

test('the policy moves data when the disks are awake anyway, unless its own last move is why', (t) => {
  const facts = { usedShare: 0.2, liveShare: 0.2, ageMs: 2 * hourMs, maxAgeMs: 24 * hourMs, idleMs: 10 * minuteMs };
  const step = (more) =>
    nextStep({ ...facts, isInWindow: false, isAwake: true, isSparePartial: false, hasChanged: true, ...more });
  t.deepEqual([{}, { isAwake: false }, { ageMs: minuteMs }, { idleMs: 2 * hourMs }, { liveShare: 0 }].map(step), [
    'awake',
    undefined,
    undefined,
    undefined,
    undefined,
  ]);
  t.deepEqual(
    [0.5, 0.01].map((liveShare) => step({ isAwake: false, usedShare: 0.8, liveShare })),
    ['full', 'compact'],
  );
});

test('small files stay on flash, and an old one comes back once it is read', async (t) => {
  let pool = await DrivenPool.create({ sizes: [64 * MiB], options: { idleSeconds: 30 } });
  await pool.put('old', bytesOf(1, 100 * KiB));
  await pool.put('between', bytesOf(1, 2 * MiB));
  await pool.run(() => pool.admin.addDisks([pool.blankDisk('landing', 32 * MiB)], 'landing'));
  await pool.put('small', bytesOf(2, 20 * KiB));
  await clean(pool);
  const wakes = [];
  for (const name of ['small', 'old', 'old']) {
    pool = await coldAndAsleep(pool);
    const heard = wakesOf(pool);
    t.deepEqual(await pool.get(name), pool.expected.get(name));
    wakes.push([...heard]);
  }
  t.deepEqual(wakes, [[], ['disk0 read'], []]);
});

test('a pinned tree wakes no disk, whatever else is read, also after a crash', async (t) => {
  let pool = await create({ sizes: [512 * MiB], helpers: { landing: 300 * MiB } });
  await makePinned(pool, 'db');
  for (const name of ['db/table', 'late', 'plain']) await pool.put(name, bytesOf(name.length, 3 * MiB));
  await clean(pool);
  await pool.run(async () => pool.files.setxattr(await pool.inoOf('late'), pinXattr, '1', 0));
  await pool.wait(minuteMs);
  pool = await pool.crash();
  await pool.wait(3 * minuteMs);
  const wakes = wakesOf(pool);
  for (const name of ['db/table', 'late']) t.deepEqual(await pool.get(name), pool.expected.get(name));
  t.deepEqual(wakes, []);
  await pool.get('plain');
  t.deepEqual(wakes, ['disk0 read']);
  t.is(Math.round(pool.status.landing.pinnedBytes / MiB), 6);
});

test('a pinned file stays on flash when it is moved from disk to disk', async (t) => {
  const pool = await create({ sizes: Array(3).fill(64 * MiB) });
  await makePinned(pool, 'db');
  await pool.put('db/table', bytesOf(1, 5 * MiB));
  await clean(pool);
  await pool.wait(minuteMs);
  const { pinnedBytes, cacheBytes } = pool.status.landing;
  t.true(pinnedBytes > 0 && pinnedBytes <= cacheBytes / 2);
  const ino = await pool.inoOf('db/table');
  for (const path of ['disk1', 'disk2', 'disk0']) {
    await pool.run(() => pool.admin.gather([ino], path, quietly));
    await pool.wait(10 * minuteMs);
    const [{ bytes, cachedBytes }] = await pool.run(() => pool.admin.locate({ list: ino }));
    t.is(cachedBytes, bytes, path);
  }
});

test('status warns when more is pinned than fits', async (t) => {
  const pool = await create();
  await pool.run(() => pool.files.setxattr(rootId, pinXattr, '1', 0));
  await pool.putMany('file', 5, 4 * MiB);
  await clean(pool);
  t.deepEqual([pool.status.warnings.map(({ code }) => code), await pool.faults()], [['too-much-pinned'], []]);
});

test('data on the SSD that cannot be read holds up nothing else, and is not tried for ever', async (t) => {
  const pool = await create({ options: { spareAgeSeconds: 3600 } });
  for (const name of ['bad', 'good']) await pool.put(name, bytesOf(name.length, 600 * KiB));
  const offset = await pool.offsetOf('bad');
  const next = await pool.remount();
  next.diskAt('landing').rot(offset);
  await next.wait(hourMs + 10 * minuteMs);
  t.deepEqual([await rolesOf(next, 'good'), next.status.damagedFiles, next.status.landing.moves], [['data'], 1, 1]);
  t.deepEqual(awakeIn(next), []);
});

test('it can be added, mirrored, and removed with data on it; a removal that is cancelled leaves it the head', async (t) => {
  const pool = await DrivenPool.create({ sizes: [64 * MiB, 64 * MiB], helpers: { parity: 64 * MiB } });
  await pool.putMany('old', 3, 300 * KiB);
  await pool.run(() => pool.admin.addDisks([pool.blankDisk('ssd', 32 * MiB)], 'landing'));
  await t.throwsAsync(
    pool.run(() => pool.admin.addDisks([pool.blankDisk('x', 32 * MiB)], 'landing')),
    { message: /disk attach/ },
  );
  await pool.run(() => pool.admin.attachDisk('ssd', pool.blankDisk('twin', 32 * MiB), quietly));
  await pool.putMany('new', 3, 2 * MiB);
  const removing = pool.run(() => pool.admin.removeDisks(['ssd'], () => void pool.admin.cancel()));
  await t.throwsAsync(removing, { code: 'ECANCELED' });
  await pool.wait(minuteMs);
  t.like(pool.status.landing, { mirrored: true });
  await pool.run(() => pool.admin.removeDisks(['ssd'], quietly));
  t.like(pool.status, { landing: null, health: 'healthy', margin: 1 });
  const next = await pool.crashWith({ without: ['ssd', 'twin', 'x'], degraded: false });
  t.deepEqual([await next.faults(), await next.run(() => auditParity(next.journal))], [[], []]);
});

test('the SSD is trimmed once its data has moved on', async (t) => {
  const pool = await create();
  await pool.put('film', bytesOf(1, 6 * MiB));
  const offset = await pool.offsetOf('film');
  const before = Buffer.from(pool.diskAt('landing').peek(offset - (offset % 4096)));
  await clean(pool);
  t.notDeepEqual(pool.diskAt('landing').peek(offset - (offset % 4096)), before);
});

test('without its only hard disk, a pool gives what lies on the SSD, and goes on with a new one', async (t) => {
  const pool = await create({ sizes: [64 * MiB] });
  await pool.put('new', bytesOf(1, 300 * KiB));
  const next = await pool.crashWith({ without: ['disk0'] });
  await next.run(() => next.admin.addDisks([next.blankDisk('fresh', 64 * MiB)]));
  await next.run(() => next.admin.removeDisks([missingDisks], quietly));
  await clean(next);
  t.deepEqual([next.status.health, await rolesOf(next, 'new'), await next.faults()], ['healthy', ['data'], []]);
});

test('a lone SSD that dies under a mount fails the pool, and parity is not taken to stand in for it', async (t) => {
  const pool = await create(shapes.parity);
  await pool.wait(minuteMs);
  pool.diskAt('landing').vanished = true;
  await t.throwsAsync(pool.put('new', bytesOf(1, 5000)), { code: 'EIO' });
  t.regex(pool.status.problems[0], /^The pool is read-only because writing to landing failed/);
});

test('with parity, the pool outlasts its landing device and a meta device together', async (t) => {
  const pool = await DrivenPool.create({ sizes: [64 * MiB], helpers: { meta: 16 * MiB, parity: 64 * MiB } });
  await pool.put('before', bytesOf(1, MiB));
  await pool.run(() => pool.admin.addDisks([pool.blankDisk('landing', 32 * MiB)], 'landing'));
  await pool.put('after', bytesOf(2, MiB));
  await clean(pool);
  const next = await pool.crashWith({ without: ['landing', 'meta'], acceptLoss: true });
  t.deepEqual(await next.wrongFiles(), []);
});

for (const sizes of [[16 * MiB], [16 * MiB, 16 * MiB]])
  test(`with parity, both may also be lost at each moment of the landing device's removal (data disks: ${sizes.length})`, async (t) => {
    const pool = await create({ sizes, helpers: { landing: 16 * MiB, meta: 16 * MiB, parity: 16 * MiB } });
    await pool.put('moved', bytesOf(1, 99 * KiB));
    await clean(pool);
    const cuts = [];
    for (const disk of pool.disks) disk.onCall = (kind) => kind === 'flush' && cuts.push(pool.snapshot());
    await pool.run(() => pool.admin.removeDisks(['landing'], quietly));
    await pool.wait(minuteMs);
    t.regex(JSON.stringify(pool.status.spare), /"meta"/);
    for (const [nth, { disks, mount }] of cuts.entries()) {
      const hardDisks = disks.filter(({ path }) => !['landing', 'meta'].includes(path));
      const next = await mount({ degraded: true, acceptLoss: true }, hardDisks);
      t.deepEqual(await next.wrongFiles(), [], `at flush ${nth}`);
    }
  });

const wrongWithoutSsd = async (pool, expected) => Object.assign(await withoutSsd(pool), { expected }).wrongFiles();

test('the logs of a former head are kept while the spare index needs them', async (t) => {
  const pool = await DrivenPool.create({ sizes: [64 * MiB, 64 * MiB] });
  await pool.putMany('mail', 20, 20 * KiB);
  await pool.run(() => pool.admin.addDisks([pool.blankDisk('landing', 32 * MiB)], 'landing'));
  const earlier = new Map(pool.expected);
  t.true(await pool.isLogged('mail0'));
  await pool.run(async () => {
    let isCleaning = true;
    const cleaning = clean(pool).finally(() => (isCleaning = false));
    for (let nth = 0; isCleaning; nth++) await pool.put('db', bytesOf(nth, 4096)).then(() => pool.wait(20));
    await cleaning;
  });
  await pool.wait(5 * minuteMs);
  t.deepEqual(await wrongWithoutSsd(pool, earlier), []);
});

test('an SSD that answers no read does not spoil the state that the hard disks have', async (t) => {
  let pool = await create();
  await pool.put('doc', bytesOf(1, 600 * KiB));
  await clean(pool);
  const earlier = new Map(pool.expected);
  await pool.put('doc', bytesOf(2, 600 * KiB));
  pool = await pool.remount();
  await pool.extentsOf('doc');
  pool.diskAt('landing').faults.failedRead = 1;
  await pool.wait(25 * hourMs);
  await t.throwsAsync(clean(pool), { message: /keep the state/ });
  await pool.run(() => pool.admin.scrub(quietly)).catch(quietly);
  t.deepEqual(await wrongWithoutSsd(pool, earlier), []);
});

test('a spare index that needs the SSD is made whole by the end of a command, or by the next mount', async (t) => {
  const pool = await create();
  await pool.put('db', bytesOf(1, MiB));
  await pool.run(() => pool.admin.scrub(quietly));
  t.deepEqual(await wrongWithoutSsd(pool, pool.expected), []);
  await pool.put('db', bytesOf(2, MiB));
  await pool.run(() => pool.engine.checkpointer.run({ spare: 'now' }));
  const after = await pool.crash();
  await after.wait(minuteMs);
  t.deepEqual(await wrongWithoutSsd(after, pool.expected), []);
});

test('the pool opens without its SSD although parity has to stand in for its only data disk', async (t) => {
  const pool = await create({ sizes: [64 * MiB], ...shapes.parity });
  await pool.putMany('old', 3, MiB);
  await clean(pool);
  await pool.close();
  const after = await pool.crashWith({ without: ['landing', 'disk0'], acceptLoss: true });
  await after.put('new', bytesOf(1, 9000));
  await after.run(() => after.admin.removeDisks([missingDisks], quietly).catch(quietly));
  await after.run(() => after.admin.replaceDisk(undefined, after.blankDisk('new', 64 * MiB), quietly));
  await after.run(() => after.admin.removeDisks([missingDisks], quietly).catch(quietly));
  await after.run(() => after.admin.scrub(quietly));
  t.deepEqual([await after.faults(), after.status.problems], [[], []]);
});

test('rot on the SSD wakes no disk day after day', async (t) => {
  let pool = await create();
  await pool.put('bad', bytesOf(1, 600 * KiB));
  const offset = await pool.offsetOf('bad');
  pool = await pool.remount();
  pool.diskAt('landing').rot(offset);
  await pool.wait(49 * hourMs);
  const wakes = wakesOf(pool);
  await pool.wait(49 * hourMs);
  t.deepEqual([wakes, pool.status.damagedFiles], [[], 1]);
});

test('pinned files are on flash after a copy, a new SSD, and a removal of the SSD', async (t) => {
  const pool = await create({ helpers: { landing: 64 * MiB } });
  await makePinned(pool, 'db');
  const isOnFlash = async (name) => {
    await pool.wait(minuteMs);
    const [{ bytes, cachedBytes }] = await pool.run(async () => pool.admin.locate({ list: await pool.inoOf(name) }));
    return cachedBytes === bytes;
  };
  await pool.put('plain', bytesOf(1, 2 * MiB));
  await clean(pool);
  await pool.clone('plain', 'db/copy');
  t.true(await isOnFlash('db/copy'));
  await pool.run(() => pool.admin.replaceDisk('landing', pool.blankDisk('second', 64 * MiB), quietly));
  t.true(await isOnFlash('db/copy'));
  await pool.put('db/new', bytesOf(2, MiB));
  await pool.run(() => pool.admin.removeDisks(['second'], quietly));
  await pool.run(() => pool.admin.addDisks([pool.blankDisk('third', 64 * MiB)], 'landing'));
  t.true(await isOnFlash('db/new'));
});

test('a bad sector that takes a header strands no sound file on the SSD', async (t) => {
  let pool = await create();
  await pool.run(() => pool.putMany('f', 20, 10_000, { sync: false }));
  pool = await pool.remount();
  pool.diskAt('landing').breakSector(await pool.offsetOf('f2'));
  const damaged = await (await pool.crash()).wrongFiles();
  await clean(pool);
  t.deepEqual(await wrongWithoutSsd(pool, pool.expected), damaged);
});

/** The hard disks have the `earlier` version of a file, and the later one has rotted on the SSD. */
async function withRottenRewrite() {
  let pool = await create();
  await pool.put('doc', bytesOf(1, 600 * KiB));
  await clean(pool);
  const earlier = new Map(pool.expected);
  await pool.put('doc', bytesOf(2, 600 * KiB));
  pool = await pool.remount();
  for (const { blob } of await pool.extentsOf('doc'))
    pool.diskAt('landing').spoil(diskOffsetOf(blob.address), blob.length, 'rot');
  return { pool, earlier };
}

test('an SSD whose data is garbage costs the hard disks nothing, whatever is typed', async (t) => {
  const { pool, earlier } = await withRottenRewrite();
  const { admin } = pool;
  await pool.run(() => admin.scrub(quietly));
  for (const command of [
    () => admin.removeDisks(['landing'], quietly),
    () => admin.addDisks([pool.blankDisk('new', 64 * MiB)]),
  ])
    await t.throwsAsync(pool.run(command), { message: /keep the state/ });
  pool.disks.pop();
  await pool.wait(25 * hourMs);
  t.deepEqual(await wrongWithoutSsd(pool, earlier), []);
  await pool.remove('doc');
  await clean(pool);
  t.is(await (await withoutSsd(pool)).get('doc'), undefined);
});

test('a pool that goes back to its spare index begins its scrub again', async (t) => {
  let pool = await create();
  await pool.putMany('film', 8, 4 * MiB);
  await clean(pool);
  await pool.run(() => pool.admin.scrub(quietly, { forSeconds: 0.01 }));
  pool = await pool.remount();
  t.truthy(pool.status.scrub.unfinished);
  const { scrub, problemDetails } = (await withoutSsd(pool)).status;
  t.deepEqual([scrub.unfinished, problemDetails.at(-1).code], [null, 'scrub-needed']);
});

test('a lone SSD that has shown a fault gets no partial spare index, across a mount too', async (t) => {
  const { pool: first, earlier } = await withRottenRewrite();
  let pool = first;
  await t.throwsAsync(pool.get('doc'));
  pool = await pool.remount();
  await pool.run(() => pool.engine.checkpointer.run({ spare: 'now' }));
  await pool.wait(minuteMs);
  t.true(pool.status.problemDetails.some(({ code }) => code === 'spare-behind'));
  t.deepEqual(await wrongWithoutSsd(pool, earlier), []);
});

test('moves go on after a clock that was ahead has been set right', async (t) => {
  const pool = await create();
  const { clock } = pool.host;
  const wallMs = clock.wallMs.bind(clock);
  clock.wallMs = () => wallMs() + 365 * 24 * hourMs;
  await pool.put('first', bytesOf(1, 9000));
  await clean(pool);
  clock.wallMs = wallMs;
  await pool.put('second', bytesOf(2, 9000));
  await pool.wait(25 * hourMs);
  t.deepEqual(await rolesOf(pool, 'second'), ['data']);
});

for (const [name, helpers] of Object.entries({ 'a lone SSD': {}, 'a pair': { secondLanding: 32 * MiB } })) {
  test(`the last good move outlasts ${name} that ails, until the damage is dealt with`, async (t) => {
    let pool = await create({ helpers });
    await pool.put('doc', bytesOf(1, 600 * KiB));
    await clean(pool);
    const earlier = new Map(pool.expected);
    await pool.put('doc', bytesOf(2, 600 * KiB));
    await pool.put('new', bytesOf(3, 9000));
    pool = await pool.remount();
    const without = pool.disks.map(({ path }) => path).filter((path) => /landing/i.test(path));
    const wrong = async (expected) =>
      Object.assign(await pool.crashWith({ without, acceptLoss: true }), { expected }).wrongFiles();
    for (const { blob } of await pool.extentsOf('doc'))
      for (const path of without) pool.diskAt(path).spoil(diskOffsetOf(blob.address), blob.length, 'rot');
    await t.throwsAsync(clean(pool));
    await pool.run(() => pool.admin.clearErrors());
    pool = await pool.remount();
    await pool.run(() => pool.engine.checkpointer.run({ spare: 'now' }));
    t.deepEqual(await wrong(earlier), []);
    await pool.remove('doc');
    await pool.wait(minuteMs);
    t.deepEqual([await wrong(pool.expected), pool.status.problems], [[], []]);
  });
}

test('removing the SSD reads back from the hard disk, and takes no cache for it', async (t) => {
  const pool = await create({ helpers: { landing: 64 * MiB } });
  await pool.put('small', bytesOf(1, 100 * KiB));
  const disk = pool.diskAt('disk0');
  disk.onWrite = (offset, bytes) => void (bytes >= 100 * KiB && disk.spoil(offset + 64 * KiB, 512, 'stuck'));
  await pool.run(() => pool.admin.removeDisks(['landing'], quietly)).catch(quietly);
  const after = await pool.crashWith({ without: pool.states.landing ? [] : ['landing'], degraded: false });
  t.deepEqual(await after.wrongFiles(), []);
});

/** A film lies on the SSD, and a sector of the place that a move would give it does not keep writes. */
async function withStuckTarget(helpers, move) {
  const [dry, pool] = [await create({ helpers }), await create({ helpers })];
  for (const it of [dry, pool]) await it.put('film', bytesOf(1, 2 * MiB));
  await move(dry);
  const [{ link }] = await dry.placesOf('film');
  pool.diskAt(link.name).spoil((await dry.offsetOf('film')) + 20 * KiB, 512, 'stuck');
  return pool;
}

async function withBadHardDisk() {
  const pool = await create();
  await pool.putMany('doc', 5, 600 * KiB);
  const { members, areas, geometry } = pool.engine.allocator.heads.filling;
  for (let area = 0; area < geometry.areas / 2; area++)
    if (areas.use[area] === Use.free && !geometry.isLog(area))
      members[0].drive.disk.spoil(diskOffsetOf(geometry.startOf(area)), geometry.segmentBytes, 'stuck');
  return pool;
}

test('a read-back does not believe a parity disk, which may leave with the same command', async (t) => {
  const leaving = ['landing', 'parity'];
  const remove = (pool) => pool.run(() => pool.admin.removeDisks(leaving, quietly));
  const pool = await withStuckTarget(shapes.parity.helpers, remove);
  await remove(pool);
  await pool.close();
  t.deepEqual(await (await pool.crashWith({ without: leaving, degraded: false })).wrongFiles(), []);
});

test('once a hard disk has failed a read-back, the moves that follow unasked are read back too', async (t) => {
  let pool = await withBadHardDisk();
  await t.throwsAsync(clean(pool), { message: /does not read back/ });
  pool = await pool.remount();
  await pool.wait(2 * hourMs);
  t.deepEqual(await (await pool.remount()).wrongFiles(), []);
});

test('an error that the SSD once had does not make it the culprit when a hard disk stops the move', async (t) => {
  const pool = await withBadHardDisk();
  pool.engine.chain.noteFault(pool.engine.chain.landing.members[0], 'read');
  await t.throwsAsync(clean(pool), { message: /does not read back/ });
  t.notThrows(() => pool.engine.lander.requireEmptied());
});

test('pinning a file again does not count it twice', async (t) => {
  const pool = await create();
  await pool.put('film', bytesOf(1, MiB));
  await clean(pool);
  const [ino, counts] = [await pool.inoOf('film'), []];
  for (let round = 0; round < 2; round++) {
    await pool.run(async () => pool.files.setxattr(ino, pinXattr, '1', 0, root));
    await pool.wait(minuteMs);
    counts.push(pool.status.landing.pinnedBytes);
  }
  t.true(counts[0] >= MiB);
  t.is(counts[1], counts[0]);
});

test('a power cut does not forget that a move has failed', async (t) => {
  const pool = await withBadHardDisk();
  await t.throwsAsync(clean(pool), { message: /does not read back/ });
  t.not((await pool.crash()).engine.spare.landingTrouble, undefined);
});

test('a command that waits for the daily move is cancelled without waiting for its end', async (t) => {
  const pool = await create({ options: { spareAgeSeconds: 300 }, helpers: { landing: 128 * MiB } });
  await pool.putMany('film', 30, MiB);
  pool.diskAt('landing').delaysMs.read = 20_000;
  await pool.run(async () => {
    while (!pool.engine.lander.occasion) await pool.wait(1000);
    const cleaning = t.throwsAsync(clean(pool), { message: /cancelled/ });
    await pool.wait(1000);
    await pool.admin.cancel();
    await cleaning;
  });
  t.is(pool.status.landing.moves, 0);
});
