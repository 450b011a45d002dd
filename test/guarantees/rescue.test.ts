// A disk by itself gives its files back, and files are kept whole so that it can.
import test from 'ava';
import { createHash } from 'node:crypto';
import { constants } from 'node:fs';
import { decodeDescription, encodeDescription } from '../../fs/records/description.js';
import { isValidName } from '../../fs/records/dirent.js';
import { inodeKey } from '../../fs/records/keys.js';
import { receive } from '../../fs/transfer/receiver.js';
import { send } from '../../fs/transfer/sender.js';
import { rootId } from '../../journal/api/keys.js';
import { decodeBlock, encodeBlock, encodeEntry } from '../../journal/format/catalogue.js';
import { extentKey } from '../../journal/format/extent.js';
import { blobsOfArea } from '../../journal/rescue/blob-scan.js';
import { LooseDisks } from '../../journal/rescue/loose-disks.js';
import { unreported } from '../../layout/base/job.js';
import { labelRegionBytes } from '../../layout/format/geometry.js';
import { bytesOf, callsOf, DrivenPool, quietly, trace } from '../support/driven-pool.js';
import { copyOf, destroy, nodesOf, powerCut } from '../support/lost-nodes.js';
import { Random } from '../support/random.js';
import { rescued } from '../support/rescued.js';
import { sealedFormat, testKey } from '../support/sealed.js';
import { KiB, MiB, root } from '../support/simulated-pool.js';
import { collect, inputOf } from '../support/streams.js';

const sizes = [32 * MiB, 32 * MiB, 32 * MiB];
const alone = (pool, path, options = {}) =>
  rescued([pool.diskAt(path)], pool.host, { key: pool.pool.options.key, ...options });
const digestOf = (data) => createHash('md5').update(data).digest('hex');
const wholeIn = (finds) =>
  Object.fromEntries(finds.filter((it) => it.isWhole && it.data.length > 0).map((it) => [it.name, digestOf(it.data)]));
const expectedOf = (pool, names = [...pool.expected.keys()]) =>
  Object.fromEntries(names.map((name) => [name, digestOf(pool.expected.get(name))]));
const linksOf = async (pool, name) => [...new Set((await pool.placesOf(name)).map(({ link }) => link.number))];
const noteOf = ({ engine }, number = 0) =>
  engine.anchors.inForce.catalogues.find(({ serial }) => serial === engine.chain.link(number).serial);
const catalogueAt = (pool, block = 0) =>
  labelRegionBytes + pool.engine.chain.link(0).geometry.startOf(noteOf(pool).areas[0]) + block * 4096;
const names = ['tv/show/one', 'tv/show/two', 'tiny'];

/** Disk 0 has files and their catalogue, and no index of any age. */
async function withBody(plan = {}) {
  const pool = await DrivenPool.create({ sizes, ...plan, options: { spare: false, idleSeconds: 30, ...plan.options } });
  await pool.run(async () => {
    const tv = await pool.files.mkdir(rootId, 'tv', 0o750, { ...root, uid: 7 });
    await pool.files.mkdir(tv.ino, 'show', 0o700, root);
  });
  for (const [nth, name] of names.entries()) await pool.put(name, bytesOf(nth, [3 * MiB, 200 * KiB, 10][nth]));
  await pool.run(async () => {
    const ino = await pool.inoOf(names[1]);
    await pool.files.setattr(ino, { uid: 5, gid: 6, mode: 0o640, mtime: { seconds: -5, nanos: 123_456_789 } });
    await pool.files.setxattr(ino, 'user.big', 'x'.repeat(9000), 0);
    await pool.files.link(ino, rootId, 'linked');
  });
  await pool.moveHeadTo(1);
  await pool.wait(10_000);
  return pool;
}

for (const [kind, plan] of Object.entries({
  plain: {},
  encrypted: { format: sealedFormat, options: { key: testKey } },
})) {
  test(`the ${kind} disk that the head has left gives its files, with all that belongs to them`, async (t) => {
    const pool = await withBody(plan);
    const finds = await alone(pool, 'disk0');
    t.deepEqual(wholeIn(finds), expectedOf(pool, names));
    t.like(
      finds.find(({ name }) => name === names[1]),
      {
        ...{ uid: 5, gid: 6, mode: 0o100640, mtime: { seconds: -5, nanos: 123_456_789 } },
        otherPaths: [['linked']],
        xattrs: [['user.big', 'x'.repeat(9000)]],
      },
    );
    t.like(
      finds.find(({ name }) => name === 'tv'),
      { uid: 7, mode: 0o40750 },
    );
  });

  test(`without its catalogue, the ${kind} disk gives the data without names`, async (t) => {
    const pool = await withBody(plan);
    for (let block = 0; block < noteOf(pool).blocks; block++) pool.disks[0].breakSector(catalogueAt(pool, block));
    const finds = await alone(pool, 'disk0');
    t.true(finds.every(({ isPlaced, doubt }) => !isPlaced && doubt === 'scanned'));
    for (const name of names.slice(0, 2)) t.true(finds.some(({ data }) => data.equals(pool.expected.get(name))));
  });
}

