// An index node with no good copy costs nothing without leave, and with it only what the node held.
import test from 'ava';
import { DozeError } from '../../layout/base/errors.js';
import type { Ino } from '../../fs/base/types.js';
import { inodeKey } from '../../fs/records/keys.js';
import { keyOf, rootId } from '../../journal/api/keys.js';
import { maxListBytes } from '../../journal/api/logical-disk.js';
import { extentKey } from '../../journal/format/extent.js';
import { survivesLostNode } from '../simulator/lost-node.js';
import { bytesOf, DrivenPool } from '../support/driven-pool.js';
import { furnish, putFile } from '../support/furnish.js';
import {
  checkRepaired,
  contentsOf,
  copyOf,
  destroy,
  interruptRepair,
  mountCopy,
  nodesOf,
  powerCut,
  repairThroughCrashes,
  reportOf,
  type Stopped,
  type Target,
} from '../support/lost-nodes.js';
import { Random } from '../support/random.js';
import { KiB, MiB, root, SimulatedPool, type PoolPlan } from '../support/simulated-pool.js';

const seed = Number(process.env.DOZEFS_REPAIR_SEED ?? 1);
const advice = /index node on disk0 .*Check the disk.*-o accept_loss/;
const quietly = () => {};

async function prepare(work: (pool: SimulatedPool) => Promise<unknown>, plan: PoolPlan = {}) {
  const pool = await SimulatedPool.create({ seed, ...plan });
  const before = await pool.run(async () => {
    await work(pool);
    await pool.files.syncAll();
    return contentsOf(pool);
  });
  const crashed = powerCut(pool);
  await pool.close();
  return { before, crashed, clean: powerCut(pool) };
}

/** Its last changes are only in commit records, and cross those of the checkpoint. */
const furnished = await prepare(async (pool) => {
  const random = new Random(seed);
  const { files } = pool;
  await furnish(pool, random);
  const paths = [...(await contentsOf(pool))].filter(([, { inode }]) => inode.nlink === 1);
  await pool.journal.engine.checkpointer.request();
  await furnish(pool, random, 'late', 12);
  for (const [path, { ino, parent, inode }] of random.shuffled(paths).slice(0, 24)) {
    const name = path.slice(path.lastIndexOf('/') + 1);
    if (inode.storedBytes && random.chance(0.5)) await files.setattr(ino, { size: inode.size >> 1 });
    else if (random.chance(0.5)) await files.rename(parent, name, rootId, `moved${ino}`, 0);
    else await files.unlink(parent, name);
  }
});

function without(stopped: Stopped, targets: Target[]): Stopped {
  const damaged = copyOf(stopped);
  const random = new Random(seed);
  for (const target of targets) destroy(damaged, target, random);
  return damaged;
}

async function leafOf(stopped: Stopped, key: string): Promise<Target> {
  return (await nodesOf(stopped)).filter(({ pointer }) => pointer.level === 0).find(({ to }) => key < to);
}

async function repairs(stopped: Stopped, before, targets: Target[]) {
  const pool = await mountCopy(without(stopped, targets), { acceptLoss: true });
  return { pool, ...(await pool.run(() => checkRepaired(pool, before, targets))) };
}

for (const how of ['clean', 'crashed']) {
  test(`each node of a ${how} pool is lost in turn, with crashes during the repair`, async (t) => {
    const random = new Random(seed);
    const targets = await nodesOf(furnished[how]);
    t.true(targets.length > 10);
    for (const target of targets) {
      const pool = await repairThroughCrashes(without(furnished[how], [target]), random, random.below(3));
      await pool.run(() => checkRepaired(pool, furnished.before, target.pointer.level > 0 ? [] : [target]));
    }
  });
}

test('several nodes are lost at once, the root among them or not', async (t) => {
  const random = new Random(seed);
  const [top, ...leaves] = await nodesOf(furnished.crashed);
  for (const targets of [[top, leaves[3]], leaves, ...[2, 4, 8].map((n) => random.shuffled(leaves).slice(0, n))]) {
    const { report } = await repairs(furnished.crashed, furnished.before, targets);
    t.true(report.size > 0);
  }
});

test('a repair that is cut off at any write is finished by a plain mount, with the same report', async (t) => {
  const { crashed, before } = furnished;
  const targets = (await nodesOf(crashed)).slice(1, 3);
  const expected = await repairs(crashed, before, targets);
  const outcomes = new Set<string>();
  for (let writes = 1; ; writes++) {
    const stopped = await interruptRepair(without(crashed, targets), writes);
    if (stopped instanceof SimulatedPool) break;
    const settled = copyOf(stopped);
    const [problem = 'none'] = (await mountCopy(settled, { readOnly: true })).journal.admin.status().problems;
    outcomes.add(problem.replace(/[.,].*/, ''));
    const pool = await mountCopy(settled, { acceptLoss: advice.test(problem) });
    t.deepEqual((await pool.run(() => checkRepaired(pool, before, targets))).report, expected.report);
  }
  t.true(outcomes.has('The pool is read-only') && outcomes.has('A repair of the index was interrupted'));
});

