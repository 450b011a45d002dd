// Which bytes the disks can still give. It is decided from what they hold and from the true contents of the files.
import { blockBytes } from '../../layout/disk/disk.js';
import { addon } from '../../native/addon.js';
import type { SimulatedDisk } from '../support/simulated-disk.js';
import type { Chunk, Layout, Piece, Place, Source } from './layout.js';

export type Disks = ReadonlyMap<string, SimulatedDisk>;

/** So many random bytes occur nowhere by chance. */
const telltaleBytes = 16;
const sum = Buffer.alloc(blockBytes);

function gives({ places }: Source, truth: Buffer, disks: Disks): boolean {
  if (places.some(({ path, offset }) => disks.get(path)?.isUnreadable(offset) ?? true)) return false;
  const within = places[0].offset % blockBytes;
  sum.fill(0);
  for (const { path, offset, factor = 1 } of places) addon.xorNow(sum, disks.get(path).peek(offset - within), factor);
  return truth.compare(sum, within, within + truth.length) === 0;
}

export function hasSource(chunk: Chunk | undefined, disks: Disks): boolean {
  const areLeft = (pieces: Piece[]) =>
    pieces.every(({ truth, sources }) => sources.some((it) => gives(it, truth, disks)));
  return !chunk || (areLeft(chunk.data) && (chunk.sums.length === 0 || chunk.sums.some(areLeft)));
}

/** For `Ledger.excuse`: the chunks that these disks cannot give. */
export const lostFrom =
  ({ chunks }: Layout, disks: Disks) =>
  (path: string, nth: number) =>
    !hasSource(chunks.get(path)?.[nth], disks);

/** For `Ledger.excuse`: the chunks that were written to a disk since it was as `before`. */
export function writtenTo(disk: SimulatedDisk, before: SimulatedDisk | undefined) {
  const offsets = disk.writtenBlocks().filter((offset) => disk.peek(offset) !== before?.peek(offset));
  const written = Buffer.concat(offsets.sort((a, b) => a - b).map((offset) => disk.peek(offset)));
  return (_path: string, _nth: number, truth: Buffer) => written.includes(truth.subarray(0, telltaleBytes));
}

export interface WeakSpot {
  readonly text: string;
  readonly places: Place[];
}

/** Names the first file or node that has a bad source, or fewer than `wanted` of them. */
export function weakSpotIn({ chunks, nodes }: Layout, disks: Disks, wanted: number): WeakSpot | undefined {
  const ofFile = (all: Chunk[]) => new Set(all.flatMap(({ data, sums }) => [...data, ...sums.flat()]));
  const owners: [string, Iterable<Piece>][] = [...chunks].map(([path, all]) => [path, ofFile(all)]);
  owners.push(['the index', nodes.flat(2)]);
  for (const [owner, pieces] of owners) {
    for (const { truth, sources } of pieces) {
      const bad = sources.find((source) => !gives(source, truth, disks));
      const where = bad?.places.map(({ path, offset }) => `${path} at ${offset}`).join(', ');
      if (bad) return { text: `${owner} has a bad source (${bad.kind}: ${where})`, places: bad.places };
      const count = sources.filter(({ kind }) => kind !== 'both-parities').length;
      if (count < wanted) return { text: `${owner} has ${count} of ${wanted} sources`, places: [] };
    }
  }
  return undefined;
}
