// Invariants 10 and 14 with parity: two disks that are away in turn, and come back, cost nothing, and hide nothing.
import test from 'ava';
import { DiskRequests } from '../../bin/daemon/disk-requests.js';
import { unreported } from '../../layout/base/job.js';
import { succeeds } from '../../layout/disk/drive.js';
import { refuseContents } from '../../layout/format/contents.js';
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
  const message = /^disk0 is out of date, and a parity disk.*accept_loss/;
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

  test(`with no third disk to know that ${first} dropped out, it goes on alone only when told to, and ${second} is then left alone`, async (t) => {
    const pool = await goneOnWithout(first, alone);
    const refusal = await t.throwsAsync(pool.crashWith({ without: [second] }));
    t.is(refusal.problem.code, 'no-witness');
    const apart = await pool.crashWith({ without: [second], acceptLoss: true });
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
  const pool = await alone.crashWith({ without: ['disk0'], acceptLoss: true });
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

test('a sync returns only once the other disks know that the head has dropped out', async (t) => {
  const pool = await source.crash();
  await pool.wait(100_000);
  pool.diskAt('disk0').vanished = true;
  await pool.put('new', bytesOf(2, 5 * KiB));
  await t.throwsAsync(pool.crashWith({ without: ['parity'] }), { message: /disk0 is out of date/ });
});

test('an unmount tells them too', async (t) => {
  const pool = await source.crash();
  await pool.put('new', bytesOf(2, 5 * KiB));
  await pool.wait(100_000);
  pool.diskAt('disk0').vanished = true;
  await pool.close();
  await t.throwsAsync(pool.crashWith({ without: ['parity'] }), { message: /disk0 is out of date/ });
});

for (const [shape, disks, stripe, dead] of [
  ['one stripe', 3, 3, 'disk1'],
  ['two stripes, of which the head', 4, 2, 'disk3'],
  ['two stripes, of which the body', 4, 2, 'disk0'],
  ['two disks, of which the body', 2, 1, 'disk0'],
]) {
  test(`the head has been away, and then ${shape} loses a disk: the pool opens, and heals`, async (t) => {
    const made = await DrivenPool.create({
      sizes: Array(disks).fill(16 * MiB),
      helpers: { parity: 16 * MiB },
      format: { stripe },
    });
    // With no room elsewhere, it stays the head while it is away.
    await made.fillUpTo(disks / stripe - 1);
    await made.putMany('late', 3, MiB);
    await made.close();
    const away = await made.crashWith({ without: [made.headDisk.path] });
    await away.close();
    const mount = (options) => away.crashWith({ without: [dead], others: [made.headDisk], ...options });
    const pool = await mount({}).catch(async (error) => {
      t.regex(error.message, /-o degraded,ro.*-o degraded,accept_loss/);
      t.deepEqual(await (await mount({ readOnly: true })).wrongFiles(), []);
      return mount({ acceptLoss: true });
    });
    await pool.run(() => pool.admin.replaceDisk(undefined, pool.blankDisk('heir', 16 * MiB), quietly));
    await pool.run(() => pool.admin.scrub(quietly));
    t.deepEqual(
      [pool.status.problems, await pool.faults(), await pool.run(() => auditParity(pool.journal))],
      [[], [], []],
    );
  });
}

for (const what of ['a head that was replaced', 'an old copy of the head']) {
  test(`${what}, given by mistake, does not discredit the true head`, async (t) => {
    const isCopy = what.includes('copy');
    const pool = await source.crashWith({ without: isCopy ? [] : ['disk0'] });
    const path = isCopy ? 'disk0' : 'heir';
    if (!isCopy) await pool.run(() => pool.admin.replaceDisk(undefined, pool.blankDisk(path, 16 * MiB), quietly));
    await pool.run(() => pool.engine.rotation.moveTo(pool.engine.chain.link(0)));
    await pool.put('new', bytesOf(2, MiB));
    await pool.close();
    const mistaken = await pool.crashWith({ without: [path], others: [source.diskAt('disk0')] });
    await mistaken.close();
    const right = await mistaken.crashWith({ without: ['disk0'], others: [pool.diskAt(path)], degraded: false });
    await right.wait(60_000);
    t.deepEqual([right.status.problems, await right.faults()], [[], []]);
  });
}

test('a rebuild that a second loss stops is named as such, and what it had copied is not listed as damaged', async (t) => {
  const before = await source.crash();
  await before.fillUpTo(2);
  const pool = await before.crashWith({ without: ['disk0'] });
  const loseSecond = (step, done, total) =>
    void (pool.diskAt('disk1').vanished ||= step === 'copying' && done > 0.7 * total);
  await t.throwsAsync(pool.run(() => pool.admin.replaceDisk(undefined, pool.blankDisk('heir', 16 * MiB), loseSecond)));
  const again = await pool.crashWith({ without: ['disk1'] });
  t.regex(again.status.problems.join(), /heir is only partly rebuilt.*dozefs disk replace MOUNTPOINT heir/);
  const listed = (await again.run(() => again.admin.damaged(0, 1000))).map(({ list }) => list);
  const unreadable = (await again.wrongFiles()).map((line) => line.split(':')[0]);
  for (const name of unreadable) t.true(listed.includes(await again.inoOf(name)), name);
  t.false(listed.includes(await again.inoOf('old')));

  const back = again.disks[again.disks.push(pool.diskAt('disk1').afterPowerLoss(again.host)) - 1];
  for (const disk of [back, 'heir']) await again.run(() => again.admin.replaceDisk(undefined, disk, quietly));
  t.deepEqual(await again.faults(), []);
});

test('a disk that misses a mount while it is being rebuilt has a scrub asked for', async (t) => {
  const pool = await alone.crashWith({ without: ['disk0'], acceptLoss: true });
  await pool.put('new', bytesOf(2, MiB));
  let cut;
  const cutPower = (step, done, total) => void (step === 'copying' && done > total / 2 && (cut ??= pool.snapshot()));
  await pool.run(() => pool.admin.replaceDisk(undefined, pool.blankDisk('heir', 16 * MiB), cutPower));
  const [heir, parity] = ['heir', 'parity'].map((path) => cut.disks.find((disk) => disk.path === path));
  await isProtectedOnceScrubbed(t, await (await cut.mount({ degraded: true }, [parity])).crashWith({ others: [heir] }));
});

test('an old copy in the place of one lost disk leaves parity to stand in for another', async (t) => {
  const before = await source.crash();
  await before.fillUpTo(1);
  await before.close();
  const pool = await before.crash();
  await pool.fillUpTo(2);
  await pool.close();
  const options = { without: ['disk1'], others: [before.diskAt('disk0')], acceptLoss: true };
  const rescued = await pool.crashWith(options);
  t.deepEqual([rescued.status.parity.state, await rescued.wrongFiles()], ['standing in', []]);
  await rescued.run(() => rescued.admin.replaceDisk(undefined, rescued.blankDisk('heir', 16 * MiB), quietly));
  await isProtectedOnceScrubbed(t, rescued);
});

test('a meta device that takes the number of a removed data disk stays out of parity', async (t) => {
  const pool = await source.crash();
  await pool.run(async () => {
    await pool.admin.removeDisks(['disk0'], quietly, false);
    await pool.admin.addDisks([pool.blankDisk('meta', 16 * MiB)], 'meta', quietly);
    await pool.put('new', bytesOf(2, MiB));
    const { parityJobs, protection } = pool.engine;
    const { groups, map } = protection.disks[0];
    // As after bad sectors, a scrub then has blocks of every group to take in.
    await groups.inTurn(() => groups.regroup([...map.slotOf.keys()], { afresh: true }, 'bulk'));
    await parityJobs.renew(unreported());
  });
  t.is(pool.engine.chain.link(0).role, 'meta');
  t.is(pool.engine.protection.disks[0].map.shareOf(0).covered.bytes, 0);
  t.deepEqual(await pool.run(() => auditParity(pool.journal)), []);
});

for (const stripe of [1, 2]) {
  test(`the only link, of ${stripe}, has been away, and the parity disk dies: the meta device has the names`, async (t) => {
    const before = await DrivenPool.create({
      sizes: Array(stripe).fill(16 * MiB),
      helpers: { parity: 16 * MiB, meta: 16 * MiB },
      format: { stripe },
    });
    await before.put('old', bytesOf(1, MiB));
    await before.close();
    const away = await goneOnWithout('disk0', before);
    await away.close();
    const mount = (options) => away.crashWith({ without: ['parity'], ...options });
    await t.throwsAsync(mount({}), { message: /disk0.* is out of date.*-o degraded,ro.*-o degraded,accept_loss/ });
    const wrongIn = async (pool) => (await pool.wrongFiles()).map((line) => line.split(':')[0]);
    t.deepEqual(await wrongIn(await mount({ readOnly: true })), ['new']);
    const pool = await mount({ acceptLoss: true });
    t.deepEqual(await wrongIn(pool), ['new']);
    t.regex(pool.status.problems.join(), /run dozefs scrub/);
    await pool.remove('new');
    await pool.run(() => pool.admin.replaceDisk(undefined, pool.blankDisk('heir', 16 * MiB), quietly));
    await pool.run(() => pool.admin.scrub(quietly));
    t.deepEqual(
      [pool.status.problems, await pool.faults(), await pool.run(() => auditParity(pool.journal))],
      [[], [], []],
    );
  });
}

test('the head and the spare’s host are lost, and an old copy of that is given: parity has the spare', async (t) => {
  const empty = await create(3);
  await empty.close();
  const pool = await empty.crash();
  await pool.fillUpTo(2);
  await pool.putMany('late', 3, 10 * KiB);
  await pool.run(async () => {
    await pool.admin.scrub(quietly);
    // Or parity would have plain copies of the head's own nodes.
    const { groups, map } = pool.engine.protection.disks[0];
    await groups.inTurn(() => groups.regroup([...map.copiedOf.keys()], { joining: 'data' }, 'bulk'));
  });
  await pool.close();
  const [host] = pool.engine.spare.hostsOf(pool.engine.spare.note);
  const options = { without: [pool.headDisk.path, host.name], others: [empty.diskAt(host.name)], acceptLoss: true };
  const rescued = await pool.crashWith(options);
  t.deepEqual([rescued.journal.readOnly, rescued.engine.chain.head.number === host.number], [false, false]);
  for (const name of ['late0', 'late2']) t.truthy(await rescued.inoOf(name));
});

test('a failed disk is given back while work is still queued for it', async (t) => {
  const pool = await source.crash();
  const { drive } = pool.engine.chain.head.members[0];
  pool.diskAt('disk0').faults.failedWrite = 1;
  await pool.put('new', bytesOf(2, 300 * KiB));
  const queued = Array.from({ length: 8 }, () => succeeds(drive.read(0, pool.host.allocate(4 * KiB), 'background')));
  await pool.giveBack('disk0');
  t.deepEqual(await Promise.all(queued), [true, true, ...Array(6).fill(false)]);
  t.deepEqual([pool.status.problems, await pool.faults()], [[], []]);
});

test('a replacement that was under way does not count against parity when another disk of the head drops out', async (t) => {
  const pool = await DrivenPool.create({
    sizes: Array(4).fill(16 * MiB),
    format: { stripe: 2 },
    helpers: { parity: 16 * MiB },
  });
  await pool.put('old', bytesOf(1, MiB));
  await pool.wait(30_000);
  const [first, second] = pool.engine.chain.head.members.map(({ drive }) => drive.disk);
  const heir = pool.blankDisk('new', 16 * MiB);
  const copying = new Promise((begun) => (heir.onWrite = (offset) => offset > MiB && offset < 15 * MiB && begun(null)));
  for (const disk of [second, heir]) disk.delaysMs.read = 2000;
  void succeeds(pool.admin.replaceDisk(second.path, heir, quietly));
  await pool.run(() => copying);
  second.delaysMs.read = 0;
  const crashes = [];
  pool.diskAt('parity').onWrite = () => crashes.push(pool.snapshot());
  first.unwritable = true;
  await pool.put('new', bytesOf(2, 600 * KiB));
  pool.diskAt('parity').onWrite = undefined;
  t.true(crashes.length > 1);
  for (const { mount } of crashes) t.deepEqual(await (await mount()).wrongFiles(), []);
});

/** `dozefs disk replace MOUNTPOINT DISK`, which looks at what the disk holds. */
function replaceUnforced(pool, path: string) {
  async function takeDisks(_paths, { isExpendable }, take) {
    const old = pool.diskAt(path);
    const disk = old.reopened();
    pool.disks[pool.disks.indexOf(old)] = disk;
    await refuseContents(disk, pool.host, isExpendable);
    return take([disk]);
  }
  const names = { ofDamaged: async () => [] };
  const requests = new DiskRequests(pool, names, '/mnt', quietly, { identityOf: async (it) => it, takeDisks });
  return pool.run(() => requests.answer({ command: 'replace', path, force: false }, quietly));
}

test('a disk that drops out again while it catches up can be given back once more', async (t) => {
  const pool = await source.crash();
  pool.diskAt('disk0').unwritable = true;
  await pool.put('new', bytesOf(2, 200 * KiB));
  await pool.run(() => pool.admin.scrub(quietly));
  pool.diskAt('disk0').unwritable = false;
  const dropOut = (step) => {
    if (step === 'copying') pool.diskAt('disk0').unwritable = true;
  };
  await t.throwsAsync(pool.giveBack('disk0', dropOut));
  t.is(pool.states.disk0, 'failed');

  pool.diskAt('disk0').unwritable = false;
  await replaceUnforced(pool, 'disk0');
  t.is(pool.states.disk0, 'ok');
  t.deepEqual(await pool.faults(), []);
});
