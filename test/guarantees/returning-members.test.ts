// A mirror member that was away gets only what it missed, never loses good data to it, and is a last resort meanwhile.
import test from 'ava';
import { blockBytes, ceilToBlock } from '../../layout/disk/disk.js';
import { labelRegionBytes } from '../../layout/format/geometry.js';
import { regionOf } from '../../layout/format/seat.js';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { KiB, MiB } from '../support/simulated-pool.js';

async function mirrored() {
  const pool = await DrivenPool.create({ sizes: [64 * MiB, 64 * MiB], format: { mirror: true } });
  await pool.putMany('film', 12, MiB);
  await pool.putMany('mail', 3, 9 * KiB);
  await pool.close();
  return pool;
}

const whole = await mirrored();
const away = () => whole.crashWith({ without: ['disk1'] });
const plugIn = (pool, options = {}) => pool.crashWith({ others: [whole.diskAt('disk1')], ...options });
const aloneHolds = async (pool) => (await pool.crashWith({ without: ['disk0'] })).faults();

test('only what changed is copied, however many mounts and crashes it missed', async (t) => {
  let pool = await away();
  for (const [nth, next] of ['crash', 'remount', 'crash'].entries()) {
    await pool.put(`late${nth}`, bytesOf(nth, 400 * KiB));
    await pool.put(`note${nth}`, bytesOf(nth, KiB));
    if (nth < 2) pool = await pool[next]();
  }
  const back = await plugIn(pool);
  await back.wait(30_000);
  t.is(back.status.health, 'healthy');
  const { readBytes, writtenBytes } = back.status.disks.find(({ path }) => path === 'disk1');
  t.true(writtenBytes < 4 * MiB && readBytes < 6 * MiB, `it wrote ${writtenBytes} and read ${readBytes}`);
  t.deepEqual(await aloneHolds(back), []);
});

test('a member that fails gets again what it had not flushed, and can be given back under the mount', async (t) => {
  const pool = await whole.crashWith({});
  const disk = pool.diskAt('disk1');
  disk.faults.failedFlush = 1;
  await pool.putMany('late', 2, MiB);
  t.is(pool.states.disk1, 'failed');
  await pool.run(() => pool.admin.closeFailed('disk1'));
  const again = (pool.disks[pool.disks.indexOf(disk)] = disk.reopened());
  await pool.run(() => pool.admin.replaceDisk(undefined, again, quietly));
  t.true(again.counts.writtenBytes < 5 * MiB);
  t.deepEqual([pool.status.health, await aloneHolds(pool)], ['healthy', []]);
});

test('rot on the partner is not copied over good data, and is mended from it', async (t) => {
  const source = await whole.crashWith({});
  await source.put('shared', bytesOf(1, 20 * KiB), { sync: false });
  await source.run(() => source.files.syncAll());
  const left = source.diskAt('disk1').afterPowerLoss();
  source.diskAt('disk1').vanished = true;
  await source.put('neighbour', bytesOf(2, 20 * KiB), { sync: false });
  await source.run(() => source.files.syncAll());
  t.deepEqual(await source.placesOf('shared'), await source.placesOf('neighbour'));
  source.diskAt('disk0').rot((await source.offsetOf('shared')) + 5000);
  const back = await source.crashWith({ others: [left] });
  await back.wait(30_000);
  for (const path of ['disk0', 'disk1']) t.deepEqual(await (await back.crashWith({ without: [path] })).faults(), []);
});

test('a stale member gives what its partner cannot, even on a read-only mount', async (t) => {
  const pool = await away();
  pool.diskAt('disk0').breakSector(await pool.offsetOf('film3'));
  const back = await plugIn(pool, { readOnly: true });
  t.deepEqual([back.states.disk1, await back.wrongFiles()], ['stale', []]);
});

test('if the partner dies at any moment of the resync, the member gives all that it held', async (t) => {
  const pool = await away();
  await pool.put('late', bytesOf(1, 2 * MiB));
  await pool.close();
  const back = await plugIn(pool);
  back.expected.delete('late');
  const disk = back.diskAt('disk1');
  const moments = [back.snapshot()];
  disk.onWrite = () => back.states.disk1 === 'stale' && disk.counts.writes % 3 === 0 && moments.push(back.snapshot());
  await back.wait(30_000);
  t.true(moments.length > 4);
  for (const [nth, { disks, mount }] of moments.entries()) {
    const alone = disks.filter(({ path }) => path === 'disk1');
    if (nth === 0)
      await t.throwsAsync(mount({ degraded: true }, alone), { message: /out of date.*degraded,accept_loss/ });
    const promoted = await mount({ degraded: true, acceptLoss: true }, alone);
    await promoted.run(() => promoted.admin.replaceDisk(undefined, promoted.blankDisk('new', 64 * MiB), quietly));
    if (nth === 0) t.regex(promoted.status.problems.join(), /run dozefs scrub/);
    // Only what was written while it was away may be lacking.
    const { damaged } = await promoted.run(() => promoted.admin.scrub(quietly));
    if (damaged.length > 0) {
      t.deepEqual(damaged, [await promoted.inoOf('late')]);
      await promoted.remove('late');
      await promoted.wait(30_000);
    }
    t.deepEqual([promoted.status.problems, await promoted.faults()], [[], []]);
  }
});

test('a resync whose source goes away promotes nothing, and the command in the status finishes it', async (t) => {
  const first = await DrivenPool.create({ sizes: Array(4).fill(16 * MiB), format: { mirror: true } });
  const pool = await first.crashWith({ without: ['disk1'] });
  await pool.fillUpTo(1);
  await pool.wait(30_000);
  const back = await pool.crashWith({ others: [first.diskAt('disk1')] });
  back.diskAt('disk0').vanished = true;
  await back.wait(60_000);
  t.regex(back.status.problems.join(), /^disk0 has failed.*run dozefs disk replace MOUNTPOINT disk0;/);
  await back.giveBack('disk0');
  t.deepEqual(back.status.problems, ['disk1 is out of date; run dozefs disk replace MOUNTPOINT disk1']);
  await back.run(() => back.admin.replaceDisk(undefined, 'disk1', quietly));
  t.deepEqual([back.status.health, await aloneHolds(back)], ['healthy', []]);
});

// Reading back would mend a live block, but parity counts on the dead ones too.
test('a returning member gets a block that set out without it just before its filling began', async (t) => {
  const pool = await away();
  const dead = ceilToBlock((await pool.offsetOf('film0')) + 8 * KiB);
  await pool.put('film0', bytesOf(1, 32 * KiB));
  const { columns, geometry } = pool.engine.chain.head;
  const [column, offset, block] = [columns[0], dead - labelRegionBytes, bytesOf(2, blockBytes)];
  const advance = column.advance.bind(column);
  column.advance = (member, event) => {
    if (event === 'begins to fill')
      void column.write(offset, block, 'bulk', regionOf(geometry, geometry.areaAt(offset)));
    advance(member, event);
  };
  const returned = pool.plugIn(whole.diskAt('disk1'));
  await pool.run(() => pool.admin.replaceDisk(undefined, returned, quietly));
  t.true(returned.peek(dead).equals(block));
  t.deepEqual(await aloneHolds(pool), []);
});
