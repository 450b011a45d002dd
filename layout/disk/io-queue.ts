// The order in which one disk gets its calls. Commits are never queued, and a long job has the disk only while
// nobody else wants it, or for a short turn when it has waited long.
import type { Clock, Timer } from '../base/host.js';

export type Priority = 'commit' | 'caller' | 'bulk' | 'background' | 'job';

/** A call goes ahead of one that came this much later with no patience. */
const patienceMs = { caller: 0, bulk: 40, background: 400 } as const;
/** Two keep the disk busy while a completion is handled; more would delay a commit. */
const maxInFlight = 2;
/** A caller who has just been served is likely to come again, and the arm should wait for that. */
const lingerMs = 10;
/** A job's share of a disk that callers keep busy. */
const turn = { afterMs: 150, lastsMs: 40 };
/** For so long after a sync, a job has one call in flight, since the next sync would wait for all. */
const syncsComeMs = 1000;

interface Call {
  readonly dueMs: number;
  start(): void;
}

export class IoQueue {
  inFlight = 0;

  private readonly queues = { caller: [] as Call[], bulk: [] as Call[], background: [] as Call[] };
  private readonly ofJobs: (() => void)[] = [];
  private jobsInFlight = 0;
  private servedMs = -Infinity;
  private syncedMs = -Infinity;
  /** When a job's call last began, or came to an empty queue. */
  private jobMs = 0;
  private turnEndsMs = -Infinity;
  private timer: Timer | undefined;

  constructor(private readonly clock: Clock) {}

  /** Calls that are running or queued. */
  get load(): number {
    const { caller, bulk, background } = this.queues;
    return this.inFlight + caller.length + bulk.length + background.length + this.ofJobs.length;
  }

  /** `start` is called in its turn, and must be followed by `finish`. */
  add(priority: Priority, isRead: boolean, start: () => void): void {
    const now = this.clock.now();
    if (priority === 'commit' || (priority === 'caller' && !isRead))
      [this.syncedMs, this.turnEndsMs] = [now, -Infinity];
    if (priority === 'commit') return this.begin(start);
    if (priority !== 'job') this.queues[priority].push({ dueMs: now + patienceMs[priority], start });
    else if (this.ofJobs.push(start) === 1 && now - this.jobMs > turn.afterMs) this.jobMs = now;
    this.startNext();
  }

  finish(priority: Priority): void {
    this.inFlight--;
    if (priority === 'job') this.jobsInFlight--;
    else this.servedMs = this.clock.now();
    this.startNext();
  }

  private begin(start: () => void): void {
    this.inFlight++;
    start();
  }

  private startNext(): void {
    while (this.inFlight < maxInFlight) {
      let next: Call[] | undefined;
      for (const queue of Object.values(this.queues)) {
        if (queue.length > 0 && (!next || queue[0].dueMs < next[0].dueMs)) next = queue;
      }
      if (this.ofJobs.length > 0 && this.mayStartJob(next === undefined)) {
        this.jobsInFlight++;
        this.jobMs = this.clock.now();
        this.begin(this.ofJobs.shift()!);
      } else if (next) this.begin(next.shift()!.start);
      else break;
    }
    if (this.inFlight === 0 && this.ofJobs.length > 0)
      this.timer ??= this.clock.after(lingerMs, () => ((this.timer = undefined), this.startNext()));
  }

  private mayStartJob(isAlone: boolean): boolean {
    const now = this.clock.now();
    if (this.jobsInFlight > 0 && now - this.syncedMs < syncsComeMs) return false;
    if (isAlone && this.inFlight === this.jobsInFlight && now - this.servedMs >= lingerMs) return true;
    if (this.jobsInFlight === 0 && now - this.jobMs >= turn.afterMs) this.turnEndsMs = now + turn.lastsMs;
    return now < this.turnEndsMs;
  }
}
