// What has been written to the data disks, and is not on the parity disk yet. Most of a stream waits here until it
// can join its groups, and so never needs a plain copy.
import { partOf, Spans, type Range, type Span } from '../base/spans.js';
import type { BufferPool } from '../disk/buffer-pool.js';

/** One write's bytes. */
export interface Written {
  readonly buffer: Buffer;
  readonly start: number;
  /** Its bytes that are pending, and one for each holder. */
  uses: number;
}

export class Pending {
  bytes = 0;
  private readonly byColumn = new Map<number, Spans<Written>>();

  constructor(private readonly buffers: BufferPool) {}

  get keys(): number[] {
    return [...this.byColumn.keys()].filter((key) => this.of(key).count > 0);
  }

  of(key: number): Spans<Written> {
    let spans = this.byColumn.get(key);
    if (!spans) this.byColumn.set(key, (spans = new Spans()));
    return spans;
  }

  add(key: number, start: number, data: Buffer): Span<Written> {
    const span = {
      start,
      end: start + data.length,
      value: { buffer: this.buffers.take(data.length), start, uses: data.length },
    };
    data.copy(span.value.buffer);
    this.remove(key, span);
    this.of(key).add(span, span.value);
    this.bytes += data.length;
    return span;
  }

  remove(key: number, range: Range): void {
    for (const { start, end, value } of this.of(key).remove(range)) {
      this.bytes -= end - start;
      this.letGo(value, end - start);
    }
  }

  /** What is left of a span, which may have died or been joined since. */
  stillOf(key: number, span: Span<Written>): Span<Written>[] {
    return this.of(key)
      .within(span)
      .filter(({ value }) => value === span.value);
  }

  /** Keeps the bytes of some spans. Returns the function that lets them go. */
  hold(spans: readonly Span<Written>[]): () => void {
    for (const { value } of spans) value.uses++;
    return () => spans.forEach(({ value }) => this.letGo(value, 1));
  }

  private letGo(piece: Written, uses: number): void {
    if ((piece.uses -= uses) === 0) this.buffers.give(piece.buffer);
  }
}

export const dataOf = (span: Span<Written>): Buffer => partOf(span.value.buffer, span.value.start, span);
