// What a workload is given, and what it gives back.
import type { Figure } from '../results.js';
import type { Volume } from '../volume.js';

export interface Settings {
  /** How long a timed workload runs. */
  readonly seconds: number;
  /** The large file of the sequential, random and contention workloads. */
  readonly fileBytes: number;
  /** The time limit of one step. */
  readonly limitSeconds: number;
  readonly tree: string;
  readonly smallFiles: number;
  readonly syncRates: readonly number[];
  readonly scaleFiles: number;
  readonly streamBytes: number;
  readonly poolBytes: number;
  readonly overwriteBytes: number;
  readonly dozefsOptions: readonly string[];
  readonly shape: readonly string[];
  readonly powerCuts: number;
}

export interface Context extends Settings {
  /** Mounted and empty, unless the workload has its `ownDisks`. */
  readonly volume: Volume;
  /** A directory outside the volume, which lasts for the whole benchmark. */
  readonly scratch: string;
}

export interface Workload {
  readonly name: string;
  readonly dozefsOnly?: boolean;
  readonly ownDisks?: boolean;
  /** Says what is missing, and how to get it. */
  unavailable?(): string | undefined;
  run(context: Context): Promise<Figure[]>;
}

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;
export const megabytesPerSecond = (bytes: number, seconds: number): number => bytes / 1e6 / seconds;
