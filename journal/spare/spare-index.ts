// The spare index: an older checkpoint that can be read without any one link. Invariant 11:
// - Each of its nodes has a copy on another link than its own, and a link other than the head has its anchor.
// - A checkpoint that leaves a node off the head without a copy refreshes it, so losing a body link costs no name.
// - Where nothing else protects the spare, each copy has a twin half a segment on, if there is room.
// - What it refers to off the head is not reused (`Reuse`).
// A refresh is part of a checkpoint. One that finds no room fails alone, and the former spare stays.
// A spare that can be opened never gives way to one with holes. If the pool cannot go on with it, the pool stops.
import { DozeError } from '../../layout/base/errors.js';
import type { Store } from '../../layout/cache/cached-store.js';
import type { Anchor, SpareNote, Stretch } from '../../layout/format/anchor.js';
import { linkNumberOf, offsetOf, type Address } from '../../layout/format/geometry.js';
import { isNodeOf, type Pointer } from '../../layout/format/pointer.js';
import { encodeSpareTable, readTable, type Piece, type SpareTable } from '../../layout/format/spare.js';
import { Use } from '../../layout/pool/areas.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Link, Verifier } from '../../layout/pool/link.js';
import type { JournalOptions } from '../api/options.js';
import { LostNodeError, type NodeCache } from '../index/node-cache.js';
import { SpareMap } from '../index/spare-map.js';
import type { Budget } from '../space/budget.js';
import type { Doomed, Reuse } from '../space/reuse.js';
import { NoRoomForSpare, SpareCopier } from './spare-copier.js';
import { SpareSpace } from './spare-space.js';

/**
 * `if awake`, `if whole` and `now` refresh it if the pool has changed, and `anew` in any case. The first two wait while
 * files lie on a landing link, without which the spare would not be a whole state. `frees` refreshes it if it holds
 * space, and else gives it up.
 */
export type SpareWish = 'if awake' | 'if whole' | 'frees' | 'now' | 'anew';

/** What a checkpoint knows once its tree is written. */
export interface Checkpoint extends Pick<Anchor, 'generation' | 'root' | 'indexSegments'> {
  readonly pages: readonly Pointer[];
  readonly doomed: Doomed;
  /** It has other entries, or other links, than the one before. */
  readonly differs: boolean;
  readonly isRearranged: boolean;
  readonly hasNewHead: boolean;
  /** It has no file data on a landing link, but what cannot be read. */
  readonly isWhole: boolean;
  readonly wish: SpareWish | undefined;
}

export interface SpareStep {
  readonly note: SpareNote | undefined;
  /** The links that must get the anchor too. */
  readonly hosts: Link[];
  /** Call once it is anchored. */
  adopt(): void;
}

export const lostNode = 'part of the index cannot be read';

export class SpareIndex {
  note: SpareNote | undefined;
  /** Why the landing link could not be emptied, the last time. */
  landingTrouble: string | undefined;
  /** A read has found damage there, and no move has shown yet how much. */
  isLandingSuspect = false;
  /** A refresh has been put off until it has been. */
  awaitsBurst = false;
  isRefreshing = false;
  refreshes = 0;
  writtenBytes = 0;

  private failure: Error | undefined;
  private readonly chain: Chain;
  private readonly space: SpareSpace;
  /** Links whose pieces cannot be counted on. */
  private readonly doubted = new Set<Link>();
  /** The free room with which twins are worth another try. */
  private twinsNeedBytes = 0;

  constructor(
    private readonly store: Store,
    private readonly nodes: NodeCache,
    private readonly map: SpareMap,
    private readonly reuse: Reuse,
    private readonly budget: Budget,
    private readonly options: Pick<JournalOptions, 'spare'>,
  ) {
    this.chain = store.chain;
    this.space = new SpareSpace(this.chain, reuse);
  }

  /** Why the last refresh failed. */
  get trouble(): string | undefined {
    return (this.failure && reasonOf(this.failure)) ?? (this.chain.landing ? this.landingTrouble : undefined);
  }

  /** The landing link has shown a fault, so the spare may be all that is left of the files that have changed since. */
  private get isPrecious(): boolean {
    const { landing } = this.chain;
    const isAiling = landing !== undefined && (landing.soundDisks === 0 || this.landingTrouble !== undefined);
    return isAiling && this.note !== undefined && !this.note.isPartial;
  }

