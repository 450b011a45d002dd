// What journal/ offers to fs/ for snapshots. A snapshot has an id of its volume, and sees only the ids below it.
import type { Bytes } from '../../layout/base/packing.js';
import type { MaybePromise } from './attempt.js';
import type { Id, KeyRange } from './keys.js';
import type { HoleListener, LogicalDisk, RecordAru, View } from './logical-disk.js';

/** They are all kept in memory. */
export const maxSnapshots = 16_000;
export const uuidBytes = 16;
/** Stands for the live state where a snapshot is expected. */
export const present = Infinity as Id;

/** What the client says of a snapshot. */
export interface SnapshotDetails {
  readonly name: Bytes;
  readonly wallMs: number;
  /** The same in each pool that it is sent to. */
  readonly uuid: Bytes;
  /** No two snapshots of a pool have the same. */
  readonly slot: number;
  readonly isAutomatic: boolean;
  readonly isReceived?: boolean;
}

export interface Snapshot extends SnapshotDetails {
  readonly id: Id;
  /** Of the data that was deleted or overwritten after it, and before the next. */
  readonly heldBytes: number;
  /** It has been deleted, and what only it held is being freed. */
  readonly isDying: boolean;
  /** Some of its data was given up with a disk. */
  readonly lacksData: boolean;
  /** Part of the index that it may have needed was given up. */
  readonly isBlind: boolean;
}

/** A scan stays within one id. All may wait, and all give ESTALE once the snapshot has been deleted. */
export interface PastView extends View {
  read(list: Id, offset: number, into: Buffer, onHole?: HoleListener): MaybePromise<void>;
  seek(list: Id, from: number, what: 'data' | 'hole'): MaybePromise<number>;
}

export interface RangeChange {
  readonly from: number;
  readonly to: number;
  readonly isHole: boolean;
}

/** Each finds the next of what may differ between two states of a volume, and may wait. */
export interface Differences {
  idFrom(first: Id): Id | undefined;
  /** Within one id, which the older state must have had. */
  keyIn(keys: KeyRange): Bytes | undefined;
  /** In order. It has looked as far as `next`, which is `maxListBytes` at the end. */
  rangesFrom(list: Id, offset: number): { changes: RangeChange[]; next: number };
}

/** The data that a snapshot shows, that the volume has gained since, or that the volume or any snapshot has. */
export type DataOf = 'shown' | 'added' | 'any';

/** Is called for each id before it changes, and may add to that ARU. May wait. */
export type Restoring = (aru: RecordAru, id: Id) => void;

export interface DiskWithPast extends LogicalDisk {
  readonly past: Past;
}

export interface Past {
  /** The pool's format allows snapshots, volumes and clones. */
  readonly isEnabled: boolean;
  /** Wakes every disk, once in the life of a pool from before 0.3. */
  enable(): Promise<void>;
  /** Does the same if no disk sleeps. */
  offerToEnable(): Promise<void> | undefined;
  /** Oldest first, without the dying. */
  snapshotsOf(volume: number): readonly Snapshot[];
  /** Of any volume, the dying too. */
  inSlot(slot: number): Snapshot | undefined;
  readonly count: number;
  viewOf(snapshot: Id): PastView;
  /** A volume's number that is free, from `first` on. May wait. */
  freeVolume(first: number, isInUse: (volume: number) => boolean): number | undefined;
  /** Those that have ids. */
  readonly volumes: readonly number[];
  addVolume(aru: RecordAru, volume: number): void;
  removeVolume(aru: RecordAru, volume: number): void;
  /** It shows the records as the ARU leaves them. `id` is for one that comes from another pool. May wait. */
  take(aru: RecordAru, volume: number, details: SnapshotDetails, id?: Id): Id;
  drop(aru: RecordAru, snapshot: Id): void;
  /** Settles when the volume has no dying snapshot and no unfinished cut. */
  settled(volume: number): Promise<void>;
  /** `since` may be the volume's first id, for a state that had nothing. */
  between(since: Id, until: Id): Differences;
  /** Whether any such data is known to be damaged, or lies on a disk that is gone. `since` may be the first id. */
  hasBadData(since: Id, which: DataOf): Promise<boolean>;
  /**
   * Makes a volume what its newest snapshot, or its first id, shows. No caller may change it meanwhile. It may be
   * interrupted and run again, and the snapshot reads the same throughout.
   */
  restore(snapshot: Id, restoring: Restoring): Promise<void>;
}
