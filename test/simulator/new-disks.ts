// The disks that an administrator plugs in while the pool is mounted.
import { hasFailed } from '../../layout/members/state.js';
import { SimulatedDisk } from '../support/simulated-disk.js';
import { MiB, type SimulatedPool } from '../support/simulated-pool.js';
import { recordOf } from './fault-record.js';

/** It joins `pool.disks`, under a path that no disk of the pool has had. */
export function newDisk(pool: SimulatedPool, sizeBytes: number): SimulatedDisk {
  const record = recordOf(pool);
  const disk = record.watch(new SimulatedDisk(pool.host, `new${record.disksMade++}`, sizeBytes));
  record.wasReshaped = true;
  pool.disks.push(disk);
  return disk;
}

/** What `disk replace` is given for a member's path. One that has failed is opened afresh, as after a new cable. */
export async function reinserted(pool: SimulatedPool, path: string): Promise<SimulatedDisk | string> {
  const { admin, engine } = pool.journal;
  const member = engine.chain.members.find(({ drive }) => drive.disk.path === path);
  if (!member || !hasFailed(member)) return path;
  const failed = member.drive.disk as SimulatedDisk;
  await admin.closeFailed(path);
  return (pool.disks[pool.disks.indexOf(failed)] = recordOf(pool).watch(failed.reopened()));
}

/** As large as any disk that it may stand in for. */
export const replacementBytes = (pool: SimulatedPool): number =>
  Math.max(24 * MiB, ...pool.journal.engine.chain.links.map(({ geometry }) => geometry.diskBytes));

/** No data disk may be larger than the parity disk. */
function withinParity({ journal }: SimulatedPool, bytes: number): number {
  const members = journal.engine.chain.parityLinks.flatMap((link) => link.members);
  return Math.min(bytes, ...members.map(({ drive }) => drive.disk.sizeBytes));
}

/** Gives `disk add` as many disks as it wants. */
export function addLink(pool: SimulatedPool, sizeOf: () => number): Promise<void> {
  const { stripe, dataLinks } = pool.journal.engine.chain;
  const mirror = dataLinks.every(({ columns }) => columns.every(({ copies }) => copies > 1));
  const length = stripe * (mirror ? 2 : 1);
  return pool.journal.admin.addDisks(Array.from({ length }, () => newDisk(pool, withinParity(pool, sizeOf()))));
}

export const addRoomyLink = (pool: SimulatedPool): Promise<void> => addLink(pool, () => 64 * MiB);
