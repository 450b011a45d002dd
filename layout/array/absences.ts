// Which of the pool's disks are absent or behind at a mount, and what that means for parity.
import { capitalised } from '../base/errors.js';
import { Refusal, remedy } from '../base/problem.js';
import type { Label, Role, Voids } from '../format/label.js';
import type { Membership } from '../format/membership.js';
import type { LayoutOptions } from '../format/options.js';
import { isEmptyBacklog, type PlacedSeat } from '../format/seat.js';
import { absentText } from '../format/sighting.js';
import { falseStandIn, leftAt, parityCovers } from '../members/margin.js';
import { pathOf } from '../members/roster.js';
import { seatColumn, standingOf } from '../members/trust.js';
import type { Chain } from '../pool/chain.js';
import { columnKey, linkNumberOfKey } from '../pool/column.js';
import type { Found } from './given-disks.js';

/** The columns, by their keys, that have no current disk, and whether parity can make up for them. */
export interface StandIns {
  readonly keys: readonly number[];
  readonly isEnough: boolean;
}

/** What the complete parity disks say: their rows, and the columns that they have gone on without. */
export interface Cover {
  readonly rows: readonly number[];
  readonly left: readonly number[];
}

export const lastResorts =
  'If that is gone for good, -o degraded,ro shows what is left, and -o degraded,accept_loss goes on from there';

export const lastRemedies = [remedy.reconnect, remedy.mount('degraded', 'accept_loss')];

/** The user has chosen one of those. */
export const takesLastResort = ({ degraded, readOnly, acceptLoss }: LayoutOptions): boolean =>
  degraded && (readOnly || acceptLoss);

export const isOnHead = ({ head }: Membership, key: number): boolean => linkNumberOfKey(key) === head;

const keyOf = ({ label }: Found): number => columnKey(label.link.number, label.column);

const seatsAt = ({ seats }: Membership, key: number): PlacedSeat[] =>
  seats.filter(({ link, column }) => columnKey(link, column) === key);

export class Absences {
  constructor(
    private readonly found: readonly Found[],
    private readonly options: LayoutOptions,
  ) {}

  /** A disk that has gone its own way speaks only of its own pool's parity. */
  voids({ seats, generation }: Membership): Voids[] {
    const counts = (label: Label): boolean =>
      seats.length === 0 ||
      !['stranger', 'diverged'].includes(
        standingOf(
          label,
          seats.find(({ diskId }) => diskId === label.diskId),
          generation,
        ),
      );
    return this.found.flatMap(({ label }) => (counts(label) ? label.voids : []));
  }

  /** Writing without the parity disks of the `lacking` links makes them void, and they may be all that is left of another disk. */
  refuseToVoid(membership: Membership, lacking: readonly number[], cover: Cover): void {
    const { options } = this;
    const wasCurrent = membership.seats.some(({ link, backlog }) => lacking.includes(link) && !backlog);
    if (!wasCurrent || !options.degraded || options.readOnly || options.acceptLoss) return;
    if (this.isAllCovered(membership, cover)) return;
    const [lost] = this.lostColumns(membership, 'data');
    if (lost !== undefined) {
      throw new Refusal(
        'disk-missing',
        lastRemedies,
        `${capitalised(absentText(seatsAt(membership, lost)))} is missing, and a parity disk, which has its data, is missing or unreadable. Give either of them. ` +
          'If both are gone for good, -o degraded,ro shows what is left, and -o degraded,accept_loss goes on from there',
      );
    }
    const [lagging] = this.lagging(membership, cover.left);
    if (lagging) {
      throw new Refusal(
        'disk-behind',
        lastRemedies,
        `${lagging.drive.disk.path} is out of date, and a parity disk, which has what it lacks, is missing or unreadable. ${lastResorts}`,
      );
    }
  }

  /**
   * Parity would stand in for an absent disk by way of one that had fallen behind before it. What it worked out would
   * be wrong, and would in the end be copied over that disk's good data.
   */
  refuseFalseStandIn(membership: Membership, cover: Cover): void {
    const [{ generation }, { rows, left }] = [membership, cover];
    if (takesLastResort(this.options) || rows.length === 0 || this.isAllCovered(membership, cover)) return;
    const since = (key: number): number =>
      Math.min(left.includes(key) ? generation + 1 : Infinity, leftAt(seatsAt(membership, key)));
    const keys = this.lostColumns(membership, 'data');
    const lost = keys.map((key) => ({ name: absentText(seatsAt(membership, key)), since: since(key) }));
    for (const found of this.lagging(membership, left).filter((it) => !keys.includes(keyOf(it)))) {
      const why = falseStandIn(pathOf(found), since(keyOf(found)), lost);
      if (why) throw new Refusal('disk-behind', lastRemedies, `${why}. ${lastResorts}`);
    }
  }

