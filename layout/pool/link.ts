// A link: columns striped into one range of offsets. It knows where its arm is, and finds
// good copies of bytes that its caller can verify.
import { capitalised, DozeError } from '../base/errors.js';
import { malformed } from '../base/packing.js';
import type { Range } from '../base/spans.js';
import { ceilToBlock, floorToBlock } from '../disk/disk.js';
import { allDone, succeeds, type Priority } from '../disk/drive.js';
import { addressOf, labelRegionBytes, type Address, type Geometry } from '../format/geometry.js';
import { holdsFiles, type LinkIdentity, type Role } from '../format/label.js';
import type { LinkShape } from '../format/membership.js';
import { regionOf } from '../format/seat.js';
import { absentText } from '../format/sighting.js';
import { pathOf, type Member } from '../members/roster.js';
import { hasFailed, isStale, isTrusted } from '../members/state.js';
import { Areas } from './areas.js';
import { columnKey, type Column, type Surroundings } from './column.js';
import { readTries, Repairer } from './repairer.js';
import { detourOn, detoursOf, memberOn, spliced, type Detour, type Side } from './sides.js';

export interface ReadIntent {
  readonly priority: Priority;
  /** Reported as the reason, should the read wake a disk. */
  readonly cause?: number;
  /** It is part of a long run, such as a film, which is not worth a place on flash. */
  readonly isStream?: boolean;
  /** Which member of a mirror to read. Unset: the most convenient. */
  readonly side?: Side;
  /** Bytes that do not verify may be a torn write or a guess, and are not held against the disk. */
  readonly mayDiffer?: boolean;
  /** What has no good copy has been counted against a disk before, which may have been another. */
  readonly isKnownBad?: boolean;
  /** Ends a search for good copies, which is slow among bad sectors. */
  readonly signal?: AbortSignal;
}

export type Verifier = (bytes: Buffer) => boolean;

export class Link implements LinkIdentity {
  readonly number: number;
  readonly serial: number;
  readonly role: Role;
  readonly areas: Areas;
  /** Where the last transfer ended. */
  arm = 0;
  /** Where the last transfer of a stream ended, and when: the place the arm keeps returning to. */
  readonly focus = { offset: 0, atMs: -Infinity };
  /** Being evacuated: it gets no new data. */
  leaving = false;
  /** It answers no read, and is not the head. `Chain` keeps this up to date. */
  isSilent = false;
  /** What its labels may say: they must never be ahead of the anchor. */
  anchored: LinkIdentity;
  /** Rewrites of bad copies, by disk. */
  readonly repaired = new Map<Member, number>();

  readonly repairer: Repairer;

  constructor(
    identity: LinkIdentity,
    readonly columns: Column[],
    private readonly surroundings: Surroundings,
  ) {
    ({ number: this.number, serial: this.serial, role: this.role } = identity);
    this.areas = new Areas(identity.geometry);
    this.anchored = identity;
    this.repairer = new Repairer(this, surroundings);
    for (const [nth, column] of columns.entries())
      column.placeIn(() => this.anchored, this.role === 'data' ? columnKey(this.number, nth) : undefined);
  }

  get geometry(): Geometry {
    return this.areas.geometry;
  }

  /** As it is now, for an anchor. */
  get shape(): LinkShape {
    const { number, serial, geometry, role, columns } = this;
    return { number, serial, geometry, role, copies: columns.map((column) => column.copies) };
  }

  /** It is there, and is staying. */
  get isUsable(): boolean {
    return !this.leaving && this.whole;
  }

  /** Its segments count as room for file data. */
  get addsSpace(): boolean {
    return this.role === 'data' && this.isUsable;
  }

  get takesData(): boolean {
    return this.addsSpace && !this.isSilent;
  }

  get mayLead(): boolean {
    return holdsFiles(this) && this.isUsable && !this.isSilent;
  }

  /** Any other link gets new data only when these have no room. */
  get wantsData(): boolean {
    return this.takesData && !this.isUnwell;
  }

