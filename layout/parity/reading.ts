// Reads the disks of parity's groups, round their bad sectors. Nothing here is verified.
import { DozeError } from '../base/errors.js';
import { partOf, Spans, type Range } from '../base/spans.js';
import { blockBytes, ceilToBlock } from '../disk/disk.js';
import { allDone, succeeds, type Priority } from '../disk/drive.js';
import { labelRegionBytes } from '../format/geometry.js';
import type { Member } from '../members/roster.js';
import type { Chain } from '../pool/chain.js';
import type { Column } from '../pool/column.js';
import type { Link } from '../pool/link.js';
import { ParityFault } from './interrupted.js';

/** An error may be a passing one. A block that parity gives up on loses its protection, so that takes more. */
const tries = { usual: 3, lastBlock: 16 };
/** With so many blocks unreadable in a row, it may be the disk that has gone. */
const maxBadRow = 16;

export type Read = (offset: number, into: Buffer) => Promise<void>;

export async function patiently(read: () => Promise<void>, count = tries.usual): Promise<void> {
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

/** From a column's own disk. */
export const readerOf =
  (chain: Chain, column: Column | undefined, priority: Priority): Read =>
  async (offset, into) => {
    const member = column?.nearest;
    if (!member) throw new DozeError('EIO', 'A disk that parity needs is missing');
    await member.drive.read(labelRegionBytes + offset, into, priority).catch((error: unknown) => {
      chain.noteFault(member, 'read');
      throw error;
    });
  };

/** As `readAround`, for a data column. */
export async function aroundDisk(chain: Chain, key: number, offset: number, into: Buffer, priority: Priority) {
  const column = chain.columnOfKey(key);
  return column?.nearest && readAround(readerOf(chain, column, priority), offset, into, () => column.answers());
}

/** Returns the blocks that cannot be read, and throws if no block can. */
export async function aroundParityDisk(link: Link, offset: number, into: Buffer, priority: Priority): Promise<Spans> {
  const read: Read = (at, part) => link.read(at, part, { priority });
  const bad = await readAround(read, offset, into, () => link.columns[0].answers());
  if (!bad) throw new ParityFault('it cannot be read');
  return bad;
}

/** A buffer into which multiples of several reads are XORed as they arrive. */
export class XorSum {
  private queue: Promise<void> = Promise.resolve();

  constructor(
    private readonly chain: Chain,
    readonly buffer: Buffer,
  ) {
    buffer.fill(0);
  }

  add(at: number, blocks: Buffer, factor: number): Promise<void> {
    return (this.queue = this.queue.then(() => this.chain.host.xor(this.buffer.subarray(at), blocks, factor)));
  }

  addRead(at: number, bytes: number, factor: number, read: (into: Buffer) => Promise<unknown>): Promise<void> {
    return this.chain.buffers.lend(bytes, (blocks) => read(blocks).then(() => this.add(at, blocks, factor)));
  }
}

export const shifted = ({ start, end }: Range, by: number): Range => ({ start: start + by, end: end + by });

export const isBlank = (bytes: Buffer): boolean => bytes[0] === 0 && bytes.subarray(1).equals(bytes.subarray(0, -1));

/** While `work` runs, what one part of it has just read from these disks serves the others too. */
export function sharingReads(
  chain: Chain,
  members: readonly Member[],
  bytes: number,
  work: () => Promise<void>,
): Promise<void> {
  const ends = members.map(({ drive }) => drive.shareReads(bytes, chain.buffers));
  return work().finally(() => ends.forEach((end) => end()));
}

/** Two at a time, in order, which keeps a disk streaming. */
export function inPairs<T>(items: T[], work: (item: T) => Promise<void>): Promise<void> {
  const rest = items.values();
  const worker = async (): Promise<void> => {
    for (const item of rest) await work(item);
  };
  return allDone([worker(), worker()]);
}
