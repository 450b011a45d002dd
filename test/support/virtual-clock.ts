// Time that passes only when nothing else can happen, and a Host built on it.
// Timers fire in order of time, then of creation, and all promise callbacks run between two timers.
import type { MaybePromise } from '../../journal/api/attempt.js';
import type { Clock, Host, Timer } from '../../layout/base/host.js';
import { addon } from '../../native/addon.js';
import { Random } from './random.js';

const startWallMs = Date.UTC(2026, 0, 1);
const hourMs = 3_600_000;
/** Periodic timers keep a stuck pool's queue from running dry, so waiting this long also counts as a hang. */
const defaultPatienceMs = 6 * hourMs;
const maxStepsPerRun = 20_000_000;
/** Lets the real event loop have a turn now and then. */
const stepsPerTurn = 1024;

interface Event {
  readonly atMs: number;
  readonly callback: () => void;
}

export class Hang extends Error {}

export class VirtualClock implements Clock {
  /** The next to fire is last. */
  private readonly events: Event[] = [];
  /** Runs after each timer, with time standing still. */
  betweenSteps: (() => MaybePromise<void>) | undefined;

  constructor(private nowMs = 0) {}

  now(): number {
    return this.nowMs;
  }

  wallMs(): number {
    return startWallMs + this.nowMs;
  }

  after(ms: number, callback: () => void): Timer {
    const { events } = this;
    const event = { atMs: this.nowMs + Math.max(0, ms), callback };
    let at = events.length;
    while (at > 0 && events[at - 1].atMs <= event.atMs) at--;
    events.splice(at, 0, event);
    return {
      cancel() {
        const index = events.indexOf(event);
        if (index >= 0) events.splice(index, 1);
      },
    };
  }

  soon(callback: () => void): void {
    this.after(0, callback);
  }

  /** Fires timers until `work` has settled. Throws a Hang if it never will. */
  async run<T>(work: MaybePromise<T>, patienceMs = defaultPatienceMs): Promise<T> {
    let settled = false;
    const settle = () => void (settled = true);
    Promise.resolve(work).then(settle, settle);
    const deadlineMs = this.nowMs + patienceMs;
    // A tick queued from a promise callback runs only once no promise callback is left.
    await undefined;
    for (let steps = 1; ; steps++) {
      await new Promise((done) => (steps % stepsPerTurn ? process.nextTick(done) : setImmediate(done)));
      const paused = settled ? undefined : this.betweenSteps?.();
      if (paused) {
        await paused;
        await new Promise((done) => process.nextTick(done));
      }
      if (settled) return work;
      const event = this.events.pop();
      if (!event) throw new Hang('work is pending, but no timer and no I/O is');
      if (event.atMs > deadlineMs) throw new Hang(`work is still pending after ${patienceMs / 1000} virtual seconds`);
      if (steps > maxStepsPerRun) throw new Hang(`work is still pending after ${steps} steps`);
      this.nowMs = event.atMs;
      event.callback();
    }
  }

  /** Lets time pass. */
  advance(ms: number): Promise<void> {
    return this.run(new Promise<void>((done) => this.after(ms, done)), ms + 1);
  }
}

/** Large buffers of retired hosts, by size. Each 64 MiB of new ones costs a full garbage collection. */
const recycled = new Map<number, Buffer[]>();
const minRecycledBytes = 16 << 10;
const maxRecycledOfOneSize = 64;

export class SimulatedHost implements Host {
  readonly clock: VirtualClock;
  readonly random: Random;
  readonly warnings: string[] = [];
  /** Kept only for a host that is to be retired. */
  private allocated: Buffer[] | undefined;

  constructor(seed: number, nowMs = 0) {
    this.clock = new VirtualClock(nowMs);
    this.random = new Random(seed);
  }

  randomBytes(count: number): Buffer {
    return this.random.bytes(count);
  }

  allocate(bytes: number): Buffer {
    if (!this.allocated || bytes < minRecycledBytes || bytes % minRecycledBytes !== 0) return Buffer.alloc(bytes);
    const buffer = recycled.get(bytes)?.pop()?.fill(0) ?? Buffer.alloc(bytes);
    this.allocated.push(buffer);
    return buffer;
  }

  /** Returns a function that gives its memory to later hosts, after which neither its pool nor its disks may be used. */
  borrowMemory(): () => void {
    this.allocated = [];
    return () => this.retire();
  }

  private retire(): void {
    for (const buffer of this.allocated?.splice(0) ?? []) {
      const sameSize = recycled.get(buffer.length) ?? [];
      if (sameSize.length < maxRecycledOfOneSize) sameSize.push(buffer);
      recycled.set(buffer.length, sameSize);
    }
  }

  async xor(into: Buffer, from: Buffer, factor: number): Promise<void> {
    addon.xorNow(into, from, factor);
  }

  warn(message: string): void {
    this.warnings.push(message);
  }
}