  /** A new segment comes from a link with the most. Data that has been accepted tries even a silent one, rather than fail. */
  get welcome(): number {
    return Number(this.addsSpace) + Number(this.takesData) + Number(this.wantsData);
  }

  /** It belongs to the journal, which the parity disk does not. */
  get hasAreas(): boolean {
    return this.role !== 'parity';
  }

  /** Of the spare index. */
  get takesCopies(): boolean {
    return this.hasAreas && this.isUsable && !this.isSilent && this.unwritablePath === undefined;
  }

  /** Some of its bytes cannot be read at all. */
  get isLost(): boolean {
    return !this.whole || this.isSilent;
  }

  /** As far as the last probes have found. Unlike `isSilent`, this may be so of the head. */
  get failsReads(): boolean {
    return this.columns.some(({ isSilent }) => isSilent);
  }

  /** The disks that have every write, and have failed no read since their errors were cleared. */
  get soundDisks(): number {
    return this.members.filter(
      ({ state, seat }) => state === 'current' && seat.faults.read + seat.faults.checksum === 0,
    ).length;
  }

  /** A read needs only its own disks. */
  get readsDirectly(): boolean {
    return !this.isLost && !this.isStoodIn;
  }

  /** No read of it is worth trying. */
  get hasNoSource(): boolean {
    return this.columns.every(({ members, guard }) => members.length === 0 && !guard);
  }

  /** Every side that may have a good copy, trusted or not. */
  get lastResorts(): Side[] {
    return [...this.members, ...this.columns.flatMap(detoursOf)];
  }

  /** Space that holds nothing, and yet cannot be used. */
  get stuckBytes(): number {
    return this.areas.stuckBytes + (this.isSilent ? this.areas.freeBytes : 0);
  }

  get isTroubled(): boolean {
    return this.isSilent || this.areas.stuckAreas.size > 0;
  }

  /** Whatever lies in the area must move. */
  isGivingUp(area: number): boolean {
    return this.leaving || area >= this.areas.limit || this.areas.flawed.has(area);
  }

  /** A write would have to go without one of its disks. */
  get isUnwell(): boolean {
    return this.isStoodIn || this.columns.some(({ members }) => members.some((it) => this.isUnwritable(it)));
  }

  /** A disk that has refused a write, and for which nothing could stand in. Another write may turn the pool read-only. */
  get unwritablePath(): string | undefined {
    const members = this.columns.flatMap(({ members, guard }) => (guard ? [] : members));
    return members.find((it) => this.isUnwritable(it))?.drive.disk.path;
  }

  private isUnwritable(member: Member): boolean {
    return isTrusted(member) && this.surroundings.debts.has('unwritable', member.seat.diskId);
  }

  /** Whether each column can read anything at all, if only through parity. */
  async answers(): Promise<boolean> {
    const { surroundings } = this;
    for (const column of this.columns) {
      if (await column.answers()) continue;
      if (!surroundings.parityStandsIn(column) || (await surroundings.silentPeerOf(column))) return false;
    }
    return true;
  }

  /** What lies wholly on the other disks of a stripe can still be read, and so can what a stopped rebuild had copied. */
  lacks(offset: number, bytes: number): boolean {
    if (this.isSilent || this.whole) return this.isSilent;
    const region = regionOf(this.geometry, this.geometry.areaAt(offset));
    const hasCopy = (it: Member): boolean =>
      isStale(it) ? !it.seat.backlog!.uncopied.has(region) : it.state === 'readable' && it.seat.lastHolder;
    return this.columns.some((column, nth) => {
      const { start, end } = this.geometry.inColumn(nth, offset, bytes);
      return start < end && column.isGone && !column.members.some(hasCopy);
    });
  }

