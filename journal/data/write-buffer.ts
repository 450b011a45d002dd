// File data that waits in memory: for each list, sorted pieces that do not overlap. The bytes lie in slabs,
// which are filled front to back and reused when no piece refers to them.
import type { Host } from '../../layout/base/host.js';
import { RangeSet, type Linked } from '../../layout/base/range-set.js';
import { allocateSome } from '../../layout/disk/buffer-pool.js';
import type { Id } from '../api/keys.js';
import type { Unstored } from '../space/budget.js';

const slabBytes = 256 << 10;
/** Bounds the memory of very small writes. */
const maxPieces = 32_768;

interface Slab {
  readonly bytes: Buffer;
  filled: number;
  /** Pieces, and one more while it is being filled. */
  users: number;
}

interface Piece extends Linked<Piece> {
  readonly slab: Slab;
  /** Where `start` lies in the slab. */
  readonly at: number;
  /** Copied into a write that has not landed. It is still the newest version of its bytes. */
  flying: boolean;
}

export class WriteBuffer implements Unstored {
  readonly lists = new Map<Id, BufferedList>();
  bytes = 0;
  pieces = 0;
  flyingBytes = 0;
  /** Since the pool was opened. */
  acceptedBytes = 0;

  private slabsInUse = 0;
  private readonly spare: Slab[] = [];
  private filling: Slab | undefined;

  constructor(
    readonly capacityBytes: number,
    private readonly host: Host,
  ) {}

  /** `share` of the capacity is what this writer may use. */
  hasRoom(bytes: number, share: number): boolean {
    if (this.pieces === 0) return true;
    return this.slabsInUse * slabBytes + bytes <= share * this.capacityBytes && this.pieces < share * maxPieces;
  }

  add(list: Id, offset: number, data: Buffer, oDur: boolean): void {
    let buffered = this.lists.get(list);
    if (!buffered) this.lists.set(list, (buffered = new BufferedList(list, this, this.host.clock.now())));
    buffered.write(offset, data);
    buffered.oDur ||= oDur;
    this.acceptedBytes += data.length;
  }

  /** Bytes have been packed into a write (positive), or that has landed (negative). */
  noteFlying(bytes: number): void {
    this.flyingBytes += bytes;
  }

  /** The slab to fill next, which has room. */
  slab(): Slab {
    if (this.filling && this.filling.filled < slabBytes) return this.filling;
    if (this.filling) this.leave(this.filling);
    this.slabsInUse++;
    if (this.spare.length === 0) {
      for (const bytes of allocateSome(this.host, slabBytes)) this.spare.push({ bytes, filled: 0, users: 0 });
    }
    this.filling = this.spare.pop()!;
    this.filling.filled = 0;
    this.filling.users = 1;
    return this.filling;
  }

  leave(slab: Slab): void {
    if (--slab.users > 0) return;
    this.slabsInUse--;
    this.spare.push(slab);
  }
}

export class BufferedList {
  bytes = 0;
  oDur = false;
  private readonly pieces = new RangeSet<Piece>();

  constructor(
    readonly list: Id,
    private readonly buffer: WriteBuffer,
    /** No byte here that is not being written back is older. */
    public sinceMs: number,
  ) {}

  get end(): number {
    return this.pieces.last?.end ?? 0;
  }

  write(offset: number, data: Buffer): void {
    const { pieces } = this;
    const end = offset + data.length;
    let last = pieces.floor(offset);
    if (last && !last.flying && end <= last.end) {
      data.copy(last.slab.bytes, last.at + offset - last.start);
      return;
    }
    if ((pieces.from(offset, last)?.start ?? end) < end) last = this.remove(offset, end, false);
    for (let start = offset; start < end;) {
      const slab = this.buffer.slab();
      const length = data.copy(slab.bytes, slab.filled, start - offset);
      if (last?.slab === slab && last.end === start && !last.flying && last.at + start - last.start === slab.filled) {
        last.end += length;
      } else {
        last = this.insert({ start, end: start + length, next: undefined, slab, at: slab.filled, flying: false }, last);
      }
      slab.filled += length;
      start += length;
    }
    this.grow(data.length);
  }

  /** The first run of buffered bytes from `from` on, of at most `maxBytes`. */
  runFrom(from: number, maxBytes: number): { start: number; end: number } | undefined {
    let piece = this.pieces.from(from);
    if (!piece) return undefined;
    const start = Math.max(from, piece.start);
    while (piece.end - start < maxBytes && piece.next?.start === piece.end) piece = piece.next;
    return { start, end: Math.min(piece.end, start + maxBytes) };
  }

  /** Copies what is buffered of `from..to`, with `from` going to `at`. */
  copy(from: number, to: number, into: Buffer, at: number): void {
    for (let piece = this.pieces.from(from); piece && piece.start < to; piece = piece.next) {
      const start = Math.max(from, piece.start);
      const inSlab = piece.at - piece.start;
      piece.slab.bytes.copy(into, at + start - from, inSlab + start, inSlab + Math.min(to, piece.end));
    }
  }

  markFlying(from: number, to: number): void {
    for (let piece = this.splitAt(from); piece && piece.start < to; piece = piece.next) {
      if (piece.end > to) this.splitAt(to);
      piece.flying = true;
    }
  }

  /** Drops a range, or only what has not been overwritten since it took off. Returns the last piece before `to`. */
  remove(from: number, to: number, onlyFlying: boolean): Piece | undefined {
    const first = this.splitAt(from);
    let previous = this.pieces.floor(from - 1);
    for (let piece = first; piece && piece.start < to; piece = piece.next) {
      if (piece.end > to) this.splitAt(to);
      if (onlyFlying && !piece.flying) {
        previous = piece;
        continue;
      }
      this.pieces.delete(piece, previous);
      this.grow(piece.start - piece.end);
      this.buffer.pieces--;
      this.buffer.leave(piece.slab);
    }
    return previous;
  }

  private grow(bytes: number): void {
    this.bytes += bytes;
    this.buffer.bytes += bytes;
  }

  private insert(piece: Piece, previous: Piece | undefined): Piece {
    this.pieces.insert(piece, previous);
    piece.slab.users++;
    this.buffer.pieces++;
    return piece;
  }

  /** Makes sure that no piece straddles `offset`, and returns the first from there on. */
  private splitAt(offset: number): Piece | undefined {
    const piece = this.pieces.from(offset);
    if (!piece || piece.start >= offset) return piece;
    const { end, slab, flying } = piece;
    piece.end = offset;
    return this.insert(
      { start: offset, end, next: undefined, slab, at: piece.at + offset - piece.start, flying },
      piece,
    );
  }
}
