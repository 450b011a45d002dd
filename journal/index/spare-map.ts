// Which nodes of the index have a copy in the spare, and where.
import { partitionPoint } from '../../layout/base/search.js';
import type { Stretch } from '../../layout/format/anchor.js';
import { advance, linkNumberOf, offsetOf, type Address } from '../../layout/format/geometry.js';
import type { Piece } from '../../layout/format/spare.js';
import { Use } from '../../layout/pool/areas.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';

/** An anchor lists so many stretches at most. Beyond that, the next mount copies the whole index again. */
const maxListedStretches = 1024;

/** Offsets in one segment. */
interface Span {
  readonly from: number;
  readonly to: number;
}

export class SpareMap {
  /** By the address of their source's segment, and in order. */
  private bySegment = new Map<Address, Piece[]>();
  /** What has been written in each segment since its pieces were. */
  private readonly written = new Map<Address, Span>();
  private allWritten = false;

  constructor(private readonly chain: Chain) {}

  get pieces(): Piece[] {
    return [...this.bySegment.values()].flat();
  }

  get writtenStretches(): Stretch[] | undefined {
    if (this.allWritten || this.written.size > maxListedStretches) return undefined;
    return [...this.written].map(([segment, { from, to }]) => ({ address: advance(segment, from), bytes: to - from }));
  }

  /** `written` is undefined if any of the pieces may be out of date. */
  reset(pieces: readonly Piece[], written: readonly Stretch[] | undefined): void {
    this.bySegment = new Map();
    for (const piece of pieces.toSorted((a, b) => a.source - b.source)) {
      const segment = this.segmentOf(piece.source);
      if (this.bySegment.get(segment)?.push(piece) === undefined) this.bySegment.set(segment, [piece]);
    }
    this.written.clear();
    this.allWritten = written === undefined;
    for (const { address, bytes } of written ?? []) this.noteWritten(address, bytes);
  }

  noteWritten(address: Address, bytes: number): void {
    const segment = this.segmentOf(address);
    const known = this.written.get(segment);
    const from = address - segment;
    this.written.set(segment, {
      from: Math.min(from, known?.from ?? from),
      to: Math.max(from + bytes, known?.to ?? 0),
    });
  }

  /** Where the node's copy would lie. Only its checksum can tell for sure. */
  copyOf(node: Stretch): Address | undefined {
    return this.copiesOf(node).at(0);
  }

  /** With its twin, which is a piece with the same source. */
  copiesOf({ address, bytes }: Stretch): Address[] {
    const pieces = this.bySegment.get(this.segmentOf(address)) ?? [];
    const end = partitionPoint(pieces.length, (nth) => pieces[nth].source <= address);
    return pieces
      .slice(Math.max(0, end - 2), end)
      .filter((piece) => piece.source === pieces[end - 1].source && address + bytes <= piece.source + piece.bytes)
      .map(({ source, target }) => advance(target, address - source));
  }

  /** Nothing has been written there since the pieces were. */
  isUnchanged({ address, bytes }: Stretch): boolean {
    const segment = this.segmentOf(address);
    const span = this.written.get(segment);
    return !this.allWritten && !(span && segment + span.from < address + bytes && address < segment + span.to);
  }

  hasCopy(node: Stretch): boolean {
    return this.isUnchanged(node) && this.copyOf(node) !== undefined;
  }

  /** Some nodes on the link may have no copy. */
  isBehindOn(link: Link): boolean {
    if (link.areas.indexBytes === 0) return false;
    const isLive = (segment: Address): boolean =>
      linkNumberOf(segment) === link.number &&
      link.areas.live[this.chain.placeOf(segment).area] > 0 &&
      link.areas.use[this.chain.placeOf(segment).area] === Use.index;
    return this.allWritten || [...this.written.keys()].some(isLive);
  }

  private segmentOf(address: Address): Address {
    const link = this.chain.link(linkNumberOf(address));
    return link ? link.addressOfArea(link.geometry.areaAt(offsetOf(address))) : address;
  }
}
