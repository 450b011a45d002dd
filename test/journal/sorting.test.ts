// Workload Shifting: periods are merged, pending work outlasts a mount, and an idle pool sorts unasked, within a bound.
import test from 'ava';
import { isFragmented } from '../../journal/policies/fragmentation.js';
import { bytesOf, DrivenPool } from '../support/driven-pool.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const pieceBytes = 32 * KiB;
const minuteMs = 60_000;
const shift = { policy: 'shift', shiftBytes: 1024 * MiB } as const;
const poolOf = (links, options = {}) => DrivenPool.create({ sizes: Array(links).fill(64 * MiB), options });
const piecesOf = (pool, bytes) =>
  pool.host.random.shuffled(Array.from({ length: bytes / pieceBytes }, (_, nth) => nth * pieceBytes));
const isSorted = async (pool) =>
  !isFragmented(await pool.extentsOf('file'), pool.engine.chain.head.geometry.segmentBytes);

/** Each piece goes straight to a segment, as those of a torrent do. */
async function write(pool, offsets) {
  for (const at of offsets) {
    await pool.put('file', bytesOf(at, pieceBytes), { at, sync: false });
    await pool.run(() => pool.files.syncAll());
  }
}

/** Ends a period. The sorting goes on in the background. */
function endPeriod(pool) {
  const { chain, rotation, sorter } = pool.engine;
  const left = chain.head;
  return pool.run(() => rotation.moveTo(chain.after(left)[0]).then(() => sorter.sortLeftLink(left)));
}

for (const [sort, target] of [
  ['basic', 0],
  ['enhanced', 2],
] as const) {
  test(`sort=${sort} writes to link ${target}`, async (t) => {
    const pool = await poolOf(3, { ...shift, sort });
    await write(pool, piecesOf(pool, MiB));
    await endPeriod(pool);
    await pool.wait(5000);
    t.deepEqual([await isSorted(pool), await pool.namesOn(target)], [true, ['file']]);
  });
}

test("a period's part of a file is merged with what earlier ones left", async (t) => {
  const pool = await poolOf(4, shift);
  const pieces = piecesOf(pool, 2 * MiB);
  for (const part of [pieces.slice(0, 32), pieces.slice(32)]) {
    await write(pool, part);
    await endPeriod(pool);
    await pool.wait(5000);
  }
  t.true(await isSorted(pool));
  t.deepEqual(await pool.faults(), []);
});

test('a period, and the sorting after it, go on in the next mount', async (t) => {
  let pool = await poolOf(3, shift);
  await write(pool, piecesOf(pool, MiB));
  pool = await pool.remount();
  await endPeriod(pool);
  await pool.run(() => pool.files.fsyncDirectory());
  pool = await pool.crash();
  await pool.wait(5000);
  t.deepEqual([await isSorted(pool), pool.status.cleaner.sortedBytes], [true, MiB]);
  t.is((await pool.remount()).engine.sortQueue.leftLink, undefined);
});

for (const [when, between] of [
  ['at once', (pool) => pool],
  ['after a remount', (pool) => pool.remount()],
  ['after a crash', (pool) => pool.crash()],
] as const) {
  test(`an idle pool sorts a scattered file ${when}, and only once`, async (t) => {
    let pool = await poolOf(1);
    await write(pool, piecesOf(pool, 4 * MiB));
    t.false(await isSorted(pool));
    pool = await between(pool);
    await pool.wait(minuteMs);
    t.true(await isSorted(pool));
    await pool.wait(10 * minuteMs);
    t.deepEqual([pool.status.cleaner.sortedBytes, pool.engine.sortQueue.credits.size], [4 * MiB, 0]);
    t.deepEqual(await pool.faults(), []);
  });
}

test('a file that arrives slowly ends up sorted, and one that keeps changing is rewritten within a bound', async (t) => {
  const pool = await poolOf(1);
  const pieces = piecesOf(pool, 4 * MiB);
  for (let round = 0; round < 2; round++) {
    for (let nth = 0; nth < pieces.length; nth += 4) {
      await write(pool, pieces.slice(nth, nth + 4));
      await pool.wait(20_000);
    }
    if (round === 0) t.true(await isSorted(pool));
    t.true(pool.status.cleaner.sortedBytes <= 4 * pool.status.acceptedBytes);
  }
});

test('sorting wakes no disk, and goes on once a reader has', async (t) => {
  let pool = await poolOf(2, { idleSeconds: 30 });
  await write(pool, piecesOf(pool, 2 * MiB));
  await pool.run(() => pool.engine.rotation.moveTo(pool.engine.chain.link(1)));
  pool = await pool.remount();
  for (let seconds = 0; !pool.engine.chain.link(0).asleep && seconds < 200; seconds++) {
    pool.engine.lifecycle.activity.noteUse();
    await pool.wait(1000);
  }
  await pool.wait(10 * minuteMs);
  t.deepEqual([await isSorted(pool), pool.status.disks[0].spinUps], [false, 0]);
  await pool.get('file', 0, KiB);
  await pool.wait(minuteMs);
  t.true(await isSorted(pool));
});

test('sort=never leaves a file as it was written', async (t) => {
  const pool = await poolOf(1, { sort: 'never' });
  await write(pool, piecesOf(pool, 2 * MiB));
  await pool.wait(minuteMs);
  t.false(await isSorted(pool));
});
