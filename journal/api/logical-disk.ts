// What journal/ offers to fs/: ordered records and lists of data, changed in atomic recovery units.
// A method marked "may wait" can throw a Wait and belongs inside `attempt`. It has then changed nothing.
import type { Bytes } from '../../layout/base/packing.js';
import type { MaybePromise } from './attempt.js';
import type { Id } from './keys.js';

export const maxKeyBytes = 320;
export const maxValueBytes = 4200;
/** No byte of a list lies at or past this offset. */
export const maxListBytes = 2 ** 52;
/** The most that one `write` or `read` may move. */
export const maxTransferBytes = 1 << 20;

export interface Entry {
  readonly key: Bytes;
  readonly value: Bytes;
}

/** A key's new value, or null if it has been deleted. */
export type Changed = Bytes | null;

export interface View {
  /** May wait. */
  get(key: Bytes): Bytes | undefined;
  /** Up to `limit` entries with `from <= key < to`, in order. May wait. */
  scan(from: Bytes, to: Bytes, limit: number): Entry[];
}

/**
 * What a change may draw on.
 * - `ordinary`: free space, less what is kept for root.
 * - `grow`: free space; ENOSPC on a full pool.
 * - `reserve`: also a small reserve, for what users expect of a full pool (rename, a punched hole, an mmap store).
 * - `shrink`: never refused for space (unlink, truncate, chmod).
 */
export type Need = 'ordinary' | 'grow' | 'reserve' | 'shrink';

/**
 * How a change stands to snapshots.
 * - `usual`: they keep what it supersedes. That takes room, so even a `shrink` may then be refused.
 * - `tidying`: the same, but it finishes what has been let in already, and is not refused for that.
 * - `unseen`: they keep none of its records, and so may come to show it.
 * - `passing`: the same, for what a read leaves behind. No disk is woken to give it to the spare index.
 */
export type Manner = 'usual' | 'tidying' | 'unseen' | 'passing';

/** A list as it is, or as a snapshot has it. */
export interface ListState {
  readonly list: Id;
  readonly snapshot?: Id;
}

export type HoleListener = (from: number, to: number) => void;

/** Sees its own changes over the committed state. One that is dropped without `end` leaves no trace. */
export interface RecordAru extends View {
  put(key: Bytes, value: Bytes): void;
  delete(key: Bytes): void;
  /** Runs right after the changes have been applied. */
  onEnd(callback: () => void): void;
}

export interface Aru extends RecordAru {
  /** Fills `into` from a list, as this ARU leaves it. May wait. */
  read(list: Id, offset: number, into: Buffer): MaybePromise<void>;
  /** Data that is atomic with the rest. `end` throws EFBIG if the total passes `maxAruDataBytes`. */
  write(list: Id, offset: number, data: Buffer): void;
  /** Makes `from <= offset < to` a hole, buffered data included. A long range is freed in the background. */
  cut(list: Id, from: number, to: number): void;
  /**
   * Lets a list share up to `length` bytes of another, and returns how many. Neither may have buffered data, and this
   * ARU no write or cut. May wait.
   */
  clone(source: ListState, from: number, list: Id, to: number, length: number): number;
  /** Takes back what `work` has done to the records, if it throws. */
  tentatively<T>(work: () => T): T;
  /** Applies every change at once. They are durable after the next `flush`. May wait, or throw ENOSPC or EROFS. */
  end(): void;
}

/** Lets the client keep its own records in step with a list's data, atomically. */
export interface ListOwner {
  /**
   * Called inside each ARU that stores or frees data of a list, and again if that ARU has to wait. May wait.
   * `addedBytes` is the change in stored bytes, and `writtenEnd` the end of the new data, or 0 if there is none.
   * The client may have deleted its records of the list already.
   */
  listChanged(aru: RecordAru, list: Id, addedBytes: number, writtenEnd: number): void;
  /** The list has no buffered data left. */
  listClean(list: Id): void;
  /** Whether the list is to be kept on flash. May wait. */
  isPinned(list: Id): boolean;
  /** What the list's length is, or is meant to be. May wait. */
  sizeOf(list: Id): number;
  /** Someone has it open for writing. */
  isOpen(list: Id): boolean;
  /** A rollback or a transfer is under way or has stopped, so what is live and what is past may yet change places. */
  isInFlux(list: Id): boolean;
  /** For a catalogue. Undefined if it is gone, and `later` while it has no name, or its data does not lie in the list alone. May wait. */
  cardOf(id: Id): Card | 'later' | undefined;
  /** Settles once the deletions that the client has begun have ended; undefined if there are none. */
  deleting(): Promise<void> | undefined;
}

