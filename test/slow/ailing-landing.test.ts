// A fault of the landing device, or of a disk that it is emptied to, costs only what it touches, and is not hidden.
import test from 'ava';
import { pinXattr } from '../../fs/base/types.js';
import { messageOf } from '../../layout/base/errors.js';
import { Use } from '../../layout/pool/areas.js';
import { bytesOf, diskOffsetOf, DrivenPool, quietly, trace } from '../support/driven-pool.js';
import { KiB, MiB, root } from '../support/simulated-pool.js';

const hourMs = 3_600_000;
const shortDay = { spareAgeSeconds: 300 };

const create = ({ helpers = {}, options = {}, sizes = [64 * MiB, 64 * MiB] } = {}) =>
  DrivenPool.create({ sizes, helpers: { landing: 32 * MiB, ...helpers }, options: { idleSeconds: 30, ...options } });
const clean = (pool) => pool.run(() => pool.admin.clean(false, quietly));

async function waitUntil(pool, condition) {
  for (let seconds = 0; !condition(); seconds++) {
    if (seconds > 3600) throw new Error(`waited an hour for ${condition}`);
    await pool.wait(1000);
  }
}

async function wrongWithout(pool, without: string[], expected) {
  const next = await pool.crashWith({ without, acceptLoss: true });
  return Object.assign(next, { expected }).wrongFiles();
}

function spoilFreeAreas({ members, areas, geometry }, skippedBytes: number, bytes: number) {
  for (let area = 0; area < geometry.areas; area++) {
    if (areas.use[area] !== Use.free || geometry.isLog(area)) continue;
    members[0].drive.disk.spoil(diskOffsetOf(geometry.startOf(area)) + skippedBytes, bytes, 'stuck');
  }
}

/** The hard disks have the documents that `earlier` lists. */
async function withDocuments(plan = {}) {
  const pool = await create({ options: shortDay, ...plan });
  await pool.putMany('big', 12, MiB);
  await pool.putMany('doc', 5, 600 * KiB);
  await clean(pool);
  const earlier = new Map([...pool.expected].filter(([name]) => name.startsWith('doc')));
  return { pool, earlier, filling: pool.engine.allocator.heads.filling.name };
}

/** New versions of the files go bad on the SSD. */
async function spoilNewVersions(pool, files, how = 'stuck') {
  for (const [name] of files) await pool.put(name, bytesOf(2, 600 * KiB));
  await pool.putMany('pad', 4, MiB);
  for (const [name] of files) pool.diskAt('landing').spoil(await pool.offsetOf(name), 128 * KiB, how);
}

/** The next move finds that out. */
async function ail(pool, files) {
  await spoilNewVersions(pool, files);
  await waitUntil(pool, () => pool.engine.spare.landingTrouble);
}

/** Reads find that out, and no move has been tried. */
async function ailBetweenMoves(pool, files, how?) {
  await spoilNewVersions(pool, files, how);
  await pool.wrongFiles();
  await waitUntil(pool, () => pool.status.damagedFiles === files.size);
}

async function cancelAttaching(pool, path: string) {
  let cancelling;
  const cancelMidway = (_, done, total) => {
    if (done > 0 && done < total) cancelling ??= pool.admin.cancel();
  };
  await pool.run(() => pool.admin.attachDisk(path, pool.blankDisk('new', 64 * MiB), cancelMidway));
}

const pin = (pool, name: string) =>
  pool.run(async () => pool.files.setxattr(await pool.inoOf(name), pinXattr, '1', 0, root));

/** Returns a list that gets the offset of each write to the SSD's cache from now on. */
function cacheWritesOf(pool) {
  const offsets = [];
  pool.diskAt('landing').onWrite = (offset) => {
    if (offset > pool.engine.chain.landing.geometry.diskBytes) offsets.push(offset);
  };
  return offsets;
}

