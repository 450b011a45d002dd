// Invariant 10: old copies, former members and disks that hold something else are neither trusted nor written.
import test from 'ava';
import { blockBytes } from '../../layout/disk/disk.js';
import { byRosters, standingOf } from '../../layout/members/trust.js';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const create = (disks, format = {}, options = {}) =>
  DrivenPool.create({ sizes: Array(disks).fill(16 * MiB), format, options });
const copyOf = (pool, path) => pool.diskAt(path).afterPowerLoss();

async function isHealthyOnceScrubbed(t, pool) {
  t.deepEqual([pool.status.health, await pool.faults()], ['degraded', []]);
  t.regex(pool.status.problems.join(), /run dozefs scrub/);
  await pool.run(() => pool.admin.scrub(quietly));
  t.is((await pool.crash()).status.health, 'healthy');
}

for (const [rosters, expected] of [
  ['a:ab@5 b:ab@5', 'ab'],
  ['a:a@5 b:ab@5', 'a'],
  ['a:a@5 b:a@9', 'a'],
  ['a:ac@9 b:ab@5 c:ac@9+7', 'ac'],
  ['b:ab@5 c:ac@9+7', 'c'],
  ['a:a@3 b:ab@9+7', 'b'],
  ['a:a@9 b:b@12', 'diverged'],
  ['a:a@9 c:c@12+7', 'diverged'],
]) {
  test(`the labels ${rosters} (roster@stamp+joined) give ${expected}`, (t) => {
    const labels = rosters.split(' ').map((text) => {
      const [diskId, roster, stamp, joined = 0] = text.split(/[:@+]/);
      return { diskId, roster: [...roster], stamp: Number(stamp), joined: Number(joined) };
    });
    const { current, diverged } = byRosters(labels);
    t.is(diverged ? 'diverged' : current.map(({ diskId }) => diskId).join(''), expected);
  });
}

test('a member that left at generation 50 is behind only if nothing else has stamped it since', (t) => {
  const seat = { diskId: 1, stamp: 40, backlog: { since: 50 } };
  const standing = (stamp, roster = [1, 2]) => standingOf({ diskId: 1, roster, stamp }, seat, 900);
  t.deepEqual(
    [standing(39), standing(40), standing(50), standing(50, [1]), standing(51), standing(899)],
    ['old copy', 'behind', 'behind', 'diverged', 'diverged', 'seated'],
  );
});

for (const [role, path] of [
  ['body', 'disk0'],
  ['head', 'disk1'],
]) {
  test(`an old copy of a ${role} disk is refused, shown by degraded,ro, and promoted by degraded,accept_loss`, async (t) => {
    let pool = await create(2);
    await pool.put('early', bytesOf(1, 300 * KiB));
    await pool.fillUpTo(1);
    await pool.close();
    const others = [copyOf(pool, path)];
    pool = await pool.crash();
    await pool.put('late', bytesOf(2, KiB));

    const advice = {
      code: 'EINVAL',
      message: new RegExp(`^${path} is out of date.*degraded,ro.*degraded,accept_loss`),
    };
    for (const options of [{}, { degraded: true }, { readOnly: true }, { acceptLoss: true }]) {
      await t.throwsAsync(pool.crashWith({ others, ...options }), advice);
    }
    const shown = await pool.crashWith({ others, degraded: true, readOnly: true });
    t.deepEqual([shown.status.health, await shown.get('early')], ['degraded', pool.expected.get('early')]);
    t.is(shown.status.problems.length, 1);
    t.true(shown.disks.every(({ counts }) => counts.writes === 0));

    const promoted = await pool.crashWith({ others, degraded: true, acceptLoss: true });
    await promoted.put('late', bytesOf(2, KiB));
    const after = await promoted.crashWith({});
    await isHealthyOnceScrubbed(t, after);
    await t.throwsAsync(after.crashWith({ others: [copyOf(pool, path)] }), advice);
  });
}

