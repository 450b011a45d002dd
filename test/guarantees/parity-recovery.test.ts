// A recovery that is cut short, by a head that dies at any moment or by a power cut, costs a pool with parity nothing acknowledged.
import test from 'ava';
import { DozeError } from '../../layout/base/errors.js';
import { labelRegionBytes } from '../../layout/format/geometry.js';
import { bytesOf, callsOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { KiB, MiB, nextHost, SimulatedPool } from '../support/simulated-pool.js';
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

test('a parity disk does not take the pool back to a mount that only it has heard of', async (t) => {
  const size = 16 * MiB;
  const first = await DrivenPool.create({ sizes: [size, size], helpers: { parity: size, secondParity: size } });
  await first.put('early', synced);
  const { geometry } = first.engine.chain.parityLinks[0];
  const anchors = [0, 1].map((end) => labelRegionBytes + geometry.anchorStart(end));

  // Without the head, and cut short when its first anchor has reached only the second parity disk.
  const { host, disks } = first.snapshot();
  const [body, slow, away] = ['disk1', 'parity', 'secondParity'].map((path) => disks.find((it) => it.path === path));
  const write = slow.write.bind(slow);
  slow.write = (offset, data) => (anchors.includes(offset) ? new Promise(quietly) : write(offset, data));
  void SimulatedPool.mount(host, [body, slow, away], { ...first.pool.options, degraded: true });
  await host.clock.advance(10_000);

  // The next mount leaps less far than that one with about half of the seeds.
  for (let seed = 0; seed < 8; seed++) {
    const next = nextHost(host, seed);
    const pool = await DrivenPool.mount(
      next,
      [body, slow].map((it) => it.afterPowerLoss(next)),
      { degraded: true },
    );
    await pool.putMany('late', 3, MiB);
    await pool.moveHeadTo(1);
    await pool.put('later', cutShort);
    pool.expected.set('early', synced);
    await pool.close();
    const rejoined = await pool.crashWith({ others: [away], degraded: true });
    t.deepEqual(await rejoined.wrongFiles(), [], `seed ${seed}`);
    await rejoined.put('last', synced);
    t.deepEqual(await (await rejoined.crash()).wrongFiles(), [], `seed ${seed}`);
  }
});
