// An ARU of records and extents. Its changes stay in a shadow until `end` applies them all.
import { assert } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import { JournalKind, tablesId, volumeOf, type Id } from '../api/keys.js';
import {
  maxKeyBytes,
  maxValueBytes,
  type Changed,
  type Entry,
  type Manner,
  type RecordAru,
} from '../api/logical-disk.js';
import type { Effects, Ledger } from '../commit/ledger.js';
import {
  clip,
  encodeExtent,
  heldBytesOf,
  isExtent,
  keyOfPiece,
  lengthOf,
  listOf,
  lostLane,
  piecesIn,
  storedBytesOf,
  type Extent,
  type Piece,
} from '../format/extent.js';
import { isSeenBy } from '../format/kept.js';
import { Delta } from '../index/delta.js';
import { grows, type Claim } from '../space/budget.js';
import type { Admission } from './admission.js';
import type { Client } from './client.js';
import { release, type PieceStore } from './shares.js';
import type { SnapshotTable } from './snapshot-table.js';
import { keepVersions, noteChanged } from './versions.js';

/** Bounds the memory and the nodes that one step of a large change needs. */
export const extentsPerStep = 128;

export interface Punched {
  readonly bytes: number;
  /** The range is a hole up to here. */
  readonly reached: number;
}

/** Begins ARUs, and holds what they all need. */
export class Arus {
  constructor(
    readonly lifecycle: Lifecycle,
    readonly ledger: Ledger,
    readonly admission: Admission,
    readonly client: Client,
    readonly snapshots: SnapshotTable,
  ) {}

  begin(claim: Claim, manner?: Manner): OpenAru {
    return new OpenAru(this, claim, manner);
  }
}

export class OpenAru implements RecordAru, Effects, PieceStore {
  readonly shadow = new Map<Bytes, Changed>();
  /** The shadow in key order, made only if the ARU scans. */
  private sorted: Delta | undefined;
  readonly added: Extent[] = [];
  readonly removed: Extent[] = [];
  readonly died: Extent[] = [];
  readonly referrers: Id[] = [];
  private readonly fresh: Extent[] = [];
  /** By tag, the bytes of past pieces that come and go. */
  private readonly held: [Id, number][] = [];
  private readonly callbacks: (() => void)[] = [];
  private ended = false;
  /** What the shadow had before each tentative change. */
  private undo: [Bytes, Changed | undefined][] | undefined;

  constructor(
    protected readonly arus: Arus,
    private readonly claim: Claim,
    private readonly manner: Manner = 'usual',
  ) {}

  get entries(): number {
    return this.shadow.size;
  }

  get(key: Bytes): Bytes | undefined {
    const own = this.shadow.get(key);
    return own === undefined ? this.arus.ledger.index.get(key) : (own ?? undefined);
  }

  scan(from: Bytes, to: Bytes, limit: number): Entry[] {
    if (!this.sorted && this.shadow.size > 0) {
      this.sorted = new Delta();
      for (const [key, value] of this.shadow) this.sorted.set(key, value);
    }
    return this.arus.ledger.index.scan(from, to, limit, this.sorted);
  }

  put(key: Bytes, value: Bytes): void {
    assert(key.length <= maxKeyBytes && value.length <= maxValueBytes, 'an entry fits a node');
    this.set(key, value);
  }

  delete(key: Bytes): void {
    this.set(key, null);
  }

  onEnd(callback: () => void): void {
    this.callbacks.push(callback);
  }

  /** Takes up to `limit` live pieces out of a range. Snapshots keep those that they see. May wait. */
  punch(list: Id, from: number, to: number, limit: number): Punched {
    const pieces = piecesIn(this, list, from, to, limit);
    let bytes = 0;
    for (const piece of pieces) {
      const gone = this.lift(piece, from, to);
      if (!this.keepForSnapshots(gone)) release(this, gone);
      bytes += lengthOf(gone);
    }
    return { bytes, reached: pieces.length < limit ? to : Math.min(to, pieces[limit - 1].end) };
  }

  /** For what no snapshot has seen yet. Its range must be a hole. */
  insert(piece: Piece): void {
    const born = this.arus.snapshots.newestSeeing(listOf(piece));
    this.place(born === piece.born ? piece : { ...piece, born });
    if (isExtent(piece)) this.fresh.push(piece);
  }

  place(piece: Piece): void {
    this.put(keyOfPiece(piece), encodeExtent(piece));
    if (isExtent(piece)) this.added.push(piece);
    else this.referrers.push(piece.list);
    if (piece.kept?.kind === JournalKind.past) this.held.push([piece.kept.tag as Id, heldBytesOf(piece)]);
  }

