// Invariants 4 and 14 with parity: faults in different blocks are each repaired, and status tells of what is not.
import test from 'ava';
import { DozeError } from '../../layout/base/errors.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { labelRegionBytes } from '../../layout/format/geometry.js';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { auditParity } from '../support/parity-audit.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const source = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB, 32 * MiB], helpers: { parity: 32 * MiB } });
await source.fillUpTo(2);
await source.wait(30_000);
const [onFirst, onSecond] = [await source.namesOn(0), await source.namesOn(1)];
/** It shares a group with the first disk, where a file with a plain copy would need no parity. */
let victim, victimAt;
for (victim of onSecond.slice(onSecond.length >> 1)) {
  victimAt = (await source.offsetOf(victim)) + 8 * KiB;
  const block = { start: victimAt - labelRegionBytes, end: victimAt - labelRegionBytes + 1 };
  const { map } = source.engine.protection.disks[0];
  if (source.engine.chain.dataColumns.slice(0, 2).every(({ key }) => map.shareOf(key).covered.overlaps(block))) break;
}
await source.close();

const scrub = (pool) => pool.run(() => pool.admin.scrub(quietly));

async function isProtectedOnceScrubbed(t, pool) {
  await scrub(pool);
  t.deepEqual(
    [pool.status.problems, await pool.faults(), await pool.run(() => auditParity(pool.journal))],
    [[], [], []],
  );
}

/** Fails the reads that `fails` picks. */
function failReads(disk, fails) {
  const read = disk.read.bind(disk);
  disk.read = (offset, into) =>
    fails(offset, into.length) ? Promise.reject(new DozeError('EIO', 'a passing error')) : read(offset, into);
}

for (const [fault, cause] of Object.entries({
  rot: (disk, at) => disk.rot(at),
  'a bad sector': (disk, at) => disk.breakSector(at),
  'one failed read'(disk, at) {
    let count = 0;
    failReads(disk, (offset, bytes) => offset <= at && at < offset + bytes && count++ === 0);
  },
})) {
  test(`${fault} in dead data leaves rot elsewhere in its group repairable`, async (t) => {
    const pool = await source.crash();
    const { unitBytes } = pool.engine.protection.disks[0].map.plan;
    pool.diskAt('disk1').rot(victimAt);
    for (const name of onFirst) await pool.remove(name);
    cause(pool.diskAt('disk0'), labelRegionBytes + ((victimAt - labelRegionBytes) ^ (unitBytes / 2)));
    await pool.run(() => pool.admin.clean(false, quietly));
    await isProtectedOnceScrubbed(t, pool);
  });
}

/** `echoToo` also damages the first block of the echo, without which none of it counts. */
async function withoutBothHeaders(echoToo) {
  const before = await source.crash();
  const { tip, echo } = before.engine.protection.disks[0].log;
  const places = [tip.offset, tip.offset + blockBytes];
  if (echoToo) places.push(before.engine.protection.disks[0].map.plan.startOf(echo.slots[0]));
  await before.putMany('late', 2, MiB);
  await before.close();
  for (const place of places) before.diskAt('parity').rot(labelRegionBytes + place + 20);
  return before;
}

test("damage to both headers of an entry in the parity disk's log costs nothing, even with a disk lost", async (t) => {
  const before = await withoutBothHeaders(false);
  t.deepEqual(await (await before.crashWith({ without: ['disk2'] })).wrongFiles(), []);
});

test("damage to an entry's headers and its echo does not pass for the end of the log", async (t) => {
  const pool = await (await (await withoutBothHeaders(true)).crash()).crash();
  t.regex(pool.status.problems.join(), /parity may be wrong or missing; run dozefs scrub/);
  await isProtectedOnceScrubbed(t, pool);
});

test('blocks that could not be read while parity was built are not taken for protected', async (t) => {
  const pool = await source.crash();
  await pool.run(() => pool.admin.removeDisks(['parity'], quietly));
  await pool.run(() => pool.admin.addDisks([pool.blankDisk('new', 32 * MiB)], 'parity'));
  let isFailing = true;
  failReads(pool.diskAt('disk1'), (offset, bytes) => isFailing && offset <= victimAt && victimAt < offset + bytes);
  await pool.run(() => pool.admin.buildParity(quietly));
  isFailing = false;
  t.regex(pool.status.problems.join(), /run dozefs scrub/);
  await isProtectedOnceScrubbed(t, pool);
});

