// An aged pool writes into the gaps between its live data, and loses nothing by it.
import test from 'ava';
import { blobBytesFor, decodeBlobHeader } from '../../journal/format/blob.js';
import { encodeBridge, HeaderWalk } from '../../journal/format/header-walk.js';
import { Use } from '../../layout/pool/areas.js';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { auditParity } from '../support/parity-audit.js';
import { Random } from '../support/random.js';
import { sealedFormat, testKey } from '../support/sealed.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const shapes = {
  'one disk': {},
  parity: { helpers: { parity: 128 * MiB } },
  encrypted: { format: sealedFormat, options: { key: testKey } },
};

const create = (shape = {}, options = {}) =>
  DrivenPool.create({ sizes: [128 * MiB], ...shape, options: { sort: 'never', ...shape.options, ...options } });

const large = new Random(9).bytes(24 * MiB);
let made = 0;
async function fill(pool, random, leftBytes) {
  while (pool.journal.space().freeBytes > leftBytes)
    await pool.put(`f${made}`, bytesOf(made++, random.between(20 * KiB, 100 * KiB)), { sync: false });
  await pool.run(() => pool.files.syncAll());
}

async function thin(pool, random) {
  for (const name of [...pool.expected.keys()]) if (random.chance(0.3)) await pool.remove(name);
}

async function aged(shape = {}, options = {}) {
  const [pool, random] = [await create(shape, options), new Random(1)];
  await fill(pool, random, 8 * MiB);
  await thin(pool, random);
  return pool.remount();
}

/** The live blobs that the headers of their segments do not lead to. */
const unreachableIn = (pool) =>
  pool.run(async () => {
    const { reverseMap, chain } = pool.engine;
    const missing = new Set();
    for await (const extents of reverseMap.extents()) for (const { blob } of extents) missing.add(blob.address);
    for (const link of chain.dataLinks)
      for (const area of [...link.areas.usedAs(Use.data), ...link.areas.usedAs(Use.log)])
        for await (const blobs of reverseMap.blobsIn(link.addressOfArea(area), link.areas.usedBytesOf(area), 'bulk'))
          for (const { address } of blobs) missing.delete(address);
    return [...missing];
  });

for (const [name, shape] of Object.entries(shapes)) {
  test(`${name}: a large file goes into the gaps of an aged pool, with next to no cleaning`, async (t) => {
    const pool = await aged(shape);
    await pool.put('large', large);
    t.true(pool.status.cleaner.cleanedBytes < MiB / 2 && pool.engine.allocator.gaps.takenBytes > 4 * MiB);
    t.deepEqual([await unreachableIn(pool), await pool.run(() => auditParity(pool.journal))], [[], []]);
    const after = await (name === 'parity' ? pool.crashWith({ without: ['disk0'], acceptLoss: true }) : pool.crash());
    t.deepEqual(await after.wrongFiles(), []);
  });
}

test('with nogaps the same file needs the cleaner', async (t) => {
  const pool = await aged({}, { fillsGaps: 'never' });
  await pool.put('large', large);
  t.true(pool.status.cleaner.cleanedBytes > 4 * MiB);
  t.is(pool.engine.allocator.gaps.takenBytes, 0);
});

test('the headers lead to every live blob, however often gaps are filled in part', async (t) => {
  const random = new Random(2);
  let pool = await create({ sizes: [64 * MiB] }, { fillsGaps: 'always' });
  let takenBytes = 0;
  for (let round = 0; round < 8; round++) {
    await fill(pool, random, random.between(6, 12) * MiB);
    takenBytes += pool.engine.allocator.gaps.takenBytes;
    await thin(pool, random);
    pool = await pool.remount();
    t.deepEqual(await unreachableIn(pool), []);
  }
  t.true(takenBytes > 32 * MiB);
  await pool.run(() => pool.admin.scrub(quietly));
  t.deepEqual([await pool.faults(), pool.status.problems], [[], []]);
});

test('a bridge leads to any place in the next block', (t) => {
  const block = Buffer.alloc(4096);
  for (const isSealed of [false, true]) {
    for (let next = 4097; next < 8192; next++) {
      encodeBridge(block, 0, next, isSealed);
      const walk = new HeaderWalk(0);
      while (walk.at < 4096)
        walk.step(blobBytesFor(decodeBlobHeader(block.subarray(walk.at), walk.at).length, isSealed));
      walk.step(undefined);
      if (walk.at !== next) t.fail(`${walk.at} is not ${next}`);
    }
  }
  t.pass();
});

