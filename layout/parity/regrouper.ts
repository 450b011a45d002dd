// Writes the parity of some groups anew: blocks leave them, and others join. It needs only the disks of those blocks.
// What leaves is checked against its sum first, so rot in dead data never spoils the parity of live data.
import { bytesIn, partOf, piecesOf, Spans, spansOf, type Range, type Span } from '../base/spans.js';
import { allDone, type Priority } from '../disk/drive.js';
import { clustersOf } from '../format/clusters.js';
import type { Address } from '../format/geometry.js';
import { pathOf } from '../members/roster.js';
import type { Chain } from '../pool/chain.js';
import type { BadSlots } from './bad-slots.js';
import { DiskGone, ParityFault, unlessDiskGone } from './interrupted.js';
import { sumOf, type ParityMap, type Share } from './map.js';
import { dataOf, type Written } from './pending.js';
import { aroundDisk, aroundParityDisk, inPairs, shifted, XorSum } from './reading.js';
import { recall, sumOver } from './recall.js';
import type { Holding } from './recipe.js';
import type { Solver } from './solver.js';

/** What happens to one column in one group. */
export interface Regrouping {
  readonly key: number;
  readonly group: number;
  readonly leaving: readonly Range[];
  /** The part of that which cannot be told from another lost disk's. It has no sum to go by. */
  readonly tangled: readonly Range[];
  /** Nothing waits for them to leave, so they do not on a guess while a disk is away. */
  readonly isOptional?: boolean;
  /** These join: from memory, from their plain copies, and from the column's disk. */
  readonly pending: readonly Span<Written>[];
  readonly copies: readonly Span<number>[];
  readonly fromDisk: readonly Range[];
}

/** The sum of all that the column now has in the group, and the blocks that did join. */
interface Outcome {
  readonly sum: number;
  readonly joined: Range[];
}

/** What the parts of one run share. */
interface Work {
  /** The groups whose old parity is needed. */
  readonly staying: number[];
  /** For each group that will have parity. */
  readonly slotOf: Map<number, number>;
  /** All that the run has taken. */
  readonly slots: number[];
  readonly priority: Priority;
  readonly results: Map<Regrouping, Outcome>;
  /** Part of the new parity may be wrong, or lacking. */
  isGuess: boolean;
}

export const joiningOf = ({ pending, copies, fromDisk }: Regrouping): Range[] => [...pending, ...copies, ...fromDisk];

/** Of one transfer, so that commits get in between. */
const transferBytes = 2 << 20;

/** More than a bad patch spans. */
const maxSlotTries = 16;

export class Regrouper {
  /** Of blocks that were to join from their disk, and could not be read. */
  unreadBytes = 0;
  private readonly map: ParityMap;

  constructor(
    private readonly chain: Chain,
    private readonly holding: Holding,
    private readonly solver: Solver,
    private readonly badSlots: BadSlots,
  ) {
    this.map = holding.map;
  }

