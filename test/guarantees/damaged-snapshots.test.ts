// Snapshots and transfers whose data is damaged, or lies on a lost disk.
import test from 'ava';
import { PoolRequests } from '../../bin/daemon/pool-requests.js';
import { OpenPool } from '../../fs/library/pool.js';
import { receive, tokenAt } from '../../fs/transfer/receiver.js';
import { send } from '../../fs/transfer/sender.js';
import { rootId } from '../../journal/api/keys.js';
import { sleep } from '../../layout/base/host.js';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { copyOf, destroy, nodesOf, powerCut } from '../support/lost-nodes.js';
import { ask, removeByForce } from '../support/requests.js';
import { KiB, MiB, root } from '../support/simulated-pool.js';
import { collect, inputOf } from '../support/streams.js';

const scrub = (pool) => pool.run(() => pool.admin.scrub(quietly));
const namesOf = (pool, volume = 0) => pool.journal.past.snapshotsOf(volume).map(({ name }) => name);

/** Each costs some of what lies on disk0, and the pool knows. */
const faults = {
  'a lost disk': (pool) => pool.crashWith({ without: ['disk0'] }),
  async rot(pool, offset) {
    pool.diskAt('disk0').rot(offset + 8 * KiB);
    const after = await pool.crash();
    return (await scrub(after), after);
  },
};

test('clearing the damage that a scrub has found in a snapshot costs only the bad chunk', async (t) => {
  let pool = await DrivenPool.create({ sizes: [256 * MiB] });
  const data = bytesOf(1, MiB);
  await pool.put('file', data);
  const offset = await pool.offsetOf('file');
  await pool.takeSnapshot('old');
  await pool.remove('file');
  await pool.close();
  pool = await faults.rot(pool, offset);
  await pool.run(() => pool.admin.giveUpPastDamage());
  pool = await pool.remount();
  const lost = [];
  for (let at = 0; at < data.length; at += 4 * KiB)
    if (!(await pool.get('.snapshots/old/file', at, 4 * KiB).catch(quietly))?.equals(data.subarray(at, at + 4 * KiB)))
      lost.push(at);
  t.deepEqual([lost, pool.status.health], [[8 * KiB], 'healthy']);
});

for (const [fault, strike] of Object.entries(faults)) {
  test(`a rollback does not bring back what ${fault} has cost`, async (t) => {
    let pool = await DrivenPool.create({ sizes: [32 * MiB, 32 * MiB] });
    await pool.put('thesis', bytesOf(1, MiB));
    const offset = await pool.offsetOf('thesis');
    await pool.moveHeadTo(1);
    await pool.takeSnapshot('bad');
    await pool.put('thesis', bytesOf(2, MiB));
    await pool.takeSnapshot('good');
    await pool.close();
    pool = await strike(pool, offset);
    const rollBack = (name) => pool.run(() => pool.files.volumes.rewinder.rollBack(0, name, true));
    await t.throwsAsync(rollBack('bad'), { code: 'EIO' });
    await rollBack('good');
    t.true((await pool.get('thesis')).equals(bytesOf(2, MiB)));
  });

  test(`a transfer begins again if ${fault} has cost part of what had arrived`, async (t) => {
    const source = await DrivenPool.create();
    await source.putMany('f', 8, MiB);
    await source.takeSnapshot('night');
    const streamOf = (token?) => source.run(() => collect(send(source.files.volumes, 0, 'night', { token })));
    const to = { parent: rootId, name: 'copy' };
    let pool = await DrivenPool.create({ sizes: [32 * MiB, 32 * MiB] });
    const take = (stream) => pool.run(() => receive(pool.files.volumes, to, inputOf(stream)));
    const token = () => pool.run(() => tokenAt(pool.files.volumes, to));
    const offsets = [];
    pool.headDisk.onWrite = (offset, bytes) => void (bytes > 64 * KiB && offsets.push(offset));
    const whole = await streamOf();
    await t.throwsAsync(take(whole.subarray(0, 6 * MiB)));
    const rest = await streamOf(await token());
    await pool.moveHeadTo(1);
    await pool.close();
    pool = await strike(pool, offsets[0]);
    const requests = new PoolRequests(pool.journal, pool.files, '/mnt', quietly);
    const { files } = await pool.run(() => requests.answer({ command: 'damaged', first: rootId }, quietly));
    t.regex(files[0].pastNames[0], /unfinished receive/);
    t.is(await token(), undefined);
    await t.throwsAsync(take(rest), { message: /without --resume/ });
    await take(whole);
    t.true((await pool.get('copy/f0')).equals(source.expected.get('f0')));
  });
}

