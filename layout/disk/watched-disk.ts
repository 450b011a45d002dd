// Puts a deadline on a disk, so that one which stops answering gives errors instead of hanging its callers.
// A call cannot be taken back: its buffer is never used again, and every new call fails until the disk has caught up.
import { DozeError } from '../base/errors.js';
import type { Clock, Timer } from '../base/host.js';
import { condemn } from './buffer-pool.js';
import type { Disk } from './disk.js';

/** Linux tries a command six times, for 30 s each, before it reports a bad sector. */
export const deadlineMs = 240_000;
/** The deadline is counted in checks, so that a daemon which was stopped for a while does not blame its disks. */
const checkEveryMs = 10_000;

interface Call {
  readonly buffer: Buffer | undefined;
  readonly reject: (error: Error) => void;
}

export class WatchedDisk implements Disk {
  readonly path: string;
  readonly kind: Disk['kind'];

  private readonly calls = new Set<Call>();
  private hung = false;
  private silentChecks = 0;
  private timer: Timer | undefined;

  constructor(
    private readonly disk: Disk,
    private readonly clock: Clock,
  ) {
    ({ path: this.path, kind: this.kind } = disk);
  }

  get sizeBytes(): number {
    return this.disk.sizeBytes;
  }

  read(offset: number, into: Buffer): Promise<void> {
    return this.hung ? Promise.reject(this.silence()) : this.watch(this.disk.read(offset, into), into);
  }

  write(offset: number, from: Buffer): Promise<void> {
    return this.hung ? Promise.reject(this.silence()) : this.watch(this.disk.write(offset, from), from);
  }

  flush(): Promise<void> {
    return this.hung ? Promise.reject(this.silence()) : this.watch(this.disk.flush());
  }

  discard(offset: number, bytes: number): Promise<void> {
    return this.hung ? Promise.reject(this.silence()) : this.watch(this.disk.discard!(offset, bytes));
  }

  async signature(): Promise<string | undefined> {
    return this.disk.signature?.();
  }

  /** A hung disk is closed whenever it answers again, and is not waited for. */
  async close(): Promise<void> {
    const closing = this.disk.close();
    if (this.hung) closing.catch(() => {});
    else await this.watch(closing);
  }

  private silence(): DozeError {
    return new DozeError('EIO', `${this.path} has not answered for ${deadlineMs / 1000} s`);
  }

  private watch(work: Promise<void>, buffer?: Buffer): Promise<void> {
    return new Promise((resolve, reject) => {
      const call = { buffer, reject };
      this.calls.add(call);
      this.timer ??= this.clock.after(checkEveryMs, () => this.check());
      work.then(
        () => (this.answered(call), resolve()),
        (error: Error) => (this.answered(call), reject(error)),
      );
    });
  }

  private answered(call: Call): void {
    this.calls.delete(call);
    this.silentChecks = 0;
    this.hung &&= this.calls.size > 0;
  }

  private check(): void {
    this.timer = undefined;
    if (this.calls.size === 0) return;
    if (this.silentChecks++ < deadlineMs / checkEveryMs) {
      this.timer = this.clock.after(checkEveryMs, () => this.check());
      return;
    }
    this.hung = true;
    for (const { buffer, reject } of this.calls) {
      if (buffer) condemn(buffer);
      reject(this.silence());
    }
  }
}
