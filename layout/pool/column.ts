// One column of a link: a disk, or the members of a mirror.
// - Each `ok` member has every write. One that misses a write is dropped, and no write or flush returns until the
//   others' labels say so.
// - Every other seat has a backlog, which covers all that its disk may lack.
import { asFault, DozeError } from '../base/errors.js';
import type { Host } from '../base/host.js';
import { Refusal, remedy } from '../base/problem.js';
import type { Range } from '../base/spans.js';
import type { BufferPool } from '../disk/buffer-pool.js';
import { blockBytes, floorToBlock } from '../disk/disk.js';
import { allDone, succeeds, type Drive, type Priority } from '../disk/drive.js';
import type { Flaw } from '../format/flaws.js';
import { labelRegionBytes, maxDisks } from '../format/geometry.js';
import type { Label, LinkIdentity, PoolIdentity } from '../format/label.js';
import { endRegionOf, writeLabel } from '../format/label-regions.js';
import { emptyBacklog, type FaultKind, type Seat } from '../format/seat.js';
import { ReadBalance } from './read-balance.js';

export interface Member {
  readonly drive: Drive;
  readonly seat: Seat;
  label: Label;
  /** Members that are not `ok` are read only as a last resort. */
  state: 'ok' | 'stale' | 'failed';
  /** Which new writes a stale member gets. With none, it keeps the state that it left with. */
  receives?: 'data' | 'anchors too';
  /** It failed to take its label, and stays trusted for as long as nothing else is written to it. */
  isUnwritable?: boolean;
}

/** What all links of a pool share. */
export interface Surroundings {
  readonly pool: PoolIdentity;
  readonly host: Host;
  readonly buffers: BufferPool;
  /** False on a read-only mount and after a failure. */
  readonly writable: boolean;
  /** Of the last anchor that this mount has made durable, or 0. */
  readonly generation: number;
  readonly guard: Guard | undefined;
  readonly parityVoidAt: number;
  /** Whether parity has all that this column, which has no trusted member, should hold. */
  parityStandsIn(column: Column): boolean;
  /** A column has lost a member. */
  onDrop(): void;
  /** Whether the pool can go on although this column has no member left. */
  canDoWithout(column: Column): boolean;
  /** `list` is the file that was being read. */
  noteFault(member: Member, kind: FaultKind, list?: number): void;
  noteFlaw(member: Member, flaw: Flaw): void;
  /** A write or flush failed with no good copy left. */
  fail(error: Refusal, member: Member): void;
  unawaited(work: Promise<unknown>): void;
}

/** Parity, as the columns of data links meet it: one more member of each, which has no disk of its own. */
export interface Guard {
  /** It has all that is live. */
  readonly isComplete: boolean;
  /** Undefined once the range may be written: parity has forgotten what lies there, for good. */
  clearance(column: Column, range: Range, priority: Priority): Promise<void> | undefined;
  /** Takes a write that the members have been sent. It is safe after `flush`, or at once for a commit. */
  protect(column: Column, offset: number, from: Buffer, priority: Priority, written: Promise<void>): Promise<void>;
  flush(column: Column, priority: Priority): Promise<void>;
  /** Works the bytes out without the column's own disk. What parity does not know reads as zeros. */
  read(column: Column, offset: number, into: Buffer, priority: Priority): Promise<void>;
  /** Parity may be wrong somewhere, until a scrub has been through it. */
  doubt(): void;
  /** Whether parity counts on any of the range staying as it is. */
  knows(column: Column, range: Range): boolean;
}

export const columnKey = (link: number, column: number): number => link * maxDisks + column;
export const linkNumberOfKey = (key: number): number => Math.floor(key / maxDisks);

const probeTries = 12;

const overlap = (a: Range, b: Range): boolean => a.start < b.end && b.start < a.end;

export class Column {
  /** Something has been written since the labels were. */
  written = false;
  /** Its link, as the anchor in force describes it. */
  identity: (() => LinkIdentity) | undefined;
  /** It is lost to writes only: its last holder answered when it was last asked. */
  isStillReadable = false;