test('a disk job that is running when the SSD begins to ail stops, and leaves the last good move', async (t) => {
  const { pool, earlier, filling } = await withDocuments();
  const { delaysMs } = pool.diskAt(filling);
  const said = await pool.run(async () => {
    delaysMs.read = 60_000;
    const removing = pool.admin.removeDisks([filling], quietly).catch((error) => error.message);
    await pool.wait(20_000);
    await ail(pool, earlier);
    delaysMs.read = 0;
    return removing;
  });
  t.deepEqual(await wrongWithout(pool, ['landing'], earlier), []);
  t.regex(said, /has stopped. Data on landing cannot be read/);
});

test('a disk job that a mount would take up leaves the last good move while the SSD ails', async (t) => {
  const { pool, earlier, filling } = await withDocuments();
  await t.throwsAsync(cancelAttaching(pool, filling), { message: /cancelled/ });
  await ail(pool, earlier);
  const after = await pool.remount();
  await after.wait(hourMs);
  t.deepEqual(await wrongWithout(after, ['landing'], earlier), []);
});

test('a disk job that would end before the next move leaves the last good move of an ailing SSD', async (t) => {
  const { pool, earlier, filling } = await withDocuments({ options: {} });
  const { delaysMs } = pool.diskAt(filling);
  const said = await pool.run(async () => {
    delaysMs.read = 60_000;
    const fresh = pool.blankDisk('new', 64 * MiB);
    const attaching = pool.admin.attachDisk(filling, fresh, quietly).catch((error) => error.message);
    await pool.wait(70_000);
    await ailBetweenMoves(pool, earlier);
    delaysMs.read = 0;
    return attaching;
  });
  t.deepEqual(await wrongWithout(pool, ['landing'], earlier), []);
  t.regex(said, /Data on landing cannot be read/);
});

test('a mount takes up no disk job at the cost of the last good move, although no move has failed yet', async (t) => {
  const { pool, earlier, filling } = await withDocuments({ options: {} });
  await t.throwsAsync(cancelAttaching(pool, filling), { message: /cancelled/ });
  await ailBetweenMoves(pool, earlier);
  const after = await pool.remount();
  await after.wait(600_000);
  t.deepEqual(await wrongWithout(after, ['landing'], earlier), []);
});

test('a parity build that a mount takes up leaves the last good move of an SSD that has rotted', async (t) => {
  const pool = await create({ sizes: [32 * MiB, 32 * MiB], helpers: { parity: 40 * MiB } });
  await pool.putMany('doc', 3, 600 * KiB);
  await clean(pool);
  await pool.run(() => pool.admin.addDisks([pool.blankDisk('second', 40 * MiB)], 'parity', quietly));
  const earlier = new Map(pool.expected);
  const blobs = [];
  for (const [name] of earlier) {
    await pool.put(name, bytesOf(2, 600 * KiB));
    for (const { blob } of await pool.extentsOf(name)) blobs.push(blob);
  }
  await pool.close();
  for (const { address, length } of blobs)
    pool.diskAt('landing').spoil(diskOffsetOf(address) + 4 * KiB, Math.max(1, length - 8 * KiB), 'rot');

  const after = await pool.crash();
  after.diskAt('second').hang(10_000);
  t.is((await after.wrongFiles()).length, 3);
  await after.wait(120_000);
  await after.close();
  t.deepEqual(await wrongWithout(after, ['landing'], earlier), []);
});

test('a scrub leaves alone the parity that the last good move needs', async (t) => {
  const pool = await create({ sizes: [32 * MiB, 32 * MiB], helpers: { parity: 40 * MiB } });
  await pool.putMany('doc', 3, 600 * KiB);
  await clean(pool);
  await pool.wait(60_000);
  const earlier = new Map(pool.expected);
  const [{ link }] = await pool.placesOf('doc1');
  const { blob } = (await pool.extentsOf('doc1')).find(({ blob }) => blob.length > 64 * KiB);
  for (const [name] of earlier) await pool.put(name, bytesOf(2, 600 * KiB));
  await pool.close();
  const ailing = await pool.crash();
  for (const [name] of earlier) {
    for (const { blob } of await ailing.extentsOf(name))
      ailing.diskAt('landing').spoil(diskOffsetOf(blob.address) + 4 * KiB, blob.length - 8 * KiB, 'rot');
  }
  ailing.diskAt(link.name).spoil(diskOffsetOf(blob.address) + 20 * KiB, 512, 'rot');

  const after = await ailing.remount();
  await clean(after).catch(quietly);
  t.regex(after.status.problems.join(), /spare index could not be refreshed/);
  t.deepEqual(await wrongWithout(after, ['landing', 'parity'], earlier), ['doc1: EIO']);
  await after.run(() => after.admin.scrub(quietly));
  await after.close();
  t.deepEqual(await wrongWithout(after, ['landing'], earlier), []);
});

