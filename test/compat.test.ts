// Pools that earlier code wrote, and left with records to replay, still open whole.
import test from 'ava';
import { readFileSync } from 'node:fs';
import { formatVersion } from '../layout/label.js';
import { contentsOf, imageFolder, unpackImage } from './compat/image.js';
import { bytesOf, DrivenPool, quietly } from './support/driven-pool.js';
import { SimulatedHost } from './support/virtual-clock.js';
import { findLeaks, walk } from './support/walk.js';

for (let version = 1; version <= formatVersion; version++) {
  test(`a crashed pool of format ${version} opens whole, and can be used`, async (t) => {
    const host = new SimulatedHost(1);
    const packed = readFileSync(new URL(`format-${version}.br`, imageFolder));
    const { disks, contents } = await host.clock.run(unpackImage(packed, host));
    let pool = await DrivenPool.mount(host, disks);
    t.true(pool.engine.committer.replay.bytes > 0);
    t.like(pool.status, { label: 'compat', health: 'healthy' });
    t.deepEqual(await pool.run(() => contentsOf(pool.files)), contents);
    t.like(await pool.run(() => pool.admin.scrub(quietly)), { repaired: 0, damaged: [], damagedNodes: 0 });

    await pool.run(() => pool.admin.clean(true, quietly));
    await pool.put('later', bytesOf(1, 9000));
    pool = await pool.remount();
    t.like(await pool.run(() => contentsOf(pool.files)), contents);
    t.deepEqual([await pool.faults(), findLeaks(await pool.run(() => walk(pool.journal)))], [[], []]);
  });
}
