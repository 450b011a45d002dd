// Finds the pieces that snapshots and clones keep. Everything here may wait.
import type { Address } from '../../layout/format/geometry.js';
import { JournalKind, keyAfter, keyOf, numberedKey, type Id } from '../api/keys.js';
import { maxListBytes, type View } from '../api/logical-disk.js';
import { maxBlobDataBytes } from './blob.js';
import {
  clip,
  decodePiece,
  isExtent,
  listOf,
  lostLane,
  piecesIn,
  type Extent,
  type KeptKind,
  type Piece,
  type Reference,
} from './extent.js';

/** Those that end past `from`, and by `lastEnd`, in the order of their ends. */
export function* keptBetween(view: View, list: Id, kind: KeptKind, from: number, lastEnd: number): Generator<Piece> {
  const endKey = numberedKey(list, kind, Math.min(maxListBytes, lastEnd) + 1);
  for (let next = numberedKey(list, kind, from + 1), step = 2; ; step = Math.min(8 * step, 256)) {
    const entries = view.scan(next, endKey, step);
    for (const entry of entries) yield decodePiece(entry);
    if (entries.length < step) return;
    next = keyAfter(entries[step - 1].key);
  }
}

/** The wanted ones that overlap `from..to`. No two of those may overlap each other. */
function keptIn(
  view: View,
  list: Id,
  kind: KeptKind,
  from: number,
  to: number,
  isWanted: (piece: Piece) => boolean,
  lastEnd = to + maxBlobDataBytes,
): Piece[] {
  const found: Piece[] = [];
  for (const piece of keptBetween(view, list, kind, from, lastEnd)) {
    if (!isWanted(piece)) continue;
    if (piece.start < to) found.push(piece);
    if (piece.end >= to) break;
  }
  return found;
}

export const isSeenBy = (snapshot: number, piece: Piece): boolean =>
  Math.max(piece.born, listOf(piece)) < snapshot && (!piece.kept || snapshot <= piece.kept.tag);

/** In order and unclipped. */
export function piecesSeenBy(view: View, snapshot: Id, list: Id, from: number, to: number): Piece[] {
  const isSeen = (piece: Piece): boolean => isSeenBy(snapshot, piece);
  const live = piecesIn(view, list, from, to).filter(isSeen);
  const last = live.at(-1);
  const past = keptIn(view, list, JournalKind.past, from, to, isSeen, last && last.end >= to ? to : undefined);
  return past.length === 0 ? live : [...live, ...past].sort((a, b) => a.start - b.start);
}

/** Where the first piece may begin that ends past `from` and that some state of the list shows. */
export function nextStart(view: View, list: Id, from: number): number {
  const [past] = keptBetween(view, list, JournalKind.past, from, maxListBytes);
  const live = piecesIn(view, list, from, maxListBytes, 1).at(0);
  return Math.max(from, Math.min(live?.start ?? maxListBytes, past ? past.end - maxBlobDataBytes : maxListBytes));
}

/** Unclipped, and by the offsets of their own list. */
export function sharesOf(view: View, { origin, start, end, shift, lane }: Reference): Extent[] {
  if (lane === lostLane) return [];
  return keptIn(
    view,
    origin,
    JournalKind.share,
    start + shift,
    end + shift,
    ({ kept }) => kept!.tag === lane,
  ) as Extent[];
}

/** The data of a piece. That of a reference may fall short of it, after a loss. */
export const extentsOfPiece = (view: View, piece: Piece): Extent[] =>
  isExtent(piece)
    ? [piece]
    : sharesOf(view, piece).map((share) => clip(share, piece.start + piece.shift, piece.end + piece.shift));

/** The extents, live or kept, that have part of `from..to` in the blob at `address`. Those that end past `lastEnd` may lack. */
export function extentsAt(view: View, address: Address, list: Id, from: number, to: number, lastEnd = to): Extent[] {
  const pieces = piecesIn(view, list, from, to);
  if (view.scan(keyOf(list, JournalKind.past), keyOf(list, JournalKind.share + 1), 1).length > 0) {
    for (const kind of [JournalKind.past, JournalKind.share])
      for (const piece of keptBetween(view, list, kind, from, lastEnd)) if (piece.start < to) pieces.push(piece);
  }
  return pieces.filter((piece): piece is Extent => isExtent(piece) && piece.blob.address === address);
}