test('a clean that is tried again copies no sound file onto the disk that did not read back', async (t) => {
  const pool = await create({ sizes: [32 * MiB, 32 * MiB] });
  for (let nth = 0; pool.engine.budget.space().freeBytes > 7 * MiB; nth++)
    await pool.put(`old${nth}`, bytesOf(nth, MiB));
  await clean(pool);
  await pool.putMany('new', 6, MiB);
  spoilFreeAreas(pool.engine.chain.link(1), 8 * KiB, 4 * KiB);
  await t.throwsAsync(clean(pool), { message: /disk1 does not read back/ });
  await clean(pool).catch(quietly);
  t.deepEqual(await pool.wrongFiles(), []);
});

test('with nospare too, status shows that the SSD cannot be emptied', async (t) => {
  const pool = await create({ options: { spare: false } });
  await pool.putMany('doc', 5, 600 * KiB);
  for (const link of pool.engine.chain.dataLinks) spoilFreeAreas(link, 0, link.geometry.segmentBytes);
  await t.throwsAsync(clean(pool), { message: /does not read back/ });
  t.regex(pool.status.problems.join(), /lies only on the landing device/);
});

test('with nospare, a pool that is mounted anew twice a day is still emptied', async (t) => {
  let pool = await create({ options: { spare: false } });
  await pool.put('doc', bytesOf(1, MiB));
  for (let mounts = 0; mounts < 3; mounts++) {
    await pool.wait(12 * hourMs);
    pool = await pool.remount();
  }
  t.is(pool.status.landing.onlyBytes, 0);
});

test('one bad sector in the flash cache ends neither the cache nor the pins', async (t) => {
  const pool = await create({ helpers: { secondLanding: 32 * MiB } });
  await pool.putMany('doc', 4, MiB);
  for (const [name] of pool.expected) await pin(pool, name);
  const cached = cacheWritesOf(pool);
  await clean(pool);
  const after = await pool.remount();
  await after.wait(hourMs);
  after.diskAt('landing').spoil(cached[5], 4096, 'unreadable');
  t.deepEqual(await after.wrongFiles(), []);
  t.true(after.diskAt('landing').counts.faults > 0);
  t.true(after.status.landing.cacheBytes > 0);
  t.false(after.status.warnings.some(({ code }) => code === 'too-much-pinned'));
});

test('a bad sector in the saved directory of the flash cache does not end the cache', async (t) => {
  const pool = await create();
  await pool.put('doc', bytesOf(1, MiB));
  await pin(pool, 'doc');
  await clean(pool);
  const { chain, store } = pool.engine;
  const directoryAt = chain.landing.geometry.diskBytes + store.flash.directoryOffset;
  await pool.close();
  pool.diskAt('landing').spoil(directoryAt, 4096, 'unreadable');
  const after = await pool.crash();
  await after.wait(hourMs);
  t.true(after.diskAt('landing').counts.faults > 0);
  t.true(after.status.landing.cacheBytes > 0);
  t.deepEqual(await after.wrongFiles(), []);
});

