// An index that cannot be read in full does not take the place of a spare that can.
import test from 'ava';
import { DrivenPool, quietly } from '../support/driven-pool.js';
import { nodesOf, powerCut } from '../support/lost-nodes.js';
import { MiB } from '../support/simulated-pool.js';

const plan = { sizes: [32 * MiB, 32 * MiB], options: { idleSeconds: 30, spareAgeSeconds: 3600 } };
const pastSpareAgeMs = 2 * 3_600_000;
const clean = (pool) => pool.run(() => pool.admin.clean(false, quietly));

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
  await pool.run(async () => {
    for (const name of pool.expected.keys()) await pool.files.setattr(await pool.inoOf(name), { mode: 0o600 });
    await pool.engine.checkpointer.request();
  });
  return pool;
}

const withSsd = await withSpareBehind({ landing: 32 * MiB });
const withoutSsd = await withSpareBehind();

async function lostWithout(pool, path: string) {
  const after = await pool.crashWith({ without: [path], acceptLoss: true });
  return (await after.run(() => after.wrongFiles())).length;
}

/** Mounted for long enough that the spare is due, with a leaf of the index unreadable on the head. */
async function withBadLeaf(source) {
  const leaves = (await nodesOf(powerCut(source.pool))).filter(({ pointer }) => pointer.level === 0);
  const pool = await source.crash();
  for (const { path, offset } of leaves.at(-2).blocks.flat()) pool.diskAt(path).spoil(offset, 4096, 'unreadable');
  await pool.wait(pastSpareAgeMs);
  return pool;
}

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
