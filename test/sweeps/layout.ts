// Where a pool keeps each chunk of each file, and each node. The pool only says where to look: whether a place is good
// is for the oracle to decide.
import { keysOfList, shownIn } from '../../journal/admin/whereabouts.js';
import { chunkBytes, dataAddressOf, sumsBytesOf } from '../../journal/format/blob.js';
import { nodeCopies, sumsCopies } from '../../journal/format/copies.js';
import { isSeenBy } from '../../journal/format/kept.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { advance, labelRegionBytes, offsetOf } from '../../layout/format/geometry.js';
import { chunkSums } from '../../native/addon.js';
import { inoAt } from '../support/driven-pool.js';
import { factorIn, product, quotient } from '../support/field.js';

export interface Place {
  readonly path: string;
  readonly offset: number;
  /** In GF(2^8). Unset for 1. */
  readonly factor?: number;
}

/** The XOR of its places, each times its factor, gives the bytes. */
export interface Source {
  readonly kind: 'own' | 'plain-copy' | 'parity' | 'both-parities';
  readonly places: Place[];
}

/** Bytes that lie within one block. */
export interface Piece {
  readonly truth: Buffer;
  readonly sources: Source[];
}

export interface Chunk {
  readonly data: Piece[];
  /** Without one of these copies the data cannot be verified. A blob of one chunk has none. */
  readonly sums: Piece[][];
}

export interface Layout {
  /** A hole has no entry. */
  readonly chunks: Map<string, Chunk[]>;
  /** The two copies of each node of the index. */
  readonly nodes: Piece[][][];
}

const placesOn = (column, at): Place[] =>
  column.trusted.map(({ drive }) => ({ path: drive.disk.path, offset: labelRegionBytes + at }));

/** Places, each with a factor, whose sum is zero. The first is parity. */
type Equation = Map<unknown, Place>;

function solvedFor(column, equation: Equation): Place[] {
  const own = equation.get(column).factor;
  return [...equation].flatMap(([it, place]) =>
    it === column || place.factor === 0 ? [] : { ...place, factor: quotient(place.factor, own) },
  );
}

function without(other, first: Equation, second: Equation): Equation {
  const weight = quotient(first.get(other).factor, second.get(other).factor);
  const sum = new Map(first);
  for (const [it, place] of second)
    sum.set(it, { ...place, factor: (first.get(it)?.factor ?? 0) ^ product(weight, place.factor) });
  return sum;
}

function sourcesOf({ protection, chain }, column, at: number): Source[] {
  const sources: Source[] = placesOn(column, at).map((place) => ({ kind: 'own', places: [place] }));
  const equations: Equation[] = [];
  for (const { map, link } of protection.disks.filter((disk) => disk.map.shares.has(column.key))) {
    const [byte, group] = [{ start: at, end: at + 1 }, map.plan.groupAt(at)];
    const onParity = (offset) => placesOn(link.columns[0], offset);
    for (const { value } of map.shareOf(column.key).copies.within(byte))
      sources.push({ kind: 'plain-copy', places: onParity(at + value) });
    if (!map.shareOf(column.key).covered.overlaps(byte)) continue;
    const [slot] = onParity(map.plan.startOf(map.slotOf[group]) + at - map.plan.rangeOf(group).start);
    const equation: Equation = new Map([[link, { ...slot, factor: 1 }]]);
    for (const it of chain.dataColumns.filter(({ key }) => map.shares.get(key)?.covered.overlaps(byte))) {
      const factor = factorIn(map.row, it.key >> 6, it.key & 63, chain.stripe);
      equation.set(it, { path: 'a disk that is lost', offset: 0, ...placesOn(it, at)[0], factor });
    }
    equations.push(equation);
    sources.push({ kind: 'parity', places: solvedFor(column, equation) });
  }
  const [first, second] = equations;
  for (const other of second
    ? chain.dataColumns.filter((it) => it !== column && first.has(it) && second.has(it))
    : []) {
    const both = without(other, first, second);
    if (both.get(column).factor !== 0) sources.push({ kind: 'both-parities', places: solvedFor(column, both) });
  }
  return sources;
}

function piecesAt(engine, address, truth: Buffer): Piece[] {
  const { link } = engine.chain.placeOf(address);
  const pieces: Piece[] = [];
  link.geometry.split(offsetOf(address), truth.length, (nth, start, from, to) => {
    for (let at = start, bytes; from < to; at += bytes, from += bytes) {
      bytes = Math.min(to - from, blockBytes - (at % blockBytes));
      pieces.push({ truth: truth.subarray(from, from + bytes), sources: sourcesOf(engine, link.columns[nth], at) });
    }
  });
  return pieces;
}

async function chunksOf(engine, { list, snapshot = Infinity }, contents: Buffer): Promise<Chunk[]> {
  const chunks: Chunk[] = [];
  for await (const step of shownIn(engine, keysOfList(list))) {
    for (const { blob, start, end } of step.flatMap(({ piece, extents }) =>
      isSeenBy(snapshot, piece) ? extents : [],
    )) {
      // Sealed bytes cannot be worked out from the file, so those of the sound pool count.
      const stored = (address, bytes) =>
        engine.chain.placeOf(address).link.readBytes(offsetOf(address), bytes, { priority: 'caller' });
      const trueSums = blob.nonce
        ? await stored(sumsCopies(blob)[0], sumsBytesOf(blob))
        : Buffer.alloc(sumsBytesOf(blob));
      if (trueSums.length > 0 && !blob.nonce) chunkSums(contents, blob.offset, blob.offset + blob.length, trueSums, 0);
      const sums = trueSums.length > 0 ? sumsCopies(blob).map((address) => piecesAt(engine, address, trueSums)) : [];
      for (let at = start; at < end; at += chunkBytes) {
        const [address, plain] = [
          advance(dataAddressOf(blob), at - blob.offset),
          contents.subarray(at, Math.min(end, at + chunkBytes)),
        ];
        const truth = blob.nonce ? await stored(address, plain.length) : plain;
        chunks[at / chunkBytes] = {
          data: piecesAt(engine, address, truth),
          sums,
        };
      }
    }
  }
  return chunks;
}

async function nodesUnder(engine, pointer): Promise<Piece[][][]> {
  const { link } = engine.chain.placeOf(pointer.address);
  const node = await engine.index.tree.nodes.load(pointer);
  const truth = Buffer.alloc(pointer.bytes);
  node.copyTo(truth, 0, engine.chain.cipher);
  const start = pointer.address - offsetOf(pointer.address);
  const nodes = [nodeCopies(link.geometry, pointer.address).map((offset) => piecesAt(engine, start + offset, truth))];
  for (let nth = 0; pointer.level > 0 && nth < node.count; nth++)
    nodes.push(...(await nodesUnder(engine, node.childAt(nth))));
  return nodes;
}

/** `contents` are by path, as they were first written. The caller runs the clock. */
export async function learnLayout({ engine }, files, contents: ReadonlyMap<string, Buffer>): Promise<Layout> {
  const chunks = new Map<string, Chunk[]>();
  for (const [path, data] of contents) {
    const ino = data.length > 0 && (await inoAt(files, path));
    if (ino) chunks.set(path, await chunksOf(engine, files.inodes.shown.stateOf(ino), data));
  }
  return { chunks, nodes: await nodesUnder(engine, engine.index.tree.root) };
}