test('a copy taken under a mount is known for old, and keeping track wakes no disk', async (t) => {
  const pool = await create(3, {}, { idleSeconds: 30, spare: false });
  await pool.put('early', bytesOf(1, 300 * KiB));
  await pool.wait(20_000);
  const others = [copyOf(pool, 'disk0')];
  await pool.fillUpTo(1);
  await pool.wait(200_000);
  const spinUps = () => pool.status.disks.map((disk) => [disk.power, disk.spinUps]);
  const before = spinUps();
  t.deepEqual([before[0][0], before[2][0]], ['standby', 'standby']);
  await pool.put('late', bytesOf(2, KiB));
  await pool.close();
  t.deepEqual(spinUps(), before);
  await t.throwsAsync(pool.crashWith({ others }), { message: /disk0 is out of date/ });
});

test('disks of two copies of a pool that were used apart do not pass for one pool', async (t) => {
  const pool = await create(2);
  const [left, right] = [await pool.crash(), await pool.crash()];
  for (const path of ['disk0', 'disk1']) {
    await t.throwsAsync(left.crashWith({ others: [copyOf(right, path)] }), { message: /out of date/ });
  }
});

test('an old copy of a mirror member is left alone', async (t) => {
  let pool = await create(2, { mirror: true });
  const others = [copyOf(pool, 'disk1')];
  pool = await pool.remount();
  await pool.put('late', bytesOf(1, 300 * KiB));
  await t.throwsAsync(pool.crashWith({ others }), { message: /disk1 is an old copy.*partner of disk0 is missing/ });
  const degraded = await pool.crashWith({ others, degraded: true });
  await degraded.wait(60_000);
  t.deepEqual([await degraded.faults(), degraded.diskAt('disk1').counts.writes], [[], 0]);
});

test('a replaced member that comes back is left alone, and its replacement stays trusted', async (t) => {
  // Members are ordered by their random ids.
  for (let seed = 1; seed <= 4; seed++) {
    const first = await DrivenPool.create({ seed, sizes: [16 * MiB, 16 * MiB], format: { mirror: true } });
    const pool = await first.crashWith({ without: ['disk1'] });
    await pool.run(() => pool.admin.replaceDisk(undefined, pool.blankDisk('new', 16 * MiB), quietly));
    await pool.put('late', bytesOf(1, 300 * KiB));
    const back = await pool.crashWith({ others: [first.diskAt('disk1')] });
    t.deepEqual([back.states, back.diskAt('disk1').counts.writes], [{ disk0: 'ok', new: 'ok' }, 0]);
    const alone = await back.crashWith({ without: ['disk0'] });
    t.deepEqual([alone.states, await alone.faults()], [{ new: 'ok', '': 'missing' }, []]);
  }
});

test('a member on which something else has been written is used only if it is named', async (t) => {
  const pool = await create(1);
  await pool.put('film', bytesOf(1, 300 * KiB));
  const disk = copyOf(pool, 'disk0');
  for (const block of [0, 1]) disk.poke(block * blockBytes, bytesOf(block, blockBytes));
  await t.throwsAsync(pool.crashWith({ others: [disk] }), { message: /now holds other data.*reclaim=disk0/ });
  const reclaimed = await pool.crashWith({ others: [disk], reclaim: ['disk0'] });
  await isHealthyOnceScrubbed(t, await reclaimed.crashWith({ reclaim: undefined }));
});

test('one stray block is a fault of the disk unless the system knows it for a format, and does not add up', async (t) => {
  let pool = await create(1);
  for (const block of [0, 1, 5]) {
    pool.disks[0].poke(block * blockBytes, bytesOf(block, blockBytes));
    const { disks, mount } = pool.snapshot();
    disks[0].signature = async () => 'data (swap)';
    await t.throwsAsync(mount(), { message: /now holds data \(swap\)/ });
    pool = await pool.crash();
  }
});

test('only a fresh copy of a disk that works may be erased without --force', async (t) => {
  let pool = await create(3);
  await pool.put('film', bytesOf(1, 300 * KiB));
  const labelOf = (path) => pool.engine.chain.members.find(({ drive }) => drive.disk.path === path).label;
  const old = labelOf('disk1');
  pool = await pool.remount();
  t.deepEqual([pool.admin.isExpendable(labelOf('disk1')), pool.admin.isExpendable(old)], [true, false]);
  const away = labelOf('disk2');
  pool = await pool.crashWith({ without: ['disk2'] });
  t.false(pool.admin.isExpendable(away));
});