  /** The last refresh has failed, as it would have had holes. */
  get hasMetLostNode(): boolean {
    return this.failure instanceof LostNodeError;
  }

  get keepsLastMove(): boolean {
    return this.isPrecious && (this.landingTrouble !== undefined || this.isLandingSuspect);
  }

  get isWanted(): boolean {
    const usable = this.chain.links.filter((link) => link.isUsable && link.hasAreas);
    return usable.length > 1 && (this.options.spare || usable.some(({ role }) => role === 'meta'));
  }

  /** The links that it lies on, but for the head's copy of its table. */
  get links(): Link[] {
    const targets = [
      ...this.map.pieces.map(({ target }) => target),
      ...this.hostsOf(this.note).map((link) => link.addressOfArea(0)),
    ];
    return this.chain.links.filter((link) => targets.some((target) => linkNumberOf(target) === link.number));
  }

  /** Losing some link now would cost names. */
  get hasGap(): boolean {
    const { links, head } = this.chain;
    return this.hasLostCopiesOn(links) || links.some((link) => link !== head && this.map.isBehindOn(link));
  }

  private get canBeOpened(): boolean {
    const { head } = this.chain;
    return this.hostsOf(this.note).length > 0 && this.links.every((link) => link === head || link.whole);
  }

  private hasLostCopiesOn(links: readonly Link[]): boolean {
    const { note } = this;
    if (!note || this.hostsOf(note).length === 0) return true;
    return links.some((link) => link.areas.spareBytes > 0 && (!link.isUsable || this.doubted.has(link)));
  }

  /** The links besides the head that have its table, and so its anchor. */
  hostsOf(note: SpareNote | undefined): Link[] {
    const links = note?.tables.flatMap(([{ address }]) => this.chain.link(linkNumberOf(address)) ?? []) ?? [];
    return links.filter((link) => link !== this.chain.head && link.whole);
  }

  /** Its copies there are made again by the next checkpoint. */
  doubt(link: Link): void {
    if (link.areas.spareBytes > 0) this.doubted.add(link);
    this.space.leave(link);
  }

  copiesOf(pointer: Pointer): Address[] {
    return this.map.hasCopy(pointer) ? this.map.copiesOf(pointer) : [];
  }

  /** For a scrub. A copy that is bad is made again. */
  async verifyCopy(pointer: Pointer): Promise<void> {
    const copies = this.copiesOf(pointer);
    const matches = (stored: Buffer): boolean => isNodeOf(pointer, stored, this.chain.cipher);
    await this.verify(
      copies.map((address) => ({ address, bytes: pointer.bytes })),
      matches,
    );
  }

  /** The same for each copy of its table. */
  async verifyTables(): Promise<void> {
    const { note, refreshes } = this;
    for (const stretches of note?.tables ?? []) {
      const link = this.chain.link(linkNumberOf(stretches[0].address));
      for (let side = 0; link?.whole && side < link.sides; side++) {
        const intent = { priority: 'job', side } as const;
        const table = await readTable(note!, stretches, this.chain.cipher, (it) =>
          link.readPatiently(offsetOf(it.address), it.bytes, intent),
        );
        if (table === undefined && refreshes === this.refreshes) this.doubt(link);
      }
    }
  }

  private async verify(copies: Stretch[], matches: Verifier): Promise<void> {
    const { chain, refreshes } = this;
    for (const { address, bytes } of copies) {
      const link = chain.link(linkNumberOf(address));
      if (!link?.whole || refreshes !== this.refreshes) continue;
      const unpin = chain.pin(address);
      const good = await link.recover([offsetOf(address)], bytes, matches, { priority: 'job' }).finally(unpin);
      if (!good && refreshes === this.refreshes) this.doubt(link);
    }
  }

  /** Call before the index is read, and `reuse.holdForSpare` after recovery. */
  load(note: SpareNote, table: SpareTable): void {
    const isHere = (address: Address): boolean => this.chain.link(linkNumberOf(address)) !== undefined;
    const pieces = table.pieces.filter(({ target }) => isHere(target));
    this.note = note;
    if (note.isKept) this.landingTrouble = 'the landing device could not be emptied';
    this.map.reset(pieces, note.written);
    for (const stretch of stretchesOf(note, pieces)) this.space.count(stretch, 1);
  }

