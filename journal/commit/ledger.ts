// Applies an ended ARU to the index, the usage and the next record in one synchronous step, so that all of it
// reaches the same record or the same checkpoint.
import { Announcement } from '../../layout/base/announcement.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { Id } from '../api/keys.js';
import type { Changed } from '../api/logical-disk.js';
import { isShare, type Extent } from '../format/extent.js';
import type { CommittedIndex } from '../index/committed-index.js';
import type { Usage } from '../space/usage.js';
import type { Committer } from './committer.js';

export interface Effects {
  readonly shadow: ReadonlyMap<Bytes, Changed>;
  readonly added: readonly Extent[];
  readonly removed: readonly Extent[];
  /** The parts of the removed extents that were deleted or overwritten, and not just moved. */
  readonly died: readonly Extent[];
  /** The lists whose references have come or gone. */
  readonly referrers: readonly Id[];
}

export class Ledger {
  /** Clones have changed. Shares that come without referrers have moved, and it is not known who holds them. */
  readonly shared = new Announcement<[referrers: readonly Id[], shares: readonly Extent[]]>();

  constructor(
    readonly index: CommittedIndex,
    private readonly usage: Usage,
    private readonly committer: Committer,
  ) {}

  apply({ shadow, added, removed, died, referrers }: Effects): void {
    const { index, usage, committer } = this;
    for (const [key, value] of shadow) {
      index.recent.set(key, value);
      committer.note(key, value);
    }
    for (const extent of added) usage.count(extent, 1);
    for (const extent of removed) usage.count(extent, -1);
    for (const extent of died) usage.noteDeath(extent);
    if (referrers.length > 0 || added.some(isShare))
      this.shared.make(referrers, [...added, ...removed].filter(isShare));
  }
}
