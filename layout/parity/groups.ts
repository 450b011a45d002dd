// Decides which blocks join and leave their groups, and keeps slots free. It does one thing at a time.
// A group that has copies but no slot counts as having one, so all copies can always be given up for parity.
import { bytesIn, Spans, spansOf, type Range } from '../base/spans.js';
import type { Priority } from '../disk/drive.js';
import { maxDisks } from '../format/geometry.js';
import { Use } from '../pool/areas.js';
import type { Chain } from '../pool/chain.js';
import type { ParityLog } from './log.js';
import type { Copy, ParityMap } from './map.js';
import type { Pending } from './pending.js';
import { joiningOf, type Regrouper, type Regrouping } from './regrouper.js';

/** Of parity, for one reading and writing. Two seeks and a flush then cost a tenth of its time. */
export const batchBytes = 32 << 20;
/** Bounds the map's memory. */
const maxCopies = 100_000;
const maxFutileSteps = 4;

export interface Selection {
  /** The columns whose dead blocks leave. Their disks are read. */
  readonly leaving?: readonly number[];
  readonly isOptional?: boolean;
  /** What waits in memory or has a copy joins. Copies of the spare index stay, unless this is `all`. */
  readonly joining?: 'data' | 'all';
  /** For each column, what is to be read from its disk, and join. With `afresh`, all else leaves. */
  adopted?(key: number, unit: Range): Range[];
  readonly afresh?: boolean;
}

/** What a regrouping tells the parity that it serves. */
export interface GroupsOwner {
  /** The log must flush this column before it records that these blocks have joined. */
  noteJoined(key: number, ranges: Range[]): void;
  /** These blocks may be written once the log has recorded that they left. */
  noteLeft(key: number, ranges: readonly Range[]): void;
  /** Puts copies further on in the log. */
  recopy(copies: Copy[]): Promise<void>;
}