/** The snapshot `monday` has it too. */
async function withLedgerOnLostDisk() {
  const pool = await DrivenPool.create({ sizes: [32 * MiB, 32 * MiB] });
  await pool.put('ledger', bytesOf(1, 64 * KiB));
  await pool.takeSnapshot('monday');
  await pool.moveHeadTo(1);
  await pool.close();
  return pool.crashWith({ without: ['disk0'] });
}

test('a rollback does not trade a rewrite that is still buffered for data on a lost disk', async (t) => {
  const pool = await withLedgerOnLostDisk();
  const rewritten = bytesOf(2, 64 * KiB);
  await pool.put('ledger', rewritten, { sync: false });
  const rollingBack = pool.run(() => pool.files.volumes.rewinder.rollBack(0, 'monday', false));
  await t.throwsAsync(rollingBack, { code: 'EIO', message: /--accept-loss/ });
  t.true((await pool.get('ledger')).equals(rewritten));
});

test('a rollback does not trade a restored file for data on a lost disk that a deleted file still has', async (t) => {
  const pool = await withLedgerOnLostDisk();
  // The kernel still knows the old inode, which has no name and is not open.
  pool.files.retain(await pool.inoOf('ledger'));
  await pool.remove('ledger');
  const restored = bytesOf(1, 64 * KiB);
  await pool.put('ledger', restored);
  await pool.wait(60_000);
  const rollingBack = pool.run(() => pool.files.volumes.rewinder.rollBack(0, 'monday', false));
  await t.throwsAsync(rollingBack, { code: 'EIO', message: /--accept-loss/ });
  t.true((await pool.get('ledger')).equals(restored));
});

test('a schedule thins a pool that has no room for another snapshot, and status names the snapshots', async (t) => {
  let pool = await DrivenPool.create({ sizes: [32 * MiB, 32 * MiB] });
  await pool.fillUpTo(1);
  for (let nth = 0; nth < 4; nth++) {
    await pool.put(`more${nth}`, bytesOf(nth, 100));
    await pool.run(() => pool.files.volumes.schedule.set(0, { hourly: 48 }));
    await pool.wait(3_600_000);
  }
  await pool.putMany('late', 2, 2 * MiB);
  await pool.close();
  pool = await pool.crashWith({ without: ['disk1'], acceptLoss: true });
  const requests = new PoolRequests(pool.journal, pool.files, '/mnt', quietly);
  t.regex(
    (await pool.run(() => requests.answer({ command: 'status' }, quietly))).warnings[0].message,
    /snapshot delete/,
  );
  await t.throwsAsync(
    pool.run(() => pool.files.volumes.schedule.set(0, { hourly: 1 })),
    { code: 'ENOSPC' },
  );
  t.is(namesOf(pool).length, 1);
});

test('a schedule keeps the newest snapshot that was received', async (t) => {
  const [source, pool] = [await DrivenPool.create(), await DrivenPool.create()];
  await source.takeSnapshot('base');
  const stream = await source.run(() => collect(send(source.files.volumes, 0, 'base', {})));
  await pool.run(() => receive(pool.files.volumes, { parent: rootId, name: 'copy' }, inputOf(stream)));
  await pool.put('copy/new', bytesOf(1, 10));
  const after = await pool.remount();
  await after.run(() => after.files.volumes.schedule.set(1, { daily: 1 }));
  t.regex(namesOf(after, 1).join(), /^base,@GMT/);
});

test('nothing is given up while a disk that could mend it is away, and a cache mends too', async (t) => {
  const base = await DrivenPool.create({ sizes: [32 * MiB, 32 * MiB], format: { mirror: true } });
  await base.put('file', bytesOf(1, 20 * KiB));
  await base.takeSnapshot('old');
  await base.close();
  const half = await base.crashWith({ without: ['disk1'] });
  await t.throwsAsync(
    half.run(() => half.admin.giveUpPastDamage()),
    { message: /nothing is given up/ },
  );

  const pool = await base.crash();
  await pool.get('file');
  for (const disk of pool.disks) disk.rot(await pool.offsetOf('file'));
  t.like(await scrub(pool), { damaged: [] });
  t.deepEqual(await (await pool.crash()).wrongFiles(), []);
});

