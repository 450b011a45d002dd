// Several links: cleaning away from the head, shifting and sorting, stripes, and disks that come and go.
import test from 'ava';
import { rootId } from '../../journal/api/keys.js';
import { isFragmented } from '../../journal/policies/fragmentation.js';
import { DozeError } from '../../layout/base/errors.js';
import { anchorSlotBytes } from '../../layout/format/geometry.js';
import { bytesOf, diskOffsetOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const GiB = 1024 * MiB;
const punchHole = 3;

/** Three links, with files on the first two and the head on the third. */
const source = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB, 48 * MiB] });
await source.fillUpTo(2);
await source.wait(30_000);
await source.close();

for (const cleaner of ['body', 'head'] as const) {
  test(`cleaner=${cleaner} reads the body, and writes to the ${cleaner}`, async (t) => {
    const pool = await source.crash({ cleaner });
    const names = await pool.namesOn(0);
    for (const name of names.splice(0, 2)) await pool.remove(name);
    for (const name of names) {
      const data = Buffer.from(pool.expected.get(name));
      for (let at = 0; at < MiB; at += 64 * KiB) {
        await pool.run(async () => pool.files.fallocate(await pool.inoOf(name), punchHole, at, 40 * KiB));
        pool.expected.set(name, data.fill(0, at, at + 40 * KiB));
      }
    }
    await pool.wait(30_000);
    const before = pool.status.disks[2];
    await pool.run(() => pool.admin.clean(false, quietly));
    const { disks, cleaner: cleaning } = pool.status;
    t.true(cleaning.cleanedBytes > 2 * MiB);
    t.true(disks[2].readBytes - before.readBytes < cleaning.cleanedBytes / 4);
    t.is((await pool.namesOn(0)).length, cleaner === 'body' ? names.length : 0);
    t.deepEqual(await (await pool.crash()).faults(), []);
  });
}

/** Writes a file in shuffled pieces, each synced. */
async function scramble(pool, name, bytes) {
  const pieceBytes = 32 * KiB;
  const offsets = Array.from({ length: bytes / pieceBytes }, (_, nth) => nth * pieceBytes);
  for (const at of pool.host.random.shuffled(offsets)) await pool.put(name, bytesOf(at, pieceBytes), { at });
}

async function isSorted(pool, name) {
  const fragmented = isFragmented(await pool.extentsOf(name), pool.engine.chain.head.geometry.segmentBytes);
  return !fragmented && (await pool.placesOf(name)).every(({ link, area }) => !link.geometry.isLog(area));
}

for (const [kind, links, target, stages] of [
  ['onto a third link', 3, 2, 'read log write'],
  ['in place', 2, 0, 'write log'],
] as const) {
  test(`policy=shift moves the head on, and sorts the link that it left ${kind}`, async (t) => {
    const sizes = Array(links).fill(64 * MiB);
    const pool = await DrivenPool.create({ sizes, options: { policy: 'shift', shiftBytes: MiB } });
    const seen = new Set();
    pool.host.clock.betweenSteps = () => void seen.add(pool.status.links.map(({ stage }) => stage).join(' '));
    await scramble(pool, 'table', MiB);
    await pool.wait(5000);
    t.is(pool.engine.chain.head.number, 1);
    t.true(seen.has(stages));
    t.true(await isSorted(pool, 'table'));
    t.deepEqual(await pool.namesOn(target), ['table']);
    t.deepEqual(await (await pool.crash()).faults(), []);
  });
}

test('clean --sort puts a scattered file in order, and leaves a sorted one alone', async (t) => {
  const pool = await DrivenPool.create({ sizes: [64 * MiB] });
  await pool.put('film', bytesOf(1, MiB));
  await scramble(pool, 'table', MiB);
  t.false(await isSorted(pool, 'table'));
  await pool.run(() => pool.admin.clean(true, quietly));
  t.true(await isSorted(pool, 'table'));
  t.is(pool.status.cleaner.sortedBytes, MiB);
  t.deepEqual(await pool.faults(), []);
});

