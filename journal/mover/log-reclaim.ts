// Keeps the head's logs usable: chooses one for each record, and says when one is swapped, drained or reset.
// A log is written again from its start only after an anchor says that it is empty.
import type { Log } from '../../layout/pool/areas.js';
import type { Place } from '../../layout/pool/chain.js';
import { DozeError } from '../../layout/base/errors.js';
import { sleep } from '../../layout/base/host.js';
import type { Link } from '../../layout/pool/link.js';
import { maxBlobDataBytes } from '../format/blob.js';
import { Chore } from '../base/chore.js';
import type { Engine } from '../engine.js';
import { coldestLog, nearestLog, roomIn, swapShare } from '../space/log-policy.js';
import { maxRecordBytes } from '../format/record.js';

/** A stream that moved the arm this lately will bring it back. */
const focusMs = 500;
/** Shares of the logs' room. Below the first, dead logs are reset; below the second, live ones are drained. */
const resetBelow = 0.5;
const drainBelow = 0.3;
/** So much is won at a time, so that checkpoints do not come one on another. */
const stepShare = 0.15;
const pinnedRetryMs = 5;

export class LogKeeper {
  swaps = 0;
  readonly chore: Chore;
  readonly swapChore: Chore;

  /** The last to pass `swapShare`, and the last to take a record. */
  private hot: Log | undefined;
  private latest: Log | undefined;
  /** Gets no records, which would keep it alive. */
  private swapping: Log | undefined;
  /** A record found no log with room. */
  private full = false;

  constructor(private readonly engine: Engine) {
    this.chore = new Chore(engine, 'Draining the logs', () => this.replenish());
    this.swapChore = new Chore(engine, 'Swapping a log', () => this.swap());
  }

  get maxLoggedBlobBytes(): number {
    return Math.min(maxBlobDataBytes, this.engine.chain.head.geometry.logBytes / 4);
  }

  get maxAruDataBytes(): number {
    return Math.min(maxRecordBytes, ...this.engine.chain.links.map((link) => link.geometry.logBytes)) / 2;
  }

  /** Undefined if no log has enough room. */
  choose(enough: (roomBytes: number) => boolean): Log | undefined {
    const { chain, options } = this.engine;
    const { areas, geometry, arm, focus } = chain.head;
    const target = options.logPlacement === 'first' ? 0 : this.streaming() ? focus.offset : arm;
    // A read of what an empty log held may still be under way.
    const usable = (log: Log): boolean =>
      enough(roomIn(log, geometry.logBytes)) && (log.cursor > 0 || !areas.pinned(log.area));
    const log = nearestLog(areas.logs, target, (it) => it !== this.swapping && usable(it));
    if (!log) this.relieve();
    return log;
  }

  filled(link: Link, log: Log, bytes: number): void {
    const { logBytes } = link.geometry;
    const before = log.cursor;
    log.cursor += bytes;
    this.engine.usage.touchPage(link, log.area);
    if (before < swapShare * logBytes && log.cursor >= swapShare * logBytes) {
      this.hot = log;
      if (this.streaming()) this.swapChore.poke();
    }
    if (log !== this.latest || this.hot === log) this.chore.poke();
    this.latest = log;
  }

  relieve(): void {
    this.full = true;
    this.chore.poke();
  }

  /** For data that can go nowhere but a log. */
  async makeRoom(): Promise<void> {
    const { head } = this.engine.chain;
    this.full = true;
    await this.chore.run();
    // An empty log may still be pinned by a read, which needs time to pass before it can end.
    if (head.areas.logs.some((log) => log.cursor === 0)) return sleep(this.engine.clock, pinnedRetryMs);
    if (this.engine.budget.overdrawn) throw new DozeError('ENOSPC', 'The pool is full; delete files or add a disk');
    this.engine.segments.swapped.close();
    await this.engine.drainer.drain(head, this.engine.drainer.drainable(head, true).slice(0, 2), { withODur: true });
    await this.engine.checkpointer.request();
    if (head.areas.logs.every((log) => this.engine.drainer.isStuck(head, log))) {
      throw new DozeError('ENOSPC', 'The logs hold data that cannot be moved; run dozefs scrub');
    }
  }

