// The seats of one column. Nothing else writes a member, a seat or a member's label.
// - Each trusted member has every write. One that misses a write is dropped, and no write or flush returns until the
//   others' labels say so.
// - Every other seat has a backlog, which covers all that its disk may lack.
import { asFault, assert } from '../base/errors.js';
import type { Host } from '../base/host.js';
import { Refusal, remedy } from '../base/problem.js';
import type { BufferPool } from '../disk/buffer-pool.js';
import { allDone, DriveUse, succeeds, type Drive } from '../disk/drive.js';
import { withFlaw, type Flaw } from '../format/flaws.js';
import { endRegionOf, eraseFormerLabel, writeLabel } from '../format/label-regions.js';
import type { Label, LinkIdentity, PoolIdentity } from '../format/label.js';
import { ReadBack } from '../format/progress.js';
import { emptyBacklog, fullBacklog, newSeat, type FaultKind, type RegionSet, type Seat } from '../format/seat.js';
import { sightingOf } from '../format/sighting.js';
import type { Debts } from './debts.js';
import type { ParityStates } from './parity-states.js';
import { hasFailed, isStale, isTrusted, next, type Event, type Owed, type State } from './state.js';

export interface Member {
  readonly drive: Drive;
  readonly seat: Seat;
  readonly label: Label;
  readonly state: State;
}

/** What a roster needs of its pool. */
export interface RosterPool {
  readonly pool: PoolIdentity;
  readonly host: Host;
  readonly buffers: BufferPool;
  /** Of the last anchor that this mount has made durable, or 0. */
  readonly generation: number;
  readonly debts: Debts;
  readonly parity: ParityStates;
  /** Whether parity has all that this column, which has no trusted member, should hold. */
  parityStandsIn(column: Roster, isOut?: (peer: Roster) => boolean): boolean;
  /** Whether the pool can go on although this column has no member left. */
  canDoWithout(column: Roster): boolean;
  noteMove(owed: readonly Owed[]): void;
  /** `list` is the file that was being read. */
  noteFault(member: Member, kind: FaultKind, list?: number): void;
  noteWake(member: Member, use: DriveUse): void;
  /** A write or flush failed with no good copy left. */
  fail(error: Refusal, member: Member): void;
  unawaited(work: Promise<unknown>): void;
}

/** The one way round `readonly`. */
const edit = <T>(it: T) => it as { -readonly [Field in keyof T]: T[Field] };

export const pathOf = ({ drive }: Pick<Member, 'drive'>): string => drive.disk.path;
export const countFault = ({ seat }: Member, kind: FaultKind): number => edit(seat.faults)[kind]++;
export const recordFlaw = ({ seat }: Member, flaw: Flaw): void => void (edit(seat).flaws = withFlaw(seat.flaws, flaw));

export const noteReadBack = ({ seat }: Member, readBack: ReadBack | undefined): void =>
  void (edit(seat).readBack = readBack);

/** What a read-only pool has counted is in no anchor. */
export function inheritFaults({ seat, label }: Member, earlier: readonly Member[]): void {
  Object.assign(
    seat.faults,
    earlier.find((it) => it.seat.diskId === seat.diskId && it.label.joined === label.joined)?.seat.faults,
  );
}

export function clearErrors({ drive, seat }: Member): void {
  drive.clearErrors();
  Object.assign(seat, { faults: newSeat(0).faults, flaws: [] });
}

export class Roster {
  /** Settles when the labels that are owed now have been written. */
  protected labelsWritten: Promise<void> = Promise.resolve();
  /** The regions that no flush has covered, which a member that fails now may lack, each with its last write's number. */
  protected readonly unflushed = new Map<number, number>();
  /** Its link, as the anchor in force describes it. */
  protected identity: (() => LinkIdentity) | undefined;
  /** Something has been written since the labels were. */
  readonly isWritten: boolean = false;

  constructor(
    readonly members: readonly Member[],
    protected readonly surroundings: RosterPool,
    /** The members that it should have. */
    readonly copies: number,
    /** The seats of disks that are not here. */
    readonly absent: readonly Seat[] = [],
  ) {
    for (const member of members) this.listenTo(member);
    this.forgetAbsentIfWhole();
  }

