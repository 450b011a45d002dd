// A parity disk at work. Invariant 11, for a pool that has one:
// - When a column's flush or commit returns, what was written to it is in parity or has a plain copy, durably.
// - A block that the parity disk knows is not written until it has durably forgotten it. So a crash tears nothing
//   that parity counts on, and there is no write hole.
// - Nothing is acknowledged without a column's disk until the log says that the disk has fallen behind.
import { Signal } from '../base/signal.js';
import { bytesIn, partOf, Spans, type Range, type Span } from '../base/spans.js';
import { blockBytes } from '../disk/disk.js';
import { allDone, succeeds, type Priority } from '../disk/drive.js';
import type { Envelopes } from '../format/envelope.js';
import type { Chain } from '../pool/chain.js';
import type { Link } from '../pool/link.js';
import { BadSlots } from './bad-slots.js';
import { factorOf } from './equations.js';
import { batchBytes, Groups, type GroupsOwner } from './groups.js';
import type { StoredParity } from './log-format.js';
import { ParityLog, type BatchSource } from './log.js';
import type { Copy, ParityMap } from './map.js';
import { writePage } from './page-io.js';
import { dataOf, Pending, type Written } from './pending.js';
import { aroundParityDisk, shifted } from './reading.js';
import { holds, type Holding } from './recipe.js';
import { Regrouper } from './regrouper.js';
import type { Solver } from './solver.js';

/** A flush of less gets plain copies. More joins its groups at once, which saves writing it twice. */
const maxCopiedBytes = 8 << 20;
const maxBatchBytes = 256 << 20;
const newBatchBytes = 4 << 20;

export class ParityDisk implements BatchSource, GroupsOwner, Holding {
  readonly map: ParityMap;
  readonly pending: Pending;
  readonly regrouper: Regrouper;
  readonly groups: Groups;
  readonly log: ParityLog;
  readonly badSlots: BadSlots;
  /** Writes that the members have been sent, and that are not pending yet. */
  private readonly writing = new Set<Range & { key: number }>();
  private toCopy: { key: number; span: Span<Written> }[] = [];
  private copying: typeof this.toCopy = [];
  /** What the map has forgotten and the log has not, for each batch that has not landed. The last is still open. */
  private readonly forgetting = [new Map<number, Spans>()];
  /** Columns with blocks that have joined since the last batch began. */
  private readonly joined = new Set<number>();
  private hasNewParity = false;
  private relieving: Promise<void> | undefined;
  private readonly regrouped = new Signal();
  private latestGroup = -1;

  constructor(
    private readonly chain: Chain,
    readonly link: Link,
    envelopes: Envelopes,
    readonly solver: Solver,
    { counts, map, logSlots, echoSlots }: StoredParity,
  ) {
    this.map = map;
    this.badSlots = new BadSlots(link, map);

    this.pending = new Pending(chain.buffers);
    this.regrouper = new Regrouper(chain, this, solver, this.badSlots);
    this.log = new ParityLog(chain, link, envelopes, map, this, counts, logSlots, echoSlots);
    this.groups = new Groups(chain, map, this.pending, this.regrouper, this.log, this);
    chain.buffers.maxIdleBytes = Math.max(chain.buffers.maxIdleBytes, 3 * this.batchBytes * chain.parityLinks.length);
  }

  get isComplete(): boolean {
    return this.chain.parity.stateOf(this.link.number) === 'current';
  }

  get isDoubted(): boolean {
    return this.chain.debts.has('parity', this.link.number);
  }

  factorOf(key: number): number {
    return factorOf(this.map.row, key, this.chain.stripe);
  }

  deadOf(key: number): Spans {
    return this.groups.deadOf(key);
  }

  /** Enough that the units of a stripe join together. */
  private get batchBytes(): number {
    return Math.min(maxBatchBytes, Math.max(batchBytes, this.map.plan.unitBytes * this.chain.stripe));
  }

  /** New groups need no old parity read, and so no seek that a large batch would have to make up for. */
  private get isDue(): boolean {
    const { unitBytes } = this.map.plan;
    const isNew = !this.map.slotOf[this.latestGroup];
    const leastBytes = isNew ? Math.max(newBatchBytes, unitBytes) * this.chain.stripe : Infinity;
    return this.pending.bytes > Math.min(leastBytes, this.batchBytes) + unitBytes;
  }

  knows(key: number, range: Range): boolean {
    return this.holds(key, range) || this.forgetting.some((batch) => batch.get(key)?.overlaps(range));
  }

