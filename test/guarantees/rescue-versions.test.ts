// Of several versions of a file, a rescue gives the latest, and a move writes shared data once.
import test from 'ava';
import { readFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { Copier } from '../../bin/rescue/copier.js';
import { sleep } from '../../layout/base/host.js';
import { bytesOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { rescued } from '../support/rescued.js';
import { scratchFolder } from '../support/scratch.js';
import { KiB, MiB } from '../support/simulated-pool.js';

/** Holds up the first write of the next refresh of the spare index for 10 s. Returns the disk that it goes to. */
async function stallSpare(pool, paths: string[]) {
  let stalled;
  for (const path of paths) {
    const disk = pool.diskAt(path);
    const write = disk.write.bind(disk);
    disk.write = async (offset, from) => {
      if (!stalled && pool.engine.spare.isRefreshing) {
        stalled = path;
        await sleep(pool.host.clock, 10_000);
      }
      return write(offset, from);
    };
  }
  for (let nth = 0; !stalled && nth < 400; nth++) await pool.wait(500);
  return stalled;
}

test('files that are moved during a slow refresh of the spare index are rescued without the head', async (t) => {
  const pool = await DrivenPool.create({ sizes: [48 * MiB, 48 * MiB, 48 * MiB], options: { idleSeconds: 0 } });
  const bodies = ['disk1', 'disk2'];
  await pool.wait(120_000);
  await pool.put('begun', Buffer.alloc(0));
  const stalled = await stallSpare(pool, bodies);
  t.truthy(stalled);
  await pool.put('begun', bytesOf(1, MiB));
  await pool.put('fresh', bytesOf(2, MiB));
  const inos = [await pool.inoOf('begun'), await pool.inoOf('fresh')];
  const other = bodies.find((path) => path !== stalled);
  await pool.run(() => pool.admin.gather(inos, other, quietly));
  await pool.wait(30_000);

  const disks = bodies.map((path) => pool.diskAt(path));
  const finds = await rescued(disks, pool.host);
  for (const [name, data] of pool.expected) t.true(finds.find((it) => it.name === name)?.data.equals(data), name);
});

test.serial('of two files with one path, the first found keeps it, although it is slower to sync', async (t) => {
  const pool = await DrivenPool.create();
  await pool.put('current', bytesOf(1, 40 * KiB));
  await pool.put('replaced', bytesOf(2, 20 * KiB));
  await pool.close();
  const finds = await rescued(pool.disks, pool.host);

  const folder = scratchFolder(t);
  const target = await open(folder);
  const handles = Object.getPrototypeOf(target);
  const { datasync } = handles;
  let endFirstSync;
  const syncs = [new Promise((resolve) => (endFirstSync = resolve))];
  handles.datasync = async () => syncs.shift();
  t.teardown(() => {
    handles.datasync = datasync;
    return target.close();
  });

  const copier = new Copier(target.fd, quietly, quietly);
  for (const name of ['current', 'replaced']) {
    const find = finds.find((it) => it.name === name);
    await copier.copy({ ...find, path: ['backup'], parts: () => find.parts });
  }
  await setTimeout(100);
  endFirstSync();
  await copier.finish();
  t.true(readFileSync(join(folder, 'backup')).equals(pool.expected.get('current')));
});

test('a move takes room only once for the data that files share with their copies', async (t) => {
  const pool = await DrivenPool.create({ sizes: [48 * MiB, 48 * MiB] });
  const [count, bytes] = [32, 256 * KiB];
  for (let nth = 0; nth < count; nth++) {
    await pool.put(`photo${nth}`, bytesOf(nth, bytes));
    await pool.clone(`photo${nth}`, `copy${nth}`);
  }
  await pool.wait(60_000);
  const inos = [];
  for (const name of pool.expected.keys()) inos.push(await pool.inoOf(name));
  const { areas } = pool.engine.chain.link(1);
  const before = areas.freeBytes;
  await pool.run(() => pool.admin.gather(inos, 'disk1', quietly));
  t.true(before - areas.freeBytes < 1.5 * count * bytes);
  t.true(areas.dataBytes >= count * bytes);
  t.deepEqual(await pool.faults(), []);
});
