// Makes the copies of one refresh: finds the nodes that have none, and writes them and the table to other links.
// Nothing that the former spare uses is touched, so that stays whole until the new one is anchored.
import { malformed, type Bytes } from '../../layout/base/packing.js';
import { partitionPoint } from '../../layout/base/search.js';
import type { Store } from '../../layout/cache/cached-store.js';
import { blockBytes, ceilToBlock } from '../../layout/disk/disk.js';
import type { SpareNote, Stretch } from '../../layout/format/anchor.js';
import { offsetOf, type Address } from '../../layout/format/geometry.js';
import { isNodeOf, maxNodeBytes, type Pointer } from '../../layout/format/pointer.js';
import type { Piece } from '../../layout/format/spare.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import { crc32c } from '../../native/addon.js';
import { LostNodeError, type NodeCache } from '../index/node-cache.js';
import type { SpareMap } from '../index/spare-map.js';
import type { SpareSpace } from './spare-space.js';

/** A piece takes in dead nodes rather than end at a gap this short, which keeps the table small. */
const maxGapBytes = 2 * maxNodeBytes;
const maxPieceBytes = 1 << 20;

export class NoRoomForSpare extends Error {}

/** All that a refresh has taken, so that it can be given back. */
export class SpareCopier {
  readonly taken: Stretch[] = [];
  private readonly touched = new Set<Link>();
  /** Each reads back what a new meta device was given, while the former spare still stands. */
  private readonly proofs: (() => Promise<void>)[] = [];

  constructor(
    private readonly store: Store,
    private readonly nodes: NodeCache,
    private readonly space: SpareSpace,
    private readonly hosts: readonly Link[],
    private readonly hasTwins: boolean,
    /** Otherwise a node that is lost fails the refresh, as the former spare has its earlier version. */
    private readonly skipsLost: boolean,
  ) {}

  /**
   * Copies the nodes under `roots` that `kept` does not cover. A node is written after all that lie under it, so one
   * that is covered has only such under it, unless pieces have been dropped: then `thorough` must be set.
   */
  async copy(roots: readonly Pointer[], kept: SpareMap, thorough: boolean): Promise<Piece[]> {
    const missing: Pointer[] = [];
    const seen = new Set<Address>();
    const visit = async (pointer: Pointer): Promise<void> => {
      const isCovered = kept.hasCopy(pointer);
      if (!isCovered) missing.push(pointer);
      if (pointer.level === 0 || (isCovered && !thorough)) return;
      if (seen.has(pointer.address)) throw malformed('An index node');
      seen.add(pointer.address);
      const node = await this.nodes.load(pointer);
      for (let nth = 0; nth < node.count; nth++) await visit(node.childAt(nth));
    };
    for (const root of roots) await visit(root);
    this.requireRoomFor(missing);

    const pieces: Piece[] = [];
    for (const run of runsOf(
      missing.sort((a, b) => a.address - b.address),
      this.store.chain,
      kept,
    )) {
      while (run.length > 0) pieces.push(...(await this.copySome(run)));
    }
    return pieces;
  }

  /** Writes the table on two links, one of them not the head, and makes all durable. */
  async finish(table: Bytes): Promise<Pick<SpareNote, 'tables' | 'tableBytes' | 'tableChecksum' | 'tableMac'>> {
    const { chain } = this.store;
    const blocks = Buffer.alloc(ceilToBlock(table.length));
    blocks.write(table, 'latin1');
    const tables: Stretch[][] = [];
    const twins: Stretch[][] = [];
    const [first, ...others] = this.hosts.filter((link) => link !== chain.head);
    for (const link of first ? [first, chain.head, ...others] : []) {
      const stretches = tables.length < 2 ? this.takeAll(link, blocks.length) : undefined;
      if (stretches) tables.push(stretches);
      if (stretches && this.hasTwins) twins.push(stretches.map((it) => this.takeTwin(it)));
    }
    if (tables.length < 2) throw new NoRoomForSpare();
    tables.push(...twins);
    for (const stretches of tables) {
      let at = 0;
      for (const stretch of stretches)
        await this.write(stretch, (into) => blocks.copy(into, 0, at, (at += stretch.bytes)));
    }
    await chain.flush(this.touched, 'bulk');
    for (const prove of this.proofs) await prove();
    const tableMac = chain.cipher?.macOf('table', blocks.subarray(0, table.length));
    return { tables, tableBytes: table.length, tableChecksum: crc32c(blocks, 0, table.length), tableMac };
  }