  /** Tells the areas of the flaws that its trusted disks have now. */
  reviewFlaws(): void {
    const { geometry } = this;
    const flawed = new Set<number>();
    for (const [nth, { trusted }] of this.hasAreas ? this.columns.entries() : []) {
      for (const { start, end } of trusted.flatMap(({ seat }) => seat.flaws).filter((it) => !it.isFixed)) {
        const [first, last] = [start, end - 1].map((at) =>
          geometry.areaAt(geometry.inLink(nth, at - labelRegionBytes)),
        );
        for (let area = Math.max(0, first); area <= Math.min(last, geometry.areas - 1); area++) flawed.add(area);
      }
    }
    this.areas.setFlawed(flawed);
  }

  get members(): Member[] {
    return this.columns.flatMap((column) => column.members);
  }

  get whole(): boolean {
    for (const column of this.columns) if (column.isGone) return false;
    return true;
  }

  /** Each of its disks is there, and up to date. */
  get hasAllMembers(): boolean {
    return this.columns.every(({ trusted, seats }) => trusted.length > 0 && trusted.length === seats.length);
  }

  /** The failed reads and wrong checksums of its disks. */
  get readFaults(): number {
    return this.members.reduce((sum, { seat: { faults } }) => sum + faults.read + faults.checksum, 0);
  }

  /** Of any kind, since they were cleared. */
  get hasHadErrors(): boolean {
    return this.readFaults > 0 || this.members.some(({ seat }) => seat.faults.write > 0);
  }

  /** It works, but only through parity, which needs every other disk for a read. */
  get isStoodIn(): boolean {
    return this.columns.some((column) => column.isStoodIn);
  }

  /** Each of these has every write. A disk of its own makes up for any wrong byte of a data disk. */
  get allSides(): Side[] {
    const isNeeded = ({ column, suspect }: Detour): boolean => column.isLost || suspect?.key === undefined;
    const detours = this.surroundings.parity.completeRows().length > 0 ? this.columns.flatMap(detoursOf) : [];
    return [...Array(this.sides).keys(), ...detours.filter(isNeeded)];
  }

  /** A parity disk or meta device that is to take the place of another. */
  get isOnTrial(): boolean {
    return !holdsFiles(this) && this.columns[0].seats.some(({ replaces }) => replaces !== 0);
  }

  /** Some read would have to wait for a spin-up. */
  get asleep(): boolean {
    return this.wouldWake(0, this.geometry.linkBytes);
  }

  wouldWake(offset: number, bytes: number): boolean {
    return this.columns.some((column, nth) => column.wouldWake(this.geometry.inColumn(nth, offset, bytes)));
  }

  get sides(): number {
    return Math.max(...this.columns.map((column) => column.trusted.length || Number(column.guard !== undefined)));
  }

  /** Those that a check reads. */
  get trustedSides(): Side[] {
    return [...Array(Math.max(1, this.sides)).keys()];
  }

  get name(): string {
    return this.members.map(pathOf).join(', ') || absentText(this.columns.flatMap(({ absent }) => absent));
  }

  addressOfArea(area: number): Address {
    return addressOf(this.number, this.geometry.startOf(area));
  }

  read(offset: number, into: Buffer, { priority, cause, side }: ReadIntent): Promise<void> {
    if (offset + into.length > this.geometry.linkBytes) return Promise.reject(malformed('A disk address'));
    this.moveArm(offset + into.length, priority === 'caller');
    const readColumn = (column: Column, at: number, part: Buffer): Promise<void> => {
      const member = memberOn(column, side) ?? column.readerAt(at, priority);
      const detour = detourOn(column, side);
      const isFree = side === undefined && priority !== 'job';
      if (column.guard && (!member || detour || (isFree && column.isQuickerByParity(at, part.length))))
        return column.guard.read(column, at, part, priority, detour?.suspect);
      if (!member) return Promise.reject(new DozeError('EIO', `${capitalised(absentText(column.absent))} is missing`));
      const { drive } = member;
      const noteFault = (error: unknown): never => {
        this.surroundings.noteFault(member, 'read', cause);
        throw error;
      };
      if (!isFree || column.members.length < 2 || drive.sluggishness.isShunned)
        return drive.read(labelRegionBytes + at, part, priority, cause).catch(noteFault);
      return drive
        .readUnlessShunned(labelRegionBytes + at, part, priority, cause)
        .then((isRead) => (isRead ? undefined : readColumn(column, at, part)), noteFault);
    };
    return this.transfer(offset, into, readColumn);
  }

