// Which disks go to standby, as a pure function.
import type { PowerOptions } from '../format/options.js';

export interface DiskActivity {
  readonly asleep: boolean;
  readonly head: boolean;
  /** Busy, or holding something that a sleeping link may not hold. */
  readonly needed: boolean;
  readonly idleMs: number;
  /** The decayed access count. */
  readonly heat: number;
  /** How many of its last naps in a row were too short to pay for themselves. */
  readonly shortNaps: number;
  /** Spin-ups in the last 24 hours. */
  readonly recentSpinUps: number;
}

/** Even a disk over `maxAwakePercent` gets this long to finish a burst of reads. */
const graceMs = 5000;
const maxBackOffs = 4;
/** Of the daily budget. A busy hour could spend it all, and the disk would then turn through the quiet that follows. */
const surplusBudgetShare = 0.5;

/** The positions in `disks` of those to stop now. */
export function chooseSleepers(disks: readonly DiskActivity[], options: PowerOptions): number[] {
  const awake = disks.filter((disk) => !disk.asleep);
  const rested = (disk: DiskActivity, ms: number): boolean =>
    !disk.needed &&
    disk.recentSpinUps < options.spinUpsPerDay &&
    disk.idleMs >= ms * 2 ** Math.min(Math.max(0, disk.shortNaps - 1), maxBackOffs);

  const idle = awake.filter((disk) => {
    const seconds = disk.head ? options.headIdleSeconds : options.idleSeconds;
    return seconds > 0 && rested(disk, seconds * 1000);
  });
  const allowed = Math.floor((disks.length * options.maxAwakePercent) / 100);
  const surplus = awake
    .filter((disk) => !idle.includes(disk))
    .sort((a, b) => Number(b.head) - Number(a.head) || b.heat - a.heat)
    .slice(allowed)
    .filter((disk) => disk.recentSpinUps < surplusBudgetShare * options.spinUpsPerDay)
    .filter((disk) => options.idleSeconds > 0 && !disk.head && rested(disk, graceMs));
  return [...idle, ...surplus].map((disk) => disks.indexOf(disk));
}