test('a bad sector and rot cost their own chunks, and a mirror or parity makes up for them', async (t) => {
  for (const helpers of [{}, { parity: 32 * MiB }]) {
    const pool = await withBody({ helpers });
    const offset = await pool.offsetOf(names[1]);
    pool.disks[0].rot(offset + 10 * 4096 + 5);
    pool.disks[0].breakSector(offset + 20 * 4096);
    const { gaps, data } = (await alone(pool, 'disk0')).find(({ name }) => name === names[1]);
    t.deepEqual(gaps, [
      [10 * 4096, 11 * 4096],
      [19 * 4096, 21 * 4096],
    ]);
    t.deepEqual(data.subarray(21 * 4096), pool.expected.get(names[1]).subarray(21 * 4096));
    if (helpers.parity) t.is(Object.keys(wholeIn(await rescued(pool.disks, pool.host))).length, 3);
  }
});

test('with the other disks and parity, the files of an absent disk are rescued too, under their latest names', async (t) => {
  const pool = await withBody({ helpers: { parity: 32 * MiB } });
  await pool.run(async () => (await pool.files.rename(rootId, 'tv', rootId, 'films', 0), pool.files.syncAll()));
  await pool.remove('tiny');
  await pool.put('new', bytesOf(9, 5000));
  for (const absent of ['disk0', 'disk1']) {
    const finds = await rescued(
      pool.disks.filter(({ path }) => path !== absent),
      pool.host,
    );
    t.deepEqual(Object.keys(wholeIn(finds)).sort(), ['films/show/one', 'films/show/two', 'new']);
  }
});

test('changes to a sleeping disk wake nothing, and a scrub brings its catalogue up to date', async (t) => {
  const pool = await withBody();
  await pool.wait(120_000);
  const before = callsOf(pool.disks[0]);
  await pool.remove('tiny');
  await pool.put(names[0], bytesOf(7, 5), { at: MiB });
  await pool.run(() => pool.files.rename(rootId, 'tv', rootId, 'films', 0));
  await pool.wait(3_600_000);
  t.is(callsOf(pool.disks[0]), before);
  t.deepEqual(Object.keys(wholeIn(await alone(pool, 'disk0'))).sort(), names.toSorted());
  await pool.run(() => pool.admin.scrub(quietly));
  const finds = await alone(pool, 'disk0');
  t.deepEqual(Object.keys(wholeIn(finds)), ['films/show/two']);
  t.deepEqual(finds.find(({ name }) => name === 'films/show/one').gaps, [[MiB, MiB + 5]]);
});

test('each move from a landing device adds to the catalogue, without a scan of the index', async (t) => {
  const pool = await DrivenPool.create({
    sizes: [64 * MiB, 64 * MiB],
    helpers: { landing: 32 * MiB },
    options: { spare: false, spareAgeSeconds: 60 },
  });
  const series = new Set();
  for (let round = 0; round < 3; round++) {
    await pool.putMany(`day${round}-`, 5, 100 * KiB);
    if (round > 0) await pool.remove(`day${round - 1}-0`);
    await pool.wait(180_000);
    series.add(noteOf(pool).series);
  }
  t.is(series.size, 1);
  t.deepEqual(wholeIn(await alone(pool, 'disk0')), expectedOf(pool));
});

test('a file that was open for writing as its catalogue was made does not pass for whole', async (t) => {
  const pool = await DrivenPool.create({ sizes, options: { spare: false } });
  await pool.put('download', bytesOf(1, MiB));
  await pool.run(async () => pool.files.open(await pool.inoOf('download'), constants.O_WRONLY));
  await pool.moveHeadTo(1);
  await pool.wait(10_000);
  t.like((await alone(pool, 'disk0'))[0], { name: 'download', doubt: 'open' });
});

test('a catalogue that a crash or an unmount kept from being written is written at the next mount', async (t) => {
  const pool = await DrivenPool.create({ sizes, options: { spare: false } });
  await pool.put('file', bytesOf(1, MiB));
  await pool.moveHeadTo(1);
  for (const next of [await pool.crash(), await pool.remount()]) {
    await next.wait(10_000);
    t.deepEqual(wholeIn(await alone(next, 'disk0')), expectedOf(pool));
  }
});

