// An index that cannot be read in full does not take the place of a spare that can.
import test from 'ava';
import { chmod, lostWithout, pastSpareAgeMs, withBadLeaf, withUnmetBadLeaf } from '../support/bad-leaves.js';
import { bytesOf, diskOffsetOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { nodesOf, powerCut } from '../support/lost-nodes.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const plan = { sizes: [32 * MiB, 32 * MiB], options: { idleSeconds: 30, spareAgeSeconds: 3600 } };
const clean = (pool) => pool.run(() => pool.admin.clean(false, quietly));

async function lostNames(pool) {
  const complaints = await pool.run(() => pool.wrongFiles());
  return complaints.map((it) => it.split(':')[0]);
}

/** The spare has all files, and none of them lies on the head. Only the head's index knows of their chmod. */
async function withSpareBehind(helpers = {}) {
  const pool = await DrivenPool.create({ ...plan, helpers });
  await pool.run(() => pool.putMany('photo', 600, 3000, { sync: false }));
  await clean(pool);
  if (!pool.engine.chain.landing) {
    await pool.run(() => pool.engine.rotation.moveTo(pool.engine.chain.link(1)));
    await clean(pool);
  }
  await pool.wait(600_000);
  await chmod(pool, pool.expected.keys());
  return pool;
}

const withSsd = await withSpareBehind({ landing: 32 * MiB });
const withoutSsd = await withSpareBehind();

const occasions = {
  'an unmount': (pool) => pool.close(),
  'a long wait': (pool) => pool.wait(pastSpareAgeMs),
};

for (const [head, source] of Object.entries({ 'an SSD': withSsd, 'a head disk': withoutSsd })) {
  for (const [occasion, arise] of Object.entries(occasions)) {
    test(`${occasion} with ${head} that fails every read costs no file of the other disks`, async (t) => {
      const pool = await source.crash();
      const { path, faults } = pool.headDisk;
      t.false(pool.status.spare.current);
      faults.failedRead = 1;
      await arise(pool);
      t.is(await lostWithout(pool, path), 0);
    });
  }

  test(`a bad leaf on ${head} makes no hole in the spare index`, async (t) => {
    const pool = await withBadLeaf(source);
    t.is(await lostWithout(pool, pool.headDisk.path), 0);
  });

  test(`status says that a bad leaf on ${head} holds up the spare index, and its advice heals the pool`, async (t) => {
    const pool = await withBadLeaf(source);
    const problem = pool.status.problemDetails.find(({ code }) => code === 'spare-behind');
    t.regex(problem.message, /spare index could not be refreshed, as part of the index cannot be read.*dozefs scrub/);
    t.regex(JSON.stringify(problem.remedies), /scrub.*accept_loss/);
    t.true((await pool.run(() => pool.admin.scrub(quietly))).damagedNodes > 0);

    const after = await pool.remount({ acceptLoss: true });
    t.regex(after.status.problems.join(), /run dozefs scrub/);
    await after.run(() => after.admin.scrub(quietly));
    await after.wait(pastSpareAgeMs);
    t.like(after.status, { health: 'healthy', problems: [], spare: { current: true } });
  });
}

test('a removal of an SSD that fails every read is refused, and costs no file of the other disks', async (t) => {
  const pool = await withSsd.crash();
  pool.diskAt('landing').faults.failedRead = 1;
  await t.throwsAsync(pool.run(() => pool.admin.removeDisks(['landing'], quietly)));
  await pool.wait(60_000);
  t.is(await lostWithout(pool, 'landing'), 0);
});

test('a refused removal of the disk with the spare index makes no hole in it', async (t) => {
  const source = await withSsd.crash();
  const inos = [];
  for (const name of source.expected.keys()) inos.push(await source.inoOf(name));
  await source.run(() => source.admin.gather(inos, 'disk1', quietly));
  await clean(source);
  await chmod(source, source.expected.keys());
  const pool = await withBadLeaf(source);
  t.deepEqual(pool.status.spare.paths, ['disk0']);
  const removing = pool.run(() => pool.admin.removeDisks(['disk0'], quietly));
  await t.throwsAsync(removing, { message: /index node/ });
  await pool.wait(60_000);
  t.is(await lostWithout(pool, 'landing'), 0);
});

test.serial('a refused removal of an SSD makes no hole in the spare index while a write is buffered', async (t) => {
  const source = await withSsd.crash();
  await source.put('scratch', bytesOf(1, 64 * KiB));
  await chmod(source, withSsd.expected.keys());
  const pool = await withUnmetBadLeaf(source, await source.inoOf('photo300'));
  await pool.wait(600_000);
  await pool.remove('scratch');
  await pool.wait(60_000);
  await t.throwsAsync(pool.get('photo300'), { code: 'EIO' });
  const removing = pool.run(async () => {
    await pool.put('log', bytesOf(2, 64 * KiB), { sync: false });
    await pool.admin.removeDisks(['landing'], quietly);
  });
  await t.throwsAsync(removing, { message: /index/ });
  await pool.wait(600_000);
  pool.expected = withSsd.expected;
  t.is(await lostWithout(pool, 'landing'), 0);
});

test.serial('a bad sector in the spare index, which parity covers, lets no bad leaf into it', async (t) => {
  const source = await withSpareBehind({ landing: 32 * MiB, parity: 32 * MiB });
  await clean(source);
  await chmod(source, [...source.expected.keys()].slice(400));
  const nodes = await nodesOf(powerCut(source.pool));
  const [copy] = nodes.flatMap(({ pointer }) => source.engine.spare.copiesOf(pointer));
  const pool = await withUnmetBadLeaf(source, await source.inoOf('photo500'));
  await pool.wait(120_000);
  pool.diskAt(pool.engine.chain.placeOf(copy).link.name).spoil(diskOffsetOf(copy), 4096, 'stuck');
  await pool.run(() => pool.admin.scrub(quietly));
  await pool.wait(120_000);
  t.is(await lostWithout(pool, 'landing'), 0);
});

const headMoves = {
  'writes that fill it': (pool) => pool.putMany('new', 34, MiB),
  async 'writes that fill it after dozefs clear'(pool) {
    await pool.admin.clearErrors();
    await pool.putMany('new', 34, MiB);
  },
  'a new SSD': (pool) => pool.admin.addDisks([pool.blankDisk('ssd', 32 * MiB)], 'landing', quietly),
};

for (const [cause, arise] of Object.entries(headMoves)) {
  test(`a head disk with a bad leaf is not left for ${cause} at the cost of the spare index`, async (t) => {
    const pool = await withBadLeaf(withoutSsd);
    const { path } = pool.headDisk;
    await pool.run(() => arise(pool)).catch(quietly);
    await pool.wait(60_000);
    pool.expected = withoutSsd.expected;
    t.is(await lostWithout(pool, path), 0);
  });
}

test('a full head does not move on at the cost of the spare index, although no read has met its bad leaf', async (t) => {
  const source = await withoutSsd.crash();
  const { head } = source.engine.chain;
  const roomOf = () => head.areas.freeBytes - source.engine.allocator.heads.keptBytes(head);
  while (roomOf() > 3 * MiB) await source.putMany(`pad${source.expected.size}-`, 1, MiB);
  await clean(source);
  await chmod(source, withoutSsd.expected.keys());
  const pool = await withUnmetBadLeaf(source, await source.inoOf('photo300'));
  const { path } = pool.headDisk;
  const inLeaf = await lostNames(await pool.crash());
  t.true(inLeaf.length > 0 && inLeaf.length < 300);

  await t.throwsAsync(pool.fillUpTo(0));
  t.regex(pool.status.problems[0], /read-only.*Every copy of an index node.*accept_loss/);
  pool.expected = withoutSsd.expected;
  t.is(await lostWithout(pool, path), 0);

  const repaired = await pool.crash({ acceptLoss: true });
  await repaired.fillUpTo(0);
  const alsoLost = (await lostNames(repaired)).filter((name) => !inLeaf.includes(name));
  t.deepEqual(alsoLost, []);
});

test('a spare index that a bad leaf holds up still learns of a new disk', async (t) => {
  const source = await withSpareBehind({ landing: 32 * MiB, parity: 32 * MiB });
  const pool = await withBadLeaf(source);
  await pool.run(() => pool.admin.replaceDisk('disk1', pool.blankDisk('new', 32 * MiB), quietly));
  await pool.wait(600_000);
  const after = await pool.crashWith({ without: ['landing', 'disk1'], acceptLoss: true });
  t.like(after.states, { new: 'ok' });
  t.deepEqual(await after.run(() => after.wrongFiles()), []);
});
