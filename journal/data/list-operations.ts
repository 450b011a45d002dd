// The client's ARU, which can also write and cut lists. Those operations are kept in order, and meet the extents
// only when it ends, as in section 4 of the ARU paper.
import { DozeError } from '../../layout/base/errors.js';
import { Wait, type MaybePromise } from '../api/attempt.js';
import type { Id } from '../api/keys.js';
import { maxListBytes, type Aru, type ListState, type Manner, type Need } from '../api/logical-disk.js';
import type { Committer } from '../commit/committer.js';
import { blobBytesFor, maxBlobDataBytes, type BlobPack } from '../format/blob.js';
import { lostLane, piecesIn, wholeOf, type Piece } from '../format/extent.js';
import { nextStart, piecesSeenBy } from '../format/kept.js';
import { maxAruDataBytesOf } from '../space/log-policy.js';
import { extentsPerStep, OpenAru, type Arus } from './aru.js';
import type { Cuts } from './cuts.js';
import type { ListReader } from './list-reader.js';
import { addHolders, shared } from './shares.js';
import type { Writeback } from './writeback.js';

/** Each takes three entries, and may split others. */
const piecesPerClone = 32;
/** Of a snapshot's list, whose pieces cannot be counted beforehand. */
const pastBytesPerClone = 32 << 20;

/** A write if it has data, else a cut. */
interface ListOperation {
  readonly list: Id;
  readonly from: number;
  readonly to: number;
  readonly data?: Buffer;
}

/** Shows the operations over bytes that were read from `offset`. */
function overlayOperations(operations: ListOperation[], offset: number, into: Buffer): void {
  for (const { from, to, data } of operations) {
    const start = Math.max(from, offset);
    const end = Math.min(to, offset + into.length);
    if (start >= end) continue;
    if (data) data.copy(into, start - offset, start - from, end - from);
    else into.fill(0, start - offset, end - offset);
  }
}

class ListAru extends OpenAru implements Aru {
  private readonly operations: ListOperation[] = [];

  constructor(
    arus: Arus,
    need: Need,
    manner: Manner | undefined,
    private readonly lists: ListArus,
  ) {
    super(arus, need, manner);
  }

  read(list: Id, offset: number, into: Buffer): MaybePromise<void> {
    const operations = this.operations.filter((operation) => operation.list === list);
    const reading = this.lists.reader.read(list, offset, into);
    const overlay = (): void => overlayOperations(operations, offset, into);
    return reading ? reading.then(overlay) : overlay();
  }

  write(list: Id, offset: number, data: Buffer): void {
    if (offset + data.length > maxListBytes) throw new DozeError('EFBIG', 'A file ends at 4 PiB at most');
    if (data.length > 0)
      this.operations.push({ list, from: offset, to: offset + data.length, data: Buffer.from(data) });
  }

  cut(list: Id, from: number, to: number): void {
    if (from < Math.min(to, maxListBytes)) this.operations.push({ list, from, to: Math.min(to, maxListBytes) });
  }

  clone({ list: source, snapshot }: ListState, from: number, list: Id, to: number, length: number): number {
    for (const it of snapshot ? [list] : [list, source]) this.lists.requireSettled(it);
    const piecesUpTo = (end: number): Piece[] =>
      snapshot ? piecesSeenBy(this, snapshot, source, from, end) : piecesIn(this, source, from, end, piecesPerClone);
    const far = Math.min(from + length, snapshot ? nextStart(this, source, from) + pastBytesPerClone : Infinity);
    const most = Math.min(far, piecesUpTo(far).at(piecesPerClone - 1)?.end ?? far) - from;
    const { bytes, reached } = this.punch(list, to, to + most, extentsPerStep);
    const [end, lane] = [from + reached - to, this.arus.snapshots.allocateId(0)];
    let addedBytes = -bytes;
    for (const piece of piecesUpTo(end)) {
      const reference = shared(this, piece, from, end, lane);
      if (reference.lane === lostLane)
        throw new DozeError('EIO', 'this part of the snapshot was given up with its disk');
      addHolders(this, reference, 1);
      const [start, stop] = [reference.start + to - from, reference.end + to - from];
      this.insert({ ...reference, list, start, end: stop, shift: reference.shift + from - to, kept: undefined });
      addedBytes += stop - start;
    }
    this.tellOwner(list, addedBytes, reached);
    return reached - to;
  }

