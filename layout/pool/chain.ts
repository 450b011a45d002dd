// The links of an open pool, which of them is the head, and whether the pool has failed.
import { DozeError } from '../base/errors.js';
import type { Host } from '../base/host.js';
import { malformed } from '../base/packing.js';
import { failureOf, type Problem, type Refusal } from '../base/problem.js';
import { BufferPool } from '../disk/buffer-pool.js';
import { allDone, type Priority } from '../disk/drive.js';
import { Flaw, withFlaw } from '../format/flaws.js';
import { linkNumberOf, offsetOf, type Address } from '../format/geometry.js';
import type { LinkIdentity, PoolIdentity } from '../format/label.js';
import { copyOfSeat, type FaultKind, type PlacedSeat } from '../format/seat.js';
import { linkNumberOfKey, type Column, type Guard, type Member, type Surroundings } from './column.js';
import type { Link } from './link.js';

/** Stamps cost the head two long seeks, and its anchors show its progress meanwhile. */
const headStampEveryMs = 60_000;

export interface Place {
  readonly link: Link;
  readonly area: number;
}

export class Chain implements Surroundings {
  readonly buffers: BufferPool;
  /** What a read-only mount uses although it is known to be out of date. */
  readonly doubts: Problem[] = [];
  generation = 0;
  /** The one with which this mount began. */
  firstGeneration = Infinity;
  /** In order of their numbers. */
  links: readonly Link[] = [];
  head!: Link;
  guard: Guard | undefined;
  parityVoidAt = 0;
  /** The first write that failed for good. Nothing is acknowledged after it. */
  failure: Refusal | undefined;
  /** The pool is read-only because it needs this member, which takes no write. */
  unwritable: Member | undefined;
  onDrop: () => void = () => {};
  onFlaw: () => void = () => {};
  /** `isFirst` of its kind on that disk, in this mount. */
  onFault: (member: Member, kind: FaultKind, list: number | undefined, isFirst: boolean) => void = () => {};
  /** The link that the anchor in force names as the head. */
  anchoredHead: number | undefined;
  onFailure: (failure: Refusal) => void = () => {};

  private readonly faulted = new WeakMap<Member, Set<FaultKind>>();
  private byNumber: (Link | undefined)[] = [];
  private headStampedMs: number;

  constructor(
    readonly pool: PoolIdentity,
    readonly host: Host,
    public readOnly: boolean,
  ) {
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

  /** Records and anchors lie on the head, and all else that is written has its source until it is flushed. */
  canDoWithout(column: Column): boolean {
    const link = this.links.find(({ columns }) => columns.includes(column));
    const lost = this.dataColumns.filter((it) => it === column || it.isLost);
    if (link?.role !== 'parity' && lost.length <= 1 && this.hasParity) return link !== undefined;
    if (link?.role === 'parity' && lost.length > 0 && this.hasParity) return false;
    const needed = this.links.filter((it) => it === this.head || it.number === this.anchoredHead);
    return link !== undefined && !needed.some(({ columns }) => columns.some((it) => lost.includes(it)));
  }

  parityStandsIn(column: Column): boolean {
    return column.key !== undefined && this.hasParity && this.dataColumns.every((it) => it === column || !it.isLost);
  }

  /** The first of those that parity needs, to stand in for `column`, that does not answer. */
  async silentPeerOf(column: Column | undefined): Promise<Link | undefined> {
    for (const link of this.links.filter(({ role }) => role !== 'meta')) {
      for (const peer of link.columns) if (peer !== column && !(await peer.answers())) return link;
    }
    return undefined;
  }

  get dataColumns(): Column[] {
    return this.dataLinks.flatMap(({ columns }) => columns);
  }

  /** Whether or not parity stands in for it. */
  get lacksDataDisk(): boolean {
    return this.dataColumns.some(({ isLost }) => isLost);
  }

  get parityLink(): Link | undefined {
    return this.links.find(({ role }) => role === 'parity');
  }

  private get hasParity(): boolean {
    return this.guard?.isComplete === true;
  }

  noteFault(member: Member, kind: FaultKind, list?: number): void {
    const seen = this.faulted.get(member) ?? new Set();
    const isFirst = !seen.has(kind);
    this.faulted.set(member, seen.add(kind));
    member.seat.faults[kind]++;
    this.onFault(member, kind, list, isFirst);
  }

  noteFlaw({ seat }: Member, flaw: Flaw): void {
    seat.flaws = withFlaw(seat.flaws, flaw);
    this.onFlaw();
  }

  /** Finds out which of the columns that are gone can still be read. */
  askLastHolders(): Promise<void> {
    return allDone(this.dataColumns.map((column) => column.askLastHolder()));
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
    const turning = ({ drive, state }: Member): boolean => state === 'failed' || !(drive.asleep || drive.spinningUp);
    return allDone(columns.filter((it) => it.written && it.members.every(turning)).map((it) => it.writeLabels()));
  }

  /** Wakes every disk. */
  stampAll(): Promise<void> {
    return allDone(this.links.flatMap(({ columns }) => columns.map((column) => column.writeLabels())));
  }

  /** Both ends of the head have this anchor. */
  noteAnchored({
    generation,
    head,
    links,
  }: {
    generation: number;
    head: number;
    links: readonly LinkIdentity[];
  }): void {
    this.generation = generation;
    this.anchoredHead = head;
    for (const identity of links) {
      const link = this.link(identity.number);
      if (link) link.anchored = identity;
    }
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
    if (member && this.faulted.get(member)?.has('write')) this.unwritable = member;
    this.failure = error;
    this.host.warn(error.message);
    this.onFailure(error);
  }

  /** For work that nobody waits for. A fault shows where its result is needed, but a bug would show nowhere. */
  unawaited(work: Promise<unknown>): void {
    work.catch((error: unknown) => error instanceof DozeError || this.fail(failureOf(error)));
  }

  throwIfFailed(): void {
    if (this.failure) throw this.failure;
  }
}
