// Finds nodes that nothing points to, by reading an index segment from its start. Most may be stale, and none is
// verified: a trace is only a hint. Nodes lie end to end in the order they were written, children before parents.
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { Cipher } from '../../layout/format/cipher.js';
import { advance, offsetOf, type Address } from '../../layout/format/geometry.js';
import { maxNodeBytes, pointerTo, unsealNode, type Pointer } from '../../layout/format/pointer.js';
import type { Place } from '../../layout/pool/chain.js';
import type { Link, ReadIntent } from '../../layout/pool/link.js';
import { nodeHalfBytes } from '../format/copies.js';
import { Node, shapeOf } from '../format/node.js';

const windowBytes = 1 << 20;

export interface Trace {
  readonly pointer: Pointer;
  readonly segment: Address;
  readonly firstKey: Bytes;
  readonly lastKey: Bytes;
  readonly children: readonly Pointer[];
  /** A node further on in its segment has some of its keys. That one is newer, unless it is left from an earlier use. */
  readonly replaced?: boolean;
}

export const traceKeyOf = ({ address, checksum }: Pointer): string => `${address} ${checksum}`;
export const sharesKeys = (a: Trace, b: Trace): boolean => a.firstKey <= b.lastKey && b.firstKey <= a.lastKey;

export interface Search {
  readonly cipher: Cipher | undefined;
  /** Nodes after it belong to a checkpoint that was never anchored. */
  readonly root: Pointer;
  /** These cannot be read, but their size is known. */
  readonly lost: readonly Pointer[];
  wanted(trace: Trace): boolean;
}

/** The wanted nodes of one segment, from all its copies. Replaced parents, which are large, are left out. */
export async function tracesIn(place: Place, search: Search): Promise<Trace[]> {
  const { link } = place;
  const found = new Map<string, Trace>();
  for (const apart of [0, nodeHalfBytes(link.geometry)]) {
    for (let side = 0; side < link.sides; side++) {
      for (const trace of await tracesInCopy(place, apart, side, search)) found.set(traceKeyOf(trace.pointer), trace);
    }
  }
  const kept: Trace[] = [];
  for (const trace of [...found.values()].sort((a, b) => b.pointer.address - a.pointer.address)) {
    const { address, level } = trace.pointer;
    const replaces = (it: Trace): boolean =>
      it.pointer.level === level && it.pointer.address > address && sharesKeys(it, trace);
    const replaced = kept.some(replaces);
    if (!replaced || level === 0) kept.push({ ...trace, replaced });
  }
  return kept;
}

/** Stops where the segment's former contents begin, as far as that shows. */
async function tracesInCopy({ link, area }: Place, apart: number, side: number, search: Search): Promise<Trace[]> {
  const segment = link.addressOfArea(area);
  const end = advance(segment, nodeHalfBytes(link.geometry));
  const read = readerOf(link, offsetOf(end) + apart, { priority: 'caller', side });
  const seen = new Set(search.lost.map(traceKeyOf));
  const traces: Trace[] = [];
  let upToLastParent = 0;
  let skipped = false;
  for (let address = segment; address < end;) {
    const known = search.lost.find((pointer) => pointer.address === address);
    const bytes = known ? undefined : await read(offsetOf(address) + apart);
    const trace = bytes && traceOf(bytes, address, segment, search.cipher);
    skipped ||= !known && (bytes?.length ?? 0) < Math.min(maxNodeBytes, end - address) && !trace;
    if (!known && !trace && !skipped) break;
    const isGone = (child: Pointer): boolean =>
      child.address >= segment && child.address < end && !seen.has(traceKeyOf(child));
    if (!skipped && trace?.children.some(isGone)) return traces.slice(0, upToLastParent);
    if (trace) seen.add(traceKeyOf(trace.pointer));
    if (trace && search.wanted(trace)) traces.push(trace);
    const pointer = known ?? trace?.pointer;
    if (pointer?.level) upToLastParent = traces.length;
    if (address === search.root.address) break;
    address = advance(address, pointer?.bytes ?? blockBytes);
  }
  return traces;
}

/** Gives as much of a node's greatest size as can be read at an offset. Offsets must not go back. */
function readerOf(link: Link, end: number, intent: ReadIntent): (offset: number) => Promise<Buffer | undefined> {
  let window: { start: number; end: number; bytes?: Buffer } = { start: 0, end: 0 };
  return async (offset) => {
    const most = Math.min(maxNodeBytes, end - offset);
    if (offset + most > window.end) {
      const bytes = Math.min(windowBytes, end - offset);
      window = { start: offset, end: offset + bytes, bytes: await link.readBytes(offset, bytes, intent) };
    }
    let read = window.bytes?.subarray(offset - window.start, offset - window.start + most);
    for (let bytes = most; !read && bytes > 0; bytes -= blockBytes) read = await link.readBytes(offset, bytes, intent);
    return read;
  };
}

/** The node that these bytes begin with. A sealed one shows its size only by its tag. */
function storedNodeIn(start: Buffer, cipher: Cipher | undefined): Buffer | undefined {
  const sizes = cipher ? [1, 2, 3, 4].map((blocks) => blocks * blockBytes) : [shapeOf(start)?.bytes ?? Infinity];
  const bytes = sizes.find((it) => it <= start.length && unsealNode(start.subarray(0, it), cipher));
  return bytes === undefined ? undefined : start.subarray(0, bytes);
}

function traceOf(start: Buffer, address: Address, segment: Address, cipher: Cipher | undefined): Trace | undefined {
  const stored = storedNodeIn(start, cipher);
  const shape = stored && shapeOf(unsealNode(stored, cipher)!);
  if (!stored || !shape) return undefined;
  const pointer = pointerTo(address, shape.level, stored, cipher);
  try {
    const node = Node.of(pointer, stored, cipher);
    const children = Array.from({ length: shape.level > 0 ? node.count : 0 }, (_, nth) => node.childAt(nth));
    // A slice would keep the whole node in memory.
    const keyAt = (nth: number): Bytes => Buffer.from(node.keyAt(nth), 'latin1').toString('latin1');
    return { pointer, segment, firstKey: keyAt(0), lastKey: keyAt(node.count - 1), children };
  } catch (error) {
    if (error instanceof DozeError) return undefined;
    throw error;
  }
}