test('whatever a catalogue says under a good MAC, a rescue ends, and gives only names', async (t) => {
  const pool = await withBody();
  const [random, { envelopes }, disk] = [new Random(3), pool.engine, pool.disks[0]];
  const originals = Array.from({ length: noteOf(pool).blocks }, (_, nth) =>
    Buffer.from(disk.peek(catalogueAt(pool, nth))),
  );
  const description = { mode: 0o40755, uid: 0, gid: 0, size: 0, wasOpen: false, xattrs: [] };
  const times = { atime: { seconds: 0, nanos: 0 }, mtime: { seconds: 0, nanos: 0 } };
  const directory = (parent, name) =>
    encodeEntry(encodeDescription({ ...description, ...times, names: [{ parent, name }] }), '');
  let wholeFiles = 0;
  for (let round = 0; round < 60; round++) {
    for (const [nth, original] of originals.entries()) {
      const block = decodeBlock(original, envelopes);
      const fragments = block.fragments.map((it) => {
        const bytes = Buffer.from(it.bytes, 'latin1');
        if (random.chance(0.1) && it.isFirst && it.isLast)
          return {
            ...it,
            bytes: directory(random.pick([it.id, 2, 3, 99]), random.pick(['..', 'a/../..', '.', 'a', '\0'])),
          };
        for (let left = random.chance(0.3) ? random.size(3) : 0; left > 0; left--)
          bytes[random.size(Math.min(120, bytes.length)) - 1] = random.below(256);
        return { ...it, bytes: bytes.toString('latin1') };
      });
      const into = Buffer.alloc(8192);
      encodeBlock({ ...block, fragments }, into, envelopes);
      disk.poke(catalogueAt(pool, nth), into.subarray(0, 4096));
    }
    const finds = await alone(pool, 'disk0');
    wholeFiles += Object.keys(wholeIn(finds)).length;
    t.true(finds.flatMap(({ path, otherPaths }) => [path, ...otherPaths].flat()).every(isValidName));
  }
  t.true(wholeFiles > 20 && wholeFiles < 180);
  for (let round = 0; round < 3000; round++) {
    try {
      decodeDescription(random.bytes(random.size(60)).toString('latin1'));
    } catch (error) {
      if (error.code !== 'EIO') throw error;
    }
  }
});

test('an edit goes back to its film when that is next read, and sorting leaves the film whole', async (t) => {
  const first = await withBody();
  await first.wait(120_000);
  await first.put(names[0], bytesOf(7, 5), { at: MiB });
  await first.wait(120_000);
  t.deepEqual(await linksOf(first, names[0]), [0, 1]);
  const [read, sorted] = [await first.crash(), await first.crash()];
  await read.get(names[0]);
  await read.wait(20_000);
  await sorted.run(() => sorted.admin.clean(true, quietly));
  for (const pool of [read, sorted]) {
    t.deepEqual([await linksOf(pool, names[0]), await pool.faults()], [[0], []]);
    t.deepEqual(wholeIn(await alone(pool, 'disk0')), expectedOf(pool, names));
  }
});

for (const helpers of [{}, { landing: 64 * MiB }]) {
  test(`films lie on one disk each${helpers.landing ? ', behind a landing device' : ''}`, async (t) => {
    const pool = await DrivenPool.create({ sizes: Array(4).fill(48 * MiB), helpers });
    for (let nth = 0; nth < 14; nth++) {
      await pool.put(`film${nth}`, bytesOf(nth, 6 * MiB + nth * 100 * KiB));
      await (helpers.landing ? pool.run(() => pool.engine.lander.emptyNow(unreported())) : pool.wait(1000));
    }
    const links = [];
    for (const name of pool.expected.keys()) links.push(await linksOf(pool, name));
    t.deepEqual(
      links.filter(({ length }) => length > 1),
      [],
    );
    t.true(new Set(links.flat()).size >= 3);
  });
}

test('move gathers files on a disk, or says that it has no room', async (t) => {
  const pool = await withBody();
  await pool.put('tv/show/three', bytesOf(5, MiB));
  const series = [names[0], names[1], 'tv/show/three'];
  const gather = (path) =>
    pool.run(async () => pool.admin.gather(await Promise.all(series.map((it) => pool.inoOf(it))), path, quietly));
  t.is(await gather('disk2'), 4 * MiB + 200 * KiB);
  t.deepEqual([await pool.namesOn(2), await pool.faults()], [series, []]);
  t.deepEqual(wholeIn(await alone(pool, 'disk2')), expectedOf(pool, series));
  t.is(await gather('disk2'), 0);
  await pool.fillUpTo(2);
  t.is((await t.throwsAsync(gather('disk1'))).problem.code, 'no-room');
});

const bare = (options = {}) => DrivenPool.create({ sizes, options: { spare: false, sort: 'never', ...options } });
const gather = (pool, path, ...names) =>
  pool.run(async () => pool.admin.gather(await Promise.all(names.map((it) => pool.inoOf(it))), path, quietly));

