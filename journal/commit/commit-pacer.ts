// Decides how long a commit is held for others to join it. On a hard disk each record costs a revolution
// however little it holds, so callers that synced together lately are worth waiting for.

const rememberedRecords = 4;
/** Free when the next record follows the last on its track, if it leaves time to catch the same revolution. */
const maxHoldMs = 4;
/** Timers cannot time anything shorter, and storage this fast gains nothing from a hold. */
const minHoldMs = 1.5;
const holdShare = 0.6;
const smoothing = 0.2;

export class CommitPacer {
  private readonly crowds: number[] = [];
  private cycleMs = 0;

  /** How many callers are likely to want the next record. */
  get expected(): number {
    return Math.max(1, ...this.crowds);
  }

  /** 0 for no hold. */
  get holdMs(): number {
    const ms = Math.min(maxHoldMs, holdShare * this.cycleMs);
    return ms < minHoldMs ? 0 : ms;
  }

  /** `crowd` counts those the record served and those who came while it was written. */
  noteRecord(crowd: number, cycleMs: number): void {
    if (this.crowds.push(crowd) > rememberedRecords) this.crowds.shift();
    this.cycleMs += smoothing * (cycleMs - this.cycleMs);
  }
}
