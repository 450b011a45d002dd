// What outlasts a mount: which disks misbehave and how, and the copies that someone has taken of them.
import { postOf } from '../../journal/admin/members.js';
import { decodeLabel, labelOffsets } from '../../layout/format/label.js';
import type { Random } from '../support/random.js';
import { SimulatedDisk } from '../support/simulated-disk.js';
import type { SimulatedPool } from '../support/simulated-pool.js';
import type { Scenario, Trouble } from './scenario.js';

/** What mounting by label would find. */
export const hasLabel = (disk: SimulatedDisk): boolean =>
  labelOffsets(disk.sizeBytes).some((offset) => decodeLabel(disk.peek(offset), disk.path));

export const membersOf = (pool: SimulatedPool): SimulatedDisk[] =>
  pool.journal.engine.chain.members.map(({ drive }) => drive.disk as SimulatedDisk);

/** The other disks have all that this one has. */
export function isRedundant({ journal: { engine } }: SimulatedPool, path: string): boolean {
  const { column } = postOf(engine.chain, path);
  return column.trusted.length > 1 || (engine.protection.isComplete && engine.protection.disk.map.state.isComplete);
}

export class Shelf {
  /** Disks that may misbehave. Each has a partner that does not. */
  readonly unreliable = new Set<string>();
  /** Their faults include those that no error tells of, so a member that seems well may lack data. */
  readonly faultsAreSilent: boolean;
  /** Each was taken before a mount that has completed since. */
  readonly oldCopies: SimulatedDisk[] = [];
  /** The model's digest at each checkpoint, by its generation. */
  readonly digests = new Map<number, number>();
  private made: number;
  private readonly kind: Trouble;

  constructor({ trouble, sizes, helpers }: Scenario, random: Random) {
    this.made = sizes.length;
    this.kind = trouble;
    this.faultsAreSilent = trouble === 'member' && random.chance(0.5);
    if (trouble !== 'member') return;
    if (helpers.parity) this.unreliable.add(random.pick(['parity', 'disk0', ...sizes.map((_, nth) => `disk${nth}`)]));
    else for (let pair = 0; pair < sizes.length; pair += 2) this.unreliable.add(`disk${pair + random.below(2)}`);
  }

  /** Makes calls fail often enough to hit a recovery. */
  trouble(disks: SimulatedDisk[], chance: number): void {
    for (const { path, faults } of disks) {
      if (this.kind === 'member' && !this.unreliable.has(path)) continue;
      if (this.kind !== 'writes') faults.failedRead = chance;
      if (this.kind !== 'reads') faults.failedWrite = faults.failedFlush = chance;
    }
  }

  newDisk(pool: SimulatedPool, sizeBytes: number): SimulatedDisk {
    const disk = new SimulatedDisk(pool.host, `disk${this.made++}`, sizeBytes);
    pool.disks.push(disk);
    return disk;
  }
}
