// Scattered logs: what a sync costs, where its record goes, when logs are drained, and what recovery makes of them.
import test from 'ava';
import { DozeError } from '../../layout/base/errors.js';
import { O_DUR } from '../../fs/base/types.js';
import { dataAddressOf } from '../../journal/format/blob.js';
import { isWithin, minuteOfDay } from '../../journal/space/log-policy.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { bytesOf, diskOffsetOf, DrivenPool, quietly, trace } from '../support/driven-pool.js';
import { KiB, MiB } from '../support/simulated-pool.js';

/** Sixteen logs. */
const scattered = { sizes: [64 * MiB], format: { logBytes: 512 * KiB, groupBytes: 4 * MiB } };
const oDur = { flags: O_DUR };
const kindsOf = (calls) => calls.map(({ kind }) => kind);
const writtenBytes = (calls) => calls.reduce((sum, { kind, bytes }) => sum + (kind === 'write' ? bytes : 0), 0);

test('a small fsync is one write and one flush, and one with nothing new is none', async (t) => {
  const pool = await DrivenPool.create();
  const calls = trace(pool.disks[0]);
  await pool.put('mail', bytesOf(1, 4 * KiB));
  t.deepEqual(kindsOf(calls), ['write', 'flush']);
  await pool.run(async () => pool.files.fsync(await pool.inoOf('mail')));
  t.is(calls.length, 2);
  t.deepEqual(await (await pool.crash()).faults(), []);
});

test('callers who sync together share records', async (t) => {
  const pool = await DrivenPool.create();
  const calls = trace(pool.disks[0]);
  const tenant = async (_, nth) => {
    await pool.wait(nth);
    await pool.putMany(`tenant${nth}-`, 5, KiB);
  };
  await pool.run(() => Promise.all(Array.from({ length: 16 }, tenant)));
  t.true(kindsOf(calls).filter((kind) => kind === 'flush').length <= 12, 'for 80 syncs');
  t.deepEqual(await (await pool.crash()).faults(), []);
});

for (const [logPlacement, near] of [
  ['near', true],
  ['first', false],
] as const) {
  test(`with placement "${logPlacement}" a record ${near ? 'follows' : 'ignores'} a reader's arm`, async (t) => {
    let pool = await DrivenPool.create({ ...scattered, options: { logPlacement } });
    await pool.putMany('film', 30, MiB);
    pool = await pool.remount();
    const calls = trace(pool.disks[0]);
    for (const name of ['film28', 'film10', 'film20']) {
      await pool.get(name, 0, 4 * KiB);
      const arm = calls.at(-1).offset;
      await pool.put('mail', bytesOf(1, KiB));
      t.is(Math.abs(calls.findLast(({ kind }) => kind === 'write').offset - arm) <= 2.5 * MiB, near);
    }
  });
}

test('a sync is logged up to logged_write_size, and O_DUR data whatever its size', async (t) => {
  const pool = await DrivenPool.create({ options: { loggedWriteBytes: 32 * KiB } });
  await pool.put('at', bytesOf(1, 32 * KiB));
  await pool.put('over', bytesOf(2, 32 * KiB + 1));
  await pool.put('durable', bytesOf(3, MiB), oDur);
  for (const [name, logged] of Object.entries({ at: true, over: false, durable: true })) {
    t.is(await pool.isLogged(name), logged, name);
  }
  t.deepEqual(await (await pool.crash()).faults(), []);
});

test("one tenant's fsync pushes no other's bulk data, which is still committed in time", async (t) => {
  const pool = await DrivenPool.create({ options: { bufferBytes: 32 * MiB } });
  const calls = trace(pool.disks[0]);
  await pool.put('bulk', bytesOf(1, 3 * MiB), { sync: false });
  const tookMs = await pool.timed(() => pool.put('mail', bytesOf(2, KiB)));
  t.true(writtenBytes(calls) <= 16 * KiB);
  await pool.wait(5000 - tookMs);
  t.deepEqual(await (await pool.crash()).faults(), []);
});

test('a log that fills beside a reader is swapped, so that records stay near the arm', async (t) => {
  let pool = await DrivenPool.create(scattered);
  await pool.putMany('film', 8, MiB);
  pool = await pool.remount();
  await pool.get('film4', 0, 4 * KiB);
  await pool.put('first', bytesOf(1, 4 * KiB));
  const [{ link, area: hot }] = await pool.placesOf('first');
  for (let nth = 1; nth < 40; nth++) {
    await pool.get('film4', nth * 20 * KiB, KiB);
    await pool.put(`mail${nth}`, bytesOf(nth, KiB));
  }
  await pool.wait(3000);
  t.like(pool.status.logs, { swaps: 1, drainedBytes: 0 });
  t.true(await pool.isLogged('first'));
  t.not((await pool.placesOf('first'))[0].area, hot);
  t.true(link.areas.logAt(hot).cursor < 256 * KiB);
  t.deepEqual(await (await pool.crash()).faults(), []);
});

