// What journal/ offers to administrators. The field names of PoolStatus are a public promise.
import type { KeyChange, Keys } from '../../layout/array/keys.js';
import type { Force } from '../../layout/array/tenant.js';
import { Refusal, remedy, type Problem, type Warning } from '../../layout/base/problem.js';
import type { Disk } from '../../layout/disk/disk.js';
import type { Label, Role } from '../../layout/format/label.js';
import type { FaultKind } from '../../layout/format/seat.js';
import type { JobStatus, Pace, Progress } from '../../layout/jobs/jobs.js';
import type { Incoming, ReplaceOptions } from '../../layout/jobs/replacement.js';
import type { Id } from './keys.js';
import type { ListState } from './logical-disk.js';
import type { LiveOptions } from './options.js';

export interface DiskStatus {
  path: string;
  link: number;
  role: 'head' | 'body' | 'meta' | 'parity' | 'landing';
  /** `stale` members have missed writes; a `missing` one has the path "". */
  state: 'ok' | 'stale' | 'failed' | 'missing';
  /** It has missed no write, but answers no read. */
  silent: boolean;
  power: 'active' | 'standby';
  /** The power state is only tracked: the disk is an image file. */
  simulated: boolean;
  /** Why the disk could not be put in standby. */
  powerError: string | null;
  sizeBytes: number;
  /** Where it is or was last seen, its size there, and what Linux knows of the drive. Null if it has never been seen. */
  drive: { path: string; model: string; serial: string; sizeBytes: number } | null;
  /** Null without smartctl, or if the drive gives no verdict. */
  smart: { passed: boolean; pendingSectors: number | null } | null;
  asleepSeconds: number;
  spinUps: number;
  /** The list whose read last woke the disk. */
  lastWakeId: number | null;
  energySavedJoules: number;
  readBytes: number;
  writtenBytes: number;
  /** Its reads take far longer than a sound disk's. */
  slow: boolean;
  /** Calls that failed since the mount. */
  errors: number;
  /** These three last until they are cleared. */
  readErrors: number;
  writeErrors: number;
  checksumErrors: number;
}

export interface LinkStatus {
  link: number;
  role: 'head' | 'body' | 'meta' | 'parity' | 'landing';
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
  /** The same, in the same order, for programs. */
  problemDetails: Problem[];
  /** What should be seen to, although no fault is outstanding. They leave `health` as it is. */
  warnings: Warning[];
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
  cleaner: {
    mode: 'head' | 'body';
    activity: string;
    cleanedBytes: number;
    sortedBytes: number;
    promotedBytes: number;
  };
  syncs: { count: number; records: number; p50Ms: number; p90Ms: number; p99Ms: number; maxMs: number };
  cache: { bytes: number; hits: number; misses: number; flashBytes: number; flashHits: number };
  /** Null in a pool that has none. `current` if nothing has changed since `time`. */
  spare: {
    paths: string[];
    time: string;
    ageSeconds: number;
    current: boolean;
    refreshes: number;
    writtenBytes: number;
  } | null;
  /** Null unless writes land on flash. */
  landing: {
    /** It has a second SSD that is up to date. */
    mirrored: boolean;
    /** File data that no hard disk has. */
    onlyBytes: number;
    /** The hard disks have all that was written until then. */
    since: string;
    ageSeconds: number;
    /** Copies of files that lie on the hard disks: what there is room for, and what is pinned. */
    cacheBytes: number;
    pinnedBytes: number;
    /** These two run from the mount. */
    movedBytes: number;
    moves: number;
  } | null;
  /** Known to have data beyond repair, not counting those on a disk that is gone. It stops at 1000. */
  damagedFiles: number;
  lastScrub: {
    time: string;
    checkedBytes: number;
    repaired: number;
    damagedFiles: number;
    damagedNodes: number;
  } | null;
  scrub: {
    /** Of the data that was checked least recently. Null before the first scrub has ended. */
    ageSeconds: number | null;
    /** The timer would scrub tonight. */
    due: boolean;
    /** A scrub that has begun and not ended. */
    unfinished: { time: string; checkedBytes: number; totalBytes: number } | null;
  };
  /** How many more disks may be lost, whichever they are, at no cost. */
  margin: number;
  encrypted: boolean;
  /** Null without a parity disk. It is `standing in` for lost disks, or `insufficient` for them. The rest is of the best. */
  parity: {
    state: 'complete' | 'standing in' | 'insufficient' | 'building' | 'void';
    protectedBytes: number;
    plainBytes: number;
    /** `doubted` is complete, but waits for a check. */
    disks: { path: string; link: number; state: 'complete' | 'doubted' | 'building' | 'void' }[];
  } | null;
  /** `heldBytes` is data that only snapshots hold. */
  snapshots: { count: number; heldBytes: number };
  /** The long job that is running. */
  job: JobStatus | null;
  checkpoints: number;
  /** File data accepted since the mount. The disks' `writtenBytes` over this is the write amplification. */
  acceptedBytes: number;
}