  lift<T extends Piece>(piece: T, from = piece.start, to = piece.end): T {
    if (isExtent(piece)) this.arus.lifecycle.chain.placeOf(piece.blob.address);
    this.delete(keyOfPiece(piece));
    if (isExtent(piece)) this.removed.push(piece);
    else this.referrers.push(piece.list);
    if (piece.kept?.kind === JournalKind.past) this.held.push([piece.kept.tag as Id, -heldBytesOf(piece)]);
    if (piece.start < from) this.place(clip(piece, piece.start, from));
    if (piece.end > to) this.place(clip(piece, to, piece.end));
    return clip(piece, from, to);
  }

  noteDeath(extent: Extent): void {
    this.died.push(extent);
  }

  /** For a lifted piece whose data is lost. The snapshots that saw it give EIO there from now on. May wait. */
  giveUp(piece: Piece): void {
    const { snapshots } = this.arus;
    const { start, end, born, kept } = piece;
    const list = listOf(piece);
    const lost = { list, start, end, born, kept, origin: tablesId, shift: 0, lane: lostLane };
    if (kept) this.place(lost);
    else this.keepForSnapshots(lost);
    for (const { id, lacksData } of snapshots.lineOf(volumeOf(list)).kept)
      if (!lacksData && isSeenBy(id, piece)) snapshots.update(this, id, () => ({ lacksData: true }));
  }

  /** O_DUR is cleared, or the data would never leave its log. May wait. */
  private keepForSnapshots(piece: Piece): boolean {
    const tag = this.arus.snapshots.newestSeeing(listOf(piece));
    if (piece.born >= tag) return false;
    const kept = { kind: JournalKind.past, tag, holders: 0 };
    this.place(isExtent(piece) ? { ...piece, oDur: false, kept } : { ...piece, kept });
    noteChanged(this, tag, listOf(piece));
    return true;
  }

  /** Tells the list's owner, inside this ARU, that its data has changed. May wait. */
  tellOwner(list: Id, addedBytes: number, writtenEnd: number): void {
    this.arus.client.owner.listChanged(this, list, addedBytes, writtenEnd);
  }

  /** `resolve` adds last changes, which are undone if it or the admission throws. May wait. */
  end(resolve?: () => void): void {
    assert(!this.ended, 'an ARU ends once');
    if (resolve || !this.arus.snapshots.isEmpty) this.tentatively(() => (resolve?.(), this.admit()));
    else this.admit();
    this.ended = true;
    this.arus.ledger.apply(this);
    for (const callback of this.callbacks) callback();
    if (this.shadow.size > 0)
      this.arus.lifecycle.activity.noteChange(this.claim !== 'mover', this.manner !== 'passing');
  }

  tentatively<T>(work: () => T): T {
    const lists = [this.added, this.removed, this.died, this.referrers, this.fresh, this.held, this.callbacks];
    const lengths = lists.map((list) => list.length);
    const undo: typeof this.undo = (this.undo = []);
    try {
      return work();
    } catch (thrown) {
      for (const [key, value] of undo.reverse()) {
        if (value === undefined) this.shadow.delete(key);
        else this.shadow.set(key, value);
      }
      if (undo.length > 0) this.sorted = undefined;
      lists.forEach((list, nth) => (list.length = lengths[nth]));
      throw thrown;
    } finally {
      this.undo = undefined;
    }
  }

  private admit(): void {
    const { snapshots, admission } = this.arus;
    const hasVersions = !snapshots.isEmpty && this.keepPast();
    const claim = hasVersions && this.claim === 'shrink' && this.manner === 'usual' ? 'reserve' : this.claim;
    let bytes = 0;
    if (grows(claim)) for (const extent of this.fresh) bytes += storedBytesOf(extent);
    admission.admitAru(claim, this.shadow, bytes);
  }

  /** Returns whether that has made versions. May wait. */
  private keepPast(): boolean {
    const { snapshots, ledger } = this.arus;
    const byTag = new Map<Id, number>();
    for (const [tag, bytes] of this.held) byTag.set(tag, (byTag.get(tag) ?? 0) + bytes);
    for (const [tag, bytes] of byTag) snapshots.addHeld(this, tag, bytes);
    const isSeen = this.manner === 'usual' || this.manner === 'tidying';
    return isSeen && keepVersions(this, [...this.shadow], ledger.index, snapshots);
  }

  private set(key: Bytes, value: Changed): void {
    this.undo?.push([key, this.shadow.get(key)]);
    this.shadow.set(key, value);
    this.sorted?.set(key, value);
  }
}
