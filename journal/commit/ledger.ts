// Applies an ended ARU to the index, the usage and the next record in one synchronous step, so that all of it
// reaches the same record or the same checkpoint.
import type { Bytes } from '../../layout/base/packing.js';
import type { Changed } from '../api/logical-disk.js';
import type { Extent } from '../format/extent.js';
import type { CommittedIndex } from '../index/committed-index.js';
import type { Usage } from '../space/usage.js';
import type { Committer } from './committer.js';

export interface Effects {
  readonly shadow: ReadonlyMap<Bytes, Changed>;
  readonly added: readonly Extent[];
  readonly removed: readonly Extent[];
  /** The parts of the removed extents that were deleted or overwritten, and not just moved. */
  readonly died: readonly Extent[];
}

export class Ledger {
  constructor(
    readonly index: CommittedIndex,
    private readonly usage: Usage,
    private readonly committer: Committer,
  ) {}

  apply({ shadow, added, removed, died }: Effects): void {
    const { index, usage, committer } = this;
    for (const [key, value] of shadow) {
      index.recent.set(key, value);
      committer.note(key, value);
    }
    for (const extent of added) usage.count(extent, 1);
    for (const extent of removed) usage.count(extent, -1);
    for (const extent of died) usage.noteDeath(extent);
  }
}
