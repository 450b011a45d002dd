// Turns ended ARUs and logged data into commit records.
// - Invariant 1: a caller is answered only once a record, or a checkpoint in its place, has all its ARUs on disk.
// - Invariant 2: bulk data is flushed before a record that refers to it, and each record has blocks of its own.
// - One record is in flight at a time, so a later record proves that the one before was flushed.
import { Announcement } from '../../layout/base/announcement.js';
import { assert } from '../../layout/base/errors.js';
import { nextTurn } from '../../layout/base/host.js';
import type { Bytes } from '../../layout/base/packing.js';
import { Signal } from '../../layout/base/signal.js';
import type { Store } from '../../layout/cache/cached-store.js';
import { ceilToBlock } from '../../layout/disk/disk.js';
import { addressOf, advance, type Address } from '../../layout/format/geometry.js';
import type { Log } from '../../layout/pool/areas.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Link } from '../../layout/pool/link.js';
import { Wait } from '../api/attempt.js';
import type { Changed } from '../api/logical-disk.js';
import { BlobPack } from '../format/blob.js';
import { encodeMetadata, headersBytes, maxRecordBytes, metadataRoomFor, recordBytesFor } from '../format/record.js';
import type { LogTable } from '../space/log-table.js';
import type { Usage } from '../space/usage.js';
import { CommitPacer } from './commit-pacer.js';
import type { Position } from './position.js';

/** Metadata that may wait for a record. Each record costs a stream two flushes, so they should be few. */
const maxPendingBytes = 512 << 10;
/** The same as a share of a small log, which leaves most of it for data. */
const pendingLogShare = 1 / 16;
/** A record is started this early, so that callers seldom reach the limit. */
const commitShare = 3 / 4;
/** Covers an entry's lengths, and its part in the usage of areas. */
const framingBytes = 8;

/** A record that has its place, and takes data until it is sealed. */
interface Draft {
  readonly link: Link;
  readonly log: Log;
  readonly address: Address;
  readonly buffer: Buffer;
  readonly data: BlobPack;
  readonly unpin: () => void;
}

/** A checkpoint freezes its state between two records, so that each ARU is wholly in it or wholly after it. */
export interface Freeze {
  /** The next record must wait until the checkpoint has ended, as when the head moves. */
  readonly exclusive: boolean;
  /**
   * Called at that moment. `written` settles when the last record before it is on disk.
   * Returns a promise for the end of the checkpoint.
   */
  now(written: Promise<void>): Promise<void>;
}

export class Committer {
  records = 0;
  /** No log has room for the next record, so a checkpoint must stand in for it. */
  readonly stalled = new Announcement();
  /** The last record holds data, and nothing after it proves that it was written whole. */
  unconfirmed = false;

