// Streams are untrusted input, and a released format.
import test from 'ava';
import { receive, tokenAt } from '../../fs/transfer/receiver.js';
import { send } from '../../fs/transfer/sender.js';
import { contentsOf } from '../support/lost-nodes.js';
import { FALLOC_FL_PUNCH_HOLE, FALLOC_FL_KEEP_SIZE } from '../../fs/base/types.js';
import { FrameReader, FrameWriter } from '../../fs/transfer/frames.js';
import { decodeBatch, encodeBatch, encodeOrder } from '../../fs/transfer/orders.js';
import { rootId, volumeOf } from '../../journal/api/keys.js';
import { DrivenPool, bytesOf } from '../support/driven-pool.js';
import { furnish } from '../support/furnish.js';
import { auditHistory } from '../support/history-audit.js';
import { Random } from '../support/random.js';
import { root, MiB } from '../support/simulated-pool.js';
import { collect, inputOf } from '../support/streams.js';

const streamOf = (pool, name, options = {}) => pool.run(() => collect(send(pool.files.volumes, 0, name, options)));
const into = (pool, to, stream) => pool.run(() => receive(pool.files.volumes, to, inputOf(stream)));
const newCopy = { parent: rootId, name: 'copy' };
const pathsOf = async (pool) => {
  const all = await pool.run(() => contentsOf(pool.pool));
  return Object.fromEntries(
    [...all].map(([path, { inode, content }]) => [path, [inode.mode, inode.uid, inode.nlink, content]]),
  );
};
const below = (paths, top) =>
  Object.fromEntries(
    Object.entries(paths).flatMap(([path, it]) =>
      `${path}/`.startsWith(`${top}/`) ? [[path.slice(top.length), it]] : [],
    ),
  );

const source = await DrivenPool.create();
await source.run(() => furnish(source.pool, new Random(1), 'a', 24));
await source.putMany('f', 4, 5000);
await source.takeSnapshot('one');
await source.run(async () => {
  await furnish(source.pool, new Random(2), 'b', 6);
  const { ino } = await source.files.mkdir(rootId, 'd', 0o700, root);
  await source.files.rename(rootId, 'f0', ino, 'moved', 0);
  await source.files.rename(rootId, 'f1', rootId, 'f2', 0);
  await source.files.fallocate(await source.inoOf('f3'), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 10, 100);
});
await source.takeSnapshot('two');
const [whole, changes] = [await streamOf(source, 'one'), await streamOf(source, 'two', { since: 'one' })];

/** Has the first snapshot in `copy`, and a file beside that. */
const target = await DrivenPool.create();
await target.put('bystander', bytesOf(1, 100));
await into(target, newCopy, whole);
const copy = { volume: volumeOf(await target.inoOf('copy')) };
const before = await pathsOf(target);

test.serial('a whole stream and its changes give the files of the source', async (t) => {
  const pool = await target.crash();
  await into(pool, copy, changes);
  t.deepEqual(below(await pathsOf(pool), '/copy'), await pathsOf(source));
});

