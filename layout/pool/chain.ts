// The links of an open pool, which of them is the head, and whether the pool has failed.
import { isDeepStrictEqual } from 'node:util';
import { Announcement } from '../base/announcement.js';
import { DozeError } from '../base/errors.js';
import type { Host } from '../base/host.js';
import { malformed } from '../base/packing.js';
import { failureOf, type Refusal } from '../base/problem.js';
import { BufferPool } from '../disk/buffer-pool.js';
import { allDone, DriveUse, type Priority } from '../disk/drive.js';
import { Cipher } from '../format/cipher.js';
import { unionOf, type Features } from '../format/features.js';
import type { Flaw } from '../format/flaws.js';
import { linkNumberOf, maxDisks, offsetOf, type Address } from '../format/geometry.js';
import { holdsFiles, type PoolIdentity } from '../format/label.js';
import type { Membership } from '../format/membership.js';
import { copyOfSeat, isHeirOf, type FaultKind, type PlacedSeat, type Seat } from '../format/seat.js';
import { Debts } from '../members/debts.js';
import { marginOf, parityCovers } from '../members/margin.js';
import { ParityStates } from '../members/parity-states.js';
import { countFault, pathOf, recordFlaw, type Member, type Roster } from '../members/roster.js';
import { hasFailed, type Owed } from '../members/state.js';
import { linkNumberOfKey, type Column, type Guard, type Surroundings } from './column.js';
import type { Link } from './link.js';

/** Stamps cost the head two long seeks, and its anchors show its progress meanwhile. */
const headStampEveryMs = 60_000;

export interface Place {
  readonly link: Link;
  readonly area: number;
}

const seatsOf = ({ columns }: Link): Seat[] => columns.flatMap(({ seats }) => seats);

export class Chain implements Surroundings {
  readonly buffers: BufferPool;
  readonly isSealed: boolean;
  readonly debts = new Debts();
  readonly parity = new ParityStates();
  generation = 0;
  /** The one with which this mount began. */
  firstGeneration = Infinity;
  /** In order of their numbers. */
  links: readonly Link[] = [];
  head!: Link;
  guard: Guard | undefined;

  /** The first write that failed for good. Nothing is acknowledged after it. */
  failure: Refusal | undefined;
  /** The pool is read-only because it needs this member, which takes no write. */
  unwritable: Member | undefined;
  /** The link that the anchor in force names as the head. */
  anchoredHead: number | undefined;
  /** A member has dropped out, and an anchor must say so. */
  readonly dropped = new Announcement();
  readonly fellSilent = new Announcement<[link: Link]>();
  readonly flawed = new Announcement();
  /** Only the first of each kind on each disk, in this mount. */
  readonly faulted = new Announcement<[path: string, kind: FaultKind, list: number | undefined]>();
  readonly woke = new Announcement<[member: Member, use: DriveUse]>();
  readonly failed = new Announcement<[failure: Refusal]>();

  private readonly faultsSeen = new WeakMap<Member, Set<FaultKind>>();
  private byNumber: (Link | undefined)[] = [];
  private headStampedMs: number;
  private enabling = Promise.resolve();

  constructor(
    public pool: PoolIdentity,
    readonly host: Host,
    public readOnly: boolean,
    readonly cipher?: Cipher,
  ) {
    this.isSealed = cipher !== undefined;
    this.buffers = new BufferPool(host);
    this.headStampedMs = host.clock.now();
  }

  get writable(): boolean {
    return !this.readOnly && !this.failure;
  }

  get members(): Member[] {
    return this.links.flatMap((link) => link.members);
  }

  get dataLinks(): Link[] {
    return this.links.filter(({ role }) => role === 'data');
  }

  /** The head, if that is a landing link. */
  get landing(): Link | undefined {
    return this.head.role === 'landing' ? this.head : undefined;
  }

  /** The columns of each data link. */
  get stripe(): number {
    return this.links.find(({ role }) => role === 'data')!.columns.length;
  }

  /** The disks that every commit goes to. */
  get commitLinks(): Link[] {
    return this.landing ? [this.head] : [this.head, ...this.parityLinks];
  }

  /** The links that are written along with any data link. */
  get escorts(): Link[] {
    return this.parityLinks;
  }

  get commitWouldWake(): boolean {
    return this.commitLinks.some(({ members }) => members.some((it) => it.drive.asleep && !hasFailed(it)));
  }

  /** Records and anchors lie on the head, and all else that is written has its source until it is flushed. */
  canDoWithout(column: Roster): boolean {
    const link = this.links.find(({ columns }) => columns.some((it) => it === column));
    if (link?.role !== 'landing' && this.covers((it) => it === column)) return link !== undefined;
    if (link?.role === 'parity' && this.lacksDataDisk && this.parity.stateOf(link.number) === 'current') return false;
    // Without one, the pool would have no room even to delete.
    if (link?.role === 'data' && !this.dataLinks.some((it) => it !== link && it.whole)) return false;
    const isNeeded = (it: Column): boolean => it === column || it.isLost;
    return link !== undefined && !this.heads.some(({ columns }) => columns.some(isNeeded));
  }

