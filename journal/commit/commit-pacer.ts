// Decides how long a commit is held for others to join it. On a hard disk each record costs a revolution
// however little it holds, so callers that synced together lately are worth waiting for.

const rememberedRecords = 4;
/**
 * The next record follows the last on its track, so it is in time until the platter has turned once more. This is a
 * turn at 7200 rpm, less what a timer may be late by and what sealing the record takes.
 */
const freeHoldMs = 7;
/** For a record that is too late for that turn anyway. */
const lateHoldMs = 4;
const revolutionMs = 8.3;
/** Timers cannot time anything shorter, and storage this fast gains nothing from a hold. */
const minHoldMs = 2;
/** A hold is worth at most this many of the writes that it may save. */
const holdPerWrite = 1.75;
const smoothing = 0.2;

export class CommitPacer {
  private readonly crowds: number[] = [];
  private writeMs = 0;
  private writtenMs = -Infinity;

  /** How many callers are likely to want the next record. */
  get expected(): number {
    return Math.max(1, ...this.crowds);
  }

  /** 0 for no hold. */
  holdMsAt(nowMs: number): number {
    const sinceMs = nowMs - this.writtenMs;
    const ms = Math.min(sinceMs < revolutionMs ? freeHoldMs - sinceMs : lateHoldMs, holdPerWrite * this.writeMs);
    return ms < minHoldMs ? 0 : ms;
  }

  /** `crowd` counts those the record served and those who came while it was written. */
  noteRecord(crowd: number, sealedMs: number, writtenMs: number): void {
    if (this.crowds.push(crowd) > rememberedRecords) this.crowds.shift();
    this.writeMs += smoothing * (writtenMs - sealedMs - this.writeMs);
    this.writtenMs = writtenMs;
  }
}