  /** Where a pool has one data disk, any of its disks can go on alone. So one by itself may be the one that was left behind. */
  refuseLoneDisk({ links, seats }: Membership, { left }: Cover): void {
    const roleOf = (number: number): Role | undefined => links.find((it) => it.number === number)?.role;
    const columns = links.reduce((sum, { role, geometry }) => sum + (role === 'data' ? geometry.columns : 0), 0);
    const given = this.found.filter(({ label }) => seats.some(({ diskId }) => diskId === label.diskId));
    if (takesLastResort(this.options) || columns > 1 || given.length !== 1) return;
    const mayHaveGoneOn = ({ diskId, link, column, backlog }: PlacedSeat): boolean =>
      diskId !== given[0].label.diskId &&
      roleOf(link) !== 'meta' &&
      !backlog &&
      !left.includes(columnKey(link, column));
    if (!links.some(({ role }) => role === 'parity') || !seats.some(mayHaveGoneOn)) return;
    const path = pathOf(given[0]);
    throw new Refusal(
      'no-witness',
      lastRemedies,
      `${capitalised(absentText(seats.filter(mayHaveGoneOn)))} is missing, and ${path} by itself cannot show that it has the latest changes. Give the missing disk. ` +
        `${lastResorts}. That loses nothing unless ${path} had dropped out of the pool`,
    );
  }

  /** Which columns lack a current disk, as far as parity is concerned. */
  standInsFor(membership: Membership, { rows, left }: Cover): StandIns {
    if (rows.length === 0) return { keys: [], isEnough: false };
    const lost = this.lostColumns(membership, 'data');
    const [all, withHead] = [left, left.filter((key) => isOnHead(membership, key))].map((more) => [
      ...new Set([...lost, ...more]),
    ]);
    // If parity cannot make up for all, a disk that has missed writes is better than none, and the head matters most.
    const keys =
      [all, withHead].find(({ length }) => parityCovers(rows, length)) ?? (lost.length > 0 ? lost : withHead);
    return { keys, isEnough: parityCovers(rows, keys.length) };
  }

  /** Whether parity makes up for every disk that is absent or behind. */
  isAllCovered(membership: Membership, { rows, left }: Cover): boolean {
    const keys = [...this.lostColumns(membership, 'data'), ...left, ...this.lagging(membership).map(keyOf)];
    return parityCovers(rows, new Set(keys).size);
  }

  /** Whether a disk is trusted although parity may have taken writes for it. `left` is what parity says of that. */
  trustsLagging({ dataColumns }: Chain, membership: Membership, left: readonly number[]): boolean {
    const lagging = this.lagging(membership).map(({ label }) => label.diskId);
    return dataColumns.some(({ key, trusted }) =>
      trusted.some(({ seat }) => lagging.includes(seat.diskId) || (!membership.clean && left.includes(key!))),
    );
  }

  /** Whether a disk of the head has missed writes, and parity is not free to make up for them. */
  headLags(membership: Membership, left: readonly number[], { keys }: StandIns): boolean {
    return this.lagging(membership, left)
      .map(keyOf)
      .some((key) => isOnHead(membership, key) && !keys.includes(key));
  }

  /** The data disks that were away while the pool had a parity disk, unless nothing was written for them. */
  private lagging({ links, seats, generation, clean }: Membership, left: readonly number[] = []): Found[] {
    if (!links.some(({ role }) => role === 'parity')) return [];
    const seatOf = ({ label }: Found): PlacedSeat | undefined => seats.find(({ diskId }) => diskId === label.diskId);
    const isCurrent = (found: Found): boolean => {
      const seat = seatOf(found);
      const standing = standingOf(found.label, seat, generation);
      if (!seat?.backlog) return standing === 'seated';
      return standing === 'behind' && seat.lastHolder && clean && isEmptyBacklog(seat.backlog);
    };
    return this.found.filter((found) => {
      const [{ label }, seat] = [found, seatOf(found)];
      if (!seat || label.link.role !== 'data') return false;
      // A crash may have kept it from the anchor.
      if (!seat.backlog) return !clean && left.includes(keyOf(found));
      // A new disk that was being filled beside the old one leaves its column in need of nothing.
      if (this.found.some((other) => keyOf(other) === keyOf(found) && isCurrent(other))) return false;
      return standingOf(label, seat, generation) === 'behind' && !(clean && isEmptyBacklog(seat.backlog));
    });
  }

  lostColumns({ links, seats, generation }: Membership, role: Role): number[] {
    return links
      .filter((link) => link.role === role)
      .flatMap(({ number, serial, geometry }) =>
        Array.from({ length: geometry.columns }, (_, column) => column).flatMap((column) => {
          const labels = this.found
            .map(({ label }) => label)
            .filter((it) => it.link.serial === serial && it.column === column);
          const known = seats.filter((seat) => seat.link === number && seat.column === column);
          const current =
            seats.length === 0
              ? labels
              : [...seatColumn(labels, known, generation).members.values()].filter((seat) => !seat.backlog);
          return current.length > 0 ? [] : columnKey(number, column);
        }),
      );
  }
}
