// Keeps a catalogue on each data link but the head, which has the index. It wakes no link: a catalogue is brought up to
// date after its link has been written, and in a clean or a scrub. What has changed is added to its end, as far as that
// is known, and otherwise it is written anew from a scan of the index.
import type { DiskArray } from '../../layout/array/disk-array.js';
import { asFault } from '../../layout/base/errors.js';
import { nextTurn, type Timer } from '../../layout/base/host.js';
import { unreported, type Job } from '../../layout/base/job.js';
import type { Store } from '../../layout/cache/cached-store.js';
import { blockBytes } from '../../layout/disk/disk.js';
import type { CatalogueNote } from '../../layout/format/catalogue-note.js';
import { newSerial } from '../../layout/format/label.js';
import type { Member } from '../../layout/members/roster.js';
import { states } from '../../layout/members/state.js';
import { Use } from '../../layout/pool/areas.js';
import { Chore } from '../../layout/pool/chore.js';
import type { Link } from '../../layout/pool/link.js';
import { attempt } from '../api/attempt.js';
import type { Id } from '../api/keys.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import type { Position } from '../commit/position.js';
import type { Arus } from '../data/aru.js';
import { linkOf } from '../data/lost-data.js';
import type { Extent } from '../format/extent.js';
import { listsWithData } from '../index/extent-scan.js';
import { catalogueSegmentsOf, type Budget } from '../space/budget.js';
import type { Reuse } from '../space/reuse.js';
import { CatalogueWriter, holdsAreas } from './catalogue-writer.js';
import type { Entries } from './entries.js';

const maxChangedLists = 65_536;
const listsPerTurn = 32;
/** It waits for a pause in the writes, but not for ever. */
const quietMs = 3000;
const maxWaitMs = 600_000;
/** Scans of the index that nobody asked for take at most this share of the time, unless a disk would sleep first. */
const scanShare = 1 / 20;

interface Books {
  note: CatalogueNote | undefined;
  /** Since the note. Undefined if that is not known. */
  changed: Set<Id> | undefined;
  /** Data has come that the catalogue lacks. */
  isDue: boolean;
  /** It is being written, or its disk failed meanwhile. The next mount tries again. */
  isUnfinished?: boolean;
  /** The lists with data there that could not be entered, as they had no name or did not hold still. */
  waiting: Set<Id>;
}

const writersOf = ({ members }: Link): Member[] => members.filter(({ state }) => states[state].takes !== 'nothing');
const isAsleep = ({ drive }: Member): boolean => drive.asleep;

function noteChanged(books: Books, list: Id): void {
  if (books.changed && books.changed.add(list).size > maxChangedLists) books.changed = undefined;
}

export class Catalogues {
  refreshes = 0;
  private readonly all = new WeakMap<Link, Books>();
  private readonly chore: Chore;
  private readonly review: Chore;
  private writers: CatalogueWriter[] = [];
  private turn: Promise<unknown> = Promise.resolve();
  private trialScan: Promise<void> | undefined;
  private head: Link | undefined;
  private timer: Timer | undefined;
  private lastArrivalMs = -Infinity;
  private nextScanMs = -Infinity;

  constructor(
    private readonly array: DiskArray,
    private readonly store: Store,
    private readonly arus: Arus,
    private readonly entries: Entries,
    private readonly position: Position,
    private readonly budget: Budget,
    private readonly reuse: Reuse,
    private readonly checkpointer: Checkpointer,
  ) {
    this.chore = new Chore(arus.lifecycle, 'Writing a catalogue', () => this.refresh(() => this.dueLinks));
    array.anchors.catalogues = () => this.notes();
    this.review = new Chore(arus.lifecycle, 'Writing a catalogue', () => this.reviewWaiting());
    arus.client.arrived.listen(() => this.resume());
    arus.ledger.shared.listen((referrers, shares) => this.noteShared(referrers, shares));
  }