  /** Its `columnKey`, if it is part of a data link. */
  key: number | undefined;
  readonly balance: ReadBalance;
  private labelsWritten: Promise<void> = Promise.resolve();
  private readonly writing = new Map<Range, Promise<unknown>>();
  private copying: (Range & { disturbed: boolean }) | undefined;
  /** The regions that no flush has covered, which a member that fails now may lack, each with its last write's number. */
  private readonly unflushed = new Map<number, number>();
  private writes = 0;

  constructor(
    public members: Member[],
    private readonly surroundings: Surroundings,
    /** The members that it should have. */
    public copies: number,
    /** The seats of disks that are not here. */
    public absent: Seat[] = [],
  ) {
    this.balance = new ReadBalance(surroundings.host.clock, (drive) => void drive.wake(surroundings.buffers));
    this.forgetAbsentIfWhole();
  }

  get trusted(): Member[] {
    return this.members.filter((member) => member.state === 'ok');
  }

  /** The members that have every write. The last one stays so when it fails, as it may still be read. */
  get sources(): Member[] {
    const { trusted } = this;
    return trusted.length > 0 || this.isStoodIn ? trusted : this.members.filter(({ seat }) => seat.lastHolder);
  }

  get isLost(): boolean {
    return !this.members.some(isTrusted);
  }

  /** It is lost, but parity reads and writes for it. */
  get isStoodIn(): boolean {
    return this.isLost && this.surroundings.parityStandsIn(this);
  }

  /** It is lost, and nothing stands in for it. */
  get isGone(): boolean {
    return this.isLost && !this.isStoodIn;
  }

  get guard(): Guard | undefined {
    return this.key === undefined ? undefined : this.surroundings.guard;
  }

  /** Settles when the writes that are under way now have ended. */
  get earlierWrites(): Promise<unknown> {
    return Promise.allSettled(this.writing.values());
  }

  get seats(): Seat[] {
    return [...this.members.map((member) => member.seat), ...this.absent];
  }

  get rosterIsOld(): boolean {
    const roster = this.roster.toSorted().join();
    return this.members.some(({ label }) => label.roster.toSorted().join() !== roster);
  }

  /** One that is awake, if any is. */
  get nearest(): Member | undefined {
    const { sources } = this;
    return sources.find((member) => !member.drive.asleep) ?? sources[0];
  }

  /** For a read that is about to be made. */
  readerAt(offset: number, priority: Priority): Member | undefined {
    const { sources } = this;
    if (sources.length < 2) return sources[0];
    const chosen = this.balance.choose(
      sources.map(({ drive }) => drive),
      offset,
      priority,
    );
    return sources.find(({ drive }) => drive === chosen);
  }

  /** Whether any of these disks can read anything at all. */
  async answers(members = this.sources): Promise<boolean> {
    const block = this.surroundings.host.allocate(blockBytes);
    for (const { drive, label } of members) {
      const { columnBytes } = label.link.geometry;
      for (let tries = 0; tries < probeTries; tries++) {
        if (await succeeds(drive.read(floorToBlock((tries * columnBytes) / probeTries), block, 'caller'))) return true;
      }
    }
    return false;
  }

  /** Brings `isStillReadable` up to date. */
  async askLastHolder(): Promise<void> {
    this.isStillReadable = this.isGone && (await this.answers());
  }

  /** Whether writing these blocks behind parity's back would leave it right. */
  async agreesWithParity(offset: number, blocks: Buffer): Promise<boolean> {
    const { guard } = this;
    if (!guard?.knows(this, { start: offset, end: offset + blocks.length })) return true;
    const known = this.surroundings.host.allocate(blocks.length);
    return (await succeeds(guard.read(this, offset, known, 'caller'))) && known.equals(blocks);
  }

  /** Anchors lie in no region. */
  async write(offset: number, from: Buffer, priority: Priority, region: number | undefined): Promise<void> {
    const range = { start: offset, end: offset + from.length };
    for (let wait; (wait = this.guard?.clearance(this, range, priority));) await wait;
    const members = this.members.filter(
      ({ state, receives }) => state === 'ok' || (region === undefined ? receives === 'anchors too' : receives),
    );
    const written = this.writeTo(members, offset, from, priority, region);
    // The parity disk has anchors of its own.
    const guarded = region === undefined ? undefined : this.guard?.protect(this, offset, from, priority, written);
    if (guarded) this.writing.set(range, guarded);
    await (guarded?.finally(() => this.writing.delete(range)) ?? written);
    this.requireMember();
  }