test('a scrub mends parity although the SSD has had an error that cost nothing', async (t) => {
  const first = await create({ helpers: { parity: 64 * MiB } });
  await first.put('pinned', bytesOf(1, MiB));
  await pin(first, 'pinned');
  await first.putMany('doc', 12, MiB);
  const [cached, onParity] = [cacheWritesOf(first), trace(first.diskAt('parity'))];
  await clean(first);
  const pool = await first.remount();
  pool.diskAt('landing').spoil(cached[5], 4096, 'unreadable');
  t.deepEqual(await pool.wrongFiles(), []);
  t.true(pool.engine.chain.landing.readFaults > 0);

  const large = onParity.filter(({ kind, bytes }) => kind === 'write' && bytes >= 64 * KiB);
  pool.diskAt('parity').spoil(large[large.length >> 1].offset + 8 * KiB, 4096, 'rot');
  await pool.run(() => pool.admin.scrub(quietly));
  t.is(pool.status.health, 'healthy');
  const degraded = await pool.crashWith({ without: [pool.engine.allocator.heads.filling.name] });
  t.deepEqual(await degraded.wrongFiles(), []);
});

test('a scrub that has given way to a disk command does not let it replace the last good move', async (t) => {
  const { pool, earlier, filling } = await withDocuments({ options: {} });
  const { delaysMs } = pool.diskAt(filling);
  const said = await pool.run(async () => {
    delaysMs.read = 60_000;
    const scrubbing = pool.admin.scrub(quietly);
    await pool.wait(30_000);
    const attaching = pool.admin.attachDisk(filling, pool.blankDisk('new', 64 * MiB), quietly).catch(messageOf);
    await waitUntil(pool, () => pool.status.job.activity === 'attaching a disk');
    await pool.wait(70_000);
    await spoilNewVersions(pool, earlier);
    delaysMs.read = 0;
    await scrubbing;
    return attaching;
  });
  t.deepEqual(await wrongWithout(pool, ['landing'], earlier), []);
  t.regex(said, /Data on landing cannot be read/);
});

test('an unmount during the last look of a disk job at the SSD leaves the last good move', async (t) => {
  const { pool, earlier, filling } = await withDocuments({ options: {} });
  const { delaysMs } = pool.diskAt(filling);
  const said = await pool.run(async () => {
    delaysMs.read = 60_000;
    const attaching = pool.admin.attachDisk(filling, pool.blankDisk('new', 64 * MiB), quietly).catch(messageOf);
    await pool.wait(70_000);
    await spoilNewVersions(pool, earlier);
    delaysMs.read = 0;
    pool.diskAt('landing').delaysMs.read = 1000;
    await waitUntil(pool, () => pool.engine.lander.occasion === 'command');
    await pool.wait(2000);
    await pool.admin.close();
    return attaching;
  });
  t.deepEqual(await wrongWithout(pool, ['landing'], earlier), []);
  t.regex(said, /being unmounted/);
});

test('clearing the errors of two SSDs that cannot read the same files leaves the last good move', async (t) => {
  const { pool, earlier } = await withDocuments({
    options: {},
    helpers: { parity: 64 * MiB, secondLanding: 32 * MiB },
  });
  await spoilNewVersions(pool, earlier);
  for (const [name] of earlier) pool.diskAt('secondLanding').spoil(await pool.offsetOf(name), 128 * KiB, 'stuck');
  t.is((await pool.wrongFiles()).length, earlier.size);
  await pool.wait(60_000);
  await pool.run(() => pool.admin.clearErrors());
  await pool.run(() => pool.admin.scrub(quietly));
  t.deepEqual(await wrongWithout(pool, ['landing', 'secondLanding'], earlier), []);
});

/** Starts `work` at the job's first read of `leastBytes` from a hard disk, and holds up such reads for 20 s. */
function interpose(pool, activity: string, work, leastBytes = 0) {
  let pause;
  for (const { drive } of pool.engine.chain.dataLinks.flatMap(({ members }) => members)) {
    const read = drive.read.bind(drive);
    drive.read = async (offset, into, reason) => {
      if (reason === 'job' && into.length >= leastBytes && pool.status.job?.activity === activity) {
        if (!pause) void work();
        await (pause ??= pool.wait(20_000));
      }
      return read(offset, into, reason);
    };
  }
}

