// Reads the records in one log, for recovery. Any copy on any side of a mirror will do.
import type { Bytes } from '../../layout/base/packing.js';
import type { BufferPool } from '../../layout/disk/buffer-pool.js';
import { blockBytes } from '../../layout/disk/disk.js';
import type { Envelopes } from '../../layout/format/envelope.js';
import { addressOf } from '../../layout/format/geometry.js';
import type { Log } from '../../layout/pool/areas.js';
import type { Link } from '../../layout/pool/link.js';
import type { Side } from '../../layout/pool/sides.js';
import { decodeBlobHeader } from '../format/blob.js';
import { headerCopies, overflowCopies } from '../format/copies.js';
import {
  decodeHeader,
  decodeOverflow,
  headersBytes,
  recordBytesOf,
  recordMagic,
  type RecordHeader,
} from '../format/record.js';

/** Most logs have no new record, so the first read is short. */
const probeBytes = 64 << 10;
const windowBytes = 2 << 20;

export interface FoundRecord {
  readonly header: RecordHeader;
  readonly log: Log;
  /** In the link. */
  readonly offset: number;
  /** Undefined if both copies are bad. */
  readonly metadata: Bytes | undefined;
}

/** Of two records for one place or number, the later epoch wrote its own because it had given up the other. */
export const newerFirst = (a: RecordHeader, b: RecordHeader): number => b.epoch - a.epoch || b.sequence - a.sequence;

export class LogProbe {
  /** Where no copy of a header, or of some metadata, could be read. That shows neither a tear nor the end of the log. */
  readonly blindSpots: number[] = [];

  private readonly unreadable = new Set<number>();
  private window = { start: 0, end: 0, sides: [] as (Buffer | undefined)[] };
  private at: number;
  private readonly end: number;

  constructor(
    private readonly link: Link,
    private readonly log: Log,
    private readonly envelopes: Envelopes,
    /** Tells a record that counts from a stale one. */
    private readonly current: (header: RecordHeader) => boolean,
  ) {
    this.at = log.start + log.cursor;
    this.end = log.start + link.geometry.logBytes;
  }

  /** The unbroken run of records from the cursor on. */
  async records(): Promise<FoundRecord[]> {
    const found: FoundRecord[] = [];
    for (let header; (header = await this.headerAt(this.at, found.length === 0 ? probeBytes : windowBytes));) {
      found.push({ header, log: this.log, offset: this.at, metadata: await this.metadataOf(header, this.at) });
      this.at += recordBytesOf(header);
    }
    if (this.at + headersBytes <= this.end) this.noteIfUnreadable(headerCopies(this.at));
    return found;
  }

  /** Writing makes a bad sector readable, so that the next recovery does not take it for a new loss. */
  async blankEnd(buffers: BufferPool): Promise<void> {
    if (this.at + headersBytes > this.end) return;
    await buffers.lend(headersBytes, (blocks) => this.link.write(this.at, blocks.fill(0), 'commit'));
  }

  /** The run ends at what looks like a record with no good header, rather than at blank or stale blocks. */
  async endsInDamage(): Promise<boolean> {
    const { at, envelopes, link } = this;
    if (at + headersBytes >= this.end) return false;
    const copiesAt = (offset: number): Promise<Buffer[]> => this.copiesOf(offset, blockBytes, probeBytes);
    const headers = [...(await copiesAt(at)), ...(await copiesAt(at + blockBytes))];
    if (headers.some((block) => envelopes.open(recordMagic, block))) return false;
    if (headers.length < 2 || headers.some((block) => envelopes.claimedBytes(recordMagic, block))) return true;
    const data = at + headersBytes;
    return (await copiesAt(data)).some((block) => decodeBlobHeader(block, addressOf(link.number, data)));
  }

  /** Headers past the end of that run, which a damaged one would have hidden. `far` looks beyond what was read. */
  async strays(far: boolean): Promise<RecordHeader[]> {
    const found: RecordHeader[] = [];
    const end = far ? this.end : this.window.end - blockBytes;
    for (let at = this.at + headersBytes; at < end; at += blockBytes) {
      const header = await this.headerAt(at, windowBytes);
      if (header) found.push(header);
    }
    return found;
  }

  private async headerAt(offset: number, readBytes: number): Promise<RecordHeader | undefined> {
    if (offset + headersBytes > this.end) return undefined;
    const headers: RecordHeader[] = [];
    for (const at of headerCopies(offset)) {
      for (const block of await this.copiesOf(at, blockBytes, readBytes)) {
        const header = decodeHeader(block, this.envelopes);
        const placed = header?.address === addressOf(this.link.number, offset);
        if (placed && offset + recordBytesOf(header) <= this.end && this.current(header)) headers.push(header);
      }
    }
    return headers.sort(newerFirst)[0];
  }

  private async metadataOf(header: RecordHeader, offset: number): Promise<Bytes | undefined> {
    if (header.overflowBytes === 0) return header.inline;
    const places = overflowCopies(offset, header);
    for (const at of places) {
      for (const copy of await this.copiesOf(at, header.overflowBytes, windowBytes)) {
        const overflow = decodeOverflow(copy, header, this.envelopes);
        if (overflow !== undefined) return header.inline + overflow;
      }
    }
    this.noteIfUnreadable(places);
    return undefined;
  }

  private noteIfUnreadable(copies: number[]): void {
    if (copies.every((offset) => this.unreadable.has(offset))) this.blindSpots.push(copies[0]);
  }

  private async copiesOf(offset: number, bytes: number, readBytes: number): Promise<Buffer[]> {
    const { link } = this;
    const { allSides } = link;
    const read = (start: number, length: number, side: Side): Promise<Buffer | undefined> =>
      this.link.readBytes(start, length, { priority: 'caller', side });
    if (offset < this.window.start || offset + bytes > this.window.end) {
      const end = Math.min(this.end, offset + Math.max(bytes, readBytes));
      const sides = await Promise.all(allSides.map((side) => read(offset, end - offset, side)));
      this.window = { start: offset, end, sides };
    }
    const from = offset - this.window.start;
    const copies: Buffer[] = [];
    for (const [side, window] of this.window.sides.entries()) {
      // One bad sector fails the read of a whole window.
      const copy = window?.subarray(from, from + bytes) ?? (await read(offset, bytes, allSides[side]));
      if (copy) copies.push(copy);
    }
    if (copies.length === 0) this.unreadable.add(offset);
    return copies;
  }
}
