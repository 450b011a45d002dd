// Atomic recovery units, on the logical disk itself.
import test from 'ava';
import { attempt } from '../../journal/api/attempt.js';
import { keyOf, numberedKey } from '../../journal/api/keys.js';
import { maxListBytes } from '../../journal/api/logical-disk.js';
import { openJournal } from '../../journal/open.js';
import { bytesOf } from '../support/driven-pool.js';
import { formatDisks, KiB, MiB, nextHost, SimulatedPool } from '../support/simulated-pool.js';
import { auditSpace } from '../support/space-audit.js';

async function mount(host, found) {
  const disks = found.map((disk) => disk.afterPowerLoss(host));
  const journal = await host.clock.run(openJournal([...disks], { cacheBytes: MiB }, host));
  const run = (work) => host.clock.run(attempt(work));
  return {
    host,
    disks,
    journal,
    run,
    crash: () => mount(nextHost(host), disks),
    commit: (fill) =>
      run(() => {
        const aru = journal.begin('grow');
        fill(aru);
        aru.end();
      }),
    async read(list, offset, length, view = journal) {
      const into = Buffer.alloc(length, 0xa5);
      await run(() => view.read(list, offset, into));
      return into;
    },
  };
}

async function fresh() {
  const { host, disks } = await formatDisks({});
  return mount(host, disks);
}

const key = (id, n) => numberedKey(id, 1, n);
const valuesIn = (view, id) => view.scan(keyOf(id, 1), keyOf(id, 2), Infinity).map(({ value }) => value);

/** Gives a list one extent of 10 bytes in every 20. */
async function scatter({ journal, run }, list, count) {
  for (let nth = 0; nth < count; nth++) journal.write(list, 20 * nth, bytesOf(nth, 10), false, 'grow');
  await run(() => journal.syncAll());
}

test('an ARU sees its own changes and ended ones, but not those of another open ARU', async (t) => {
  const { journal, commit, run, read } = await fresh();
  const id = journal.allocateId();
  await commit((aru) => [1, 2].forEach((n) => aru.put(key(id, n), `old${n}`)));
  const [mine, other] = [journal.begin('grow'), journal.begin('grow')];
  mine.delete(key(id, 1));
  mine.put(key(id, 3), 'mine');
  mine.write(id, 1, Buffer.from('abcd'));
  mine.cut(id, 2, 3);
  other.put(key(id, 0), 'other');

  t.deepEqual(valuesIn(mine, id), ['old2', 'mine']);
  t.is(mine.get(key(id, 1)), undefined);
  t.deepEqual(valuesIn(other, id), ['other', 'old1', 'old2']);
  t.deepEqual(valuesIn(journal, id), ['old1', 'old2']);
  t.is(String(await read(id, 0, 6, mine)), '\0a\0cd\0');
  t.is(String(await read(id, 0, 6, other)), '\0'.repeat(6));

  await run(() => mine.end());
  t.deepEqual(valuesIn(other, id), ['other', 'old2', 'mine']);
  t.is(String(await read(id, 0, 6, other)), '\0a\0cd\0');
});

test('an abandoned ARU leaves no trace, in memory or on disk', async (t) => {
  const pool = await fresh();
  const { journal, disks, run, host } = pool;
  const id = journal.allocateId();
  await scatter(pool, id, 3);
  await host.clock.advance(30_000);
  const before = { space: journal.space(), writes: disks[0].counts.writes, data: await pool.read(id, 0, 60) };

  const aru = journal.begin('grow');
  aru.put(key(id, 1), 'never');
  aru.write(id, 0, bytesOf(9, 40 * KiB));
  aru.cut(id, 0, maxListBytes);
  aru.onEnd(() => t.fail('it never ends'));
  await run(() => journal.syncAll());
  await host.clock.advance(30_000);

  t.deepEqual({ space: journal.space(), writes: disks[0].counts.writes, data: await pool.read(id, 0, 60) }, before);
  const after = await pool.crash();
  t.is(await after.run(() => after.journal.get(key(id, 1))), undefined);
});