  /**
   * Nothing else may change what these groups cover until this has ended. `changed` is called in the step in which the
   * map changes. False, with nothing changed, if other blocks have come to be tangled than the steps allow for.
   */
  async run(steps: readonly Regrouping[], priority: Priority, changed: () => void): Promise<boolean> {
    const { map, solver } = this;
    const { plan } = map;
    const groups = [...new Set(steps.map(({ group }) => group))].sort((a, b) => a - b);
    const stepsOf = (group: number): Regrouping[] => steps.filter((step) => step.group === group);
    // Where all that is covered leaves, the old parity is of no interest.
    const staying = groups.filter((group) => {
      const covered = map.total((share) => bytesIn(share.covered.within(plan.rangeOf(group))));
      return covered > bytesIn(stepsOf(group).flatMap(({ leaving }) => leaving));
    });
    const kept = groups.filter(
      (group) => staying.includes(group) || stepsOf(group).some((step) => joiningOf(step).length > 0),
    );
    // Taken before any reading, or the log could use up meanwhile the room that the caller has counted on.
    const slots = map.slots.take(kept.length);
    try {
      const results = new Map<Regrouping, Outcome>();
      // With nothing to read from the parity disk, it can write one part while the next is worked out.
      const onlyWrites = staying.length === 0 && steps.every(({ copies }) => copies.length === 0);
      const partGroups = onlyWrites ? Math.ceil(transferBytes / plan.unitBytes) : groups.length;
      const slotOf = new Map(kept.map((group, nth) => [group, slots[nth]]));
      const work = { staying, slotOf, slots, priority, results, isGuess: false };
      const writesOf = (part: number[]): (() => Promise<void>)[] =>
        onlyWrites && plan.unitBytes > transferBytes && slotOf.has(part[0]) && !this.isLastSource(part[0])
          ? piecesOf(plan.rangeOf(part[0]), transferBytes).map(
              (it) => () => this.writeSlice(stepsOf(part[0]), it, work),
            )
          : [() => this.writePart(part.flatMap(stepsOf), work)];
      await inPairs(partsOf(groups, partGroups).flatMap(writesOf), (write) => write());
      const isAsPlanned = ({ key, group, leaving, tangled }: Regrouping): boolean =>
        leaving.length === 0 || !staying.includes(group) || bytesIn(this.tangledIn(key, group)) === bytesIn(tangled);
      if (!steps.every(isAsPlanned)) return false;
      if (work.isGuess) this.chain.debts.incur({ kind: 'parity', id: this.holding.link.number });
      for (const [{ key, group, leaving }, { sum, joined }] of results) {
        for (const range of leaving) map.uncover(key, range);
        for (const range of spansOf(joined).all) map.cover(key, range);
        map.setSum(key, group, sum);
      }
      for (const group of groups) {
        map.setSlot(group, slotOf.get(group) ?? 0);
        solver.disturb(plan.rangeOf(group));
      }
      changed();
      return true;
    } finally {
      for (const slot of slots) map.slots.use(slot, -1);
    }
  }

  tangledIn(key: number, group: number): Range[] {
    const { chain, map, solver } = this;
    if (!chain.columnOfKey(key)?.isLost || !solver.hasChoice) return [];
    return map
      .shareOf(key)
      .covered.within(map.plan.rangeOf(group))
      .flatMap((part) => solver.tangledIn(key, part));
  }

  /** Drops a disk that does not answer, and throws. Returns the blocks that cannot be read. */
  async readDisk(key: number, offset: number, into: Buffer, priority: Priority): Promise<Spans> {
    const column = this.chain.columnOfKey(key);
    const member = column?.nearest;
    const bad = await aroundDisk(this.chain, key, offset, into, priority);
    if (bad) return bad;
    if (member) column?.drop(member, `${pathOf(member)} does not answer`);
    throw new DiskGone();
  }

  /** Works out the parity of some of a run's groups, and writes it. */
  private writePart(steps: readonly Regrouping[], work: Work): Promise<void> {
    const { plan } = this.map;
    const targets = [...new Set(steps.map(({ group }) => group))].filter((group) => work.slotOf.has(group));
    const slots = targets.map((group) => work.slotOf.get(group)!);
    return this.chain.buffers.lend(Math.max(1, targets.length) * plan.unitBytes, async (buffer) => {
      const total = new XorSum(this.chain, buffer);
      const add: Add = (start, blocks, key) =>
        total.add(
          targets.indexOf(plan.groupAt(start)) * plan.unitBytes + (start % plan.unitBytes),
          blocks,
          key === undefined ? 1 : this.holding.factorOf(key),
        );
      await this.addAll(steps, add, work);
      await this.write(buffer, slots, work.priority);
      for (const [nth, group] of targets.entries())
        if (this.isLastSource(group)) await this.prove(group, partOf(buffer, 0, plan.rangeOf(nth)), work);
    });
  }

