// Invariant 11 with two parity disks, and invariant 10 while a parity disk or a meta device is replaced.
import test from 'ava';
import { bytesOf, DrivenPool, quietly, trace } from '../support/driven-pool.js';
import { auditParity } from '../support/parity-audit.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const diskBytes = 32 * MiB;
const paths = ['disk0', 'disk1', 'disk2', 'parity', 'secondParity'];
const source = await DrivenPool.create({
  sizes: Array(3).fill(diskBytes),
  helpers: { parity: diskBytes, secondParity: diskBytes },
  options: { idleSeconds: 30 },
});
for (const link of source.engine.chain.dataLinks) {
  if (link.number !== source.engine.chain.head.number) await source.run(() => source.engine.rotation.moveTo(link));
  await source.put(`film${source.expected.size}`, bytesOf(link.number, 8 * MiB), { sync: false });
  await source.put(`film${source.expected.size}`, bytesOf(link.number + 9, 4 * MiB));
}
await source.put('mail', bytesOf(7, 9 * KiB));
await source.close();

const replace = (pool, old, ...disks) => pool.run(() => pool.admin.replaceDisk(old, disks, quietly));

async function isSound(t, pool, margin = 2) {
  t.deepEqual(
    [pool.status.problems, pool.status.margin, await pool.faults(), await pool.run(() => auditParity(pool.journal))],
    [[], margin, [], []],
  );
}

for (const lost of paths.flatMap((first, nth) => paths.slice(nth + 1).map((second) => [first, second]))) {
  test.serial(`without ${lost.join(' and ')} the pool goes on, and both are rebuilt in one pass`, async (t) => {
    const first = await source.crashWith({ without: lost });
    await first.put('later', bytesOf(8, 300 * KiB));
    await first.put('note', bytesOf(9, KiB));
    const pool = await first.crashWith({ without: lost });
    t.deepEqual([pool.status.margin, await pool.wrongFiles()], [0, []]);
    const reads = pool.disks.map(trace);
    let bytesUntilProtected;
    const note = () => {
      if (pool.status.margin < 2) return;
      bytesUntilProtected ??= reads.map((calls) =>
        calls.reduce((sum, it) => sum + (it.kind === 'read' ? it.bytes : 0), 0),
      );
    };
    const heirs = ['new', 'new2'].map((path) => pool.blankDisk(path, diskBytes));
    await pool.run(() => pool.admin.replaceDisk(undefined, heirs, note).then(note));
    // Each disk holds 12 MiB, and a pass for each heir would read that twice.
    t.true(Math.max(...bytesUntilProtected) < 19 * MiB, `${bytesUntilProtected}`);
    if (pool.status.problemDetails.some(({ code }) => code === 'scrub-needed'))
      await pool.run(() => pool.admin.scrub(quietly));
    await isSound(t, pool);
    t.deepEqual(
      await (await pool.crashWith({ without: paths.filter((it) => !lost.includes(it)).slice(0, 2) })).wrongFiles(),
      [],
    );
  });
}

test('a write spins only the head and the parity disks', async (t) => {
  const pool = await source.crash();
  await pool.wait(200_000);
  await pool.put('note', bytesOf(1, 5 * KiB));
  await pool.put('download', bytesOf(2, 6 * MiB));
  const awake = pool.status.disks.filter(({ power }) => power === 'active').map(({ path }) => path);
  t.deepEqual(awake.sort(), ['disk2', 'parity', 'secondParity']);
});

for (const how of ['rot', 'unreadable']) {
  test(`a lost disk costs nothing although each other has ${how} bytes, side by side, in deleted data too`, async (t) => {
    const before = await source.crash();
    const at = (await before.offsetOf('film0')) + MiB;
    const [disk1, disk2] = ['disk1', 'disk2'].map((path) => before.diskAt(path));
    disk1.spoil(at, 8 * KiB, how);
    disk2.spoil(at + 12 * KiB, 8 * KiB, how);
    await before.remove('film2');
    await before.run(() => before.files.syncAll());
    const pool = await before.crashWith({ without: ['disk0'] });
    t.deepEqual(await pool.wrongFiles(), []);
    await replace(pool, undefined, pool.blankDisk('new', diskBytes));
    await pool.run(() => pool.admin.scrub(quietly));
    await isSound(t, pool);
  });
}

test('a scrub clears rot in deleted data, which would cost a lost disk its live blocks', async (t) => {
  const before = await source.crash();
  await before.run(() => before.admin.removeDisks(['secondParity'], quietly));
  const at = (await before.offsetOf('film2')) + MiB;
  // The rest of the segment lives on, so parity counts on the dead part.
  await before.put('film2', bytesOf(1, 64 * KiB), { at: MiB - 32 * KiB });
  before.diskAt('disk1').rot(at);
  t.notDeepEqual(await (await before.crashWith({ without: ['disk0'] })).wrongFiles(), []);
  await before.run(() => before.admin.scrub(quietly));
  t.deepEqual(await (await before.crashWith({ without: ['disk0'] })).wrongFiles(), []);
});