  override end(): void {
    if (this.operations.length === 0) return super.end();
    const pack = this.lists.prepare(this.operations);
    const filled = pack?.filled ?? 0;
    try {
      super.end(() => this.lists.resolve(this, this.operations, pack));
    } catch (thrown) {
      // The open record must be as it was.
      if (pack) pack.filled = filled;
      throw thrown;
    }
  }
}

/** Whoever can empty a log. */
export interface LogRoom {
  makeRoom(): Promise<void>;
}

export class ListArus {
  constructor(
    private readonly arus: Arus,
    readonly reader: ListReader,
    private readonly writeback: Writeback,
    private readonly cuts: Cuts,
    private readonly committer: Committer,
    private readonly logRoom: LogRoom,
  ) {}

  begin(need: Need, manner?: Manner): Aru {
    return new ListAru(this.arus, need, manner, this);
  }

  /** May wait. */
  requireSettled(list: Id): void {
    this.writeback.requireLanded(list);
    this.cuts.requireDone(list);
  }

  /** Returns the part of the open record that takes the data, if there is any. May wait. */
  prepare(operations: ListOperation[]): BlobPack | undefined {
    const { committer } = this;
    const { lifecycle } = this.arus;
    lifecycle.requireWritable();
    let bytes = 0;
    let packedBytes = 0;
    for (const { list, data } of operations) {
      this.requireSettled(list);
      for (let left = data?.length ?? 0; left > 0; left -= maxBlobDataBytes) {
        bytes += Math.min(left, maxBlobDataBytes);
        packedBytes += blobBytesFor(Math.min(left, maxBlobDataBytes), lifecycle.chain.isSealed);
      }
    }
    if (bytes === 0) return undefined;
    const maxBytes = maxAruDataBytesOf(lifecycle.chain);
    if (bytes > maxBytes || packedBytes > committer.dataRoom(lifecycle.chain.head.geometry.logBytes)) {
      throw new DozeError('EFBIG', `One atomic group can write ${maxBytes} bytes; write a file, then rename it`);
    }
    const pack = committer.dataPack(packedBytes);
    if (!pack) throw new Wait(this.logRoom.makeRoom());
    return pack;
  }

  resolve(aru: OpenAru, operations: ListOperation[], pack: BlobPack | undefined): void {
    const deferred = new Set<Id>();
    operations.forEach((operation, nth) => {
      if (pack && operation.data) this.resolveWrite(aru, operation, operation.data, pack);
      else this.resolveCut(aru, operation, operations.slice(nth + 1), deferred);
      aru.onEnd(() => this.writeback.discard(operation.list, operation.from, operation.to));
    });
  }

  private resolveWrite(aru: OpenAru, { list, from, to }: ListOperation, data: Buffer, pack: BlobPack) {
    const replaced = aru.punch(list, from, to, Infinity).bytes;
    for (let at = 0; at < data.length; at += maxBlobDataBytes) {
      const part = data.subarray(at, at + maxBlobDataBytes);
      const blob = pack.add({ list, offset: from + at, length: part.length }, (into, where) => part.copy(into, where));
      aru.insert(wholeOf(blob, false));
    }
    aru.tellOwner(list, data.length - replaced, to);
    aru.onEnd(() => this.writeback.noteLogged(list, data.length));
  }

  private resolveCut(aru: OpenAru, cut: ListOperation, rest: ListOperation[], deferred: Set<Id>): void {
    const { list, from, to } = cut;
    // Only what no later operation touches can be left to the background.
    const laterEnd = Math.min(to, Math.max(from, ...rest.filter((it) => it.list === list).map((it) => it.to)));
    const first = aru.punch(list, from, laterEnd, Infinity);
    // A list has one unfinished cut at most.
    const second = aru.punch(list, laterEnd, to, deferred.has(list) ? Infinity : extentsPerStep);
    if (second.reached < to) {
      this.cuts.defer(aru, list, second.reached, to);
      deferred.add(list);
    }
    if (first.bytes + second.bytes > 0) aru.tellOwner(list, -first.bytes - second.bytes, 0);
  }
}