  /** Call once all else has claimed its segments. After a crash it is not known what has changed, and the links in `replayed` may have new data. */
  load(notes: readonly CatalogueNote[], isClean: boolean, replayed: ReadonlySet<number>): void {
    for (const link of this.store.chain.dataLinks) {
      const found = notes.find(({ serial }) => serial === link.serial);
      const note = found?.areas.every((area) => link.areas.use[area] === Use.free) ? found : undefined;
      for (const area of note?.areas ?? []) link.areas.claim(area, Use.catalogue, 0);
      const isKnown = found ? isClean && note?.freshness === 'current' : link.areas.dataBytes === 0;
      Object.assign(this.booksOf(link), {
        note,
        changed: isKnown ? new Set() : undefined,
        isDue: found?.freshness === 'due' || replayed.has(link.number),
      });
    }
  }

  /** A crash may have come before they had the anchor that names their catalogues. */
  get hosts(): Link[] {
    const { chain } = this.store;
    return chain.dataLinks.filter((link) => link !== chain.head && link.whole && this.booksOf(link).note);
  }

  noteExtent(extent: Extent, hasCome: boolean): void {
    const { chain } = this.store;
    const link = chain.link(linkOf(extent));
    this.entries.noteChanged(extent.blob.list);
    if (link?.role !== 'data') return;
    const books = this.booksOf(link);
    noteChanged(books, extent.blob.list);
    // What is left of an extent that was overwritten in part comes too, and that needs no disk.
    if (!hasCome || (link !== chain.head && writersOf(link).every(isAsleep))) return;
    books.isDue = true;
    if (link === chain.head) return;
    this.lastArrivalMs = chain.host.clock.now();
    this.watch();
  }

  /** Its blocks may not have come through a replacement of the disk. */
  doubt(link: Link): void {
    const books = this.booksOf(link);
    if (!books.note && !books.isUnfinished) return;
    Object.assign(books, { changed: undefined, isDue: true });
    this.watch();
  }

  /** For a mount, and after the head has moved. */
  resume(): void {
    // The only disk of a pool has kept no account of what its catalogue lacks.
    const [former, { head }] = [this.head, this.store.chain];
    if (former && former !== head && former.areas.dataBytes > 0 && !this.booksOf(former).note)
      this.booksOf(former).isDue = true;
    this.head = head;
    if (this.dueLinks.length > 0) this.watch();
    if (this.keepers.some((link) => this.booksOf(link).waiting.size > 0)) this.review.poke();
  }

  /** It must not sleep yet, or it would be woken. A scan that was put off is then put off no longer. */
  needs(link: Link): boolean {
    const { chain } = this.store;
    const links = [...this.writers.map((it) => it.link), ...(this.timer ? this.dueLinks : [])];
    const isNeeded = links.length > 0 && [...links, chain.head, ...chain.escorts].includes(link);
    if (isNeeded) this.nextScanMs = -Infinity;
    return isNeeded;
  }

  refreshAwake(job?: Job): Promise<void> {
    const isBehind = ({ changed }: Books): boolean => !changed || changed.size > 0;
    return this.refresh(() => this.keepers.filter((it) => this.isAtHand(it) && isBehind(this.booksOf(it))), job);
  }

  /** Names and attributes may have changed too, and blocks rotted. */
  renewAll(job: Job): Promise<void> {
    const all = (): Link[] => this.keepers.filter((it) => it.areas.dataBytes > 0 || this.booksOf(it).note);
    return this.refresh(() => all().map((link) => ((this.booksOf(link).changed = undefined), link)), job);
  }

  private noteShared(referrers: readonly Id[], shares: readonly Extent[]): void {
    const holds = ({ number }: Link): boolean => shares.length === 0 || shares.some((it) => linkOf(it) === number);
    for (const list of referrers) this.entries.noteChanged(list);
    for (const books of this.store.chain.dataLinks.filter(holds).map((link) => this.booksOf(link))) {
      if (referrers.length === 0) books.changed = undefined;
      for (const list of referrers) noteChanged(books, list);
    }
  }

  /** It only reads the index, so a file that stays nameless keeps no disk awake. */
  private async reviewWaiting(): Promise<void> {
    for (const books of this.keepers.map((link) => this.booksOf(link))) {
      for (const list of books.isDue ? [] : [...books.waiting].slice(0, listsPerTurn))
        if ((await attempt(() => this.arus.client.owner.cardOf(list))) !== 'later') books.isDue = true;
    }
    if (this.dueLinks.length > 0) this.watch();
  }