  /** What is left of some ranges without all that parity has, or is about to get. */
  unprotected(key: number, ranges: Range[], butForParity = false): Range[] {
    const { covered, copies } = this.map.shareOf(key);
    const writing = new Spans();
    for (const write of this.writing) if (write.key === key) writing.add(write);
    return [...(butForParity ? [] : [covered]), copies, this.pending.of(key), writing].reduce(
      (rest, known) => known.outside(rest),
      ranges,
    );
  }

  /** Nothing in the range is needed any more. Its copies go at once, and its part of parity when that is worth it. */
  noteDead(key: number, range: Range): void {
    this.groups.deadOf(key).add(range);
    this.pending.remove(key, range);
    this.noteLeft(key, this.map.uncopy(key, range));
  }

  clearance(key: number, range: Range, priority: Priority): Promise<void> | undefined {
    const { groups, map } = this;
    if (!this.knows(key, range)) return void groups.deadOf(key).remove(range);
    this.noteDead(key, range);
    if (!this.holds(key, range)) return this.log.sync();
    const leaving = groups.inTurn(async () => {
      if (!map.shareOf(key).covered.overlaps(range)) return;
      // The allocator sweeps upward, so what lies ahead will be wanted next. A commit cannot wait for that.
      const own = [...map.plan.byGroup(range)].length;
      const ahead = groups.withDead(
        key,
        range.start,
        priority === 'commit' ? own : Math.max(own, groups.groupsPerBatch),
      );
      await groups.regroup(ahead, { leaving: [key], joining: 'data' }, 'bulk');
    });
    return leaving.then(() => this.log.sync());
  }

  async protect(key: number, start: number, from: Buffer, priority: Priority, written: Promise<void>): Promise<void> {
    const write = { key, start, end: start + from.length };
    this.map.shareOf(key);
    // A commit's copy may get ahead of its data. If only the copy lands, it lies past a log's cursor, where all is dead.
    if (priority === 'commit' && this.hasRoomFor(from.length, 1)) {
      this.toCopy.push({ key, span: this.pending.add(key, start, from) });
      await allDone([written, this.log.sync()]);
      return this.recordLosses();
    }
    this.writing.add(write);
    await succeeds(written);
    this.writing.delete(write);
    this.pending.add(key, start, from);
    this.latestGroup = this.map.plan.groupAt(write.end);
    if (priority === 'commit') return this.flush(key, priority);
    if (this.isDue) this.chain.unawaited(this.relieve());
    // A flush may make room first. Waiting for the batch behind it would leave both disks idle in turn.
    while (this.pending.bytes > 2 * this.batchBytes + this.map.plan.unitBytes)
      await Promise.race([this.relieve(), this.regrouped.next()]);
  }

  async flush(key: number, priority: Priority): Promise<void> {
    const { pending, groups } = this;
    const spans = pending.of(key).all;
    const left = (): Span<Written>[] => spans.flatMap((span) => pending.stillOf(key, span));
    const join = (joining: 'data' | 'all'): Promise<void> =>
      groups.inTurn(() => groups.regroup(this.groupsOf(left()), { joining }, 'bulk'));
    if (bytesIn(spans) > Math.max(maxCopiedBytes, this.map.plan.unitBytes)) await join('data');
    // A copy must not get ahead of its data, or a crash could leave the two apart.
    if (left().length > 0) await this.chain.columnOfKey(key)?.flushMembers(priority);
    if (this.hasRoomFor(bytesIn(left()), left().length)) this.toCopy.push(...left().map((span) => ({ key, span })));
    else if (left().length > 0) await join('all');
    await (left().length > 0 || this.joined.has(key) ? this.log.sync() : this.log.underWay);
    await this.recordLosses();
  }

  /** Makes the log say which columns have no disk that is up to date. */
  async recordLosses(): Promise<void> {
    while (this.state().left.join() !== this.map.state.left.join()) await this.log.sync();
  }

  /** Makes blocks pending again, in the place of any copies that they have. `read` says which it could read. */
  async takeAgain(key: number, range: Range, read: (into: Buffer) => Promise<Range[]>): Promise<Span<Written>[]> {
    const { covered, copies } = this.map.shareOf(key);
    const before = JSON.stringify(copies.within(range));
    return this.chain.buffers.lend(range.end - range.start, async (blocks) => {
      const good = await read(blocks);
      // What has died or been written meanwhile is left alone.
      if (before !== JSON.stringify(copies.within(range))) return [];
      const parts = this.pending.of(key).outside(covered.outside(good));
      return parts.map((part) => this.pending.add(key, part.start, partOf(blocks, range.start, part)));
    });
  }