  parityStandsIn(column: Roster, isOut: (peer: Column) => boolean = () => false): boolean {
    return this.dataColumns.some((it) => it === column) && this.covers((it) => it === column || isOut(it));
  }

  /** Whether parity makes up for the columns that are lost, without those that are out either. */
  covers(isOut: (column: Column) => boolean): boolean {
    const rows = this.parity.completeRows((number) => !this.link(number)?.columns.some(isOut));
    return rows.length > 0 && parityCovers(rows, this.dataColumns.filter((it) => it.isLost || isOut(it)).length);
  }

  /** How many more disks may be lost, whichever they are. */
  get margin(): number {
    const isWorking = ({ state, drive }: Member): boolean => state === 'current' && drive.whyGone === undefined;
    const counts = this.dataColumns.map(({ members }) => members.filter(isWorking).length);
    const rows = this.parity.completeRows((number) => this.link(number)?.members.some(isWorking) === true);
    const ofDisks = Math.max(Math.min(...counts) - 1, marginOf(rows, counts.filter((count) => count === 0).length));
    return Math.max(0, Math.min(ofDisks, (this.landing?.members.filter(isWorking).length ?? Infinity) - 1));
  }

  peersOf(column: Column | undefined): Column[] {
    const parities = this.parityLinks.filter(({ number }) => this.parity.stateOf(number) !== 'behind');
    return [...parities, ...this.dataLinks].flatMap(({ columns }) => columns.filter((it) => it !== column));
  }

  /** One that does not answer, unless parity can stand in for the column without all those. */
  async silentPeerOf(column: Column | undefined): Promise<Column | undefined> {
    const silent: Column[] = [];
    for (const peer of this.peersOf(column)) {
      if (await peer.answers()) continue;
      silent.push(peer);
      if (!this.covers((it) => it === column || silent.includes(it))) return silent.find((it) => !it.isLost) ?? peer;
    }
    return undefined;
  }

  /** The head, and the one that the anchor in force names. */
  get heads(): Link[] {
    return this.links.filter((link) => link === this.head || link.number === this.anchoredHead);
  }

  /** Every data disk has a mirror, or parity. */
  get isRedundant(): boolean {
    return this.parityLinks.length > 0 || this.dataColumns.every(({ copies }) => copies > 1);
  }

  get dataColumns(): Column[] {
    return this.dataLinks.flatMap(({ columns }) => columns);
  }

  /** Whether or not parity stands in for it. */
  get lacksDataDisk(): boolean {
    return this.dataColumns.some(({ isLost }) => isLost);
  }

  get parityLinks(): Link[] {
    return this.links.filter(({ role }) => role === 'parity');
  }

  /** The parity disk or meta device whose place this one is to take. */
  predecessorOf(heir: Link): Link | undefined {
    return this.links.find((link) => link !== heir && isHeirOf(seatsOf(heir), seatsOf(link)));
  }

  heirOf(old: Link): Link | undefined {
    return this.links.find((link) => this.predecessorOf(link) === old);
  }

  noteMove(owed: readonly Owed[]): void {
    if (owed.includes('anchor')) this.dropped.make();
    this.reviewSilence();
  }

  noteFault(member: Member, kind: FaultKind, list?: number): void {
    const seen = this.faultsSeen.get(member) ?? new Set();
    const isFirst = !seen.has(kind);
    this.faultsSeen.set(member, seen.add(kind));
    countFault(member, kind);
    if (isFirst) this.faulted.make(pathOf(member), kind, list);
  }

  noteWake(member: Member, use: DriveUse): void {
    this.woke.make(member, use);
  }

  noteFlaw(member: Member, flaw: Flaw): void {
    recordFlaw(member, flaw);
    this.flawed.make();
  }

  /** Each disk that holds files is there and up to date, so a scrub reads them all. */
  get hasAllFileDisks(): boolean {
    return this.links.every((link) => !holdsFiles(link) || (link.hasAllMembers && !link.isLost));
  }

  /** Finds out which of the columns that are gone can still be read. */
  askLastHolders(): Promise<void> {
    return allDone(this.dataColumns.filter(({ isGone }) => isGone).map((column) => column.answers()));
  }

  /** Asks each disk that counts as a source, which marks those that do not answer as silent. */
  async everySourceAnswers(): Promise<boolean> {
    const columns = this.links.flatMap((link) => (link.role === 'meta' ? [] : link.columns));
    const asked = columns.flatMap((column) => column.trusted.map((member) => column.answers([member])));
    return (await Promise.all(asked)).every(Boolean);
  }

  /** They may work again. */
  async askSilentLinks(): Promise<void> {
    for (const link of this.links) if (link.isSilent) await link.answers();
  }