  get trusted(): Member[] {
    return this.members.filter(isTrusted);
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

  get seats(): Seat[] {
    return [...this.members.map((member) => member.seat), ...this.absent];
  }

  get rosterIsOld(): boolean {
    const roster = this.roster.toSorted().join();
    return this.members.some(({ label }) => label.roster.toSorted().join() !== roster);
  }

  /** Whether any of these disks can read anything at all. Their states follow. */
  async answers(members = this.sources): Promise<boolean> {
    for (const { drive } of members) if (await drive.answers(this.surroundings.buffers)) return true;
    return false;
  }

  /** Goes on without a member. Throws, and fails the pool, if it is the last that is trusted of a column that is needed. */
  drop(member: Member, cause: string): void {
    const { surroundings } = this;
    const { seat } = member;
    if (hasFailed(member) || !this.members.includes(member)) return;
    const isLast = isTrusted(member) && this.trusted.length === 1;
    if (isLast && !surroundings.canDoWithout(this)) {
      const what = `The pool is read-only because ${cause}; check the disk and mount again`;
      const failure = new Refusal('pool-failed', [remedy.mount()], what);
      surroundings.fail(failure, member);
      throw failure;
    }
    // Parity goes on writing in regions that count as copied, and a crash would hide where.
    if (member.state !== 'behind' && this.isStoodIn) this.noteUnrecorded(seat);
    edit(seat).lastHolder ||= isLast;
    edit(seat).backlog ??= emptyBacklog(Math.max(surroundings.generation, member.label.stamp));
    for (const region of this.unflushed.keys()) noteMissed(seat, region, false);
    surroundings.unawaited(this.send(member, 'misses a write'));
    const [what, advice] = isLast
      ? ['The pool goes on without a disk', 'see dozefs status']
      : ['A mirror is degraded', 'run dozefs disk replace'];
    surroundings.host.warn(`${what} because ${cause}; ${advice}`);
  }

  /** Seats a new disk, which lacks everything, in the place of any that are absent. The next anchor records it. */
  admit(member: Member, replaces: number, copies = this.copies): void {
    Object.assign(member.seat, { replaces, backlog: fullBacklog(0) });
    edit(member).state = 'behind';
    const absent = this.absent.filter((seat, nth) => seat.lastHolder || nth < copies - this.members.length);
    Object.assign(this, { copies, absent, members: [...this.members, this.listenTo(member)] });
  }

  /** Gives a disk its seat again. If the column is gone it is trusted at once, as only its last holder may return. */
  takeBack(member: Member, replaces: number, strays: readonly number[]): Promise<void> {
    const { seat } = member;
    const { isGone } = this;
    assert(this.absent.includes(seat) && (seat.lastHolder || !isGone), 'only a disk that is awaited returns');
    Object.assign(seat, { replaces }, isGone && { backlog: undefined, lastHolder: false });
    const absent = this.absent.filter((other) => other !== seat);
    Object.assign(this, { absent, members: [...this.members, this.listenTo(member)] });
    return this.send(member, isGone ? 'returns last' : 'returns', strays);
  }

  /** For a member that has failed. It keeps its seat. */
  async close(member: Member): Promise<void> {
    Object.assign(this, { absent: [...this.absent, member.seat], members: this.without(member) });
    await this.send(member, 'is closed');
    await member.drive.letGo();
  }

  /** Takes a member's seat away, and its disk gets nothing more. With `copies`, absent disks lose theirs too. */
  dismiss(member: Member | undefined, copies?: number): void {
    Object.assign(this, { members: this.without(member) }, copies && { copies, absent: [] });
    if (member) void this.send(member, 'is released');
  }

  /** For the member of a new link that is to take the place of another link's, before it is labelled. */
  beginReplacement(member: Member, replaces: number): void {
    edit(member.seat).replaces = replaces;
    edit(member).label = { ...member.label, joined: this.surroundings.generation };
  }

  endReplacement({ seat }: Member): void {
    edit(seat).replaces = 0;
  }

  advance(member: Member, event: 'begins to fill' | 'gets anchors'): void {
    void this.send(member, event);
  }

  /** Call once they have been flushed. */
  noteCopied({ seat }: Member, regions: number[]): void {
    for (const region of regions) (seat.backlog!.uncopied as RegionSet).delete(region);
  }

  /** Trusts a stale member that has been given all it lacked, and flushed. */
  async promote(member: Member): Promise<void> {
    if (!isStale(member)) return;
    assert(member.state === 'proving', 'a member is trusted only once it has the anchors');
    edit(member.seat).backlog = undefined;
    for (const seat of this.seats) edit(seat).lastHolder = false;
    await this.send(member, 'is proved');
    this.forgetAbsentIfWhole();
  }

  /** For what recovery finds: it was written before the stale members came back. */
  noteReplayed(region: number): void {
    for (const seat of this.seats) noteMissed(seat, region, false);
  }

  /** Parity may have taken writes for it that its backlog does not show. */
  noteUnrecorded({ backlog }: Seat): void {
    if (backlog) edit(backlog).isPartial = true;
  }

  /** For a link that has shrunk. */
  redrawRegions(): void {
    for (const seat of this.seats) edit(seat).backlog &&= fullBacklog(seat.backlog!.since);
  }

  /** The first label of a member of a new link. A failure is that disk's alone. */
  labelFirst(member: Member): Promise<void> {
    const { generation: stamp, buffers, pool } = this.surroundings;
    edit(member.seat).stamp = stamp;
    return writeLabel(
      member.drive,
      (edit(member).label = { ...member.label, pool, roster: this.roster, stamp }),
      buffers,
    );
  }

  /** Gives every working member the roster, and the trusted ones the stamp of the anchor in force. */
  writeLabels(straysOf: (member: Member) => readonly number[] = () => []): Promise<void> {
    return (this.labelsWritten = this.labelsWritten.then(async () => {
      edit<Roster>(this).isWritten = false;
      for (let roster: number[] = []; roster.join() !== this.roster.join() && this.trusted.length > 0;) {
        roster = this.roster;
        // A disk may list itself only once the others do, or it would make them look like old copies.
        const established = this.members.filter(({ label }) => label.roster.includes(label.diskId));
        for (const group of [established, this.members.filter((member) => !established.includes(member))])
          await this.each(group, (member) => this.relabel(member, roster, straysOf(member)));
      }
    }));
  }

  /** The same at a mount, for a body column. A lone disk that cannot be written must not keep the pool from mounting. */
  async tryWriteLabels(straysOf: (member: Member) => readonly number[]): Promise<void> {
    const [member] = this.members;
    if (this.members.length !== 1 || this.rosterIsOld || this.isLost || member.label.link.role !== 'data')
      return this.writeLabels(straysOf);
    await this.relabel(member, this.roster, straysOf(member)).catch((error: unknown) => {
      member.drive.forgetFailedFlush();
      this.surroundings.debts.incur({ kind: 'unwritable', id: member.seat.diskId });
      this.surroundings.noteFault(member, 'write');
      this.surroundings.host.warn(`${asFault(error).message}; replace that disk before the pool needs to write to it`);
    });
  }

  /** Nobody else waits for the labels that tell of a drop. */
  async untilLabelled(): Promise<void> {
    for (let awaited; awaited !== this.labelsWritten;) await succeeds((awaited = this.labelsWritten));
  }

  protected noteWritten(region: number, write: number, sentTo: readonly Member[]): void {
    edit<Roster>(this).isWritten = true;
    this.unflushed.set(region, write);
    for (const it of this.members) noteMissed(it.seat, region, sentTo.includes(it) && !hasFailed(it));
    for (const seat of this.absent) noteMissed(seat, region, false);
  }

  /** Writes to those that work, and drops each that fails. */
  protected each(members: readonly Member[], io: (member: Member) => Promise<void>): Promise<void> {
    const work = members
      .filter((member) => !hasFailed(member))
      .map((member) =>
        io(member).catch((error: unknown) => {
          const { message } = asFault(error);
          this.surroundings.noteFault(member, 'write');
          this.drop(member, `writing to ${pathOf(member)} failed (${message})`);
        }),
      );
    return work.length === 1 ? work[0] : allDone(work);
  }

  /** Moves a member at once. Settles when the labels that this calls for have been written. */
  private send(member: Member, event: Event, strays: readonly number[] = []): Promise<void> {
    const { to, owed } = next(member.state, event);
    if (to === member.state) return Promise.resolve();
    edit(member).state = to;
    assert(to === 'released' || isTrusted(member) === !member.seat.backlog, 'only an untrusted seat has a backlog');
    assert(!member.seat.lastHolder || this.isLost || to === 'released', 'only a lost column has a last holder');
    this.surroundings.noteMove(owed);
    return owed.includes('labels') ? this.writeLabels((it) => (it === member ? strays : [])) : Promise.resolve();
  }

  private async relabel(member: Member, roster: number[], strays: readonly number[]): Promise<void> {
    const { pool, generation, buffers, parity, debts } = this.surroundings;
    const { label, seat } = member;
    const stamp = roster.includes(label.diskId) ? Math.max(label.stamp, generation) : label.stamp;
    const joined = label.stamp === 0 && !label.roster.includes(label.diskId) ? stamp : label.joined;
    const { sizeBytes } = member.drive.disk;
    const news = { pool, roster, stamp, joined, sizeBytes, voids: parity.voids, revision: label.revision + 1 };
    edit(member).label = { ...label, ...news, link: this.identity?.() ?? label.link };
    const newEnd = sizeBytes === label.sizeBytes ? [] : endRegionOf(sizeBytes);
    await writeLabel(member.drive, member.label, buffers, [...strays, ...newEnd], label);
    if (pool.keyring) await eraseFormerLabel(member.drive, label, member.label, buffers);
    assert(stamp >= seat.stamp, "a disk's stamp never falls");
    edit(seat).stamp = stamp;
    edit(seat).lastSeen = sightingOf(member.drive.disk);
    debts.settle('unwritable', seat.diskId);
  }

  private listenTo(member: Member): Member {
    edit(member.seat).lastSeen = sightingOf(member.drive.disk);
    member.drive.onAnswer = (hasAnswered) => void this.send(member, hasAnswered ? 'answers' : 'falls silent');
    member.drive.onWake = (use) => this.surroundings.noteWake(member, use);
    return member;
  }

  private without(member: Member | undefined): Member[] {
    return this.members.filter((other) => other !== member);
  }

  private get roster(): number[] {
    return this.trusted.map((member) => member.label.diskId);
  }

  private forgetAbsentIfWhole(): void {
    const isLeaving = ({ seat }: Member): boolean => this.members.some((other) => other.seat.replaces === seat.diskId);
    if (this.trusted.filter((it) => !isLeaving(it)).length >= this.copies) edit<Roster>(this).absent = [];
  }
}

function noteMissed({ backlog }: Seat, region: number, sent: boolean): void {
  (backlog?.unverified as RegionSet | undefined)?.add(region);
  if (!sent) (backlog?.uncopied as RegionSet | undefined)?.add(region);
}