  private booksOf(link: Link): Books {
    if (!this.all.has(link))
      this.all.set(link, { note: undefined, changed: new Set(), isDue: false, waiting: new Set() });
    return this.all.get(link)!;
  }

  private get keepers(): Link[] {
    const { chain } = this.store;
    return this.arus.client.hasArrived && chain.writable
      ? chain.links.filter((it) => it.takesData && it !== chain.head)
      : [];
  }

  private isAtHand(link: Link): boolean {
    const { head, escorts } = this.store.chain;
    // Data may have come to one disk of a stripe, which is then worth waking the others for.
    const isAwake = this.booksOf(link).isDue ? !writersOf(link).every(isAsleep) : !writersOf(link).some(isAsleep);
    return !link.isUnwell && isAwake && ![head, ...escorts].flatMap(writersOf).some(isAsleep);
  }

  get dueLinks(): Link[] {
    return this.keepers.filter((link) => this.booksOf(link).isDue && this.isAtHand(link));
  }

  private watch(): void {
    const { clock } = this.store.chain.host;
    const sinceMs = this.timer ? NaN : clock.now();
    const look = (): void => {
      const now = clock.now();
      const needsScan = this.dueLinks.some((link) => !this.baseOf(link));
      const waits =
        (now - this.lastArrivalMs < quietMs && now - sinceMs < maxWaitMs) || (needsScan && now < this.nextScanMs);
      this.timer = waits && !this.arus.lifecycle.stopping ? clock.after(quietMs, look) : undefined;
      if (!waits && this.dueLinks.length > 0) this.chore.poke();
    };
    this.timer ??= clock.after(quietMs, look);
  }

  private notes(): CatalogueNote[] {
    const { chain } = this.store;
    const links = chain.links.filter((link) => link.role === 'data');
    return links.flatMap((link): CatalogueNote[] => {
      const { note, changed, isDue, isUnfinished, waiting } = this.booksOf(link);
      const freshness =
        (isDue || isUnfinished || waiting.size > 0) && (note || links.length + Number(chain.landing !== undefined) > 1)
          ? 'due'
          : changed?.size === 0
            ? 'current'
            : 'stale';
      if (note?.areas.every((area) => link.areas.use[area] === Use.catalogue)) return [{ ...note, freshness }];
      const empty = { serial: link.serial, series: 0, areas: [], blocks: 0, firstBlocks: 0, isCut: true };
      return freshness === 'due' ? [{ ...empty, freshness }] : [];
    });
  }

  /** The catalogue to go on from, or `nothing` if all that the link holds is among the changes. Undefined if it takes a scan. */
  private baseOf(link: Link): CatalogueNote | 'nothing' | undefined {
    const { note, changed } = this.booksOf(link);
    if (!changed || !note) return changed && 'nothing';
    const areaBlocks = link.geometry.segmentBytes / blockBytes;
    const isBloated = note.blocks > Math.max(2 * note.firstBlocks, areaBlocks / 2);
    const isSound = holdsAreas(link, note.areas) && !note.areas.some((area) => link.isGivingUp(area));
    return isSound && !note.isCut && !isBloated ? note : undefined;
  }

  private refresh(choose: () => Link[], job = unreported()): Promise<void> {
    const done = this.turn.then(() => this.write(choose(), job));
    this.turn = done.catch(() => {});
    return done;
  }

