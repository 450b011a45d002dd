// A long job that is cancelled loses nothing, and the same command finishes it.
import test from 'ava';
import { DrivenPool, quietly } from '../support/driven-pool.js';
import { auditParity } from '../support/parity-audit.js';
import { MiB } from '../support/simulated-pool.js';

const source = await DrivenPool.create({ sizes: [32 * MiB, 64 * MiB], helpers: { parity: 64 * MiB } });
await source.fillUpTo(1);
await source.close();

const jobs = {
  scrubbing: ({ admin }, progress) => admin.scrub(progress),
  'removing a disk': ({ admin }, progress) => admin.removeDisks(['disk0'], progress),
  'replacing a disk': (pool, progress, again) =>
    pool.admin.replaceDisk('disk0', again ? 'new' : pool.blankDisk('new', 32 * MiB), progress),
};

for (const [activity, job] of Object.entries(jobs)) {
  test(`${activity} can be cancelled, and begun again`, async (t) => {
    const pool = await source.crash();
    let cancelled;
    const cancel = () => void (cancelled ??= pool.admin.cancel());
    await t.throwsAsync(
      pool.run(() => job(pool, cancel, false)),
      { code: 'ECANCELED' },
    );
    t.deepEqual([await cancelled, pool.status.job, pool.status.parity.state], [activity, null, 'complete']);
    await pool.run(() => job(pool, quietly, true));
    t.deepEqual(
      [pool.status.problems, await pool.wrongFiles(), await pool.run(() => auditParity(pool.journal))],
      [[], [], []],
    );
    t.is(await pool.admin.cancel(), null);
  });
}
