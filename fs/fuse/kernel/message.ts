// A buffer that holds one request and then, in its place, the reply: read the fields in order, then put them.
// The two headers have the request's id at the same offset, so it is never copied.
// Fields are little-endian, as on every machine that the addon is built for.
import type { Bytes } from '../../../layout/base/packing.js';
import { isSnapshotFolder } from '../../base/inos.js';
import type { Ino, Requester } from '../../base/types.js';
import { groupsOf, mayKeepSetId } from './credentials.js';
import { inHeaderBytes, outHeaderBytes, type Opcode } from './protocol.js';

const wordValues = 2 ** 32;
/** V8 boxes a product with so large a factor even if it is small, and then every inode number would be boxed. */
const join = (low: number, high: number): number => (high === 0 ? low : low + high * wordValues);

export class Message implements Requester {
  opcode = 0 as Opcode;
  /** Exact only in the answer to a notification, where it is a number that we chose. */
  unique = 0;
  ino = 0 as Ino;
  uid = 0;
  gid = 0;
  /** Of the calling thread. */
  pid = 0;
  /** The most that the reply may hold, for requests that say so. */
  wantedBytes = 0;

  /** The names in the reply come and go unknown to the kernel. */
  isFleeting = false;
  private readonly view: DataView;
  private at = 0;
  // Transfers tend to repeat one size, so the last view of each kind is kept.
  private lastData: Buffer;
  private lastRoom: Buffer;

  constructor(readonly buffer: Buffer) {
    this.view = new DataView(buffer.buffer, buffer.byteOffset, buffer.length);
    this.lastData = this.lastRoom = buffer;
  }

  /** Decodes the header of the request that has just been read. */
  beginRequest(): void {
    this.at = 0;
    this.opcode = this.skip(4).u32();
    this.unique = this.u64();
    this.ino = this.u64() as Ino;
    this.uid = this.u32();
    this.gid = this.u32();
    this.pid = this.u32();
    this.isFleeting = isSnapshotFolder(this.ino);
    this.at = inHeaderBytes;
  }

  mayKeepSetId(): boolean {
    return this.uid === 0 && mayKeepSetId(this.pid);
  }

  isInGroup(gid: number): boolean {
    return gid === this.gid || groupsOf(this.pid).includes(gid);
  }

  skip(bytes: number): this {
    this.at += bytes;
    return this;
  }

  u32(): number {
    this.at += 4;
    return this.view.getUint32(this.at - 4, true);
  }

  /** Rounded past 2^53, which is beyond every limit of the filesystem. */
  u64(): number {
    return join(this.u32(), this.u32());
  }

  i64(): number {
    return join(this.u32(), this.u32() | 0);
  }

  bytes(length: number): Bytes {
    return this.buffer.toString('latin1', this.at, (this.at += length));
  }

  /** Up to and past a NUL. */
  name(): Bytes {
    let end = this.at;
    while (this.buffer[end]) end++;
    const name = this.bytes(end - this.at);
    this.at++;
    return name;
  }

  /** The next bytes of the request, not copied. */
  data(length: number): Buffer {
    return (this.lastData = this.viewOf(this.lastData, this.at, length));
  }

  /** Where the reply's payload goes. */
  room(length: number): Buffer {
    return (this.lastRoom = this.viewOf(this.lastRoom, outHeaderBytes, length));
  }

  beginReply(): void {
    this.at = outHeaderBytes;
  }

  get payloadBytes(): number {
    return this.at - outHeaderBytes;
  }

  putU16(value: number): this {
    this.view.setUint16(this.at, value, true);
    return this.skip(2);
  }

  putU32(value: number): this {
    this.view.setUint32(this.at, value, true);
    return this.skip(4);
  }

  /** Signed or not. */
  put64(value: number): this {
    return this.putU32(value).putU32(Math.floor(value / wordValues));
  }

  putBytes(value: Bytes): this {
    return this.skip(this.buffer.write(value, this.at, 'latin1'));
  }

  putZeros(count: number): this {
    for (let left = count; left > 0; left--) this.buffer[this.at++] = 0;
    return this;
  }

  /** Fills in the header and returns the length. `status` is 0, a negated errno, or a notification's code. */
  endReply(status: number): number {
    const length = status < 0 ? outHeaderBytes : this.at;
    this.at = 0;
    this.putU32(length).putU32(status);
    return length;
  }

  private viewOf(last: Buffer, start: number, length: number): Buffer {
    const same = last.length === length && last.byteOffset === this.buffer.byteOffset + start;
    return same ? last : this.buffer.subarray(start, start + length);
  }
}