export interface ScrubOptions {
  /** It stops after so long, and the next goes on from there. */
  forSeconds?: number;
  /** Does not go on with one that is unfinished. */
  restart?: boolean;
}

export interface ScrubReport {
  /** With what earlier commands have checked in the same scrub. */
  checkedBytes: number;
  /** Null if the scrub has ended. */
  leftBytes: number | null;
  repaired: number;
  repairedOn: { path: string; count: number }[];
  /** Lists with data that no copy could give. */
  damaged: Id[];
  /** Index nodes that no copy could give. */
  damagedNodes: number;
  /** Names their disks, and says what to do. */
  nodeProblems: string[];
}

export interface Placement {
  link: number;
  /** Its disks. */
  paths: string[];
  bytes: number;
  /** So many of them are in the flash cache too. An older daemon does not say. */
  cachedBytes?: number;
  /** Reading these bytes from the disks would spin one up. */
  asleep: boolean;
  /** Its disk is missing or has failed, and the bytes are lost or have to be worked out from parity. */
  absence: 'lost' | 'parity' | null;
}

/** Why a disk has spun up. */
export interface Wake {
  wallMs: number;
  disk: string;
  cause: 'read' | 'lookup' | 'write' | 'landing' | 'pin' | 'spare' | 'cleaning' | 'job' | 'fault' | 'other-program';
  /** The job, or why the landing device was emptied. */
  detail: string | null;
  /** The list that was read. */
  list: Id | null;
}

export { missingDisks } from '../../layout/base/problem.js';
export type { Force, Incoming, JobStatus, ListState, Pace, Progress, ReplaceOptions };

/** The states of a list that have some data. */
export interface ListUse {
  list: Id;
  isLive: boolean;
  /** For what is no longer live, the newest that hold it. */
  snapshots: Id[];
}

/** All but the states is of the live list. */
export interface DamagedList extends ListUse {
  /** None of its data lies anywhere else. */
  whollyLost: boolean;
  /** No snapshot has what cannot be read of it. */
  isNew: boolean;
  /** The links on which it cannot be read. */
  links: number[];
}

