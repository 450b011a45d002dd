// A histogram of durations, with buckets 5% apart.

const leastMs = 0.01;
const growth = 1.05;
/** Reaches past ten minutes. */
const buckets = 384;

export class Latencies {
  count = 0;
  maxMs = 0;
  private readonly counts = new Float64Array(buckets);

  add(ms: number): void {
    const bucket = Math.ceil(Math.log(Math.max(ms, leastMs) / leastMs) / Math.log(growth));
    this.counts[Math.min(buckets - 1, bucket)]++;
    this.count++;
    this.maxMs = Math.max(this.maxMs, ms);
  }

  /** The time within which `share` of them ended. */
  percentileMs(share: number): number {
    let seen = 0;
    const bucket = this.counts.findIndex((count) => (seen += count) >= share * this.count);
    return Math.min(this.maxMs, leastMs * growth ** bucket);
  }
}
