// An encrypted pool shows nothing without its key, and returns no byte that someone has changed.
import test from 'ava';
import { pinXattr } from '../../fs/base/types.js';
import { rootId } from '../../journal/api/keys.js';
import { dataAddressOf, rangeOf } from '../../journal/format/blob.js';
import { nodeCopies } from '../../journal/format/copies.js';
import { labelRegionBytes } from '../../layout/format/geometry.js';
import {
  canonicalSecret,
  decodeKeyring,
  encodeKeyring,
  leastCost,
  newLock,
  stretch,
} from '../../layout/format/keyring.js';
import { readLabel } from '../../layout/format/label-regions.js';
import { decodeLabel, encodeLabel } from '../../layout/format/label.js';
import { crc32c } from '../../native/addon.js';
import { bytesOf, diskOffsetOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { Random } from '../support/random.js';
import { rescued } from '../support/rescued.js';
import { sealedFormat, testKey } from '../support/sealed.js';
import { SimulatedDisk } from '../support/simulated-disk.js';
import { KiB, MiB, root } from '../support/simulated-pool.js';

const create = ({ format = {}, options = {}, ...plan } = {}) =>
  DrivenPool.create({ ...plan, format: { ...sealedFormat, ...format }, options: { key: testKey, ...options } });
const blockOf = (offset) => offset - (offset % 4096);

function bytesAt(disk, offset, length) {
  const blocks = [];
  for (let at = blockOf(offset); at < offset + length; at += 4096) blocks.push(disk.peek(at));
  return Buffer.concat(blocks).subarray(offset % 4096, (offset % 4096) + length);
}

function putAt(disk, offset, bytes) {
  const all = bytesAt(disk, blockOf(offset), blockOf(offset + bytes.length + 4095) - blockOf(offset));
  bytes.copy(all, offset % 4096);
  for (let at = 0; at < all.length; at += 4096) disk.poke(blockOf(offset) + at, all.subarray(at, at + 4096));
}

/** Adds the polynomial of CRC32C, which no CRC over these bytes can show. */
function changeUnseen(disk, offset) {
  const before = bytesAt(disk, offset, 5);
  const after = Buffer.from(before.map((byte, nth) => byte ^ [0xf1, 0x76, 0xec, 0x05, 0x01][nth]));
  if (crc32c(before, 0, 5) !== crc32c(after, 0, 5)) throw new Error('the CRC has changed');
  putAt(disk, offset, after);
}

async function addKey(pool, secret) {
  const lock = newLock(pool.host, leastCost);
  await pool.run(() => pool.admin.changeKeys({ add: { lock, stretched: stretch(Buffer.from(secret), lock) } }));
}

for (const isSealed of [true, false]) {
  test(`names, xattrs, link targets and contents show on ${isSealed ? 'no' : 'the'} device${isSealed ? '' : 's of a plain pool'}`, async (t) => {
    const plan = { sizes: [32 * MiB, 32 * MiB], helpers: { parity: 32 * MiB, meta: 16 * MiB } };
    const first = await (isSealed ? create(plan) : DrivenPool.create(plan));
    const { host, mount } = first.snapshot();
    const flash = new SimulatedDisk(host, 'flash', 8 * MiB);
    const pool = await mount({ flash });
    const words = ['secret-name', 'secret-content', 'secret-xattr', 'secret-value', 'secret-target'];
    const furnish = async (suffix) => {
      await pool.put(`${words[0]}${suffix}`, Buffer.alloc(600 * KiB, words[1]));
      await pool.put(`logged${suffix}`, Buffer.alloc(100, words[1]));
      await pool.run(async () => {
        await pool.files.setxattr(await pool.inoOf(`logged${suffix}`), `user.${words[2]}`, words[3].repeat(900), 0);
        await pool.files.setxattr(await pool.inoOf(`logged${suffix}`), pinXattr, '1', 0);
        await pool.files.symlink(rootId, `link${suffix}`, words[4], root);
        await pool.files.syncAll();
      });
    };
    await furnish(1);
    await pool.run(() => pool.admin.addDisks([pool.blankDisk('landing', 32 * MiB)], 'landing'));
    await furnish(2);
    await pool.run(() => pool.admin.clean(false, quietly).then(() => pool.admin.scrub(quietly)));
    t.deepEqual(await pool.faults(), []);
    await pool.close();
    const shownOn = (disk) => {
      const all = Buffer.concat(
        disk
          .writtenBlocks()
          .toSorted((a, b) => a - b)
          .map((at) => disk.peek(at)),
      );
      return words.filter((word) => all.includes(word));
    };
    const shown = [...pool.disks, flash].map(shownOn);
    t.deepEqual(
      shown.map(({ length }) => length > 0),
      shown.map((_, nth) => !isSealed && nth !== 3),
    );
    if (!isSealed) t.deepEqual([...new Set(shown.flat())].sort(), words.toSorted());
  });
}

test('a wrong key, none, or one for a plain pool is refused, and nothing is written', async (t) => {
  const [sealed, plain] = [await create(), await DrivenPool.create()];
  for (const [pool, key, code] of [
    [sealed, Buffer.from('wrong'), 'key-wrong'],
    [sealed, undefined, 'key-needed'],
    [plain, testKey, 'not-encrypted'],
  ]) {
    const { disks, mount } = pool.snapshot();
    const before = disks[0].counts.writes;
    t.is((await t.throwsAsync(mount({ key }), { code: 'EACCES' })).problem.code, code);
    t.is(disks[0].counts.writes, before);
  }
});

test('a passphrase is the same in any Unicode form and with any line ending, and other bytes count as they are', (t) => {
  const text = 'Ångström ﬁn 한글';
  const forms = ['NFC', 'NFD', 'NFKC', 'NFKD'].map((form) => text.normalize(form));
  for (const given of [...forms, `${text}\n`, `\uFEFF${text}\r\n`])
    t.deepEqual(canonicalSecret(Buffer.from(given)), canonicalSecret(Buffer.from(text)));
  t.notDeepEqual(canonicalSecret(Buffer.from(`${text} `)), canonicalSecret(Buffer.from(text)));
  t.deepEqual([...canonicalSecret(Buffer.from([0xff, 0x0a]))], [0xff, 0x0a]);
  for (const empty of ['', '\n']) t.throws(() => canonicalSecret(Buffer.from(empty)), { message: /is empty/ });
});

test('data and nodes that were changed under a fitting CRC are repaired, or give EIO', async (t) => {
  for (const mirror of [true, false]) {
    const first = await create({ sizes: Array(mirror ? 2 : 1).fill(32 * MiB), format: { mirror } });
    await first.put('file', bytesOf(1, 300 * KiB));
    const [{ blob }] = await first.extentsOf('file');
    await first.close();
    const { root: node } = first.engine.anchors.inForce;
    const { disks, mount } = first.snapshot();
    changeUnseen(disks[0], diskOffsetOf(dataAddressOf(blob)) + 5000);
    changeUnseen(disks[0], labelRegionBytes + nodeCopies(first.engine.chain.head.geometry, node.address)[0] + 40);
    const pool = await mount();
    t.deepEqual(await pool.wrongFiles(), mirror ? [] : ['file: EIO']);
    t.is((await pool.run(() => pool.admin.scrub(quietly))).damaged.length, mirror ? 0 : 1);
    t.true(pool.status.disks[0].checksumErrors >= 2);
  }
});

test("a file's former bytes, put back in the place of its present ones, give EIO", async (t) => {
  const first = await create();
  const blobs = [];
  for (const seed of [1, 2]) {
    await first.put('file', bytesOf(seed, 9000));
    blobs.push((await first.extentsOf('file'))[0].blob);
  }
  await first.close();
  const { disks, mount } = first.snapshot();
  const [[start, end], [present]] = blobs.map(rangeOf);
  putAt(disks[0], diskOffsetOf(present) + 22, bytesAt(disks[0], diskOffsetOf(start) + 22, end - start - 22));
  t.deepEqual(await (await mount()).wrongFiles(), ['file: EIO']);
});

test('a change of keys may crash anywhere, and some key of before or after opens the pool', async (t) => {
  const pool = await create({ sizes: [16 * MiB, 16 * MiB], helpers: { parity: 16 * MiB } });
  await pool.put('file', bytesOf(1, 9000));
  await addKey(pool, 'second');
  const crashes = [];
  for (const disk of pool.disks) disk.onWrite = () => crashes.push(pool.snapshot(), pool.snapshot());
  const [old] = pool.admin.keys().keyring.slots;
  await pool.run(() => pool.admin.changeKeys({ remove: [old.salt] }));
  for (const disk of pool.disks) disk.onWrite = undefined;
  t.true(crashes.length >= 12);
  for (const { mount } of crashes) t.deepEqual(await (await mount({ key: Buffer.from('second') })).wrongFiles(), []);
  await t.throwsAsync(pool.crash(), { message: /not a passphrase/ });
  for (const disk of pool.disks) await t.throwsAsync(rescued([disk], pool.host, { key: testKey }), { code: 'EACCES' });
  const [last] = pool.admin.keys().keyring.slots;
  await t.throwsAsync(
    pool.run(() => pool.admin.changeKeys({ remove: [last.salt] })),
    { message: /only key/ },
  );
});

test('a disk that was away does not bring a removed key back, and loses it', async (t) => {
  const first = await create({ sizes: [16 * MiB, 16 * MiB], format: { mirror: true } });
  const key = Buffer.from('second');
  const pool = await first.crashWith({ without: ['disk1'] });
  await addKey(pool, key);
  await pool.run(() => pool.admin.changeKeys({ remove: [pool.admin.keys().keyring.slots[0].salt] }));
  t.is(pool.admin.keys().untold, 1);
  await t.throwsAsync(pool.crashWith({ others: [first.disks[1]] }), { code: 'EACCES' });
  const whole = await pool.crashWith({ others: [first.disks[1]], key });
  await whole.wait(60_000);
  await t.throwsAsync(rescued([whole.diskAt('disk1')], whole.host, { key: testKey }), { code: 'EACCES' });
});

test('a keyring that is not sound is refused, and never asks for much time or memory', async (t) => {
  const [random, packed] = [new Random(1), encodeKeyring((await create()).admin.keys().keyring)];
  let refused = 0;
  for (let round = 0; round < 3000; round++) {
    const bytes = Buffer.from(packed, 'latin1');
    for (let left = random.size(4); left > 0; left--) bytes[random.size(bytes.length) - 1] = random.below(256);
    try {
      const { slots } = decodeKeyring(bytes.toString('latin1'), 'A label');
      if (slots.some((it) => it.passes > 16 || it.memoryKiB > 2 ** 20 || it.salt.length !== 16)) t.fail();
    } catch (error) {
      refused += Number(error.code === 'EIO') || Infinity;
    }
  }
  t.true(refused > 100 && refused < 3000);
});

test('a changed copy of the tags is mended from the other, on whichever side of a mirror', async (t) => {
  for (const side of [0, 1]) {
    const first = await create({ sizes: [32 * MiB, 32 * MiB], format: { mirror: true } });
    await first.put('file', bytesOf(1, 300 * KiB));
    const [{ blob }] = await first.extentsOf('file');
    await first.close();
    const { disks, mount } = first.snapshot();
    const offset = diskOffsetOf(blob.address) + 100;
    changeUnseen(disks[side], offset);
    const pool = await mount();
    t.deepEqual(await pool.wrongFiles(), []);
    await pool.run(() => pool.admin.scrub(quietly));
    t.deepEqual(bytesAt(disks[side], offset, 5), bytesAt(disks[1 - side], offset, 5));
    t.is(pool.status.disks[1 - side].checksumErrors, 0);
  }
});

test('a keyring that someone has changed, put back or taken off one disk is not believed', async (t) => {
  const first = await create({ sizes: [16 * MiB, 16 * MiB] });
  const [former, key] = [first.admin.keys().keyring, Buffer.from('second')];
  await addKey(first, key);
  await first.run(() => first.admin.changeKeys({ remove: [former.slots[0].salt] }));
  await first.close();
  const { keyring } = first.admin.keys();
  for (const forged of [{ ...former, revision: 2 ** 50 }, former, undefined]) {
    const [{ disks, mount }, block] = [first.snapshot(), Buffer.alloc(4096)];
    const label = decodeLabel(disks[0].peek(0), '');
    const features = { ...label.pool.features, read: label.pool.features.read & (forged ? ~0 : ~32) };
    encodeLabel({ ...label, revision: label.revision + 1, pool: { ...label.pool, keyring: forged, features } }, block);
    disks[0].poke(0, block);
    await t.throwsAsync(mount(), { code: 'EACCES' });
    t.deepEqual((await mount({ key })).admin.keys().keyring, keyring);
    t.deepEqual(decodeLabel(disks[0].peek(0), '').pool.keyring, keyring);
  }
});

test('a disk that has grown keeps no former keyring, and a record does not show the length of a name', async (t) => {
  const first = await create({ sizes: [16 * MiB] });
  await first.close();
  const { disks, mount } = first.snapshot();
  disks[0].sizeBytes = 32 * MiB;
  const pool = await mount();
  await pool.run(() => pool.admin.growDisk('disk0'));
  for (const name of ['a', 'b'.repeat(200)]) await pool.put(name, bytesOf(1, 1));
  const blocks = disks[0].writtenBlocks().map((offset) => [offset, disks[0].peek(offset)]);
  const labelled = blocks.filter(([, block]) => decodeLabel(block, '')).map(([offset]) => offset);
  t.deepEqual(new Set(labelled.sort((a, b) => a - b)), new Set([0, 32 * MiB - 4096]));
  const lengths = blocks.flatMap(([, block]) => pool.engine.envelopes.claimedBytes('DZrc', block) ?? []);
  t.deepEqual([...new Set(lengths)], [4096]);
});

test('a power cut in a change of keys costs nothing, although one label is bad for good', async (t) => {
  const first = await DrivenPool.create({ sizes: [16 * MiB], format: sealedFormat, options: { key: testKey } });
  // So many that a keyring spans sectors, and can be torn.
  for (let nth = 0; nth < 6; nth++) await addKey(first, `key ${nth}`);
  await first.close();
  first.disks[0].spoil(0, 512, 'stuck');
  const pool = await first.crash();
  t.is(pool.status.problemDetails[0].code, 'disk-flawed');
  const cuts = [];
  pool.disks[0].onWrite = () => void cuts.push(...Array.from({ length: 400 }, () => pool.snapshot()));
  const lock = newLock(pool.host, leastCost);
  await pool.run(() => pool.admin.changeKeys({ add: { lock, stretched: stretch(Buffer.from('second'), lock) } }));
  for (const { host, disks } of cuts) t.truthy(await host.clock.run(readLabel(disks[0], host)));
});

test('a key that is removed while a disk joins does not open that disk', async (t) => {
  const first = await create({ sizes: [32 * MiB, 32 * MiB] });
  await addKey(first, 'second');
  await first.close();
  for (let ms = 0; ms < 200; ms += 20) {
    const pool = await first.crash();
    await pool.run(async () => {
      const adding = pool.admin.addDisks([pool.blankDisk('new', 32 * MiB)], 'data', quietly);
      await pool.wait(ms);
      await Promise.all([adding, pool.admin.changeKeys({ remove: [pool.admin.keys().keyring.slots[0].salt] })]);
    });
    await pool.close();
    await t.throwsAsync(rescued([pool.diskAt('new')], pool.host, { key: testKey }), { code: 'EACCES' });
  }
});

test('a disk that is catching up, and so misses a change of the keys, is counted as untold', async (t) => {
  const base = await create({ sizes: [32 * MiB, 32 * MiB], helpers: { parity: 40 * MiB } });
  await base.fillUpTo(1);
  await base.wait(60_000);
  await base.putMany('doc', 2, MiB);
  await base.close();
  const pool = await base.crashWith({ without: ['disk1'] });
  await pool.putMany('new', 4, MiB);
  const back = pool.plugIn(base.diskAt('disk1'));
  let cancelling;
  back.onCall = (kind) => {
    if (kind === 'write' && pool.states.disk1) cancelling ??= pool.admin.cancel();
  };
  await t.throwsAsync(pool.run(() => pool.admin.replaceDisk(undefined, back, quietly)));
  t.not(pool.states.disk1, 'failed');
  await addKey(pool, Buffer.from('another'));
  t.is(pool.admin.keys().untold, 1);
});
