// Counts the live bytes of data segments and logs, and gets the counts into records and checkpoints.
// An extent counts what it would take as a blob of its own, so moving data never needs more than is counted.
import { Announcement } from '../../layout/base/announcement.js';
import { malformed, Packer, Unpacker, type Bytes } from '../../layout/base/packing.js';
import { Refusal, remedy } from '../../layout/base/problem.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { maxAreas } from '../../layout/format/geometry.js';
import { Use, type Log } from '../../layout/pool/areas.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import { attempt } from '../api/attempt.js';
import { JournalKind, numberedKey, numberOf, tablesId } from '../api/keys.js';
import type { View } from '../api/logical-disk.js';
import { lengthOf, storedBytesOf, type Extent } from '../format/extent.js';
import type { AreaUsage } from '../format/record.js';
import type { Delta } from '../index/delta.js';

const pageAreas = 128;
/** More than any link has. */
const pagesPerLink = 2 ** 18;
const pagesPerScan = 32;
const what = 'The usage table';

const pageKey = (link: number, page: number): Bytes =>
  numberedKey(tablesId, JournalKind.usage, link * pagesPerLink + page);

/** These are accounted in the anchor and in the spare's table. */
const isAnchored = (use: number): boolean => use === Use.index || use === Use.spare || use === Use.catalogue;

/** The entry that holds an area's usage. */
export const usageKeyOf = (link: Link, area: number): Bytes => pageKey(link.number, Math.floor(area / pageAreas));

/** Takes the log cursors that are stored with the usage. */
export interface Cursors {
  resumeAt(log: Log, cursor: number): void;
}

export class Usage {
  diedInLogBytes = 0;
  readonly added = new Announcement<[extent: Extent]>();
  /** An extent has left the index, if only for another place. */
  readonly removed = new Announcement<[extent: Extent]>();
  /** Part of an extent has been deleted or overwritten. */
  readonly died = new Announcement<[extent: Extent]>();
  private readonly touchedAreas = new Set<number>();
  private readonly forgottenPages: Bytes[] = [];
  private readonly touchedPages = new Set<number>();

  constructor(private readonly chain: Chain) {}

  /** Areas that the next record will report. */
  get unrecorded(): number {
    return this.touchedAreas.size;
  }

  /** Entries that the next checkpoint will add. */
  get changedPages(): number {
    return this.touchedPages.size;
  }

  /** Counts an extent in (1) or out (-1). */
  count(extent: Extent, sign: number): void {
    const { link, area } = this.chain.placeOf(extent.blob.address);
    const { areas } = link;
    const bytes = sign * storedBytesOf(extent);
    areas.addLive(area, bytes);
    if (extent.oDur && areas.use[area] === Use.log) areas.logAt(area).oDurBytes += bytes;
    if (areas.live[area] < 0 || areas.use[area] === Use.free)
      this.chain.fail(new Refusal('internal-error', [remedy.mount()], malformed(what).message));
    this.touch(link, area);
    (sign < 0 ? this.removed : this.added).make(extent);
  }

  noteDeath(extent: Extent): void {
    const { link, area } = this.chain.placeOf(extent.blob.address);
    if (link.areas.use[area] === Use.log) this.diedInLogBytes += lengthOf(extent);
    this.died.make(extent);
  }

  touch(link: Link, area: number): void {
    this.touchedAreas.add(link.number * maxAreas + area);
    this.touchPage(link, area);
  }

  /** For a change that recovery can work out by itself, such as a cursor that moved past a record. */
  touchPage(link: Link, area: number): void {
    this.touchedPages.add(link.number * maxAreas + Math.floor(area / pageAreas));
  }

  /** What the next record must say. */
  report(): AreaUsage[] {
    return this.decodeSlots(this.touchedAreas).map(([link, area]) => {
      const log = link.geometry.isLog(area) ? link.areas.logAt(area) : undefined;
      const liveBytes = link.areas.live[area];
      return { link: link.number, area, liveBytes, oDurBytes: log?.oDurBytes ?? 0, cursor: cursorOf(log) };
    });
  }

  reported(): void {
    this.touchedAreas.clear();
  }

  replay(usage: AreaUsage, born: number, cursors: Cursors): void {
    this.touchPage(this.restore(usage, born, cursors), usage.area);
  }

