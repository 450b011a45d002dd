// The part of an anchor that says which disks the pool has.
import type { LinkIdentity } from './label.js';
import { isHeirOf, type PlacedSeat } from './seat.js';

export interface LinkShape extends LinkIdentity {
  /** The members that each column should have. An anchor of format 1 does not say. */
  readonly copies?: readonly number[];
}

/** What the newest anchor says the pool consists of. */
export interface Membership {
  readonly generation: number;
  readonly links: readonly LinkShape[];
  readonly head: number;
  /** No record follows. */
  readonly clean: boolean;
  /** Disks that the pool went on without. Only an anchor without seats needs them. */
  readonly staleDisks: readonly number[];
  /** Empty until the first writable mount by a dozefs that keeps them. */
  readonly seats: readonly PlacedSeat[];
}

/** The link is a parity disk or meta device that has yet to take the place of another, so the pool does not need it. */
export const isUnfinishedHeir = ({ seats }: Membership, number: number): boolean =>
  isHeirOf(
    seats.filter(({ link }) => link === number),
    seats.filter(({ link }) => link !== number),
  );