  /** The same for part of one large group, of which nothing stays. */
  private writeSlice(steps: readonly Regrouping[], slice: Range, work: Work): Promise<void> {
    const { results, slotOf, priority } = work;
    const {
      chain,
      holding,
      map: { plan },
    } = this;
    return chain.buffers.lend(slice.end - slice.start, async (buffer) => {
      const total = new XorSum(chain, buffer);
      const add: Add = (start, blocks, key) => total.add(start - slice.start, blocks, holding.factorOf(key!));
      const join = async (step: Regrouping): Promise<void> => {
        const part = { ...step, pending: clipped(step.pending, slice), fromDisk: clipped(step.fromDisk, slice) };
        const { sum, joined } = await this.join(part, add, work);
        const before = results.get(step) ?? { sum: 0, joined: [] };
        results.set(step, { sum: before.sum + sum, joined: [...before.joined, ...joined] });
      };
      await allDone(steps.map(join));
      const slot = slotOf.get(plan.groupAt(slice.start))!;
      await holding.link.write(plan.startOf(slot) + (slice.start % plan.unitBytes), buffer, priority);
    });
  }

  private isLastSource(group: number): boolean {
    const unit = this.map.plan.rangeOf(group);
    const holds = ({ covered, copies }: Share): boolean => covered.overlaps(unit) || copies.overlaps(unit);
    return this.chain.dataColumns.some(({ isLost, key }) => isLost && holds(this.map.shareOf(key!)));
  }

  /** The old slot is let go only once the new one has been read back (invariant 10). */
  private async prove(group: number, parity: Buffer, { slotOf, slots }: Work): Promise<void> {
    for (let tries = 1; !(await this.badSlots.holds(slotOf.get(group)!, parity)); tries++) {
      if (tries === maxSlotTries) throw new ParityFault('it does not read back what was written to it');
      slotOf.set(group, slots[slots.push(...this.map.slots.take(1)) - 1]);
    }
  }

  /** The old parity of the groups that are `staying`, and all that leaves or joins. Each disk is read in order. */
  private async addAll(steps: readonly Regrouping[], add: Add, work: Work): Promise<void> {
    const ofColumn = async (key: number): Promise<void> => {
      for (const step of steps.filter((it) => it.key === key)) {
        const left = work.staying.includes(step.group) ? await this.leave(step, add, work) : 0;
        const { sum, joined } = await this.join(step, add, work);
        work.results.set(step, { sum: left + sum, joined });
      }
    };
    await allDone([this.addOldParity(add, work), ...[...new Set(steps.map(({ key }) => key))].map(ofColumn)]);
  }

  private async addOldParity(add: Add, work: Work): Promise<void> {
    const { map, link } = this.holding;
    const places = new Spans<number>();
    for (const group of work.staying) places.add(map.plan.rangeOf(group), map.shiftOf(group));
    for (const place of places.all) {
      await inPairs(piecesOf(place, transferBytes), (range) =>
        this.chain.buffers.lend(range.end - range.start, async (blocks) => {
          const bad = await aroundParityDisk(link, range.start + place.value, blocks, work.priority);
          await add(range.start, blocks);
          for (const lost of bad.all) await this.addMembers(shifted(lost, -place.value), add, work);
        }),
      );
    }
  }

  /** For parity that cannot be read. If a member has no source either, its blocks there were lost already. */
  private async addMembers(range: Range, add: Add, work: Work): Promise<void> {
    const { chain, solver } = this;
    for (const [key, { covered }] of this.map.shares) {
      for (const { start, end } of covered.within(range)) {
        await chain.buffers.lend(end - start, async (blocks) => {
          const bad = await aroundDisk(chain, key, start, blocks.fill(0), work.priority);
          for (const part of bad?.all ?? [{ start, end }]) {
            const into = partOf(blocks, start, part);
            const unsolved = solver.hasChoice ? await solver.around(key, part.start, into, work.priority) : undefined;
            if (!unsolved) into.fill(0);
            if (unsolved?.count !== 0) work.isGuess = true;
          }
          await add(start, blocks, key);
        });
      }
    }
  }

