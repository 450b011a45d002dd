// What callers have been doing, which decides when background work starts, rests and ends.
import { Announcement } from './announcement.js';
import type { Clock } from './host.js';

const idleMs = 10_000;

export class Activity {
  /** Made by callers. While this stands still, background work must come to an end (invariant 13). */
  changes = 0;
  /** Made by anyone, apart from access times. */
  edits = 0;
  /** There is something new to make durable. */
  readonly changed = new Announcement<[byCaller: boolean]>();
  /** A caller's data has left the buffer. */
  readonly stored = new Announcement<[list: number, bytes: number]>();

  private lastUseMs = -Infinity;

  constructor(private readonly clock: Clock) {}

  /** Since a caller last read or changed anything. */
  get quietMs(): number {
    return this.clock.now() - this.lastUseMs;
  }

  get idle(): boolean {
    return this.quietMs >= idleMs;
  }

  noteUse(): void {
    this.lastUseMs = this.clock.now();
  }

  noteChange(byCaller: boolean, isEdit = true): void {
    if (isEdit) this.edits++;
    if (byCaller) {
      this.changes++;
      this.noteUse();
    }
    this.changed.make(byCaller);
  }
}