  writeTo(members: Member[], offset: number, from: Buffer, priority: Priority, region?: number): Promise<void> {
    const write = { start: offset, end: offset + from.length };
    if (this.copying && overlap(this.copying, write)) this.copying.disturbed = true;
    const sent = this.onEach(members, (drive) => drive.write(labelRegionBytes + offset, from, priority));
    this.writing.set(write, sent);
    return sent.finally(() => {
      this.writing.delete(write);
      if (region !== undefined) this.noteWritten(region, members);
    });
  }

  /** For what recovery finds: it was written before the stale members came back. */
  noteReplayed(region: number): void {
    for (const seat of this.seats) noteMissed(seat, region, false);
  }

  /** For filling a member, which may be done when no other can be written. */
  flushMembers(priority: Priority): Promise<void> {
    return this.onEach(this.members, (drive) => drive.flush(priority));
  }

  async flush(priority: Priority): Promise<void> {
    const covered = this.writes;
    await this.flushMembers(priority);
    await this.guard?.flush(this, priority);
    this.requireMember();
    for (const [region, write] of this.unflushed) if (write <= covered) this.unflushed.delete(region);
  }

  /** Runs `copy`, which reads a range and gives it to `send`, again and again until no write has got in between. */
  async copyTo(
    member: Member,
    range: Range,
    copy: (send: (at: number, part: Buffer) => Promise<void>) => Promise<void>,
  ) {
    const send = (at: number, part: Buffer): Promise<void> =>
      this.onEach([member], (drive) => drive.write(labelRegionBytes + at, part, 'bulk'));
    try {
      do {
        this.copying = { ...range, disturbed: [...this.writing.keys()].some((write) => overlap(range, write)) };
        await copy(send);
      } while (this.copying.disturbed);
    } finally {
      this.copying = undefined;
    }
  }

  /** Trusts a stale member that has been given all it lacked. */
  async promote(member: Member): Promise<void> {
    await this.flushMembers('bulk');
    if (member.state !== 'stale') return;
    member.state = 'ok';
    member.seat.backlog = undefined;
    for (const seat of this.seats) seat.lastHolder = false;
    await this.writeLabels();
    this.forgetAbsentIfWhole();
  }

  /** Goes on without a member. Throws, and fails the pool, if it is the last that is trusted of a column that is needed. */
  drop(member: Member, cause: string): void {
    if (this.markFailed(member, cause)) this.surroundings.unawaited(this.writeLabels());
  }

  /** Gives every working member the roster, and the trusted ones the stamp of the anchor in force. */
  writeLabels(straysOf: (member: Member) => readonly number[] = () => []): Promise<void> {
    return (this.labelsWritten = this.labelsWritten.then(async () => {
      this.written = false;
      for (let roster: number[] = []; roster.join() !== this.roster.join() && this.trusted.length > 0;) {
        roster = this.roster;
        // A disk may list itself only once the others do, or it would make them look like old copies.
        const established = this.members.filter(({ label }) => label.roster.includes(label.diskId));
        for (const group of [established, this.members.filter((member) => !established.includes(member))]) {
          await this.each(
            group,
            (member) => this.relabel(member, roster, straysOf(member)),
            (member, cause) => this.markFailed(member, cause),
          );
        }
      }
    }));
  }

  /**
   * The same at a mount, for a body column with file data. Its only disk may be one that can still be read but no longer written,
   * and that must not keep the pool from mounting, or the disk could never be replaced or removed.
   */
  async tryWriteLabels(straysOf: (member: Member) => readonly number[]): Promise<void> {
    if (this.members.length !== 1 || this.rosterIsOld || this.key === undefined || this.isLost)
      return this.writeLabels(straysOf);
    const [member] = this.members;
    await this.relabel(member, this.roster, straysOf(member)).catch((error: unknown) => {
      member.drive.forgetFailedFlush();
      member.isUnwritable = true;
      this.surroundings.noteFault(member, 'write');
      this.surroundings.host.warn(`${asFault(error).message}; replace that disk before the pool needs to write to it`);
    });
  }

