// File data that waits in memory: for each list, sorted pieces that do not overlap. The bytes lie in slabs,
// which are filled front to back and reused when no piece refers to them.
import type { Id } from './keys.js';
import { partitionPoint } from './search.js';

const slabBytes = 256 << 10;
/** Bounds the memory of very small writes. */
const maxPieces = 32_768;

interface Slab {
  readonly bytes: Buffer;
  filled: number;
  /** Pieces, and one more while it is being filled. */
  users: number;
}

interface Piece {
  start: number;
  end: number;
  readonly slab: Slab;
  /** Where `start` lies in the slab. */
  at: number;
  /** Copied into a write that has not landed. It is still the newest version of its bytes. */
  flying: boolean;
}

export class WriteBuffer {
  readonly lists = new Map<Id, BufferedList>();
  bytes = 0;
  pieces = 0;

  private slabsInUse = 0;
  private readonly spare: Slab[] = [];
  private filling: Slab | undefined;

  constructor(readonly capacityBytes: number) {}

  /** `share` of the capacity is what this writer may use. */
  hasRoom(bytes: number, share: number): boolean {
    if (this.pieces === 0) return true;
    return this.slabsInUse * slabBytes + bytes <= share * this.capacityBytes && this.pieces < share * maxPieces;
  }

  /** The slab to fill next, which has room. */
  slab(): Slab {
    if (this.filling && this.filling.filled < slabBytes) return this.filling;
    if (this.filling) this.leave(this.filling);
    this.slabsInUse++;
    this.filling = this.spare.pop() ?? { bytes: Buffer.allocUnsafeSlow(slabBytes), filled: 0, users: 0 };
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
  private readonly pieces: Piece[] = [];

  constructor(
    readonly list: Id,
    private readonly buffer: WriteBuffer,
    /** No byte here that is not being written back is older. */
    public sinceMs: number,
  ) {}

  get end(): number {
    return this.pieces.length > 0 ? this.pieces[this.pieces.length - 1].end : 0;
  }

  write(offset: number, data: Buffer): void {
    const end = offset + data.length;
    const around = this.pieces.at(this.firstAfter(offset));
    if (around && !around.flying && around.start <= offset && end <= around.end) {
      data.copy(around.slab.bytes, around.at + offset - around.start);
      return;
    }
    let position = around && around.start < end ? this.remove(offset, end, false) : this.firstAfter(offset);
    for (let start = offset; start < end;) {
      const slab = this.buffer.slab();
      const length = data.copy(slab.bytes, slab.filled, start - offset);
      const last = position > 0 ? this.pieces[position - 1] : undefined;
      if (last?.slab === slab && last.end === start && !last.flying && last.at + start - last.start === slab.filled) {
        last.end += length;
      } else {
        this.insert(position++, { start, end: start + length, slab, at: slab.filled, flying: false });
      }
      slab.filled += length;
      start += length;
    }
    this.grow(data.length);
  }

  /** The first run of buffered bytes from `from` on, of at most `maxBytes`. */
  runFrom(from: number, maxBytes: number): { start: number; end: number } | undefined {
    let position = this.firstAfter(from);
    if (position === this.pieces.length) return undefined;
    const start = Math.max(from, this.pieces[position].start);
    let { end } = this.pieces[position];
    while (end - start < maxBytes && this.pieces.at(++position)?.start === end) end = this.pieces[position].end;
    return { start, end: Math.min(end, start + maxBytes) };
  }

  /** Copies what is buffered of `from..to`, with `from` going to `at`. */
  copy(from: number, to: number, into: Buffer, at: number): void {
    for (let position = this.firstAfter(from); position < this.pieces.length; position++) {
      const piece = this.pieces[position];
      if (piece.start >= to) return;
      const start = Math.max(from, piece.start);
      const inSlab = piece.at - piece.start;
      piece.slab.bytes.copy(into, at + start - from, inSlab + start, inSlab + Math.min(to, piece.end));
    }
  }

  markFlying(from: number, to: number): void {
    for (let position = this.splitAt(from), end = this.splitAt(to); position < end; position++) {
      this.pieces[position].flying = true;
    }
  }

  /** Drops a range, or only what has not been overwritten since it took off. Returns where the range was. */
  remove(from: number, to: number, onlyFlying: boolean): number {
    const first = this.splitAt(from);
    const end = this.splitAt(to);
    let kept = first;
    for (let position = first; position < end; position++) {
      const piece = this.pieces[position];
      if (onlyFlying && !piece.flying) {
        this.pieces[kept++] = piece;
        continue;
      }
      this.grow(piece.start - piece.end);
      this.buffer.pieces--;
      this.buffer.leave(piece.slab);
    }
    this.pieces.splice(kept, end - kept);
    return first;
  }

  private grow(bytes: number): void {
    this.bytes += bytes;
    this.buffer.bytes += bytes;
  }

  private insert(position: number, piece: Piece): void {
    if (position === this.pieces.length) this.pieces.push(piece);
    else this.pieces.splice(position, 0, piece);
    piece.slab.users++;
    this.buffer.pieces++;
  }

  /** The position of the first piece that ends after `offset`. */
  private firstAfter(offset: number): number {
    const { pieces } = this;
    return offset >= this.end ? pieces.length : partitionPoint(pieces.length, (nth) => pieces[nth].end <= offset);
  }

  /** Makes sure that no piece straddles `offset`, and returns the position of the first from there on. */
  private splitAt(offset: number): number {
    const position = this.firstAfter(offset);
    const piece = this.pieces.at(position);
    if (!piece || piece.start >= offset) return position;
    const { end, slab, flying } = piece;
    this.insert(position + 1, { start: offset, end, slab, at: piece.at + offset - piece.start, flying });
    piece.end = offset;
    return position + 1;
  }
}
