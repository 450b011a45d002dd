// Takes writes into the buffer, and decides when each list's data leaves it, and whether for a log or a segment.
// A list leaves only for its own sake or because the buffer is filling, never because another is synced.
import { DozeError } from '../../layout/base/errors.js';
import { Signal } from '../../layout/base/signal.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import { attempt, Wait, type MaybePromise } from '../api/attempt.js';
import type { Id } from '../api/keys.js';
import { maxListBytes, type Need } from '../api/logical-disk.js';
import type { JournalOptions } from '../api/options.js';
import type { Committer } from '../commit/committer.js';
import type { Arus } from './aru.js';
import type { BulkWriter } from './bulk-writer.js';
import type { Cuts } from './cuts.js';
import type { BufferedList, WriteBuffer } from './write-buffer.js';
import { WritebackPass } from './writeback-pass.js';

/** `sync` may use a log; `push` is waited for, but wants no flush; nobody waits for `background`. */
type Occasion = 'sync' | 'push' | 'background';

/** Writing back starts after this share of the buffer has come in. */
const startShare = 1 / 4;
/** A list with much buffered stops here, which leaves room for small writers. */
const bulkShare = 7 / 8;
/** What a write counts for at least, so that many tiny ones also start the write-back. */
const minWriteBytes = 1024;

export class Writeback {
  loggedBytes = 0;

  private readonly passes = new Map<Id, WritebackPass>();
  private readonly lifecycle: Lifecycle;
  private readonly progressed = new Signal();
  private bytesSinceRelief = 0;

  constructor(
    private readonly buffer: WriteBuffer,
    private readonly arus: Arus,
    private readonly cuts: Cuts,
    private readonly bulk: BulkWriter,
    private readonly committer: Committer,
    private readonly options: Pick<JournalOptions, 'loggedWriteBytes'>,
  ) {
    this.lifecycle = arus.lifecycle;
    bulk.finished.listen((pass) => this.finish(pass));
    bulk.landed.listen(() => this.progressed.fire());
    this.lifecycle.chain.failed.listen((failure) => this.abort(failure));
  }

  /** Some data is in the buffer. */
  get busy(): boolean {
    return this.buffer.lists.size > 0;
  }

  /** May wait. */
  write(list: Id, offset: number, data: Buffer, oDur: boolean, need: Need): void {
    const { buffer } = this;
    if (offset + data.length > maxListBytes) throw new DozeError('EFBIG', 'A file ends at 4 PiB at most');
    const { admission } = this.arus;
    if (this.bulk.fillsGaps && buffer.pieces > 0 && admission.isCramped(need, data.length)) throw this.waitForRelief();
    admission.admitWrite(need, data.length);
    if (data.length === 0) return;
    const buffered = buffer.lists.get(list);
    if (!buffer.hasRoom(data.length, this.isSmall((buffered?.bytes ?? 0) + data.length) ? 1 : bulkShare))
      throw this.waitForRelief();
    buffer.add(list, offset, data, oDur);
    this.lifecycle.activity.noteChange(true);
    const counted = Math.max(minWriteBytes, data.length);
    const startBytes = startShare * buffer.capacityBytes;
    // Not at once: the writer's own bookkeeping for this write comes after the call.
    if (this.bytesSinceRelief < startBytes && (this.bytesSinceRelief += counted) >= startBytes) {
      this.lifecycle.clock.soon(() => this.relieve(false));
    }
  }

  /** Gets all that a list has buffered now into the commit stream. */
  store(list: Id, occasion: Occasion): MaybePromise<void> {
    const running = this.passes.get(list);
    if (!running) return this.begin(list, occasion);
    return this.join(running, occasion).then(() => {
      // One that has begun since will do, as it began after this call.
      const next = this.passes.get(list);
      return next ? this.join(next, occasion) : this.begin(list, occasion);
    });
  }

  /** Stores the lists that have been buffered since `beforeMs` or longer. */
  async storeAll(beforeMs = Infinity): Promise<void> {
    const due = [...this.buffer.lists.values()].filter((it) => it.sinceMs <= beforeMs || this.passes.has(it.list));
    await Promise.all(due.map(async ({ list }) => this.store(list, 'background')));
  }