async function keepBusy(pool, seconds) {
  for (let second = 0; second < seconds; second += 2) {
    await pool.get('mail0');
    await pool.wait(2000);
  }
}

async function withMail(plan = {}) {
  const pool = await DrivenPool.create(plan);
  await pool.putMany('mail', 5, 10 * KiB);
  await pool.put('durable', bytesOf(1, 20 * KiB), oDur);
  return pool;
}

const mailDrained = { drainedBytes: 50 * KiB, oDurDrainedBytes: 0 };

test('logs are drained once the pool is idle and not before, and O_DUR data stays', async (t) => {
  const pool = await withMail();
  await keepBusy(pool, 60);
  t.is(pool.status.logs.drainedBytes, 0);
  await pool.wait(20_000);
  t.like(pool.status.logs, mailDrained);
  t.deepEqual([await pool.isLogged('mail0'), await pool.isLogged('durable')], [false, true]);
  t.deepEqual(await (await pool.crash()).faults(), []);
});

test('a busy pool is drained in its off-hours window', async (t) => {
  const now = new Date((await DrivenPool.create()).host.clock.wallMs());
  const fromMinute = (now.getHours() * 60 + now.getMinutes() + 2) % 1440;
  const pool = await withMail({ options: { drainAt: { fromMinute, toMinute: (fromMinute + 5) % 1440 } } });
  await keepBusy(pool, 100);
  t.is(pool.status.logs.drainedBytes, 0);
  await keepBusy(pool, 60);
  t.like(pool.status.logs, mailDrained);
});

test('the window may wrap round midnight', (t) => {
  const within = (fromMinute, toMinute) => [0, 60, 120, 1439].map((it) => isWithin({ fromMinute, toMinute }, it));
  t.deepEqual(within(60, 120), [false, true, false, false]);
  t.deepEqual(within(120, 60), [true, false, true, true]);
});

test('clean drains the logs', async (t) => {
  const pool = await withMail();
  await pool.run(() => pool.admin.clean(false, quietly));
  t.like(pool.status.logs, mailDrained);
  t.deepEqual(await pool.faults(), []);
});

test('mounting drains nothing, after a crash or an unmount', async (t) => {
  const crashed = await (await withMail()).crash();
  for (const pool of [await crashed.crash(), await crashed.remount()]) {
    t.true(pool.disks[0].counts.writtenBytes <= (2 * 4 + 2) * blockBytes, 'only two anchors and the label are written');
    t.true(await pool.isLogged('mail0'));
    t.true(pool.status.logs.oDurBytes >= 20 * KiB);
    t.deepEqual(await pool.faults(), []);
  }
});

test('logs that run short are drained under load, and O_DUR data is spared', async (t) => {
  const pool = await DrivenPool.create(scattered);
  await pool.put('durable', bytesOf(1, MiB), oDur);
  await pool.putMany('mail', 200, 60 * KiB);
  const { logs } = pool.status;
  t.true(logs.loggedBytes > logs.totalBytes && logs.drainedBytes > 0);
  t.is(logs.oDurDrainedBytes, 0);
  t.true(await pool.isLogged('durable'));
  t.deepEqual(await (await pool.crash()).faults(), []);
});

test('O_DUR files that are replaced in time are never drained', async (t) => {
  const pool = await DrivenPool.create(scattered);
  for (let roll = 0; roll < 30; roll++) {
    for (let nth = 0; nth < 8; nth++)
      await pool.put(`wal${roll}`, bytesOf(nth, 100 * KiB), { ...oDur, at: nth * 100 * KiB });
    if (roll > 0) await pool.remove(`wal${roll - 1}`);
  }
  await pool.wait(60_000);
  t.like(pool.status.logs, { loggedBytes: 30 * 800 * KiB, diedUndrainedBytes: 29 * 800 * KiB, drainedBytes: 0 });
  t.deepEqual(await (await pool.crash()).faults(), []);
});

test('O_DUR data is drained only when every log is full, and full logs fail no writer', async (t) => {
  const pool = await DrivenPool.create(scattered);
  const { logs } = pool.engine.chain.head.areas;
  let allWereFull = false;
  pool.host.clock.betweenSteps = () => {
    allWereFull ||= logs.every((log) => log.cursor > 256 * KiB);
    if (!allWereFull && pool.engine.drainer.oDurDrainedBytes > 0) t.fail('drained while a log had room');
  };
  await pool.putMany('wal', 200, 100 * KiB, oDur);
  t.true(pool.status.logs.oDurDrainedBytes > 0);
  t.deepEqual(await (await pool.crash()).faults(), []);
});

/** Syncs files a, b, c and d with a record each, and cuts the power. */
async function fourRecords(bytes = 20 * KiB) {
  const pool = await (await DrivenPool.create()).remount();
  const calls = trace(pool.disks[0]);
  for (const name of 'abcd') await pool.put(name, bytesOf(name.charCodeAt(0), bytes));
  const records = calls.filter(({ kind }) => kind === 'write').map(({ offset }) => offset);
  const dataOf = async (name) => diskOffsetOf(dataAddressOf((await pool.extentsOf(name))[0].blob));
  const { disks, mount } = pool.snapshot();
  return { disk: disks[0], mount, records, dataOf };
}