for (const mirror of [false, true]) {
  test(`a stripe ${mirror ? 'of mirrors ' : ''}spreads writes evenly, and mounts in any order`, async (t) => {
    const pool = await DrivenPool.create({
      sizes: Array(mirror ? 6 : 3).fill(16 * MiB),
      format: { stripe: 3, mirror },
    });
    await pool.put('film', bytesOf(1, 6 * MiB));
    await pool.putMany('mail', 4, 100 * KiB);
    for (const { counts } of pool.disks) t.true(counts.writtenBytes > 1.9 * MiB && counts.writtenBytes < 2.6 * MiB);
    const { disks, mount } = pool.snapshot();
    t.deepEqual(await (await mount({}, disks.toReversed())).faults(), []);
  });
}

test('with a body disk gone, degraded,ro lists everything and reads what lay elsewhere', async (t) => {
  const whole = await source.crash();
  const spared = [...(await whole.namesOn(0)), ...(await whole.namesOn(2))];
  const lost = [...whole.expected.keys()].filter((name) => !spared.includes(name));
  const { disks, mount } = source.snapshot();
  const given = [disks[0], disks[2]];
  for (const options of [{}, { readOnly: true }]) {
    await t.throwsAsync(mount(options, given), { code: 'EINVAL', message: /was disk1 .*-o degraded/ });
  }
  const pool = await mount({ degraded: true, readOnly: true }, given);
  t.is((await pool.run(() => pool.files.readdirPlus(rootId, 0, 1000))).length, 2 + pool.expected.size);
  const wrong = await pool.wrongFiles();
  t.true(wrong.length > 5 && wrong.every((it) => lost.some((name) => it === `${name}: EIO`)));
  t.is(pool.status.health, 'degraded');
  t.true(disks.every(({ counts }) => counts.writes === 0));
});

test('a pool without its head is refused, and never rolled back to a former head', async (t) => {
  for (const kept of [[0], [1], [0, 1]]) {
    const { disks, mount } = source.snapshot();
    const given = kept.map((nth) => disks[nth]);
    await t.throwsAsync(mount({ degraded: true }, given), {
      code: 'EINVAL',
      message: /it is the head/,
    });
  }
});

/** Runs `job`, and checks what a power cut would leave at moments spread over it, and at each of its last writes. */
async function crashThroughout(t, pool, job, check = async (after) => after) {
  const crashes = [];
  const writes = () => pool.disks.reduce((sum, { counts }) => sum + counts.writes, 0);
  let seen = writes();
  pool.host.clock.betweenSteps = () => {
    if (writes() > seen) crashes.push(pool.snapshot());
    seen = writes();
  };
  await pool.run(job);
  pool.host.clock.betweenSteps = undefined;
  const step = Math.ceil(crashes.length / 10);
  const chosen = crashes.filter((_, nth) => nth % step === 0 || nth >= crashes.length - 14);
  t.true(chosen.length >= 8);
  // A disk that was on its way in or out may have no label.
  for (const { mount } of chosen) t.deepEqual(await (await check(await mount({ degraded: true }))).faults(), []);
}

test('a crash at any write of a move of the head loses nothing', async (t) => {
  const pool = await smallPool([16, 16]);
  const move = () => pool.engine.rotation.moveTo(pool.engine.chain.link(1));
  await crashThroughout(t, pool, move, async (after) => {
    await after.put('late', bytesOf(1, KiB));
    return after.crash();
  });
});

test('an anchor of a move that one mount could not read does not outrank what that mount wrote', async (t) => {
  const pool = await smallPool([16, 16]);
  const { geometry } = pool.engine.chain.link(1);
  const slots = [0, anchorSlotBytes].map((slot) => diskOffsetOf(geometry.anchorStart(0) + slot));
  let crash;
  const write = pool.disks[1].write.bind(pool.disks[1]);
  pool.disks[1].write = (offset, from) => {
    if (offset === diskOffsetOf(geometry.anchorStart(1))) crash ??= pool.snapshot();
    return write(offset, from);
  };
  await pool.run(() => pool.engine.rotation.moveTo(pool.engine.chain.link(1)));
  const read = crash.disks[1].read.bind(crash.disks[1]);
  crash.disks[1].read = (offset, into) =>
    slots.includes(offset) ? Promise.reject(new DozeError('EIO', 'busy')) : read(offset, into);
  const after = await crash.mount();
  t.is(after.engine.chain.head.number, 0);
  await after.put('late', bytesOf(1, KiB));
  const { disks, mount } = after.snapshot();
  t.deepEqual(await (await mount({}, disks.toReversed())).faults(), []);
});