test('without leave nothing is given up, and every message says what to do', async (t) => {
  const { clean, before } = furnished;
  const [path, { ino }] = [...before].find(([, { inode }]) => inode.storedBytes > 10_000);
  const target = await leafOf(clean, inodeKey(ino));
  const pool = await mountCopy(without(clean, [target]));
  await pool.run(async () => {
    await t.throwsAsync(async () => pool.files.getattr(ino), { code: 'EIO', message: advice }, path);
    t.regex((await pool.journal.admin.scrub(quietly)).nodeProblems.join(), advice);
    const aru = pool.journal.begin('shrink');
    aru.delete(target.from + '\0');
    aru.end();
    await t.throwsAsync(pool.journal.engine.checkpointer.request());
  });
  t.regex(pool.journal.admin.status().problems[0], advice);

  // It was only a cable.
  const mended = powerCut(pool);
  for (const { offset } of target.blocks.flat()) {
    await pool.run(() => mended.disks[0].write(offset, clean.disks[0].peek(offset)));
  }
  await pool.run(() => mended.disks[0].flush());
  const whole = await mountCopy(mended);
  t.deepEqual(await whole.run(() => contentsOf(whole)), before);
});

test('with the usage table and the root inode lost, the pool mounts read-only and gives the rest', async (t) => {
  const data = Buffer.from('kept');
  const { crashed } = await prepare(async (pool) => {
    for (let nth = 0; nth < 200; nth++) await putFile(pool, rootId, `${nth}`.padStart(200, '0'), data);
    await pool.journal.engine.checkpointer.request();
    await putFile(pool, rootId, 'late', data);
  });
  for (const readOnly of [true, false]) {
    const { files, journal, host } = await mountCopy(without(crashed, [await leafOf(crashed, '')]), { readOnly });
    t.like(journal.admin.status(), { health: 'failed', readOnly: true });
    t.regex(journal.admin.status().problems[0], advice);
    t.is((await host.clock.run(files.readdir(rootId, 0, 999))).length, 203);
    await t.throwsAsync(async () => host.clock.run(files.lookup(rootId, '0'.repeat(200))), { code: 'EIO' });
    for (const name of ['late', '199'.padStart(200, '0')]) {
      const into = Buffer.alloc(data.length);
      await host.clock.run(files.read((await host.clock.run(files.lookup(rootId, name))).ino, 0, into));
      t.deepEqual(into, data);
    }
  }
});

test('a read-only mount does without the root inode', async (t) => {
  const { clean } = await prepare(async (pool) => {
    for (let nth = 0; nth < 200; nth++) await putFile(pool, rootId, `${nth}`.padStart(200, '0'), Buffer.alloc(1));
  });
  const pool = await mountCopy(without(clean, [await leafOf(clean, inodeKey(rootId))]), { readOnly: true });
  t.is((await pool.run(() => pool.files.readdir(rootId, 0, 999))).length, 202);
});

test('accept_loss costs nothing on an undamaged pool, even if half of all index reads fail', async (t) => {
  const { host, disks, options } = copyOf(furnished.clean);
  const blocks = new Set(
    (await nodesOf(furnished.clean)).flatMap((it) => it.blocks.flat().map(({ offset }) => offset)),
  );
  const read = disks[0].read.bind(disks[0]);
  let failures = 0;
  disks[0].read = (offset, into) =>
    blocks.has(offset) && host.random.chance(0.5)
      ? Promise.reject(new DozeError('EIO', `failure ${++failures}`))
      : read(offset, into);
  const pool = await host.clock.run(SimulatedPool.mount(host, disks, { ...options, acceptLoss: true }));
  t.true(failures > 5);
  t.deepEqual([host.warnings, pool.journal.engine.checkpointer.count], [[], 0]);
  t.deepEqual(await pool.run(() => contentsOf(pool)), furnished.before);
});

test('nothing is given up on a disk that has stopped answering', async (t) => {
  const { host, disks, options } = copyOf(furnished.clean);
  const [[{ offset: fatal }]] = (await nodesOf(furnished.clean)).at(-1).blocks;
  const read = disks[0].read.bind(disks[0]);
  disks[0].read = (offset, into) => {
    if (offset === fatal) disks[0].faults.failedRead = 1;
    return read(offset, into);
  };
  const mounting = host.clock.run(SimulatedPool.mount(host, disks, { ...options, acceptLoss: true }));
  await t.throwsAsync(mounting, { message: /disk0 does not answer/ });
});