test('dead blocks of two lost disks that only one parity still has leave it together', async (t) => {
  const before = await source.crash();
  for (const name of ['film0', 'film2']) await before.remove(name);
  await before.run(async () => {
    await before.files.syncAll();
    await before.engine.checkpointer.run({ spare: 'now' });
    const { groups, log } = before.engine.protection.disks[1];
    for (const { key } of before.engine.chain.dataColumns)
      await groups.inTurn(() => groups.regroup(groups.withDead(key, 0, Infinity), { leaving: [key] }, 'bulk'));
    await log.sync();
  });
  const pool = await before.crashWith({ without: ['disk0', 'disk1'] });
  const { key } = pool.engine.chain.dataColumns[0];
  t.true(pool.engine.protection.solver.tangledIn(key, { start: 0, end: 16 * MiB }).length > 0);
  await replace(pool, undefined, ...['disk0', 'disk1'].map((path) => pool.plugIn(before.diskAt(path))));
  t.deepEqual([await pool.wrongFiles(), await pool.run(() => auditParity(pool.journal))], [[], []]);
});

test('a parity disk that dropped out is not believed when the head is lost', async (t) => {
  const before = await source.crash();
  before.diskAt('parity').vanished = true;
  await before.put('film4', bytesOf(1, 2 * MiB));
  const pool = await before.crashWith({ without: ['disk2'] });
  t.deepEqual(await pool.wrongFiles(), []);
  await pool.wait(60_000);
  t.deepEqual([pool.status.margin, await (await pool.crashWith({ without: ['secondParity'] })).wrongFiles()], [1, []]);
});

for (const leaver of ['parity', 'secondParity']) {
  test(`${leaver} can be removed and added again, and a third is refused`, async (t) => {
    const pool = await source.crash();
    const add = (path) =>
      pool.admin.addDisks([pool.blankDisk(path, diskBytes)], 'parity').then(() => pool.admin.buildParity(quietly));
    await t.throwsAsync(
      pool.run(() => add('third')),
      { message: /two parity disks at most/ },
    );
    pool.disks.pop();
    await pool.run(() => pool.admin.removeDisks([leaver], quietly));
    await isSound(t, pool, 1);
    t.deepEqual(await (await pool.crashWith({ without: [leaver, 'disk2'] })).wrongFiles(), []);
    await pool.run(() => add('new'));
    await isSound(t, pool);
    t.deepEqual(await (await pool.crashWith({ without: [leaver, 'disk0', 'disk2'] })).wrongFiles(), []);
  });
}

test('larger parity disks make the rest of a large data disk usable at once', async (t) => {
  const pool = await source.crash();
  const { totalBytes } = pool.status;
  await replace(pool, 'disk0', pool.blankDisk('large', 3 * diskBytes));
  await replace(pool, 'parity', pool.blankDisk('p', 3 * diskBytes));
  t.is(pool.status.totalBytes, totalBytes);
  await replace(pool, 'secondParity', pool.blankDisk('q', 3 * diskBytes));
  t.true(pool.status.totalBytes > totalBytes + diskBytes);
  await isSound(t, pool);
});

for (const role of ['parity', 'meta']) {
  test(`a new ${role} disk that does not keep what it is given leaves, and the old one stays`, async (t) => {
    const pool = await DrivenPool.create({ sizes: [diskBytes, diskBytes], helpers: { [role]: diskBytes } });
    await pool.put('film', bytesOf(1, 8 * MiB));
    const disk = pool.blankDisk('new', diskBytes);
    const write = disk.write.bind(disk);
    const isInside = (offset) => offset > 2 * MiB && offset < diskBytes - 2 * MiB;
    disk.write = (offset, blocks) =>
      write(offset, isInside(offset) || role === 'meta' ? Buffer.alloc(blocks.length, 1) : blocks);
    await t.throwsAsync(replace(pool, role, disk), { message: /^new (failed|does not protect)/ });
    if (pool.states.new) await pool.run(() => pool.admin.detachDisk('new', quietly));
    t.deepEqual([pool.status.problems, Object.keys(pool.states).sort()], [[], ['disk0', 'disk1', role]]);
    const after = await pool.crashWith({ without: ['new', pool.headDisk.path], readOnly: true });
    t.truthy(await after.inoOf('film'));
  });
}

test('a mount does not wait for a successor that is gone', async (t) => {
  const before = await source.crash();
  let cut;
  const cutPower = (step) => void (step === 'building parity' && (cut ??= before.snapshot()));
  await before.run(() => before.admin.replaceDisk('parity', before.blankDisk('new', diskBytes), cutPower));
  const pool = await cut.mount(
    {},
    cut.disks.filter(({ path }) => path !== 'new'),
  );
  await pool.wait(10_000);
  await isSound(t, pool);
});

test('a parity disk that is void stays so although the head, which said so, is lost', async (t) => {
  const pool = await source.crash();
  await pool.run(() => pool.engine.protection.all[0].giveUp());
  const without = await pool.crashWith({ without: [pool.headDisk.path], readOnly: true });
  t.like(without.status.parity, { disks: [{ state: 'void' }, { state: 'complete' }] });
});