  async advance(checkpoint: Checkpoint): Promise<SpareStep> {
    const { note, chain } = this;
    const { wish } = checkpoint;
    const behind = !note || note.behind || checkpoint.differs;
    const mustFree = wish === 'frees' && this.reuse.heldBytes > 0;
    // Only a fault of the hard disks, or of room, is worth giving up the last whole state for.
    const isKept = this.isPrecious && !checkpoint.isWhole;
    const links = chain.links.filter((link) => !isKept || link !== chain.head);
    const isInTheWay = this.isInTheWayOn(links);
    const isNeeded =
      (isKept ? this.hasLostCopiesOn(links) : this.hasGap) ||
      checkpoint.isRearranged ||
      mustFree ||
      isInTheWay ||
      (wish === 'anew' && !isKept);
    this.awaitsBurst ||= isKept && (wish === 'now' || wish === 'anew' || this.hasGap);
    const isCurrent = chain.links.some((link) => link.role === 'meta' && link.isUsable) && !chain.landing;
    const isWished =
      wish === 'now' || (checkpoint.isWhole && (wish === 'if whole' || wish === 'if awake' || isCurrent));
    const skipsLost = !this.canBeOpened;
    // After a first try, only a caller that lacks room asks again.
    const cannotWait = checkpoint.hasNewHead || (mustFree && this.hasMetLostNode);
    if (this.isWanted && (isNeeded || (behind && isWished && !isKept))) {
      const mayWake = isNeeded || wish === 'now' || wish === 'if whole';
      const how = { mayWake, skipsLost };
      const withTwins = this.wantsTwins ? await this.refresh(checkpoint, how, true) : undefined;
      const step = withTwins ?? (await this.refresh(checkpoint, how, false));
      if (step) return step;
    }
    if (this.isWanted && this.failure instanceof LostNodeError && !skipsLost) {
      if (cannotWait) throw this.failure;
      return this.stayBehind(behind, checkpoint);
    }
    const isLastCopy = chain.links.some((link) => !link.whole && link.areas.indexBytes > 0);
    if (note && (!this.isWanted || mustFree || isInTheWay) && !isLastCopy) return this.stepTo(undefined, [], new Map());
    if (mustFree) return { ...this.stayBehind(behind, checkpoint), adopt: () => this.reuse.holdForSpare(new Map()) };
    return this.stayBehind(behind, checkpoint);
  }

  /** With the head lost, one bad sector would otherwise cost names, or the whole pool. */
  private get wantsTwins(): boolean {
    return !this.chain.isRedundant && this.freeBytes >= this.twinsNeedBytes;
  }

  private get freeBytes(): number {
    return this.space.hosts(true).reduce((sum, link) => sum + (link === this.chain.head ? 0 : link.areas.freeBytes), 0);
  }

  /** Part of it lies where nothing may stay. */
  private isInTheWayOn(links: readonly Link[]): boolean {
    return stretchesOf(this.note, this.map.pieces).some(({ address }) => {
      const link = links.find(({ number }) => number === linkNumberOf(address));
      return link?.isGivingUp(link.geometry.areaAt(offsetOf(address)));
    });
  }

  private stayBehind(behind: boolean, { isRearranged }: Checkpoint): SpareStep {
    const note = (this.note &&= {
      ...this.note,
      behind,
      isKept: this.landingTrouble !== undefined,
      written: this.map.writtenStretches,
    });
    // Without the head, only these would know of a new disk.
    return { note, hosts: isRearranged ? this.hostsOf(note) : [], adopt() {} };
  }