/** One closed segment, whose second file has been deleted. */
async function withOneGap() {
  const pool = await create({}, { fillsGaps: 'never' });
  await pool.putMany('f', 4, 50 * KiB, { sync: false });
  await pool.run(() => pool.admin.clean(false, quietly));
  const [gone] = await pool.extentsOf('f1');
  await pool.remove('f1');
  const again = await pool.remount({ fillsGaps: 'always' });
  return { pool: again, ...again.engine.chain.placeOf(gone.blob.address) };
}

test('a gap is not given out while its segment is being read', async (t) => {
  const { pool, link, area } = await withOneGap();
  const { allocator, gapSurvey } = pool.engine;
  await pool.run(() => gapSurvey.catchUp());
  const unpin = link.areas.pin(area);
  t.is(allocator.gaps.take(link), undefined);
  unpin();
  t.is(allocator.gaps.take(link).area, area);
});

test('a segment whose extents change during a survey gets no gaps, even if its bytes add up', async (t) => {
  const { pool, link } = await withOneGap();
  const { reverseMap, usage, allocator, gapSurvey } = pool.engine;
  const [[first], [third]] = [await pool.extentsOf('f0'), await pool.extentsOf('f2')];
  // As if one had gone ahead of the scan, and the other behind it.
  const extents = reverseMap.extents.bind(reverseMap);
  reverseMap.extents = async function* () {
    for await (const step of extents()) {
      for (const sign of [1, -1]) usage.count(third, sign);
      yield step.map((it) => (it.blob.address === third.blob.address ? first : it));
    }
  };
  await pool.run(() => gapSurvey.catchUp());
  t.is(allocator.gaps.knownBytesOn(link), 0);
});

test('behind a landing link, gaps are filled only once the spare does without what lay there', async (t) => {
  const random = new Random(3);
  const pool = await create({ helpers: { landing: 32 * MiB } }, { fillsGaps: 'always' });
  const clean = () => pool.run(() => pool.admin.clean(false, quietly));
  const { allocator, chain, gapSurvey } = pool.engine;
  const [link] = chain.dataLinks;
  await fill(pool, random, 80 * MiB);
  await clean();
  await thin(pool, random);
  await pool.run(() => gapSurvey.catchUp());
  t.deepEqual([allocator.gaps.knownBytesOn(link) > MiB, allocator.gaps.bytesOn(link)], [true, 0]);
  for (const name of ['first', 'second']) {
    await pool.put(name, bytesOf(1, 4 * MiB));
    await pool.wait(2 * 86_400_000);
  }
  t.true(allocator.gaps.takenBytes > MiB);
  t.deepEqual(await (await pool.crashWith({ without: ['landing'], acceptLoss: true })).wrongFiles(), []);
});

test('a file that is rewritten into a gap does not hide another from a read-back', async (t) => {
  let pool = await DrivenPool.create({ sizes: [2048 * MiB], options: { sort: 'never', fillsGaps: 'never' } });
  for (const [name, kib] of Object.entries({ rewritten: 600, a: 900, b: 901, gone: 800, last: 600 })) {
    await pool.put(name, bytesOf(kib + name.length, kib * KiB), { sync: false });
    await pool.wait(40_000);
  }
  await pool.remove('gone');
  pool = await pool.remount({ fillsGaps: 'always' });
  await pool.run(() => pool.engine.gapSurvey.catchUp());
  const [first, last] = [await pool.offsetOf('rewritten'), await pool.offsetOf('last')];
  const disk = pool.blankDisk('new', 2048 * MiB);
  let writing;
  disk.onCall = (kind, offset, bytes) => {
    if (writing || kind !== 'read' || first < offset || offset + bytes <= first) return;
    disk.rot(last + 100 * KiB);
    writing = pool.wait(0).then(() => pool.put('rewritten', bytesOf(77, 600 * KiB)));
  };
  await pool.run(() => pool.admin.replaceDisk('disk0', disk, quietly).then(() => writing));
  t.true(pool.engine.allocator.gaps.takenBytes > 0);
  t.deepEqual(await pool.wrongFiles(), []);
});
