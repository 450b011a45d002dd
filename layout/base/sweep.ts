// The one way in which a long job goes over a disk: in address order, with a few pieces in flight so that the disk
// streams, and in step with the other parts of its convoy.
import type { Job } from './job.js';
import { piecesOf, Spans, spansOf, type Range } from './spans.js';

/** Of each disk. */
export const pieceBytes = 1 << 20;
const piecesInFlight = 4;

/** An area or a parity group, as far as it holds anything. */
export interface Stop extends Range {
  /** Called in order, and for several pieces at once. */
  visit(piece: Range): Promise<void>;
  /** Called once no visit is under way, also if the sweep fails. */
  leave(isComplete: boolean): void;
}

/** The offsets are those of a link with so many columns. Ends only when all that it began has. */
export async function sweep(stops: Iterable<Stop>, job: Job, columns = 1): Promise<void> {
  const open = new Set<Stop>();
  const leave = (stop: Stop, isComplete: boolean): void => void (open.delete(stop) && stop.leave(isComplete));
  async function* visits(): AsyncGenerator<() => Promise<void>> {
    for (const stop of stops) {
      open.add(stop);
      const pieces = piecesOf(stop, columns * pieceBytes);
      let left = pieces.length;
      if (left === 0) leave(stop, true);
      for (const piece of pieces) {
        await job.convoy?.reach(piece.start / columns);
        job.signal.throwIfAborted();
        yield () => stop.visit(piece).then(() => void (--left === 0 && leave(stop, true)));
      }
    }
  }
  const rest = visits();
  const worker = async (): Promise<void> => {
    for await (const visit of rest) await visit();
  };
  const results = await Promise.allSettled(Array.from({ length: piecesInFlight }, worker));
  for (const stop of open) leave(stop, false);
  for (const result of results) if (result.status === 'rejected') throw result.reason;
}

/** What a check has yet to go over on one link. A sweep only sifts: what it doubts stays, for a closer look. */
export class Remainder {
  readonly doubts = new Spans();
  private readonly left: Spans;

  constructor(ranges: readonly Range[]) {
    this.left = spansOf(ranges);
  }

  get ranges(): Range[] {
    return this.left.all;
  }

  get isEmpty(): boolean {
    return this.left.count === 0;
  }

  /** Yields each unit that is left, in order. `unitFrom` gives the first that ends after an offset and holds anything. */
  *units<Unit extends Range>(unitFrom: (offset: number) => Unit | undefined, goesOn: () => boolean): Generator<Unit> {
    for (let at = 0, span; goesOn() && (span = this.left.from(at));) {
      const unit = unitFrom(span.start);
      this.left.remove({ start: span.start, end: Math.min(unit?.start ?? Infinity, span.end) });
      at = unit && unit.start < span.end ? unit.end : span.end;
      if (unit && unit.start < span.end) yield unit;
    }
  }

  note({ start, end }: Range, isSound: boolean): void {
    if (isSound) this.left.remove({ start, end });
    else this.doubts.add({ start, end });
  }

  doubtAll(): void {
    for (const range of this.ranges) this.note(range, false);
  }

  /** The closer look has been taken. */
  settleDoubts(): void {
    for (const range of this.doubts.remove({ start: 0, end: Infinity })) this.left.remove(range);
  }
}
