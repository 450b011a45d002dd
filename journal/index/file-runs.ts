// Where a list's data lies, by the list's own offsets, with what it shares with clones.
import type { Id } from '../api/keys.js';
import { maxListBytes, type View } from '../api/logical-disk.js';
import type { FileRun } from '../format/catalogue.js';
import { isExtent, piecesIn, type Piece } from '../format/extent.js';
import { extentsOfPiece } from '../format/kept.js';

const piecesPerStep = 1024;

export function runsOfPiece(index: View, piece: Piece): FileRun[] {
  const shift = isExtent(piece) ? 0 : piece.shift;
  const runs: FileRun[] = [];
  let at = piece.start;
  for (const extent of extentsOfPiece(index, piece)) {
    if (extent.start - shift > at) runs.push({ start: at, end: extent.start - shift, extent: undefined });
    runs.push({ start: extent.start - shift, end: (at = extent.end - shift), extent });
  }
  return at < piece.end ? [...runs, { start: at, end: piece.end, extent: undefined }] : runs;
}

/** One step, and where the next begins if there is one. May wait. */
export function runsFrom(index: View, list: Id, from: number): { runs: FileRun[]; next: number | undefined } {
  const pieces = piecesIn(index, list, from, maxListBytes, piecesPerStep);
  return { runs: pieces.flatMap((piece) => runsOfPiece(index, piece)), next: pieces.at(piecesPerStep - 1)?.end };
}
