// What a rescue finds, and how it is handed on.
import type { Part } from '../../journal/rescue/loose-disks.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { Ino } from '../base/types.js';
import type { Description } from '../records/description.js';

/** Names from the root down. Each is valid, and so leads nowhere else. */
export type Path = readonly Bytes[];

export interface Find extends Omit<Description, 'names' | 'wasOpen'> {
  readonly ino: Ino;
  /** Empty for the root. Unless `isPlaced`, it begins below a directory whose name is lost. */
  readonly path: Path;
  readonly isPlaced: boolean;
  readonly otherPaths: readonly Path[];
  /** Why it may differ from what the pool had last, although it can be read in full. */
  readonly doubt?: 'open' | 'superseded' | 'earlier' | 'scanned';
  /** What is known to lie on other disks. */
  readonly absentBytes: number;
  readonly presentBytes: number;
  readonly target?: Bytes;
  readonly rdev?: number;
  /** Of a regular file. What it leaves out is a hole. */
  parts(): AsyncIterable<Part>;
}

export const noParts = async function* (): AsyncGenerator<Part> {};
