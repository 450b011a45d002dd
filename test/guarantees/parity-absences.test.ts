// Invariants 10 and 14 with parity: two disks that are away in turn, and come back, cost nothing, and hide nothing.
import test from 'ava';
import { DiskRequests } from '../../bin/daemon/disk-requests.js';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { auditParity } from '../support/parity-audit.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const create = (disks) =>
  DrivenPool.create({
    sizes: Array(disks).fill(16 * MiB),
    helpers: { parity: 16 * MiB },
    options: { idleSeconds: 30 },
  });
const source = await create(3);
await source.put('old', bytesOf(1, MiB));
await source.close();
const alone = await create(1);
await alone.close();

/** The head, or the parity disk, drops out while the body sleeps, and a file is synced without it. */
async function goneOnWithout(path, from = source) {
  const pool = await from.crash();
  await pool.wait(100_000);
  pool.diskAt(path).vanished = true;
  await pool.put('new', bytesOf(2, 300 * KiB));
  await pool.wait(20_000);
  return pool;
}

async function isProtectedOnceScrubbed(t, pool) {
  await pool.wait(60_000);
  t.regex(pool.status.problems.join(), /run dozefs scrub/);
  await pool.run(() => pool.admin.scrub(quietly));
  t.deepEqual(
    [pool.status.problems, await pool.faults(), await pool.run(() => auditParity(pool.journal))],
    [[], [], []],
  );
}

/** disk0 has missed writes to its own data, and is the head no more. */
async function withLaggingBody(t) {
  const pool = await goneOnWithout('disk0');
  t.deepEqual([await pool.namesOn(0), pool.engine.chain.head.number > 0], [['old', 'new'], true]);
  await pool.close();
  return pool;
}

test('a disk that has missed writes is not used without the parity disk, unless the loss is accepted', async (t) => {
  const pool = await withLaggingBody(t);
  const message = /^disk0 is out of date, and the parity disk.*accept_loss/;
  await t.throwsAsync(pool.crashWith({ without: ['parity'] }), { message });
  const accepted = await pool.crashWith({ without: ['parity'], acceptLoss: true });
  t.regex(accepted.status.problems.join(), /run dozefs scrub/);
  t.deepEqual(await (await pool.crash()).wrongFiles(), []);
});

test('nor while another disk is away. If that is accepted, the scrub that status asks for mends it', async (t) => {
  const pool = await withLaggingBody(t);
  const late = pool.engine.chain.head.number === 1 ? 'disk2' : 'disk1';
  await t.throwsAsync(pool.crashWith({ without: [late] }), {
    message: /^disk0 is out of date, and parity can.*accept_loss/,
  });
  const meanwhile = await pool.crashWith({ without: [late], acceptLoss: true });
  // This one cannot reach what parity has for disk0.
  await meanwhile.run(() => meanwhile.admin.scrub(quietly));
  await meanwhile.close();
  await isProtectedOnceScrubbed(t, await meanwhile.crashWith({ others: [pool.diskAt(late)] }));
});

test('under a mount, the disk that was lost last is given back first, unless the loss is accepted', async (t) => {
  const before = await withLaggingBody(t);
  const late = before.engine.chain.head.number === 1 ? 'disk2' : 'disk1';
  const without = () => before.crashWith({ without: ['disk0', late] });
  const giveBack = (pool, path, options = {}) => {
    const disk = before.diskAt(path).afterPowerLoss(pool.host);
    return pool.run(() => pool.admin.replaceDisk(undefined, disk, quietly, options));
  };
  const inOrder = await without();
  await t.throwsAsync(giveBack(inOrder, 'disk0'), { message: /Give that one back first.*--accept-loss/ });
  for (const path of [late, 'disk0']) await giveBack(inOrder, path);
  t.deepEqual([await inOrder.faults(), await inOrder.run(() => auditParity(inOrder.journal))], [[], []]);

  const accepted = await without();
  await giveBack(accepted, 'disk0', { acceptLoss: true });
  await giveBack(accepted, late);
  await isProtectedOnceScrubbed(t, accepted);
});

for (const [first, second] of [
  ['parity', 'disk0'],
  ['disk0', 'parity'],
]) {
  test(`once ${first} has dropped out, it does not take the pool back in time while ${second} is away`, async (t) => {
    const pool = await goneOnWithout(first);
    await t.throwsAsync(pool.crashWith({ without: [second] }), { message: /accept_loss/ });
    t.deepEqual(await (await pool.crash()).wrongFiles(), []);
  });

  test(`with no third disk to know that ${first} dropped out, ${second} is left alone when it comes back`, async (t) => {
    const pool = await goneOnWithout(first, alone);
    const apart = await pool.crashWith({ without: [second] });
    const message = new RegExp(`^${second} has been written apart from the pool, and is left alone`);
    await t.throwsAsync(apart.crashWith({ others: [pool.diskAt(second)] }), { message });
    t.deepEqual(await (await pool.crashWith({ without: [first] })).wrongFiles(), []);
  });
}

test('a disk that comes back after a crash may lack blocks that only parity knows of, so a scrub is asked for', async (t) => {
  const before = await goneOnWithout('disk0');
  const crashed = await before.crashWith({ without: ['disk0'] });
  await crashed.close();
  await isProtectedOnceScrubbed(t, await crashed.crashWith({ others: [before.diskAt('disk0')] }));
});

test('so is it for a disk that dropped out while it was being rebuilt', async (t) => {
  const pool = await alone.crashWith({ without: ['disk0'] });
  await pool.put('new', bytesOf(2, MiB));
  const disk = pool.blankDisk('heir', 16 * MiB);
  const dropOut = (step, done, total) => void (disk.vanished ||= step === 'copying' && done > total / 2);
  await t.throwsAsync(
    pool.run(() => pool.admin.replaceDisk(undefined, disk, dropOut)),
    { message: /heir failed/ },
  );
  await pool.wait(20_000);
  await isProtectedOnceScrubbed(t, await pool.crashWith({ others: [disk] }));
});

test('disk add --parity does not take a parity disk that has failed for one that is being built', async (t) => {
  const pool = await goneOnWithout('parity');
  const requests = new DiskRequests(pool, undefined, '/mnt', quietly);
  await t.throwsAsync(
    pool.run(() => requests.answer({ command: 'add', role: 'parity', paths: ['parity'] }, quietly)),
    { message: /parity is a disk of this pool already; see dozefs status/ },
  );
});