  /** Returns the sum of what stays. */
  private async leave({ key, group, leaving, tangled, isOptional }: Regrouping, add: Add, work: Work): Promise<number> {
    const { chain, map, solver } = this;
    const { covered, sums } = map.shareOf(key);
    if (leaving.length === 0) return sums[group];
    const parts = covered.within(map.plan.rangeOf(group));
    const { start } = parts[0];
    return chain.buffers.lend(parts[parts.length - 1].end - start, async (blocks) => {
      const isSure =
        tangled.length > 0
          ? (await solver.around(key, start, blocks.fill(0), work.priority))?.count === 0
          : await recall(chain, solver, { key, parts, sum: sums[group] }, blocks, work.priority);
      if (!isSure && isOptional && (chain.lacksDataDisk || !(await chain.columnOfKey(key)?.answers())))
        throw new DiskGone();
      if (!isSure) work.isGuess = true;
      for (const range of leaving) await add(range.start, partOf(blocks, start, range), key);
      if (bytesIn(leaving) === bytesIn(parts)) return 0;
      return (tangled.length > 0 ? sumOver(blocks, start, parts) : sums[group]) - sumOver(blocks, start, leaving);
    });
  }

  private async join({ key, pending, copies, fromDisk }: Regrouping, add: Add, work: Work) {
    const { chain, solver } = this;
    const { priority } = work;
    const result = { sum: 0, joined: [] as Range[] };
    const take = (range: Range, blocks: Buffer): Promise<void> => {
      result.sum += sumOf(blocks, range.start);
      result.joined.push(range);
      return add(range.start, blocks, key);
    };
    const adopt = async (whole: Range): Promise<void> => {
      const isSolved = solver.hasChoice && chain.columnOfKey(key)?.isStoodIn;
      for (const range of isSolved ? solver.liveIn(key, whole) : [whole]) {
        await chain.buffers.lend(range.end - range.start, async (blocks) => {
          const bad = isSolved
            ? await solver.around(key, range.start, blocks, priority)
            : await this.readDisk(key, range.start, blocks, priority);
          if (!bad) throw new DiskGone();
          this.unreadBytes += bad.bytes;
          for (const good of bad.outside([range])) await take(good, partOf(blocks, range.start, good));
        });
      }
    };
    for (const span of pending) await take(span, dataOf(span));
    for (const cluster of clustersOf(
      [...copies],
      ({ start, end, value }) => [start + value, end + value] as [Address, Address],
    )) {
      await this.chain.buffers.lend(cluster.end - cluster.start, async (blocks) => {
        const bad = await aroundParityDisk(this.holding.link, cluster.start, blocks, priority);
        for (const { start, end, value } of cluster.items) {
          const place = { start: start + value, end: end + value };
          const back = (range: Range): Range => shifted(range, -value);
          for (const good of bad.outside([place])) await take(back(good), partOf(blocks, cluster.start, good));
          for (const lost of bad.within(place).map(back)) {
            await adopt(lost).catch(unlessDiskGone);
            if (spansOf(result.joined).outside([lost]).length > 0) work.isGuess = true;
          }
        }
      });
    }
    for (const range of fromDisk) await adopt(range);
    return result;
  }

  private async write(buffer: Buffer, slots: number[], priority: Priority): Promise<void> {
    const { plan } = this.map;
    const places = new Spans<number>();
    slots.forEach((slot, nth) => places.add(plan.rangeOf(nth), plan.startOf(slot) - nth * plan.unitBytes));
    for (const place of places.all) {
      await inPairs(piecesOf(place, transferBytes), (range) =>
        this.holding.link.write(range.start + place.value, partOf(buffer, 0, range), priority),
      );
    }
  }
}

/** Adds a column's blocks, or old parity, given their offset. They may reach into the next group, if that is in the run too. */
type Add = (start: number, blocks: Buffer, key?: number) => Promise<void>;

const clipped = <T extends Range>(ranges: readonly T[], { start, end }: Range): T[] =>
  ranges
    .map((it) => ({ ...it, start: Math.max(start, it.start), end: Math.min(end, it.end) }))
    .filter((it) => it.start < it.end);

const partsOf = <T>(items: T[], count: number): T[][] =>
  Array.from({ length: Math.ceil(items.length / count) }, (_, nth) => items.slice(nth * count, (nth + 1) * count));
