// Where a pool keeps each chunk of each file, and each node. The pool only says where to look: whether a place is good
// is for the oracle to decide.
import { rootId } from '../../journal/api/keys.js';
import { chunkBytes, dataAddressOf, sumsBytesOf } from '../../journal/format/blob.js';
import { nodeCopies, sumsCopies } from '../../journal/format/copies.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { advance, labelRegionBytes, offsetOf } from '../../layout/format/geometry.js';
import { chunkSums } from '../../native/addon.js';

export interface Place {
  readonly path: string;
  readonly offset: number;
}

/** The XOR of its places gives the bytes. */
export interface Source {
  readonly kind: 'own' | 'plain-copy' | 'parity';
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

function sourcesOf({ protection, chain }, column, at: number): Source[] {
  const sources: Source[] = placesOn(column, at).map((place) => ({ kind: 'own', places: [place] }));
  const { map, link } = protection.disk ?? {};
  if (!map?.shares.has(column.key)) return sources;
  const [byte, group] = [{ start: at, end: at + 1 }, map.plan.groupAt(at)];
  const onParity = (offset) => placesOn(link.columns[0], offset);
  for (const { value } of map.shareOf(column.key).copies.within(byte))
    sources.push({ kind: 'plain-copy', places: onParity(at + value) });
  if (!map.shareOf(column.key).covered.overlaps(byte)) return sources;
  const others = chain.dataColumns.filter((it) => it !== column && map.shares.get(it.key)?.covered.overlaps(byte));
  const slot = onParity(map.plan.startOf(map.slotOf[group]) + at - map.plan.rangeOf(group).start);
  return [...sources, { kind: 'parity', places: [...slot, ...others.flatMap((other) => placesOn(other, at))] }];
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

async function chunksOf(engine, ino, contents: Buffer): Promise<Chunk[]> {
  const chunks: Chunk[] = [];
  for await (const extents of engine.reverseMap.extents(ino)) {
    for (const { blob, start, end } of extents) {
      const trueSums = Buffer.alloc(sumsBytesOf(blob.length));
      if (trueSums.length > 0) chunkSums(contents, blob.offset, blob.offset + blob.length, trueSums, 0);
      const sums = trueSums.length > 0 ? sumsCopies(blob).map((address) => piecesAt(engine, address, trueSums)) : [];
      for (let at = start; at < end; at += chunkBytes) {
        const truth = contents.subarray(at, Math.min(end, at + chunkBytes));
        chunks[at / chunkBytes] = {
          data: piecesAt(engine, advance(dataAddressOf(blob), at - blob.offset), truth),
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
  node.copyTo(truth, 0);
  const start = pointer.address - offsetOf(pointer.address);
  const nodes = [nodeCopies(link.geometry, pointer.address).map((offset) => piecesAt(engine, start + offset, truth))];
  for (let nth = 0; pointer.level > 0 && nth < node.count; nth++)
    nodes.push(...(await nodesUnder(engine, node.childAt(nth))));
  return nodes;
}

export async function inoAt(files, path: string) {
  let ino = rootId;
  for (const name of path === '.' ? [] : path.split('/')) ino &&= (await files.lookup(ino, name))?.ino;
  return ino;
}

/** `contents` are by path, as they were first written. The caller runs the clock. */
export async function learnLayout({ engine }, files, contents: ReadonlyMap<string, Buffer>): Promise<Layout> {
  const chunks = new Map<string, Chunk[]>();
  for (const [path, data] of contents) {
    const ino = data.length > 0 && (await inoAt(files, path));
    if (ino) chunks.set(path, await chunksOf(engine, ino, data));
  }
  return { chunks, nodes: await nodesUnder(engine, engine.index.tree.root) };
}