  /** Closes the dead logs. The checkpoint that is being frozen will say that they are empty. */
  beginResets(): Log[] {
    const { chain, usage } = this.engine;
    return chain.links.flatMap((link) => {
      // Commits need somewhere to go while the checkpoint is written.
      const spared = this.latest && this.latest.cursor < link.geometry.logBytes / 2 ? this.latest : undefined;
      const dead = link.areas.logs.filter((log) => isDead(link, log) && log !== spared);
      for (const log of dead) {
        log.resetting = true;
        usage.touchPage(link, log.area);
      }
      return dead;
    });
  }

  private streaming(): boolean {
    const { clock, chain } = this.engine;
    return clock.now() - chain.head.focus.atMs < focusMs;
  }

  private async replenish(): Promise<void> {
    const { chain, checkpointer, segments } = this.engine;
    const { head } = chain;
    const { logs } = head.areas;
    const { logBytes } = head.geometry;
    const shareOf = (bytesOf: (log: Log) => number): number =>
      logs.reduce((sum, log) => sum + bytesOf(log), 0) / logs.length / logBytes;
    const room = shareOf((log) => (log.resetting ? logBytes : roomIn(log, logBytes)));
    const deadShare = (): number => shareOf((log) => (isDead(head, log) && !log.resetting ? log.cursor : 0));
    const full = this.full && !logs.some((log) => log.resetting || log.cursor === 0);
    this.full = false;
    if (room >= resetBelow && !full) return;

    if (full ? deadShare() === 0 : room + deadShare() < drainBelow) {
      segments.swapped.close();
      const count = Math.ceil(stepShare * logs.length);
      const plain = this.engine.drainer.drainable(head, false).filter((log) => full || log !== this.latest);
      const withODur = full && plain.length === 0;
      const victims = (withODur ? this.engine.drainer.drainable(head, true) : plain).slice(0, count);
      await this.engine.drainer.drain(head, victims, { withODur, priority: 'bulk' });
    }
    const dead = deadShare();
    if (dead >= stepShare || (dead > 0 && (full || room < drainBelow))) await checkpointer.request();
  }

  /** Moves what lives in the hot log to a cold one, so that the room near the arm can be used again. */
  private async swap(): Promise<void> {
    const { chain, segments, checkpointer } = this.engine;
    const { head } = chain;
    const { hot } = this;
    this.hot = undefined;
    if (!hot || !head.areas.logs.includes(hot) || hot.resetting || hot.cursor < swapShare * head.geometry.logBytes)
      return;
    const empty = head.areas.logs.filter((log) => log.cursor === 0);
    if (empty.length < Math.max(2, drainBelow * head.geometry.logs)) return;
    this.swapping = hot;
    try {
      await this.engine.committer.flush();
      const move = { stream: segments.swapped, nextArea: () => this.takeColdLog(), priority: 'background' } as const;
      await this.engine.drainer.empty(head, [hot], move, (log) => head.areas.live[log.area]);
      this.swaps++;
      await checkpointer.request();
    } finally {
      this.swapping = undefined;
    }
  }

  private takeColdLog(): Place {
    const { chain, segments } = this.engine;
    const { head } = chain;
    const log = coldestLog(head.areas.logs, head.focus.offset, (it) => !head.areas.pinned(it.area));
    if (!log) return segments.openForMover(head);
    // Recovery could not find a record behind these blobs, so the log counts as full.
    log.cursor = head.geometry.logBytes;
    this.engine.usage.touch(head, log.area);
    return { link: head, area: log.area };
  }
}

const isDead = ({ areas }: Link, log: Log): boolean =>
  log.cursor > 0 && areas.live[log.area] === 0 && !areas.pinned(log.area);
