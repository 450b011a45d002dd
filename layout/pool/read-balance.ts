// Which member of a mirror takes a read. Light use keeps to one, so that its partner can sleep.
// - A member that has become slow gets none.
// - A stream stays with its member, and other reads go to the one with less to do.
// - Background work keeps away from the member that callers use, and they from its.
// - Callers who keep getting in each other's way wake the partner, and do not wait for it.
import type { Clock } from '../base/host.js';
import type { Drive, Priority } from '../disk/drive.js';

/** A read this near a member's last goes on with the same stream. */
const streamBytes = 16 << 20;
/** A member is in a kind of reader's use for so long after its last read. */
const inUseMs = 1000;
/** So many reads that wait behind another's, with no longer pause, are worth a spin-up: some seconds of contention. */
const contention = { reads: 200, pauseMs: 1000 };

interface Habits {
  at: number;
  callerMs: number;
  backgroundMs: number;
}

export class ReadBalance {
  private readonly habits = new WeakMap<Drive, Habits>();
  private contended = { reads: 0, atMs: -Infinity };
  private lastCallerMs = -Infinity;

  constructor(
    private readonly clock: Clock,
    private readonly wake: (drive: Drive) => void,
  ) {}

  get servesCallers(): boolean {
    return this.isRecent(this.lastCallerMs);
  }

  /** `all` are two or more. */
  choose(all: Drive[], at: number, priority: Priority): Drive {
    const quick = all.filter(({ sluggishness }) => !sluggishness.isShunned);
    const drives = quick.length > 0 ? quick : all;
    const isCaller = priority === 'caller';
    const drive = isCaller ? this.forCaller(drives, at) : this.forBackground(drives);
    const now = this.clock.now();
    Object.assign(this.habitsOf(drive), isCaller ? { at, callerMs: now } : { backgroundMs: now });
    if (isCaller) this.lastCallerMs = now;
    return drive;
  }

  private forCaller(drives: Drive[], at: number): Drive {
    const turning = drives.filter((it) => !it.asleep && !it.spinningUp);
    if (turning.length === 0) return drives.find((it) => !it.asleep) ?? drives[0];
    const undisturbed = turning.filter((it) => !this.isRecent(this.habitsOf(it).backgroundMs));
    const choice = undisturbed.length > 0 ? undisturbed : turning;
    const near = choice.find((it) => Math.abs(this.habitsOf(it).at - at) <= streamBytes);
    if (near && (near.load <= 1 || at > this.habitsOf(near).at)) return near;
    const idlest = choice.reduce((best, it) => (it.load < best.load ? it : best));
    if (idlest.load > 0 && !near) this.noteContention(drives);
    return idlest;
  }

  private forBackground(drives: Drive[]): Drive {
    const free = drives.filter((it) => !this.isRecent(this.habitsOf(it).callerMs));
    return free.findLast((it) => !it.asleep) ?? free.at(-1) ?? drives[drives.length - 1];
  }

  private noteContention(drives: Drive[]): void {
    const atMs = this.clock.now();
    this.contended = { reads: atMs - this.contended.atMs > contention.pauseMs ? 1 : this.contended.reads + 1, atMs };
    if (this.contended.reads >= contention.reads) drives.filter((it) => it.asleep).forEach(this.wake);
  }

  private isRecent(ms: number): boolean {
    return this.clock.now() - ms < inUseMs;
  }

  private habitsOf(drive: Drive): Habits {
    let habits = this.habits.get(drive);
    if (!habits) this.habits.set(drive, (habits = { at: Infinity, callerMs: -Infinity, backgroundMs: -Infinity }));
    return habits;
  }
}