test('a pool that is too full to delete in still records its damage', async (t) => {
  let pool = await DrivenPool.create();
  await pool.put('thesis', bytesOf(1, MiB));
  const names = Array.from({ length: 4000 }, (_, nth) => `${nth}`.padEnd(200, 'x'));
  const each = (work) =>
    pool.run(async () => {
      for (const name of names) await work(name);
    });
  await each((name) => pool.files.mkdir(rootId, name, 0o755, root));
  await pool.takeSnapshot('all');
  for (let nth = 0, size = MiB; size >= 4 * KiB; nth++)
    await pool.put(`f${nth}`, bytesOf(nth, size)).catch(() => (size /= 4));
  await t.throwsAsync(
    each((name) => pool.files.rmdir(rootId, name)),
    { code: 'ENOSPC' },
  );
  pool.disks[0].rot(await pool.offsetOf('thesis'));
  await scrub(pool);
  pool = await pool.remount();
  await pool.wait(1000);
  t.is(pool.status.damagedFiles, 1);
});

test('a stream that arrives on top of damaged files says so', async (t) => {
  const source = await DrivenPool.create();
  const streamOf = (name, since?) => source.run(() => collect(send(source.files.volumes, 0, name, { since })));
  await source.put('old', bytesOf(1, MiB));
  for (const name of ['one', 'two']) await source.takeSnapshot(name);
  let pool = await DrivenPool.create();
  const take = (to, stream) => pool.run(() => receive(pool.files.volumes, to, inputOf(stream)));
  await take({ parent: rootId, name: 'copy' }, await streamOf('one'));
  const offset = await pool.offsetOf('copy/old');
  await pool.close();
  pool = await faults.rot(pool, offset);
  await t.throwsAsync(take({ volume: 1 }, await streamOf('two', 'one')), { message: /has arrived, but/ });
  t.deepEqual(namesOf(pool, 1), ['one', 'two']);
});

async function withRottenFile(options = {}) {
  const pool = await DrivenPool.create({ sizes: [256 * MiB] });
  await pool.put('file', bytesOf(1, 100 * KiB));
  const offset = await pool.offsetOf('file');
  await pool.close();
  for (const at of [0, 64 * KiB]) pool.disks[0].rot(offset + at);
  return pool.crash(options);
}

test('a read of the start of some damage does not make the rest forgotten', async (t) => {
  const pool = await withRottenFile();
  await scrub(pool);
  await t.throwsAsync(pool.get('file', 0, 4 * KiB));
  await pool.wait(1000);
  await pool.put('file', bytesOf(2, 4 * KiB));
  await pool.wait(1000);
  t.is(pool.status.damagedFiles, 1);
});

test('damage that a read-only pool has found is stored once it is writable', async (t) => {
  let pool = await withRottenFile({ readOnly: true });
  await scrub(pool);
  await pool.run(() => pool.journal.makeWritable());
  await pool.wait(1000);
  pool = await pool.remount();
  await pool.wait(1000);
  t.is(pool.status.damagedFiles, 1);
});

test('force gives up nothing of a transfer, which would go on over the hole', async (t) => {
  const source = await DrivenPool.create();
  await source.putMany('f', 4, MiB);
  await source.takeSnapshot('night');
  const stream = await source.run(() => collect(send(source.files.volumes, 0, 'night', {})));
  let pool = await DrivenPool.create({ sizes: [32 * MiB, 32 * MiB] });
  const cut = inputOf(stream.subarray(0, 3 * MiB));
  await t.throwsAsync(pool.run(() => receive(pool.files.volumes, { parent: rootId, name: 'copy' }, cut)));
  await pool.moveHeadTo(1);
  await pool.close();
  pool = await faults['a lost disk'](pool);
  await t.throwsAsync(
    pool.run(() => pool.admin.removeDisks(['missing'], quietly, true)),
    { message: /cannot be read/ },
  );
  const requests = new PoolRequests(pool.journal, pool.files, '/mnt', quietly);
  t.is(await pool.run(() => requests.answer({ command: 'remove', paths: ['missing'], force: true }, quietly)), null);
});

test('a snapshot that has lost part of its index is not sent, since the loss would pass for no change', async (t) => {
  const first = await DrivenPool.create({ sizes: [64 * MiB] });
  await first.putMany('file', 500, 100, { sync: false });
  await first.takeSnapshot('one');
  await first.put('file499', bytesOf(2, 100));
  await first.takeSnapshot('two');
  await first.close();
  const stopped = powerCut(first.pool);
  const hurt = copyOf(stopped);
  destroy(
    hurt,
    (await nodesOf(stopped)).findLast(({ pointer }) => pointer.level === 0),
    hurt.host.random,
  );
  const pool = await DrivenPool.mount(hurt.host, hurt.disks, { ...hurt.options, acceptLoss: true });
  const streamOf = (name, how) => pool.run(() => collect(send(pool.files.volumes, 0, name, how)));
  await t.throwsAsync(streamOf('two', { since: 'one' }), { code: 'EIO', message: /send that whole/ });
  await pool.takeSnapshot('three');
  t.truthy(await streamOf('three'));
});

