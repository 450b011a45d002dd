// What journal/ offers to administrators. The field names of PoolStatus are a public promise.
import type { Disk } from '../../layout/disk/disk.js';
import type { Label } from '../../layout/format/label.js';
import type { Id } from './keys.js';
import type { LiveOptions } from './options.js';

export interface DiskStatus {
  path: string;
  link: number;
  role: 'head' | 'body';
  /** `stale` members have missed writes; a `missing` one has the path "". */
  state: 'ok' | 'stale' | 'failed' | 'missing';
  power: 'active' | 'standby';
  /** The power state is only tracked: the disk is an image file. */
  simulated: boolean;
  /** Why the disk could not be put in standby. */
  powerError: string | null;
  sizeBytes: number;
  asleepSeconds: number;
  spinUps: number;
  /** The list whose read last woke the disk. */
  lastWakeId: number | null;
  energySavedJoules: number;
  readBytes: number;
  writtenBytes: number;
  errors: number;
}

export interface LinkStatus {
  link: number;
  role: 'head' | 'body';
  stage: 'log' | 'read' | 'write' | 'idle';
  liveBytes: number;
  deadBytes: number;
  freeBytes: number;
  indexBytes: number;
}

export interface PoolStatus {
  uuid: string;
  label: string;
  health: 'healthy' | 'degraded' | 'failed';
  readOnly: boolean;
  /** One sentence for each thing that keeps the pool from being healthy. */
  problems: string[];
  totalBytes: number;
  freeBytes: number;
  policy: 'power' | 'shift';
  disks: DiskStatus[];
  links: LinkStatus[];
  /** Sizes are of the head's logs; the counters run from the mount. */
  logs: {
    count: number;
    totalBytes: number;
    usedBytes: number;
    liveBytes: number;
    oDurBytes: number;
    loggedBytes: number;
    swaps: number;
    drainedBytes: number;
    oDurDrainedBytes: number;
    diedUndrainedBytes: number;
  };
  cleaner: { mode: 'head' | 'body'; activity: string; cleanedBytes: number; sortedBytes: number };
  syncs: { count: number; records: number; p50Ms: number; p90Ms: number; p99Ms: number; maxMs: number };
  cache: { bytes: number; hits: number; misses: number; flashBytes: number; flashHits: number };
  checkpoints: number;
  /** File data accepted since the mount. The disks' `writtenBytes` over this is the write amplification. */
  acceptedBytes: number;
}

export type Progress = (step: string, doneBytes: number, totalBytes: number) => void;

export interface ScrubReport {
  checkedBytes: number;
  repaired: number;
  /** Lists with data that no copy could give. */
  damaged: Id[];
  /** Index nodes that no copy could give. */
  damagedNodes: number;
  /** Names their disks, and says what to do. */
  nodeProblems: string[];
}

export interface Placement {
  /** The disks of one link. */
  paths: string[];
  bytes: number;
  /** Reading these bytes from the disks would spin one up. */
  asleep: boolean;
}

export interface ReplaceOptions {
  /** Let the old disk go although some of its data could not be saved. */
  acceptLoss?: boolean;
  /** Hears of the lists that the new disk lacks part of. */
  onUnsaved?(lists: Id[]): void;
}

export interface Administration {
  status(): PoolStatus;
  /** Where a list's stored data lies. Wakes no disk. */
  locate(list: Id): Promise<Placement[]>;
  clean(sort: boolean, progress: Progress): Promise<void>;
  scrub(progress: Progress): Promise<ScrubReport>;
  /** The disks form links of the pool's own shape. The pool closes them from here on, unless this throws. */
  addDisks(disks: Disk[]): Promise<void>;
  /** Evacuates and removes the whole link of each disk, named by its path in `status`. */
  removeDisks(paths: string[], progress: Progress): Promise<void>;
  /**
   * `old` is a path in `status`, or undefined for a missing or failed member. `incoming` is a disk, which the pool
   * closes even if this throws, or the path of a member whose turn to take over was interrupted.
   */
  replaceDisk(
    old: string | undefined,
    incoming: Disk | string,
    progress: Progress,
    options?: ReplaceOptions,
  ): Promise<void>;
  /** Lets go of a member that has failed, so that it can be opened again and given to `replaceDisk`. */
  closeFailed(path: string): Promise<void>;
  /** A disk with this label can be taken without `--force`. */
  isExpendable(label: Label): boolean;
  tune(options: LiveOptions): void;
  /** Makes everything durable, and closes the disks. Rejects, after closing them, if something was lost. */
  close(): Promise<void>;
}
