// The table of the index's segments and their live bytes. It cannot lie in the tree, which it would dirty.
// It lies in the anchor while it fits. A longer one is written with each checkpoint, as pages among the nodes, and the
// anchor lists the pages and the segments that writing them changed.
import { malformed, Packer, Unpacker } from '../../layout/base/packing.js';
import { blockBytes } from '../../layout/disk/disk.js';
import type { IndexSegment } from '../../layout/format/anchor.js';
import { maxDisks, type Address } from '../../layout/format/geometry.js';
import { maxNodeBytes, type Pointer } from '../../layout/format/pointer.js';
import { Use } from '../../layout/pool/areas.js';
import type { Chain, Place } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import type { JournalOptions } from '../api/options.js';
import { entryBytes } from '../format/node.js';
import { LostNodeError } from '../index/node-cache.js';
import { allKeys, surveyIndex } from '../index/survey.js';
import type { NodeStore } from '../index/tree-merge.js';
import type { Tree } from '../index/tree.js';

/** A row takes 8 bytes at most. */
const rowsPerPage = 2000;
const what = 'The anchor';

// A page is listed as a row of a link that cannot exist. So a release that knows of no pages refuses the anchor, and
// does not take the segments in them for free.
const rowOfPage = ({ address, bytes, checksum, hash }: Pointer): IndexSegment => ({
  hash,
  link: maxDisks + bytes / blockBytes,
  area: checksum,
  liveBytes: address,
});
const isPage = (row: IndexSegment): boolean => row.link > maxDisks && row.link <= maxDisks + maxNodeBytes / blockBytes;
const pageOfRow = ({ link, area, liveBytes, hash }: IndexSegment): Pointer => ({
  hash,
  address: liveBytes as Address,
  bytes: (link - maxDisks) * blockBytes,
  checksum: area,
  level: 0,
});

function encodePage(rows: IndexSegment[]): string {
  const to = new Packer();
  for (const { link, area, liveBytes } of rows)
    to.uint(link)
      .uint(area)
      .uint(liveBytes / blockBytes);
  return to.take();
}

function* decodePage(value: string): Generator<IndexSegment> {
  for (const from = new Unpacker(value, what); !from.done;) {
    yield { link: from.uint(), area: from.uint(), liveBytes: from.uint() * blockBytes };
  }
}

const placeKey = ({ link, area }: IndexSegment): number => area * maxDisks + link;

export interface NodeSegment extends Place {
  readonly liveBytes: number;
  readonly share: number;
}

export function nodeSegmentsOf(chain: Chain): NodeSegment[] {
  return chain.links.flatMap((link) => {
    const { use, live } = link.areas;
    const found: NodeSegment[] = [];
    for (let area = use.indexOf(Use.index); area >= 0; area = use.indexOf(Use.index, area + 1)) {
      found.push({ link, area, liveBytes: live[area], share: live[area] / link.geometry.segmentBytes });
    }
    return found;
  });
}

export class IndexTable {
  /** They count as nodes of the index. */
  pages: Pointer[] = [];
  private anchoredLinks = new Set<number>();

  constructor(
    private readonly chain: Chain,
    private readonly tree: Tree,
    private readonly options: JournalOptions,
  ) {}

  /** Whether the anchor in force names any node on the link. */
  names(link: Link): boolean {
    return this.anchoredLinks.has(link.number);
  }

  /** Claims the segments that an anchor's rows stand for. */
  async load(anchored: readonly IndexSegment[]): Promise<void> {
    const { chain, tree } = this;
    const claim = (row: IndexSegment): void => {
      const areas = chain.link(row.link)?.areas;
      if (areas?.use[row.area] !== Use.free) throw malformed(what);
      areas.claim(row.area, Use.index, 0);
      areas.addLive(row.area, row.liveBytes);
      this.anchoredLinks.add(row.link);
    };
    const rows = new Map<number, IndexSegment>();
    this.pages = anchored.filter(isPage).map(pageOfRow);
    try {
      for (const page of this.pages) {
        for (const row of decodePage((await tree.nodes.load(page)).valueAt(0))) rows.set(placeKey(row), row);
      }
    } catch (error) {
      if (!(error instanceof LostNodeError)) throw error;
      return (await this.recount()).forEach(claim);
    }
    const direct = anchored.filter((row) => !isPage(row));
    for (const row of direct) rows.delete(placeKey(row));
    [...direct, ...rows.values()].forEach(claim);
  }

  /** The table only sums up the tree, so a lost page costs a walk and nothing else. */
  private async recount(): Promise<IndexSegment[]> {
    const { chain, tree } = this;
    const { reachedBytes } = await surveyIndex(chain, tree, allKeys, this.pages);
    return [...reachedBytes].map(([address, liveBytes]) => {
      const { link, area } = chain.placeOf(address);
      return { link: link.number, area, liveBytes };
    });
  }

  /** Call once the tree has been written. Returns the rows for the anchor. */
  async save(store: NodeStore): Promise<IndexSegment[]> {
    for (const page of this.pages.splice(0)) store.retire(page);
    const rows = this.rows();
    if (rows.length <= this.options.anchoredIndexSegments) return rows;
    for (let first = 0; first < rows.length; first += rowsPerPage) {
      const entry = { key: '', value: encodePage(rows.slice(first, first + rowsPerPage)) };
      this.pages.push(store.write(0, [entry], entryBytes(entry)));
      await store.breathe();
    }
    const paged = new Map(rows.map((row) => [placeKey(row), row.liveBytes]));
    return [...this.rows().filter((row) => paged.get(placeKey(row)) !== row.liveBytes), ...this.pages.map(rowOfPage)];
  }

  /** What was saved last is now in force. */
  noteAnchored(): void {
    this.anchoredLinks = new Set(this.rows().map((row) => row.link));
  }

  private rows(): IndexSegment[] {
    return nodeSegmentsOf(this.chain)
      .filter(({ liveBytes }) => liveBytes > 0)
      .map(({ link, area, liveBytes }) => ({ link: link.number, area, liveBytes }));
  }
}
