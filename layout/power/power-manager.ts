// Sends idle disks to standby. A disk counts as asleep only once the command has succeeded with no I/O beside it.
import { Post, postsOf } from '../array/posts.js';
import { messageOf } from '../base/errors.js';
import { dayMs, sleep, type Timer } from '../base/host.js';
import { succeeds, type Drive } from '../disk/drive.js';
import type { PowerOptions } from '../format/options.js';
import type { Member } from '../members/roster.js';
import { hasFailed } from '../members/state.js';
import type { Chain } from '../pool/chain.js';
import type { Link } from '../pool/link.js';
import { chooseSleepers, type DiskActivity } from './power-policy.js';

/** Long enough that the timer does not keep a process alive. */
const checkEveryMs = 1500;
/** A nap shorter than this saves too little to be worth the wear. */
const shortNapMs = 60_000;
/** So does one shorter than this many times `idle`: a disk that is read so often would spend its budget on scraps. */
const shortNapIdles = 2;
/** A failed command may work later. */
const retryEveryMs = 600_000;
/** Drives also wake unseen, so the command is repeated. That may cost a spin-up, and gets this share of the budget. */
const repeatBudgetShare = 0.25;

/** For `stopAll`. A disk that is in use would only start again, and the head needs a while to settle. */
const onDemand = { idleMs: 1000, patienceMs: 20_000, lookEveryMs: 250 };

interface History {
  wakeTimesMs: number[];
  spinUps: number;
  shortNaps: number;
  napStartMs: number;
  commandAtMs: number;
  commanding: boolean;
  error: string | null;
  /** The drive's count of I/O and our own, when last it had none of ours under way. */
  seen?: { ioCount: number; uses: number };
}

/** Whether a link may sleep. One that would like to, but may not, is the caller's cue to prepare it. */
export type Readiness = (link: Link) => boolean;

export class PowerManager {
  private readonly histories = new WeakMap<Drive, History>();
  private readonly warned = new Set<string>();
  private timer: Timer | undefined;
  private isStopped = false;

  constructor(
    private readonly chain: Chain,
    private readonly options: PowerOptions,
    private readonly maySleep: Readiness,
  ) {}

  /** Call it again when the options have changed. */
  start(): void {
    this.timer?.cancel();
    if (this.options.idleSeconds === 0 && this.options.headIdleSeconds === 0) return;
    this.timer = this.chain.host.clock.after(checkEveryMs, () => {
      this.check();
      this.start();
    });
  }

  stop(): void {
    this.isStopped = true;
    this.timer?.cancel();
  }

  /** Whatever the options and the budget say. Settles once all have stopped, or the rest have had their time. */
  async stopAll(): Promise<void> {
    const { clock } = this.chain.host;
    const beganMs = clock.now();
    const isLeft = ({ drive }: Member): boolean => {
      const { commandAtMs, commanding, error } = this.historyOf(drive);
      return commanding || !(drive.asleep || (error !== null && commandAtMs >= beganMs));
    };
    while (!this.isStopped && clock.now() - beganMs < onDemand.patienceMs) {
      const left = this.disks.filter(({ member }) => isLeft(member));
      if (left.length === 0) return;
      this.send(
        left.filter(({ link, member: { drive } }) => {
          const isUnused = !drive.busy && clock.now() - drive.lastUseMs >= onDemand.idleMs;
          return isUnused && !this.historyOf(drive).commanding && this.isReady(link);
        }),
      );
      await sleep(clock, onDemand.lookEveryMs);
    }
  }

  errorOf(drive: Drive): string | null {
    return this.historyOf(drive).error;
  }

  simulates(drive: Drive): boolean {
    return drive.disk.kind === 'image' || !this.options.standby;
  }

  /** Those that turn. */
  private get disks(): Post[] {
    return postsOf(this.chain).filter(
      ({ link: { role }, member }) => role !== 'meta' && role !== 'landing' && !hasFailed(member),
    );
  }