  private async refresh(
    { generation, root, indexSegments, pages, doomed, isWhole }: Checkpoint,
    { mayWake, skipsLost }: { mayWake: boolean; skipsLost: boolean },
    hasTwins: boolean,
  ): Promise<SpareStep | undefined> {
    const { chain, reuse } = this;
    const hosts = this.space.hosts(mayWake);
    const copier = new SpareCopier(this.store, this.nodes, this.space, hosts, hasTwins, skipsLost);
    this.isRefreshing = true;
    try {
      const { pieces, thorough } = this.keptPieces(hosts, hasTwins);
      const kept = new SpareMap(chain);
      kept.reset(pieces, []);
      pieces.push(...(await copier.copy([...(root ? [root] : []), ...pages], kept, thorough)));
      const held = reuse.referredTo(doomed);
      const stored = await copier.finish(encodeSpareTable({ root, indexSegments, pieces, held }));
      const takesDataSpace = copier.taken.some(({ address }) => chain.placeOf(address).link.role === 'data');
      if (takesDataSpace && !this.budget.affordsSpare(reuse.freedBy(doomed))) throw new NoRoomForSpare();
      this.failure = undefined;
      if (isWhole) [this.landingTrouble, this.awaitsBurst] = [undefined, false];
      this.refreshes++;
      this.writtenBytes += copier.taken.reduce((sum, { bytes }) => sum + bytes, 0);
      // Its time is that up to which it has everything.
      const wallMs = (isWhole ? undefined : this.note?.wallMs) ?? Math.floor(chain.host.clock.wallMs());
      const note = { ...stored, generation, wallMs, behind: !isWhole, isPartial: !isWhole, written: [] };
      return this.stepTo(note, pieces, held, copier.taken);
    } catch (error) {
      if (!(error instanceof NoRoomForSpare || error instanceof DozeError)) throw error;
      chain.throwIfFailed();
      this.space.giveBack(copier.taken);
      if (mayWake || this.space.hosts(true).every((link) => hosts.includes(link))) {
        if (!hasTwins) this.failure = error;
        else if (error instanceof NoRoomForSpare) this.twinsNeedBytes = this.freeBytes + this.budget.indexBytes;
      }
      return undefined;
    } finally {
      this.isRefreshing = false;
    }
  }

  /** The pieces that are still right, and lie well. `thorough` if one of a live segment's has been dropped. */
  private keptPieces(hosts: Link[], hasTwins: boolean): { pieces: Piece[]; thorough: boolean } {
    const { chain, map } = this;
    const helper = hosts.find((link) => this.space.isPreferred(link) && link.areas.freeBytes > this.budget.indexBytes);
    let thorough = !this.note || map.writtenStretches === undefined;
    const pieces = map.pieces.filter(({ source, target, bytes }) => {
      const origin = chain.link(linkNumberOf(source));
      const area = origin?.geometry.areaAt(offsetOf(source)) ?? 0;
      if (origin?.areas.use[area] !== Use.index || origin.areas.live[area] === 0) return false;
      const place = chain.link(linkNumberOf(target)) && chain.placeOf(target);
      const isSound = place?.link.isUsable && !place.link.isGivingUp(place.area) && !this.doubted.has(place.link);
      const isPlaced = isSound && !this.space.isSidelined(place.link) && (!helper || place.link === helper);
      const liesWell = isPlaced && !this.space.isSparse(place);
      const from = { address: source, bytes };
      const isKept = map.isUnchanged(from) && liesWell && (!hasTwins || map.copiesOf(from).length > 1);
      thorough ||= !isKept;
      return isKept;
    });
    return { pieces, thorough };
  }

  /** `taken` has been counted already. */
  private stepTo(
    note: SpareNote | undefined,
    pieces: Piece[],
    held: Map<number, number[]>,
    taken: Stretch[] = [],
  ): SpareStep {
    return {
      note,
      hosts: this.hostsOf(note ?? this.note),
      adopt: () => {
        for (const stretch of stretchesOf(note, pieces)) this.space.count(stretch, 1);
        for (const stretch of [...stretchesOf(this.note, this.map.pieces), ...taken]) this.space.count(stretch, -1);
        this.note = note;
        this.map.reset(pieces, []);
        this.doubted.clear();
        this.reuse.holdForSpare(held, note?.generation);
      },
    };
  }
}

const reasonOf = (error: Error): string =>
  error instanceof LostNodeError ? lostNode : error instanceof DozeError ? error.message : 'no room';

const stretchesOf = (note: SpareNote | undefined, pieces: readonly Piece[]): Stretch[] => [
  ...(note?.tables.flat() ?? []),
  ...pieces.map(({ target, bytes }) => ({ address: target, bytes })),
];