  /** Settles once every label has it, which wakes the disks. Only then may it be used. */
  enable(feature: Features): Promise<void> {
    this.pool = { ...this.pool, features: unionOf([this.pool.features, feature]) };
    if (this.members.some((it) => !hasFailed(it) && !isDeepStrictEqual(it.label.pool.features, this.pool.features)))
      this.enabling = this.stampAll();
    return this.enabling;
  }

  /** The head's free space must stay on the books, so it never counts as silent. */
  private reviewSilence(): void {
    for (const link of this.links) {
      const was = link.isSilent;
      link.isSilent = link !== this.head && link.hasAreas && link.columns.some(({ isSilent }) => isSilent);
      if (link.isSilent && !was) this.fellSilent.make(link);
    }
  }

  /** What an anchor written now says of the disks. */
  get seating(): { seats: PlacedSeat[]; staleDisks: number[] } {
    const seats = this.links.flatMap(({ number: link, columns }) =>
      columns.flatMap((it, column) => it.seats.map((seat) => ({ ...copyOfSeat(seat), link, column }))),
    );
    return { seats, staleDisks: seats.filter((seat) => seat.backlog).map((seat) => seat.diskId) };
  }

  /** Records the progress of the disks that have been written since they were last stamped. It wakes none. */
  stampWritten(final: boolean): Promise<void> {
    const now = this.host.clock.now();
    const withHead = final || now - this.headStampedMs >= headStampEveryMs;
    if (withHead) this.headStampedMs = now;
    const columns = this.links
      .filter((link) => withHead || (link !== this.head && link.role !== 'parity'))
      .flatMap((link) => link.columns);
    const turning = (it: Member): boolean => hasFailed(it) || !(it.drive.asleep || it.drive.spinningUp);
    // The keys may have changed while a disk was joining.
    const lacksKeys = ({ label }: Member): boolean => label.pool.keyring?.mac !== this.pool.keyring?.mac;
    const due = columns.filter((it) => it.isWritten || it.trusted.some(lacksKeys));
    return allDone(due.filter((it) => it.members.every(turning)).map((it) => it.writeLabels()));
  }

  /** Wakes every disk. */
  stampAll(): Promise<void> {
    return allDone(this.links.map((link) => link.writeLabels()));
  }

  /** Both ends of the head have this anchor. */
  noteAnchored({ generation, head, links }: Membership): void {
    this.generation = generation;
    this.anchoredHead = head;
    for (const identity of links) {
      const link = this.link(identity.number);
      if (link) link.anchored = identity;
    }
    this.reviewSilence();
  }

  setLinks(links: readonly Link[]): void {
    this.links = links.toSorted((a, b) => a.number - b.number);
    this.byNumber = [];
    for (const link of links) this.byNumber[link.number] = link;
  }

  /** These get no new data from now on, and all others do. */
  setLeaving(leaving: readonly Link[]): void {
    for (const link of this.links) link.leaving = leaving.includes(link);
  }

  link(number: number): Link | undefined {
    return this.byNumber[number];
  }

  /** The data link of a `columnKey`. Parity keeps the keys of links that have left, whose numbers any link may take. */
  linkOfKey(key: number): Link | undefined {
    const link = this.link(linkNumberOfKey(key));
    return link?.role === 'data' ? link : undefined;
  }

  columnOfKey(key: number): Column | undefined {
    return this.linkOfKey(key)?.columns[key % maxDisks];
  }

  /** Throws EIO unless the bytes lie inside one area. */
  placeOf(address: Address, bytes = 1): Place {
    const link = this.byNumber[linkNumberOf(address)];
    if (link) {
      const { geometry } = link;
      const offset = offsetOf(address);
      const area = geometry.areaAt(offset);
      const inside = area >= 0 && area < geometry.areas;
      if (inside && offset + bytes <= geometry.startOf(area) + geometry.areaBytes(area)) return { link, area };
    }
    throw malformed('A disk address');
  }

  /** Keeps the area from being reused. Returns the function that lets it go. */
  pin(address: Address): () => void {
    const { link, area } = this.placeOf(address);
    return link.areas.pin(area);
  }

  /** The other links, in the order the head would visit them. */
  after(link: Link): Link[] {
    const at = this.links.indexOf(link);
    return [...this.links.slice(at + 1), ...this.links.slice(0, at)];
  }

  flush(links: Iterable<Link>, priority: Priority): Promise<void> {
    return allDone([...links].map((link) => link.flush(priority)));
  }

  stopWriting(): void {
    this.readOnly = true;
  }

  fail(error: Refusal, member?: Member): void {
    if (this.failure) return;
    if (member && this.faultsSeen.get(member)?.has('write')) this.unwritable = member;
    this.failure = error;
    this.host.warn(error.message);
    this.failed.make(error);
  }

  /** For work that nobody waits for. A fault shows where its result is needed, but a bug would show nowhere. */
  unawaited(work: Promise<unknown>): void {
    work.catch((error: unknown) => error instanceof DozeError || this.fail(failureOf(error)));
  }

  throwIfFailed(): void {
    if (this.failure) throw this.failure;
  }
}
