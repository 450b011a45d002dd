// The spare index as it is stored: a table of where the copies of the index's nodes lie, and the anchor's note of it.
import { crc32c } from '../../native/addon.js';
import { Packer, Unpacker, type Bytes } from '../base/packing.js';
import { blockBytes } from '../disk/disk.js';
import {
  packIndexSegments,
  unpackIndexSegments,
  unpackRoot,
  type Anchor,
  type SpareNote,
  type Stretch,
} from './anchor.js';
import { Cipher } from './cipher.js';
import { maxAreas, maxDisks, type Address } from './geometry.js';
import { encodePointer } from './pointer.js';

/** Nodes that lie together in an index segment, and again at `target`, on another link. */
export interface Piece {
  readonly source: Address;
  readonly target: Address;
  readonly bytes: number;
}

/** With its pieces, a whole checkpoint. */
export interface SpareTable extends Pick<Anchor, 'root' | 'indexSegments'> {
  readonly pieces: readonly Piece[];
  /** For each link but the head, the areas that this checkpoint refers to, in order. */
  readonly held: ReadonlyMap<number, readonly number[]>;
}

export function encodeSpareTable({ root, indexSegments, pieces, held }: SpareTable): Bytes {
  const to = new Packer().bytes(root ? encodePointer(root) : '');
  packIndexSegments(to, indexSegments);
  to.list(pieces, ({ source, target, bytes }) =>
    to
      .uint(source / blockBytes)
      .uint(target / blockBytes)
      .uint(bytes / blockBytes),
  );
  to.list([...held], ([link, areas]) => {
    const firsts = [...areas.keys()].filter((nth) => areas[nth - 1] !== areas[nth] - 1);
    to.uint(link).list([...firsts.keys()], (run) =>
      to.uint(areas[firsts[run]]).uint((firsts[run + 1] ?? areas.length) - firsts[run]),
    );
  });
  return to.take();
}

export function decodeSpareTable(packed: Bytes): SpareTable {
  const from = new Unpacker(packed, 'The spare index');
  const blocks = (): Address => (from.uint() * blockBytes) as Address;
  const run = (): number[] => {
    const first = from.uint(maxAreas);
    return Array.from({ length: from.uint(maxAreas) }, (_, nth) => first + nth);
  };
  return {
    root: unpackRoot(from),
    indexSegments: unpackIndexSegments(from),
    pieces: from.list(() => ({ source: blocks(), target: blocks(), bytes: blocks() })),
    held: new Map(from.list(() => [from.uint(maxDisks - 1), from.list(run).flat()])),
  };
}

/** One copy of the table. Undefined unless it is intact. */
export async function readTable(
  { tableBytes, tableChecksum, tableMac }: SpareNote,
  stretches: readonly Stretch[],
  cipher: Cipher | undefined,
  read: (stretch: Stretch) => Promise<Buffer | undefined>,
): Promise<Bytes | undefined> {
  const parts: Buffer[] = [];
  for (const stretch of stretches) parts.push((await read(stretch)) ?? Buffer.alloc(0));
  const table = Buffer.concat(parts, tableBytes);
  const isGood = crc32c(table, 0, table.length) === tableChecksum && cipher?.macOf('table', table) === tableMac;
  return isGood ? table.toString('latin1') : undefined;
}
