// Finds where parity and the data disks disagree, and makes parity anew there. Invariant 10: parity may be the only
// good copy, so it is replaced only where the data disks are known to be right, and what replaces it is read back.
import type { Job } from '../base/job.js';
import { bytesIn, spansOf, type Range, type Spans } from '../base/spans.js';
import { isWornOut } from '../format/flaws.js';
import { checkGroups, findWrongCopies, noteRepair, renewCopy, type Stretch } from '../parity/check.js';
import type { Parity } from '../parity/parity.js';
import { batchesOf, usedIn } from '../parity/walk.js';
import type { Chain, Place } from '../pool/chain.js';
import type { Column } from '../pool/column.js';
import type { Lifecycle } from '../pool/lifecycle.js';
import { together } from './convoy.js';

/** New parity may land on a bad place too. Each further parity disk adds one: it may have been built from rot that another mends. */
const maxRounds = 4;

/** Checks and mends what lives in some areas, and moves it off any flaw. False if more than that may be needed yet. */
export type Verify = (includes: (place: Place) => boolean) => Promise<boolean>;

const rangesOf = ({ link: { geometry, columns }, area }: Place): Range[] =>
  columns.map((_, nth) => geometry.inColumn(nth, geometry.startOf(area), geometry.areaBytes(area)));

/** Whether something may live there that its own disk cannot give. */
const needsParity = ({ dataLinks }: Chain, { start, end }: Range): boolean =>
  dataLinks.some(
    (link) =>
      link.members.some(({ seat }) => isWornOut(seat.flaws)) ||
      link.areas.flawedInUse.some((area) => rangesOf({ link, area }).some((it) => it.start < end && start < it.end)),
  );

/** In some ranges of the columns. Doubts each parity that is not right there afterwards, and returns the others. */
export async function mendParity(
  lifecycle: Lifecycle,
  parities: readonly Parity[],
  doubted: Range[],
  job: Job,
  verify: Verify,
): Promise<Parity[]> {
  const { chain } = lifecycle;
  const menders = parities.map((parity) => new Mender(lifecycle, parity));
  for (let round = 1, scope = spansOf(doubted); scope.count > 0; round++) {
    await together(
      chain,
      job,
      menders.map((mender) => (own) => mender.check(scope, own, round === 1)),
    );
    const wrong = menders.flatMap((mender) => mender.wrong);
    const isLast = round === maxRounds + parities.length - 1;
    for (const mender of menders) if (isLast && mender.wrong.length > 0) mender.isRight = false;
    if (wrong.length === 0 || isLast) break;
    const suspect = spansOf(wrong);
    if (!(await verify((place) => rangesOf(place).some((range) => suspect.overlaps(range))))) {
      for (const mender of menders) mender.isRight &&= mender.wrong.length === 0;
      break;
    }
    for (const mender of menders) await mender.renew(suspect, job);
    const mended = menders.length > 1 ? wrong.filter((range) => !needsParity(chain, range)) : [];
    scope = spansOf([...mended, ...menders.flatMap(({ renewed }) => renewed.map(([range]) => range))]);
  }
  for (const { parity, isRight } of menders) if (!isRight && parity.disk) parity.doubt();
  return menders.flatMap(({ parity, isRight }) => (isRight ? parity : []));
}

/** One parity disk's part in that. */
class Mender {
  isRight = true;
  /** What the last check found. */
  wrong: Range[] = [];
  /** What the last round has written, each with the column to blame. */
  renewed: [Range, Column | undefined][] = [];
  private groups = new Map<number, Column | undefined>();
  private copies: Stretch[] = [];

  constructor(
    private readonly lifecycle: Lifecycle,
    readonly parity: Parity,
  ) {}

  /** What a data disk cannot read must be mended while a copy has it. If it is dead it stays so, and counts only once. */
  check(scope: Spans, job: Job, isFirst: boolean): Promise<void> {
    const { lifecycle } = this;
    const includes = (range: Range): boolean => scope.overlaps(range);
    let doneBytes = 0;
    [this.wrong, this.groups, this.copies] = [[], new Map<number, Column | undefined>(), []];
    return this.parity.use(async (disk) => {
      const { map, groups } = disk;
      const total = map.total(({ covered, copies }) =>
        bytesIn(scope.all.flatMap((it) => [...covered.within(it), ...copies.within(it)])),
      );
      const advance = (bytes: number): void =>
        job.report('mending parity', Math.min(total, (doneBytes += bytes)), total);
      const isWanted = (group: number): boolean => map.slotOf[group] !== 0 && includes(map.plan.rangeOf(group));
      for await (const batch of batchesOf(lifecycle, disk, job, isWanted)) {
        for (const found of await groups.inTurn(() => checkGroups(lifecycle.chain, disk, batch, advance)))
          this.groups.set(...found);
      }
      this.copies = await findWrongCopies(lifecycle, disk, job, includes, advance, isFirst);
      this.wrong = [...[...this.groups.keys()].map((group) => map.plan.rangeOf(group)), ...this.copies];
      const stillWrong = spansOf(this.wrong);
      for (const [range, column] of this.renewed) if (!stillWrong.overlaps(range)) noteRepair(lifecycle.chain, column);
    });
  }

  /** Also where another parity was wrong, and this one lacks blocks: they may have been unreadable until now. */
  renew(suspect: Spans, job: Job): Promise<void> {
    const { lifecycle } = this;
    const { chain } = lifecycle;
    this.renewed = [];
    return this.parity.use(async (disk) => {
      const [{ plan }, own] = [disk.map, spansOf(this.wrong)];
      const adopted = (key: number, unit: Range): Range[] => disk.unprotected(key, usedIn(chain, key, unit), true);
      const lacks = (unit: Range): boolean =>
        chain.dataColumns.some(({ key }) => disk.unprotected(key!, usedIn(chain, key!, unit)).length > 0);
      const mayRenew = (range: Range): boolean => !needsParity(chain, range) || (this.isRight = false);
      const isWanted = (group: number): boolean => {
        const unit = plan.rangeOf(group);
        const hasGap = disk.isDoubted && suspect.overlaps(unit) && !own.overlaps(unit) && lacks(unit);
        return (this.groups.has(group) || hasGap) && mayRenew(unit);
      };
      for await (const batch of batchesOf(lifecycle, disk, job, isWanted)) {
        await disk.groups.inTurn(() => disk.groups.regroup(batch, { afresh: true, adopted }, 'job'));
        for (const group of batch) this.renewed.push([plan.rangeOf(group), this.groups.get(group)]);
      }
      for (const copy of this.copies)
        if (mayRenew(copy) && (await renewCopy(disk, copy))) this.renewed.push([copy, disk.link.columns[0]]);
      // That frees the slots, those of the log too.
      await disk.log.restart();
      await disk.badSlots.test();
    });
  }
}