  /** A refresh that cannot fit is tried again at each checkpoint, so it must not copy most of the index first. */
  private requireRoomFor(nodes: readonly Pointer[]): void {
    const bytesOn = new Map<Link, number>();
    for (const { address, bytes } of nodes) {
      const { link } = this.store.chain.placeOf(address);
      bytesOn.set(link, (bytesOn.get(link) ?? 0) + (this.hasTwins ? 2 : 1) * bytes);
    }
    const roomOn = ({ areas, geometry }: Link): number => areas.freeBytes + geometry.segmentBytes;
    for (const [link, bytes] of bytesOn)
      if (bytes > this.hosts.reduce((sum, host) => sum + (host === link ? 0 : roomOn(host)), 0))
        throw new NoRoomForSpare();
  }

  private takeAll(link: Link, bytes: number): Stretch[] | undefined {
    const stretches: Stretch[] = [];
    for (let left = bytes; left > 0; left -= stretches[stretches.length - 1].bytes) {
      const stretch = this.space.take(link, blockBytes, Math.min(left, maxPieceBytes), this.hasTwins);
      if (!stretch) return void stretches.forEach((it) => this.space.count(it, -1));
      stretches.push(stretch);
    }
    this.taken.push(...stretches);
    return stretches;
  }

  private takeTwin(stretch: Stretch): Stretch {
    const twin = this.space.takeTwin(stretch);
    this.taken.push(twin);
    return twin;
  }

  /** Takes from the run as many nodes as fit one place. */
  private async copySome(run: Pointer[]): Promise<Piece[]> {
    const source = run[0].address;
    const { link } = this.store.chain.placeOf(source);
    let room: Stretch | undefined;
    for (const host of this.hosts)
      if (host !== link)
        room ??= this.space.take(host, run[0].bytes, endOf(run[run.length - 1]) - source, this.hasTwins);
    if (!room) throw new NoRoomForSpare();
    const { address: target, bytes: roomBytes } = room;
    const fitting = run.splice(
      0,
      partitionPoint(run.length, (nth) => endOf(run[nth]) - source <= roomBytes),
    );
    const stretch = { address: target, bytes: endOf(fitting[fitting.length - 1]) - source };
    if (stretch.bytes < roomBytes) this.space.count({ address: target, bytes: roomBytes - stretch.bytes }, -1);
    this.taken.push(stretch);

    const isCached = fitting.every((pointer) => this.nodes.cached(pointer));
    const read = isCached ? undefined : await link.readBytes(offsetOf(source), stretch.bytes, { priority: 'bulk' });
    const bytes = read ?? Buffer.alloc(stretch.bytes);
    for (const pointer of fitting) {
      const at = pointer.address - source;
      if (isNodeOf(pointer, read, this.store.chain.cipher, at)) continue;
      const node = await this.nodes
        .load(pointer)
        .catch((error: unknown) =>
          error instanceof LostNodeError && link.whole && this.skipsLost ? undefined : Promise.reject(error as Error),
        );
      node?.copyTo(bytes, at, this.store.chain.cipher);
    }
    const places = this.hasTwins ? [stretch, this.takeTwin(stretch)] : [stretch];
    for (const place of places) await this.write(place, (into) => bytes.copy(into));
    return places.map(({ address }) => ({ source, target: address, bytes: stretch.bytes }));
  }

  private write({ address, bytes }: Stretch, fill: (into: Buffer) => void): Promise<void> {
    const { chain } = this.store;
    const { link } = chain.placeOf(address, bytes);
    this.touched.add(link);
    this.store.forget(address, bytes);
    return chain.buffers.lend(bytes, (blocks) => {
      fill(blocks);
      if (link.isOnTrial) {
        const sum = crc32c(blocks, 0, bytes);
        this.proofs.push(() => link.prove(offsetOf(address), bytes, (stored) => crc32c(stored, 0, bytes) === sum));
      }
      return link.write(offsetOf(address), blocks, 'bulk');
    });
  }
}

const endOf = ({ address, bytes }: Stretch): number => address + bytes;

/** Groups nodes, given in order, that lie close together in one segment with no kept piece between them. */
function runsOf(nodes: Pointer[], chain: Chain, kept: SpareMap): Pointer[][] {
  const runs: Pointer[][] = [];
  for (const node of nodes) {
    const run = runs.at(-1) ?? [];
    const last = run.at(-1);
    let joins =
      last !== undefined && node.address - endOf(last) <= maxGapBytes && endOf(node) - run[0].address <= maxPieceBytes;
    joins &&= chain.placeOf(last!.address).area === chain.placeOf(node.address).area;
    for (let at = joins ? endOf(last!) : Infinity; at < node.address; at += blockBytes) {
      joins &&= kept.copyOf({ address: at as Address, bytes: blockBytes }) === undefined;
    }
    if (joins) run.push(node);
    else runs.push([node]);
  }
  return runs;
}
