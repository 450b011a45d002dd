// How a replacement stands, what a command may ask of it, and why one is refused.
import type { Post } from '../array/posts.js';
import { Refusal, remedy } from '../base/problem.js';
import type { Disk } from '../disk/disk.js';
import { holdsFiles } from '../format/label.js';
import { absentText } from '../format/sighting.js';
import { falseStandIn, leftAt } from '../members/margin.js';
import { pathOf, type Member } from '../members/roster.js';
import { hasFailed, isStale, isTrusted } from '../members/state.js';
import type { Chain } from '../pool/chain.js';
import type { Column } from '../pool/column.js';

export interface ReplaceOptions {
  /** Let the old disk go although some of its data could not be saved. */
  acceptLoss?: boolean;
  /** What neither disk can give is not worth keeping the new one for. */
  isAbandoning?: boolean;
  /** How the command says that, if not by `--accept-loss`. */
  lossFlag?: string;
  /** Hears of the files that the new disk lacks part of. */
  onUnsaved?(lists: number[]): void;
  /** These hold the pool's data, so they may go back to their own seats, and nowhere else. */
  returning?: readonly string[];
}

export type Incoming = Disk | string;

/** The two members between which a replacement is unfinished, if any is. */
export function unfinishedIn(column: Column): { leaver: Member; heir: Member } | undefined {
  const { members, trusted, copies } = column;
  const newcomer = members.find(({ seat }) => seat.replaces !== 0);
  const replaced = newcomer && predecessorOf({ column, member: newcomer });
  if ((members.length <= copies && !replaced) || trusted.length === 0) return undefined;
  const leaver = members.find(hasFailed) ?? replaced ?? members.findLast((it) => it !== trusted[0])!;
  return {
    leaver,
    heir: newcomer && newcomer !== leaver && !hasFailed(newcomer) ? newcomer : trusted.find((it) => it !== leaver)!,
  };
}

export const predecessorOf = ({ column, member }: Omit<Post, 'link'>): Member | undefined =>
  column.members.find((other) => other !== member && other.seat.diskId === member.seat.replaces);

/** A mount goes on with it unasked. Only the user lets a disk go, so a read-back that is for that waits too. */
export function isResumed({ link, column, member }: Post): boolean {
  const { readBack } = member.seat;
  const wasFilled = readBack !== undefined && !readBack.releaseMs;
  return (
    isStale(member) || (holdsFiles(link) && isTrusted(member) && wasFilled && column.members.length <= column.copies)
  );
}

export function refuseFalseStandIn({ dataLinks }: Chain, { path }: Disk, since: number): void {
  const lost = dataLinks.flatMap(({ columns }) =>
    columns
      .filter((it) => it.isLost && it.seats.length > 0)
      .map(({ seats }) => ({ name: absentText(seats), since: leftAt(seats) })),
  );
  const why = falseStandIn(path, since, lost);
  const advice = 'Give that one back first; if it is gone for good, use --accept-loss';
  if (why) throw new Refusal('disk-behind', [remedy.reconnect, remedy.repeat('--accept-loss')], `${why}. ${advice}`);
}

export function requireErasable(disk: Disk, { returning = [] }: ReplaceOptions): void {
  if (!returning.includes(disk.path)) return;
  throw new Refusal(
    'disk-not-blank',
    [remedy.reconnect, remedy.repeat('--force')],
    `${disk.path} is a disk that the pool lacks, and it cannot be taken back now. Unmount, and mount again with it; --force erases it`,
  );
}

export function keepsBoth(staying: Member, leaver: Member, lossFlag: string): Refusal {
  const [old, disk] = [pathOf(staying), pathOf(leaver)];
  const [first, advice] =
    leaver.seat.replaces === staying.seat.diskId && !hasFailed(leaver)
      ? [remedy.replace({ old, disk }), `First run dozefs disk replace MOUNTPOINT ${old} ${disk}`]
      : isStale(leaver)
        ? [remedy.replace({ disk }), `First run dozefs disk replace MOUNTPOINT ${disk}`]
        : [remedy.scrub, 'dozefs scrub moves that data; then run the command again'];
  const what = `${disk} has data that ${old} does not keep, so both stay`;
  return new Refusal(
    'disk-flawed',
    [first, remedy.repeat(lossFlag)],
    `${what}. ${advice}; ${lossFlag} goes on even so`,
  );
}

export function isSilent(silent: Member, leaver: Member, lossFlag: string): Refusal {
  const what = `${pathOf(silent)} does not answer, and ${pathOf(leaver)} may have the only good copy of some data, so it stays`;
  const remedies = [remedy.reconnect, remedy.repeat(), remedy.repeat(lossFlag)];
  return new Refusal(
    'disk-silent',
    remedies,
    `${what}. Check the cables and try again, or replace ${pathOf(silent)}; ${lossFlag} goes on even so`,
  );
}
