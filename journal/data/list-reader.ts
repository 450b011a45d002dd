// Reads a list as callers see it: buffered data over stored extents, less what is being cut, and zeros elsewhere.
import { Announcement } from '../../layout/base/announcement.js';
import { DozeError } from '../../layout/base/errors.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import { attempt, unlessWaiting, type MaybePromise } from '../api/attempt.js';
import type { Id } from '../api/keys.js';
import { maxListBytes, type HoleListener } from '../api/logical-disk.js';
import { clip, lengthOf, piecesIn, type Extent, type Piece } from '../format/extent.js';
import { extentsOfPiece, piecesSeenBy } from '../format/kept.js';
import type { CommittedIndex } from '../index/committed-index.js';
import type { BlobReader, Wanted } from './blob-reader.js';
import type { Cuts } from './cuts.js';
import type { ReadAhead } from './read-ahead.js';
import type { WriteBuffer } from './write-buffer.js';

const extentsPerSeekStep = 512;

export class ListReader {
  /** No copy of these could be read. */
  readonly unreadable = new Announcement<[extents: Extent[]]>();

  /** A read that is no part of a scan needs this extent, and perhaps more, from a disk. */
  readonly missed = new Announcement<[extent: Extent]>();
  /** The reads that wait for a disk, oldest first. */
  private readonly waiting = new Set<{ list: Id }>();

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly index: CommittedIndex,
    private readonly buffer: WriteBuffer,
    private readonly cuts: Cuts,
    private readonly blobs: BlobReader,
    private readonly readAhead: ReadAhead,
  ) {}

  get oldestRead(): Id | undefined {
    return [...this.waiting].at(0)?.list;
  }

  isReading(wanted: number): boolean {
    return [...this.waiting].some(({ list }) => list === wanted);
  }

  /** May wait. */
  read(list: Id, offset: number, into: Buffer, onHole?: HoleListener, snapshot?: Id): MaybePromise<void> {
    const { blobs } = this;
    const { all, missing } = this.fillFromMemory(list, offset, into, onHole, snapshot);
    this.lifecycle.activity.noteUse();
    blobs.count(all.length - missing.length, missing.length);
    const reading = missing.length > 0 ? this.fetch(list, missing) : undefined;
    const last = all.at(-1)?.extent;
    const isScan = last && this.readAhead.note(list, snapshot, last, offset, offset + into.length, missing.length > 0);
    if (reading && !isScan) this.missed.make(missing[0].extent);
    return reading;
  }

  readIfCached(list: Id, offset: number, into: Buffer, onHole?: HoleListener): boolean {
    return unlessWaiting(() => this.fillFromMemory(list, offset, into, onHole).missing.length === 0) ?? false;
  }

  seek(list: Id, from: number, what: 'data' | 'hole'): MaybePromise<number> {
    let at = from;
    return attempt(() => {
      for (;;) {
        const run = this.buffer.lists.get(list)?.runFrom(at, maxListBytes);
        const extents = this.visible(list, at, maxListBytes, what === 'data' ? 1 : extentsPerSeekStep);
        if (what === 'data') return Math.min(run?.start ?? maxListBytes, extents.at(0)?.start ?? maxListBytes);
        let reached = run?.start === at ? run.end : at;
        for (const { start, end } of extents) if (start <= reached) reached = Math.max(reached, end);
        if (reached === at) return at;
        at = reached;
      }
    });
  }

  /** May wait. */
  private fillFromMemory(list: Id, offset: number, into: Buffer, onHole?: HoleListener, snapshot?: Id) {
    const { blobs, buffer } = this;
    const end = Math.min(maxListBytes, offset + into.length);
    const buffered = snapshot ? undefined : buffer.lists.get(list);
    // What is buffered is never read from disk: its old version may lie on one that sleeps.
    const all: Wanted[] = [];
    for (let at = offset; at < end;) {
      const run = buffered?.runFrom(at, end - at);
      const [from, until] = [at, Math.min(end, run?.start ?? end)];
      const pieces = snapshot
        ? piecesSeenBy(this.index, snapshot, list, from, until).map((piece) => clip(piece, from, until))
        : this.visible(list, from, until);
      for (const piece of pieces) {
        if (at < piece.start) onHole?.(at, piece.start);
        at = piece.start;
        for (const extent of extentsOfPiece(this.index, piece)) {
          all.push({ extent, into, at: at - offset });
          at += lengthOf(extent);
        }
        if (at < piece.end)
          throw new DozeError('EIO', `Data of inode ${list} was lost with a disk, or with part of the index`);
      }
      if (at < until) onHole?.(at, until);
      at = run?.end ?? end;
    }
    const missing: Wanted[] = [];
    let filled = 0;
    for (const wanted of all) {
      if (wanted.at > filled) into.fill(0, filled, wanted.at);
      if (!blobs.fromRam(wanted)) missing.push(wanted);
      filled = wanted.at + lengthOf(wanted.extent);
    }
    if (filled < into.length) into.fill(0, filled);
    buffered?.copy(offset, end, into, 0);
    return { all, missing };
  }

  private visible(list: Id, from: number, to: number, limit = Infinity): Piece[] {
    const { index, cuts } = this;
    const within = (start: number, end: number): Piece[] =>
      piecesIn(index, list, start, end, limit).map((piece) => clip(piece, start, end));
    const cut = cuts.ranges.get(list);
    if (!cut) return within(from, to);
    return [...within(from, Math.min(to, cut.from)), ...within(Math.max(from, cut.to), to)];
  }

  private async fetch(list: Id, missing: Wanted[]): Promise<void> {
    const { blobs } = this;
    const { chain } = this.lifecycle;
    const read = { list };
    this.waiting.add(read);
    const fetching = blobs.fetch(missing, { priority: 'caller', cause: list }).finally(() => this.waiting.delete(read));
    const failed = (await fetching).map(({ extent }) => extent);
    if (failed.length === 0) return;
    this.unreadable.make(failed);
    const { name } = chain.placeOf(failed[0].blob.address).link;
    throw new DozeError('EIO', `Data of inode ${list} on ${name} is damaged or unreadable; run dozefs scrub`);
  }
}