test('a catalogue knows of clones, and follows their data', async (t) => {
  const pool = await bare();
  await pool.put('original', bytesOf(1, 40 * KiB), { sync: false });
  await pool.putMany('junk', 2, 30 * KiB, { sync: false });
  await pool.run(() => pool.files.syncAll());
  await pool.clone('original', 'copy');
  await pool.remove('original');
  await pool.moveHeadTo(1);
  await pool.wait(10_000);
  t.like(wholeIn(await alone(pool, 'disk0')), expectedOf(pool, ['copy']));
  for (const name of ['junk0', 'junk1']) await pool.remove(name);
  await pool.run(() => pool.admin.clean(false, quietly));
  t.true(pool.status.cleaner.cleanedBytes > 0);
  t.deepEqual(wholeIn(await alone(pool, 'disk0')), expectedOf(pool));
});

test('a file that has no name yet is searched for, and is entered once it has one', async (t) => {
  const pool = await bare();
  const [{ files }, data] = [pool, bytesOf(1, 600 * KiB)];
  const {
    attributes: { ino },
    handle,
  } = await pool.run(() => files.createNameless(rootId, 0o644, constants.O_RDWR, root));
  await pool.run(async () => (files.retain(ino), await files.write(handle, 0, data), files.fsync(ino)));
  await pool.put('other', bytesOf(2, 9000));
  await pool.moveHeadTo(1);
  await pool.wait(60_000);
  t.true((await alone(pool, 'disk0')).some((it) => it.data.equals(data)));
  await pool.run(async () => (await files.link(ino, rootId, 'upload'), files.release(handle)));
  await pool.wait(120_000);
  t.is(wholeIn(await alone(pool, 'disk0')).upload, digestOf(data));
});

for (const fault of ['damaged', 'behind']) {
  test(`newer data of a known file is found if the catalogue is ${fault}`, async (t) => {
    const pool = await bare();
    await pool.put('ledger', bytesOf(1, 200 * KiB));
    await pool.moveHeadTo(1);
    await pool.wait(10_000);
    await pool.put('ledger', bytesOf(500, 200 * KiB));
    const [ino, { engine }] = [await pool.inoOf('ledger'), pool];
    await pool.run(() => engine.gatherer.gather([ino], engine.chain.link(0), unreported()));
    if (fault === 'damaged') await pool.wait(10_000);
    await pool.close();
    if (fault === 'damaged') pool.disks[0].rot(catalogueAt(pool, noteOf(pool).blocks - 1) + 100);
    t.true((await alone(pool, 'disk0')).some(({ data }) => data.equals(pool.expected.get('ledger'))));
  });
}

test('a name goes to the later file, although the spare index has an earlier one', async (t) => {
  const pool = await DrivenPool.create({ sizes, options: { idleSeconds: 30 } });
  await pool.put('thesis', bytesOf(1, 200 * KiB));
  await pool.moveHeadTo(1);
  await pool.wait(120_000);
  await pool.put('new', bytesOf(500, 300 * KiB));
  await pool.run(() => pool.files.rename(rootId, 'new', rootId, 'thesis', 0));
  await gather(pool, 'disk0', 'thesis');
  const finds = await rescued([pool.disks[0], pool.disks[2]], pool.host);
  t.deepEqual(
    finds.flatMap((it) => (it.name === 'thesis' ? [[it.size, it.doubt]] : [])),
    [
      [200 * KiB, 'superseded'],
      [300 * KiB, undefined],
    ],
  );
});

test('the search finds the files after a stretch without headers', async (t) => {
  const pool = await DrivenPool.create({ sizes: [2048 * MiB], options: { bufferBytes: 16 * MiB } });
  for (const [nth, bytes] of [2 * MiB + 77, 50_001, 60_003].entries())
    await pool.put(`f${nth}`, bytesOf(nth, bytes), { sync: false });
  await pool.run(() => pool.files.syncAll());
  const [first, second] = [await pool.offsetOf('f0'), await pool.offsetOf('f1')];
  await pool.close();
  for (const offset of pool.disks[0].writtenBlocks())
    if (
      offset > first - 8 * KiB &&
      offset < second - 8 * KiB &&
      (offset < first + 64 * KiB || offset > first + 200 * KiB)
    )
      pool.disks[0].poke(offset, Buffer.alloc(4096));
  const found = await pool.run(async () => {
    const disks = await LooseDisks.of([pool.disks[0].reopened()], undefined, pool.host);
    const [link] = disks.links;
    const lengths = [];
    for await (const { blob } of blobsOfArea(disks, link, link.geometry.areaAt(first - labelRegionBytes), undefined))
      lengths.push(blob.length);
    return lengths;
  });
  t.deepEqual(found.slice(-2), [50_001, 60_003]);
});

test('a move reads back what it writes', async (t) => {
  const pool = await bare();
  await pool.put('film', bytesOf(1, 2 * MiB));
  const target = pool.disks[2];
  target.onWrite = (offset, bytes) => void (bytes >= 100 * KiB && target.spoil(offset + 64 * KiB, 512, 'stuck'));
  await t.throwsAsync(gather(pool, 'disk2', 'film'), { message: /does not read back/ });
  t.deepEqual(await (await pool.remount()).wrongFiles(), []);
});

