// Nearly full pools in hard times: they keep what they accept, can always delete, and come to rest.
import test from 'ava';
import { readFileSync } from 'node:fs';
import * as ordeals from '../support/ordeals.js';
import { rootId } from '../../journal/api/keys.js';
import { maxCandidates } from '../../journal/mover/reverse-map.js';
import { imageFolder, unpackImage } from '../compat/image.js';
import { checkRest } from '../simulator/aftermath.js';
import { bytesOf, diskOffsetOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { Random } from '../support/random.js';
import { KiB, MiB } from '../support/simulated-pool.js';
import { SimulatedHost } from '../support/virtual-clock.js';

async function deleteAll(pool) {
  for (let entries; (entries = await pool.files.readdir(rootId, 2, 500)).length > 0;) {
    for (const { name } of entries) await pool.files.unlink(rootId, name);
  }
  await ordeals.settle(pool.pool);
}

async function recovers(t, pool) {
  await checkRest(pool.pool);
  await pool.run(() => deleteAll(pool));
  const { freeBytes, totalBytes, health } = pool.status;
  t.true(freeBytes > 0.95 * totalBytes, `${freeBytes} of ${totalBytes} bytes are free`);
  t.deepEqual([health, await pool.faults()], ['healthy', []]);
}

for (const [dataKiB, xattrKiB] of [
  [32, 15],
  [4, 15],
]) {
  test.serial(`a full pool takes random overwrites, with ${xattrKiB} KiB of index to ${dataKiB} of data`, async (t) => {
    const pool = await DrivenPool.create({ sizes: [256 * MiB] });
    const load = { dataBytes: dataKiB * KiB, xattrBytes: xattrKiB * KiB, writes: 4000 };
    t.true((await pool.run(() => ordeals.overwriteFull(pool.pool, new Random(1), load))) > 0);
    await recovers(t, await pool.crash());
  });
}

test.serial('a pool that format 1 left unable to delete is rescued by mounting it', async (t) => {
  const host = new SimulatedHost(1);
  const packed = readFileSync(new URL('format-1-dead-end.br', imageFolder));
  const pool = await DrivenPool.mount(host, (await host.clock.run(unpackImage(packed, host))).disks);
  t.like(await pool.run(() => pool.admin.scrub(quietly)), { damaged: [], damagedNodes: 0 });
  await recovers(t, pool);
});

for (const idleSeconds of [0, 30]) {
  test.serial(
    `space on a disk that cannot be read is not promised, and comes back (idle=${idleSeconds})`,
    async (t) => {
      const pool = await DrivenPool.create({ sizes: [24 * MiB, 24 * MiB], options: { idleSeconds } });
      t.true((await pool.run(() => ordeals.sufferOutage(pool.pool))) > 0);
      await recovers(t, pool);
    },
  );
}

for (const cure of ['delete', 'overwrite'] as const) {
  test.serial(`space held by rotten files is not promised, and comes back when you ${cure} them`, async (t) => {
    const pool = await DrivenPool.create({ sizes: [32 * MiB] });
    const { stuckBytes, cured } = await pool.run(() => ordeals.rotColdFiles(pool.pool, new Random(1), cure));
    t.deepEqual([stuckBytes > 0, cured], [true, true]);
    await recovers(t, pool);
  });
}

for (const deadShare of [0.04, 0.06, 0.09]) {
  test.serial(`a nearly full chain with ${100 * deadShare}% dead in each segment comes to rest`, async (t) => {
    const pool = await DrivenPool.create({ sizes: [64 * MiB, 64 * MiB, 64 * MiB], options: { idleSeconds: 30 } });
    await pool.run(() => ordeals.scatterDeadSpace(pool.pool, new Random(1), deadShare));
    await t.notThrowsAsync(checkRest(pool.pool));
  });
}

test.serial('a cleaner that can never have the free segments that it wants comes to rest', async (t) => {
  const options = { idleSeconds: 30, cleanAheadShare: 100 };
  const pool = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB, 16 * MiB], options });
  await pool.run(async () => {
    const files = await ordeals.fill(pool.pool, 'f', { dataBytes: 24 * KiB, leftBytes: 2 * MiB });
    await ordeals.remove(pool.pool, new Random(1).shuffled(files).slice(0, files.length / 2));
    await ordeals.settle(pool.pool);
  });
  await pool.put('last', bytesOf(1, MiB));
  await t.notThrowsAsync(checkRest(pool.pool));
});