export class Groups {
  /** By column: what the journal has freed, and not written since. */
  private readonly dead = new Map<number, Spans>();
  private running: readonly Regrouping[] = [];
  private queue: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly chain: Chain,
    readonly map: ParityMap,
    private readonly pending: Pending,
    private readonly regrouper: Regrouper,
    private readonly log: ParityLog,
    private readonly owner: GroupsOwner,
  ) {}

  get groupsPerBatch(): number {
    return Math.max(1, batchBytes / this.map.plan.unitBytes);
  }

  /** The slots that copies and new parity may still take. */
  get headroom(): number {
    const { slots, plan, copiedOf } = this.map;
    return slots.freeCount - Math.ceil(plan.reserveSlots / 2) - copiedOf.size;
  }

  get hasTooManyCopies(): boolean {
    return this.copyCount > maxCopies;
  }

  /** Copies have taken two thirds of what they may. */
  get isCrowded(): boolean {
    return this.headroom < this.map.copiedIn.size / 2 || this.copyCount > (2 / 3) * maxCopies;
  }

  private get copyCount(): number {
    return this.map.total(({ copies }) => copies.count);
  }

  deadOf(key: number): Spans {
    let spans = this.dead.get(key);
    if (!spans) this.dead.set(key, (spans = new Spans()));
    return spans;
  }

  /** In some groups, or in all. */
  deadBytesOf(key: number, groups?: number[]): number {
    const [dead, { covered }] = [this.deadOf(key), this.map.shareOf(key)];
    const ranges = groups?.flatMap((group) => dead.within(this.map.plan.rangeOf(group))) ?? dead.all;
    return bytesIn(ranges.flatMap((range) => covered.within(range)));
  }

  isJoining(key: number, range: Range): boolean {
    const overlaps = ({ start, end }: Range): boolean => start < range.end && range.start < end;
    return this.running.some((step) => step.key === key && joiningOf(step).some(overlaps));
  }

  inTurn<T>(work: () => Promise<T>): Promise<T> {
    const done = this.queue.then(work);
    this.queue = done.catch(() => {});
    return done;
  }

  /** Up to `count` groups from `offset` on in which the column has dead blocks. */
  withDead(key: number, offset: number, count: number): number[] {
    const { plan } = this.map;
    const [dead, { covered }] = [this.deadOf(key), this.map.shareOf(key)];
    const groups: number[] = [];
    for (let at = offset, span; groups.length < count && (span = dead.from(at));) {
      const start = covered.from(span.start)?.start ?? Infinity;
      if (start < span.end) groups.push(plan.groupAt(start));
      at = start < span.end ? plan.rangeOf(plan.groupAt(start)).end : start;
    }
    return groups;
  }

  /** Call it in turn. */
  async regroup(groups: readonly number[], selection: Selection, priority: Priority): Promise<void> {
    for (let done = 0; done < groups.length;) {
      const wanted = Math.min(this.groupsPerBatch, groups.length - done);
      await this.makeRoom(Math.min(wanted, Math.floor(this.map.plan.reserveSlots / 4)), priority);
      const count = Math.max(1, Math.min(wanted, this.headroom));
      await this.run(groups.slice(done, (done += count)), selection, priority);
    }
  }

  /** Call it in turn. Does what it can for a headroom of `slots`. */
  async makeRoom(slots: number, priority: Priority): Promise<void> {
    const { map } = this;
    for (
      let futile = 0, best = -Infinity;
      (this.headroom < slots || this.hasTooManyCopies) && futile < maxFutileSteps;
    ) {
      const copiedBytes = map.total(({ copies }) => copies.bytes);
      await this.freeSome(priority);
      futile = this.headroom > best || map.total(({ copies }) => copies.bytes) < copiedBytes ? 0 : futile + 1;
      best = Math.max(best, this.headroom);
    }
  }

  /** The cheapest means first. */
  private async freeSome(priority: Priority): Promise<void> {
    const { map, log } = this;
    const { unitBytes, reserveSlots } = map.plan;
    if (map.slots.unusedCount > 0) return log.sync();
    const isSparse = (slot: number): boolean => (map.copiedIn.get(slot) ?? 0) < unitBytes / 2;
    if (log.slots.slice(0, -1).filter(isSparse).length + log.surplusEchoSlots > log.slotsOfMap + 1)
      return log.restart();
    const room = Math.max(1, Math.min(this.groupsPerBatch, map.slots.freeCount - Math.ceil(reserveSlots / 4)));
    const sparse = new Set(
      [...map.copiedIn.keys()].filter((slot) => isSparse(slot) && !log.slots.includes(slot)).slice(0, room),
    );
    // A lost disk's copies are its only ones, and move only by joining, which is read back.
    if (sparse.size > 1 && !this.hasTooManyCopies && !this.chain.lacksDataDisk) {
      const copies = [...map.shares].flatMap(([key, share]) =>
        share.copies.all.map((it) => ({ ...it, key, at: it.start + it.value })),
      );
      return this.owner.recopy(copies.filter(({ at }) => sparse.has(map.plan.slotAt(at))));
    }
    const fullest = [...map.copiedOf].sort((a, b) => b[1] - a[1]).map(([group]) => group);
    const ofData = fullest.filter((group) => this.stepsOf(group, { joining: 'data' }).length > 0);
    const chosen = (ofData.length > 0 ? ofData : fullest).slice(0, room);
    await this.run(chosen, { joining: ofData.length > 0 ? 'data' : 'all' }, priority);
  }

  /** Its copies stay plain, so that the spare outlasts the loss of the head together with its own disk. */
  holdsSpare(key: number, { start }: Range): boolean {
    const link = this.chain.linkOfKey(key);
    return link?.areas.use[link.geometry.areaAt(link.geometry.inLink(key % maxDisks, start))] === Use.spare;
  }

  private stepsOf(group: number, { leaving = [], isOptional, joining, adopted, afresh }: Selection): Regrouping[] {
    const unit = this.map.plan.rangeOf(group);
    // Tangled blocks can leave only together.
    const untangles = afresh || leaving.some((key) => this.chain.columnOfKey(key)?.isLost);
    return [...this.map.shares].flatMap(([key, { covered, copies }]) => {
      const joins = (range: Range): boolean =>
        joining === 'all' || (joining === 'data' && !this.holdsSpare(key, range));
      const inMemory = this.pending.of(key);
      const tangled = untangles ? this.regrouper.tangledIn(key, group) : [];
      const dead = spansOf([...(leaving.includes(key) ? this.deadOf(key).within(unit) : []), ...tangled]).all;
      const step: Regrouping = {
        key,
        group,
        tangled,
        isOptional,
        leaving: (afresh ? [unit] : dead).flatMap((range) => covered.within(range)),
        pending: inMemory.within(unit).filter(joins),
        copies: copies
          .within(unit)
          .filter(joins)
          .flatMap((copy) => inMemory.outside([copy]).map((part) => ({ ...part, value: copy.value }))),
        fromDisk: adopted?.(key, unit) ?? [],
      };
      return step.leaving.length + joiningOf(step).length > 0 ? step : [];
    });
  }

  private async run(groups: readonly number[], selection: Selection, priority: Priority): Promise<void> {
    const { map, owner } = this;
    const steps = groups.toSorted((a, b) => a - b).flatMap((group) => this.stepsOf(group, selection));
    if (steps.length === 0) return;
    // A copy may die meanwhile, and its slot must not be written while it is read.
    const sources = steps.flatMap(({ copies }) => copies.map(({ start, value }) => map.plan.slotAt(start + value)));
    for (const slot of sources) map.slots.use(slot, 1);
    const letGo = this.pending.hold(steps.flatMap((step) => step.pending));
    this.running = steps;
    let isDone: boolean;
    try {
      isDone = await this.regrouper.run(steps, priority, () => {
        for (const step of steps) {
          // Copies that could not be read are of no use either.
          for (const range of step.copies) map.uncopy(step.key, range);
          owner.noteJoined(step.key, joiningOf(step));
          owner.noteLeft(step.key, [...step.leaving, ...step.copies]);
        }
      });
    } finally {
      this.running = [];
      letGo();
      for (const slot of sources) map.slots.use(slot, -1);
    }
    if (isDone) return;
    // That frees the slots which it took.
    await this.log.sync();
    await this.run(groups, selection, priority);
  }
}
