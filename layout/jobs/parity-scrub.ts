// Finds where parity and the data disks disagree, and makes parity anew there. Invariant 10: parity may be the only
// good copy, so it is replaced only where the data disks are known to be right, and what replaces it is read back.
import type { Job } from '../base/job.js';
import { Spans, type Range } from '../base/spans.js';
import { isWornOut } from '../format/flaws.js';
import { checkGroups, findWrongCopies, noteRepair, renewCopy } from '../parity/check.js';
import type { ParityDisk } from '../parity/parity-disk.js';
import { batchesOf, usedIn } from '../parity/walk.js';
import type { Chain, Place } from '../pool/chain.js';
import type { Column } from '../pool/column.js';
import type { Lifecycle } from '../pool/lifecycle.js';

/** New parity may land on a bad place too. */
const maxRounds = 4;

/** Checks and mends what lives in some areas, and moves it off any flaw. */
export type Verify = (includes: (place: Place) => boolean) => Promise<void>;

const rangesOf = ({ link: { geometry, columns }, area }: Place): Range[] =>
  columns.map((_, nth) => geometry.inColumn(nth, geometry.startOf(area), geometry.areaBytes(area)));

/** Whether something may live there that its own disk cannot give. */
const needsParity = ({ dataLinks }: Chain, { start, end }: Range): boolean =>
  dataLinks.some(
    (link) =>
      link.members.some(({ seat }) => isWornOut(seat.flaws)) ||
      link.areas.flawedInUse.some((area) => rangesOf({ link, area }).some((it) => it.start < end && start < it.end)),
  );

function spansOf(ranges: readonly Range[]): Spans {
  const spans = new Spans();
  for (const { start, end } of ranges) spans.add({ start, end });
  return spans;
}

/** Returns whether all of parity is right now. */
export async function mendParity(lifecycle: Lifecycle, disk: ParityDisk, job: Job, verify: Verify) {
  const { chain } = lifecycle;
  const { map, groups } = disk;
  const { plan } = map;
  const total = map.total(({ covered, copies }) => covered.bytes + copies.bytes);
  let done = 0;
  const advance = (bytes: number): void => job.report('checking parity', Math.min(total, (done += bytes)), total);
  const adopted = (key: number, unit: Range): Range[] => disk.unprotected(key, usedIn(chain, key, unit), true);
  /** What the last round has written, each with the column to blame. */
  let renewed: [Range, Column | undefined][] | undefined;
  let isRight = true;
  for (let round = 1; renewed?.length !== 0; round++) {
    const scope = renewed && spansOf(renewed.map(([range]) => range));
    const includes = (range: Range): boolean => scope?.overlaps(range) ?? true;
    const wrong = new Map<number, Column | undefined>();
    for await (const batch of batchesOf(
      lifecycle,
      disk,
      job,
      (it) => map.slotOf[it] !== 0 && includes(plan.rangeOf(it)),
    ))
      for (const found of await groups.inTurn(() => checkGroups(chain, disk, batch, advance))) wrong.set(...found);
    const copies = await findWrongCopies(lifecycle, disk, job, includes, advance);
    const suspect = spansOf([...[...wrong.keys()].map((group) => plan.rangeOf(group)), ...copies]);
    for (const [range, column] of renewed ?? []) if (!suspect.overlaps(range)) noteRepair(chain, column);
    if (suspect.count === 0) break;
    if (round === maxRounds) return false;

    await verify((place) => rangesOf(place).some((range) => suspect.overlaps(range)));
    const mayRenew = (range: Range): boolean => !needsParity(chain, range) || (isRight = false);
    renewed = [];
    for await (const batch of batchesOf(lifecycle, disk, job, (it) => wrong.has(it) && mayRenew(plan.rangeOf(it)))) {
      await groups.inTurn(() => groups.regroup(batch, { afresh: true, adopted }, 'background'));
      for (const group of batch) renewed.push([plan.rangeOf(group), wrong.get(group)]);
    }
    for (const copy of copies)
      if (mayRenew(copy) && (await renewCopy(disk, copy))) renewed.push([copy, disk.link.columns[0]]);
    // That frees the slots, those of the log too.
    await disk.log.restart();
    await disk.badSlots.test();
  }
  return isRight;
}