export interface Administration {
  status(): PoolStatus;
  /** Reading a name might wake a disk. */
  readonly headIsAsleep: boolean;
  /** Where the stored data of some lists lies. Wakes no disk. */
  locate(...states: ListState[]): Promise<Placement[]>;
  /** Up to `limit` lists from `first` on, in order, that have data on the link of that disk. Wakes no disk. */
  listsOn(path: string, first: Id, limit: number, progress?: Progress): Promise<ListUse[]>;
  /** Stops the long job that is running, and returns what it was doing. */
  cancel(): Promise<string | null>;
  clean(sort: boolean, progress: Progress): Promise<void>;
  /** Brings all of these lists' data to the link of that disk. Returns the bytes that moved. */
  gather(lists: readonly Id[], path: string, progress: Progress): Promise<number>;
  /** Both throw unless the pool is encrypted. */
  keys(): Keys;
  changeKeys(change: KeyChange): Promise<void>;
  scrub(progress: Progress, options?: ScrubOptions): Promise<ScrubReport>;
  /** The disks form links of the pool's own shape. The pool closes them from here on, unless this throws. */
  addDisks(disks: Disk[], role?: Role, progress?: Progress): Promise<void>;
  /** Fills a parity disk that has been added, or has missed writes. A mount does so unasked. */
  buildParity(progress: Progress): Promise<void>;
  /**
   * Evacuates and removes the whole link of each disk, named by its path in `status`. `missingDisks` stands for all that
   * are absent or have failed, and is refused if one of `working` is among them.
   */
  removeDisks(paths: string[], progress: Progress, force?: Force, working?: string[]): Promise<void>;
  /** The pool closes the disk even if this throws. */
  attachDisk(path: string, incoming: Disk | string, progress: Progress, options?: ReplaceOptions): Promise<void>;
  detachDisk(path: string, progress: Progress, options?: ReplaceOptions): Promise<void>;
  /** Returns the bytes gained. */
  growDisk(path: string): Promise<number>;
  /** Up to `limit` lists from `first` on, in order, that are damaged or have data on a disk that is gone. */
  damaged(first: Id, limit: number, progress?: Progress): Promise<DamagedList[]>;
  /** Who shows the damaged data that a job has found under these lists: they, their snapshots, or their clones. */
  usesOfDamaged(lists: readonly Id[]): Promise<ListUse[]>;
  /** Frees the damaged data that only snapshots hold. They go on giving EIO for it. */
  giveUpPastDamage(): Promise<void>;
  clearErrors(): Promise<void>;
  /** Hears of each spin-up as it begins. */
  onWake(listener: (wake: Wake) => void): void;
  /** Stops every disk that can stop. */
  sleep(): Promise<void>;
  /** Hears of the first error of each kind on each disk. */
  onFirstFault(listener: (path: string, kind: FaultKind, list: Id | undefined) => void): void;
  /**
   * `old` is a path in `status`, or undefined for a missing or failed member. `incoming` is a disk, which the pool
   * closes even if this throws, or the path of a member whose turn to take over was interrupted. Several are filled
   * in one pass.
   */
  replaceDisk(
    old: string | undefined,
    incoming: Incoming | Incoming[],
    progress: Progress,
    options?: ReplaceOptions,
  ): Promise<void>;
  /** Lets go of a member that has failed, so that it can be opened again and given to `replaceDisk`. */
  closeFailed(path: string): Promise<void>;
  /** The same for a member whose path has come to mean another disk. False if it has not. */
  closeIfReplaced(path: string): Promise<boolean>;
  /** A disk with this label can be erased without `--force`. */
  isExpendable(label: Label): boolean;
  /** `replaceDisk` and `attachDisk` would take it back with all that it holds, if they were given `member`. */
  awaits(label: Label, disk: Disk, member?: string): boolean;
  tune(options: LiveOptions): void;
  /** Makes everything durable, and closes the disks. Rejects, after closing them, if something was lost. */
  close(): Promise<void>;
}

/** Some files have data on these links that cannot be read, so the links stay. */
export class UnreadableData extends Refusal {
  constructor(
    files: number,
    readonly links: number[],
  ) {
    super(
      'files-damaged',
      [remedy.reconnect, remedy.restore, remedy.repeat('--force')],
      `${files === 1 ? '1 file has' : `${files} files have`} data there that cannot be read. dozefs damaged lists them, ` +
        'and with --snapshots those that only snapshots hold; restore or delete them, or give them up with --force. One that a program has open stays until it is closed',
    );
  }
}