  async recopy(copies: Copy[]): Promise<void> {
    for (const { key, start, end, at } of copies) {
      const now = this.map.shareOf(key).copies.within({ start, end });
      if (bytesIn(now) !== end - start || now.some(({ value }) => value !== at - start)) continue;
      const read = async (into: Buffer): Promise<Range[]> =>
        (await aroundParityDisk(this.link, at, into, 'bulk'))
          .outside([{ start: at, end: at + into.length }])
          .map((good) => shifted(good, start - at));
      for (const span of await this.takeAgain(key, { start, end }, read)) this.toCopy.push({ key, span });
    }
    await this.log.sync();
  }

  noteJoined(key: number, ranges: Range[]): void {
    for (const range of ranges) this.pending.remove(key, range);
    if (ranges.length > 0) this.joined.add(key);
    this.hasNewParity = true;
    this.regrouped.fire();
  }

  noteLeft(key: number, ranges: readonly Range[]): void {
    const open = this.forgetting[this.forgetting.length - 1];
    for (const range of ranges) {
      if (!open.has(key)) open.set(key, new Spans());
      open.get(key)!.add(range);
      this.solver.disturb(range);
    }
  }

  takeCopies(): { key: number; start: number; data: Buffer }[] {
    const taken = new Map<number, Spans<Written>>();
    // Several flushes may have asked for the same.
    for (const { key, span } of this.toCopy.splice(0)) {
      if (!taken.has(key)) taken.set(key, new Spans());
      for (const part of this.pending.stillOf(key, span)) taken.get(key)!.add(part, part.value);
    }
    this.copying = [...taken].flatMap(([key, spans]) => spans.all.map((span) => ({ key, span })));
    for (const { span } of this.copying) this.solver.disturb(span);
    return this.copying.map(({ key, span }) => ({ key, start: span.start, data: dataOf(span) }));
  }

  prepare(): { flushed: Promise<void>; done(): void } {
    const flushes = [...this.joined].flatMap((key) => this.chain.columnOfKey(key)?.flushMembers('commit') ?? []);
    if (this.hasNewParity) flushes.push(this.link.flush('commit'));
    this.joined.clear();
    this.hasNewParity = false;
    this.forgetting.push(new Map());
    const done = (): void => {
      this.forgetting.shift();
      for (const { key, span } of this.copying.splice(0)) {
        for (const part of this.pending.stillOf(key, span)) this.pending.remove(key, part);
      }
    };
    return { flushed: allDone(flushes), done };
  }

  writePage(page: number): Promise<void> {
    return writePage(this.chain, this.link, this.map, this.badSlots, page);
  }

  state(): ParityMap['state'] {
    const { isComplete, isDoubted } = this;
    return {
      isComplete,
      isDoubted,
      left: this.chain.dataColumns.flatMap((column) => (isComplete && column.isLost ? column.key! : [])),
    };
  }

  private holds(key: number, range: Range): boolean {
    return holds(this, key, range) || this.groups.isJoining(key, range);
  }

  /** Each copy may claim a slot for each group that it touches. */
  private hasRoomFor(bytes: number, count: number): boolean {
    const queued = this.toCopy.map(({ span }) => span);
    const [allBytes, allCount] = [bytes + bytesIn(queued), count + queued.length];
    const claims = Math.ceil(allBytes / this.map.plan.unitBytes) + Math.min(allCount, 2 + allBytes / blockBytes / 16);
    return this.groups.headroom >= this.log.slotsFor(allBytes, allCount) + claims;
  }

  private groupsOf(ranges: Range[]): number[] {
    const groups = ranges.flatMap((range) => [...this.map.plan.byGroup(range)].map(([group]) => group));
    return [...new Set(groups)].sort((a, b) => a - b);
  }

  /** Takes a batch out of memory. The group that is being filled stays, or it would be written twice. */
  private relieve(): Promise<void> {
    const { pending, groups } = this;
    const work = async (): Promise<void> => {
      const ofData = (): Range[] =>
        pending.keys.flatMap((key) => pending.of(key).all.filter((span) => !groups.holdsSpare(key, span)));
      if (bytesIn(ofData()) < pending.bytes / 2) return allDone(pending.keys.map((key) => this.flush(key, 'bulk')));
      await groups.inTurn(() => {
        const all = this.groupsOf(ofData());
        const full = all.length > 1 ? all.filter((group) => group !== this.latestGroup) : all;
        return groups.regroup(full.slice(0, groups.groupsPerBatch), { joining: 'data' }, 'bulk');
      });
    };
    return (this.relieving ??= work().finally(() => (this.relieving = undefined)));
  }
}
