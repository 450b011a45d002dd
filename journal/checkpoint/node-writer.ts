// Places a checkpoint's new nodes in index segments. Each is written twice, half a segment apart, and counts twice.
import { nextTurn } from '../../layout/base/host.js';
import type { Store } from '../../layout/cache/cached-store.js';
import { allDone } from '../../layout/disk/drive.js';
import { addressOf, advance, type Address } from '../../layout/format/geometry.js';
import { pointerTo, sealNode, type Pointer } from '../../layout/format/pointer.js';
import type { Place } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import type { Entry } from '../api/logical-disk.js';
import { nodeCopies, nodeCopyCount, nodeHalfBytes } from '../format/copies.js';
import { encodeNode, Node, nodeBytesFor } from '../format/node.js';
import type { NodeCache } from '../index/node-cache.js';
import type { SpareMap } from '../index/spare-map.js';
import type { NodeStore } from '../index/tree-merge.js';
import type { Allocator } from '../space/allocator.js';

const maxWriteBytes = 1 << 20;
const maxWritesInFlight = 2;
/** Nodes between turns of the event loop: about a millisecond of work. */
const nodesPerTurn = 16;

/** Room for any node among the dead ones of an index segment, as offsets in its first half. */
export interface Gap extends Place {
  readonly from: number;
  readonly to: number;
}

export class NodeWriter implements NodeStore {
  private segment: (Place & { filled: number; end: number; unpin: () => void }) | undefined;
  private gaps: Gap[] = [];
  private batch: { link: Link; address: Address; buffer: Buffer; filled: number } | undefined;
  private writes: Promise<void>[] = [];
  private retired: Pointer[] = [];
  private readonly links = new Set<Link>();
  private nodesThisTurn = 0;

  constructor(
    private readonly store: Store,
    private readonly nodes: NodeCache,
    private readonly allocator: Allocator,
    private readonly spare: SpareMap,
  ) {}

  get place(): Place | undefined {
    return this.segment;
  }

  /** Until `finish`, these are used before any free segment. */
  fillFirst(gaps: readonly Gap[]): void {
    this.gaps = gaps.toReversed();
  }

  load(pointer: Pointer): Promise<Node> {
    this.nodesThisTurn++;
    return this.nodes.load(pointer);
  }

  write(level: number, entries: Entry[], entriesBytes: number): Pointer {
    const { cipher, isSealed } = this.store.chain;
    const bytes = nodeBytesFor(entriesBytes, isSealed);
    if (this.segment && this.segment.filled + bytes > this.segment.end) this.closeSegment();
    if (this.batch && this.batch.filled + bytes > this.batch.buffer.length) this.send();
    const segment = (this.segment ??= this.openSegment());
    const { link, area } = segment;
    const address = advance(link.addressOfArea(area), segment.filled);
    const size = Math.min(maxWriteBytes, nodeHalfBytes(link.geometry));
    const batch = (this.batch ??= { link, address, buffer: this.store.chain.buffers.take(size), filled: 0 });
    const stored = batch.buffer.subarray(batch.filled, (batch.filled += bytes));
    segment.filled += bytes;
    link.areas.addLive(area, nodeCopyCount * bytes);

    encodeNode(level, entries, stored);
    sealNode(stored, cipher);
    const pointer = pointerTo(address, level, stored, cipher);
    this.nodes.add(Node.of(pointer, stored, cipher));
    this.nodesThisTurn++;
    return pointer;
  }

  retire(pointer: Pointer): void {
    const { link, area } = this.store.chain.placeOf(pointer.address);
    link.areas.addLive(area, -nodeCopyCount * pointer.bytes);
    this.retired.push(pointer);
  }

  async breathe(): Promise<void> {
    while (this.writes.length > maxWritesInFlight) await this.writes.shift();
    if (this.nodesThisTurn < nodesPerTurn) return;
    this.nodesThisTurn = 0;
    await nextTurn(this.store.chain.host.clock);
  }

  /** Makes the new nodes durable, and returns the ones they replace. */
  async finish(): Promise<Pointer[]> {
    this.gaps = [];
    this.send();
    await allDone(this.writes.splice(0));
    await this.store.chain.flush(this.links, 'bulk');
    this.links.clear();
    return this.retired.splice(0);
  }

  closeSegment(): void {
    this.send();
    this.segment?.unpin();
    this.segment = undefined;
  }

  private openSegment(): NonNullable<NodeWriter['segment']> {
    const gap = this.gaps.pop();
    const { link, area } = gap ?? this.allocator.openForIndex();
    const end = gap?.to ?? nodeHalfBytes(link.geometry);
    return { link, area, filled: gap?.from ?? 0, end, unpin: link.areas.pin(area) };
  }

  private send(): void {
    const { batch } = this;
    if (!batch) return;
    this.batch = undefined;
    const { link, address, buffer, filled } = batch;
    this.spare.noteWritten(address, filled);
    const copies = nodeCopies(link.geometry, address).map((offset) => {
      this.store.forget(addressOf(link.number, offset), filled);
      return link.write(offset, buffer.subarray(0, filled), 'bulk');
    });
    const written = allDone(copies).finally(() => this.store.chain.buffers.give(buffer));
    // Whoever awaits it later gets the error.
    written.catch(() => {});
    this.writes.push(written);
    this.links.add(link);
  }
}