test('a file that a rebuild could not save is listed as damaged', async (t) => {
  const pool = await (await source.crash()).crashWith({ without: ['disk1'] });
  pool.diskAt('disk0').rot(victimAt);
  await pool.run(() => pool.admin.replaceDisk(undefined, pool.blankDisk('new', 16 * MiB), quietly));
  t.like(pool.status, { health: 'degraded', damagedFiles: 1 });
});

test('a disk that fails every read is a problem, also where nothing is written to it', async (t) => {
  const pool = await source.crash({ readOnly: true });
  pool.diskAt('disk0').vanished = true;
  t.deepEqual(await pool.wrongFiles(), []);
  t.regex(pool.status.problems.join(), /^disk0 fails every read/);
  t.deepEqual(await (await pool.crashWith({ without: ['disk0'] })).wrongFiles(), []);
  pool.diskAt('disk0').vanished = false;
  await scrub(pool);
  t.is(pool.status.health, 'healthy');
});

test('a block that parity could not take in is not mended with zeros, since it may yet be read', async (t) => {
  const pool = await DrivenPool.create({ sizes: [32 * MiB] });
  await pool.put('file', bytesOf(1, 512 * KiB));
  // The block has one copy of the sums, which the other copy could mend.
  const offset = (await pool.offsetOf('file')) - 1;
  const next = await pool.remount();
  next.disks[0].breakSector(offset);
  await next.run(() => next.admin.addDisks([next.blankDisk('parity', 32 * MiB)], 'parity'));
  await next.run(() => next.admin.buildParity(quietly));
  await t.throwsAsync(next.get('file'), { code: 'EIO' });
  t.is(next.engine.protection.disks.length, 1);
  t.true(next.disks[0].isUnreadable(offset));
});

test('rot that a scrub of a read-only pool has found is a problem after a remount, until it is repaired', async (t) => {
  const pool = await source.crash({ readOnly: true });
  pool.diskAt('disk1').rot(victimAt);
  await scrub(pool);
  await pool.run(() => pool.journal.makeWritable());
  t.is(pool.status.health, 'degraded');
  t.regex(pool.status.problems.join(), /run dozefs scrub/);
  await isProtectedOnceScrubbed(t, pool);
  t.deepEqual(await (await pool.crashWith({ without: ['parity'] })).wrongFiles(), []);
});

test('rot that a read-only pool has found is still a problem after a remount and a crash', async (t) => {
  const first = await source.crash({ readOnly: true });
  first.diskAt('disk1').rot(victimAt);
  await scrub(first);
  await first.run(() => first.journal.makeWritable());
  const pool = await first.crash({ readOnly: false });
  t.regex(pool.status.problems.join(), /run dozefs scrub/);
  await isProtectedOnceScrubbed(t, pool);
});

test('rot in a log that a scrub of a read-only pool has found is a problem after a remount too', async (t) => {
  const first = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB], helpers: { parity: 16 * MiB } });
  await first.put('note', bytesOf(1, 3000));
  const pool = await first.remount({ readOnly: true });
  t.true(await pool.isLogged('note'));
  pool.diskAt('disk0').rot((await pool.offsetOf('note')) + 1500);
  await scrub(pool);
  await pool.run(() => pool.journal.makeWritable());
  t.regex(pool.status.problems.join(), /run dozefs scrub/);
  await isProtectedOnceScrubbed(t, pool);
  t.deepEqual(await (await pool.crashWith({ without: ['parity'] })).wrongFiles(), []);
});

test('rot in a replayed log that a read-only scrub has found is a problem after a remount too', async (t) => {
  const first = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB], helpers: { parity: 16 * MiB } });
  // The later records vouch for the first, so the crash cannot have torn it.
  await first.putMany('note', 4, 3000);
  const pool = await first.crash({ readOnly: true });
  t.true(await pool.isLogged('note0'));
  pool.headDisk.rot((await pool.offsetOf('note0')) + 100);
  await scrub(pool);
  await pool.run(() => pool.journal.makeWritable());
  t.regex(pool.status.problems.join(), /run dozefs scrub/);
  await isProtectedOnceScrubbed(t, pool);
});
