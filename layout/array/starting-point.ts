// Chooses the checkpoint that a mount starts from: the head's or, if the head is lost and the user agrees, the spare.
import { capitalised } from '../base/errors.js';
import { Refusal, remedy } from '../base/problem.js';
import { decide, type Table } from '../base/table.js';
import type { Anchor } from '../format/anchor.js';
import type { Envelopes } from '../format/envelope.js';
import type { LinkIdentity } from '../format/label.js';
import type { LayoutOptions } from '../format/options.js';
import { rangesOfRegions, RegionSet, type PlacedSeat } from '../format/seat.js';
import { absentText } from '../format/sighting.js';
import type { SpareTable } from '../format/spare.js';
import { seatAbove } from '../members/trust.js';
import { linkNumberOfKey } from '../pool/column.js';
import { isOnHead, lastRemedies, lastResorts, takesLastResort, type StandIns } from './absences.js';
import type { AnchorSearch } from './anchor-store.js';
import type { Assembly } from './assemble.js';
import { coverOf, findParities, type FoundParity } from './found-parity.js';
import { readSpareTable } from './spare-table.js';

export interface StartingPoint {
  readonly anchor: Anchor;
  /** The end of the head that is known to hold it. */
  readonly end: number;
  readonly spareTable: SpareTable | undefined;
  /** What has been given up to start from the spare. */
  readonly loss?: string;
  readonly standIns: StandIns;
  readonly parities: readonly FoundParity[];
}

interface Facts {
  /** Parity has all that the head lacks. It gets each anchor before anything is freed, so the newest will do. */
  hasStandIn: boolean;
  /** The head's own anchor. An `older` one is no older than any spare. Its stamps have it refused, unless it is wanted. */
  head: 'newest' | 'older' | 'of no use';
  hasSpare: boolean;
  isAgreed: boolean;
}

// prettier-ignore
export const starts: Table<Facts, 'parity' | 'head' | 'old head' | 'spare' | 'ask' | 'refuse'> = [
  [{ hasStandIn: true },                                                      'parity'],
  [{ hasStandIn: false, head: 'newest' },                                     'head'],
  [{ hasStandIn: false, head: 'older' },                                      'old head'],
  [{ hasStandIn: false, head: 'of no use', hasSpare: true, isAgreed: true },  'spare'],
  [{ hasStandIn: false, head: 'of no use', hasSpare: true, isAgreed: false }, 'ask'],
  [{ hasStandIn: false, head: 'of no use', hasSpare: false },                 'refuse'],
];

function withoutOldHead({ newest: { anchor }, head, onHead }: AnchorSearch): Anchor {
  if (head?.columns.length !== 1 || !onHead || onHead.anchor.generation >= anchor.generation) return anchor;
  const seats = anchor.seats.map((seat) => {
    const old = seat.backlog ? undefined : head.members.find(({ label }) => label.diskId === seat.diskId);
    return old ? seatAbove(old.label, seat, anchor.generation) : seat;
  });
  return { ...anchor, seats };
}

