// The cases that are known to fail, and why. A whole run fails if an entry no longer explains any failure.
import type { Promised } from './case.js';

export interface KnownFailure {
  /** As on the command line. */
  readonly cases: string;
  readonly breaks: readonly Promised[];
  readonly reason: string;
}

export const knownFailures: KnownFailure[] = [
  {
    cases: 'moment/replace-parity-disk',
    breaks: ['keeps-data', 'true-health', 'blames-no-disk'],
    reason: 'the old parity disk is let go before the new one is built, so the pool has no parity in between',
  },
];
