// An ARU. Its changes stay in a shadow until `end`, which applies all of them in one synchronous step,
// so they reach the same record or the same checkpoint.
import { assert, DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { MaybePromise } from '../api/attempt.js';
import { blobBytesOf } from '../format/blob.js';
import type { Claim } from '../space/budget.js';
import { Delta, type Changed } from '../index/delta.js';
import type { Engine } from '../engine.js';
import { clip, encodeExtent, extentKey, extentsIn, lengthOf, type Extent } from '../format/extent.js';
import type { Id } from '../api/keys.js';
import { overlayOperations, resolveOperations, type ListOperation } from './list-operations.js';
import { maxKeyBytes, maxListBytes, maxValueBytes, type Aru, type Entry } from '../api/logical-disk.js';

/** Bounds the memory and the nodes that one step of a large change needs. */
export const extentsPerStep = 128;

export interface Punched {
  readonly bytes: number;
  /** The range is a hole up to here. */
  readonly reached: number;
}

export class Change implements Aru {
  private shadow = new Map<Bytes, Changed>();
  /** The shadow in key order, made only if the ARU scans. */
  private sorted: Delta | undefined;
  private readonly added: Extent[] = [];
  private readonly removed: Extent[] = [];
  private readonly died: Extent[] = [];
  private readonly operations: ListOperation[] = [];
  private readonly callbacks: (() => void)[] = [];
  private ended = false;

  constructor(
    private readonly engine: Engine,
    private readonly claim: Claim,
  ) {}

  get entries(): number {
    return this.shadow.size;
  }

  get(key: Bytes): Bytes | undefined {
    const own = this.shadow.get(key);
    return own === undefined ? this.engine.index.get(key) : (own ?? undefined);
  }

  scan(from: Bytes, to: Bytes, limit: number): Entry[] {
    if (!this.sorted && this.shadow.size > 0) {
      this.sorted = new Delta();
      for (const [key, value] of this.shadow) this.sorted.set(key, value);
    }
    return this.engine.index.scan(from, to, limit, this.sorted);
  }

  read(list: Id, offset: number, into: Buffer): MaybePromise<void> {
    const operations = this.operations.filter((operation) => operation.list === list);
    const reading = this.engine.reader.read(list, offset, into);
    const overlay = (): void => overlayOperations(operations, offset, into);
    return reading ? reading.then(overlay) : overlay();
  }

  put(key: Bytes, value: Bytes): void {
    assert(key.length <= maxKeyBytes && value.length <= maxValueBytes, 'an entry fits a node');
    this.set(key, value);
  }

  delete(key: Bytes): void {
    this.set(key, null);
  }

  write(list: Id, offset: number, data: Buffer): void {
    if (offset + data.length > maxListBytes) throw new DozeError('EFBIG', 'A file ends at 4 PiB at most');
    if (data.length > 0)
      this.operations.push({ list, from: offset, to: offset + data.length, data: Buffer.from(data) });
  }

  cut(list: Id, from: number, to: number): void {
    if (from < Math.min(to, maxListBytes)) this.operations.push({ list, from, to: Math.min(to, maxListBytes) });
  }

  onEnd(callback: () => void): void {
    this.callbacks.push(callback);
  }

  /** Takes up to `limit` extents out of a range, and keeps what sticks out at either side. May wait. */
  punch(list: Id, from: number, to: number, limit: number): Punched {
    const extents = extentsIn(this, list, from, to, limit);
    let bytes = 0;
    for (const extent of extents) {
      this.engine.chain.placeOf(extent.blob.address);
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

  end(): void {
    assert(!this.ended, 'an ARU ends once');
    if (this.operations.length === 0) this.admit();
    else this.resolveAndAdmit();
    this.ended = true;

    const { index, committer, usage, cleaner } = this.engine;
    for (const [key, value] of this.shadow) {
      index.recent.set(key, value);
      committer.note(key, value);
    }
    for (const extent of this.added) usage.count(extent, 1);
    for (const extent of this.removed) usage.count(extent, -1);
    for (const extent of this.died) {
      usage.noteDeath(extent);
      cleaner.stuck.noteDeath(extent);
    }
    for (const callback of this.callbacks) callback();
    if (this.shadow.size > 0) this.engine.changed(this.claim !== 'mover');
  }

  private admit(): void {
    let bytes = 0;
    if (this.claim === 'grow' || this.claim === 'reserve') {
      for (const extent of this.added) bytes += blobBytesOf(lengthOf(extent));
    }
    this.engine.budget.admitChange(this.claim, this.shadow, bytes);
  }

  /** List operations meet the extents as they are now, so a wait undoes what they added to the shadow. */
  private resolveAndAdmit(): void {
    const shadow = new Map(this.shadow);
    const lists = [this.added, this.removed, this.died, this.callbacks];
    const lengths = lists.map((list) => list.length);
    try {
      this.engine.budget.requireWritable();
      resolveOperations(this.engine, this, this.operations, () => this.admit());
    } catch (thrown) {
      this.shadow = shadow;
      this.sorted = undefined;
      lists.forEach((list, nth) => (list.length = lengths[nth]));
      throw thrown;
    }
  }

  private set(key: Bytes, value: Changed): void {
    this.shadow.set(key, value);
    this.sorted?.set(key, value);
  }
}
