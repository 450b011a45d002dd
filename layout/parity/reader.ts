// Works out a column's bytes from the parity disk and the other columns. Nothing here is verified: the journal's own
// checksums do that.
import { DozeError } from '../base/errors.js';
import { partOf, Spans, type Range, type Span } from '../base/spans.js';
import { blockBytes, ceilToBlock } from '../disk/disk.js';
import { allDone, succeeds, type Priority } from '../disk/drive.js';
import { labelRegionBytes, maxDisks } from '../format/geometry.js';
import type { Chain } from '../pool/chain.js';
import type { Column } from '../pool/column.js';
import type { Link } from '../pool/link.js';
import { ParityFault } from './interrupted.js';
import type { ParityMap } from './map.js';
import { dataOf, type Pending } from './pending.js';

/** An error may be a passing one. A block that parity gives up on loses its protection, so that takes more. */
const tries = { usual: 3, lastBlock: 16 };
/** With so many blocks unreadable in a row, it may be the disk that has gone. */
const maxBadRow = 16;

type Read = (offset: number, into: Buffer) => Promise<void>;

async function patiently(read: () => Promise<void>, count = tries.usual): Promise<void> {
  for (let left = count - 1; left > 0; left--) if (await succeeds(read())) return;
  return read();
}

/** Reads what it can. Returns the rest, which it leaves as zeros, or undefined if the disk does not seem to answer. */
export async function readAround(
  read: Read,
  offset: number,
  into: Buffer,
  answers: () => Promise<boolean>,
): Promise<Spans | undefined> {
  const bad = new Spans();
  let row = 0;
  const readPart = async (range: Range): Promise<void> => {
    const part = partOf(into, offset, range);
    if (row >= maxBadRow) return;
    if (await succeeds(patiently(() => read(range.start, part), part.length > blockBytes ? 1 : tries.lastBlock)))
      return void (row = 0);
    if (part.length === blockBytes) {
      if (++row === maxBadRow && (await answers())) row = 0;
      return (part.fill(0), bad.add(range));
    }
    const middle = range.start + ceilToBlock(part.length / 2);
    await readPart({ start: range.start, end: middle });
    await readPart({ start: middle, end: range.end });
  };
  await readPart({ start: offset, end: offset + into.length });
  return row < maxBadRow ? bad : undefined;
}

/** A buffer into which several reads are XORed as they arrive. */
export class XorSum {
  private queue: Promise<void> = Promise.resolve();

  constructor(
    private readonly chain: Chain,
    readonly buffer: Buffer,
  ) {
    buffer.fill(0);
  }

  add(at: number, blocks: Buffer): Promise<void> {
    return (this.queue = this.queue.then(() => this.chain.host.xor(this.buffer.subarray(at), blocks)));
  }

  addRead(at: number, bytes: number, read: (into: Buffer) => Promise<unknown>): Promise<void> {
    return this.chain.buffers.lend(bytes, (blocks) => read(blocks).then(() => this.add(at, blocks)));
  }
}

export class ParityReader {
  private readonly reads = new Set<Range & { disturbed: boolean }>();

  constructor(
    private readonly chain: Chain,
    readonly link: Link,
    private readonly map: ParityMap,
    private readonly pending: Pending,
  ) {}

  columnOf(key: number): Column | undefined {
    return this.chain.linkOfKey(key)?.columns[key % maxDisks];
  }

  /** From the column's own disk. */
  ofDisk(key: number, priority: Priority): Read {
    return async (offset, into) => {
      const member = this.columnOf(key)?.nearest;
      if (!member) throw new DozeError('EIO', 'Parity cannot make up for two disks');
      await member.drive.read(labelRegionBytes + offset, into, priority).catch((error: unknown) => {
        this.chain.noteFault(member, 'read');
        throw error;
      });
    };
  }

  ofParityDisk(priority: Priority): Read {
    return (offset, into) => this.link.read(offset, into, { priority });
  }

  /** As `readAround`. */
  async aroundDisk(key: number, offset: number, into: Buffer, priority: Priority): Promise<Spans | undefined> {
    const column = this.columnOf(key);
    return column?.nearest && readAround(this.ofDisk(key, priority), offset, into, () => column.answers());
  }

  /** Returns the blocks that cannot be read, and throws if no block can. */
  async aroundParityDisk(offset: number, into: Buffer, priority: Priority): Promise<Spans> {
    const bad = await readAround(this.ofParityDisk(priority), offset, into, () => this.link.columns[0].answers());
    if (!bad) throw new ParityFault('it cannot be read');
    return bad;
  }

  /** What lies there, in any column, is about to be found elsewhere. */
  disturb({ start, end }: Range): void {
    for (const read of this.reads) read.disturbed ||= read.start < end && start < read.end;
  }

  /** Holds nothing up: if the range is disturbed meanwhile, it reads again. */
  async read(key: number, offset: number, into: Buffer, priority: Priority): Promise<void> {
    const read = { start: offset, end: offset + into.length, disturbed: true };
    this.reads.add(read);
    try {
      while (read.disturbed) {
        read.disturbed = false;
        await this.readOnce(key, read, into, priority);
      }
    } finally {
      this.reads.delete(read);
    }
  }

  /** The parts of the parity disk that hold the parity of a range, with neighbours joined. */
  parityOf(range: Range): Span<number>[] {
    const { plan, slotOf } = this.map;
    const places = new Spans<number>();
    for (const [group, part] of plan.byGroup(range)) {
      if (slotOf[group]) places.add(part, plan.startOf(slotOf[group]) - plan.rangeOf(group).start);
    }
    return places.all;
  }

  private async readOnce(key: number, range: Range, into: Buffer, priority: Priority): Promise<void> {
    const { covered, copies } = this.map.shareOf(key);
    const pending = this.pending.of(key);
    const sum = new XorSum(this.chain, into);
    const add = (read: Read, part: Range, shift = 0): Promise<void> =>
      sum.addRead(part.start - range.start, part.end - part.start, (blocks) =>
        patiently(() => read(part.start + shift, blocks)),
      );
    for (const span of pending.within(range)) dataOf(span).copy(into, span.start - range.start);
    const fromParity = this.ofParityDisk(priority);
    const work = copies
      .within(range)
      .flatMap((copy) => pending.outside([copy]).map((part) => add(fromParity, part, copy.value)));
    for (const wanted of covered.within(range)) {
      work.push(...this.parityOf(wanted).map((part) => add(fromParity, part, part.value)));
      for (const [other, share] of this.map.shares) {
        if (other !== key)
          work.push(...share.covered.within(wanted).map((part) => add(this.ofDisk(other, priority), part)));
      }
    }
    await allDone(work);
  }
}

export const shifted = ({ start, end }: Range, by: number): Range => ({ start: start + by, end: end + by });

export const isBlank = (bytes: Buffer): boolean => bytes[0] === 0 && bytes.subarray(1).equals(bytes.subarray(0, -1));