  /** Puts the changed pages among the changes that a checkpoint is about to write. */
  save(into: Delta): void {
    for (const key of this.forgottenPages.splice(0)) into.set(key, null);
    const to = new Packer();
    for (const [{ areas, geometry, number }, page] of this.decodeSlots(this.touchedPages)) {
      for (let area = page * pageAreas; area < Math.min(geometry.areas, (page + 1) * pageAreas); area++) {
        const liveBytes = isAnchored(areas.use[area]) ? 0 : areas.live[area];
        to.uint(liveBytes);
        if (geometry.isLog(area)) to.uint(areas.logAt(area).oDurBytes).uint(cursorOf(areas.logAt(area)));
        else if (liveBytes > 0) to.uint(areas.born[area]);
      }
      if (page * pageAreas < geometry.areas) into.set(pageKey(number, page), to.take());
    }
    this.touchedPages.clear();
  }

  /** The next `save` deletes what it has of the areas from `first` on. */
  forget(link: Link, first = 0): void {
    if (first % pageAreas !== 0) this.touchPage(link, first);
    for (let page = Math.ceil(first / pageAreas); page * pageAreas < link.geometry.areas; page++) {
      this.forgottenPages.push(pageKey(link.number, page));
    }
  }

  async load(records: View, cursors: Cursors): Promise<void> {
    for (const { number, geometry } of this.chain.links) {
      const pages = Math.ceil(geometry.areas / pageAreas);
      for (let first = 0; first < pages; first += pagesPerScan) {
        const [start, end] = [pageKey(number, first), pageKey(number, Math.min(pages, first + pagesPerScan))];
        for (const { key, value } of await attempt(() => records.scan(start, end, pagesPerScan))) {
          const from = new Unpacker(value, what);
          for (let area = (numberOf(key) % pagesPerLink) * pageAreas; !from.done; area++) {
            const liveBytes = from.uint();
            const [oDurBytes, cursor] = geometry.isLog(area) ? [from.uint(), from.uint()] : [0, 0];
            const born = !geometry.isLog(area) && liveBytes > 0 ? from.uint() : 0;
            if (liveBytes + cursor > 0)
              this.restore({ link: number, area, liveBytes, oDurBytes, cursor }, born, cursors);
          }
        }
      }
    }
  }

  /** Counts all extents afresh, for the next checkpoint to save. Nothing else may change the pool meanwhile. */
  async recount(all: AsyncIterable<Extent[]>, born: number): Promise<void> {
    for (const link of this.chain.links) {
      const { areas } = link;
      for (const log of areas.logs) log.oDurBytes = 0;
      areas.use.forEach((use, area) => {
        if (!isAnchored(use)) areas.addLive(area, -areas.live[area]);
        this.touchPage(link, area);
      });
    }
    for await (const extents of all) {
      for (const extent of extents) {
        const { link, area } = this.chain.placeOf(extent.blob.address);
        if (isAnchored(link.areas.use[area])) throw malformed('An extent');
        if (link.areas.use[area] === Use.free) link.areas.claim(area, Use.data, born);
        this.count(extent, 1);
      }
      this.reported();
    }
  }

  private restore(
    { link: number, area, liveBytes, oDurBytes, cursor }: AreaUsage,
    born: number,
    cursors: Cursors,
  ): Link {
    const link = this.chain.link(number);
    const sound = link && area < link.geometry.areas && cursor <= link.geometry.logBytes && cursor % blockBytes === 0;
    if (!sound || isAnchored(link.areas.use[area])) throw malformed(what);
    const { areas } = link;
    if (areas.use[area] === Use.free) areas.claim(area, Use.data, born);
    areas.addLive(area, liveBytes - areas.live[area]);
    if (areas.use[area] === Use.log) {
      const log = areas.logAt(area);
      log.oDurBytes = oDurBytes;
      cursors.resumeAt(log, cursor);
    }
    return link;
  }

  /** Leaves out links that have been removed. */
  private decodeSlots(slots: Set<number>): [Link, number][] {
    return [...slots].flatMap((slot): [Link, number][] => {
      const link = this.chain.link(Math.floor(slot / maxAreas));
      return link && slot % maxAreas < link.geometry.areas ? [[link, slot % maxAreas]] : [];
    });
  }
}

const cursorOf = (log: Log | undefined): number => (log && !log.resetting ? log.cursor : 0);
