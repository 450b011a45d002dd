// A disk command that meets a second fault erases nothing, forgets nothing, and reports what is so.
import test from 'ava';
import { DiskRequests } from '../../bin/daemon/disk-requests.js';
import { refuseContents } from '../../layout/format/contents.js';
import { bytesOf, diskOffsetOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { rescued } from '../support/rescued.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const size = 32 * MiB;
/** On such a disk, the regions that a catch-up copies take in what lay there before. */
const large = 64 * 1024 * MiB;
const [parity, twoParities] = [{ parity: size }, { parity: size, secondParity: size }];

/** Each link has one film. */
async function unmounted(disks: number, plan = {}) {
  const pool = await DrivenPool.create({ sizes: Array(disks).fill(size), ...plan });
  for (const link of pool.engine.chain.dataLinks) {
    if (link !== pool.engine.chain.head) await pool.run(() => pool.engine.rotation.moveTo(link));
    await pool.put(`film${link.number}`, bytesOf(link.number + 1, 4 * MiB));
  }
  await pool.wait(10_000);
  await pool.close();
  return pool;
}

/** Returns the complaint, if there is one. */
function ask(pool, request, progress = quietly) {
  const takeDisks = async (paths, { isExpendable }, take) => {
    for (const [nth, disk] of pool.disks.entries())
      if (disk.closed && paths.includes(disk.path)) pool.disks[nth] = disk.reopened();
    const disks = paths.map((path) => pool.diskAt(path) ?? pool.blankDisk(path, size));
    for (const disk of disks) await refuseContents(disk, pool.host, isExpendable);
    return take(disks);
  };
  const names = { ofDamaged: async (_, lists) => lists };
  const requests = new DiskRequests(pool, names, '/mnt', quietly, { identityOf: async (it) => it, takeDisks });
  return pool.run(() =>
    requests.answer(request, progress).then(
      (result) => result?.failure ?? undefined,
      (error) => error.message,
    ),
  );
}

async function mirrorWithRot(without = []) {
  const pool = await (await unmounted(2, { format: { mirror: true } })).crashWith({ without });
  const offset = await pool.offsetOf('film0');
  for (const disk of pool.disks) disk.rot(offset + 64 * KiB);
  return pool;
}

test('a member that is given back to a read-only pool is not overwritten with the unwritable one', async (t) => {
  const base = await unmounted(3);
  base.diskAt('disk2').unwritable = true;
  const pool = await base.crashWith({ without: ['disk0'] });
  const back = pool.plugIn(base.diskAt('disk0'));
  t.regex(await ask(pool, { command: 'replace', path: 'disk0' }), /mount again with it/);
  t.is(back.counts.writes, 0);
});

test('of a blank disk and a member that are given together, the member gets its own seat', async (t) => {
  const base = await unmounted(3, { helpers: twoParities });
  const pool = await base.crashWith({ without: ['disk0', 'disk1'] });
  pool.plugIn(base.diskAt('disk0'));
  t.is(await ask(pool, { command: 'replace', path: 'new', more: ['disk0'] }), undefined);
  t.like(pool.status, { health: 'healthy', disks: [{ path: 'disk0' }, { path: 'new' }] });
});

test('what a rebuild could not save is rescued from the old disk, if that works again', async (t) => {
  const base = await unmounted(3, { helpers: parity });
  const pool = await base.crashWith({ without: ['disk0'] });
  pool.diskAt('disk1').spoil(await pool.offsetOf('film0'), MiB, 'unreadable');
  await ask(pool, { command: 'replace', path: 'new' });
  t.true((await pool.wrongFiles()).includes('film0: EIO'));
  const film = (await rescued([base.diskAt('disk0')], base.host)).find(({ name }) => name === 'film0');
  t.true(film.isWhole && film.data.equals(base.expected.get('film0')));
});

test('a rebuilt disk that drops out while it is read back keeps its seat', async (t) => {
  const pool = await (await unmounted(3, { helpers: parity })).crash();
  const unplug = (...paths) => {
    for (const path of paths) pool.diskAt(path).vanished = true;
    return pool.engine.chain.stampAll().catch(quietly);
  };
  await pool.run(() => unplug('disk0'));
  const onProgress = (step) => void (step === 'scrubbing' && pool.states.new === 'ok' && unplug('parity', 'new'));
  t.truthy(await ask(pool, { command: 'replace', path: 'new' }, onProgress));
  await pool.close().catch(quietly);
  t.deepEqual(await (await pool.crashWith({ without: ['disk0', 'parity'] })).wrongFiles(), []);
});

test('attach takes neither a replacement nor the other half of a stripe for a mirror', async (t) => {
  const pool = await (await unmounted(1)).crash();
  t.regex(await ask(pool, { command: 'replace', old: 'disk0', path: 'new' }, () => void pool.admin.cancel()), /cancel/);
  t.regex(await ask(pool, { command: 'attach', member: 'disk0', path: 'new' }), /unfinished/);
  const striped = await DrivenPool.create({ sizes: [size, size], format: { stripe: 2 } });
  t.regex(await ask(striped, { command: 'attach', member: 'disk0', path: 'disk1' }), /already/);
});

test('damage that has stopped a command is on record, and so is the replacement', async (t) => {
  const codesAfter = async (pool, request) => {
    t.regex(await ask(pool, request), /could not be saved/);
    return pool.status.problemDetails.map(({ code }) => code);
  };
  t.deepEqual(await codesAfter(await mirrorWithRot(), { command: 'detach', path: 'disk0' }), ['files-damaged']);
  const replace = { command: 'replace', old: 'disk0', path: 'new' };
  t.deepEqual(await codesAfter(await mirrorWithRot(['disk1']), replace), [
    'replacement-unfinished',
    'disk-missing',
    'files-damaged',
  ]);
});

test('a replacement that damage has stopped can be abandoned, and blames the new disk for none of it', async (t) => {
  const pool = await mirrorWithRot();
  await ask(pool, { command: 'replace', old: 'disk0', path: 'new' });
  t.like(pool.status.disks[2], { path: 'new', readErrors: 0, checksumErrors: 0 });
  t.is(await ask(pool, { command: 'detach', path: 'new' }), undefined);
  t.deepEqual(pool.states, { disk0: 'ok', disk1: 'ok' });
});

test('parity is not given up unasked while a lost disk that it needs may come back', async (t) => {
  const base = await unmounted(4, { helpers: twoParities });
  const pool = await base.crashWith({ without: ['disk0', 'disk1', 'disk2'], acceptLoss: true });
  t.regex(await ask(pool, { command: 'remove', paths: ['parity'] }), /may need/);
});

test('an absent disk keeps its seat through a new disk that fails, and a second one', async (t) => {
  const base = await unmounted(4, { helpers: twoParities });
  const pool = await base.crashWith({ without: ['disk0'] });
  const losing =
    (...paths) =>
    (step) =>
      paths.forEach((path) => (pool.diskAt(path).vanished ||= step === 'copying'));
  t.truthy(await ask(pool, { command: 'replace', path: 'dud' }, losing('dud')));
  t.truthy(await ask(pool, { command: 'replace', path: 'new' }, losing('disk1', 'disk2')));
  await pool.run(() => pool.admin.scrub(quietly)).catch(quietly);
  pool.plugIn(base.diskAt('disk0'));
  t.deepEqual([await ask(pool, { command: 'replace', path: 'disk0' }), await pool.wrongFiles()], [undefined, []]);
});

test('a half-filled disk does not stop a mount that has the disk which it was to replace', async (t) => {
  const base = await unmounted(4, { helpers: twoParities });
  const pool = await base.crashWith({ without: ['disk0'] });
  await ask(pool, { command: 'replace', path: 'new' }, (step) => void (step === 'copying' && pool.admin.cancel()));
  await pool.close();
  const after = await pool.crashWith({ without: ['disk1', 'disk2'], others: [base.diskAt('disk0')] });
  t.deepEqual(await after.wrongFiles(), []);
});

test('the advice works after a new disk has failed in a mirror that lacks a half', async (t) => {
  const pool = await (await unmounted(2, { format: { mirror: true } })).crashWith({ without: ['disk1'] });
  const dying = (step) => void (pool.diskAt('new').vanished ||= step === 'copying');
  await ask(pool, { command: 'replace', old: 'disk0', path: 'new' }, dying);
  const { old, disk } = pool.status.problemDetails[0].remedies[0];
  t.is(await ask(pool, { command: 'replace', old, path: disk }), undefined);
});

test('damage that a read has found outlasts the replacement of another disk', async (t) => {
  const base = await unmounted(2);
  const pool = await base.crash();
  pool.diskAt('disk0').rot((await pool.offsetOf('film0')) + 20 * KiB);
  await t.throwsAsync(pool.get('film0', 16 * KiB, 8 * KiB));
  await pool.wait(1000);
  await ask(pool, { command: 'replace', old: 'disk1', path: 'new' });
  t.is(pool.status.damagedFiles, 1);
});

test('a refused mount names every disk that is missing', async (t) => {
  const base = await unmounted(3, { helpers: parity });
  const message = /it is the head.*2 disks are missing: disk0 .*disk2/;
  await t.throwsAsync(base.crashWith({ without: ['disk0', 'disk2'] }), { message });
});

test('replace takes the former name of a lost disk, no member in its place, and fills what it has taken', async (t) => {
  const base = await unmounted(3, { helpers: parity });
  const pool = await base.crashWith({ without: ['disk0'] });
  t.regex(await ask(pool, { command: 'replace', path: 'disk1' }), /cannot replace the lost disk/);
  t.regex(await ask(pool, { command: 'replace', old: 'disk0', path: 'new', more: ['extra'] }), /extra was not taken/);
  t.is(pool.status.health, 'healthy');
});

test('a catch-up keeps what the returning disk has right, although another disk has rotted there', async (t) => {
  // A region of a backlog is several segments only on a large disk.
  const large = 64 * 1024 * MiB;
  let pool = await DrivenPool.create({ sizes: [large, large], helpers: { parity: large } });
  await pool.put('other', bytesOf(1, 8 * MiB));
  await pool.run(() => pool.engine.rotation.moveTo(pool.engine.chain.link(1)));
  await pool.put('film', bytesOf(2, 8 * MiB));
  await pool.run(() => pool.admin.clean(false, quietly));
  const offset = (await pool.offsetOf('film')) + 1536 * KiB;
  pool = await pool.remount();
  const good = Buffer.from(pool.diskAt('disk1').peek(offset - (offset % 4096)));
  pool.diskAt('disk0').rot(offset);
  pool.diskAt('disk1').vanished = true;
  await pool.put('late', bytesOf(3, 4 * MiB));
  pool = await pool.remount();
  await pool.wait(120_000);
  t.deepEqual(
    [
      pool.states.disk1,
      pool
        .diskAt('disk1')
        .peek(offset - (offset % 4096))
        .equals(good),
    ],
    ['ok', true],
  );
});

test('no parity disk leaves unasked while a data disk is lost', async (t) => {
  const base = await unmounted(4, { helpers: twoParities });
  const pool = await base.crashWith({ without: ['disk0', 'parity'] });
  t.regex(await ask(pool, { command: 'remove', paths: ['secondParity'] }), /stands in/);
  const both = await base.crashWith({ without: ['disk0'] });
  t.regex(await ask(both, { command: 'remove', paths: ['parity'] }), /may need/);
});

test('the missing half of a mirror keeps its seat while the other has damage', async (t) => {
  const pool = await mirrorWithRot(['disk1']);
  t.regex(await ask(pool, { command: 'remove', paths: ['missing'] }), /disk1 .*stays in the pool.*--force/);
});

test('a scrub that has missed a disk does not settle what was owed', async (t) => {
  const base = await unmounted(2, { format: { mirror: true } });
  const pool = await base.crashWith({ without: ['disk1'] });
  pool.engine.chain.debts.incur({ kind: 'scrub' });
  await pool.run(() => pool.admin.scrub(quietly));
  t.is(pool.status.problemDetails.at(-1).code, 'scrub-needed');
});

test('removing the new disk of a stopped replacement does not take the old one with it', async (t) => {
  const pool = await (await unmounted(2)).crash();
  await ask(pool, { command: 'replace', old: 'disk0', path: 'new' }, () => void pool.admin.cancel());
  t.regex(await ask(pool, { command: 'remove', paths: ['new'] }), /unfinished/);
});

test('a loose cable while a link shrinks for a smaller disk costs no parity', async (t) => {
  const base = await unmounted(4, { helpers: twoParities });
  const pool = await base.crashWith({ without: ['disk0', 'disk1'] });
  pool.blankDisk('small', 24 * MiB);
  const { parityJobs, chain } = pool.engine;
  const checkpoint = pool.engine.checkpointer.run.bind(pool.engine.checkpointer);
  let renewals = 0;
  pool.engine.checkpointer.run = async (plan) => {
    await checkpoint(plan);
    if (plan.spare !== 'now' || ++renewals !== 2) return;
    pool.diskAt('disk2').vanished = true;
    await chain.stampAll().catch(quietly);
  };
  t.truthy(await ask(pool, { command: 'replace', path: 'small' }));
  t.deepEqual([pool.states.disk2, parityJobs.unbuilt], ['failed', []]);
});

test('a catch-up keeps a good block beside a bad one, where parity is spoilt by rot on another disk', async (t) => {
  for (const how of ['unreadable', 'rot']) {
    let pool = await (await unmounted(3, { helpers: parity })).crash();
    const [{ blob }] = (await pool.extentsOf('film2')).filter(({ start }) => start >= MiB);
    const block = (diskOffsetOf(blob.address) + 8 * KiB) & -4096;
    const good = Buffer.from(pool.diskAt('disk2').peek(block));
    pool.diskAt('disk1').spoil(block, 4096, 'rot');
    pool.diskAt('disk2').spoil(block + 16 * KiB, 4096, how);
    pool.diskAt('disk2').vanished = true;
    await pool.put('late', bytesOf(9, 4 * MiB));
    await pool.close();
    pool = await pool.crash();
    await pool.wait(120_000);
    t.deepEqual(pool.diskAt('disk2').peek(block), good);
    await pool.run(() => pool.admin.scrub(quietly));
    t.deepEqual(await pool.wrongFiles(), []);
  }
});

test('a catch-up mends a torn sector of dead data, which parity counts on', async (t) => {
  let pool = await DrivenPool.create({ sizes: [size, size, size], helpers: parity });
  await pool.putMany('film', 2, 4 * MiB);
  await pool.run(() => pool.engine.rotation.moveTo(pool.engine.chain.link(2)));
  const head = pool.headDisk;
  let [torn, writes] = [0, 0];
  head.onWrite = (at, bytes) => bytes >= 128 * KiB && ++writes === 3 && (torn = at + 64 * KiB);
  head.onCall = (kind) => (head.vanished ||= torn > 0 && kind === 'flush');
  await pool.put('vm', bytesOf(50, 4 * MiB));
  const into = ({ blob }) => torn - diskOffsetOf(blob.address);
  const extent = (await pool.extentsOf('vm')).find((it) => into(it) > 0 && into(it) < it.blob.length);
  await pool.put('vm', bytesOf(3, 20 * KiB), { at: extent.start + (into(extent) & -4096) - 8 * KiB });
  await pool.close();
  const { disks, mount } = pool.snapshot();
  const back = disks.find(({ path }) => path === head.path);
  for (const at of head.writtenBlocks()) back.poke(at, head.peek(at));
  back.poke(torn, Buffer.from(head.peek(torn)).fill(0, 0, 512));
  pool = await mount();
  await pool.wait(120_000);
  t.is(pool.status.health, 'healthy');
  await pool.close();
  t.deepEqual(await (await pool.crashWith({ without: ['disk0'] })).wrongFiles(), []);
});

test('a parity disk cannot be removed while its successor has not been read back', async (t) => {
  const pool = await (await unmounted(2, { helpers: parity })).crash();
  const cancel = (step) => void (step === 'checking parity' && pool.admin.cancel().catch(quietly));
  t.truthy(await ask(pool, { command: 'replace', old: 'parity', path: 'new' }, cancel));
  t.regex(await ask(pool, { command: 'remove', paths: ['parity'], force: false }), /unfinished/);
  t.is(await ask(pool, { command: 'replace', old: 'parity', path: 'new' }), undefined);
});

test('a new SSD takes the place of the lost SSD, although a larger hard disk is lost too', async (t) => {
  const first = await DrivenPool.create({ sizes: [2 * size, 2 * size], helpers: { parity: 2 * size } });
  await first.run(() =>
    first.admin.addDisks(
      ['ssd', 'twin'].map((it) => first.blankDisk(it, size)),
      'landing',
      quietly,
    ),
  );
  await first.close();
  const pool = await first.crashWith({ without: ['disk1', 'ssd'] });
  t.is(await ask(pool, { command: 'replace', path: 'new' }), undefined);
  t.is(pool.status.disks.find(({ path }) => path === 'new').role, 'landing');
});

test('with the head lost, no one rotted block of the spare costs a name', async (t) => {
  const first = await DrivenPool.create({ sizes: [size, size] });
  await first.putMany('file', 200, 10, { sync: false });
  await first.close();
  const host = first.diskAt('disk1');
  const blocks = host.writtenBlocks().filter((at) => host.peek(at).includes('file1'));
  t.true(blocks.length > 0);
  for (const at of blocks) {
    const { disks, mount } = first.snapshot();
    disks[1].spoil(at, 4096, 'rot');
    const pool = await mount({ degraded: true, readOnly: true }, [disks[1]]);
    for (const name of first.expected.keys()) t.truthy(await pool.inoOf(name));
  }
});

test('a parity disk is replaced only once what a data disk cannot read has been mended from it', async (t) => {
  let pool = await DrivenPool.create({ sizes: [size, size], helpers: parity });
  await pool.put('film', bytesOf(1, 2 * MiB));
  const ino = await pool.inoOf('film');
  await pool.run(() => pool.admin.gather([ino], 'disk1', quietly));
  pool.diskAt('disk1').spoil((await pool.offsetOf('film')) + 20 * KiB, 512, 'unreadable');
  await pool.wait(600_000);
  t.is(await ask(pool, { command: 'replace', old: 'parity', path: 'new' }), undefined);
  await pool.close();
  pool = await pool.crashWith({ without: ['parity'], degraded: false });
  t.deepEqual(await pool.wrongFiles(), []);
});

test('a catch-up keeps every block that parity counts on, dead or alive, in a stripe too', async (t) => {
  for (const stripe of [1, 2]) {
    let pool = await (await unmounted(0, { sizes: Array(2 * stripe).fill(large), format: { stripe } })).crash();
    await pool.run(() => pool.admin.addDisks([pool.blankDisk('parity', large + 1024 * MiB)], 'parity', quietly));
    await pool.run(() => pool.admin.buildParity(quietly));
    pool = await pool.remount();
    const [head, other] = [1, 0].map((number) => pool.engine.chain.link(number).members[0].drive.disk);
    t.is(pool.status.margin, 1);
    const own = new Set(head.writtenBlocks());
    const isFilm = (disk, at, seed) => bytesOf(seed, 4 * MiB).includes(disk.peek(at).subarray(0, 64));
    const block = other.writtenBlocks().findLast((at) => own.has(at) && isFilm(other, at, 1) && isFilm(head, at, 2));
    other.spoil(block, 4096, 'rot');
    head.vanished = true;
    await pool.put('late', bytesOf(9, MiB));
    await pool.remove('film1');
    await pool.close();
    pool = await pool.crash();
    await pool.wait(120_000);
    await pool.run(() => pool.admin.scrub(quietly));
    t.deepEqual(await pool.wrongFiles(), []);
  }
});

test('clean leaves parity alone while a disk is away, and a catch-up asks the parity disk that is complete', async (t) => {
  let pool = await (await unmounted(0, { sizes: [large, large] })).crash();
  for (const path of ['first', 'second']) {
    await pool.run(() => pool.admin.addDisks([pool.blankDisk(path, large + 1024 * MiB)], 'parity', quietly));
    await pool.run(() => pool.admin.buildParity(quietly));
  }
  pool = await pool.remount();
  const [other, head, first] = ['disk0', 'disk1', 'first'].map((path) => pool.diskAt(path));
  const isFilm = (disk, at, seed) => bytesOf(seed, 4 * MiB).includes(disk.peek(at).subarray(0, 64));
  const own = new Set(head.writtenBlocks());
  other.spoil(
    other.writtenBlocks().findLast((at) => own.has(at) && isFilm(other, at, 1) && isFilm(head, at, 2)),
    4096,
    'rot',
  );
  head.vanished = first.vanished = true;
  await pool.put('late', bytesOf(9, MiB));
  await pool.remove('film1');
  await pool.run(() => pool.admin.clean(false, quietly));
  await pool.close();
  pool = await pool.crash();
  await pool.wait(120_000);
  await pool.run(() => pool.admin.scrub(quietly));
  t.deepEqual(await pool.wrongFiles(), []);
});

/** `block` holds part of film1 on disk1, and of film2 on disk2, which is the head. Parity has it in a group. */
async function withFilmsSideBySide(parities: string[], { diskBytes = large, filmBytes = 6 * MiB } = {}) {
  const base = await DrivenPool.create({ sizes: Array(3).fill(diskBytes) });
  for (const number of [1, 2]) {
    await base.run(() => base.engine.rotation.moveTo(base.engine.chain.link(number)));
    const parts = Array.from({ length: filmBytes / (6 * MiB) }, (_, nth) => bytesOf(10 * number + nth, 6 * MiB));
    await base.put(`film${number}`, Buffer.concat(parts));
  }
  await base.put('stays', bytesOf(7, MiB));
  for (const path of parities) {
    base.blankDisk(path, 2 * diskBytes);
    await ask(base, { command: 'add', role: 'parity', paths: [path] });
  }
  await base.close();
  const holdsFilm = (number, at) => {
    const bytes = base.diskAt(`disk${number}`).peek(at);
    return bytes.some(Boolean) && base.expected.get(`film${number}`).includes(bytes);
  };
  const written = base
    .diskAt('disk2')
    .writtenBlocks()
    .sort((a, b) => a - b);
  const shared = written.filter((at, nth) => nth % 200 === 0 && holdsFilm(1, at) && holdsFilm(2, at));
  return { base, block: shared[shared.length >> 2] };
}

let sideBySide;
const withOneParity = () => (sideBySide ??= withFilmsSideBySide(['p']));

async function wrongOnceScrubbed(pool) {
  await pool.wait(120_000);
  await pool.run(() => pool.admin.scrub(quietly));
  return pool.wrongFiles();
}

test('a data disk and a parity disk that were away cost nothing, although the parity disk comes back first', async (t) => {
  const { base, block } = await withFilmsSideBySide(['p', 'q']);
  const pool = await base.crash();
  pool.diskAt('disk1').spoil(block, 4096, 'rot');
  for (const path of ['disk2', 'p']) {
    pool.diskAt(path).vanished = true;
    await pool.put(`without ${path}`, bytesOf(9, 2 * MiB));
  }
  t.like(pool.states, { disk2: 'failed', p: 'failed' });
  await pool.remove('film2');
  await pool.wait(120_000);
  for (const path of ['p', 'disk2']) await ask(pool, { command: 'replace', path });
  t.deepEqual(await wrongOnceScrubbed(pool), []);
});

test('a disk that drops out during a clean costs nothing once it is back', async (t) => {
  // The films fill whole segments, so the cleaner has no reason to read film1.
  const { base, block } = await withFilmsSideBySide(['p'], { diskBytes: large / 4, filmBytes: 24 * MiB });
  const pool = await base.crash();
  pool.diskAt('disk1').spoil(block, 4096, 'rot');
  await pool.remove('film2');
  const { parity } = pool.engine.diskJobs;
  const dropDead = parity.dropDead.bind(parity);
  parity.dropDead = (...args) => {
    pool.diskAt('disk2').vanished = true;
    return dropDead(...args);
  };
  await pool.run(() => pool.admin.clean(false, quietly)).catch(quietly);
  t.true(pool.diskAt('disk2').vanished);
  t.deepEqual(await wrongOnceScrubbed(await pool.remount()), []);
});

test('a disk that a replacement has kept is not let go by a plain mount that lacks it', async (t) => {
  const pool = await (await unmounted(3)).crash();
  const replace = { command: 'replace', old: 'disk0', path: 'new' };
  const old = pool.diskAt('disk0');
  old.spoil((await pool.offsetOf('film0')) + MiB, 1, 'stuck');
  t.regex(await ask(pool, replace), /disk0 stays in the pool/);
  await pool.close();
  old.stuckBlocks.clear();

  await t.throwsAsync(pool.crashWith({ without: ['disk0'], degraded: false }), {
    message: /replacement is unfinished/,
  });
  const after = await pool.crash();
  await after.wait(60_000);
  await ask(after, replace);
  t.deepEqual(await wrongOnceScrubbed(after), []);
});

/** disk2 has failed, and its rebuild has met a bad sector of disk1. */
async function withFailedDiskKept(t) {
  const { base, block } = await withOneParity();
  const pool = await base.crash();
  pool.diskAt('disk1').spoil(block, 4096, 'unreadable');
  pool.diskAt('disk2').vanished = true;
  await pool.put('late', bytesOf(9, 2 * MiB));
  pool.blankDisk('new', large);
  t.regex(await ask(pool, { command: 'replace', path: 'new' }), /disk2 stays in the pool/);
  return pool;
}

const comebacks = {
  'is given back': (pool, path) => ask(pool, { command: 'replace', path }).then(() => pool),
  'is there at the next mount': (pool) => pool.remount(),
};

for (const [how, comeBack] of Object.entries(comebacks)) {
  test(`a failed disk that a rebuild has kept saves the files when it ${how}`, async (t) => {
    const pool = await withFailedDiskKept(t);
    pool.diskAt('disk2').vanished = false;
    t.deepEqual(await wrongOnceScrubbed(await comeBack(pool, 'disk2')), []);
  });

  test(`without redundancy, a failed disk that a replacement has kept saves its file when it ${how}`, async (t) => {
    const pool = await (await unmounted(3)).crash();
    const old = pool.diskAt('disk0');
    old.spoil((await pool.offsetOf('film0')) + MiB, 1, 'stuck');
    old.faults.failedWrite = 1;
    await pool.run(() => pool.engine.chain.link(0).writeLabels());
    t.regex(await ask(pool, { command: 'replace', old: 'disk0', path: 'new' }), /disk0 stays in the pool/);
    old.stuckBlocks.clear();
    old.faults.failedWrite = 0;
    t.deepEqual(await wrongOnceScrubbed(await comeBack(pool, 'disk0')), []);
  });
}

test('a rebuild that meets rot on another disk asks for the scrub which finds it', async (t) => {
  const { base, block } = await withOneParity();
  const pool = await base.crashWith({ without: ['disk2'] });
  pool.diskAt('disk1').spoil(block, 4096, 'rot');
  pool.blankDisk('new', large);
  await ask(pool, { command: 'replace', path: 'new' });
  await pool.remove('film2');
  await pool.wait(60_000);
  t.regex(pool.status.problems.join(), /run dozefs scrub/);
  t.like(await pool.run(() => pool.admin.scrub(quietly)), { damaged: [await pool.inoOf('film1')] });
});

test('a scrub leaves alone the parity that, with a failed disk that is kept, gives a bad sector of another', async (t) => {
  const pool = await withFailedDiskKept(t);
  await pool.run(() => pool.admin.scrub(quietly));
  pool.diskAt('disk2').vanished = false;
  t.deepEqual(await wrongOnceScrubbed(await pool.remount()), []);
});

/** Cancels the replacement of disk0 by `new`, in the first step whose name fits. */
async function cancelReplacement(pool, step: RegExp) {
  let cancelling;
  await ask(pool, { command: 'replace', old: 'disk0', path: 'new' }, (name) => {
    if (pool.states.new === 'stale' && step.test(name)) cancelling ??= pool.admin.cancel();
  });
}

/** The new disk has all of film0, but has not been read back. */
async function almostReplaced() {
  const pool = await (await unmounted(2)).crash();
  const inFilm = (await pool.offsetOf('film0')) + MiB;
  await cancelReplacement(pool, /scrubbing/);
  return { pool, inFilm };
}

test('a replacement is not abandoned while the new disk has what an old one with errors lacks', async (t) => {
  const { pool, inFilm } = await almostReplaced();
  pool.diskAt('disk0').breakSector(inFilm);
  t.deepEqual(await pool.wrongFiles(), []);
  t.regex(await ask(pool, { command: 'detach', path: 'new' }), /new has data that disk0 does not keep/);
  t.is(await ask(pool, { command: 'replace', old: 'disk0', path: 'new' }), undefined);
  const after = await pool.crashWith({ without: ['disk0'], degraded: false });
  t.deepEqual(await after.wrongFiles(), []);
});

test('a replacement is not abandoned once the old disk is dead', async (t) => {
  const { pool } = await almostReplaced();
  pool.diskAt('disk0').vanished = true;
  t.regex(await ask(pool, { command: 'detach', path: 'new' }), /disk0 cannot be read/);
  t.deepEqual(await pool.wrongFiles(), []);
});

test('the choice of another new disk does not cost the old one its seat for a bad sector', async (t) => {
  const { pool, inFilm } = await almostReplaced();
  pool.diskAt('disk0').spoil(inFilm, 1, 'stuck');
  t.regex(
    await ask(pool, { command: 'replace', old: 'disk0', path: 'other' }),
    /new has data that disk0 does not keep/,
  );
  t.like(pool.states, { disk0: 'ok', new: 'stale' });
  t.deepEqual(await pool.wrongFiles(), []);
});

for (const [who, path] of [
  ['the old disk', 'disk0'],
  ['its mirror partner', 'disk1'],
]) {
  test(`in the middle of a copy to a new disk, a mount without ${who} takes degraded`, async (t) => {
    const pool = await (await unmounted(2, { format: { mirror: true } })).crash();
    await cancelReplacement(pool, /./);
    await pool.close();
    await t.throwsAsync(pool.crashWith({ without: [path], degraded: false }), { message: /is missing.*-o degraded/ });
    const degraded = await pool.crashWith({ without: [path] });
    t.deepEqual(await degraded.wrongFiles(), []);
  });
}

const detachNew = { command: 'detach', path: 'new' };

async function failNewDisk(pool) {
  pool.diskAt('new').unwritable = true;
  await pool.run(() => pool.engine.chain.link(0).writeLabels());
  pool.diskAt('new').unwritable = false;
}

/** Parity or a mirror stands in for disk0, which has died since its replacement was cancelled. */
async function withDeadOldDisk(plan, step: RegExp) {
  const pool = await (await unmounted(2, plan)).crash();
  await cancelReplacement(pool, step);
  pool.diskAt('disk0').vanished = true;
  await pool.run(() => pool.admin.scrub(quietly));
  return pool;
}

const redundancies = { 'a mirror': { format: { mirror: true } }, parity: { helpers: parity } };

test('a new disk is not abandoned unasked if only parity would be left', async (t) => {
  const pool = await withDeadOldDisk(redundancies.parity, /scrubbing/);
  t.regex(await ask(pool, detachNew), /new may have the only copy.*--accept-loss/);
  t.is(pool.states.new, 'stale');
  t.is(await ask(pool, { ...detachNew, acceptLoss: true }), undefined);
});

test("abandoning a new disk keeps the only copy of what the dead disk's partner cannot read", async (t) => {
  const pool = await withDeadOldDisk(redundancies['a mirror'], /scrubbing/);
  pool.diskAt('disk1').breakSector((await pool.offsetOf('film0')) + MiB);
  await ask(pool, detachNew);
  t.deepEqual(await pool.wrongFiles(), []);
});

test('abandoning a new disk that has failed a write keeps what an old one with errors cannot read', async (t) => {
  const { pool, inFilm } = await almostReplaced();
  await failNewDisk(pool);
  for (const offset of [inFilm, inFilm + MiB]) pool.diskAt('disk0').breakSector(offset);
  await pool.get('film0', MiB - 64 * KiB, 128 * KiB);
  t.like(pool.states, { new: 'failed' });
  await ask(pool, detachNew);
  t.deepEqual(await pool.wrongFiles(), []);
});

for (const [kind, plan] of Object.entries({ 'no redundancy': {}, ...redundancies })) {
  test(`with ${kind}, the pool is healthy again once an unfinished new disk is taken out`, async (t) => {
    const first = await (await unmounted(2, plan)).crash();
    await cancelReplacement(first, /./);
    await first.close();
    const pool = await first.crashWith({ without: ['new'] });
    t.deepEqual(await wrongOnceScrubbed(pool), []);
    t.like(pool.status, { health: 'healthy', problems: [] });
  });
}

test('abandoning a replacement does not fail half of a mirror for a bad sector', async (t) => {
  const pool = await (await unmounted(2, redundancies['a mirror'])).crash();
  const inFilm = (await pool.offsetOf('film0')) + MiB;
  await cancelReplacement(pool, /scrubbing/);
  for (const path of ['disk0', 'disk1']) pool.diskAt(path).breakSector(inFilm);
  await pool.wrongFiles();
  await pool.wait(60_000);
  pool.diskAt('disk0').spoil((await pool.offsetOf('film0')) + 2 * MiB, 4096, 'stuck');
  await ask(pool, detachNew);
  t.like(pool.states, { disk0: 'ok' });
});

const waysOn = {
  'going back to the old disk': { command: 'replace', old: 'new', path: 'disk0' },
  'another new disk': { command: 'replace', old: 'disk0', path: 'other' },
};

for (const [way, request] of Object.entries(waysOn)) {
  test(`after the new disk has failed, ${way} does not fail the only holder for a bad sector`, async (t) => {
    const { pool, inFilm } = await almostReplaced();
    await failNewDisk(pool);
    pool.diskAt('disk0').spoil(inFilm, 4096, 'stuck');
    await ask(pool, request);
    t.not(pool.states.disk0, 'failed');
    t.deepEqual(await pool.wrongFiles(), []);
  });

  test(`after the new disk has died, ${way} does not use up parity for a bad sector`, async (t) => {
    const pool = await (await unmounted(2, redundancies.parity)).crash();
    pool.diskAt('disk0').spoil((await pool.offsetOf('film0')) + MiB, 4096, 'stuck');
    await cancelReplacement(pool, /scrubbing/);
    pool.diskAt('new').vanished = true;
    await pool.run(() => pool.engine.chain.link(0).writeLabels());
    t.like(pool.states, { disk0: 'ok', new: 'failed' });
    await ask(pool, request);
    t.not(pool.states.disk0, 'failed');
    t.is(pool.status.margin, 1);
    t.deepEqual(await pool.wrongFiles(), []);
  });
}

for (const [kind, plan] of Object.entries(redundancies)) {
  test(`with ${kind}, a dead disk does not get two unfinished replacements`, async (t) => {
    const pool = await withDeadOldDisk(plan, /./);
    const said = await ask(pool, { command: 'replace', old: 'disk0', path: 'other' });
    const seated = ['new', 'other'].filter((path) => pool.states[path]);
    t.deepEqual(seated, [said ? 'new' : 'other'], said);
  });
}
