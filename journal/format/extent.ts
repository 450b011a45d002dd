// A piece maps a range of a list to data: an extent to part of a blob, and a reference to a share, which is an extent
// that clones have in common. Each stored byte belongs to one extent, under the list and offset in its blob's header.
// A piece is keyed by its end, so that a forward scan from any offset finds the one that covers it.
import { malformed, Packer, Unpacker, type Bytes } from '../../layout/base/packing.js';
import { clustersOf, type Cluster } from '../../layout/format/clusters.js';
import type { Address } from '../../layout/format/geometry.js';
import {
  idOf,
  JournalKind,
  kindOf,
  numberBytes,
  numberedKey,
  numberOf,
  numberText,
  prefixBytes,
  readNumber,
  type Id,
} from '../api/keys.js';
import { maxListBytes, type Entry, type View } from '../api/logical-disk.js';
import { blobBytesFor, maxBlobDataBytes, rangeOf, type Blob } from './blob.js';

export type KeptKind = typeof JournalKind.past | typeof JournalKind.share;

/** Why a piece is there although its list does not show it. */
export interface Keeping {
  readonly kind: KeptKind;
  /** Of a past piece, the newest snapshot when it was superseded. Of a share, its lane, in which none overlap. */
  readonly tag: number;
  /** How many references cover a share. */
  readonly holders: number;
}

interface Span {
  readonly start: number;
  readonly end: number;
  /** The newest snapshot that was taken too early to see it, or 0 where the list's id tells. */
  readonly born: number;
  readonly kept: Keeping | undefined;
}

export interface Extent extends Span {
  readonly blob: Blob;
  readonly oDur: boolean;
}

export interface Reference extends Span {
  readonly list: Id;
  readonly origin: Id;
  /** What to add to an offset for the share's. */
  readonly shift: number;
  readonly lane: number;
}

export type Piece = Extent | Reference;

/** No share has it, so a reference to it stands for data that was given up. */
export const lostLane = 0;

export const isExtent = (piece: Piece): piece is Extent => 'blob' in piece;
export const isShare = ({ kept }: Piece): boolean => kept?.kind === JournalKind.share;
export const listOf = (piece: Piece): Id => (isExtent(piece) ? piece.blob.list : piece.list);
export const lengthOf = ({ start, end }: Piece): number => end - start;

/** What it would take as a blob of its own. */
export const storedBytesOf = (extent: Extent): number =>
  blobBytesFor(lengthOf(extent), extent.blob.nonce !== undefined);

export const wholeOf = (blob: Blob, oDur: boolean): Extent => ({
  blob,
  start: blob.offset,
  end: blob.offset + blob.length,
  oDur,
  born: 0,
  kept: undefined,
});

export const clip = <T extends Piece>(piece: T, from: number, to: number): T =>
  from <= piece.start && piece.end <= to
    ? piece
    : { ...piece, start: Math.max(piece.start, from), end: Math.min(piece.end, to) };

export const extentKey = (list: Id, end: number): Bytes => numberedKey(list, JournalKind.extent, end);

export const keyOfPiece = (piece: Piece): Bytes =>
  piece.kept
    ? numberedKey(listOf(piece), piece.kept.kind, piece.end) + numberText(piece.kept.tag)
    : extentKey(listOf(piece), piece.end);

const Flag = { born: 1, reference: 2, holders: 4, nonce: 8 } as const;
const allFlags = 15;
const what = 'An extent';
const packer = new Packer();

export function encodeExtent(piece: Piece): Bytes {
  const { start, end, born } = piece;
  const ofKind = !isExtent(piece) ? Flag.reference : piece.blob.nonce ? Flag.nonce : 0;
  const flags = (born ? Flag.born : 0) | ofKind | (isShare(piece) ? Flag.holders : 0);
  if (isExtent(piece)) {
    const { blob, oDur } = piece;
    packer.uint(2 * (end - start) + Number(oDur));
    packer.uint(start - blob.offset).uint(blob.offset + blob.length - end);
    packer.uint(blob.address).uint(blob.checksum);
  } else {
    packer
      .uint(2 * (end - start))
      .uint(0)
      .uint(0)
      .uint(0)
      .uint(0);
  }
  if (flags) packer.uint(flags);
  if (born) packer.uint(born);
  if (!isExtent(piece))
    packer
      .uint(piece.origin)
      .uint(start + piece.shift)
      .uint(piece.lane);
  if (flags & Flag.holders) packer.uint(piece.kept!.holders);
  if (isExtent(piece) && piece.blob.nonce) packer.bytes(piece.blob.nonce);
  return packer.take();
}

export function decodePiece({ key, value }: Entry): Piece {
  const from = new Unpacker(value, what);
  const [list, kind, end] = [idOf(key), kindOf(key), numberOf(key)];
  const lengthAndFlag = from.uint(2 * maxBlobDataBytes + 1);
  const start = end - (lengthAndFlag >>> 1);
  const offset = start - from.uint();
  const length = end + from.uint() - offset;
  if (!(start < end && offset >= 0 && length <= maxBlobDataBytes && end <= maxListBytes)) throw malformed(what);
  const [address, checksum] = [from.uint() as Address, from.uint()];
  const flags = from.done ? 0 : from.uint(allFlags);
  const born = flags & Flag.born ? from.uint() : 0;
  const holders = flags & Flag.holders ? from.uint() : 0;
  const blob = { list, offset, length, address, checksum, nonce: flags & Flag.nonce ? from.bytes() : undefined };
  const kept =
    kind === JournalKind.extent
      ? undefined
      : { kind: kind as KeptKind, tag: readNumber(key, prefixBytes + numberBytes), holders };
  if (!(flags & Flag.reference)) return { blob, start, end, oDur: (lengthAndFlag & 1) === 1, born, kept };
  if (kind === JournalKind.share) throw malformed(what);
  return {
    list,
    start,
    end,
    born,
    kept,
    origin: from.uint() as Id,
    shift: from.uint(maxListBytes) - start,
    lane: from.uint(),
  };
}

/** Up to `limit` live pieces that overlap `from..to`, in order and unclipped. May wait. */
export function piecesIn(records: View, list: Id, from: number, to: number, limit = Infinity): Piece[] {
  const pieces: Piece[] = [];
  const endKey = extentKey(list, Math.min(maxListBytes, to + maxBlobDataBytes) + 1);
  // Most ranges hold one piece or none, so start small.
  for (let at = from, step = 1; at < to && pieces.length < limit; step = Math.min(8 * step, 256)) {
    const wanted = Math.min(step, limit - pieces.length);
    const entries = records.scan(extentKey(list, at + 1), endKey, wanted);
    for (const entry of entries) {
      const piece = decodePiece(entry);
      if (piece.start >= to) return pieces;
      pieces.push(piece);
      at = piece.end;
    }
    if (entries.length < wanted) break;
  }
  return pieces;
}

/** By their whole blobs. */
export const clustersOfExtents = (extents: Extent[]): Cluster<Extent>[] =>
  clustersOf(extents, ({ blob }) => rangeOf(blob));

export const pieceKinds: readonly number[] = [JournalKind.extent, JournalKind.past, JournalKind.share];

export const piecesOfEntry = (entry: Entry): Piece[] =>
  pieceKinds.includes(kindOf(entry.key)) ? [decodePiece(entry)] : [];

/** The data that an entry of the index points at. */
export const extentsOfEntry = (entry: Entry): Extent[] => piecesOfEntry(entry).filter(isExtent);

/** What deleting it may free. */
export const heldBytesOf = (piece: Piece): number =>
  !isExtent(piece) && piece.lane === lostLane ? 0 : lengthOf(piece);