  private async relabel(member: Member, roster: number[], strays: readonly number[]): Promise<void> {
    const { generation, buffers, parityVoidAt } = this.surroundings;
    const { label, seat } = member;
    const stamp = roster.includes(label.diskId) ? Math.max(label.stamp, generation) : label.stamp;
    const joined = label.stamp === 0 && !label.roster.includes(label.diskId) ? stamp : label.joined;
    const { sizeBytes } = member.drive.disk;
    member.label = {
      ...label,
      link: this.identity?.() ?? label.link,
      roster,
      stamp,
      joined,
      parityVoidAt,
      sizeBytes,
      revision: label.revision + 1,
    };
    const newEnd = sizeBytes === label.sizeBytes ? [] : endRegionOf(sizeBytes);
    await writeLabel(member.drive, member.label, buffers, [...strays, ...newEnd]);
    seat.stamp = stamp;
    member.isUnwritable = false;
  }

  private requireMember(): void {
    if (!this.isGone) return;
    throw new DozeError('EIO', `${this.members.at(0)?.drive.disk.path ?? 'A disk'} has failed, or is missing`);
  }

  private noteWritten(region: number, sentTo: Member[]): void {
    this.written = true;
    this.unflushed.set(region, ++this.writes);
    for (const it of this.members) noteMissed(it.seat, region, it.state === 'stale' && sentTo.includes(it));
    for (const seat of this.absent) noteMissed(seat, region, false);
  }

  private get roster(): number[] {
    return this.trusted.map((member) => member.label.diskId);
  }

  private forgetAbsentIfWhole(): void {
    const staying = this.trusted.filter(
      ({ seat }) => !this.members.some((other) => other.seat.replaces === seat.diskId),
    );
    if (staying.length >= this.copies) this.absent = [];
  }

  private async onEach(members: Member[], io: (drive: Drive) => Promise<void>): Promise<void> {
    await this.each(
      members,
      (member) => io(member.drive),
      (member, cause) => this.drop(member, cause),
    );
    await this.labelsWritten;
  }

  private each(
    members: Member[],
    io: (member: Member) => Promise<void>,
    failed: (member: Member, cause: string) => void,
  ) {
    const work = members
      .filter((member) => member.state !== 'failed')
      .map((member) =>
        io(member).catch((error: unknown) => {
          const { message } = asFault(error);
          this.surroundings.noteFault(member, 'write');
          failed(member, `writing to ${member.drive.disk.path} failed (${message})`);
        }),
      );
    return work.length === 1 ? work[0] : allDone(work);
  }

  /** Returns whether the roster has changed. */
  private markFailed(member: Member, cause: string): boolean {
    const { surroundings } = this;
    const { state, seat } = member;
    if (state === 'failed' || !this.members.includes(member)) return false;
    const isLast = state === 'ok' && this.trusted.length === 1;
    if (isLast && !surroundings.canDoWithout(this)) {
      const failure = new Refusal(
        'EIO',
        'pool-failed',
        [remedy.mount()],
        `The pool is read-only because ${cause}; check the disk and mount again`,
      );
      surroundings.fail(failure, member);
      throw failure;
    }
    member.state = 'failed';
    // Parity goes on writing in regions that count as copied, and a crash would hide where.
    if (member.receives && seat.backlog && this.isStoodIn) seat.backlog.isPartial = true;
    seat.lastHolder = isLast;
    seat.backlog ??= emptyBacklog(Math.max(surroundings.generation, member.label.stamp));
    for (const region of this.unflushed.keys()) noteMissed(seat, region, false);
    surroundings.onDrop();
    const [what, advice] = isLast
      ? ['The pool goes on without a disk', 'see dozefs status']
      : ['A mirror is degraded', 'run dozefs disk replace'];
    surroundings.host.warn(`${what} because ${cause}; ${advice}`);
    return state === 'ok' && !isLast;
  }
}

const isTrusted = ({ state }: Member): boolean => state === 'ok';

function noteMissed({ backlog }: Seat, region: number, sent: boolean): void {
  backlog?.unverified.add(region);
  if (!sent) backlog?.uncopied.add(region);
}
