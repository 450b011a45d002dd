// Changes to the index that no checkpoint holds yet, in key order. Null marks a deleted key.
import type { Bytes } from '../../layout/base/packing.js';
import { partitionPoint } from '../../layout/base/search.js';
import { SortedRuns, type Run } from '../../layout/base/sorted-runs.js';
import type { Changed } from '../api/logical-disk.js';

/** Walks keys upward. `key` is undefined past the end. */
export interface Cursor {
  readonly key: Bytes | undefined;
  readonly value: Changed;
  advance(): void;
}

export class Delta {
  /** Of the keys and values that are not deleted. */
  bytes = 0;
  readonly values = new Map<Bytes, Changed>();
  private readonly order = new SortedRuns<Bytes, undefined>();

  get keys(): Bytes[] {
    return this.order.runs.flatMap((run) => run.keys);
  }

  set(key: Bytes, value: Changed): void {
    const old = this.values.get(key);
    this.values.set(key, value);
    if (value !== null) this.bytes += key.length + value.length;
    if (old === undefined) this.order.insert(key, undefined);
    else if (old !== null) this.bytes -= key.length + old.length;
  }

  cursor(from: Bytes): Cursor {
    const { runs } = this.order;
    const run = this.order.runOf(from);
    const { keys } = runs[run];
    return new DeltaCursor(
      this.values,
      runs,
      run,
      partitionPoint(keys.length, (nth) => keys[nth] < from),
    );
  }
}

class DeltaCursor implements Cursor {
  key: Bytes | undefined;

  constructor(
    private readonly values: ReadonlyMap<Bytes, Changed>,
    private readonly runs: readonly Run<Bytes, undefined>[],
    private run: number,
    private at: number,
  ) {
    this.settle();
  }

  get value(): Changed {
    return this.key === undefined ? null : (this.values.get(this.key) ?? null);
  }

  advance(): void {
    this.at++;
    this.settle();
  }

  private settle(): void {
    const { runs } = this;
    if (this.at >= runs[this.run].keys.length && this.run + 1 < runs.length) {
      this.run++;
      this.at = 0;
    }
    this.key = this.at < runs[this.run].keys.length ? runs[this.run].keys[this.at] : undefined;
  }
}