test('a move fails if a writer takes the room on its disk', async (t) => {
  const pool = await bare();
  await pool.putMany('film', 4, 5 * MiB);
  const films = [...pool.expected.keys()];
  await pool.moveHeadTo(1);
  const [move] = await pool.run(() =>
    Promise.allSettled([gather(pool, 'disk1', ...films), pool.putMany('download', 4, 5 * MiB, { sync: false })]),
  );
  t.is(move.reason?.code, 'ENOSPC');
});

test('a path goes to the later file, although its directory was made anew', async (t) => {
  const pool = await bare({ idleSeconds: 30 });
  for (const [nth, size] of [300 * KiB, 400 * KiB].entries()) {
    await pool.run(() => pool.files.mkdir(rootId, 'site', 0o755, root));
    await pool.put('site/db', bytesOf(nth, size));
    await pool.moveHeadTo(nth + 1);
    await pool.wait(120_000);
    await pool.remove('site/db');
    await pool.run(() => pool.files.rmdir(rootId, 'site'));
  }
  t.deepEqual(wholeIn(await rescued(pool.disks.slice(0, 2), pool.host)), {
    'site/db': digestOf(bytesOf(1, 400 * KiB)),
  });
});

test('a file that has moved to a lost disk is given as its former disk knows it', async (t) => {
  const pool = await bare({ idleSeconds: 30 });
  await pool.put('film', bytesOf(1, MiB));
  await pool.moveHeadTo(1);
  await pool.wait(120_000);
  const former = pool.disks[0].afterPowerLoss(pool.host);
  await gather(pool, 'disk2', 'film');
  const finds = await rescued([former, pool.disks[1]], pool.host);
  t.true(finds.some(({ doubt, data }) => doubt === 'earlier' && data.equals(pool.expected.get('film'))));
});

test('a transfer that has stopped costs a rescue nothing of what its volume shows', async (t) => {
  const source = await DrivenPool.create();
  const streamOf = (name, since?) => source.run(() => collect(send(source.files.volumes, 0, name, { since })));
  for (const name of ['kept', 'edited']) await source.put(name, bytesOf(name.length, 2 * MiB));
  await source.takeSnapshot('one');
  const shown = expectedOf(source, ['kept', 'edited']);
  await source.put('edited', bytesOf(9, 4 * MiB));
  await source.takeSnapshot('two');
  const pool = await bare();
  const take = (to, stream) => pool.run(() => receive(pool.files.volumes, to, inputOf(stream)));
  await take({ parent: rootId, name: 'copy' }, await streamOf('one'));
  await pool.moveHeadTo(1);
  await t.throwsAsync(take({ volume: 1 }, (await streamOf('two', 'one')).subarray(0, 3 * MiB)));
  await pool.moveHeadTo(2);
  await pool.run(() => pool.admin.scrub(quietly));
  t.is(wholeIn(await alone(pool, 'disk0'))['copy/kept'], shown.kept);
  t.is(wholeIn(await rescued([pool.disks[0], pool.disks[2]], pool.host))['copy/edited'], shown.edited);
});

test('a file that a catalogue lists is read through parity, although the landing device is lost', async (t) => {
  const pool = await DrivenPool.create({
    sizes: [32 * MiB, 32 * MiB],
    helpers: { landing: 64 * MiB, parity: 40 * MiB },
    options: { idleSeconds: 600, spareAgeSeconds: 60 },
  });
  await pool.putMany('film', 3, 300 * KiB);
  await pool.wait(3600_000);
  const [[{ link }], offset] = [await pool.placesOf('film0'), await pool.offsetOf('film0')];
  await pool.close();
  pool.diskAt(link.members[0].drive.disk.path).rot(offset + 20 * KiB);
  const given = ['disk0', 'disk1', 'parity'].map((path) => pool.diskAt(path));
  t.deepEqual(wholeIn(await rescued(given, pool.host)), expectedOf(pool));
});

test('a bad leaf costs only the names in it, and a file whose name it had comes back as it was last', async (t) => {
  const pool = await DrivenPool.create({ sizes: [32 * MiB, 32 * MiB], options: { idleSeconds: 30, spare: false } });
  const nameOf = (nth) => (nth === 300 ? 'the-ledger' : `${nth}`.padStart(150, '0'));
  for (let nth = 0; nth < 900; nth++)
    await pool.put(nameOf(nth), bytesOf(1, nth === 300 ? 200 * KiB : 0), { sync: nth === 300 });
  await pool.run(() => pool.engine.rotation.moveTo(pool.engine.chain.link(1)));
  await pool.wait(120_000);
  await pool.put('the-ledger', bytesOf(700, 100 * KiB), { at: 200 * KiB });
  await pool.close();
  const head = pool.diskAt('disk1');
  for (const at of head.writtenBlocks()) if (head.peek(at).includes('the-ledger')) head.poke(at, Buffer.alloc(4096, 7));
  const finds = await rescued(pool.disks, pool.host);
  t.deepEqual(wholeIn(finds), expectedOf(pool, ['the-ledger']));
  t.true(finds.some(({ name }) => name === nameOf(899)));
});