  /** With the priority `commit`, this also flushes the disks it touches. */
  write(offset: number, from: Buffer, priority: Priority): Promise<void> {
    this.moveArm(offset + from.length, priority === 'bulk');
    const region = this.regionAt(offset);
    return this.transfer(offset, from, (column, at, part) => column.write(at, part, priority, region));
  }

  get takesDiscards(): boolean {
    const drives = this.columns.flatMap(({ trusted }) => trusted.map(({ drive }) => drive));
    return this.hasAreas && drives.some((it) => it.takesDiscards) && drives.every((it) => !it.asleep);
  }

  /** Gives whole areas back to the disks that are turning. */
  async discard(offset: number, bytes: number): Promise<void> {
    const ranges = new Map<Column, [start: number, end: number]>();
    this.split(offset, bytes, (column, at, from, to) =>
      ranges.set(column, [ranges.get(column)?.[0] ?? at, at + to - from]),
    );
    const drivesOf = ({ trusted }: Column) =>
      trusted.map(({ drive }) => drive).filter((it) => it.takesDiscards && !it.asleep);
    await Promise.all(
      [...ranges]
        .filter(([column, [start, end]]) => !column.guard?.knows(column, { start, end }))
        .flatMap(([column, [start, end]]) =>
          drivesOf(column).map((drive) => drive.discard(labelRegionBytes + start, end - start)),
        ),
    );
  }

  /** Recovery has found that an area changed after the checkpoint. */
  noteReplayed(area: number): void {
    for (const column of this.columns) column.noteReplayed(regionOf(this.geometry, area));
  }

  flush(priority: Priority): Promise<void> {
    return allDone(this.columns.map((column) => column.flush(priority)));
  }

  writeLabels(): Promise<void> {
    return allDone(this.columns.map((column) => column.writeLabels()));
  }

  /** Settles once every member is turning. */
  async wake(): Promise<void> {
    const asleep = this.members.filter((it) => !hasFailed(it) && (it.drive.asleep || it.drive.spinningUp));
    await Promise.all(asleep.map(({ drive }) => drive.wake(this.surroundings.buffers)));
  }

  split(offset: number, bytes: number, each: (column: Column, at: number, from: number, to: number) => void): void {
    this.geometry.split(offset, bytes, (column, at, from, to) => each(this.columns[column], at, from, to));
  }

  /** Any range of bytes from one side, or undefined if the disk cannot read it. */
  readBytes(offset: number, bytes: number, intent: ReadIntent): Promise<Buffer | undefined> {
    const start = floorToBlock(offset);
    return this.surroundings.buffers.lend(ceilToBlock(offset + bytes) - start, async (blocks) => {
      if (!(await succeeds(this.read(start, blocks, intent)))) return undefined;
      return Buffer.from(blocks.subarray(offset - start, offset - start + bytes));
    });
  }

  /** The same, with more tries. */
  async readPatiently(
    offset: number,
    bytes: number,
    intent: ReadIntent,
    tries = readTries,
  ): Promise<Buffer | undefined> {
    let read: Buffer | undefined;
    for (let left = tries; !read && left > 0; left--) read = await this.readBytes(offset, bytes, intent);
    return read;
  }

