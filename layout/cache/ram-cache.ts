// Blocks of the pool, in lines of a fixed arena. What it returns is verified by the caller, as a disk's bytes are.
// A new line is on probation, and is kept only if it is used again a while later, so a scan cannot push out
// the lines that are in steady use.
import type { Host } from '../base/host.js';
import { blockBytes } from '../disk/disk.js';
import type { Address } from '../format/geometry.js';
import { linesOf, maskOf } from './cache-lines.js';

const lineBlocks = 8;
const lineBytes = lineBlocks * blockBytes;
const eachLine = linesOf(lineBytes);
/** Room for the largest read, twice. */
const minLines = 80;
/** Uses closer together than this are one visit. */
const revisitMs = 1000;
const keptShare = 0.6;

export class RamCache {
  readonly capacityBytes: number;

  private readonly arena: Buffer;
  private readonly slots = new Map<number, number>();
  private readonly lineOf: Float64Array;
  private readonly present: Uint8Array;
  /** When a line on probation was first used, which may be long after a read-ahead: NaN until then, Infinity if kept. */
  private readonly firstUseMs: Float64Array;
  /** Two rings, oldest first, through the sentinel slots `probation` and `kept`. */
  private readonly next: Int32Array;
  private readonly previous: Int32Array;
  private readonly probation: number;
  private readonly kept: number;
  private keptLines = 0;

  constructor(
    bytes: number,
    private readonly host: Host,
  ) {
    const lines = Math.max(minLines, Math.floor(bytes / lineBytes));
    this.capacityBytes = lines * lineBytes;
    this.arena = host.allocate(this.capacityBytes);
    this.lineOf = new Float64Array(lines);
    this.present = new Uint8Array(lines);
    this.firstUseMs = new Float64Array(lines);
    this.next = new Int32Array(lines + 2).map((_, slot) => slot);
    this.previous = this.next.slice();
    this.probation = lines;
    this.kept = lines + 1;
  }

  get usedBytes(): number {
    return this.slots.size * lineBytes;
  }

  has(block: Address): boolean {
    const line = Math.floor(block / lineBytes);
    const slot = this.slots.get(line);
    const within = block - line * lineBytes;
    return slot !== undefined && (this.present[slot] & maskOf(within, within + 1)) !== 0;
  }

  /** Copies any range of bytes to the start of `into`, if all of it is here. */
  copy(address: Address, bytes: number, into: Buffer): boolean {
    const now = this.host.clock.now();
    return eachLine(address, bytes, (line, from, to, done) => {
      const slot = this.slots.get(line);
      const mask = maskOf(from, to);
      if (slot === undefined || (this.present[slot] & mask) !== mask) return false;
      this.arena.copy(into, done, slot * lineBytes + from, slot * lineBytes + to);
      this.touch(slot, now);
      return true;
    });
  }

  put(address: Address, blocks: Buffer): void {
    eachLine(address, blocks.length, (line, from, to, done) => {
      const slot = this.slots.get(line) ?? this.admit(line);
      blocks.copy(this.arena, slot * lineBytes + from, done, done + to - from);
      this.present[slot] |= maskOf(from, to);
      return true;
    });
  }

  forget(address: Address, bytes: number): void {
    eachLine(address, bytes, (line, from, to) => {
      const slot = this.slots.get(line);
      if (slot !== undefined) this.present[slot] &= ~maskOf(from, to);
      return true;
    });
  }

  private admit(line: number): number {
    let slot = this.slots.size;
    if (slot === this.lineOf.length) {
      slot = this.next[this.probation];
      this.slots.delete(this.lineOf[slot]);
    }
    this.slots.set(line, slot);
    this.lineOf[slot] = line;
    this.present[slot] = 0;
    this.firstUseMs[slot] = NaN;
    this.moveToEnd(slot, this.probation);
    return slot;
  }

  private touch(slot: number, now: number): void {
    const firstUse = this.firstUseMs[slot];
    if (firstUse !== Infinity) {
      if (Number.isNaN(firstUse)) this.firstUseMs[slot] = now;
      if (now - this.firstUseMs[slot] < revisitMs) return;
      this.firstUseMs[slot] = Infinity;
      this.keptLines++;
    }
    this.moveToEnd(slot, this.kept);
    if (this.keptLines <= keptShare * this.lineOf.length) return;
    const oldest = this.next[this.kept];
    this.firstUseMs[oldest] = now;
    this.keptLines--;
    this.moveToEnd(oldest, this.probation);
  }

  private moveToEnd(slot: number, ring: number): void {
    const { next, previous } = this;
    next[previous[slot]] = next[slot];
    previous[next[slot]] = previous[slot];
    previous[slot] = previous[ring];
    next[slot] = ring;
    next[previous[ring]] = slot;
    previous[ring] = slot;
  }
}