  /** Links with data that pending entries refer to, and that may be in a drive's cache. */
  private readonly unflushed = new Set<Link>();
  private pending = new Map<Bytes, Changed>();
  private pendingBytes = 0;
  private draft: Draft | undefined;
  private writing: { draft: Draft | undefined; done: Promise<void> } | undefined;
  private durable = new Signal();
  private waiters = 0;
  private freeze: Freeze | undefined;
  private running = false;
  private held = false;
  private readonly sealed = new Signal();
  private readonly nudged = new Signal();
  private readonly pacer = new CommitPacer();

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly store: Store,
    private readonly usage: Usage,
    readonly logs: LogTable,
    readonly position: Position,
  ) {
    lifecycle.chain.failed.listen(() => this.nudge());
  }

  get dirty(): boolean {
    return this.pending.size > 0 || this.usage.unrecorded > 0;
  }

  /** The most blob bytes that one record can take in a log of this size. */
  dataRoom(logRoomBytes: number): number {
    return Math.min(maxRecordBytes, logRoomBytes) - headersBytes - metadataRoomFor(this.pendingLimitBytes);
  }

  note(key: Bytes, value: Changed): void {
    const { size } = this.pending;
    if (this.pending.set(key, value).size > size) this.pendingBytes += key.length + (value?.length ?? 0) + framingBytes;
    if (this.pendingBytes > commitShare * this.pendingLimitBytes && !this.durable.awaited) void this.request();
  }

  /** The entries that come next refer to data on this link that may not have been flushed. */
  noteUnflushed(link: Link): void {
    this.unflushed.add(link);
  }

  /** Throws a Wait while the next record is full. */
  requireRoom(): void {
    if (this.pendingBytes > this.pendingLimitBytes) throw this.nextRecord();
  }

  /** The open record's data, with room for `bytes` more. Undefined if no log has that. May wait. */
  dataPack(bytes: number): BlobPack | undefined {
    if (this.held) throw new Wait(this.sealed.next());
    if (this.logs.closedUntil) return undefined;
    if (this.draft && this.draft.data.roomBytes < bytes) {
      if (this.draft.data.filled > 0) throw this.nextRecord();
      this.discard(this.takeDraft());
    }
    this.draft ??= this.place((room) => this.dataRoom(room) >= bytes);
    return this.draft?.data;
  }

  /** Settles when the record that holds this address is on disk. Undefined if it is already. */
  unwritten(address: Address): Promise<void> | undefined {
    if (holds(this.draft, address)) return this.request();
    return holds(this.writing?.draft, address) ? this.writing?.done : undefined;
  }

  /** Settles when every record that has been sealed is on disk. */
  get sealedWritten(): Promise<void> | undefined {
    return this.writing?.done;
  }

  flush(): Promise<void> | undefined {
    this.lifecycle.chain.throwIfFailed();
    if (!this.dirty) return this.sealedWritten;
    if (++this.waiters >= this.pacer.expected) this.nudged.fire();
    return this.request();
  }

  /** Writes a record even if it is empty. */
  request(): Promise<void> {
    const durable = this.durable.next();
    this.start();
    return durable;
  }

  freezeAtNextRecord(freeze: Freeze): void {
    this.freeze = freeze;
    this.nudged.fire();
    this.start();
  }

  /** Something happened that may let a stalled commit go on, or fail. */
  nudge(): void {
    this.nudged.fire();
  }

  private get pendingLimitBytes(): number {
    return Math.min(maxPendingBytes, this.lifecycle.chain.head.geometry.logBytes * pendingLogShare);
  }

  private nextRecord(): Wait {
    const wait = new Wait(this.sealed.next());
    void this.request();
    this.nudged.fire();
    return wait;
  }

  private start(): void {
    if (this.running) return;
    this.running = true;
    void this.run();
  }

  private async run(): Promise<void> {
    const { chain } = this.lifecycle;
    try {
      while (this.durable.awaited || this.freeze) {
        await this.gather();
        chain.throwIfFailed();
        await this.commit();
      }
    } catch (error) {
      const failure = this.lifecycle.fail(error);
      this.durable.fail(failure);
      this.sealed.fail(failure);
      this.held = false;
    }
    this.running = false;
  }

  private async gather(): Promise<void> {
    const { clock } = this.lifecycle;
    await nextTurn(clock);
    const [holdMs, expected] = [this.pacer.holdMsAt(clock.now()), this.pacer.expected];
    if (holdMs === 0 || this.waiters === 0 || this.waiters >= expected || this.sealed.awaited) return;
    const timer = clock.after(holdMs, () => this.nudged.fire());
    await this.nudged.next();
    timer.cancel();
  }

  /**
   * One turn: makes all that has ended durable, and lets a waiting checkpoint freeze.
   * - With room in a log, a record does it.
   * - With none, the checkpoint that freezes now does it instead. If none is waiting, this asks for one and returns.
   * From the sealing to the freeze nothing is awaited, so no ARU can fall between the record and the checkpoint.
   * While `held`, no data may enter the next record: the logs that it would lie in are about to change.
   */
  private async commit(): Promise<void> {
    assert(!this.writing && !this.held, 'one record is in flight at a time');
    const { usage } = this;
    const { clock } = this.lifecycle;
    const { freeze, durable, waiters } = this;
    const wanted = this.dirty || durable.awaited;
    const metadata = encodeMetadata({ entries: this.pending, usage: usage.report() });
    const fits = wanted && this.findRoom(metadata.length);
    if (wanted && !fits && !freeze) {
      this.logs.ranOut.make();
      this.stalled.make();
      return this.nudged.next();
    }

    const [draft, sealedMs] = [this.takeDraft(), clock.now()];
    const written = this.write(draft, draft && (fits ? this.seal(draft, metadata) : this.sealDataOnly(draft)));
    this.pending = new Map();
    this.pendingBytes = this.waiters = 0;
    usage.reported();
    this.durable = new Signal();
    this.freeze = undefined;
    if (freeze) this.unconfirmed = false;
    const checkpointed = freeze?.now(written);
    const byCheckpoint = wanted && !fits;
    const done = byCheckpoint && checkpointed ? checkpointed : written;
    this.writing = { draft, done };
    this.held = byCheckpoint || freeze?.exclusive === true;
    if (!this.held) this.sealed.fire();

    try {
      await done;
      this.lifecycle.chain.throwIfFailed();
    } catch (error) {
      durable.fail(this.lifecycle.fail(error));
      throw error;
    }
    this.writing = undefined;
    durable.fire();
    if (waiters > 0 && fits) this.pacer.noteRecord(waiters + this.waiters, sealedMs, clock.now());
    if (!this.held) return;
    await checkpointed;
    this.held = false;
    this.sealed.fire();
  }

  /** Leaves a draft with room for the metadata, if there can be one. */
  private findRoom(metadataBytes: number): boolean {
    const bytes = recordBytesFor(ceilToBlock(this.draft?.data.filled ?? 0), metadataBytes);
    const enough = (room: number): boolean => bytes <= Math.min(room, maxRecordBytes);
    if (this.draft?.data.filled === 0) this.discard(this.takeDraft());
    this.draft ??= this.place(enough);
    return this.draft !== undefined && enough(this.draft.link.geometry.logBytes - this.draft.log.cursor);
  }

  private place(enough: (logRoomBytes: number) => boolean): Draft | undefined {
    const { head: link, buffers, cipher } = this.lifecycle.chain;
    const log = this.logs.choose(enough);
    if (!log) return undefined;
    const address = addressOf(link.number, log.start + log.cursor);
    const buffer = buffers.take(Math.min(maxRecordBytes, link.geometry.logBytes));
    const dataEnd = headersBytes + Math.max(0, this.dataRoom(link.geometry.logBytes - log.cursor));
    const data = new BlobPack(advance(address, headersBytes), buffer.subarray(headersBytes, dataEnd), cipher);
    return { link, log, address, buffer, data, unpin: link.areas.pin(log.area) };
  }

  private seal(draft: Draft, metadata: Bytes): Buffer {
    const dataBytes = draft.data.finish().length;
    assert(draft.link === this.lifecycle.chain.head, 'records lie on the head');
    this.position.seal(draft.address, dataBytes, metadata, draft.buffer);
    this.records++;
    this.unconfirmed = dataBytes > 0;
    return draft.buffer.subarray(0, recordBytesFor(dataBytes, metadata.length));
  }

  /** The checkpoint's extents point at this data, so it is written where it was promised, with no header. */
  private sealDataOnly(draft: Draft): Buffer | undefined {
    if (draft.data.filled === 0) return undefined;
    return draft.buffer.fill(0, 0, headersBytes).subarray(0, headersBytes + draft.data.finish().length);
  }

  private async write(draft: Draft | undefined, blocks: Buffer | undefined): Promise<void> {
    const { store, logs } = this;
    const { chain } = this.lifecycle;
    const unflushed = [...this.unflushed];
    this.unflushed.clear();
    if (draft && blocks) {
      logs.filled(draft.link, draft.log, blocks.length);
    }
    try {
      if (unflushed.length > 0) await chain.flush(unflushed, 'commit');
      if (draft && blocks) await store.write(draft.address, blocks, 'commit', draft.data.filled > 0);
    } finally {
      this.discard(draft);
    }
  }

  private takeDraft(): Draft | undefined {
    const { draft } = this;
    this.draft = undefined;
    return draft;
  }

  private discard(draft: Draft | undefined): void {
    draft?.unpin();
    if (draft) this.lifecycle.chain.buffers.give(draft.buffer);
  }
}

function holds(draft: Draft | undefined, address: Address): boolean {
  return draft !== undefined && address >= draft.data.address && address < draft.data.address + draft.data.filled;
}
