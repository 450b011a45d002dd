// Which disks of one column to trust, which to bring up to date, and which to leave alone, as pure functions.
// Invariant 10: a disk is written only if its label and the pool's seat for it agree that it is this pool's member.
import { decide, type Table } from '../base/table.js';
import { ranAlone, type Label } from '../format/label.js';
import { copyOfSeat, emptyBacklog, fullBacklog, isReplaced, newSeat, type Seat } from '../format/seat.js';

const lists = (label: Label, other: Label): boolean => label.roster.includes(other.diskId);

/** Whether `a` speaks of a later time than `b`, where the two disagree about the roster. */
function outranks(a: Label, b: Label): boolean {
  if (lists(a, b)) return !lists(b, a) && a.joined > b.stamp;
  // `a` went on without `b`, unless it is a copy from before `b` joined.
  if (lists(b, a)) return a.stamp >= b.joined;
  // Neither knows the other, which is no conflict if `b` had stopped before `a` came. Before there were
  // stamps no time of joining was kept either, so there it is enough that `b` never went on alone.
  return a.joined > b.stamp || (b.stamp === 0 && a.stamp > 0 && !ranAlone(b));
}

/** The disks that had every write, going by their labels alone. If `diverged`, each had writes of its own. */
export function byRosters(labels: readonly Label[]): { current: Label[]; diverged: boolean } {
  const confident = labels.filter((label) => lists(label, label));
  const current = confident.filter((label) => !confident.some((other) => outranks(other, label)));
  return { current, diverged: !current.every((label) => current.every((other) => lists(label, other))) };
}

/** The disks whose anchors count. One that was left out but has a later stamp may show the others to be old copies. */
export function witnessesAmong(labels: readonly Label[]): Label[] {
  const { current } = byRosters(labels);
  const isAhead = (label: Label): boolean => current.every((other) => label.stamp > other.stamp);
  return [...current, ...leastStale(labels).filter(isAhead)];
}

/** The one with the highest stamp, if there is any. */
const leastStale = (labels: readonly Label[]): Label[] => labels.toSorted((a, b) => b.stamp - a.stamp).slice(0, 1);

/** A disk that was replaced as it could not be written still has the label that its clone was given. */
export const isCloned = (label: Label, others: readonly Label[]): boolean =>
  others.some((other) => other.diskId === label.diskId && other.joined > Math.max(label.stamp, label.joined));

/** It has seen a later anchor than this one, so the head that holds this one is not the true head. */
export const isAheadOf = (label: Label, generation: number): boolean => label.stamp > generation;

/**
 * The seat of a head whose anchors are older than that of `generation`, by which it is an old copy whatever its stamp.
 * No higher than it takes, or the true disk would count as an old copy too when it comes back.
 */
export const seatAbove = <T extends Seat>(old: Label, seat: T, generation: number): T => ({
  ...seat,
  stamp: Math.max(seat.stamp, Math.min(old.stamp + 1, generation)),
});

/** For a column with no current disk. A head that was being filled got the index before its anchors, so it may serve too. */
export const lastResortAmong = (labels: readonly Label[], isHead: boolean): Label | undefined =>
  leastStale(labels.filter((it) => it.stamp > 0 || lists(it, it) || isHead)).at(0);

/** Why a disk is left alone. */
export type Objection = 'stranger' | 'old copy' | 'diverged';

type Standing = Objection | 'behind' | 'seated';
type Flags<Names extends string> = Record<Names, boolean>;

// prettier-ignore
export const standings: Table<{ stamp: 'no seat' | 'lower' | 'kept up' | 'as it left' | 'later' } & Flags<'wentAlone' | 'isRecent'>, Standing> = [
  [{ stamp: 'no seat' },                      'stranger'],
  [{ stamp: 'lower' },                        'old copy'],
  [{ stamp: 'kept up' },                      'seated'],
  [{ stamp: 'as it left', wentAlone: false }, 'behind'],
  [{ stamp: 'as it left', wentAlone: true },  'diverged'],
  [{ stamp: 'later', isRecent: true },        'seated'],   // it caught up while this anchor was written or in force
  [{ stamp: 'later', isRecent: false },       'diverged'],
];

/** What a label says, held against the seat that the anchor of `generation` has for it among `seats`. */
export function standingOf(
  label: Label,
  seat: Seat | undefined,
  generation: number,
  seats: readonly Seat[] = [],
): Standing {
  const sinceLeaving = !seat?.backlog ? 'kept up' : label.stamp <= seat.backlog.since ? 'as it left' : 'later';
  return decide(standings, {
    stamp: !seat ? 'no seat' : label.stamp < seat.stamp ? 'lower' : sinceLeaving,
    wentAlone: ranAlone(label) && !(seat && (seat.lastHolder || isReplaced(seat, seats))),
    isRecent: label.stamp >= generation - 1,
  });
}

