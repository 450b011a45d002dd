// A disk in virtual time that keeps its own account of energy, whatever the engine believes.
// Calls run in order. Any of them wakes a disk in standby, and waits for the rest of its stop and the whole spin-up.
import { blockBytes, type Disk } from '../../layout/disk/disk.js';
import type { Clock } from '../../layout/base/host.js';

/** The figures of the LFS power paper. */
export const watts = { on: 12.8, standby: 7.2, changing: 13.2 };
/** Stopping takes as long. */
export const spinUpMs = 6000;

export interface Mechanics {
  /** The price of a call that does not begin where the last one ended. */
  readonly positioningMs: number;
  readonly bytesPerMs: number;
}

/** A mean seek, and half a turn at 7200 rpm. */
export const hardDisk: Mechanics = { positioningMs: 8.5 + 4.2, bytesPerMs: 150_000 };
export const flashDrive: Mechanics = { positioningMs: 0.1, bytesPerMs: 500_000 };

const zeros = Buffer.alloc(blockBytes);

export class ModelledDisk implements Disk {
  readonly kind = 'device';
  spinUps = 0;

  private position = 0;
  private freeAtMs = 0;
  /** When its latest stop or start ends. */
  private changedAtMs = 0;
  private changes = 0;
  private stoppedAtMs: number | undefined;
  private standbyMs = 0;

  constructor(
    readonly path: string,
    readonly sizeBytes: number,
    private readonly mechanics: Mechanics,
    private readonly clock: Clock,
    /** By block number. The buffers never change, so copies of the disk share them. */
    private readonly blocks = new Map<number, Buffer>(),
  ) {}

  copyOn(clock: Clock): ModelledDisk {
    return new ModelledDisk(this.path, this.sizeBytes, this.mechanics, clock, new Map(this.blocks));
  }

  /** Since time 0. */
  get restedMs(): number {
    const now = this.clock.now();
    return this.standbyMs + Math.max(0, now - (this.stoppedAtMs ?? now));
  }

  /** Used since time 0. */
  get joules(): number {
    const now = this.clock.now();
    const changingMs = this.changes * spinUpMs - Math.max(0, this.changedAtMs - now);
    const onMs = now - this.restedMs - changingMs;
    return (onMs * watts.on + this.restedMs * watts.standby + changingMs * watts.changing) / 1000;
  }

  /** Like the ATA command, it takes its turn. A call that comes meanwhile finds the disk still turning. */
  async standBy(): Promise<void> {
    if (this.freeAtMs > this.clock.now()) await this.until(this.freeAtMs);
    if (this.freeAtMs <= this.clock.now()) this.stoppedAtMs ??= this.change();
  }

  read(offset: number, into: Buffer): Promise<void> {
    into.fill(0);
    for (let at = 0; at < into.length; at += blockBytes) this.blocks.get((offset + at) / blockBytes)?.copy(into, at);
    return this.transfer(offset, into.length);
  }

  write(offset: number, from: Buffer): Promise<void> {
    for (let at = 0; at < from.length; at += blockBytes) {
      // So that files of zeros can fill a large disk in little memory.
      if (zeros.compare(from, at, at + blockBytes) === 0) this.blocks.delete((offset + at) / blockBytes);
      else this.blocks.set((offset + at) / blockBytes, Buffer.from(from.subarray(at, at + blockBytes)));
    }
    return this.transfer(offset, from.length);
  }

  /** Writes have paid for reaching the platter already. */
  flush(): Promise<void> {
    return this.transfer(this.position, 0);
  }

  async close(): Promise<void> {}

  private change(): number {
    this.changes++;
    return (this.changedAtMs = Math.max(this.changedAtMs, this.clock.now()) + spinUpMs);
  }

  private transfer(offset: number, bytes: number): Promise<void> {
    const now = this.clock.now();
    if (this.stoppedAtMs !== undefined) {
      this.standbyMs += Math.max(0, now - this.stoppedAtMs);
      this.stoppedAtMs = undefined;
      this.spinUps++;
      this.freeAtMs = this.change();
    }
    const { positioningMs, bytesPerMs } = this.mechanics;
    this.freeAtMs = Math.max(this.freeAtMs, now) + (offset === this.position ? 0 : positioningMs) + bytes / bytesPerMs;
    this.position = offset + bytes;
    return this.until(this.freeAtMs);
  }

  private until(ms: number): Promise<void> {
    return new Promise((done) => this.clock.after(ms - this.clock.now(), done));
  }
}

/** Returns what tells the share of energy that the disks have saved since now, against never stopping. */
export function savingsMeter(disks: readonly ModelledDisk[], clock: Clock): () => number {
  const joules = (): number => disks.reduce((sum, disk) => sum + disk.joules, 0);
  const [startMs, startJoules] = [clock.now(), joules()];
  return () => 100 * (1 - (joules() - startJoules) / ((disks.length * watts.on * (clock.now() - startMs)) / 1000));
}
