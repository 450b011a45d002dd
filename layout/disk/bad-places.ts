// The places of one disk that cannot be read. A real disk takes seconds to fail a read, and is worn by it, so a read that
// is known to fail is refused without asking the disk. A job is spared all that it has found, and others what failed slowly.
import type { Clock } from '../base/host.js';
import { Spans, type Range } from '../base/spans.js';
import { blockBytes, floorToBlock } from './disk.js';

/** The failures that make a place bad; more on a disk whose errors have been seen to pass. */
const tries = { usual: 3, unsteady: 16 };
const slowFailureMs = 1000;
const rememberMs = 600_000;
const maxFailures = 4096;
/** From this length on, the end of a patch is searched for in leaps. What they leap over counts as bad. */
const longPatchBytes = 256 << 10;

interface Failure extends Range {
  count: number;
  /** The disk read another place between two of the failures, so they were not of the whole disk. */
  isLocal: boolean;
  isConfirmed: boolean;
  /** Until when it is refused to others than jobs. */
  untilMs: number;
}

export class BadPlaces {
  private failures: Failure[] = [];
  /** Bad blocks, and pairs of blocks of which one is bad. */
  private patches = new Spans();
  private leaptOver = new Spans();
  private goodOffset = 0;
  private unsteadyUntilMs = -Infinity;

  constructor(private readonly clock: Clock) {}

  refuses(range: Range, isJob: boolean): boolean {
    if (this.failures.length === 0) return false;
    const applies = (it: Failure): boolean => it.isConfirmed && (isJob || this.clock.now() < it.untilMs);
    return (isJob && this.leaptOver.overlaps(range)) || this.failures.some((it) => lies(it, range) && applies(it));
  }

  noteSuccess(range: Range): void {
    this.goodOffset = range.start;
    if (!this.failures.some((it) => lies(it, range))) return;
    this.forgetAll();
    this.unsteadyUntilMs = this.clock.now() + rememberMs;
  }

  /** `canRead` tries one block. */
  async noteFailure(range: Range, isJob: boolean, tookMs: number, canRead: (at: number) => Promise<boolean>) {
    const isSlow = tookMs >= slowFailureMs;
    if (!isJob && !isSlow) return;
    const now = this.clock.now();
    let failure = this.failures.find((it) => it.start === range.start && it.end === range.end);
    failure ??= this.add({ ...range, count: 0, isLocal: false, isConfirmed: false, untilMs: -Infinity });
    const wanted = now < this.unsteadyUntilMs ? tries.unsteady : tries.usual;
    if (isSlow) failure.untilMs = now + rememberMs;
    if (++failure.count >= wanted && failure.isLocal) failure.isConfirmed = true;
    else if (failure.count >= wanted - 1) failure.isLocal = await canRead(this.goodOffset);
    if (failure.isConfirmed && isJob && isSlow && range.end - range.start <= 2 * blockBytes)
      await this.extendPatch(range, canRead);
  }

  /** It has been written, which may have cured it. */
  forget(range: Range): void {
    if (this.failures.length === 0) return;
    this.failures = this.failures.filter(({ start, end }) => end <= range.start || range.end <= start);
    for (const spans of [this.patches, this.leaptOver]) spans.remove(range);
  }

  forgetAll(): void {
    if (this.failures.length > 0) [this.failures, this.patches, this.leaptOver] = [[], new Spans(), new Spans()];
  }

  private add(failure: Failure): Failure {
    if (this.failures.push(failure) > maxFailures) this.failures.shift();
    return failure;
  }

  private async extendPatch(range: Range, canRead: (at: number) => Promise<boolean>): Promise<void> {
    const { patches, leaptOver } = this;
    patches.add(range);
    const { start, end } = patches.all.find((it) => it.end >= range.end)!;
    for (let leap = (end - start) / 2; end - start >= longPatchBytes && leap >= 2 * blockBytes; leap /= 2) {
      const far = floorToBlock(end + leap);
      if (await canRead(far)) continue;
      for (const spans of [patches, leaptOver]) spans.add({ start: end, end: far + blockBytes });
      return;
    }
  }
}

const lies = (inner: Range, outer: Range): boolean => outer.start <= inner.start && inner.end <= outer.end;
