// Changes to the index that no checkpoint holds yet, in key order. Null marks a deleted key.
import type { Bytes } from '../../layout/base/packing.js';

export type Changed = Bytes | null;

/** Walks keys upward. `key` is undefined past the end. */
export interface Cursor {
  readonly key: Bytes | undefined;
  readonly value: Changed;
  advance(): void;
}

/** Short enough that inserting into one is cheap. */
const maxRunKeys = 128;

function lowerBound(keys: Bytes[], key: Bytes): number {
  let low = 0;
  for (let high = keys.length; low < high;) {
    const middle = (low + high) >>> 1;
    if (keys[middle] < key) low = middle + 1;
    else high = middle;
  }
  return low;
}

export class Delta {
  /** Of the keys and values that are not deleted. */
  bytes = 0;
  readonly values = new Map<Bytes, Changed>();
  readonly runs: Bytes[][] = [[]];
  /** The last key of each run but the last. */
  private readonly bounds: Bytes[] = [];

  set(key: Bytes, value: Changed): void {
    const old = this.values.get(key);
    this.values.set(key, value);
    if (value !== null) this.bytes += key.length + value.length;
    if (old === undefined) this.insert(key);
    else if (old !== null) this.bytes -= key.length + old.length;
  }

  cursor(from: Bytes): Cursor {
    const run = lowerBound(this.bounds, from);
    return new DeltaCursor(this, run, lowerBound(this.runs[run], from));
  }

  private insert(key: Bytes): void {
    const nth = lowerBound(this.bounds, key);
    const run = this.runs[nth];
    run.splice(lowerBound(run, key), 0, key);
    if (run.length <= maxRunKeys) return;
    this.runs.splice(nth + 1, 0, run.splice(maxRunKeys / 2));
    this.bounds.splice(nth, 0, run[run.length - 1]);
  }
}

class DeltaCursor implements Cursor {
  key: Bytes | undefined;

  constructor(
    private readonly delta: Delta,
    private run: number,
    private at: number,
  ) {
    this.settle();
  }

  get value(): Changed {
    return this.key === undefined ? null : (this.delta.values.get(this.key) ?? null);
  }

  advance(): void {
    this.at++;
    this.settle();
  }

  private settle(): void {
    const { runs } = this.delta;
    if (this.at >= runs[this.run].length && this.run + 1 < runs.length) {
      this.run++;
      this.at = 0;
    }
    this.key = this.at < runs[this.run].length ? runs[this.run][this.at] : undefined;
  }
}