test.serial('a loop that never yields gets ENOSPC only when the pool is full', async (t) => {
  const pool = await DrivenPool.create({ sizes: [32 * MiB] });
  await pool.run(async () => {
    const files = await ordeals.fill(pool.pool, 'f', { dataBytes: 64 * KiB });
    await ordeals.remove(pool.pool, files.splice(0, 4));
    for (const { name } of files) {
      await pool.files.unlink(rootId, name);
      await t.notThrowsAsync(ordeals.writeAt(pool.pool, (await ordeals.makeFile(pool.pool, name)).ino, 0, 64 * KiB));
    }
  });
});

test.serial(
  'the index may have more segments than an anchor can list, and survives the loss of their table',
  async (t) => {
    const pool = await DrivenPool.create({ sizes: [32 * MiB], options: { anchoredIndexSegments: 2 } });
    await pool.run(() => ordeals.fill(pool.pool, 'f', { dataBytes: 0, xattrBytes: 15 * KiB }));
    t.true(pool.status.freeBytes < 256 * KiB);
    const after = await pool.crash();
    t.true(after.engine.table.pages.length > 0 && after.engine.budget.indexSegments > 2);
    await after.close();
    const [{ address }] = after.engine.table.pages;
    for (const copy of [0, after.engine.chain.head.geometry.segmentBytes / 2])
      after.disks[0].rot(diskOffsetOf(address) + copy);
    await recovers(t, await after.crash());
  },
);

test.serial('the summary of a segment with very many blobs comes in bounded steps', async (t) => {
  const pool = await DrivenPool.create({ sizes: [8192 * MiB], options: { cacheBytes: 16 * MiB } });
  const { allocator: segments, chain } = pool.engine;
  const header = { list: 7, offset: 0, length: 1 };
  const steps = await pool.run(async () => {
    const link = chain.head;
    const place = segments.openForMover(link);
    let blobs = 0;
    const pack = (into) => {
      for (; into.fit(1) > 0; blobs++) into.add(header, (to, at) => bytesOf(1, 1).copy(to, at));
    };
    do await segments.stable.fill(MiB, () => place, pack).write('bulk', false);
    while (segments.stable.link);
    const found = [];
    const start = link.addressOfArea(place.area);
    for await (const step of pool.engine.reverseMap.blobsIn(start, link.geometry.segmentBytes, 'bulk'))
      found.push(step.length);
    t.deepEqual([found.reduce((a, b) => a + b), blobs > maxCandidates], [blobs, true]);
    return found;
  });
  t.true(Math.max(...steps) <= maxCandidates);
});

test('the scan of an area does not go block by block where the cache lets its end go meanwhile', async (t) => {
  const pool = await DrivenPool.create({ format: { logBytes: 2 * MiB } });
  await pool.putMany('small', 100, 6 * KiB);
  await pool.put('large', bytesOf(1, 4 * MiB));
  const { store, reverseMap } = pool.engine;
  const [{ link, area }] = await pool.placesOf('small0');
  const [start, bytes] = [link.addressOfArea(area), link.areas.usedBytesOf(area)];
  const half = Math.min(bytes, MiB) / 2;
  const intent = { priority: 'bulk' };
  await pool.run(async () => {
    store.forget(0, link.geometry.linkBytes);
    const [{ blob }] = await pool.extentsOf('large');
    await store.load(blob.address, store.ram.capacityBytes, intent);
    await store.load(start + half, bytes - half, intent);
    await store.load(blob.address + 8 * MiB, store.ram.capacityBytes - bytes + half - 64 * KiB, intent);
    const { reads } = pool.headDisk.counts;
    let blobs = 0;
    for await (const step of reverseMap.blobsIn(start, bytes, 'bulk')) blobs += step.length;
    t.true(blobs > 50 && pool.headDisk.counts.reads - reads < blobs / 10);
  });
});
