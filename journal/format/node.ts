// A node of the index. It is searched in its stored form, and never changes.
import { assert } from '../../layout/base/errors.js';
import { malformed, type Bytes } from '../../layout/base/packing.js';
import { partitionPoint } from '../../layout/base/search.js';
import { ceilToBlock } from '../../layout/disk/disk.js';
import { Cipher } from '../../layout/format/cipher.js';
import {
  decodePointer,
  maxLevel,
  maxNodeBytes,
  nodeSealBytes,
  sealNode,
  unsealNode,
  type Pointer,
} from '../../layout/format/pointer.js';
import type { Entry } from '../api/logical-disk.js';

const field = { level: 0, count: 2, bounds: 4 } as const;
const boundBytes = 2;
/** The bytes of a node that entries can use. */
export const nodeRoomBytes = maxNodeBytes - field.bounds - boundBytes - nodeSealBytes;
export const entryBytes = ({ key, value }: Entry): number => key.length + value.length + 2 * boundBytes;

export const nodeBytesFor = (entriesBytes: number, isSealed: boolean): number =>
  ceilToBlock(field.bounds + boundBytes + entriesBytes + (isSealed ? nodeSealBytes : 0));

/** Fills all of `into`: a level, a count, where each key and value starts, where the last ends, then the bytes. */
export function encodeNode(level: number, entries: readonly Entry[], into: Buffer): void {
  into.writeUInt16LE(level, field.level);
  into.writeUInt16LE(entries.length, field.count);
  let bound: number = field.bounds;
  let at = bound + (2 * entries.length + 1) * boundBytes;
  const append = (bytes: Bytes): void => {
    bound = into.writeUInt16LE(at, bound);
    for (let i = 0; i < bytes.length; i++) into[at++] = bytes.charCodeAt(i);
  };
  for (const { key, value } of entries) {
    append(key);
    append(value);
  }
  into.writeUInt16LE(at, bound);
  into.fill(0, at);
}

/** The size and level that a node would have if it began with these bytes. `Node` checks the rest. */
export function shapeOf(start: Buffer): { bytes: number; level: number } | undefined {
  const level = start.readUInt16LE(field.level);
  const lastBound = field.bounds + 2 * start.readUInt16LE(field.count) * boundBytes;
  const entriesStart = lastBound + boundBytes;
  if (level > maxLevel || entriesStart > start.length || start.readUInt16LE(field.bounds) !== entriesStart)
    return undefined;
  return { bytes: ceilToBlock(Math.max(entriesStart, start.readUInt16LE(lastBound))), level };
}

export class Node {
  readonly count: number;
  /** Looked at since the cache last passed by. */
  used = false;
  /** Operations that are waiting, and will need it again. */
  holds = 0;
  private readonly text: Bytes;

  /**
   * Throws EIO for bytes that are no node of the pointer's level, which also rules out a cycle.
   * Without bytes it has no entries, as no stored node does, and stands in for one that is lost.
   */
  constructor(
    readonly pointer: Pointer,
    stored?: Buffer,
  ) {
    this.text = stored?.toString('latin1') ?? '';
    this.count = stored?.readUInt16LE(field.count) ?? 0;
    if (!stored) return;
    let last = field.bounds + (2 * this.count + 1) * boundBytes;
    let sound = stored.readUInt16LE(field.level) === pointer.level && this.count > 0 && last <= stored.length;
    for (let nth = 0; sound && nth <= 2 * this.count; nth++) {
      sound = this.bound(nth) >= last;
      last = this.bound(nth);
    }
    if (!sound || last > stored.length) throw malformed('An index node');
  }

  /** From bytes that `isNodeOf` has passed. */
  static of(pointer: Pointer, stored: Buffer, cipher: Cipher | undefined): Node {
    const plain = unsealNode(stored, cipher);
    assert(plain !== undefined, 'a node is verified before it is used');
    return new Node(pointer, plain);
  }

  /** As it lies on disk. */
  copyTo(into: Buffer, at: number, cipher: Cipher | undefined): void {
    into.write(this.text, at, 'latin1');
    if (this.text !== '') sealNode(into.subarray(at, at + this.text.length), cipher);
  }

  keyAt(nth: number): Bytes {
    return this.part(2 * nth);
  }

  valueAt(nth: number): Bytes {
    return this.part(2 * nth + 1);
  }

  childAt(nth: number): Pointer {
    const child = decodePointer(this.valueAt(nth));
    if (child.level !== this.pointer.level - 1) throw malformed('An index node');
    return child;
  }

  /** The position of the last key that is at most `key`, or -1. */
  floor(key: Bytes): number {
    return partitionPoint(this.count, (nth) => this.compare(nth, key) <= 0) - 1;
  }

  /** Negative when the node's key comes first. */
  compare(nth: number, key: Bytes): number {
    const start = this.bound(2 * nth);
    const length = this.bound(2 * nth + 1) - start;
    for (let i = 0, shared = Math.min(length, key.length); i < shared; i++) {
      const difference = this.text.charCodeAt(start + i) - key.charCodeAt(i);
      if (difference !== 0) return difference;
    }
    return length - key.length;
  }

  private part(nth: number): Bytes {
    return this.text.slice(this.bound(nth), this.bound(nth + 1));
  }

  private bound(nth: number): number {
    const at = field.bounds + nth * boundBytes;
    return this.text.charCodeAt(at) | (this.text.charCodeAt(at + 1) << 8);
  }
}
