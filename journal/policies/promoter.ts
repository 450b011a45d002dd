// Moves small files that callers read from body disks to the head, so that reading them again wakes nothing.
// It leaves a scan alone, and moves a bounded amount in a day.
import { dayMs, type Timer } from '../../layout/base/host.js';
import { linkNumberOf } from '../../layout/format/geometry.js';
import { Chore } from '../../layout/pool/chore.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import { attempt } from '../api/attempt.js';
import type { Id } from '../api/keys.js';
import { maxListBytes } from '../api/logical-disk.js';
import type { JournalOptions } from '../api/options.js';
import { isExtent, piecesIn, lengthOf, type Extent } from '../format/extent.js';
import type { CommittedIndex } from '../index/committed-index.js';
import type { Mover } from '../mover/mover.js';
import { candidateOf } from '../mover/reverse-map.js';
import type { Allocator } from '../space/allocator.js';

const maxFileBytes = 512 << 10;
const maxFileExtents = 32;
/** Soon enough for the data to be in RAM still, and its disk awake. */
const delayMs = 4000;
/** More files than this within that time are a scan, such as a backup. */
const maxFilesAtOnce = 100;

export class Promoter {
  promotedBytes = 0;
  private readonly read = new Set<Id>();
  private timer: Timer | undefined;
  private day = { endMs: -Infinity, limitBytes: 0 };
  private readonly chore: Chore;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly index: CommittedIndex,
    private readonly allocator: Allocator,
    private readonly mover: Mover,
    private readonly options: Pick<JournalOptions, 'policy' | 'idleSeconds' | 'promoteBytes'>,
  ) {
    this.chore = new Chore(lifecycle, 'Moving files to the head', () => this.work());
  }

  /** A caller's read has had to go to a disk. */
  noteMiss({ blob, end }: Extent): void {
    const { policy, idleSeconds, promoteBytes } = this.options;
    if (policy !== 'power' || idleSeconds === 0 || promoteBytes === 0 || end > maxFileBytes) return;
    // A landing device has a cache for them.
    if (this.lifecycle.chain.landing) return;
    if (linkNumberOf(blob.address) === this.lifecycle.chain.head.number || this.lifecycle.stopping) return;
    if (this.read.size <= maxFilesAtOnce) this.read.add(blob.list);
    this.timer ??= this.lifecycle.clock.after(delayMs, () => {
      this.timer = undefined;
      this.chore.poke();
    });
  }

  private async work(): Promise<void> {
    const { mover, allocator, index } = this;
    const { chain, clock } = this.lifecycle;
    const lists = this.read.size > maxFilesAtOnce ? [] : [...this.read];
    this.read.clear();
    if (clock.now() >= this.day.endMs)
      this.day = { endMs: clock.now() + dayMs, limitBytes: this.promotedBytes + this.options.promoteBytes };
    if (chain.landing || chain.commitWouldWake || allocator.heads.isFull(chain.head)) return;
    let leftBytes = Math.min(this.day.limitBytes - this.promotedBytes, mover.budget.spareBytes('grow') / 2);
    const isAtHand = ({ blob, oDur }: Extent): boolean => {
      const link = chain.link(linkNumberOf(blob.address));
      return link?.whole === true && link !== chain.head && !link.asleep && !oDur;
    };
    const chosen: Extent[] = [];
    for (const list of lists) {
      const extents = await attempt(() => piecesIn(index, list, 0, maxListBytes, maxFileExtents + 1));
      const end = extents.at(-1)?.end ?? 0;
      if (extents.length <= maxFileExtents && end <= maxFileBytes && (leftBytes -= end) >= 0)
        chosen.push(...extents.filter(isExtent).filter(isAtHand));
    }
    const moved = (extent: Extent): void => void (this.promotedBytes += lengthOf(extent));
    await mover.move(
      chosen.map(candidateOf),
      mover.toLink(allocator.drained, () => chain.head, { moved, keeps: true }),
    );
  }
}