/** Spoils every copy of the index nodes that `isHit` picks. */
function spoilNodes(pool, isHit) {
  for (const disk of pool.disks)
    for (const at of disk.writtenBlocks()) if (isHit(disk.peek(at))) disk.poke(at, Buffer.alloc(4096, 7));
}

/** Makes a directory whose name lies in a leaf far from its inode. Returns what picks that leaf. */
async function directoryAmongMany(pool, name) {
  for (let nth = 0; nth < 800; nth++) {
    if (nth === 300) await pool.run(() => pool.files.mkdir(rootId, name, 0o755, root));
    await pool.put(`${nth}-${'n'.repeat(150)}`, Buffer.alloc(0), { sync: false });
  }
  return (block) => block.includes(name) && block.includes('n'.repeat(100));
}

test('a directory whose name is lost keeps its files, and their names', async (t) => {
  const pool = await DrivenPool.create({ sizes: [32 * MiB] });
  const hasName = await directoryAmongMany(pool, 'the-thesis');
  await pool.put('the-thesis/chapter', bytesOf(1, 3000));
  const ino = await pool.inoOf('the-thesis');
  await pool.close();
  spoilNodes(pool, hasName);
  const finds = (await rescued(pool.disks, pool.host)).filter(({ name }) => name.endsWith('chapter'));
  t.like(finds, [{ name: `${ino}/chapter`, isPlaced: false, data: bytesOf(1, 3000) }]);
});

test('of two files that had one path, the later gets it, although the index has lost their directory', async (t) => {
  const pool = await bare();
  const hasName = await directoryAmongMany(pool, 'the-books');
  const folder = await pool.inoOf('the-books');
  for (const nth of [1, 2]) {
    if (nth > 1) await pool.run(() => pool.files.rename(folder, 'ledger', folder, 'old', 0, root));
    await pool.put('the-books/ledger', bytesOf(nth, 200 * KiB));
    await pool.moveHeadTo(nth);
    await pool.wait(120_000);
  }
  await pool.put('later', bytesOf(3, 10 * KiB));
  await pool.close();
  spoilNodes(pool, hasName);
  const finds = (await rescued(pool.disks, pool.host)).filter((it) => it.isWhole && it.name === 'the-books/ledger');
  t.deepEqual(wholeIn(finds.slice(0, 1)), expectedOf(pool, ['the-books/ledger']));
});

test("a bad leaf among a file's extents costs only the ranges in it", async (t) => {
  const [pool, page, pages] = [await DrivenPool.create({ sizes: [48 * MiB] }), 4096, 2000];
  await pool.put('db', bytesOf(1, pages * page));
  for (let nth = 0; nth < pages; nth += 2) await pool.put('db', bytesOf(nth, page), { at: nth * page, sync: false });
  await pool.close();
  const probe = await pool.crash({ readOnly: true });
  await probe.get('db', 0, page);
  const calls = trace(probe.disks[0]);
  await probe.get('db', (pages / 2) * page, page);
  const leaf = Buffer.from(pool.disks[0].peek(calls.find(({ kind }) => kind === 'read').offset));
  spoilNodes(pool, (block) => block.equals(leaf));
  const { data, gaps } = (await rescued(pool.disks, pool.host)).find(({ name }) => name === 'db');
  const [[start, end]] = gaps;
  t.true(gaps.length === 1 && end - start < (pages / 3) * page);
  t.true(data.equals(Buffer.from(pool.expected.get('db')).fill(0, start, end)));
});

test('the search for data asks both disks of a mirror', async (t) => {
  const pool = await DrivenPool.create({
    sizes: Array(4).fill(32 * MiB),
    format: { mirror: true },
    options: { spare: false },
  });
  await pool.putMany('file', 6, 20 * KiB);
  const at = await pool.offsetOf('file1');
  await pool.moveHeadTo(1);
  for (let nth = 0; nth < 16; nth++) pool.diskAt('disk0').poke(at - (at % 4096) + nth * 4096, Buffer.alloc(4096));
  const found = (await rescued(pool.disks.slice(0, 2), pool.host)).map(({ data }) => digestOf(data));
  t.deepEqual(found.sort(), Object.values(expectedOf(pool)).sort());
});

test('a move counts once what clones have in common', async (t) => {
  const pool = await DrivenPool.create({ sizes: [64 * MiB, 32 * MiB] });
  await pool.put('film', bytesOf(1, 8 * MiB));
  const inos = [await pool.inoOf('film')];
  for (const name of ['a', 'b', 'c']) inos.push(await pool.clone('film', name).then(() => pool.inoOf(name)));
  await pool.run(() => pool.admin.gather(inos, 'disk1', quietly));
  t.is(Math.round(pool.engine.chain.link(1).areas.dataBytes / MiB), 8);
});

