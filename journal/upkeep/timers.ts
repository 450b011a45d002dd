// The timers: the periodic commit, what is done once the pool falls idle, and the off-hours drain.
// They stop once everything has settled, so an unused pool does no I/O.
import { Announcement } from '../../layout/base/announcement.js';
import type { Timer } from '../../layout/base/host.js';
import { Chore } from '../../layout/pool/chore.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { JournalOptions } from '../api/options.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import type { Committer } from '../commit/committer.js';
import type { Writeback } from '../data/writeback.js';
import type { Drainer } from '../policies/drainer.js';
import type { LogReclaim } from '../policies/log-reclaim.js';
import { isWithin, minuteOfDay } from '../space/log-policy.js';

/** Data that is one tick old is committed at the next, which leaves a fifth of the time for the writing. */
const tickShare = 0.4;
const minTickMs = 10;
const quietCheckMs = 1250;
const windowCheckMs = 20_000;

export class Timers {
  /** The pool has fallen idle, and has been tidied. */
  readonly tidied = new Announcement();

  private commitTimer: Timer | undefined;
  private quietTimer: Timer | undefined;
  private windowTimer: Timer | undefined;
  private recordsAtLastTick = 0;
  private stopped = false;
  private readonly idleChore: Chore;
  private readonly windowChore: Chore;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly writeback: Writeback,
    private readonly committer: Committer,
    private readonly checkpointer: Checkpointer,
    private readonly drainer: Drainer,
    private readonly logs: LogReclaim,
    private readonly options: JournalOptions,
  ) {
    this.idleChore = new Chore(lifecycle, 'Draining the logs', () => this.tidyUp());
    this.windowChore = new Chore(lifecycle, 'Draining the logs', () => this.drainWhile(() => this.inWindow()));
    lifecycle.activity.changed.listen((byCaller) => this.noteChange(byCaller));
  }

  /** Nothing is waiting to be written. */
  get settled(): boolean {
    return !this.commitTimer && !this.quietTimer && !this.idleChore.busy;
  }

  start(): void {
    const { options } = this;
    const { clock } = this.lifecycle;
    if (!options.drainAt) return;
    if (this.inWindow()) this.windowChore.poke();
    this.windowTimer = clock.after(windowCheckMs, () => this.start());
  }

  stop(): void {
    this.stopped = true;
    for (const timer of [this.commitTimer, this.quietTimer, this.windowTimer]) timer?.cancel();
  }

  /** The commit that is waiting may be due sooner now. */
  noteOptionsChanged(): void {
    if (!this.commitTimer) return;
    this.commitTimer.cancel();
    this.tick();
  }

  private noteChange(byCaller: boolean): void {
    if (this.stopped) return;
    const { clock } = this.lifecycle;
    this.commitTimer ??= clock.after(this.tickMs, () => this.tick());
    if (byCaller) this.quietTimer ??= clock.after(quietCheckMs, () => this.checkQuiet());
  }

  private get tickMs(): number {
    return Math.max(minTickMs, tickShare * 1000 * this.options.commitSeconds);
  }

  private tick(): void {
    const { committer, writeback } = this;
    const { clock } = this.lifecycle;
    this.commitTimer = undefined;
    if (this.lifecycle.stopping) return;
    const commit = async (): Promise<void> => {
      // An empty record proves that the last was whole, so later damage to it is not taken for a torn write.
      const confirm = committer.unconfirmed && committer.records === this.recordsAtLastTick;
      const stored = writeback.storeAll(clock.now() - this.tickMs);
      await Promise.all([stored, (confirm || committer.dirty) && committer.request()]);
      if (committer.dirty) await committer.request();
    };
    if (writeback.busy || committer.dirty || committer.unconfirmed) this.noteChange(false);
    // A failure has failed the pool, which reports it.
    this.lifecycle.chain.unawaited(this.lifecycle.track(commit()));
    this.recordsAtLastTick = committer.records;
  }

  private checkQuiet(): void {
    const { logs } = this;
    const { clock } = this.lifecycle;
    this.quietTimer = undefined;
    if (this.lifecycle.stopping) return;
    if (this.lifecycle.activity.quietMs >= quietCheckMs) logs.notePause();
    if (this.lifecycle.activity.idle) this.idleChore.poke();
    else this.quietTimer = clock.after(quietCheckMs, () => this.checkQuiet());
  }

  private async tidyUp(): Promise<void> {
    const { checkpointer } = this;
    const { clock } = this.lifecycle;
    if (!this.options.drainAt) await this.drainWhile(() => this.lifecycle.activity.idle);
    if (this.lifecycle.activity.idle && checkpointer.behind) await checkpointer.request();
    this.tidied.make();
    if (!this.lifecycle.activity.idle && !this.stopped)
      this.quietTimer ??= clock.after(quietCheckMs, () => this.checkQuiet());
  }

  private async drainWhile(condition: () => boolean): Promise<void> {
    const { drainer, checkpointer } = this;
    const { chain } = this.lifecycle;
    // That would only write the SSD once more.
    if (chain.landing) return;
    const before = drainer.drainedBytes;
    await drainer.drainAll(chain.head, { proceed: async () => condition() });
    if (drainer.drainedBytes > before) await checkpointer.request();
  }

  private inWindow(): boolean {
    const { options } = this;
    const { clock } = this.lifecycle;
    return options.drainAt !== undefined && isWithin(options.drainAt, minuteOfDay(clock.wallMs()));
  }
}
