// max_awake spends only half of a disk's daily spin-ups, so that the disk can still sleep once it is idle.
import test from 'ava';
import { DrivenPool } from '../support/driven-pool.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const minuteMs = 60_000;

test('a busy hour under max_awake leaves half of the budget for the quiet that follows', async (t) => {
  const source = await DrivenPool.create({ sizes: [16 * MiB, 32 * MiB] });
  await source.fillUpTo(1);
  await source.wait(minuteMs);
  const [name] = await source.namesOn(0);
  const pool = await source.remount({ cacheBytes: 0, idleSeconds: 400, maxAwakePercent: 50, spinUpsPerDay: 8 });
  for (let nth = 0; nth < 12; nth++) {
    await pool.wait(5 * minuteMs);
    await pool.get(name, nth * 64 * KiB, KiB);
  }
  t.like(pool.status.disks[0], { spinUps: 4, power: 'active' });
  // Short naps have lengthened the wait.
  await pool.wait(120 * minuteMs);
  t.like(pool.status.disks[0], { spinUps: 4, power: 'standby' });
});
