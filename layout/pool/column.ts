// Reads and writes one column of a link: a disk, or the members of a mirror.
import { DozeError } from '../base/errors.js';
import type { Range } from '../base/spans.js';
import { succeeds, type Drive, type Priority } from '../disk/drive.js';
import type { Flaw } from '../format/flaws.js';
import { labelRegionBytes, maxDisks } from '../format/geometry.js';
import type { LinkIdentity } from '../format/label.js';
import type { Seat } from '../format/seat.js';
import { Roster, type Member, type RosterPool } from '../members/roster.js';
import { states } from '../members/state.js';
import { ReadBalance } from './read-balance.js';

/** What all links of a pool share. */
export interface Surroundings extends RosterPool {
  /** False on a read-only mount and after a failure. */
  readonly writable: boolean;
  readonly guard: Guard | undefined;
  noteFlaw(member: Member, flaw: Flaw): void;
  /** The columns that parity reads in the place of this one. */
  peersOf(column: Column): Column[];
  silentPeerOf(column: Column): Promise<Column | undefined>;
}

/** Parity, as the columns of data links meet it: one more member of each, which has no disk of its own. */
export interface Guard {
  /** Undefined once the range may be written: parity has forgotten what lies there, for good. */
  clearance(column: Column, range: Range, priority: Priority): Promise<void> | undefined;
  /** Takes a write that the members have been sent. It is safe after `flush`, or at once for a commit. */
  protect(column: Column, offset: number, from: Buffer, priority: Priority, written: Promise<void>): Promise<void>;
  flush(column: Column, priority: Priority): Promise<void>;
  /** Works the bytes out without the column's own disk, and if it can without `suspect`. What parity does not know reads as zeros. */
  read(column: Column, offset: number, into: Buffer, priority: Priority, suspect?: Column): Promise<void>;
  /** The columns that such a read may be able to do without, the parity disks first. */
  suspectsOf(column: Column): Column[];
  /** Whether parity counts on any of the range staying as it is. */
  knows(column: Column, range: Range): boolean;
}

export const columnKey = (link: number, column: number): number => link * maxDisks + column;
export const linkNumberOfKey = (key: number): number => Math.floor(key / maxDisks);

const overlap = (a: Range, b: Range): boolean => a.start < b.end && b.start < a.end;

export class Column extends Roster {
  /** Its `columnKey`, if it is part of a data link. */
  readonly key: number | undefined;
  readonly balance: ReadBalance;
  private readonly writing = new Map<Range, Promise<unknown>>();
  private readonly copying = new Set<Range & { disturbed: boolean }>();
  private writes = 0;

  constructor(
    members: Member[],
    protected override readonly surroundings: Surroundings,
    copies: number,
    absent: Seat[] = [],
  ) {
    super(members, surroundings, copies, absent);
    this.balance = new ReadBalance(surroundings.host.clock, (drive) => void drive.wake(surroundings.buffers));
  }

  /** `identity` gives its link as the anchor in force describes it. */
  placeIn(identity: () => LinkIdentity, key: number | undefined): void {
    Object.assign(this, { identity, key });
  }

  /** No read of it can succeed, as far as the last probes have found. */
  get isSilent(): boolean {
    const isMute = ({ isLost, trusted }: Roster): boolean =>
      !isLost && trusted.every(({ state }) => state === 'silent');
    if (!this.isLost && !isMute(this)) return false;
    return this.surroundings.parityStandsIn(this) ? !this.surroundings.parityStandsIn(this, isMute) : isMute(this);
  }

  /** Whether reading the range would wake a disk: its own, or one that parity needs to stand in for it. */
  wouldWake(range: Range): boolean {
    const isNeeded = (peer: Column): boolean => peer.key === undefined || this.guard!.knows(peer, range);
    const needed = this.isStoodIn ? this.surroundings.peersOf(this).filter(isNeeded) : [this];
    return needed.some(({ nearest }) => nearest?.drive.asleep);
  }

  get guard(): Guard | undefined {
    return this.key === undefined ? undefined : this.surroundings.guard;
  }

  /** Settles when the writes that are under way now have ended. */
  get earlierWrites(): Promise<unknown> {
    return Promise.allSettled(this.writing.values());
  }

  /** One that is awake, if any is. */
  get nearest(): Member | undefined {
    const { sources } = this;
    return sources.find((member) => !member.drive.asleep) ?? sources[0];
  }

  /** For a read that is about to be made. */
  readerAt(offset: number, priority: Priority): Member | undefined {
    let { sources } = this;
    if (sources.length < 2) return sources[0];
    if (sources.some(({ state }) => state === 'current')) sources = sources.filter(({ state }) => state === 'current');
    const chosen = this.balance.choose(
      sources.map(({ drive }) => drive),
      offset,
      priority,
    );
    return sources.find(({ drive }) => drive === chosen);
  }

  /** Its disk has become slow, and parity could give the range sooner, without waking a disk. */
  isQuickerByParity(start: number, bytes: number): boolean {
    const { guard, surroundings } = this;
    if (!guard || !this.nearest?.drive.sluggishness.isShunned || !surroundings.parityStandsIn(this)) return false;
    const isReady = ({ nearest }: Column): boolean =>
      nearest?.state === 'current' && !nearest.drive.asleep && !nearest.drive.sluggishness.isSlow;
    return guard.knows(this, { start, end: start + bytes }) && surroundings.peersOf(this).every(isReady);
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
      ({ state }) => states[state].takes === 'all' || (region !== undefined && states[state].takes === 'data'),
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
    for (const copy of this.copying) copy.disturbed ||= overlap(copy, write);
    const sent = this.onEach(members, (drive) => drive.write(labelRegionBytes + offset, from, priority));
    this.writing.set(write, sent);
    return sent.finally(() => {
      this.writing.delete(write);
      if (region !== undefined) this.noteWritten(region, ++this.writes, members);
    });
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
      this.onEach([member], (drive) => drive.write(labelRegionBytes + at, part, 'job'));
    const watched = { ...range, disturbed: true };
    this.copying.add(watched);
    try {
      while (watched.disturbed) {
        watched.disturbed = [...this.writing.keys()].some((write) => overlap(range, write));
        await copy(send);
      }
    } finally {
      this.copying.delete(watched);
    }
  }

  private requireMember(): void {
    if (!this.isGone) return;
    throw new DozeError('EIO', `${this.members.at(0)?.drive.disk.path ?? 'A disk'} has failed, or is missing`);
  }

  private async onEach(members: readonly Member[], io: (drive: Drive) => Promise<void>): Promise<void> {
    await this.each(members, (member) => io(member.drive));
    await this.labelsWritten;
  }
}
