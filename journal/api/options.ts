// Settings of an open pool, with their defaults.
import { layoutDefaults, type LayoutOptions } from '../../layout/format/options.js';

/** Minutes after local midnight. The window may wrap round. */
export interface DailyWindow {
  fromMinute: number;
  toMinute: number;
}

export interface JournalOptions extends LayoutOptions {
  commitSeconds: number;
  /** A synced write of at most this much goes to a log. */
  loggedWriteBytes: number;
  policy: 'power' | 'shift';
  shiftBytes: number;
  /** Onto the link that the head has left, or onto a third. `never` sorts only on demand. */
  sort: 'basic' | 'enhanced' | 'never';
  /** Small files that may move to the head in a day, since they were read from the body. */
  promoteBytes: number;
  /** Unset: `body` with two or more links, else `head`. */
  cleaner?: 'head' | 'body';
  drainAt?: DailyWindow;
  /** `first` fills the logs in order, as one fixed journal would. It exists to measure `near` against. */
  logPlacement: 'near' | 'first';
  /** Keep a spare index, in a pool of two or more links. */
  spare: boolean;
  /** The oldest that it may get while the pool has changed. With 0, no disk is woken for it. */
  spareAgeSeconds: number;
  /** Tell the disks of free space. */
  discard: boolean;
  /** When new data goes between live data. Only a test has reason for `always`. */
  fillsGaps: 'never' | 'when short' | 'always';
  /** Others than root use the pool, so some of it is kept for root. */
  hasUsers?: boolean;
  rootBytes?: number;
  /** File data that may wait in memory. */
  bufferBytes: number;
  /** Changed index entries that trigger a checkpoint. */
  checkpointEntries: number;
  /** Index segments that the anchor lists itself. Only a test has reason to lower it. */
  anchoredIndexSegments: number;
  /** The share of the unused space that the cleaner wants as free segments. Only a test has reason to set it. */
  cleanAheadShare?: number;
}

/** What can change while a pool is open. */
export const liveOptions = [
  'idleSeconds',
  'headIdleSeconds',
  'maxAwakePercent',
  'spinUpsPerDay',
  'commitSeconds',
  'discard',
  'spareAgeSeconds',
] as const;
export type LiveOptions = Partial<Pick<JournalOptions, (typeof liveOptions)[number]>>;

export const journalDefaults: JournalOptions = {
  ...layoutDefaults,
  commitSeconds: 5,
  loggedWriteBytes: 256 << 10,
  policy: 'power',
  shiftBytes: 4 * 2 ** 30,
  sort: 'enhanced',
  promoteBytes: 2 ** 30,
  logPlacement: 'near',
  discard: true,
  fillsGaps: 'when short',
  spare: true,
  spareAgeSeconds: 24 * 3600,
  bufferBytes: 48 << 20,
  checkpointEntries: 65536,
  // Their table must fit a slot.
  anchoredIndexSegments: 10_000,
};