test('copies that are bad in different blocks mend each other', async (t) => {
  const damaged = copyOf(furnished.clean);
  const { blocks } = (await nodesOf(damaged)).findLast((it) => it.blocks.length > 1);
  damaged.disks[0].breakSector(blocks[0][0].offset);
  damaged.disks[0].rot(blocks[1][1].offset);
  const pool = await mountCopy(damaged);
  t.deepEqual(await pool.run(() => contentsOf(pool)), furnished.before);
  for (const { offset } of blocks.flat())
    t.deepEqual(pool.disks[0].peek(offset), furnished.clean.disks[0].peek(offset));
});

test('interior nodes are rebuilt from among stale children, without leave and without loss', async (t) => {
  const random = new Random(seed);
  const nameOf = (nth: number) => `${1e6 + nth}`.padEnd(255, '-');
  let pool = await SimulatedPool.create({ seed, sizes: [64 * MiB] });
  for (let round = 0; round < 6; round++) {
    const { files, journal } = pool;
    await pool.run(async () => {
      for (let nth = 0; round === 0 && nth < 6000; nth++) await files.mknod(rootId, nameOf(nth), 0o644, 0, root);
      for (let step = 0; step < 3; step++) {
        await journal.engine.checkpointer.request();
        const first = 300 * (3 * round + step);
        for (let nth = first; nth < first + random.size(250); nth++) await files.unlink(rootId, nameOf(nth));
      }
    });
    pool = await pool.remount();
  }
  const before = await pool.run(() => contentsOf(pool));
  const stopped = powerCut(pool);
  const [top, ...parents] = (await nodesOf(stopped)).filter(({ pointer }) => pointer.level > 0);
  t.is(top.pointer.level, 2);
  for (const targets of [[top], parents]) {
    const readable = await mountCopy(without(stopped, targets), { readOnly: true });
    t.truthy(await readable.run(() => readable.files.lookup(rootId, nameOf(5999))));
    const mended = await (await mountCopy(without(stopped, targets))).crash();
    t.deepEqual(await mended.run(() => contentsOf(mended)), before);
    t.deepEqual(mended.host.warnings, []);
  }
});

test('a file that lost data leaves its names, keeps the rest, and is named on the terminal', async (t) => {
  let ino: Ino;
  const { clean, before } = await prepare(async (pool) => {
    await pool.files.mkdir(rootId, 'lost+found', 0o777, root);
    ino = await putFile(pool, rootId, 'film', Buffer.alloc(10, 1), 3000, 10);
    for (let nth = 0; nth < 20; nth++) await pool.files.link(ino, rootId, `link${nth}`);
  });
  const { pool, report, after } = await repairs(clean, before, [await leafOf(clean, extentKey(ino, 15_000))]);
  const path = `/lost+found.1/#${ino}-film`;
  t.is(report.get('/link7'), `lost data; what is left is now ${path}\n`);
  const [from, to] = report.get(path).match(/\d+/g).map(Number);
  const data = Buffer.alloc(after.get(path).inode.size);
  await pool.run(() => pool.files.read(ino, 0, data));
  t.deepEqual(data, Buffer.alloc(30_000, 1).fill(0, from, to));
  t.regex(pool.host.warnings[0], /^\/film: lost data/);
  t.regex(pool.host.warnings.at(-1), /1 index node .* on disk0\. .* \/lost\+found.1\/report-/);
  t.is(pool.host.warnings.length, 12);
});

test('orphans and unfinished cuts are freed although their records are lost', async (t) => {
  const pool = await SimulatedPool.create({ seed });
  const { files, journal } = pool;
  const inos = await pool.run(async () => {
    for (let nth = 0; nth < 99; nth++) await files.symlink(rootId, `${nth}`, 't'.repeat(400), root);
    const open = await putFile(pool, rootId, 'open', Buffer.alloc(10, 1), 300, 20);
    const cut = await putFile(pool, rootId, 'cut', Buffer.alloc(10, 1), 3000, 20);
    await files.syncAll();
    files.retain(open);
    await files.unlink(rootId, 'open');
    journal.engine.cuts.chore.poke = () => {};
    await files.setattr(cut, { size: 15 });
    await journal.engine.checkpointer.request();
    return { open, cut };
  });
  t.is(journal.engine.cuts.ranges.size, 1);
  const stopped = powerCut(pool);
  for (const key of [keyOf(0 as Ino, 0), inodeKey(inos.open)]) {
    const mended = await mountCopy(without(stopped, [await leafOf(stopped, key)]), { acceptLoss: true });
    const after = [...(await mended.run(() => contentsOf(mended))).values()];
    t.false(after.some(({ ino }) => ino === inos.open));
    t.is(await mended.run(() => mended.journal.seek(inos.open, 0, 'data')), maxListBytes);
    if (key < inodeKey(rootId)) t.like(after.find(({ ino }) => ino === inos.cut).inode, { size: 15, storedBytes: 10 });
  }
});

