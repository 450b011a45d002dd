// The timers: the periodic commit, what is done once the pool falls idle, and the off-hours drain.
// They stop once everything has settled, so an unused pool does no I/O.
import type { Timer } from '../../layout/base/host.js';
import { Chore } from '../base/chore.js';
import type { Engine } from '../engine.js';
import type { DailyWindow } from '../api/options.js';

/** Data that is one tick old is committed at the next, which leaves a fifth of the time for the writing. */
const tickShare = 0.4;
const minTickMs = 10;
const quietCheckMs = 1250;
const idleMs = 10_000;
const windowCheckMs = 20_000;

export function isWithin({ fromMinute, toMinute }: DailyWindow, minute: number): boolean {
  return fromMinute < toMinute ? minute >= fromMinute && minute < toMinute : minute >= fromMinute || minute < toMinute;
}

export class Housekeeper {
  /** Made by callers. While this stands still, background work must come to an end. */
  changes = 0;

  private commitTimer: Timer | undefined;
  private quietTimer: Timer | undefined;
  private windowTimer: Timer | undefined;
  private lastUseMs = -Infinity;
  private recordsAtLastTick = 0;
  private stopped = false;
  private readonly idleChore: Chore;
  private readonly windowChore: Chore;

  constructor(private readonly engine: Engine) {
    this.idleChore = new Chore(engine, 'Draining the logs', () => this.tidyUp());
    this.windowChore = new Chore(engine, 'Draining the logs', () => this.drainWhile(() => this.inWindow()));
  }

  /** Nothing is waiting to be written. */
  get settled(): boolean {
    return !this.commitTimer && !this.quietTimer && !this.idleChore.busy;
  }

  /** Since a caller last read or changed anything. */
  get quietMs(): number {
    return this.engine.clock.now() - this.lastUseMs;
  }

  start(): void {
    const { options, clock } = this.engine;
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

  noteUse(): void {
    this.lastUseMs = this.engine.clock.now();
  }

  noteChange(byCaller: boolean): void {
    if (this.stopped) return;
    const { clock } = this.engine;
    this.commitTimer ??= clock.after(this.tickMs, () => this.tick());
    if (!byCaller) return;
    this.changes++;
    this.noteUse();
    this.quietTimer ??= clock.after(quietCheckMs, () => this.checkQuiet());
  }

  private get tickMs(): number {
    return Math.max(minTickMs, tickShare * 1000 * this.engine.options.commitSeconds);
  }

  get idle(): boolean {
    return this.quietMs >= idleMs;
  }

  private tick(): void {
    const { committer, writeback, clock } = this.engine;
    this.commitTimer = undefined;
    if (this.engine.stopping) return;
    const commit = async (): Promise<void> => {
      // An empty record proves that the last was whole, so later damage to it is not taken for a torn write.
      const confirm = committer.unconfirmed && committer.records === this.recordsAtLastTick;
      const stored = writeback.storeAll(clock.now() - this.tickMs);
      await Promise.all([stored, (confirm || committer.dirty) && committer.request()]);
      if (committer.dirty) await committer.request();
    };
    if (writeback.buffer.lists.size > 0 || committer.dirty || committer.unconfirmed) this.noteChange(false);
    // A failure has failed the pool, which reports it.
    this.engine.track(commit()).catch(() => {});
    this.recordsAtLastTick = committer.records;
  }

  private checkQuiet(): void {
    const { clock, logs } = this.engine;
    this.quietTimer = undefined;
    if (this.engine.stopping) return;
    if (this.quietMs >= quietCheckMs) logs.swapChore.poke();
    if (this.idle) this.idleChore.poke();
    else this.quietTimer = clock.after(quietCheckMs, () => this.checkQuiet());
  }

  private async tidyUp(): Promise<void> {
    const { checkpointer, clock } = this.engine;
    await this.drainWhile(() => this.idle);
    if (this.idle && checkpointer.behind) await checkpointer.request();
    this.engine.discarder.noteFreed();
    if (!this.idle && !this.stopped) this.quietTimer ??= clock.after(quietCheckMs, () => this.checkQuiet());
  }

  private async drainWhile(condition: () => boolean): Promise<void> {
    const { drainer, chain, checkpointer } = this.engine;
    const before = drainer.drainedBytes;
    await drainer.drainAll(chain.head, { proceed: async () => condition() });
    if (drainer.drainedBytes > before) await checkpointer.request();
  }

  private inWindow(): boolean {
    const { options, clock } = this.engine;
    const now = new Date(clock.wallMs());
    return options.drainAt !== undefined && isWithin(options.drainAt, now.getHours() * 60 + now.getMinutes());
  }
}
