// An ARU of records and extents. Its changes stay in a shadow until `end` applies them all.
import { assert } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Id } from '../api/keys.js';
import { maxKeyBytes, maxValueBytes, type Changed, type Entry, type RecordAru } from '../api/logical-disk.js';
import type { Effects, Ledger } from '../commit/ledger.js';
import { blobBytesOf } from '../format/blob.js';
import { clip, encodeExtent, extentKey, extentsIn, lengthOf, type Extent } from '../format/extent.js';
import { Delta } from '../index/delta.js';
import type { Claim } from '../space/budget.js';
import type { Admission } from './admission.js';
import type { Client } from './client.js';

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
  ) {}

  begin(claim: Claim): OpenAru {
    return new OpenAru(this, claim);
  }
}

export class OpenAru implements RecordAru, Effects {
  readonly shadow = new Map<Bytes, Changed>();
  /** The shadow in key order, made only if the ARU scans. */
  private sorted: Delta | undefined;
  readonly added: Extent[] = [];
  readonly removed: Extent[] = [];
  readonly died: Extent[] = [];
  private readonly callbacks: (() => void)[] = [];
  private ended = false;
  /** What the shadow had before each tentative change. */
  private undo: [Bytes, Changed | undefined][] | undefined;

  constructor(
    private readonly arus: Arus,
    private readonly claim: Claim,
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

  /** Takes up to `limit` extents out of a range, and keeps what sticks out at either side. May wait. */
  punch(list: Id, from: number, to: number, limit: number): Punched {
    const extents = extentsIn(this, list, from, to, limit);
    let bytes = 0;
    for (const extent of extents) {
      this.arus.lifecycle.chain.placeOf(extent.blob.address);
      this.delete(extentKey(list, extent.end));
      this.removed.push(extent);
      if (extent.start < from) this.insert(clip(extent, extent.start, from));
      if (extent.end > to) this.insert(clip(extent, to, extent.end));
      const gone = clip(extent, from, to);
      if (this.claim !== 'mover') this.died.push(gone);
      bytes += lengthOf(gone);
    }
    return { bytes, reached: extents.length < limit ? to : Math.min(to, extents[limit - 1].end) };
  }

  /** Its range must be a hole. */
  insert(extent: Extent): void {
    this.put(extentKey(extent.blob.list, extent.end), encodeExtent(extent));
    this.added.push(extent);
  }

  /** Tells the list's owner, inside this ARU, that its data has changed. May wait. */
  tellOwner(list: Id, addedBytes: number, writtenEnd: number): void {
    this.arus.client.owner.listChanged(this, list, addedBytes, writtenEnd);
  }

  /** `resolve` adds last changes, which are undone if it or the admission throws. May wait. */
  end(resolve?: () => void): void {
    assert(!this.ended, 'an ARU ends once');
    if (resolve) this.tentatively(() => (resolve(), this.admit()));
    else this.admit();
    this.ended = true;
    this.arus.ledger.apply(this);
    for (const callback of this.callbacks) callback();
    if (this.shadow.size > 0) this.arus.lifecycle.activity.noteChange(this.claim !== 'mover');
  }

  tentatively<T>(work: () => T): T {
    const lists = [this.added, this.removed, this.died, this.callbacks];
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
    let bytes = 0;
    if (this.claim === 'grow' || this.claim === 'reserve') {
      for (const extent of this.added) bytes += blobBytesOf(lengthOf(extent));
    }
    this.arus.admission.admitAru(this.claim, this.shadow, bytes);
  }

  private set(key: Bytes, value: Changed): void {
    this.undo?.push([key, this.shadow.get(key)]);
    this.shadow.set(key, value);
    this.sorted?.set(key, value);
  }
}