/** All but the data that it takes to make a file or directory again. */
export interface Card {
  readonly description: Bytes;
  /** Their cards are needed too. */
  readonly parents: readonly Id[];
}

export interface Buffered {
  readonly bytes: number;
  readonly end: number;
}

export interface Space {
  readonly totalBytes: number;
  readonly freeBytes: number;
}

/** Entries that were given up with the index nodes that held them. Every entry that is left is current. */
export interface Loss {
  readonly nodes: number;
  /** The paths of their disks, for people. */
  readonly disks: string;
  /** When it was accepted, in milliseconds since 1970. */
  readonly wallMs: number;
  /** A cut that was still being freed may have been forgotten, so that its data is back. */
  readonly mayHaveUndoneCuts: boolean;
  /** Snapshots, and the records of what was being done to volumes, may have been among them. */
  readonly mayHaveCostSnapshots: boolean;
  /** Whether the hole at `from <= offset < to` may have been data. */
  mayHaveHeld(list: Id, from: number, to: number): boolean;
  /** The client's records agree again. Makes that durable, and ends the loss. */
  close(): Promise<void>;
}

export interface LogicalDisk extends View {
  /** Fills `into` from a list. Holes read as zeros, and `onHole` hears of each before this returns. May wait. */
  read(list: Id, offset: number, into: Buffer, onHole?: HoleListener): MaybePromise<void>;
  /** The same if memory has all of it. Otherwise false, and no disk is asked for file data. */
  readIfCached(list: Id, offset: number, into: Buffer, onHole?: HoleListener): boolean;
  /** True after `ro`, unaccepted damage or a failed write. Changes then throw EROFS. */
  readonly readOnly: boolean;
  /** A change would spin up a disk. */
  readonly isAsleep: boolean;
  /** Grows with each writable mount. An id that a crash undid may be given out again, but in a later epoch. */
  readonly epoch: number;
  readonly maxAruDataBytes: number;
  owner: ListOwner;

  /** Allocates in the committed state, so open ARUs never collide. An id holds no space, so none can leak. */
  allocateId(volume?: number): Id;
  begin(need: Need, manner?: Manner): Aru;
  /** Makes every ended ARU durable. Throws EIO once a write has failed. */
  flush(): MaybePromise<void>;

  /** Copies data to the write buffer and reserves its space. `oDur` sends it to the logs. May wait. */
  write(list: Id, offset: number, data: Buffer, oDur: boolean, need: Need): void;
  buffered(list: Id): Buffered | undefined;
  /** Puts all buffered data in the commit stream, without a flush. */
  pushAll(): Promise<void>;
  /** Puts a list's buffered data in the commit stream, ahead of any later ARU, without a flush. */
  push(list: Id): MaybePromise<void>;
  /** Makes a list's data and every ended ARU durable. */
  sync(list: Id): MaybePromise<void>;
  /** The same for all lists. */
  syncAll(): Promise<void>;
  /** The first offset from `from` on that is data, or a hole; `maxListBytes` if there is none. Do not wrap in `attempt`. */
  seek(list: Id, from: number, what: 'data' | 'hole'): MaybePromise<number>;

  /** Settles once some of the volume's unfinished cuts has ended; undefined if it has none. */
  freeing(volume: number): Promise<void> | undefined;
  /** The owner's answer to `isPinned` has changed. */
  notePinning(list: Id): void;
  randomBytes(count: number): Buffer;
  space(): Space;
  /** So much of the free space is not for `ordinary` changes. */
  readonly rootBytes: number;
  /** What the client must mend its records after, before it changes anything. If there is a loss, no cut is unfinished. */
  loss(): Promise<Loss | undefined>;
}