/** What a disk lacks that is `seated` or `behind`. `isCurrent` by the rosters; `isKnown` to be behind by anchor or parity. */
// prettier-ignore
export const lacks: Table<Flags<'isCurrent' | 'isKnown' | 'listsItself' | 'listsCurrent'>, 'nothing' | 'backlog' | 'all' | 'latest' | 'diverged'> = [
  [{ isCurrent: true },                                                          'nothing'],
  [{ isCurrent: false, isKnown: true },                                          'backlog'],
  [{ isCurrent: false, isKnown: false, listsItself: false },                     'all'],
  [{ isCurrent: false, isKnown: false, listsItself: true, listsCurrent: true },  'latest'],
  [{ isCurrent: false, isKnown: false, listsItself: true, listsCurrent: false }, 'diverged'],
];

export interface Seating {
  /** A seat that has a backlog is a stale member's. */
  readonly members: Map<Label, Seat>;
  readonly absent: Seat[];
  readonly refused: Map<Label, Objection>;
}

/** Matches the disks that were given with the seats of the anchor in force. `isUnderParity` is given if parity has gone on without them. */
export function seatColumn(
  labels: readonly Label[],
  known: readonly Seat[],
  generation: number,
  isUnderParity?: (label: Label) => boolean,
): Seating {
  const isStoodIn = isUnderParity !== undefined;
  const left = (seat: Seat): Seat =>
    isStoodIn && !seat.backlog ? { ...leftAfter(seat, generation), lastHolder: true } : seat;
  const seats = new Map(known.map((seat) => [seat.diskId, left(copyOfSeat(seat))]));
  const standingsOf = new Map(
    labels.map((label) => [label, standingOf(label, seats.get(label.diskId), generation, known)]),
  );
  // A disk that went on alone would say that this parity is void.
  for (const [label, standing] of standingsOf)
    if (isStoodIn && standing === 'diverged' && isUnderParity(label)) standingsOf.set(label, 'behind');
  const isLastHolder = (label: Label): boolean =>
    standingsOf.get(label) === 'behind' && seats.get(label.diskId)!.lastHolder;
  const { current } = byRosters(
    isStoodIn ? [] : labels.filter((label) => standingsOf.get(label) === 'seated' || isLastHolder(label)),
  );
  const members = new Map<Label, Seat>();
  const refused = new Map<Label, Objection>();
  for (const [label, standing] of standingsOf) {
    const seat = seats.get(label.diskId)!;
    const lack = decide(lacks, {
      isCurrent: current.includes(label),
      isKnown: standing === 'behind' || isStoodIn,
      listsItself: lists(label, label),
      listsCurrent: current.some((other) => lists(label, other)),
    });
    if (standing !== 'seated' && standing !== 'behind') refused.set(label, standing);
    else if (lack === 'diverged') refused.set(label, lack);
    else {
      const backlog = {
        nothing: undefined,
        backlog: seat.backlog,
        all: fullBacklog(generation),
        latest: leftAfter(seat, generation).backlog,
      }[lack];
      members.set(label, { ...seat, backlog, lastHolder: isStoodIn && seat.lastHolder });
      seats.delete(label.diskId);
    }
  }
  const wasCurrent = (seat: Seat): boolean => !seat.backlog || current.some((it) => it.roster.includes(seat.diskId));
  const absent = [...seats.values()].map((seat) => ({
    ...(wasCurrent(seat) ? leftAfter(seat, generation) : seat),
    lastHolder: current.length === 0 && (seat.lastHolder || !seat.backlog),
  }));
  return { members, absent, refused };
}

/** For a disk that was current while the anchor was in force. Replay adds what it may have missed since. */
const leftAfter = (seat: Seat, since: number): Seat => ({
  ...seat,
  backlog: { ...(seat.backlog ?? emptyBacklog(since)), since },
});

/** Stands in for the seats of an anchor that has none. `staleDisks` are those that the pool went on without. */
export function seatsFromLabels(labels: readonly Label[], staleDisks: readonly number[], copies: number): Seat[] {
  const { current } = byRosters(labels);
  const outdated = current.length === 1 && staleDisks.includes(current[0].diskId) && !ranAlone(current[0]);
  const trusted = outdated ? [] : current;
  const ids = [...trusted.flatMap((label) => label.roster), ...labels.map((label) => label.diskId)];
  const isTrusted = (diskId: number): boolean => trusted.some((label) => label.diskId === diskId);
  return [...new Set([...trusted.map((label) => label.diskId), ...ids])]
    .slice(0, Math.max(copies, trusted.length))
    .map((diskId) => {
      const since = labels.find((label) => label.diskId === diskId)?.stamp ?? 0;
      return newSeat(diskId, isTrusted(diskId) ? undefined : fullBacklog(since));
    });
}
