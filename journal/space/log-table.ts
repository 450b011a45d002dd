// The one writer of log cursors: it chooses a log for each record, moves its cursor on, and resets it.
// Invariant 2 needs that a cursor only moves forward, until an anchor has said that the log is empty.
import { Announcement } from '../../layout/base/announcement.js';
import { assert } from '../../layout/base/errors.js';
import type { Log } from '../../layout/pool/areas.js';
import type { Chain, Place } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import type { JournalOptions } from '../api/options.js';
import { HeadChoice } from './head-choice.js';
import { coldestLog, loggedBytesFor, minuteOfDay, nearestLog, roomIn, swapShare } from './log-policy.js';
import type { Cursors, Usage } from './usage.js';

/** A stream that moved the arm this lately will bring it back. */
const focusMs = 500;

export class LogTable implements Cursors {
  /** A record has gone into a log. `turnedHot` if that took it past `swapShare`. */
  readonly tookRecord = new Announcement<[log: Log, turnedHot: boolean]>();
  /** A record found no log with room. */
  readonly ranOut = new Announcement();
  /** The last to take a record. */
  latest: Log | undefined;

  private avoided: Log | undefined;

  constructor(
    private readonly chain: Chain,
    private readonly usage: Usage,
    private readonly heads: HeadChoice,
    private readonly options: Pick<JournalOptions, 'logPlacement' | 'loggedWriteBytes' | 'drainAt'>,
  ) {}

  /** Set while records may hold no file data. It settles when that ends. */
  get closedUntil(): Promise<void> | undefined {
    return this.heads.closedUntil;
  }

  get streaming(): boolean {
    const { host, head } = this.chain;
    return host.clock.now() - head.focus.atMs < focusMs;
  }

  /** The largest write that is logged now. */
  get loggedWriteBytes(): number {
    const { loggedWriteBytes, drainAt } = this.options;
    if (!drainAt || this.chain.landing) return loggedWriteBytes;
    const { areas, geometry } = this.chain.head;
    const undrainedBytes = areas.logs.reduce((sum, log) => sum + (areas.live[log.area] > 0 ? log.cursor : 0), 0);
    const minute = minuteOfDay(this.chain.host.clock.wallMs());
    return loggedBytesFor(loggedWriteBytes, undrainedBytes / geometry.logs / geometry.logBytes, drainAt, minute);
  }

  /** Undefined if no log has enough room. */
  choose(enough: (roomBytes: number) => boolean): Log | undefined {
    const { areas, geometry, arm, focus } = this.chain.head;
    const target =
      this.options.logPlacement === 'first' || this.chain.landing ? 0 : this.streaming ? focus.offset : arm;
    // A read of what an empty log held may still be under way.
    const usable = (log: Log): boolean =>
      log.area < areas.limit && enough(roomIn(log, geometry.logBytes)) && (log.cursor > 0 || !areas.pinned(log.area));
    const log = nearestLog(areas.openLogs, target, (it) => it !== this.avoided && usable(it));
    if (!log) this.ranOut.make();
    return log;
  }

  /** Keeps records out of a log that is being emptied, since each would keep it alive. */
  avoid(log: Log | undefined): void {
    this.avoided = log;
  }

  filled(link: Link, log: Log, bytes: number): void {
    const hotBytes = swapShare * link.geometry.logBytes;
    const wasCool = log.cursor < hotBytes;
    assert(!log.resetting && log.cursor + bytes <= link.geometry.logBytes, 'a record lies within an open log');
    log.cursor += bytes;
    this.usage.touchPage(link, log.area);
    this.tookRecord.make(log, wasCool && log.cursor >= hotBytes);
    this.latest = log;
  }

  /** For recovery. */
  resumeAt(log: Log, cursor: number): void {
    log.cursor = Math.max(log.cursor, cursor);
  }

  /** An empty log far from the arm, to be filled with bare blobs. */
  takeCold(): Place | undefined {
    const { head } = this.chain;
    const log = coldestLog(
      head.areas.openLogs,
      head.focus.offset,
      (it) => it.area < head.areas.limit && !head.areas.pinned(it.area),
    );
    if (!log) return undefined;
    // Recovery could not find a record behind those blobs, so the log counts as full.
    log.cursor = head.geometry.logBytes;
    this.usage.touch(head, log.area);
    return { link: head, area: log.area };
  }

  /** Closes a dead log, which the next checkpoint will describe as empty. */
  beginReset(link: Link, log: Log): void {
    log.resetting = true;
    this.usage.touchPage(link, log.area);
  }

  /** An empty log counts as full while its old contents are needed, and so is reset again later. */
  keepClosed(link: Link, log: Log): void {
    log.cursor = link.geometry.logBytes;
    log.resetting = false;
  }

  /** That checkpoint has been anchored. */
  endReset(log: Log): void {
    log.cursor = 0;
    log.resetting = false;
  }
}
