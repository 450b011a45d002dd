// Reads records and lists as a snapshot saw them.
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { attempt, type MaybePromise } from '../api/attempt.js';
import { idOf, keyAfter, type Id } from '../api/keys.js';
import { maxListBytes, type Entry, type HoleListener, type View } from '../api/logical-disk.js';
import type { PastView } from '../api/past.js';
import type { ListReader } from '../data/list-reader.js';
import type { SnapshotTable } from '../data/snapshot-table.js';
import { nextStart, piecesSeenBy } from '../format/kept.js';
import {
  decodeVersion,
  valueOfVersion,
  versionKey,
  versionsEnd,
  versionsFrom,
  type Version,
} from '../format/version.js';

/** So much of a list is looked at in one step. */
export const windowBytes = 8 << 20;

/** The first key in the range that has a version tagged `tag` or later, with the earliest of those. May wait. */
export function versionIn(index: View, from: Bytes, to: Bytes, tag: number): Version | undefined {
  const end = versionsFrom(to);
  for (let next = versionKey(from, tag), entry; (entry = index.scan(next, end, 1).at(0));) {
    const version = decodeVersion(entry);
    if (version.tag >= tag) return version;
    next = versionKey(version.key, tag);
  }
  return undefined;
}

export class SnapshotView implements PastView {
  constructor(
    private readonly index: View,
    private readonly snapshots: SnapshotTable,
    private readonly reader: ListReader,
    private readonly id: Id,
  ) {}

  get(key: Bytes): Bytes | undefined {
    if (!this.sees(idOf(key))) return undefined;
    const version = this.index.scan(versionKey(key, this.id), versionsEnd(key), 1).at(0);
    return version ? valueOfVersion(version.value) : this.index.get(key);
  }

  scan(from: Bytes, to: Bytes, limit: number): Entry[] {
    const entries: Entry[] = [];
    for (let next = this.sees(idOf(from)) ? from : to; next < to && entries.length < limit;) {
      const version = versionIn(this.index, next, to, this.id);
      for (const entry of this.index.scan(next, version?.key ?? to, limit - entries.length)) entries.push(entry);
      if (version?.value !== undefined && entries.length < limit)
        entries.push({ key: version.key, value: version.value });
      next = version ? keyAfter(version.key) : to;
    }
    return entries;
  }

  read(list: Id, offset: number, into: Buffer, onHole?: HoleListener): MaybePromise<void> {
    this.sees(list);
    return this.reader.read(list, offset, into, onHole, this.id);
  }

  seek(list: Id, from: number, what: 'data' | 'hole'): MaybePromise<number> {
    let at = from;
    return attempt(() => {
      for (this.sees(list); ;) {
        if (what === 'data') at = nextStart(this.index, list, at);
        const end = Math.min(maxListBytes, at + windowBytes);
        const pieces = piecesSeenBy(this.index, this.id, list, at, end);
        if (what === 'data' && pieces.length > 0) return Math.max(at, pieces[0].start);
        if (what === 'data') at = end;
        for (const piece of pieces) if (piece.start <= at) at = piece.end;
        if (at < end || at === maxListBytes) return at;
      }
    });
  }

  /** Throws if it cannot tell what the id held. */
  private sees(id: Id): boolean {
    const { snapshots } = this;
    const snapshot = snapshots.find(this.id);
    if (!snapshot) throw new DozeError('ESTALE', 'the snapshot has been deleted');
    if (snapshot.isBlind && snapshots.blindRanges.some(([first, last]) => first <= id && id <= last))
      throw new DozeError('EIO', 'this part of the snapshot was lost with part of the index');
    return id < this.id;
  }
}
