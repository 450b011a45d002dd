// The catalogues give a rescue the files of each disk, and nothing that is known to be deleted.
import test from 'ava';
import { rootId } from '../../journal/api/keys.js';
import { anchorCopies } from '../../layout/array/anchor-store.js';
import { sleep } from '../../layout/base/host.js';
import { labelRegionBytes } from '../../layout/format/geometry.js';
import { pastSpareAgeMs } from '../support/bad-leaves.js';
import { gather, givesItsFilesBack } from '../support/catalogues.js';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { rescued } from '../support/rescued.js';
import { KiB, MiB, root } from '../support/simulated-pool.js';

const options = { idleSeconds: 600, spareAgeSeconds: 3600 };

test('the disk that a pool began with gives its files back alone, once an SSD is the head', async (t) => {
  const first = await DrivenPool.create({ sizes: [32 * MiB], options });
  await t.throwsAsync(first.putMany('film', 32, MiB), { code: 'ENOSPC' });
  const pool = await first.remount();
  const added = ['second', 'third'].map((path) => pool.blankDisk(path, 64 * MiB));
  await pool.run(() => pool.admin.addDisks(added, 'data', quietly));
  await pool.run(() => pool.admin.addDisks([pool.blankDisk('ssd', 32 * MiB)], 'landing', quietly));
  await pool.put('new', bytesOf(1, 8 * MiB));
  await pool.wait(pastSpareAgeMs);
  t.false(pool.status.spare.paths.includes('disk0'));
  await pool.close();

  const finds = await rescued([pool.diskAt('disk0')], pool.host);
  for (const [name, data] of first.expected) t.true(finds.find((it) => it.name === name)?.data.equals(data), name);
});

test('a deleted directory is not rescued in the place of what has its path now', async (t) => {
  const pool = await DrivenPool.create({ sizes: Array(3).fill(32 * MiB), options });
  const mkdir = (name, mode) => pool.run(() => pool.files.mkdir(rootId, name, mode, root));
  async function leaveHeadFor(number: number) {
    await pool.moveHeadTo(number);
    await pool.wait(60_000);
    await pool.putMany(`pad${number}-`, 2, MiB);
    await pool.wait(pastSpareAgeMs);
  }
  const names = ['home', 'notes'];
  for (const name of names) {
    await mkdir(name, 0o777);
    await pool.put(`${name}/old`, bytesOf(1, MiB));
  }
  await pool.put('kept', bytesOf(2, MiB));
  await leaveHeadFor(1);
  for (const name of names) {
    await pool.remove(`${name}/old`);
    await pool.run(() => pool.files.rmdir(rootId, name));
  }
  await mkdir('home', 0o700);
  await pool.put('home/secret', bytesOf(3, MiB));
  await pool.put('notes', bytesOf(4, MiB));
  await leaveHeadFor(2);
  await pool.close();

  const finds = await rescued([pool.diskAt('disk0'), pool.diskAt('disk1')], pool.host);
  const modesOf = (name) => new Set(finds.filter((it) => it.name === name).map(({ mode }) => mode));
  t.deepEqual(modesOf('home'), new Set([0o40700]));
  t.deepEqual(modesOf('notes'), new Set([0o100644]));
});

test('of two directories that had one path, the later gives its owner and mode, also with no index', async (t) => {
  const pool = await DrivenPool.create({ sizes: Array(4).fill(32 * MiB), helpers: { meta: 32 * MiB }, options });
  async function makeHome(mode: number, uid: number, path: string) {
    await pool.run(() => pool.files.mkdir(rootId, 'home', mode, { ...root, uid }));
    await pool.put(`home/of${uid}`, bytesOf(uid, MiB));
    await gather(pool, [`home/of${uid}`], path);
    await pool.wait(pastSpareAgeMs);
  }
  await makeHome(0o777, 1000, 'disk3');
  await pool.remove('home/of1000');
  await pool.run(() => pool.files.rmdir(rootId, 'home'));
  await makeHome(0o700, 2000, 'disk2');
  await pool.close();

  const finds = await rescued([pool.diskAt('disk2'), pool.diskAt('disk3')], pool.host);
  const homes = finds.filter(({ name }) => name === 'home').map(({ mode, uid }) => ({ mode, uid }));
  t.deepEqual(homes, [{ mode: 0o40700, uid: 2000 }]);
});

const withSsd = () => DrivenPool.create({ sizes: Array(3).fill(32 * MiB), helpers: { landing: 32 * MiB }, options });

/** The SSD is emptied to disk0, and then to disk1. */
async function overfillFirstDisk(pool) {
  await pool.putMany('film', 40, MiB);
  await pool.wait(pastSpareAgeMs);
}

/** The spare index, which would name them too, first comes to lie elsewhere. */
async function catalogueNamesFilesOfDisk3(t, pool) {
  await pool.wait(pastSpareAgeMs);
  await pool.moveHeadTo(1);
  await pool.putMany('pad', 2, MiB);
  await pool.wait(pastSpareAgeMs);
  t.false(pool.status.spare.paths.includes('disk3'));
  await givesItsFilesBack(t, pool, 3);
}

