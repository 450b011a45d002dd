// Which disks hold a file's data, and which files and snapshots have data in some place. Only the index is read.
import { nextTurn } from '../../layout/base/host.js';
import type { Link } from '../../layout/pool/link.js';
import { attempt } from '../api/attempt.js';
import { endOfKeys, keyAfter, keyOf, type Id, type KeyRange } from '../api/keys.js';
import type { ListState, ListUse, Progress } from '../api/pool-admin.js';
import { BlobReader } from '../data/blob-reader.js';
import { linkOf } from '../data/lost-data.js';
import { isShare, lengthOf, listOf, piecesOfEntry, type Extent, type Piece } from '../format/extent.js';
import { extentsOfPiece, isSeenBy } from '../format/kept.js';
import type { LiveData } from './live-walk.js';

const entriesPerStep = 1024;

export interface Shown {
  readonly piece: Piece;
  readonly extents: Extent[];
}

export const keysOfList = (list: Id): KeyRange => ({ from: keyOf(list, 0), to: keyOf((list + 1) as Id, 0) });

/** The pieces that some state of a list shows, each with its data, in steps. */
export async function* shownIn({ index, lifecycle }: LiveData, { from, to }: KeyRange): AsyncGenerator<Shown[]> {
  for (let next = from; ; await nextTurn(lifecycle.clock)) {
    lifecycle.throwIfClosing();
    const { entries, shown } = await attempt(() => {
      const entries = index.scan(next, to, entriesPerStep);
      const pieces = entries.flatMap(piecesOfEntry).filter((piece) => !isShare(piece));
      return { entries, shown: pieces.map((piece) => ({ piece, extents: extentsOfPiece(index, piece) })) };
    });
    yield shown;
    if (entries.length < entriesPerStep) return;
    next = keyAfter(entries[entriesPerStep - 1].key);
  }
}

export interface Portion {
  readonly link: Link;
  bytes: number;
  cachedBytes: number;
}

export async function locate(live: LiveData, blobs: BlobReader, states: ListState[]): Promise<Portion[]> {
  const shares = new Map(live.lifecycle.chain.links.map((link) => [link.number, { link, bytes: 0, cachedBytes: 0 }]));
  for (const { list, snapshot = Infinity } of states) {
    for await (const step of shownIn(live, keysOfList(list))) {
      for (const extent of step.flatMap(({ piece, extents }) => (isSeenBy(snapshot, piece) ? extents : []))) {
        const share = shares.get(linkOf(extent));
        if (share) share.bytes += lengthOf(extent);
        if (share && blobs.worthOnFlash(extent) !== undefined) share.cachedBytes += lengthOf(extent);
      }
    }
  }
  return [...shares.values()].filter(({ bytes }) => bytes > 0);
}

/** Adds a piece to what is known of its list. A past one is put down to the newest snapshot that sees it. */
export function noteUse({ snapshots }: LiveData, use: ListUse, piece: Piece): void {
  const newest = piece.kept && snapshots.upTo(use.list, piece.kept.tag, 'kept');
  if (!piece.kept) use.isLive = true;
  else if (newest && isSeenBy(newest.id, piece) && !use.snapshots.includes(newest.id)) use.snapshots.push(newest.id);
}

export async function listsWith(
  live: LiveData,
  includes: (extent: Extent) => boolean,
  first: Id,
  limit: number,
  progress: Progress,
): Promise<ListUse[]> {
  const onScan = live.scanReporter(progress);
  const uses = new Map<Id, ListUse>();
  for await (const step of shownIn(live, { from: keyOf(first, 0), to: endOfKeys })) {
    onScan(step.slice(0, 1).flatMap(({ extents }) => extents));
    for (const { piece } of step.filter(({ extents }) => extents.some(includes))) {
      const list = listOf(piece);
      if (!uses.has(list)) uses.set(list, { list, isLive: false, snapshots: [] });
      noteUse(live, uses.get(list)!, piece);
    }
    if (uses.size > limit) break;
  }
  return [...uses.values()].slice(0, limit);
}