test('a forced removal makes no holes in a file that a program has open', async (t) => {
  const first = await DrivenPool.create({ sizes: [64 * MiB, 64 * MiB] });
  await first.put('film', bytesOf(1, MiB));
  await first.moveHeadTo(1);
  await first.close();
  const pool = await faults['a lost disk'](first);
  const ino = await pool.inoOf('film');
  const handle = await pool.run(async () => pool.files.open(ino, 0));
  await pool.remove('film');
  const requests = new PoolRequests(pool.journal, pool.files, '/mnt', quietly, { identityOf: async (it) => it });
  const remove = () => pool.run(() => requests.answer({ command: 'remove', paths: ['missing'], force: true }, quietly));
  t.regex((await remove()).refusal, /until it is closed/);
  await t.throwsAsync(
    pool.run(async () => pool.files.read(ino, 0, Buffer.alloc(4096))),
    { code: 'EIO' },
  );
  pool.files.release(handle);
  t.is(await remove(), null);
});

test('a file that has come and gone is no change, although another has its data', async (t) => {
  const pool = await DrivenPool.create({ sizes: [64 * MiB] });
  const { volumes } = pool.files;
  const volume = await pool.run(() => volumes.create(rootId, 'copy', 0o755, root));
  await pool.run(() => volumes.snapshots.create(volume, 'one'));
  await pool.put('copy/stray', bytesOf(2, 5000));
  await pool.clone('copy/stray', 'saved');
  t.true(volumes.snapshots.hasChanged(volume));
  await pool.run(() => volumes.rewinder.rollBack(volume, 'one', false));
  t.false(volumes.snapshots.hasChanged(volume));
});

test('a snapshot that a rollback is about to delete cannot be sent', async (t) => {
  const pool = await DrivenPool.create({ sizes: [64 * MiB] });
  const { volumes } = pool.files;
  await pool.takeSnapshot('one');
  await pool.put('file', bytesOf(1, 5000));
  await pool.takeSnapshot('two');
  const announce = volumes.shop.announce.bind(volumes.shop);
  const errors = [];
  volumes.shop.announce = async (...span) => {
    errors.push(await collect(send(volumes, 0, 'two')).catch(({ code }) => code));
    return announce(...span);
  };
  await pool.run(() => volumes.rewinder.rollBack(0, 'one', true));
  t.deepEqual(errors, ['EBUSY', 'ENOENT']);
});

/** Mounted without the disk of home/db/table, after a power cut in a rollback of home that hides the volume db. */
async function withHiddenLoss(options = {}) {
  const pool = await DrivenPool.create({ sizes: [64 * MiB, 64 * MiB] });
  const { volumes } = pool.files;
  const home = await pool.run(() => volumes.create(rootId, 'home', 0o755, root));
  await pool.run(() => volumes.snapshots.create(home, 'old'));
  const top = await pool.inoOf('home');
  await pool.run(() => volumes.create(top, 'db', 0o755, root));
  await pool.put('home/db/table', bytesOf(1, MiB));
  await pool.moveHeadTo(1);
  const { disks, mount } = await pool.run(async () => {
    for (let nth = 0; nth < 2000; nth++) await pool.files.mknod(top, `junk${nth}`, 0o100644, 0, root);
    const rolling = volumes.rewinder.rollBack(home, 'old', false);
    while (!volumes.shop.table.frozen.has(home)) await pool.wait(1);
    await pool.journal.flush();
    const cut = pool.snapshot();
    await rolling;
    return cut;
  });
  const left = disks.filter(({ path }) => path !== 'disk0');
  return mount({ degraded: true, ...options }, left);
}

test('a damaged file is told of although an unfinished rollback hides its volume', async (t) => {
  const pool = await withHiddenLoss({ readOnly: true });
  const { files } = await ask(pool, { command: 'damaged', first: rootId });
  t.like(files, [{ names: [], isUnnamed: true }]);
});

test('a forced removal makes no holes in a file whose volume an unfinished rollback hides', async (t) => {
  const pool = await withHiddenLoss();
  const { shop } = pool.files.volumes;
  const change = shop.change.bind(shop);
  const delay = sleep(pool.host.clock, 60_000);
  shop.change = (...how) => delay.then(() => change(...how));
  t.truthy(await ask(pool, { command: 'remove', paths: ['missing'], force: true }));
  t.is(shop.table.frozen.size, 1);
  await pool.wait(120_000);
  await t.throwsAsync(pool.get('home/db/table'), { code: 'EIO' });
});

