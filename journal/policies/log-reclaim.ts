// Keeps room in the head's logs. A log is of use again only when it is dead and a checkpoint has reset it, so this
// - drains live data to segments when room runs short,
// - swaps the contents of a log that the arm keeps returning to into one far away,
// - drains logs that are mostly dead when their copies crowd the parity disk, which would otherwise work them in,
// - and asks for the checkpoint.
import { DozeError } from '../../layout/base/errors.js';
import { sleep } from '../../layout/base/host.js';
import type { Log } from '../../layout/pool/areas.js';
import { Chore } from '../../layout/pool/chore.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import type { Committer } from '../commit/committer.js';
import type { LogRoom } from '../data/list-operations.js';
import type { Allocator } from '../space/allocator.js';
import { drainBelow, roomIn, swapShare } from '../space/log-policy.js';
import type { LogTable } from '../space/log-table.js';
import { isDeadLog } from '../space/reuse.js';
import type { Drainer } from './drainer.js';

/** Below this share of the logs' room, dead ones are reset. */
const resetBelow = 0.5;
/** So much is won at a time, so that checkpoints do not come one on another. */
const stepShare = 0.15;
const pinnedRetryMs = 5;
/** Moving this share of a log costs less than putting all of it into parity, and taking it out again. */
const mostlyDeadShare = 0.5;
/** The parity disk may stay crowded, whatever is done here. */
const thinEveryMs = 2000;

export class LogReclaim implements LogRoom {
  swaps = 0;

  private readonly chore: Chore;
  private readonly swapChore: Chore;
  private readonly thinChore: Chore;
  private thinnedMs = -Infinity;
  /** The last to pass `swapShare`. */
  private hot: Log | undefined;
  /** A record found no log with room. */
  private full = false;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly logs: LogTable,
    private readonly allocator: Allocator,
    private readonly drainer: Drainer,
    private readonly committer: Committer,
    private readonly checkpointer: Checkpointer,
  ) {
    this.chore = new Chore(lifecycle, 'Draining the logs', () => this.replenish());
    this.swapChore = new Chore(lifecycle, 'Swapping a log', () => this.swap());
    this.thinChore = new Chore(lifecycle, 'Draining the logs for parity', () => this.thin());
    logs.tookRecord.listen((log, turnedHot) => {
      // Flash has no arm to stay near.
      if (turnedHot && !lifecycle.chain.landing) this.hot = log;
      if (turnedHot && logs.streaming) this.swapChore.poke();
      if (log !== logs.latest || this.hot === log) this.chore.poke();
    });
    logs.ranOut.listen(() => {
      this.full = true;
      this.chore.poke();
    });
  }

  /** Callers have paused, so a swap costs them nothing. */
  notePause(): void {
    this.swapChore.poke();
  }

  noteCrowdedParity(): void {
    const now = this.lifecycle.clock.now();
    if (now - this.thinnedMs < thinEveryMs || this.lifecycle.chain.landing) return;
    this.thinnedMs = now;
    this.thinChore.poke();
  }

  /** For data that can go nowhere but a log. */
  async makeRoom(): Promise<void> {
    if (this.logs.closedUntil) return this.logs.closedUntil;
    const { head } = this.lifecycle.chain;
    this.full = true;
    await this.chore.run();
    // An empty log may still be pinned by a read, which needs time to pass before it can end.
    if (head.areas.openLogs.some((log) => log.cursor === 0)) return sleep(this.lifecycle.clock, pinnedRetryMs);
    if (!this.drainer.mayDrain) throw new DozeError('ENOSPC', 'The pool is full; delete files or add a disk');
    this.allocator.swapped.close();
    await this.drainer.drain(head, this.drainer.drainable(head, true).slice(0, 2), { withODur: true });
    await this.checkpointer.request();
    if (head.areas.openLogs.every((log) => this.drainer.isStuck(head, log))) {
      throw new DozeError('ENOSPC', 'The logs hold data that cannot be moved; run dozefs scrub');
    }
  }

  private async replenish(): Promise<void> {
    const { checkpointer, allocator } = this;
    const { chain } = this.lifecycle;
    const { head } = chain;
    const logs = head.areas.openLogs;
    const { logBytes } = head.geometry;
    const shareOf = (bytesOf: (log: Log) => number): number =>
      logs.reduce((sum, log) => sum + bytesOf(log), 0) / logs.length / logBytes;
    const room = shareOf((log) => (log.resetting ? logBytes : roomIn(log, logBytes)));
    const deadShare = (): number => shareOf((log) => (isDeadLog(head, log) && !log.resetting ? log.cursor : 0));
    const full = this.full && !logs.some((log) => log.resetting || log.cursor === 0);
    this.full = false;
    if (room >= resetBelow && !full) return;

    if (full ? deadShare() === 0 : room + deadShare() < drainBelow) {
      allocator.swapped.close();
      const count = Math.ceil(stepShare * logs.length);
      const plain = this.drainer.drainable(head, false).filter((log) => full || log !== this.logs.latest);
      const withODur = full && plain.length === 0;
      const victims = (withODur ? this.drainer.drainable(head, true) : plain).slice(0, count);
      await this.drainer.drain(head, victims, { withODur, priority: 'bulk' });
    }
    const dead = deadShare();
    if (dead >= stepShare || (dead > 0 && (full || room < drainBelow))) await checkpointer.request();
  }

  private async thin(): Promise<void> {
    const { head } = this.lifecycle.chain;
    const { areas } = head;
    const isMostlyDead = (log: Log): boolean =>
      log !== this.logs.latest && !areas.pinned(log.area) && areas.live[log.area] < mostlyDeadShare * log.cursor;
    await this.drainer.drainRemains(head, this.drainer.drainable(head, false).filter(isMostlyDead));
    await this.checkpointer.request();
  }

  /** Moves what lives in the hot log to a cold one, so that the room near the arm can be used again. */
  private async swap(): Promise<void> {
    const { allocator, checkpointer } = this;
    const { chain } = this.lifecycle;
    const { head } = chain;
    const { hot } = this;
    this.hot = undefined;
    if (!hot || !head.areas.logs.includes(hot) || hot.resetting || hot.cursor < swapShare * head.geometry.logBytes)
      return;
    const empty = head.areas.openLogs.filter((log) => log.cursor === 0);
    if (empty.length < Math.max(2, drainBelow * head.geometry.logs)) return;
    this.logs.avoid(hot);
    try {
      await this.committer.flush();
      const move = {
        stream: allocator.swapped,
        nextArea: () => this.logs.takeCold() ?? allocator.openForMover(chain.head),
        priority: 'background',
      } as const;
      await this.drainer.empty(head, [hot], move, (log) => head.areas.live[log.area]);
      this.swaps++;
      await checkpointer.request();
    } finally {
      this.logs.avoid(undefined);
    }
  }
}