  private check(): void {
    const now = this.chain.host.clock.now();
    const { disks } = this;
    for (const { member } of disks) this.noticeOthers(member.drive);
    const activities = disks.map(({ link, member }) => this.activityOf(link, member, now));
    const sleepers = new Set(chooseSleepers(activities, this.options));
    const due = disks.filter(({ link, member: { drive } }, nth) => {
      const history = this.historyOf(drive);
      const sinceMs = now - history.commandAtMs;
      if (history.commanding) return false;
      if (!drive.asleep)
        return sleepers.has(nth) && (history.error === null || sinceMs >= retryEveryMs) && this.isReady(link);
      const { spinUpsPerDay } = this.options;
      const repeatDue = sinceMs >= dayMs / (repeatBudgetShare * spinUpsPerDay);
      return repeatDue && history.wakeTimesMs.length < spinUpsPerDay && !this.simulates(drive);
    });
    if (due.length > 0) this.send(due);
  }

  private send(due: Post[]): void {
    const awake = this.disks.filter(({ member }) => !member.drive.asleep && !due.some((it) => it.member === member));
    for (const { link, member } of due) {
      void this.standBy(
        link,
        member.drive,
        awake.map((disk) => disk.member.drive),
      );
    }
  }

  /** The parity disk is written whenever a hard disk that is the head is, or in its place. */
  private isReady(link: Link): boolean {
    const { head } = this.chain;
    if (link.role !== 'parity' || !link.whole || this.chain.landing) return this.maySleep(link);
    return head.isStoodIn ? this.maySleep(head) : head.asleep;
  }

  private noticeOthers(drive: Drive): void {
    const history = this.historyOf(drive);
    const { seen } = history;
    const ioCount =
      this.simulates(drive) || drive.busy || history.commanding ? undefined : this.options.ioCount?.(drive.disk);
    if (ioCount !== undefined && seen?.uses === drive.uses && seen.ioCount !== ioCount) drive.usedByOthers();
    history.seen = ioCount === undefined ? undefined : { ioCount, uses: drive.uses };
  }

  private activityOf(link: Link, { drive }: Member, now: number): DiskActivity {
    const history = this.historyOf(drive);
    if (drive.spinUps > history.spinUps) {
      history.spinUps = drive.spinUps;
      history.wakeTimesMs.push(drive.lastWakeMs);
      const worthwhileMs = Math.max(shortNapMs, shortNapIdles * this.options.idleSeconds * 1000);
      history.shortNaps = drive.lastWakeMs - history.napStartMs < worthwhileMs ? history.shortNaps + 1 : 0;
    }
    while (history.wakeTimesMs[0] < now - dayMs) history.wakeTimesMs.shift();
    return {
      asleep: drive.asleep,
      head: this.chain.commitLinks.includes(link),
      needed: drive.busy,
      idleMs: now - drive.lastUseMs,
      heat: drive.heat,
      shortNaps: history.shortNaps,
      recentSpinUps: history.wakeTimesMs.length,
    };
  }

  private async standBy(link: Link, drive: Drive, awake: Drive[]): Promise<void> {
    const { host } = this.chain;
    const history = this.historyOf(drive);
    history.commanding = true;
    try {
      if (drive.unflushed && !(await succeeds(link.flush('background')))) return;
      if (drive.busy || drive.unflushed) return;
      const uses = drive.uses;
      history.commandAtMs = host.clock.now();
      const others = awake.map((other) => other.disk);
      const all = this.chain.members.map((member) => member.drive.disk);
      if (!this.simulates(drive)) await this.options.standby?.(drive.disk, others, all);
      history.error = null;
      if (drive.asleep) history.wakeTimesMs.push(history.commandAtMs);
      if (drive.uses !== uses || drive.asleep) return;
      history.napStartMs = host.clock.now();
      drive.fellAsleep();
    } catch (error) {
      history.error = messageOf(error);
      // The same cause on every disk is one problem.
      const cause = history.error.replaceAll(drive.disk.path, '');
      if (!this.warned.has(cause)) host.warn(`${drive.disk.path} stays awake: ${history.error}`);
      this.warned.add(cause);
    } finally {
      history.commanding = false;
      // Some kernels count the command itself.
      history.seen = undefined;
      this.noticeOthers(drive);
    }
  }

  private historyOf(drive: Drive): History {
    let history = this.histories.get(drive);
    if (!history) {
      history = {
        wakeTimesMs: [],
        spinUps: 0,
        shortNaps: 0,
        napStartMs: 0,
        commandAtMs: -Infinity,
        commanding: false,
        error: null,
      };
      this.histories.set(drive, history);
    }
    return history;
  }
}