async function smallPool(sizes, format = {}) {
  const pool = await DrivenPool.create({ sizes: sizes.map((size) => size * MiB), format });
  await pool.putMany('film', 2, 400 * KiB);
  await pool.putMany('mail', 3, 5 * KiB);
  return pool;
}

const pathsOf = (pool) => pool.status.disks.map(({ path }) => path);

async function remountWith(pool, paths) {
  const { disks, mount } = pool.snapshot();
  const given = disks.filter(({ path }) => paths.includes(path));
  return mount({}, given);
}

test('an added disk gives room, and a crash while adding it loses nothing', async (t) => {
  const pool = await smallPool([16]);
  const { totalBytes } = pool.status;
  await crashThroughout(t, pool, () => pool.admin.addDisks([pool.blankDisk('new', 32 * MiB)]));
  t.true(pool.status.totalBytes > totalBytes + 24 * MiB);
  await pool.fillUpTo(1);
  t.deepEqual(await (await pool.crash()).faults(), []);
});

test('the head can be removed, and a crash while it is evacuated loses nothing', async (t) => {
  const pool = await smallPool([16, 16]);
  await crashThroughout(t, pool, () => pool.admin.removeDisks(['disk0'], quietly));
  t.deepEqual([pathsOf(pool), pool.disks[0].closed], [['disk1'], true]);
  t.deepEqual(await (await remountWith(pool, ['disk1'])).faults(), []);
});

test('a body disk is removed beside a writer, and one whose data will not fit is refused', async (t) => {
  const pool = await source.crash();
  const remove = (paths) => pool.run(() => pool.admin.removeDisks(paths, quietly));
  await t.throwsAsync(remove(['disk1', 'disk2']), { code: 'ENOSPC', message: /will not fit/ });
  await t.throwsAsync(remove(['disk0', 'disk1', 'disk2']), { code: 'EINVAL' });
  await t.throwsAsync(remove(['stranger']), { code: 'EINVAL' });
  const names = await pool.namesOn(0);
  const overwrite = async () => {
    for (const name of names) await pool.put(name, bytesOf(1, 9000), { at: 500_000 });
  };
  await pool.run(() => Promise.all([remove(['disk0']), overwrite()]));
  t.deepEqual(await (await remountWith(pool, ['disk1', 'disk2'])).faults(), []);
});

for (const [kind, sizes, format, kept] of [
  ['an only disk', [16], {}, ['new']],
  ['a mirror member', [16, 16], { mirror: true }, ['disk1', 'new']],
]) {
  test(`${kind} is replaced beside a writer, and a crash in the middle loses nothing`, async (t) => {
    const pool = await smallPool(sizes, format);
    const replace = (disk) => pool.admin.replaceDisk('disk0', disk, quietly);
    const fresh = pool.blankDisk('new', 16 * MiB);
    await crashThroughout(t, pool, () => Promise.all([replace(fresh), pool.putMany('late', 20, 5 * KiB)]));
    t.deepEqual(pathsOf(pool), kept);
    const after = await remountWith(pool, kept);
    t.deepEqual([await after.faults(), after.status.health], [[], 'healthy']);
  });
}

test('eight disks of 8 TiB give 90% of their room, and recover with a bounded search', async (t) => {
  const sizes = Array(8).fill(8192 * GiB);
  let pool = await DrivenPool.create({ sizes });
  t.true(pool.status.freeBytes >= 0.9 * 8 * sizes[0]);
  for (const link of [pool.engine.chain.link(7), pool.engine.chain.link(0)]) {
    await pool.run(() => pool.engine.rotation.moveTo(link));
    // The allocator would take days of writing to get to the far end.
    link.areas.next = link.geometry.areas - 3;
    await pool.put(`film${link.number}`, bytesOf(link.number, 2 * MiB));
    await pool.putMany(`mail${link.number}-`, 3, 5 * KiB);
  }
  pool = await pool.crash();
  const sumOf = (valueOf) => pool.status.disks.reduce((sum, disk) => sum + valueOf(disk), 0);
  t.true(sumOf((disk) => disk.readBytes) < 48 * MiB);
  t.true(pool.disks[0].counts.reads < 300);
  t.deepEqual(await pool.wrongFiles(), []);
});
