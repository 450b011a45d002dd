// Recovery takes a record that it cannot read neither for the end of the log nor for one that is on every disk.
import test from 'ava';
import { rootId } from '../../journal/api/keys.js';
import { headersBytes } from '../../journal/format/record.js';
import { DozeError } from '../../layout/base/errors.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { bytesOf, DrivenPool, trace } from '../support/driven-pool.js';
import { KiB, MiB, root } from '../support/simulated-pool.js';

/** Where `work` wrote its one record. */
async function recordOf(pool, work) {
  const calls = trace(pool.disks[0]);
  await pool.run(work);
  const { offset, bytes } = calls.findLast(({ kind }) => kind === 'write');
  return { start: offset, end: offset + bytes };
}

async function withUnreadableLastRecord(blocksOf) {
  const pool = await DrivenPool.create({ sizes: [16 * MiB] });
  await pool.put('first', bytesOf(1, KiB));
  const record = await recordOf(pool, async () => {
    // More metadata than a header holds.
    for (const name of ['a', 'b']) await pool.files.symlink(rootId, name, 'x'.repeat(3000), root);
    await pool.files.fsyncDirectory();
  });
  for (const offset of blocksOf(record)) pool.disks[0].breakSector(offset);
  return pool.crash();
}

const headers = ({ start }) => [start, start + blockBytes];
const metadata = ({ start }) => [start + headersBytes, start + headersBytes + blockBytes];

for (const blocksOf of [headers, metadata]) {
  test(`an acknowledged last record whose ${blocksOf.name} cannot be read is reported, not dropped`, async (t) => {
    const pool = await withUnreadableLastRecord(blocksOf);
    t.true(pool.status.readOnly);
    t.regex(pool.status.problems.join(), /accept_loss/);
    t.deepEqual(await pool.wrongFiles(), []);
  });
}

test('a loss that was accepted is not reported again at the next crash', async (t) => {
  const accepted = await (await withUnreadableLastRecord(headers)).crash({ acceptLoss: true });
  const pool = await accepted.crash({ acceptLoss: false });
  t.deepEqual([pool.status.readOnly, await pool.faults()], [false, []]);
});

/** Of the reads that touch the record, the nth succeeds only if bit n of `pattern` is set. */
function makeFlaky(disk, { start, end }, pattern) {
  const read = disk.read.bind(disk);
  disk.read = async (offset, into) => {
    await read(offset, into);
    if (offset >= end || offset + into.length <= start) return;
    const fails = pattern % 2 === 0;
    pattern >>= 1;
    if (fails) throw new DozeError('EIO', 'a passing error');
  };
  return () => delete disk.read;
}

for (const [lacking, offsets] of [
  ['headers', [0, blockBytes]],
  ['data', [headersBytes + blockBytes]],
]) {
  test(`a last record whose ${lacking} reached only a flaky member is completed or dropped`, async (t) => {
    const pool = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB], format: { mirror: true } });
    await pool.put('first', bytesOf(1, KiB));
    const data = bytesOf(2, 9 * KiB);
    const record = await recordOf(pool, () => pool.put('last', data));
    // As if the power had failed during its write.
    pool.expected.delete('last');
    for (const at of offsets) pool.disks[1].rot(record.start + at + 40);

    for (let pattern = 1; pattern < 32; pattern += 2) {
      const { disks, mount } = pool.snapshot();
      const heal = makeFlaky(disks[0], record, pattern);
      const recovered = await mount();
      heal();
      if (await recovered.inoOf('last')) recovered.expected.set('last', data);
      await recovered.put('later', bytesOf(3, KiB));
      const next = recovered.snapshot();
      const alone = await next.mount({ degraded: true }, [next.disks[1]]);
      t.deepEqual([alone.status.readOnly, await alone.wrongFiles()], [false, []], `reads ${pattern.toString(2)}`);
    }
  });
}
