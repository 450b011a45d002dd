// Some disks of a pool, read with no anchor in force and no index. Nothing is written, and every byte is verified.
import { Assembly } from '../../layout/array/assemble.js';
import type { Host } from '../../layout/base/host.js';
import { ceilToBlock, floorToBlock, type Disk } from '../../layout/disk/disk.js';
import type { Cipher } from '../../layout/format/cipher.js';
import { Envelopes } from '../../layout/format/envelope.js';
import { linkNumberOf, offsetOf, type Address } from '../../layout/format/geometry.js';
import { holdsFiles } from '../../layout/format/label.js';
import { layoutDefaults } from '../../layout/format/options.js';
import { pathOf } from '../../layout/members/roster.js';
import { readAround } from '../../layout/parity/reading.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import { chunksOf, openData, sumsMatch } from '../format/blob-check.js';
import { chunkBytes, rangeOf, sumsBytesOf } from '../format/blob.js';
import type { FileRun } from '../format/catalogue.js';
import { sumsCopies } from '../format/copies.js';
import { clip, type Extent } from '../format/extent.js';

const maxReadBytes = 8 << 20;
const maxGapBytes = 64 << 10;
const readsAhead = 2;

/** Of a file: verified data, or so many bytes that cannot be had. */
export type Part = { readonly offset: number } & ({ readonly data: Buffer } | { readonly lostBytes: number });

/** Runs whose blobs follow one another on a link, or one run that no link has. */
interface Trip {
  readonly link: Link | undefined;
  readonly start: Address;
  end: Address;
  readonly runs: FileRun[];
}

export const rescueOptions = (disks: readonly Disk[]) =>
  ({ readOnly: true, degraded: true, idleSeconds: 0, reclaim: disks.map(({ path }) => path) }) as const;

export class LooseDisks {
  readonly envelopes: Envelopes;

  private constructor(
    readonly chain: Chain,
    /** Those that may hold files, and all. */
    readonly links: Link[],
    readonly allLinks: Link[],
    /** The paths of the disks whose labels were read. */
    readonly labelled: string[],
  ) {
    this.envelopes = new Envelopes(chain.pool.key, chain.cipher);
  }

  static async of(disks: Disk[], key: Buffer | Cipher | undefined, host: Host): Promise<LooseDisks> {
    const { chain, candidates, found } = await Assembly.of(
      disks,
      { ...layoutDefaults, ...rescueOptions(disks), key },
      host,
    );
    return new LooseDisks(chain, candidates.filter(holdsFiles), candidates, found.map(pathOf));
  }

  /** Undefined if none of these disks has all that the extent needs. */
  linkOf(extent: Extent | undefined): Link | undefined {
    if (!extent) return undefined;
    const [start, end] = rangeOf(extent.blob);
    return this.links.find(
      ({ number, geometry }) => number === linkNumberOf(start) && offsetOf(start) + end - start <= geometry.linkBytes,
    );
  }

  /** What cannot be read is zeros. `start` and `end` are offsets in the link. */
  async read(link: Link, start: number, end: number, side = 0): Promise<Buffer> {
    const from = floorToBlock(start);
    const blocks = this.chain.host.allocate(ceilToBlock(end) - from);
    const reads: Promise<unknown>[] = [];
    link.split(from, blocks.length, (column, _, first, last) => {
      const read = (at: number, into: Buffer): Promise<void> => link.read(at, into, { priority: 'job', side });
      if (column.members.length > 0)
        reads.push(readAround(read, from + first, blocks.subarray(first, last), () => column.answers()));
    });
    await Promise.all(reads);
    return blocks.subarray(start - from, end - from);
  }

  /** In order. The disk is kept busy while the caller deals with a part. */
  async *partsOf(runs: Iterable<FileRun>): AsyncGenerator<Part> {
    const ahead: Promise<Part[]>[] = [];
    try {
      for (const trip of this.tripsFor(runs)) {
        if (ahead.push(this.make(trip)) > readsAhead) yield* await ahead.shift()!;
      }
      while (ahead.length > 0) yield* await ahead.shift()!;
    } finally {
      await Promise.allSettled(ahead);
    }
  }

  private *tripsFor(runs: Iterable<FileRun>): Generator<Trip> {
    let trip: Trip | undefined;
    for (const run of runs) {
      const link = this.linkOf(run.extent);
      const [start, end] = link ? rangeOf(run.extent!.blob) : [0 as Address, 0 as Address];
      const follows = trip && link && trip.link === link && start >= trip.start && start <= trip.end + maxGapBytes;
      if (trip && follows && end - trip.start <= maxReadBytes) {
        trip.runs.push(run);
        trip.end = Math.max(trip.end, end) as Address;
        continue;
      }
      if (trip) yield trip;
      trip = { link, start, end, runs: [run] };
    }
    if (trip) yield trip;
  }

  private async make({ link, start, end, runs }: Trip): Promise<Part[]> {
    const sides: Buffer[] = [];
    let parts = runs.map((run): Part => ({ offset: run.start, lostBytes: run.end - run.start }));
    while (link && sides.length < Math.max(1, link.sides) && parts.some((part) => 'lostBytes' in part)) {
      sides.push(await this.read(link, offsetOf(start), offsetOf(start) + end - start, sides.length));
      parts = runs.flatMap((run) => this.open(run.extent!, run.start - run.extent!.start, sides, start));
    }
    return parts;
  }

  /** `sides` were read from `start`. `shift` leads from the extent's offsets to the file's. */
  private open(extent: Extent, shift: number, sides: Buffer[], start: Address): Part[] {
    const { blob } = extent;
    const { cipher } = this.chain;
    const partOf = (side: Buffer, address: number, bytes: number): Buffer =>
      side.subarray(address - start, address - start + bytes);
    const allSums = sides.flatMap((side) => sumsCopies(blob).map((at) => partOf(side, at, sumsBytesOf(blob))));
    const sums = allSums.find((it) => sumsMatch(blob, it, cipher));
    const lost = [{ offset: extent.start + shift, lostBytes: extent.end - extent.start }];
    if (!sums || (cipher !== undefined) !== (blob.nonce !== undefined)) return lost;
    const chunks = chunksOf(extent);
    const first = blob.offset + chunks.first * chunkBytes;
    for (const side of sides) {
      const stored = partOf(side, chunks.address, chunks.bytes);
      const data = cipher ? Buffer.from(stored) : stored;
      if (openData(blob, sums, chunks, data, cipher))
        return [{ offset: extent.start + shift, data: data.subarray(extent.start - first, extent.end - first) }];
    }
    if (chunks.bytes <= chunkBytes) return lost;
    const middle = first + Math.ceil(chunks.bytes / chunkBytes / 2) * chunkBytes;
    return [clip(extent, 0, middle), clip(extent, middle, Infinity)].flatMap((it) =>
      this.open(it, shift, sides, start),
    );
  }
}
