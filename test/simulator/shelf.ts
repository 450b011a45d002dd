// What outlasts a mount: which disks misbehave and how, and the copies that someone has taken of them.
import { postOf } from '../../layout/array/posts.js';
import { decodeLabel, labelOffsets, type Label } from '../../layout/format/label.js';
import type { Random } from '../support/random.js';
import type { SimulatedDisk } from '../support/simulated-disk.js';
import type { SimulatedPool } from '../support/simulated-pool.js';
import { recordOf } from './fault-record.js';
import type { Scenario } from './scenario.js';

/** What mounting by label would find. */
export const labelOf = (disk: SimulatedDisk): Label | undefined =>
  labelOffsets(disk.sizeBytes).reduce((found, offset) => found ?? decodeLabel(disk.peek(offset), disk.path), undefined);

export const hasLabel = (disk: SimulatedDisk): boolean => labelOf(disk) !== undefined;

export const membersOf = (pool: SimulatedPool): SimulatedDisk[] =>
  pool.journal.engine.chain.members.map(({ drive }) => drive.disk as SimulatedDisk);

/** How many data disks the parity disks make up for, going by what their logs say. */
export const disksCovered = ({ journal: { engine } }: SimulatedPool): number =>
  new Set(engine.protection.disks.flatMap(({ isComplete, map }) => (isComplete && map.state.isComplete ? map.row : [])))
    .size;

export const isLanding = ({ journal }: SimulatedPool, path: string): boolean =>
  postOf(journal.engine.chain, path).link.role === 'landing';

/** It is a member, and the other disks have all that it has. */
export function isRedundant(pool: SimulatedPool, path: string): boolean {
  const column = pool.journal.engine.chain.links
    .flatMap(({ columns }) => columns)
    .find(({ members }) => members.some(({ drive }) => drive.disk.path === path));
  if (!column) return false;
  return column.trusted.length > 1 || (!isLanding(pool, path) && disksCovered(pool) > 0);
}

const landings = ['landing', 'secondLanding'];

export class Shelf {
  /** Disks that may misbehave. Each has a partner that does not. */
  readonly unreliable = new Set<string>();
  /** Their faults include those that no error tells of, so a member that seems well may lack data. */
  readonly faultsAreSilent: boolean;
  /** Each was taken before a mount that has completed since. */
  readonly oldCopies: SimulatedDisk[] = [];

  constructor(
    private readonly scenario: Scenario,
    random: Random,
  ) {
    const { trouble, sizes, helpers } = scenario;
    this.faultsAreSilent = trouble === 'member' && random.chance(0.5);
    if (trouble !== 'member') return;
    if (helpers.secondLanding) this.unreliable.add(random.pick(landings));
    const parities = ['parity', 'secondParity'].filter((role) => helpers[role]);
    const lots = [...parities, 'disk0', ...sizes.map((_, nth) => `disk${nth}`)];
    const count = this.unreliable.size + parities.length;
    if (helpers.parity) while (this.unreliable.size < count) this.unreliable.add(random.pick(lots));
    else for (let pair = 0; pair < sizes.length; pair += 2) this.unreliable.add(`disk${pair + random.below(2)}`);
  }

  /** Makes calls fail often enough to hit a recovery. */
  trouble(disks: SimulatedDisk[], chance: number): void {
    for (const { path, faults } of disks) {
      if (this.scenario.trouble === 'member' && !this.unreliable.has(path)) continue;
      if (this.scenario.trouble !== 'writes') faults.failedRead = chance;
      if (this.scenario.trouble !== 'reads') faults.failedWrite = faults.failedFlush = chance;
    }
  }

  /** Whether more disks have failed than the pool was made to survive. Once its disks have been changed, any one may be. */
  isBeyondRedundancy(pool: SimulatedPool): boolean {
    const { trouble, format, helpers, sizes } = this.scenario;
    if (trouble === 'none' || trouble === 'member') return false;
    const { suspects, wasReshaped } = recordOf(pool);
    if (wasReshaped) return true;
    const onFlash = landings.filter((path) => suspects.has(path)).length;
    if (onFlash > (helpers.secondLanding ? 1 : 0)) return true;
    if (helpers.parity) return suspects.size - onFlash > (helpers.secondParity ? 2 : 1);
    const lacksPartner = (nth: number) => !format.mirror || suspects.has(`disk${nth ^ 1}`);
    return sizes.some((_, nth) => suspects.has(`disk${nth}`) && lacksPartner(nth));
  }
}
