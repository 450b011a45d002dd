// Writes one link's catalogue, anew or on from its end. It touches no block that an anchor names.
import type { Bytes } from '../../layout/base/packing.js';
import type { Store } from '../../layout/cache/cached-store.js';
import { blockBytes } from '../../layout/disk/disk.js';
import type { CatalogueNote } from '../../layout/format/catalogue-note.js';
import type { Envelopes } from '../../layout/format/envelope.js';
import { advance, offsetOf } from '../../layout/format/geometry.js';
import { Use } from '../../layout/pool/areas.js';
import type { Link } from '../../layout/pool/link.js';
import type { Id } from '../api/keys.js';
import { blockRoomBytes, encodeBlock, fragmentBytes, type CatalogueBlock, type Fragment } from '../format/catalogue.js';

const blocksPerWrite = 256;
/** A directory that has been forgotten is only written again. */
const maxRememberedDirectories = 65_536;

/** Resizing the link may have taken some. */
export const holdsAreas = ({ areas }: Link, all: readonly number[]): boolean =>
  all.every((area) => areas.use[area] === Use.catalogue && area < areas.limit);

export class CatalogueWriter {
  readonly areas: number[];
  /** There was no room for some entry. */
  isCut = false;
  private blocks: number;
  private readonly full: Pick<CatalogueBlock, 'fragments' | 'generation'>[] = [];
  /** The entries of a block were all read after that checkpoint had fixed its state, and before the next. */
  private generation = 0;
  private filling: Fragment[] = [];
  private roomBytes = blockRoomBytes;
  private readonly directories = new Set<Id>();
  private wasVoid = false;

  constructor(
    readonly link: Link,
    private readonly store: Store,
    private readonly envelopes: Envelopes,
    private readonly stamp: Pick<CatalogueBlock, 'series' | 'nextId'>,
    private readonly generationNow: () => number,
    /** Undefined if it is written anew. */
    readonly base: CatalogueNote | undefined,
    private readonly takeArea: (writer: CatalogueWriter) => Promise<number | undefined>,
  ) {
    this.areas = [...(base?.areas ?? [])];
    this.blocks = base?.blocks ?? 0;
  }

  /** The link has gone, or is giving up the space. That lasts, as blocks are dropped meanwhile. */
  get isVoid(): boolean {
    const { link } = this;
    return (this.wasVoid ||=
      !link.takesData || !this.store.chain.links.includes(link) || !holdsAreas(link, this.areas));
  }

  /** True only the first time. */
  lacksDirectory(id: Id): boolean {
    if (this.directories.size >= maxRememberedDirectories) this.directories.clear();
    return this.directories.size < this.directories.add(id).size;
  }

  async add(id: Id, entry: Bytes): Promise<void> {
    if (this.filling.length > 0 && this.generation !== this.generationNow()) this.closeBlock();
    this.generation = this.generationNow();
    for (let at = 0, isLast = false; !isLast;) {
      if (this.roomBytes <= fragmentBytes) this.closeBlock();
      const bytes = entry.slice(at, at + this.roomBytes - fragmentBytes);
      isLast = at + bytes.length === entry.length;
      this.filling.push({ id, isFirst: at === 0, isLast, bytes });
      this.roomBytes -= fragmentBytes + bytes.length;
      at += bytes.length;
    }
    if (this.full.length >= blocksPerWrite) await this.write();
  }

  /** What it has written is durable then. */
  async finish(): Promise<CatalogueNote> {
    const { link, base, areas } = this;
    if (this.filling.length > 0) this.closeBlock();
    await this.write();
    if (!this.isVoid) await link.flush('bulk');
    const { blocks, isCut } = this;
    const firstBlocks = base?.firstBlocks ?? blocks;
    return { serial: link.serial, series: this.stamp.series, areas, blocks, firstBlocks, isCut, freshness: 'current' };
  }

  private closeBlock(): void {
    this.full.push({ fragments: this.filling, generation: this.generation });
    [this.filling, this.roomBytes] = [[], blockRoomBytes];
  }

  private async write(): Promise<void> {
    const { link, store, areas, full } = this;
    const blocksPerArea = link.geometry.segmentBytes / blockBytes;
    while (full.length > 0 && !this.isCut && !this.isVoid) {
      if (this.blocks === areas.length * blocksPerArea) {
        const area = await this.takeArea(this);
        if (area === undefined) this.isCut = true;
        else areas.push(area);
        continue;
      }
      const within = this.blocks % blocksPerArea;
      const some = full.splice(0, Math.min(blocksPerWrite, blocksPerArea - within));
      const address = advance(link.addressOfArea(areas[areas.length - 1]), within * blockBytes);
      const unpin = store.chain.pin(address);
      const writing = store.chain.buffers.lend(some.length * blockBytes, (into) => {
        for (const [nth, contents] of some.entries()) {
          const block = { ...this.stamp, position: this.blocks++, ...contents };
          encodeBlock(block, into.subarray(nth * blockBytes, (nth + 1) * blockBytes), this.envelopes);
        }
        store.forget(address, into.length);
        return link.write(offsetOf(address), into, 'bulk');
      });
      await writing.finally(unpin);
    }
    full.length = 0;
  }
}
