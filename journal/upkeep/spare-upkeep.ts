// Says when the spare index is refreshed, beyond what checkpoints must do, and makes room for it.
// It wakes a disk only once per `spare_age` or to mend a fault, and never while the pool is unchanged or only read.
// While files lie on a landing link, the lander sees to it.
import { wallAgeMs, type Timer } from '../../layout/base/host.js';
import type { Member } from '../../layout/members/roster.js';
import { Chore } from '../../layout/pool/chore.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Link } from '../../layout/pool/link.js';
import type { JournalOptions } from '../api/options.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import type { Budget } from '../space/budget.js';
import type { SpareIndex, SpareWish } from '../spare/spare-index.js';
import type { Vacater } from './vacater.js';

/** While a body link is awake anyway, this bounds both the spare's age and its cost. */
const awakeEveryMs = 60_000;
const checkEveryMs = 15_000;
/** Room for the spare, in free segments of a link: its own size, and this many more. */
const extraSegments = 3;

export class SpareUpkeep {
  private timer: Timer | undefined;
  private triedMs = -Infinity;
  private changesAtFailure = -1;
  /** The same for a try that could not do without a sleeping disk, which is no trouble. */
  private changesAtMiss = -1;
  /** `Activity.edits` when the spare last had everything. */
  private editsAtRefresh = -1;
  private freeBytesAtFailure = 0;
  private readonly chore: Chore;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly spare: SpareIndex,
    private readonly checkpointer: Checkpointer,
    private readonly budget: Budget,
    private readonly vacater: Vacater,
    private readonly options: Pick<JournalOptions, 'spareAgeSeconds' | 'idleSeconds'>,
  ) {
    this.chore = new Chore(lifecycle, 'Refreshing the spare index', () => this.work());
    let refreshes = 0;
    checkpointer.anchored.listen(() => {
      if (spare.refreshes > refreshes) this.triedMs = lifecycle.clock.now();
      refreshes = spare.refreshes;
      this.noteIfCurrent();
      // Room on the right link can often be made at once.
      if (spare.trouble === 'no room') this.chore.poke();
      this.watch();
    });
    lifecycle.activity.changed.listen(() => this.watch());
  }

  /** For a mount, and after a disk has been lost. */
  resume(): void {
    this.changesAtFailure = -1;
    this.noteIfCurrent();
    this.chore.poke();
    this.watch();
  }

  private noteIfCurrent(): void {
    if (!this.isBehind) this.editsAtRefresh = this.lifecycle.activity.edits;
  }

  private get isBehind(): boolean {
    const { spare } = this;
    return spare.isWanted && (spare.hasGap || spare.note?.behind === true || this.checkpointer.backlogEntries > 0);
  }

  /** The user has done what the status advises, and expects the problem to go. */
  private get hasGainedRoom(): boolean {
    const { spare, budget } = this;
    return spare.trouble === 'no room' && budget.space().freeBytes > this.freeBytesAtFailure + budget.indexBytes;
  }

  private watch(): void {
    this.timer ??= this.lifecycle.clock.after(checkEveryMs, () => {
      this.timer = undefined;
      if (this.lifecycle.stopping || !this.isBehind) return;
      this.chore.poke();
      this.watch();
    });
  }

  private wish(): SpareWish | undefined {
    const { spare, options } = this;
    const { chain, clock, activity } = this.lifecycle;
    if (this.isBehind && this.hasGainedRoom) return 'now';
    if (!this.isBehind || activity.changes === this.changesAtFailure) return undefined;
    if (spare.hasGap && spare.trouble === undefined) return 'now';
    if (clock.now() - this.triedMs < awakeEveryMs) return undefined;
    const isOld =
      options.spareAgeSeconds > 0 && wallAgeMs(clock, spare.note?.wallMs ?? 0) >= 1000 * options.spareAgeSeconds;
    if (spare.hasGap) return 'now';
    if (chain.landing?.areas.dataBytes) return undefined;
    if (isOld && activity.edits !== this.editsAtRefresh) return 'if whole';
    // A link that only the refreshes use must be left to fall asleep.
    const isUsedAnyway = ({ drive }: Member): boolean => options.idleSeconds === 0 || drive.lastUseMs > this.triedMs;
    const isAwake = (link: Link): boolean =>
      link !== chain.head && link.takesData && link.members.every((it) => !it.drive.asleep && isUsedAnyway(it));
    return activity.changes !== this.changesAtMiss && chain.links.some(isAwake) ? 'if awake' : undefined;
  }

  private async work(): Promise<void> {
    const { spare, checkpointer, lifecycle } = this;
    const wish = this.wish();
    if (!wish) return;
    const [{ changes }, { refreshes }] = [lifecycle.activity, spare];
    try {
      await checkpointer.run({ spare: wish });
      if (spare.trouble === 'no room') {
        await this.makeRoom();
        await checkpointer.run({ spare: 'now' });
      }
    } finally {
      this.triedMs = lifecycle.clock.now();
      if (spare.refreshes === refreshes) this.changesAtMiss = changes;
      if (spare.trouble !== undefined) this.changesAtFailure = changes;
      this.freeBytesAtFailure = spare.trouble === undefined ? 0 : this.budget.space().freeBytes;
    }
  }

  /** The head needs room for a table, and for copies of nodes that lie elsewhere; one other link for the rest. */
  private async makeRoom(): Promise<void> {
    const { chain } = this.lifecycle;
    const { head } = chain;
    const body = chain.links.filter((link) => link !== head && link.takesData);
    const host = body.sort((a, b) => b.areas.freeBytes - a.areas.freeBytes).at(0);
    const elsewhere = body.reduce((sum, link) => sum + link.areas.indexBytes, 0);
    const wanted = new Map<Link, number>();
    for (const [link, bytes] of host
      ? ([
          [head, elsewhere],
          [host, head.areas.indexBytes],
        ] as const)
      : []) {
      wanted.set(link, bytes + extraSegments * link.geometry.segmentBytes);
    }
    await this.vacater.vacate(wanted);
  }
}