test('a crash at any moment leaves a prefix of the ARUs, each whole with its data', async (t) => {
  const { journal, host, disks, commit, run } = await fresh();
  const ids = [journal.allocateId(), journal.allocateId()];
  const dataOf = (version, id) => bytesOf(10 * version + id, 9000);
  const crashes = [];
  let acknowledged = 0;
  host.clock.betweenSteps = () => {
    const later = nextHost(host);
    crashes.push({ later, acknowledged, disks: disks.map((disk) => disk.afterPowerLoss(later)) });
  };
  for (let version = 1; version <= 8; version++) {
    await commit((aru) => {
      for (const id of ids) aru.write(id, 0, dataOf(version, id));
      // The fourth is too large for any record, so a checkpoint commits it.
      for (let n = 0; n < (version === 4 ? 150 : 1); n++) aru.put(key(ids[0], 1000 * version + n), 'x'.repeat(4000));
      aru.put(key(ids[1], version), `${version}`);
    });
    await run(() => journal.flush());
    acknowledged = version;
  }

  t.true(journal.admin.status().checkpoints > 0 && crashes.length > 20);
  for (const crash of crashes) {
    const after = await mount(crash.later, crash.disks);
    const versions = await after.run(() => valuesIn(after.journal, ids[1]));
    const last = versions.length;
    t.true(last >= crash.acknowledged && versions.every((version, nth) => +version === nth + 1));
    t.is((await after.run(() => valuesIn(after.journal, ids[0]))).length, last < 4 ? last : last + 149);
    for (const id of ids) t.true((await after.read(id, 0, 9000)).equals(last ? dataOf(last, id) : Buffer.alloc(9000)));
  }
});

test('an ARU with more data than a record can hold is refused whole', async (t) => {
  const { journal, commit } = await fresh();
  const id = journal.allocateId();
  const write = (bytes) => async () =>
    commit((aru) => {
      aru.put(key(id, bytes), 'stored');
      aru.write(id, 0, bytesOf(1, bytes));
    });
  await t.throwsAsync(write(journal.maxAruDataBytes + 1), { code: 'EFBIG' });
  t.deepEqual(valuesIn(journal, id), []);
  await write(journal.maxAruDataBytes)();
  t.deepEqual(valuesIn(journal, id), ['stored']);
});

test('a huge cut is a hole at once, and its freeing resumes after a crash', async (t) => {
  const pool = await fresh();
  const id = pool.journal.allocateId();
  await scatter(pool, id, 6000);
  await pool.commit((aru) => aru.cut(id, 20, maxListBytes));
  const kept = Buffer.concat([bytesOf(0, 10)], 120_000);
  t.deepEqual(await pool.read(id, 0, kept.length), kept);
  await pool.run(() => pool.journal.flush());

  const { journal, run, read, host } = await pool.crash();
  const storedBytes = async () => (await run(() => journal.admin.locate({ list: id })))[0].bytes;
  const unfreed = await storedBytes();
  t.true(unfreed > 10, 'the crash came in the middle');
  t.deepEqual(await read(id, 0, kept.length), kept);
  let freed = 0;
  journal.owner = {
    listChanged: (aru, list, addedBytes) => aru.onEnd(() => (freed -= addedBytes)),
    listClean() {},
    deleting: () => undefined,
  };
  await host.clock.advance(30_000);
  t.deepEqual([await storedBytes(), freed], [10, unfreed - 10]);
  t.deepEqual(await run(() => auditSpace(journal)), []);
});

for (const [order, cuts] of Object.entries({
  rising: [0, 12_000],
  falling: [12_000, 0],
})) {
  test(`two long cuts of one list in one ARU both take effect, in ${order} order`, async (t) => {
    const pool = await fresh();
    const id = pool.journal.allocateId();
    await scatter(pool, id, 1200);
    const expected = await pool.read(id, 0, 24_000);
    for (const from of cuts) expected.fill(0, from, from + 10_000);
    await pool.commit((aru) => cuts.forEach((from) => aru.cut(id, from, from + 10_000)));
    t.true(expected.equals(await pool.read(id, 0, 24_000)));
    await pool.host.clock.advance(30_000);
    t.true(expected.equals(await (await pool.crash()).read(id, 0, 24_000)));
  });
}

test('an id that a flushed ARU used is not given out again after a crash', async (t) => {
  const pool = await fresh();
  const id = pool.journal.allocateId();
  await pool.commit((aru) => aru.put(key(id, 0), 'taken'));
  await pool.run(() => pool.journal.flush());
  const { journal } = await pool.crash();
  t.true(journal.allocateId() > id);
  t.true(journal.epoch > pool.journal.epoch);
});

test('an ARU with data lets time pass while reads pin every empty log', async (t) => {
  const pool = await SimulatedPool.create();
  const { journal, host } = pool;
  await pool.run(() => journal.engine.checkpointer.request());
  const { areas, geometry } = journal.engine.chain.head;
  for (const log of areas.logs) if (log.cursor > 0) log.cursor = geometry.logBytes;
  const unpins = areas.logs.map((log) => areas.pin(log.area));
  host.clock.after(100, () => unpins.forEach((unpin) => unpin()));
  const list = journal.allocateId();
  let tries = 0;
  await pool.run(() =>
    attempt(() => {
      if (++tries > 1000) throw new Error('it spins without letting a timer fire');
      const aru = journal.begin('grow');
      aru.write(list, 0, Buffer.from('data'));
      aru.end();
    }),
  );
  const read = Buffer.alloc(4);
  await pool.run(() => attempt(() => journal.read(list, 0, read)));
  t.true(tries > 1);
  t.is(read.toString(), 'data');
});
