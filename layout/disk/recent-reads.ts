// What one disk has read lately, for jobs that go over it side by side. A write makes it forget those blocks, so
// reading back always reaches the disk.
import { partOf, Spans, type Range } from '../base/spans.js';
import type { BufferPool } from './buffer-pool.js';

interface Read extends Range {
  /** Undefined if the read failed. */
  readonly blocks: Promise<Buffer | undefined>;
}

export class RecentReads {
  users = 0;
  maxBytes = 0;
  private readonly known = new Spans<Read>();
  private readonly oldestFirst: Read[] = [];
  private bytes = 0;

  constructor(private readonly buffers: BufferPool) {}

  read(offset: number, into: Buffer, fromDisk: (offset: number, into: Buffer) => Promise<void>): Promise<unknown>[] {
    const range = { start: offset, end: offset + into.length };
    const shared = this.known.within(range).map(async (part) => {
      const [blocks, own] = [await part.value.blocks, partOf(into, offset, part)];
      await (blocks ? partOf(blocks, part.value.start, part).copy(own) : fromDisk(part.start, own));
    });
    const fresh = this.known.outside([range]).map((part) => {
      const own = partOf(into, offset, part);
      const copy = fromDisk(part.start, own).then(() => {
        const kept = this.buffers.take(own.length);
        own.copy(kept);
        return kept;
      });
      this.keep({ ...part, blocks: copy.catch(() => void this.forget(part)) });
      return copy;
    });
    return [...shared, ...fresh];
  }

  forget(range: Range): void {
    this.known.remove(range);
  }

  trimTo(bytes: number): void {
    while (this.bytes > bytes) {
      const oldest = this.oldestFirst.shift()!;
      this.bytes -= oldest.end - oldest.start;
      for (const part of this.known.within(oldest)) if (part.value === oldest) this.known.remove(part);
      // Those who share it began to wait earlier, and so have copied it by then.
      void oldest.blocks.then((kept) => kept && this.buffers.give(kept));
    }
  }

  private keep(read: Read): void {
    this.known.add(read, read);
    this.oldestFirst.push(read);
    this.bytes += read.end - read.start;
    this.trimTo(this.maxBytes);
  }
}
