// The outer form of a stream: a greeting, then frames of bounded size. Each frame's sum goes on from the last one's.
import { DozeError } from '../../layout/base/errors.js';
import { Bytes } from '../../layout/base/packing.js';
import { crc32c } from '../../native/addon.js';

const greeting = Buffer.from('dozefs stream 1\n');
const versionAt = 'dozefs stream '.length;
export const maxPartBytes = 1 << 20;
const [sumAt, headerBytes] = [8, 12];

export interface Frame {
  readonly records: Bytes;
  readonly data: Buffer;
}

const sumOf = (parts: Buffer[], seed: number): number => parts.reduce((sum, it) => crc32c(it, 0, it.length, sum), seed);

export class FrameWriter {
  private sum: number | undefined;

  encode({ records, data }: Frame): Buffer {
    const [header, text] = [Buffer.alloc(headerBytes), Buffer.from(records, 'latin1')];
    const first = this.sum === undefined ? [greeting] : [];
    header.writeUInt32LE(records.length);
    header.writeUInt32LE(data.length, 4);
    header.writeUInt32LE((this.sum = sumOf([header.subarray(0, sumAt), text, data], this.sum ?? 0)), sumAt);
    return Buffer.concat([...first, header, text, data]);
  }
}

export class FrameReader {
  private sum = 0;
  private takenBytes = 0;
  private rest: Buffer = Buffer.alloc(0);

  constructor(private readonly input: AsyncIterator<Buffer>) {}

  async next(): Promise<Frame> {
    if (this.takenBytes === 0) await this.greet();
    const at = this.takenBytes;
    const corrupt = (): DozeError => new DozeError('EBADMSG', `the stream is corrupt after byte ${at}`);
    const header = await this.take(headerBytes);
    const [recordBytes, dataBytes] = [header.readUInt32LE(), header.readUInt32LE(4)];
    if (Math.max(recordBytes, dataBytes) > maxPartBytes) throw corrupt();
    const body = await this.take(recordBytes + dataBytes);
    this.sum = sumOf([header.subarray(0, sumAt), body], this.sum);
    if (this.sum !== header.readUInt32LE(sumAt)) throw corrupt();
    return { records: body.toString('latin1', 0, recordBytes), data: body.subarray(recordBytes) };
  }

  async requireEnd(): Promise<void> {
    if (await this.refill())
      throw new DozeError('EBADMSG', 'more follows the end of the stream; receive one at a time');
  }

  private async greet(): Promise<void> {
    if (!(await this.refill())) throw new DozeError('EBADMSG', 'the stream is empty');
    const found = await this.take(greeting.length);
    if (found.equals(greeting)) return;
    const isNewer =
      found.subarray(0, versionAt).equals(greeting.subarray(0, versionAt)) &&
      /^\d+\n?$/.test(found.toString('latin1', versionAt));
    throw new DozeError(
      'EBADMSG',
      isNewer ? 'the stream is of a newer dozefs; upgrade this one' : 'that is not a stream from dozefs send',
    );
  }

  private async take(bytes: number): Promise<Buffer> {
    const taken = Buffer.allocUnsafe(bytes);
    for (let filled = 0; filled < bytes;) {
      if (!(await this.refill()))
        throw new DozeError('EBADMSG', `the stream is cut short after ${this.takenBytes + filled} bytes`);
      const count = this.rest.copy(taken, filled);
      this.rest = this.rest.subarray(count);
      filled += count;
    }
    this.takenBytes += bytes;
    return taken;
  }

  /** A connection that breaks ends the stream. */
  private async refill(): Promise<boolean> {
    while (this.rest.length === 0) {
      const next = await this.input.next().catch(() => undefined);
      if (!next || next.done) return false;
      this.rest = next.value;
    }
    return true;
  }
}
