// What has happened to the disks while the power was off, and what the pool may lose by it.
import assert from 'node:assert/strict';
import type { JournalOptions } from '../../journal/api/options.js';
import type { ProblemCode } from '../../layout/base/problem.js';
import type { SimulatedDisk } from '../support/simulated-disk.js';

/** With none of these set, the pool must be whole. */
export interface Cost {
  /** File data gives EIO where a disk fails to read it. */
  readonly damages?: boolean;
  /** A whole link is gone, so its file data gives EIO. */
  readonly losesLink?: boolean;
  /** It is the head, or is about to be, or has just been: the pool may go back to this spare, or a later. */
  readonly spareGeneration?: number;
  /** So no file is damaged, if that spare was made with the landing link empty. */
  readonly losesOnlyLanding?: boolean;
  /** The user has accepted a disk that lacks writes. Only a scrub can tell which. */
  readonly usesOldDisk?: boolean;
  /** If so, that disk may have the index of any earlier time. */
  readonly mayRewind?: boolean;
}

export interface Mishap {
  readonly name: string;
  readonly disks: SimulatedDisk[];
  /** The paths of the disks that it has struck. */
  readonly victims: string[];
  readonly options?: Partial<JournalOptions>;
  readonly cost?: Cost;
  /** A disk's bytes have changed behind parity's back. */
  readonly spoils?: boolean;
  /** The fault outlasts every repair, so that only the remedies end it. */
  readonly staysBad?: boolean;
  /** The mount may be refused with these. */
  readonly refusals?: ProblemCode[];
  /** What the remedy `reconnect` brings back. */
  readonly originals?: SimulatedDisk[];
  /** The cost once a refusal's mount options are taken. Unset if the pool has promised nothing for that. */
  readonly costIfAccepted?: Cost;
  /** A disk that is given although it is out of date, and that `accept_loss` may put to use. */
  readonly oldDisk?: string;
  /** Must not be written. */
  readonly bystander?: string;
  /** Stale members catch up before the pool is read. */
  readonly waits?: boolean;
  /** A mount without this disk comes first, unless it is refused. */
  readonly late?: string;
  /** A disk that the pool may need cannot be written, so even a mount for writing gives a pool that is read-only. */
  readonly mayBeReadOnly?: boolean;
  readonly wasRefused?: boolean;
}

export function checkBystander({ bystander }: Mishap, disks: SimulatedDisk[]): void {
  const writes = disks.find(({ path }) => path === bystander)?.counts.writes ?? 0;
  assert.equal(writes, 0, `${bystander} is not the pool's to write`);
}