  /** Throws a Wait while bulk writes of the list are in flight, since they would land on top of a change. */
  requireLanded(list: Id): void {
    if (this.passes.get(list)?.flights) throw new Wait(this.progressed.next());
  }

  discard(list: Id, from: number, to: number): void {
    const buffered = this.buffer.lists.get(list);
    if (!buffered) return;
    buffered.remove(from, to, false);
    this.passes.get(list)?.noteDiscard(from, to);
    if (!this.passes.has(list)) this.forgetIfEmpty(buffered);
    this.progressed.fire();
  }

  noteLogged(list: Id, bytes: number): void {
    this.loggedBytes += bytes;
    this.lifecycle.activity.stored.make(list, bytes);
  }

  private waitForRelief(): Wait {
    const wait = new Wait(this.progressed.next());
    this.relieve(true);
    return wait;
  }

  private abort(failure: DozeError): void {
    for (const pass of this.passes.values()) pass.done.fail(failure);
    this.progressed.fire();
  }

  private isSmall(bytes: number): boolean {
    return bytes <= this.options.loggedWriteBytes;
  }

  private async join(pass: WritebackPass, occasion: Occasion): Promise<void> {
    this.lifecycle.chain.throwIfFailed();
    if (occasion !== 'background') this.bulk.hurry(pass);
    await pass.done.next();
  }

  private begin(list: Id, occasion: Occasion): MaybePromise<void> {
    const buffered = this.buffer.lists.get(list);
    if (!buffered) return;
    this.lifecycle.chain.throwIfFailed();
    const pass = new WritebackPass(this.arus, this.cuts, buffered);
    pass.urgent = occasion !== 'background';
    buffered.sinceMs = this.lifecycle.clock.now();
    this.passes.set(list, pass);

    const carryOn = (logged: boolean): void => (logged ? this.finish(pass) : this.bulk.add(pass));
    const runBytes = buffered.oDur ? Infinity : occasion === 'sync' ? this.committer.logs.loggedWriteBytes : 0;
    let logged: MaybePromise<boolean>;
    try {
      logged =
        runBytes > 0 && attempt(() => pass.log(this.committer, runBytes, (bytes) => this.noteLogged(list, bytes)));
    } catch (error) {
      throw this.lifecycle.fail(error);
    }
    if (logged === true) return this.finish(pass);
    // Accepted data that cannot be stored is as bad as a failed write.
    if (logged instanceof Promise)
      this.lifecycle.track(logged).then(carryOn, (error: unknown) => this.lifecycle.fail(error));
    else carryOn(false);
    return pass.done.next();
  }

  private finish(pass: WritebackPass): void {
    const { list } = pass.data;
    if (this.passes.get(list) !== pass) return;
    this.passes.delete(list);
    this.forgetIfEmpty(pass.data);
    pass.done.fire();
    this.progressed.fire();
    if (pass.again) queueMicrotask(() => this.beginQuietly(list));
  }

  private forgetIfEmpty({ list, bytes }: BufferedList): void {
    if (bytes > 0) return;
    this.buffer.lists.delete(list);
    this.arus.client.owner.listClean(list);
  }

  /** Small lists are spared while they can be, since they may yet be synced into a log, or deleted. */
  private relieve(pressed: boolean): void {
    this.bytesSinceRelief = 0;
    const lists = [...this.buffer.lists.values()];
    const small = lists.filter((it) => this.isSmall(it.bytes));
    const smallBytes = small.reduce((sum, it) => sum + Math.max(minWriteBytes, it.bytes), 0);
    const all = (pressed && this.passes.size === 0) || smallBytes > (startShare * this.buffer.capacityBytes) / 2;
    for (const { list, bytes } of lists) {
      if (!all && this.isSmall(bytes)) continue;
      const running = this.passes.get(list);
      if (running) running.again = true;
      else this.beginQuietly(list);
    }
  }

  /** A failure here has failed the pool, which is how it gets reported. */
  private beginQuietly(list: Id): void {
    if (this.passes.has(list) || !this.lifecycle.chain.writable) return;
    this.lifecycle.chain.unawaited((async () => this.begin(list, 'background'))());
  }
}
