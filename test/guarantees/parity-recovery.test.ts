// A power cut, and then a head that dies at any moment of the recovery, cost a pool with parity nothing acknowledged.
import test from 'ava';
import { DozeError } from '../../layout/base/errors.js';
import { bytesOf, callsOf, DrivenPool } from '../support/driven-pool.js';
import { KiB, MiB } from '../support/simulated-pool.js';
import { SimulatedHost } from '../support/virtual-clock.js';

const source = await DrivenPool.create({ sizes: [16 * MiB], helpers: { parity: 16 * MiB } });
const [synced, cutShort] = [bytesOf(1, 9 * KiB), bytesOf(2, 9 * KiB)];
await source.put('synced', synced);
const lagging = source.diskAt('parity').afterPowerLoss();
await source.put('cut short', cutShort);

/** The last record has reached only the head, which then answers so many calls. */
async function recover(calls) {
  const host = new SimulatedHost(1);
  const disks = [source.diskAt('disk0'), lagging].map((disk) => disk.afterPowerLoss(host));
  const [head] = disks;
  Object.defineProperty(head, 'vanished', { get: () => callsOf(head) >= calls });
  const pool = await DrivenPool.mount(host, disks, { degraded: true }).catch((error) => {
    if (!(error instanceof DozeError)) throw error;
  });
  return { pool, disks, hasDied: callsOf(head) >= calls };
}

test('a record that only the head has is kept whole or given up, whenever the head dies', async (t) => {
  const outcomes = new Set();
  for (let calls = 0, goesOn = true; goesOn; calls++) {
    const { pool, disks, hasDied } = await recover(calls);
    goesOn = hasDied;
    const isKept = pool && (await pool.inoOf('cut short')) !== undefined;
    const host = new SimulatedHost(2);
    const next = await DrivenPool.mount(host, [disks[1].afterPowerLoss(host)], { degraded: true, acceptLoss: true });
    t.deepEqual([next.status.readOnly, await next.get('synced')], [false, synced], `after ${calls} calls`);
    if (!pool || pool.status.readOnly) continue;
    t.deepEqual(await next.get('cut short'), isKept ? cutShort : undefined, `after ${calls} calls`);
    outcomes.add(isKept);
  }
  t.is(outcomes.size, 2);
});