test('a full pool is repaired, and then lets files be deleted', async (t) => {
  const { clean, before } = await prepare(
    async (pool) => {
      const { ino } = await pool.files.mkdir(rootId, 'd', 0o755, root);
      for (let nth = 0; nth < 300; nth++) await putFile(pool, ino, `${nth}`, Buffer.alloc(100, nth));
      for (const bytes of [256 * KiB, 4 * KiB]) {
        const fill = async () => {
          for (let nth = 0; ; nth++) await putFile(pool, rootId, `${bytes}.${nth}`, Buffer.alloc(bytes, nth));
        };
        await t.throwsAsync(fill, { code: 'ENOSPC' });
      }
    },
    { sizes: [16 * MiB] },
  );
  const { pool, report, after } = await repairs(clean, before, [await leafOf(clean, '')]);
  t.true(report.size > 10);
  const [path, { parent }] = [...after].findLast(([, { inode }]) => inode.size === 256 * KiB);
  await pool.run(() => pool.files.unlink(parent, path.slice(path.lastIndexOf('/') + 1)));
  await pool.close();
});

test('what a full pool has no room to report is told as warnings', async (t) => {
  const count = 2000;
  let directory = rootId;
  const { clean } = await prepare(
    async (pool) => {
      for (let n = 0; n < 30; n++) directory = (await pool.files.mkdir(directory, 'd'.repeat(255), 0o755, root)).ino;
      for (let nth = 0; nth < count; nth++) await pool.files.mknod(directory, `${nth}`, 0o644, 0, root);
      await t.throwsAsync(putFile(pool, rootId, 'filler', Buffer.alloc(64 * KiB), 999, 64 * KiB), { code: 'ENOSPC' });
    },
    { sizes: [16 * MiB] },
  );
  const target = await leafOf(clean, inodeKey((directory + count / 2) as Ino));
  const pool = await mountCopy(without(clean, [target]), { acceptLoss: true });
  const after = await pool.run(() => contentsOf(pool));
  const lines = (await pool.run(() => reportOf(pool, new Map(), after))).keys();
  const warned = pool.host.warnings.map((warning) => warning.split(': ')[0]);
  const names = new Set([...lines, ...warned].map((path) => path.slice(path.lastIndexOf('/') + 1)));
  t.true(warned.length > 100);
  for (let nth = 0; nth < count; nth++) {
    if (!(await pool.run(() => pool.files.lookup(directory, `${nth}`)))) t.true(names.has(`${nth}`));
  }
  await pool.run(() => pool.files.unlink(rootId, 'filler'));
});

test('mirrors, stripes and chains survive one lost node after another', async (t) => {
  const random = new Random(seed);
  for (const format of [{ mirror: true }, { stripe: 2 }, { mirror: true, stripe: 2 }]) {
    let pool = await SimulatedPool.create({ seed, sizes: Array(4).fill(16 * MiB), format });
    for (let round = 0; round < 3; round++) {
      await pool.run(() => furnish(pool, random, `${round}.`, 40));
      pool = await survivesLostNode(pool, random);
    }
    t.false(pool.journal.readOnly);
  }
});

test('a repair ends although damage keeps its report out of the logs, and deleting the damaged file frees them', async (t) => {
  const before = await DrivenPool.create({ sizes: [16 * MiB], format: { logBytes: 256 * KiB, groupBytes: 20 * MiB } });
  await before.put('rotten', Buffer.alloc(0));
  await before.putMany('empty', 400, 0, { sync: false });
  await before.put('rotten', bytesOf(1, 4 * KiB));
  before.disks[0].rot(await before.offsetOf('rotten'));
  await before.close();
  const stuck = await before.crash();
  for (let nth = 0; nth < 100; nth++) await stuck.put('small', bytesOf(nth, 10));
  await stuck.close();
  const stopped = { host: stuck.host, disks: stuck.disks, options: {} };
  destroy(stopped, (await nodesOf(stopped)).filter(({ pointer }) => pointer.level === 0)[2], new Random(seed));

  const pool = await stuck.crash({ acceptLoss: true });
  t.regex(pool.host.warnings.join('\n'), /empty\d+: lost[^]*in the pool, and above/);
  await pool.remove('rotten');
  await pool.putMany('after', 3, 4 * KiB);
  t.true(await pool.isLogged('after2'));
  t.false((await pool.crash({ acceptLoss: false })).journal.readOnly);
});