test.serial('a catalogue is found although a power cut left only the head with the anchor that names it', async (t) => {
  const pool = await withSsd();
  const { catalogues, chain } = pool.engine;
  const ssd = pool.diskAt('landing');
  const flush = ssd.flush.bind(ssd);
  let [cut, isOver] = [undefined, false];
  // Keeps the head's last flush in the checkpoint that ends the first catalogue of disk1.
  ssd.flush = async () => {
    await flush();
    if (!isOver && catalogues.writers.length > 0 && catalogues.booksOf(chain.link(1)).note) cut = pool.snapshot();
    else if (cut) isOver = true;
  };
  await overfillFirstDisk(pool);
  await givesItsFilesBack(t, await cut.mount(), 1);
});

test.serial('a catalogue that a power cut interrupts is written later, despite a checkpoint meanwhile', async (t) => {
  const pool = await withSsd();
  const { catalogues, chain, checkpointer } = pool.engine;
  const link = chain.link(1);
  const write = link.write.bind(link);
  let cutting;
  link.write = async (...what) => {
    if (!cutting && catalogues.writers.some((it) => it.link === link && it.areas.length > 0)) {
      cutting = checkpointer.request().then(() => pool.snapshot());
      await sleep(pool.host.clock, 2000);
    }
    return write(...what);
  };
  await overfillFirstDisk(pool);
  await givesItsFilesBack(t, await (await cutting).mount(), 1);
});

test('files that were moved just before a power cut are entered in the catalogue after the mount', async (t) => {
  const pool = await DrivenPool.create({ sizes: Array(4).fill(32 * MiB), options });
  await pool.putMany('film', 8, MiB);
  const { catalogues } = pool.engine;
  const refresh = catalogues.refreshAwake.bind(catalogues);
  let cut;
  catalogues.refreshAwake = (job) => {
    cut ??= pool.snapshot();
    return refresh(job);
  };
  await gather(pool, pool.expected.keys(), 'disk2');
  await givesItsFilesBack(t, await cut.mount(), 2);
});

for (const what of ['catalogue', 'anchor']) {
  test.serial(`a disk that drops out as its ${what} is written gets its catalogue once it is back`, async (t) => {
    const pool = await DrivenPool.create({ sizes: Array(4).fill(32 * MiB), options });
    await pool.putMany('film', 3, MiB);
    await gather(pool, ['film0'], 'disk3');
    await pool.wait(60_000);
    const { catalogues, chain } = pool.engine;
    const disk = pool.diskAt('disk3');
    const [refresh, write] = [catalogues.refreshAwake.bind(catalogues), disk.write.bind(disk)];
    const anchors = [0, 1].flatMap((end) => anchorCopies(chain.link(3).geometry, end));
    catalogues.refreshAwake = (job) => {
      disk.write = (offset, bytes) => {
        if (what === 'catalogue' || anchors.includes(offset - labelRegionBytes)) disk.vanished = true;
        return write(offset, bytes);
      };
      return refresh(job);
    };
    await gather(pool, ['film1', 'film2'], 'disk3');
    await pool.wait(60_000);
    t.true(disk.vanished);
    await pool.close();
    disk.vanished = false;
    const later = await pool.crash();
    await catalogueNamesFilesOfDisk3(t, later);
  });
}

test.serial('a disk whose first catalogue met a failed write gets one once it is given back', async (t) => {
  const pool = await DrivenPool.create({ sizes: Array(4).fill(32 * MiB), options });
  await pool.putMany('film', 3, MiB);
  const disk = pool.diskAt('disk3');
  disk.onCall = (kind) =>
    (disk.faults.failedWrite = Number(kind === 'write' && pool.engine.catalogues.writers.length > 0));
  await gather(pool, pool.expected.keys(), 'disk3');
  await pool.wait(60_000);
  t.is(pool.states.disk3, 'failed');
  await pool.giveBack('disk3');
  await catalogueNamesFilesOfDisk3(t, pool);
});

test.serial('a catalogue that is put off after a long scan is written before its disk sleeps', async (t) => {
  const first = await DrivenPool.create({ sizes: Array(4).fill(32 * MiB), options });
  const names = ['film2', 'film3'];
  for (const [nth, name] of names.entries()) {
    await first.put(name, bytesOf(nth, 4 * MiB));
    await gather(first, [name], `disk${nth + 2}`);
  }
  await first.wait(pastSpareAgeMs);
  for (const name of names) await first.put(name, bytesOf(5, 256 * KiB), { at: MiB });
  const pool = await first.remount();
  const { catalogues } = pool.engine;
  const fill = catalogues.fill.bind(catalogues);
  // As long as a scan of a million files takes.
  catalogues.fill = async (writers, lists, job) => {
    if (!(lists instanceof Set)) await sleep(pool.host.clock, 45_000);
    return fill(writers, lists, job);
  };
  // A read brings each edit to the disk of its file.
  for (const name of names) {
    await pool.get(name);
    await pool.wait(120_000);
  }
  await givesItsFilesBack(t, pool, 3);
});