const leavesOf = async (stopped) => (await nodesOf(stopped)).filter(({ pointer }) => pointer.level === 0);

/** Closes the pool. Returns a copy of its disks, in which the leaf for `key` is bad. */
async function withBadLeaf(pool, key) {
  await pool.close();
  const hurt = copyOf(powerCut(pool.pool));
  const leaf = (await leavesOf(hurt)).find(({ from, to }) => from <= key && key < to);
  destroy(hurt, leaf, hurt.host.random);
  return { ...hurt, leaf };
}

/** Every second page is a hole, so that the file's extents fill several leaves. Returns its contents. */
async function putSparse(pool, name, pages) {
  const [page, data] = [4096, Buffer.alloc(pages * 4096)];
  await pool.put(name, Buffer.alloc(0));
  await pool.run(async () => {
    const handle = await pool.files.open(await pool.inoOf(name), constants.O_RDWR);
    for (let nth = 1; nth < pages; nth += 2) {
      bytesOf(nth, page).copy(data, nth * page);
      await pool.files.write(handle, nth * page, bytesOf(nth, page));
    }
    pool.files.release(handle);
  });
  return data;
}

test('a bad first leaf, which has the root directory, costs a rescue only the files in it', async (t) => {
  const pool = await DrivenPool.create();
  for (let nth = 0; nth < 8; nth++) {
    await pool.run(() => pool.files.mkdir(rootId, `d${nth}`, 0o755, root));
    await pool.putMany(`d${nth}/${'x'.repeat(30)}`, 40, 20_000, { sync: false });
  }
  const inos = new Map();
  for (const [name] of pool.expected) inos.set(name, await pool.inoOf(name));
  const { disks, host, leaf } = await withBadLeaf(pool, inodeKey(rootId));
  const intact = [...inos.keys()].filter((name) => inodeKey(inos.get(name)) >= leaf.to);
  const found = new Map((await rescued(disks, host)).map(({ ino, data }) => [ino, data]));
  const missed = intact.filter((name) => !found.get(inos.get(name))?.equals(pool.expected.get(name)));
  t.true(intact.length > 160);
  t.deepEqual(missed, []);
});

test('a catalogue gives in full a file whose name and last extents the index has lost', async (t) => {
  const pool = await DrivenPool.create({ sizes: [48 * MiB, 32 * MiB], options: { spare: false } });
  const image = await putSparse(pool, 'image', 2000);
  const archive = await pool.run(() => pool.files.mkdir(rootId, 'archive', 0o755, root));
  await pool.run(() => pool.files.rename(rootId, 'image', archive.ino, 'image', 0, root));
  await pool.run(() => pool.files.syncAll());
  await pool.moveHeadTo(1);
  await pool.wait(120_000);
  await pool.put('later', bytesOf(9, 9000));
  const { disks, host } = await withBadLeaf(pool, inodeKey(archive.ino));
  t.true((await rescued(disks, host)).some(({ data }) => data.equals(image)));
});

test('a bad leaf gives no zeros in a file of a volume whose transfer has stopped', async (t) => {
  const source = await DrivenPool.create({ sizes: [64 * MiB] });
  const streamOf = (name, since?) => source.run(() => collect(send(source.files.volumes, 0, name, { since })));
  const image = await putSparse(source, 'image', 3000);
  await source.takeSnapshot('one');
  await source.run(async () => source.files.setattr(await source.inoOf('image'), { size: 8 * KiB }));
  await source.putMany('doc', 4, 2 * MiB);
  await source.takeSnapshot('two');
  const pool = await DrivenPool.create({ sizes: [64 * MiB] });
  const take = (to, stream) => pool.run(() => receive(pool.files.volumes, to, inputOf(stream)));
  await take({ parent: rootId, name: 'copy' }, await streamOf('one'));
  await t.throwsAsync(take({ volume: 1 }, (await streamOf('two', 'one')).subarray(0, 6 * MiB)));
  await pool.close();

  const stopped = powerCut(pool.pool);
  const outcomes = new Set();
  for (const leaf of (await leavesOf(stopped)).slice(1)) {
    const hurt = copyOf(stopped);
    destroy(hurt, leaf, hurt.host.random);
    const finds = await rescued(hurt.disks, hurt.host);
    const find = finds.find(({ name }) => name === 'copy/image');
    if (find?.isWhole) t.true(find.data.equals(image));
    outcomes.add(find?.gaps.length > 0 ? 'gaps' : 'other');
  }
  t.true(outcomes.has('gaps'));
});