  private async write(links: Link[], job: Job): Promise<void> {
    if (links.length === 0) return;
    const { store, array } = this;
    const { chain, clock } = this.arus.lifecycle;
    const generation = (): number => this.checkpointer.frozenGeneration;
    const tasks = links.map((link) => {
      const [books, from] = [this.booksOf(link), this.baseOf(link)];
      const base = from === 'nothing' ? undefined : from;
      const stamp = { nextId: this.position.nextId, series: base?.series ?? newSerial(chain.host) };
      const writer = new CatalogueWriter(link, store, array.envelopes, stamp, generation, base, (it) =>
        this.takeArea(it),
      );
      const task = {
        books,
        writer,
        former: books.note,
        lists: from && books.changed,
        wasDue: books.isDue || books.isUnfinished || books.waiting.size > 0,
      };
      Object.assign(books, { changed: new Set(), isDue: false, isUnfinished: true, waiting: new Set() });
      return task;
    });
    this.writers = tasks.map(({ writer }) => writer);
    try {
      for (const { writer, lists } of tasks) if (lists) await this.fill([writer], lists, job);
      const [anew, beganMs] = [tasks.flatMap(({ writer, lists }) => (lists ? [] : writer)), clock.now()];
      if (anew.length > 0) await this.fill(anew, listsWithData(this.arus.ledger.index, clock), job);
      if (anew.length > 0) this.nextScanMs = beganMs + (clock.now() - beganMs) / scanShare;
      for (const { writer, books } of tasks) {
        const note = await writer.finish().catch((error: unknown) => void asFault(error));
        // One that had no room at all is no better than the one before.
        if (note && !writer.isVoid && !(note.isCut && note.blocks < (books.note?.firstBlocks ?? 0))) books.note = note;
        else books.changed = undefined;
        books.isUnfinished = !note;
        books.isDue ||= writer.isVoid;
      }
      await this.checkpointer.run({ hosts: links });
      for (const link of links) {
        // Its own anchor may still name the former catalogue.
        if (link.isLost || link.isUnwell) Object.assign(this.booksOf(link), { changed: undefined, isUnfinished: true });
        else this.freeUnnamed(link);
      }
      this.refreshes++;
    } catch (error) {
      for (const { books, writer, wasDue, former } of tasks) {
        const isDue = books.isDue || wasDue || books.note !== former;
        Object.assign(books, { changed: undefined, isDue, isUnfinished: false });
        // No anchor names what it has taken.
        if (!books.note && chain.writable) this.freeUnnamed(writer.link);
      }
      throw error;
    } finally {
      [this.writers, this.trialScan] = [[], undefined];
    }
  }

  private async fill(writers: CatalogueWriter[], lists: Iterable<Id> | AsyncIterable<Id>, job: Job): Promise<void> {
    const { lifecycle } = this.arus;
    let count = 0;
    for await (const list of lists) {
      lifecycle.throwIfStopping();
      job.signal.throwIfAborted();
      for (const books of (await this.entries.write(list, writers)).map((link) => this.booksOf(link))) {
        noteChanged(books, list);
        if (books.waiting.size < maxChangedLists) books.waiting.add(list);
      }
      if (++count % listsPerTurn === 0) await nextTurn(lifecycle.clock);
    }
  }

  private async takeArea(writer: CatalogueWriter): Promise<number | undefined> {
    const { link } = writer;
    const books = this.booksOf(link);
    const hasRoom = (): boolean =>
      link.areas.usedAs(Use.catalogue).length < catalogueSegmentsOf(link.geometry) && link.areas.freeSegments > 0;
    const isAffordable = (): boolean =>
      this.budget.spareBytes('shrink') >= this.budget.unitBytes + link.geometry.segmentBytes;
    if (!hasRoom() && !writer.base && books.note?.areas.length && isAffordable()) {
      // The old one makes way, but not for a scan that will fail.
      await (this.trialScan ??= this.scanIndex());
      books.note = undefined;
      await this.checkpointer.run({ hosts: [link] });
      this.freeUnnamed(link, writer.areas);
    }
    return hasRoom() && isAffordable() && !writer.isVoid ? link.areas.allocate(Use.catalogue, 0) : undefined;
  }

  private async scanIndex(): Promise<void> {
    const { lifecycle, ledger } = this.arus;
    for (const lists = listsWithData(ledger.index, lifecycle.clock); !(await lists.next()).done;)
      lifecycle.throwIfStopping();
  }

  /** Call when the link and the head have an anchor with its note. */
  private freeUnnamed(link: Link, kept: readonly number[] = []): void {
    const named = [...kept, ...(this.booksOf(link).note?.areas ?? [])];
    if (!this.store.chain.links.includes(link)) return;
    for (const area of link.areas.usedAs(Use.catalogue)) if (!named.includes(area)) this.reuse.free({ link, area });
  }
}
