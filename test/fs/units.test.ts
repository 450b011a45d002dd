// Units that stay open: what they see, when they conflict, and what becomes of their data.
import test from 'ava';
import { OpenPool } from '../../fs/library/pool.js';
import { bytesOf, DrivenPool } from '../support/driven-pool.js';
import { settle } from '../support/ordeals.js';
import { KiB, MiB, root } from '../support/simulated-pool.js';
import { findLeaks, walk } from '../support/walk.js';

const libraryOf = ({ files }) => new OpenPool(files, root, async () => {});
const leaksOf = (driven) =>
  driven.run(() => settle(driven.pool).then(async () => findLeaks(await walk(driven.journal))));

function unitTest(title, body, plan = {}) {
  test(title, async (t) => {
    const driven = await DrivenPool.create(plan);
    const pool = libraryOf(driven);
    await driven.run(async () => {
      await pool.writeFile('a', 'old a');
      await pool.writeFile('b', 'old b');
      await body(t, pool, driven);
    });
    t.deepEqual([await leaksOf(driven), await driven.faults()], [[], []]);
  });
}

unitTest('a unit reads its own changes, and nobody else does until it ends', async (t, pool) => {
  const [unit, other] = [pool.begin(), pool.begin()];
  await unit.mkdir('d');
  await unit.writeFile('d/new', 'fresh');
  await unit.writeFile('a', '+', { flag: 'a' });
  await unit.rename('b', 'd/b');
  await unit.setXattr('d/new', 'user.x', '1');
  await unit.truncate('d/b', 3);
  await t.throwsAsync(unit.mkdir('d'), { code: 'EEXIST' });
  const look = async (it) => [
    await it.readdir('d'),
    ...(await Promise.all(['d/new', 'a', 'd/b'].map((path) => it.readFile(path, 'utf8')))),
    (await it.stat('d/new')).ino,
  ];
  const own = await look(unit);
  t.deepEqual(own.slice(0, 4), [['new', 'b'], 'fresh', 'old a+', 'old']);
  for (const it of [pool, other])
    t.deepEqual([await it.readdir('/'), await it.readFile('a', 'utf8')], [['a', 'b'], 'old a']);
  await other.abort();
  await unit.end();
  t.deepEqual([await look(pool), String(await pool.getXattr('d/new', 'user.x'))], [own, '1']);
  await t.throwsAsync(unit.readFile('a'), { code: 'EBADF' });
  await t.throwsAsync(unit.end(), { code: 'EBADF' });
  await unit.abort();
});

for (const [what, first, second, conflicts] of [
  ['write one file', (it) => it.writeFile('a', '1'), (it) => it.writeFile('a', '2'), true],
  ['write and read one file', (it) => it.writeFile('a', '1'), (it) => it.readFile('a'), true],
  ['make one name', (it) => it.mkdir('n'), (it) => it.writeFile('n', '2'), true],
  ['delete and write one file', (it) => it.unlink('a'), (it) => it.writeFile('a', '2'), true],
  ['add to and list one directory', (it) => it.mkdir('n'), (it) => it.readdir('/'), true],
  ['write two files', (it) => it.writeFile('a', '1'), (it) => it.writeFile('b', '2'), false],
  ['make two names in one directory', (it) => it.mkdir('n'), (it) => it.writeFile('m', '2'), false],
  ['read one file', (it) => it.readFile('a'), (it) => it.readFile('a'), false],
]) {
  unitTest(`two units that ${what} ${conflicts ? 'conflict' : 'both end'}`, async (t, pool) => {
    const [earlier, later] = [pool.begin(), pool.begin()];
    await second(later);
    await later.writeFile('mark', '');
    await first(earlier);
    await earlier.end();
    if (conflicts) await t.throwsAsync(later.end(), { code: 'EAGAIN' });
    else await later.end();
    t.is((await pool.readdir('/')).includes('mark'), !conflicts);
  });
}

unitTest('a plain write conflicts too, and a listing shows what others have added', async (t, pool) => {
  const unit = pool.begin();
  await unit.writeFile('mine', '');
  await pool.writeFile('theirs', '');
  t.deepEqual((await unit.readdir('/')).sort(), ['a', 'b', 'mine', 'theirs']);
  await unit.readFile('a');
  await pool.writeFile('a', 'new');
  await t.throwsAsync(unit.end(), { code: 'EAGAIN' });
});

async function writeLarge(unit, path, mebibytes, flags = 'w') {
  const file = await unit.open(path, flags);
  for (let nth = 0; nth < mebibytes; nth++) await file.write(bytesOf(nth, MiB), nth * MiB + 100);
}

unitTest(
  "a unit's data reaches the disks early, and is free again after an abort",
  async (t, pool, driven) => {
    const before = driven.status.freeBytes;
    const unit = pool.begin();
    await writeLarge(unit, 'large', 40);
    t.true(driven.disks[0].counts.writtenBytes > 35 * MiB && driven.engine.buffer.bytes <= 4 * MiB);
    await unit.abort();
    await settle(driven.pool);
    t.true(driven.status.freeBytes > before - 100 * KiB);
  },
  { sizes: [64 * MiB] },
);

test('a crash at any moment leaves all of a large unit or none, read-only too, and no leak', async (t) => {
  const driven = await DrivenPool.create({ sizes: [48 * MiB] });
  const old = bytesOf(99, 5 * MiB);
  await driven.put('old', old);
  const written = Buffer.concat([0, 1, 2].map((nth) => bytesOf(nth, MiB)));
  const changed = Buffer.concat([old.subarray(0, 100), written, old.subarray(100 + 3 * MiB)]);
  const crashes = [];
  driven.disks[0].onWrite = () => crashes.push(driven.snapshot());
  await driven.run(async () => {
    const unit = libraryOf(driven).begin();
    await writeLarge(unit, 'old', 3, 'r+');
    await writeLarge(unit, 'new', 3);
    // So that records are written while the data is being copied down.
    const syncing = (async () => {
      for (let nth = 0; nth < 40; nth++) await driven.wait(10).then(() => driven.journal.flush());
    })();
    await Promise.all([unit.end(), syncing]);
  });
  const seen = new Set();
  for (const crash of crashes) {
    let pool = await crash.mount({ readOnly: true });
    const hasEnded = (await pool.inoOf('new')) !== undefined;
    seen.add(`${hasEnded} ${pool.files.inodes.overlays.has(await pool.inoOf('old'))}`);
    pool.expected = new Map(
      hasEnded
        ? [
            ['old', changed],
            ['new', Buffer.concat([Buffer.alloc(100), written])],
          ]
        : [['old', old]],
    );
    t.deepEqual(await pool.wrongFiles(), []);
    pool = await pool.crash({ readOnly: false });
    await pool.put('old', bytesOf(5, KiB), { at: 2 * MiB });
    await pool.wait(5000);
    t.deepEqual([await pool.faults(), await leaksOf(pool)], [[], []]);
  }
  t.deepEqual([...seen].sort(), ['false false', 'true false', 'true true']);
});
