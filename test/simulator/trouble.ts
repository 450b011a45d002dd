// Makes the disks misbehave while the clients work, as the scenario says.
import { sleep } from '../../layout/base/host.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { deadlineMs } from '../../layout/disk/watched-disk.js';
import type { Random } from '../support/random.js';
import type { SimulatedDisk } from '../support/simulated-disk.js';
import type { SimulatedPool } from '../support/simulated-pool.js';
import { patchBytes } from './bad-media.js';
import { recordOf } from './fault-record.js';
import type { Scenario } from './scenario.js';
import type { Shelf } from './shelf.js';

const maxTroubles = 20;

function troublesOf(disk: SimulatedDisk, { host }: SimulatedPool, random: Random) {
  const { faults } = disk;
  const spot = () => random.pick([0, ...disk.writtenBlocks()]) + random.below(blockBytes);
  const outage = () => {
    disk.vanished = true;
    host.clock.after(random.size(60_000), () => (disk.vanished = false));
  };
  const protection = () => {
    disk.unwritable = true;
    host.clock.after(random.size(60_000), () => (disk.unwritable = false));
  };
  const stuckPatch = () => disk.spoil(spot(), random.pick([1, patchBytes]), 'stuck');
  return {
    flaky: () => (faults.failedRead = random.pick([0, 0.02, 0.2, 0.5])),
    slow: () => Object.assign(disk.delaysMs, { read: random.pick([0, 0, 300]), badSector: random.pick([0, 1200]) }),
    failing: [() => (faults.failedWrite = 0.02), () => (faults.failedFlush = 0.02)],
    away: [outage, protection, () => disk.hang(random.pick([0.5, 1.2, 3]) * deadlineMs)],
    gone: [() => (disk.vanished = true), () => disk.hang(Infinity), () => (disk.unwritable = true)],
    damage: [() => disk.rot(spot()), () => disk.breakSector(spot()), stuckPatch],
    misdirected: () => (faults.misdirectedWrite = 0.02),
  };
}

export async function makeTrouble(
  pool: SimulatedPool,
  { trouble }: Scenario,
  shelf: Shelf,
  random: Random,
  isDone: () => boolean,
): Promise<void> {
  const flash = pool.options.flash as SimulatedDisk | undefined;
  if (flash && random.chance(0.3)) pool.host.clock.after(random.size(10_000), () => flash.hang(Infinity));
  for (let left = maxTroubles; left > 0 && trouble !== 'none' && !isDone(); left--) {
    const victims = pool.disks.filter(({ path }) => trouble !== 'member' || shelf.unreliable.has(path));
    if (victims.length === 0) return;
    const victim = random.pick(victims);
    if (shelf.faultsAreSilent) recordOf(pool).suspects.add(victim.path);
    const { flaky, slow, failing, away, gone, damage, misdirected } = troublesOf(victim, pool, random);
    const mild = shelf.faultsAreSilent ? [...damage, flaky, slow] : [flaky, flaky, slow];
    const severe = [...failing, ...away, ...gone, ...(shelf.faultsAreSilent ? [misdirected] : [])];
    const member = random.chance(shelf.faultsAreSilent ? 0.8 : 0.4) ? mild : severe;
    random.pick({ member, writes: [...failing, ...failing, ...away], reads: [flaky] }[trouble])();
    await sleep(pool.host.clock, random.size(10_000));
  }
}