test.serial('a stream that is cut, flipped, doubled or for another base changes nothing', async (t) => {
  const [pool, random] = [await target.crash(), new Random(3)];
  for (let nth = 0; nth < 40; nth++) {
    const [spoilt, at] = [Buffer.from(changes), random.size(changes.length) - 1];
    spoilt[at] ^= 1 << random.below(8);
    for (const stream of [spoilt, changes.subarray(0, at)])
      await t.throwsAsync(into(pool, copy, stream), { code: 'EBADMSG' });
  }
  await t.throwsAsync(into(pool, copy, Buffer.concat([changes, changes])), { message: /more follows/ });
  await t.throwsAsync(into(pool, { volume: 0 }, changes), { message: /not one of this volume's/ });
  await t.throwsAsync(into(pool, copy, whole), { code: 'EEXIST' });
  await t.throwsAsync(into(pool, { parent: rootId, name: 'new' }, changes), { message: /whole one first/ });
  await pool.run(() => pool.files.volumes.thawAll());
  t.deepEqual(await pathsOf(pool), before);
  await pool.put('copy/local', bytesOf(1, 1));
  await t.throwsAsync(into(pool, copy, changes), { message: /has changed since "one"; dozefs snapshot rollback/ });
  await pool.run(() => pool.files.volumes.rewinder.rollBack(copy.volume, 'one', false));
  t.is(await into(pool, copy, changes), 'two');
});

/** Changes what a stream says, and gives it sums that hold. */
async function rewritten(stream, changeOrders, changeBytes = (_batch) => {}) {
  const [reader, writer] = [new FrameReader(inputOf(stream)), new FrameWriter()];
  const [heading, { records, data }] = [await reader.next(), await reader.next()];
  const { mark, orders } = decodeBatch(records);
  changeOrders(orders);
  const batch = Buffer.from(encodeBatch(mark, orders.map(encodeOrder)), 'latin1');
  changeBytes(batch);
  return Buffer.concat([writer.encode(heading), writer.encode({ records: batch.toString('latin1'), data })]);
}

test.serial('a stream that leaves an inode without a name is refused', async (t) => {
  const pool = await target.crash();
  const dropLink = (orders) =>
    orders.splice(
      orders.findIndex(({ kind, name }) => kind === 'link' && name === 'd'),
      1,
    );
  await t.throwsAsync(into(pool, copy, await rewritten(changes, dropLink)), { message: /does not lie under the root/ });
  t.deepEqual(await pathsOf(pool), before);
});

function forgeOrders(orders, random) {
  const values = {
    number: (key) =>
      random.pick([0, 1, 2, 2 ** 31, 2 ** 40, 2 ** 52, random.pick(orders)[key] ?? random.pick(orders).local]),
    string: (key) =>
      random.pick([
        '',
        '.',
        '..',
        'a/b',
        '../bystander',
        '\0',
        '.snapshots',
        'x'.repeat(5000),
        random.pick(orders)[key] ?? 'f3',
      ]),
    boolean: () => random.chance(0.5),
    object: (key) =>
      key === 'xattrs'
        ? [[random.pick(['', 'user.', 'system.posix_acl_access', 'user.o_dur', 'x']), 'v'.repeat(random.size(70_000))]]
        : { seconds: -(2 ** 50), nanos: 0 },
  };
  for (let edits = random.size(3); edits > 0; edits--) {
    const at = random.below(orders.length - 1);
    const key = random.pick(Object.keys(orders[at]).filter((it) => it !== 'kind' && orders[at][it] !== undefined));
    if (random.chance(0.6)) orders[at] = { ...orders[at], [key]: values[typeof orders[at][key]](key) };
    else
      orders.splice(
        random.below(orders.length - 1),
        0,
        ...(random.chance(0.5) ? [orders[at]] : orders.splice(at, 1).slice(random.below(2))),
      );
  }
}

const forged = (stream, random) =>
  rewritten(
    stream,
    (orders) => forgeOrders(orders, random),
    (batch) => void (random.chance(0.15) && (batch[random.below(batch.length)] = random.below(256))),
  );

test.serial('a forged stream is refused whole, or leaves a sound volume, and touches nothing outside it', async (t) => {
  const outcomes = new Set();
  for (let seed = 0; seed < Number(process.env.DOZEFS_FUZZ_RUNS ?? 120); seed++) {
    const [pool, isWhole] = [await target.crash(), seed % 3 === 0];
    const stream = await forged(isWhole ? whole : changes, new Random(seed));
    const error = await into(pool, isWhole ? { parent: rootId, name: 'new' } : copy, stream).then(
      () => undefined,
      (it) => it,
    );
    t.true(!error || error.code === 'EBADMSG', `seed ${seed}: ${error?.stack}`);
    outcomes.add(Boolean(error));
    t.deepEqual([await pool.run(() => auditHistory(pool.pool)), await pool.faults()], [[], []], `seed ${seed}`);
    const after = await pathsOf(pool);
    if (error) t.deepEqual(after, before, `seed ${seed}`);
    else if (isWhole) t.deepEqual(below(after, '/copy'), below(before, '/copy'), `seed ${seed}`);
  }
  t.is(outcomes.size, 2);
});

test('a transfer goes on after a power cut, and is hidden until it has ended', async (t) => {
  const from = await DrivenPool.create();
  await from.putMany('film', 2, 3 * MiB);
  await from.takeSnapshot('one');
  const stream = await streamOf(from, 'one');
  let pool = await DrivenPool.create();
  await t.throwsAsync(into(pool, newCopy, stream.subarray(0, 5 * MiB)), { message: /cut short.*--resume/ });
  pool = await pool.crash();
  t.is(await pool.inoOf('copy'), undefined);
  const rest = await streamOf(from, 'one', { token: await pool.run(() => tokenAt(pool.files.volumes, newCopy)) });
  t.true(rest.length < 2.1 * MiB);
  await t.throwsAsync(into(pool, { parent: rootId, name: 'other' }, rest), { message: /without --resume/ });
  await into(pool, newCopy, rest);
  t.deepEqual(below(await pathsOf(pool), '/copy'), await pathsOf(from));
});

test.serial('a stream waits until no program holds a directory that a rollback has deleted', async (t) => {
  const pool = await target.crash();
  const { rewinder, shop } = pool.files.volumes;
  const { ino } = await pool.run(async () => pool.files.mkdir(await pool.inoOf('copy'), 'held', 0o755, root));
  shop.orphans.retain(ino);
  await pool.run(() => rewinder.rollBack(copy.volume, 'one', false, true));
  await t.throwsAsync(into(pool, copy, changes), { code: 'EBUSY', message: /still uses a deleted file or directory/ });
  await pool.run(() => shop.orphans.forget(ino, 1));
  await into(pool, copy, changes);
  t.deepEqual(below(await pathsOf(pool), '/copy'), await pathsOf(source));
});

test.serial('an old snapshot can be deleted while a stream arrives, but not its base', async (t) => {
  const [from, pool] = [await source.crash(), await target.crash()];
  await into(pool, copy, changes);
  await from.put('film', bytesOf(1, 4 * MiB));
  await from.takeSnapshot('three');
  const stream = await streamOf(from, 'three', { since: 'two' });
  const remove = (name) => pool.files.volumes.snapshots.delete(copy.volume, [name]);
  async function* input() {
    yield stream.subarray(0, 3 * MiB);
    await t.notThrowsAsync(remove('one'));
    await t.throwsAsync(remove('two'), { code: 'EBUSY' });
    yield stream.subarray(3 * MiB);
  }
  await pool.run(() => receive(pool.files.volumes, copy, input()));
  t.deepEqual(
    pool.journal.past.snapshotsOf(copy.volume).map(({ name }) => name),
    ['two', 'three'],
  );
});

test.serial('a send that a remount interrupts says so, and calls no file damaged', async (t) => {
  const pool = await DrivenPool.create();
  await pool.putMany('doc', 20, 300_000);
  await pool.takeSnapshot('one');
  const sending = pool.run(async () => {
    const frames = send(pool.files.volumes, 0, 'one');
    for (let nth = 0; nth < 3; nth++) await frames.next();
    await pool.journal.makeReadOnly();
    await pool.journal.makeWritable();
    await pool.files.resume();
    await collect(frames);
  });
  await t.throwsAsync(sending, { code: 'ECANCELED', message: /remounted meanwhile/ });
  t.deepEqual(await pool.faults(), []);
});

test.serial('changes to a snapshot that had a volume in it are refused, with advice that works', async (t) => {
  const [home, away] = [await DrivenPool.create(), await DrivenPool.create()];
  const inner = await home.run(() => home.files.volumes.create(rootId, 'cache', 0o755, root));
  await home.takeSnapshot('one');
  await into(away, newCopy, await streamOf(home, 'one'));
  await away.put('copy/letter', bytesOf(1, 100));
  const volume = volumeOf(await away.inoOf('copy'));
  await away.run(() => away.files.volumes.snapshots.create(volume, 'two'));
  const streamBack = (options) => away.run(() => collect(send(away.files.volumes, volume, 'two', options)));
  await home.run(() => home.files.volumes.delete(inner, true));

  await t.throwsAsync(into(home, { volume: 0 }, await streamBack({ since: 'one' })), {
    message: /had volumes in it at "one"; send a whole stream to a new volume/,
  });
  await into(home, newCopy, await streamBack({}));
  t.deepEqual(await home.get('copy/letter'), bytesOf(1, 100));
});
