// Clones. The data that they have in common lies in shares, which count the references to them.
import { JournalKind } from '../api/keys.js';
import { clip, isExtent, type Extent, type Piece, type Reference } from '../format/extent.js';
import { sharesOf } from '../format/kept.js';
import type { View } from '../api/logical-disk.js';

/** The part of an ARU that changes pieces as they are. */
export interface PieceStore extends View {
  place(piece: Piece): void;
  /** Keeps what sticks out of the range at either side, and returns the rest. */
  lift<T extends Piece>(piece: T, from?: number, to?: number): T;
  noteDeath(extent: Extent): void;
}

/** May wait. */
export function addHolders(aru: PieceStore, reference: Reference, more: number): void {
  const { start, end, shift } = reference;
  for (const share of sharesOf(aru, reference)) {
    const part = aru.lift(share, start + shift, end + shift);
    const holders = part.kept!.holders + more;
    if (holders > 0) aru.place({ ...part, kept: { ...part.kept!, holders } });
    else aru.noteDeath(part);
  }
}

/** For a piece that has been lifted, and that nothing shows any more. May wait. */
export function release(aru: PieceStore, piece: Piece): void {
  if (isExtent(piece)) aru.noteDeath(piece);
  else addHolders(aru, piece, -1);
}

/** Returns the reference that `from..to` of a piece is from now on. */
export function shared(aru: PieceStore, piece: Piece, from: number, to: number, lane: number): Reference {
  if (!isExtent(piece)) return clip(piece, from, to);
  const part = aru.lift(piece, from, to);
  const { blob, start, end, born, kept } = part;
  const { list } = blob;
  const reference = { list, start, end, born, kept, origin: list, shift: 0, lane };
  aru.place({ ...part, oDur: false, born: 0, kept: { kind: JournalKind.share, tag: lane, holders: 1 } });
  aru.place(reference);
  return reference;
}