test('a torn last record is dropped without complaint, and never comes back', async (t) => {
  const { disk, mount, dataOf } = await fourRecords();
  disk.rot((await dataOf('d')) + 9000);
  let pool = await mount();
  t.deepEqual([await pool.faults(), pool.status.health, pool.host.warnings], [['d: missing'], 'healthy', []]);
  for (const name of 'ef') {
    await pool.put(name, bytesOf(1, KiB));
    pool = await pool.crash();
    t.deepEqual(await pool.faults(), ['d: missing']);
  }
});

test('a read that fails once does not make the last record pass for torn', async (t) => {
  const { disk, mount, dataOf } = await fourRecords();
  const place = await dataOf('d');
  const read = disk.read.bind(disk);
  const failed = new Set();
  disk.read = (offset, into) => {
    const fails = offset <= place && place < offset + into.length && !failed.has(`${offset} ${into.length}`);
    failed.add(`${offset} ${into.length}`);
    return fails ? Promise.reject(new DozeError('EIO', 'timeout')) : read(offset, into);
  };
  t.deepEqual(await (await mount()).faults(), []);
});

test('a last record with a bad sector counts, unless the rest of it is torn', async (t) => {
  for (const [torn, outcome] of [
    [false, 'd: EIO'],
    [true, 'd: missing'],
  ]) {
    const { disk, mount, dataOf } = await fourRecords();
    disk.breakSector((await dataOf('d')) + 6000);
    if (torn) disk.rot((await dataOf('d')) + 19_000);
    t.deepEqual(await (await mount()).faults(), [outcome]);
  }
});

for (const [damage, nth, bytes] of [
  ['rot', 1, 20 * KiB],
  ['breakSector', 1, 20 * KiB],
  ['rot', 1, 150 * KiB],
  ['breakSector', 0, 150 * KiB],
  ['rot', 0, 150 * KiB],
] as const) {
  test(`${damage} in both headers of record ${nth} (${bytes} bytes) makes the pool read-only until the loss is accepted`, async (t) => {
    const { disk, mount, records } = await fourRecords(bytes);
    for (const copy of [0, blockBytes]) disk[damage](records[nth] + copy + 30);
    const lost = [...'abcd'].slice(nth).map((name) => `${name}: missing`);
    const damaged = await mount();
    t.like(damaged.status, { readOnly: true, health: 'failed' });
    t.regex(damaged.status.problems[0], /accept_loss/);
    t.deepEqual(await damaged.wrongFiles(), lost);
    await t.throwsAsync(damaged.put('e', bytesOf(1, KiB)), { code: 'EROFS' });
    await damaged.close();
    t.is(disk.counts.writes, 0);

    let pool = await damaged.crash({ acceptLoss: true });
    // A record of the same size ends exactly where a given-up one begins.
    await pool.put('e', bytesOf(1, bytes));
    for (let crashes = 0; crashes < 2; crashes++) {
      pool = await pool.crash({ acceptLoss: false });
      t.deepEqual([await pool.faults(), pool.status.health], [lost, 'healthy']);
    }
  });
}

function laterWindow(pool) {
  const fromMinute = (minuteOfDay(pool.host.clock.wallMs()) + 1200) % 1440;
  return { fromMinute, toMinute: (fromMinute + 120) % 1440 };
}

test('with a window, an idle pool waits for it', async (t) => {
  const pool = await withMail({ options: { drainAt: laterWindow(await DrivenPool.create()) } });
  await pool.wait(3_600_000);
  t.is(pool.status.logs.drainedBytes, 0);
  await pool.wait(20 * 3_600_000);
  t.like(pool.status.logs, mailDrained);
});

test('logs that would not last until the window take only smaller writes', async (t) => {
  const pool = await DrivenPool.create({ ...scattered, options: { drainAt: laterWindow(await DrivenPool.create()) } });
  await pool.putMany('large', 100, 100 * KiB);
  await pool.putMany('small', 5, 2 * KiB);
  t.deepEqual(
    [await pool.isLogged('large0'), await pool.isLogged('large99'), await pool.isLogged('small4')],
    [true, false, true],
  );
  t.is(pool.status.logs.drainedBytes, 0);
});

test('each write to a busy image is logged or not by its own size', async (t) => {
  const pool = await DrivenPool.create({ sizes: [64 * MiB], options: { bufferBytes: 32 * MiB } });
  await pool.put('image', bytesOf(1, 8 * MiB));
  await pool.put('image', bytesOf(2, MiB), { at: MiB, sync: false });
  for (let nth = 0; nth < 100; nth++)
    await pool.put('image', bytesOf(nth, 4 * KiB), { at: 3 * MiB + nth * 16 * KiB, sync: nth === 99 });
  t.is(pool.status.logs.loggedBytes, 400 * KiB);
  t.deepEqual(await (await pool.crash()).faults(), []);
});