const longJobs = {
  'a replacement by a smaller disk': {
    activity: 'replacing a disk',
    start: (pool, path) => pool.admin.replaceDisk(path, pool.blankDisk('new', 18 * MiB), quietly),
    strike: ailBetweenMoves,
  },
  'a replacement of the parity disk': {
    activity: 'replacing a disk',
    start: (pool) => pool.admin.replaceDisk('parity', pool.blankDisk('new', 64 * MiB), quietly),
  },
  'the build of a second parity': {
    activity: 'building parity',
    async start(pool) {
      await pool.admin.addDisks([pool.blankDisk('new', 64 * MiB)], 'parity', quietly);
      await pool.admin.buildParity(quietly);
    },
  },
};

for (const [job, { activity, start, strike = spoilNewVersions }] of Object.entries(longJobs)) {
  test(`${job} leaves the last good move of an SSD that goes bad meanwhile`, async (t) => {
    const { pool, earlier, filling } = await withDocuments({ options: {}, helpers: { parity: 64 * MiB } });
    interpose(pool, activity, () => strike(pool, earlier));
    const said = await pool.run(() => start(pool, filling).catch(messageOf));
    await pool.close();
    const strangers = pool.disks.map(({ path }) => path).filter((path) => !pool.states[path]);
    t.deepEqual(await wrongWithout(pool, ['landing', ...strangers], earlier), []);
    t.regex(said, /Data on landing cannot be read/);
  });
}

for (const [how, fault] of Object.entries({ rot: 'rot', stuck: 'bad sectors' })) {
  test(`a scrub during which reads find ${fault} on the SSD leaves the parity that the last good move needs`, async (t) => {
    const { pool: first, earlier, filling } = await withDocuments({ options: {}, helpers: { parity: 64 * MiB } });
    const { blob } = (await first.extentsOf('doc1')).find(({ blob }) => blob.length > 64 * KiB);
    const pool = await first.remount();
    pool.diskAt(filling).spoil(diskOffsetOf(blob.address) + 20 * KiB, 512, 'rot');
    interpose(pool, 'scrubbing', () => ailBetweenMoves(pool, earlier, how), 100 * KiB);
    await pool.run(() => pool.admin.scrub(quietly));
    t.is(pool.status.damagedFiles, earlier.size);
    await pool.close();
    t.deepEqual(await wrongWithout(pool, ['landing'], earlier), []);
  });
}

test('status lists the damaged files of an ailing SSD before the problems whose remedies wait for them', async (t) => {
  const { pool, earlier, filling } = await withDocuments();
  await t.throwsAsync(cancelAttaching(pool, filling), { message: /cancelled/ });
  await ail(pool, earlier);
  await pool.wait(60_000);
  const [first, ...others] = pool.status.problems;
  t.regex(first, /^5 files are damaged/);
  t.regex(others.join(), /new is out of date/);
});

test('new damage in a file that is listed already leaves the last good move of two SSDs', async (t) => {
  const ssds = ['landing', 'secondLanding'];
  const first = await create({ helpers: { secondLanding: 32 * MiB } });
  await first.put('image', bytesOf(1, 3 * MiB));
  await clean(first);
  first.diskAt(first.engine.allocator.heads.filling.name).spoil(await first.offsetOf('image'), 4096, 'rot');
  await first.run(() => first.admin.scrub(quietly));
  t.is(first.status.damagedFiles, 1);
  await first.put('image', bytesOf(2, MiB), { at: 2 * MiB });

  const pool = await first.remount();
  for (const { blob } of await pool.extentsOf('image')) {
    if (pool.engine.chain.placeOf(blob.address).link.role !== 'landing') continue;
    for (const ssd of ssds) pool.diskAt(ssd).spoil(diskOffsetOf(blob.address), blob.length, 'rot');
  }
  await t.throwsAsync(pool.get('image', 2 * MiB), { code: 'EIO' });
  await pool.wait(600_000);
  await pool.run(() => pool.admin.clearErrors());
  await pool.run(() => pool.admin.scrub(quietly));
  const after = await pool.crashWith({ without: ssds, acceptLoss: true });
  t.true((await after.get('image', 2 * MiB)).equals(bytesOf(1, 3 * MiB).subarray(2 * MiB)));
});