test('a move takes the sound files along, although a bad leaf has extents of another', async (t) => {
  const first = await DrivenPool.create({ sizes: [48 * MiB, 48 * MiB], options: { spare: false } });
  await first.put('before', bytesOf(1, 50_000));
  await putSparse(first, 'image', 3000);
  await first.put('after', bytesOf(2, 50_000));
  const { host, disks, options } = await withBadLeaf(first, extentKey(await first.inoOf('image'), 6 * MiB));
  const pool = await DrivenPool.mount(host, disks, options);
  await t.throwsAsync(gather(pool, 'disk1', 'before', 'image', 'after'), { code: 'EIO' });
  t.deepEqual([await linksOf(pool, 'before'), await linksOf(pool, 'after')], [[1], [1]]);
});

test('a spare index from the middle of a transfer gives no old bytes under the new time', async (t) => {
  const source = await DrivenPool.create({ sizes: [128 * MiB] });
  const streamOf = (name, since?) => source.run(() => collect(send(source.files.volumes, 0, name, { since })));
  await source.put('db', bytesOf(1, 2 * MiB));
  await source.takeSnapshot('one');
  await source.wait(60_000);
  await source.put('db', bytesOf(2, 2 * MiB));
  await source.putMany('film', 14, 2 * MiB);
  await source.takeSnapshot('two');

  const pool = await DrivenPool.create({ sizes: [32 * MiB, 64 * MiB], options: { idleSeconds: 600 } });
  async function* slowly(stream) {
    for (let at = 0; at < stream.length; at += MiB) {
      await pool.wait(500);
      yield stream.subarray(at, at + MiB);
    }
  }
  const take = (to, stream) => pool.run(() => receive(pool.files.volumes, to, slowly(stream)));
  await take({ parent: rootId, name: 'copy' }, await streamOf('one'));
  await take({ volume: 1 }, await streamOf('two', 'one'));
  await pool.wait(20_000);
  t.deepEqual([pool.engine.chain.head.number, await linksOf(pool, 'copy/db')], [1, [0]]);

  const { data, mtime } = (await alone(pool, 'disk0')).find(({ name }) => name === 'copy/db');
  const version = data.equals(bytesOf(2, 2 * MiB)) ? 'two' : 'one';
  const path = `.snapshots/${version}/db`;
  t.true(data.equals(source.expected.get(path)));
  t.deepEqual(mtime, (await source.run(async () => source.files.getattr(await source.inoOf(path)))).mtime);
});

const edits = {
  overwritten: (pool) => pool.put('copy', bytesOf(9, 200_000), { at: 200_000 }),
  async shortened(pool) {
    await pool.run(async () => pool.files.setattr(await pool.inoOf('copy'), { size: 3_000_000 }));
    pool.expected.set('copy', bytesOf(1, 3_000_000));
  },
};

for (const [edited, edit] of Object.entries(edits)) {
  test(`a copy that is in a snapshot, and was then ${edited}, can be moved`, async (t) => {
    const pool = await bare();
    await pool.put('song', bytesOf(1, 4 * MiB));
    await pool.clone('song', 'copy');
    await pool.takeSnapshot('before');
    await edit(pool);
    await gather(pool, 'disk1', 'copy');
    t.is(await gather(pool, 'disk1', 'copy'), 0);
    t.deepEqual(await pool.faults(), []);
  });
}

test('a bad leaf elsewhere does not let a file that was replaced claim its old path', async (t) => {
  const pool = await bare({ idleSeconds: 30 });
  await pool.run(() => pool.files.mkdir(rootId, 'other', 0o755, root));
  await pool.put('backup', bytesOf(1, 20 * KiB));
  await pool.run(() => pool.putMany('other/empty', 600, 0, { sync: false }));
  await pool.moveHeadTo(1);
  await pool.wait(120_000);
  await pool.put('fresh', bytesOf(2, 20 * KiB));
  await pool.run(() => pool.files.rename(rootId, 'fresh', rootId, 'backup', 0, root));
  const { disks, host } = await withBadLeaf(pool, inodeKey(await pool.inoOf('other/empty300')));
  const claims = (await rescued(disks, host)).filter(({ name, isWhole }) => name === 'backup' && isWhole);
  t.deepEqual(
    claims.map(({ data }) => digestOf(data)),
    [digestOf(bytesOf(2, 20 * KiB))],
  );
});

test('the last disk of a pool that has shrunk gives later edits without the index', async (t) => {
  const pool = await DrivenPool.create({ sizes: sizes.slice(1), options: { spare: false } });
  await pool.put('ledger', bytesOf(1, 300 * KiB));
  await pool.moveHeadTo(1);
  await pool.wait(120_000);
  await pool.run(() => pool.admin.removeDisks(['disk1'], quietly));
  await pool.put('ledger', bytesOf(500, 300 * KiB), { at: 300 * KiB });
  await pool.run(() => pool.admin.scrub(quietly));
  await pool.close();
  const hurt = copyOf(powerCut(pool.pool));
  for (const leaf of await leavesOf(hurt)) destroy(hurt, leaf, hurt.host.random);
  const finds = await rescued(hurt.disks, hurt.host);
  t.true(finds.some(({ data }) => data.equals(pool.expected.get('ledger'))));
});
