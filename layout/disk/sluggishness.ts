// Notices a disk that still answers every read, but far more slowly than any sound one does.
import type { Clock } from '../base/host.js';

/** Ten times what a seek and a transfer take a slow hard disk. */
const slowRead = { ms: 150, bytesPerMs: 15_000 };
/** Slow reads, less quick ones. */
const score = { slow: 3, most: 8 };
/** It is then tried again, as it may have recovered. */
const shunMs = 60_000;

export class Sluggishness {
  private score = 0;
  private lastSlowMs = -Infinity;

  constructor(private readonly clock: Clock) {}

  get isSlow(): boolean {
    return this.score >= score.slow;
  }

  /** Reads should go to another source, if there is one. */
  get isShunned(): boolean {
    return this.isSlow && this.clock.now() - this.lastSlowMs < shunMs;
  }

  noteRead(bytes: number, tookMs: number): void {
    if (tookMs < slowRead.ms + bytes / slowRead.bytesPerMs) return void (this.score = Math.max(0, this.score - 1));
    this.score = Math.min(score.most, this.score + 1);
    this.lastSlowMs = this.clock.now();
  }

  clear(): void {
    this.score = 0;
  }
}