export async function findStartingPoint(
  assembly: Assembly,
  found: AnchorSearch,
  envelopes: Envelopes,
  options: LayoutOptions,
): Promise<StartingPoint> {
  const { newest } = found;
  const parities = await findParities(assembly, newest.anchor, envelopes, options);
  const spareTable = await readSpareTable(newest.anchor, assembly.candidates, parities, assembly.chain.cipher);
  const cover = coverOf(parities);
  const [isComplete, { left }] = [cover.rows.length > 0, cover];
  const standInsFor = (anchor: Anchor): StandIns => assembly.absences.standInsFor(anchor, cover);
  const hasHead = (keys: readonly number[]): boolean => keys.some((key) => isOnHead(newest.anchor, key));
  const isAwayHead = ({ link, lastHolder }: PlacedSeat): boolean => link === newest.anchor.head && lastHolder;
  const headWasAway = isComplete && (hasHead(left) || newest.anchor.seats.some(isAwayHead));
  const anchor = headWasAway ? newest.anchor : withoutOldHead(found);
  assembly.absences.refuseFalseStandIn(anchor, cover);
  const standIns = standInsFor(anchor);
  const complete = parities.filter(({ stored }) => stored.map.state.isComplete);
  const lacksEnd = !anchor.clean && complete.every(({ stored }) => stored.damage === 'end');
  if (lacksEnd && hasHead(standIns.keys) && !takesLastResort(options)) {
    const what = `The head is missing or out of date, and ${complete[0].link.name}, the parity disk, cannot be read where the last changes may lie`;
    throw new Refusal('records-damaged', lastRemedies, `${what}. ${lastResorts}`);
  }
  const heir = heirOf(anchor, assembly, spareTable, standIns);
  // A head that has missed writes may lack any part of the index, so the spare is the safer start.
  const prefersSpare =
    spareTable && heir && heir.number !== anchor.head && assembly.absences.headLags(anchor, left, standIns);
  const { spare } = anchor;
  const onHead = headWasAway ? undefined : found.onHead;
  const headAt = onHead?.anchor.generation ?? -1;
  const start = decide(starts, {
    hasStandIn: (hasHead(standIns.keys) ? standIns.isEnough : headWasAway) && !prefersSpare,
    head:
      headAt === anchor.generation ? 'newest' : headAt >= (spareTable ? spare!.generation : 0) ? 'older' : 'of no use',
    hasSpare: spareTable !== undefined && heir !== undefined,
    isAgreed: takesLastResort(options),
  });
  const from = (anchor: Anchor, end: number, more: Partial<StartingPoint> = {}): StartingPoint => ({
    anchor,
    end,
    spareTable,
    standIns: standInsFor(anchor),
    parities,
    ...more,
  });
  if (start === 'parity' || start === 'head') assembly.absences.refuseLoneDisk(anchor, cover);
  if (start === 'parity') return from(anchor, newest.end);
  if (start === 'head') return from(newest.anchor, onHead!.end);
  if (start === 'old head')
    return from({ ...onHead!.anchor, spare: undefined }, onHead!.end, { spareTable: undefined });

  const { head } = found;
  const what = head
    ? `${head.name} is out of date, or every anchor on it is damaged, and it is the head`
    : `${capitalised(absentText(anchor.seats.filter(({ link, diskId }) => link === anchor.head && !assembly.has(diskId))))} is missing, and it is the head`;
  const why = spare && heir ? ', as the spare index cannot be read' : '';
  if (start === 'refuse')
    throw new Refusal('head-missing', [remedy.reconnect], `${what}. The pool cannot open without it${why}`);
  // The head stays in the pool even if it lacks a disk, where parity can stand in for that.
  const keepsHead = headWasAway && standIns.isEnough;
  const andData = keepsHead ? '' : `, and the file data ${head ? 'missing from' : 'on'} the head`;
  const loss = `all changes since ${new Date(spare!.wallMs).toISOString().replace(/T(.{8}).*/, ' $1')} UTC${andData}`;
  const advice = `If it is gone for good, -o degraded,ro shows the spare index, and -o degraded,accept_loss makes that the pool`;
  if (start === 'ask') throw new Refusal('head-missing', lastRemedies, `${what}. ${advice}; that gives up ${loss}`);
  const { root, indexSegments } = spareTable!;
  // Otherwise it is a stranger if it turns up again.
  const kept = newest.anchor.seats.filter(({ link }) => head || keepsHead || link !== anchor.head);
  // The jobs have checked a later index, and what they found is on that one's list of damage.
  const seats = kept.map((seat) => {
    const { geometry } = anchor.links.find(({ number }) => number === seat.link)!;
    return {
      ...seat,
      readBack: seat.readBack && { ...seat.readBack, ranges: rangesOfRegions(geometry, RegionSet.all()) },
    };
  });
  const { scrubProgress, lastScrub, needsScrub } = newest.anchor;
  const hasFoundDamage = lastScrub !== undefined && lastScrub.damagedFiles > 0 && lastScrub.wallMs >= spare!.wallMs;
  const news = {
    root,
    indexSegments,
    seats,
    clean: true,
    scrubProgress: scrubProgress && { ...scrubProgress, pass: undefined },
    needsScrub: needsScrub || hasFoundDamage || scrubProgress?.pass !== undefined,
    head: heir!.number,
    spare: { ...spare!, behind: true, written: [] },
  };
  return from({ ...newest.anchor, ...news }, 0, { loss });
}

/** The link that would be the head of a pool that starts from the spare. One that is out of date, or needs parity, is the last choice. */
function heirOf(
  anchor: Anchor,
  { candidates, absences }: Assembly,
  spareTable: SpareTable | undefined,
  { isEnough }: StandIns,
): LinkIdentity | undefined {
  const behind = absences.lostColumns(anchor, 'data').map(linkNumberOfKey);
  const isWhole = ({ serial }: LinkIdentity): boolean => candidates.some((it) => it.serial === serial && it.whole);
  const rankOf = (it: LinkIdentity): number =>
    !isWhole(it) ? 3 : it.number === anchor.head ? 2 : Number(behind.includes(it.number));
  return anchor.links
    .filter((it) => it.role === 'data' && (isWhole(it) || (isEnough && it.number !== anchor.head)))
    .sort((a, b) => rankOf(a) - rankOf(b) || freeGuessOf(b, spareTable) - freeGuessOf(a, spareTable))
    .at(0);
}

const freeGuessOf = ({ number, geometry }: LinkIdentity, table: SpareTable | undefined): number =>
  (geometry.segments - (table?.held.get(number)?.length ?? 0)) * geometry.segmentBytes;