  /**
   * Reads every trusted copy of some bytes, and that of `intent.side`, and rewrites the bad ones from a good one.
   * If none is good, parity and the other members are asked: a copy that verifies is right, however stale its disk.
   * The caller pins the area. Undefined if no copy is good.
   */
  async recover(offsets: number[], bytes: number, verify: Verifier, intent: ReadIntent): Promise<Buffer | undefined> {
    intent.signal?.throwIfAborted();
    const others = this.members.filter((member) => !isTrusted(member));
    const sides: Side[] = [...Array(this.sides).keys(), ...others.filter((other) => other === intent.side)];
    let good: Buffer | undefined;
    const bad: { offset: number; side: Side; copy: Buffer | undefined }[] = [];
    for (const offset of offsets) {
      for (const side of sides) {
        const copy = await this.readPatiently(offset, bytes, { ...intent, side });
        if (copy && verify(copy)) good ??= copy;
        else bad.push({ offset, side, copy });
      }
    }
    const lastResorts = good ? [] : [...this.columns.flatMap(detoursOf), ...others];
    const read = ({ start, end }: Range, side: Side) => this.readPatiently(start, end - start, { ...intent, side });
    for (const side of lastResorts) {
      for (const start of offsets) {
        const copy = good ? undefined : await read({ start, end: start + bytes }, side);
        if (copy && verify(copy)) good = copy;
      }
    }
    for (const start of offsets)
      good ??= await spliced({ start, end: start + bytes }, [...sides, ...lastResorts], read, verify);
    for (const { offset, side, copy } of bad) {
      const wrong = this.memberAt(
        offset + Math.max(0, good && copy ? copy.findIndex((byte, at) => byte !== good![at]) : 0),
        side,
      );
      // A new disk has only kept the bad bytes that it was given.
      const isInherited = !good && (intent.isKnownBad || wrong?.seat.replaces !== 0);
      if (copy && wrong && isTrusted(wrong) && !intent.mayDiffer && !isInherited)
        this.surroundings.noteFault(wrong, 'checksum', intent.cause);
      if (good && (await this.repairer.repair(offset, good, side, intent.mayDiffer)) && wrong) this.noteRepair(wrong);
    }
    return good;
  }

  /** Writes bytes that were found elsewhere over every trusted copy. The caller pins the area. True if any holds them then. */
  async restore(offsets: number[], good: Buffer): Promise<boolean> {
    let isHeld = false;
    for (const offset of offsets) {
      for (let side = 0; side < this.sides; side++) {
        const member = this.memberAt(offset, side);
        if (!member || !(await this.repairer.repair(offset, good, side))) continue;
        this.noteRepair(member);
        isHeld = true;
      }
    }
    return isHeld;
  }

  /** Reads back what has been flushed. Drops a disk that does not have it, and throws. */
  async prove(offset: number, bytes: number, verify: Verifier): Promise<void> {
    const stored = await this.readPatiently(offset, bytes, { priority: 'bulk' });
    if (stored && verify(stored)) return;
    const what = `${this.name} does not read back what was written to it`;
    for (const column of this.columns) for (const member of column.members) column.drop(member, what);
    throw new DozeError('EIO', what);
  }

  noteRepair(member: Member): void {
    this.repaired.set(member, (this.repaired.get(member) ?? 0) + 1);
  }

  regionAt(offset: number): number | undefined {
    const { geometry } = this;
    const area = geometry.areaAt(offset);
    return area >= 0 && offset < geometry.anchorStart(1) ? regionOf(geometry, area) : undefined;
  }

  columnAt(offset: number): Column {
    return this.columns[Math.floor(offset / this.geometry.stripeBytes) % this.columns.length];
  }

  private memberAt(offset: number, side: Side): Member | undefined {
    const column = this.columnAt(offset);
    return memberOn(column, side) ?? column.nearest;
  }

  private moveArm(offset: number, streaming: boolean): void {
    this.arm = offset;
    if (!streaming) return;
    this.focus.offset = offset;
    this.focus.atMs = this.surroundings.host.clock.now();
  }

  transfer(offset: number, buffer: Buffer, io: (column: Column, at: number, part: Buffer) => Promise<void>) {
    if (this.columns.length === 1) return io(this.columns[0], offset, buffer);
    const work: Promise<void>[] = [];
    this.split(offset, buffer.length, (column, at, from, to) => work.push(io(column, at, buffer.subarray(from, to))));
    return allDone(work);
  }
}
