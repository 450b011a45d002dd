// The primitives of every codec. Small byte strings (keys, values, names) are JavaScript strings with one
// byte in each character, because those are cheap to make, compare and keep.
import { DozeError } from './errors.js';

/** A string whose characters are bytes: `buffer.toString('latin1')`. */
export type Bytes = string;

const digitBase = 128;
const maxDigits = 8;

export const malformed = (what: string): DozeError => new DozeError('EIO', `${what} is malformed; run dozefs scrub`);

/** Builds a byte string. `take` empties it, so one Packer serves a whole module. */
export class Packer {
  private buffer = Buffer.allocUnsafeSlow(256);
  length = 0;

  /** A safe integer from 0 up, in base 128, low digits first. */
  uint(value: number): this {
    this.makeRoom(maxDigits);
    let rest = value;
    while (rest >= digitBase) {
      this.buffer[this.length++] = (rest & (digitBase - 1)) | digitBase;
      rest = Math.floor(rest / digitBase);
    }
    this.buffer[this.length++] = rest;
    return this;
  }

  /** An integer within ±2^52, with its sign in the low bit. */
  int(value: number): this {
    return this.uint(value < 0 ? -2 * value - 1 : 2 * value);
  }

  /** A length, then the bytes. */
  bytes(value: Bytes): this {
    this.uint(value.length).makeRoom(value.length);
    const { buffer, length } = this;
    for (let i = 0; i < value.length; i++) buffer[length + i] = value.charCodeAt(i);
    this.length += value.length;
    return this;
  }

  list<T>(items: readonly T[], pack: (item: T) => void): this {
    this.uint(items.length);
    for (const item of items) pack(item);
    return this;
  }

  take(): Bytes {
    const packed = this.buffer.toString('latin1', 0, this.length);
    this.length = 0;
    return packed;
  }

  private makeRoom(bytes: number): void {
    if (this.length + bytes <= this.buffer.length) return;
    const larger = Buffer.allocUnsafeSlow(2 * (this.length + bytes));
    this.buffer.copy(larger, 0, 0, this.length);
    this.buffer = larger;
  }
}

/** Reads what a Packer wrote, and throws EIO naming `what` on anything else. */
export class Unpacker {
  private at = 0;

  constructor(
    private readonly packed: Bytes,
    private readonly what: string,
  ) {}

  get done(): boolean {
    return this.at >= this.packed.length;
  }

  uint(max = Number.MAX_SAFE_INTEGER): number {
    const { packed } = this;
    const end = Math.min(packed.length, this.at + maxDigits);
    for (let at = this.at, value = 0, scale = 1; at < end; scale *= digitBase) {
      const digit = packed.charCodeAt(at++);
      value += (digit & (digitBase - 1)) * scale;
      if (digit >= digitBase) continue;
      if (value > max) break;
      this.at = at;
      return value;
    }
    throw malformed(this.what);
  }

  int(): number {
    const folded = this.uint();
    return folded % 2 ? -(folded + 1) / 2 : folded / 2;
  }

  bytes(): Bytes {
    const length = this.uint();
    if (length > this.packed.length - this.at) throw malformed(this.what);
    return this.packed.slice(this.at, (this.at += length));
  }

  list<T>(unpack: () => T): T[] {
    return Array.from({ length: this.uint(this.packed.length - this.at) }, unpack);
  }
}