/** An atomic unit has rewritten `ledger`, and a sector of the new bytes is bad. */
async function withDamagedUnit() {
  const first = await DrivenPool.create({ sizes: [96 * MiB, 96 * MiB], options: { cacheBytes: 2 * MiB } });
  await first.put('ledger', Buffer.alloc(6 * MiB, 'o'));
  await first.moveHeadTo(1);
  const [disk, data] = [first.headDisk, bytesOf(1, 6 * MiB)];
  const library = new OpenPool(first.files, root, async () => {});
  await first.run(async () => {
    const unit = library.begin();
    const file = await unit.open('/ledger', 'r+');
    await file.write(data, 0);
    await library.sync();
    const sample = data.subarray(500 * KiB, 500 * KiB + 64);
    for (const offset of disk.writtenBlocks()) if (disk.peek(offset).includes(sample)) disk.breakSector(offset);
    await file.close();
    await unit.end();
    await library.sync();
  });
  return { pool: await first.remount(), disk };
}

test('damage in what an atomic unit wrote goes by the name of its file, and force does not undo the unit', async (t) => {
  const { pool, disk } = await withDamagedUnit();
  await scrub(pool);
  const { files } = await ask(pool, { command: 'damaged', first: rootId });
  t.like(files, [{ names: ['ledger'], whollyLost: false }]);
  t.truthy(await ask(pool, { command: 'remove', paths: [disk.path], force: true }));
  await t.throwsAsync(pool.get('ledger'), { code: 'EIO' });
});

test('damage in what an atomic unit wrote is forgotten once the file is restored', async (t) => {
  const { pool } = await withDamagedUnit();
  await pool.wait(60_000);
  await t.throwsAsync(pool.get('ledger'), { code: 'EIO' });
  await pool.put('restored', bytesOf(1, MiB));
  await pool.run(() => pool.files.rename(rootId, 'restored', rootId, 'ledger', 0));
  await pool.wait(60_000);
  await scrub(pool);
  await ask(pool, { command: 'clear' });
  t.like(pool.status, { health: 'healthy', damagedFiles: 0 });
});

test('a forced removal keeps the half of what an atomic unit wrote that can be read', async (t) => {
  const first = await DrivenPool.create({ sizes: [96 * MiB, 96 * MiB], options: { cacheBytes: 2 * MiB } });
  const [data, half] = [bytesOf(1, 6 * MiB), 3 * MiB];
  await first.put('ledger', Buffer.alloc(data.length, 'o'));
  const library = new OpenPool(first.files, root, async () => {});
  await first.run(async () => {
    const unit = library.begin();
    const file = await unit.open('/ledger', 'r+');
    await file.write(data.subarray(0, half), 0);
    await library.sync();
    await first.moveHeadTo(1);
    await file.write(data.subarray(half), half);
    await library.sync();
    first.diskAt('disk0').vanished = true;
    await file.close();
    await unit.end();
    await library.sync();
  });
  await first.wait(60_000);
  const pool = await faults['a lost disk'](first);
  await pool.wait(60_000);
  const { refused, remains } = await removeByForce(pool);
  t.is(refused, null);
  t.true((await pool.get(remains.get('ledger'), half)).equals(data.subarray(half)));
});

test('while a transfer is unfinished, a file that still shows lost data is listed by its own name', async (t) => {
  const source = await DrivenPool.create();
  const pool = await DrivenPool.create({ sizes: [32 * MiB, 32 * MiB] });
  const streamOf = (name, since?) => source.run(() => collect(send(source.files.volumes, 0, name, { since })));
  const take = (to, stream) => pool.run(() => receive(pool.files.volumes, to, inputOf(stream)));
  await source.put('ledger', bytesOf(1, 64 * KiB));
  await source.takeSnapshot('base');
  await take({ parent: rootId, name: 'copy' }, await streamOf('base'));
  await pool.moveHeadTo(1);
  await source.put('ledger', bytesOf(2, 64 * KiB));
  await source.putMany('more', 8, MiB);
  await source.takeSnapshot('next');
  await t.throwsAsync(take({ volume: 1 }, (await streamOf('next', 'base')).subarray(0, 6 * MiB)), {
    message: /--resume/,
  });
  await pool.close();
  const after = await pool.crashWith({ without: ['disk0'] });
  await t.throwsAsync(after.get('copy/ledger'), { code: 'EIO' });
  const { files } = await ask(after, { command: 'damaged', first: rootId });
  t.like(files, [{ names: ['copy/ledger'], pastNames: ['copy/.snapshots/base/ledger'] }]);
});
