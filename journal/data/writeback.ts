// Takes writes into the buffer, and decides when each list's data leaves it, and whether for a log or a segment.
// A list leaves only for its own sake or because the buffer is filling, never because another is synced.
import { DozeError } from '../../layout/base/errors.js';
import { attempt, Wait, type MaybePromise } from '../api/attempt.js';
import { BulkWriter } from './bulk-writer.js';
import type { Engine } from '../engine.js';
import type { Id } from '../api/keys.js';
import { maxListBytes, type Need } from '../api/logical-disk.js';
import { Signal } from '../base/signal.js';
import { Sweep } from './writeback-pass.js';
import { BufferedList, WriteBuffer } from './write-buffer.js';

/** `sync` may use a log; `push` is waited for, but wants no flush; nobody waits for `background`. */
type Occasion = 'sync' | 'push' | 'background';

/** Writing back starts after this share of the buffer has come in. */
const startShare = 1 / 4;
/** A list with much buffered stops here, which leaves room for small writers. */
const bulkShare = 7 / 8;
/** What a write counts for at least, so that many tiny ones also start the write-back. */
const minWriteBytes = 1024;

export class Writeback {
  readonly buffer: WriteBuffer;
  acceptedBytes = 0;
  loggedBytes = 0;

  private readonly sweeps = new Map<Id, Sweep>();
  private readonly bulk: BulkWriter;
  private readonly progressed = new Signal();
  private bytesSinceRelief = 0;

  constructor(private readonly engine: Engine) {
    this.buffer = new WriteBuffer(engine.options.bufferBytes, engine.chain.host);
    this.bulk = new BulkWriter(
      engine,
      (sweep) => this.finish(sweep),
      () => this.progressed.fire(),
    );
  }

  /** Buffered bytes that have their place in a segment already. */
  get flyingBytes(): number {
    return this.bulk.flyingBytes;
  }

  /** May wait. */
  write(list: Id, offset: number, data: Buffer, oDur: boolean, need: Need): void {
    const { buffer, engine } = this;
    if (offset + data.length > maxListBytes) throw new DozeError('EFBIG', 'A file ends at 4 PiB at most');
    engine.budget.admitWrite(need, data.length);
    if (data.length === 0) return;
    let buffered = buffer.lists.get(list);
    if (!buffer.hasRoom(data.length, this.isSmall((buffered?.bytes ?? 0) + data.length) ? 1 : bulkShare)) {
      const wait = new Wait(this.progressed.next());
      this.relieve(true);
      throw wait;
    }
    if (!buffered) buffer.lists.set(list, (buffered = new BufferedList(list, buffer, engine.clock.now())));
    buffered.write(offset, data);
    buffered.oDur ||= oDur;
    this.acceptedBytes += data.length;
    engine.changed(true);
    const counted = Math.max(minWriteBytes, data.length);
    const startBytes = startShare * buffer.capacityBytes;
    // Not at once: the writer's own bookkeeping for this write comes after the call.
    if (this.bytesSinceRelief < startBytes && (this.bytesSinceRelief += counted) >= startBytes) {
      engine.clock.soon(() => this.relieve(false));
    }
  }

  /** Gets all that a list has buffered now into the commit stream. */
  store(list: Id, occasion: Occasion): MaybePromise<void> {
    const running = this.sweeps.get(list);
    if (!running) return this.begin(list, occasion);
    return this.join(running, occasion).then(() => {
      // One that has begun since will do, as it began after this call.
      const next = this.sweeps.get(list);
      return next ? this.join(next, occasion) : this.begin(list, occasion);
    });
  }

  /** Stores the lists that have been buffered since `beforeMs` or longer. */
  async storeAll(beforeMs = Infinity): Promise<void> {
    const due = [...this.buffer.lists.values()].filter((it) => it.sinceMs <= beforeMs || this.sweeps.has(it.list));
    await Promise.all(due.map(async ({ list }) => this.store(list, 'background')));
  }

  /** Throws a Wait while bulk writes of the list are in flight, since they would land on top of a change. */
  requireLanded(list: Id): void {
    if (this.sweeps.get(list)?.flights) throw new Wait(this.progressed.next());
  }

  discard(list: Id, from: number, to: number): void {
    const buffered = this.buffer.lists.get(list);
    if (!buffered) return;
    buffered.remove(from, to, false);
    this.sweeps.get(list)?.noteDiscard(from, to);
    if (!this.sweeps.has(list)) this.forgetIfEmpty(buffered);
    this.progressed.fire();
  }

  noteLogged(list: Id, bytes: number): void {
    this.loggedBytes += bytes;
    this.engine.head.noteWritten(list, bytes);
  }

  abort(failure: DozeError): void {
    for (const sweep of this.sweeps.values()) sweep.done.fail(failure);
    this.progressed.fire();
  }

  private isSmall(bytes: number): boolean {
    return bytes <= this.engine.options.loggedWriteBytes;
  }

  private async join(sweep: Sweep, occasion: Occasion): Promise<void> {
    this.engine.chain.throwIfFailed();
    if (occasion !== 'background') this.bulk.hurry(sweep);
    await sweep.done.next();
  }

  private begin(list: Id, occasion: Occasion): MaybePromise<void> {
    const { engine } = this;
    const buffered = this.buffer.lists.get(list);
    if (!buffered) return;
    engine.chain.throwIfFailed();
    const sweep = new Sweep(engine, buffered);
    sweep.urgent = occasion !== 'background';
    buffered.sinceMs = engine.clock.now();
    this.sweeps.set(list, sweep);

    const carryOn = (logged: boolean): void => (logged ? this.finish(sweep) : this.bulk.add(sweep));
    const toLog = buffered.oDur || (occasion === 'sync' && this.isSmall(buffered.bytes));
    let logged: MaybePromise<boolean>;
    try {
      logged = toLog && attempt(() => sweep.log());
    } catch (error) {
      throw engine.fail(error);
    }
    if (logged === true) return this.finish(sweep);
    // Accepted data that cannot be stored is as bad as a failed write.
    if (logged instanceof Promise) engine.track(logged).then(carryOn, (error: unknown) => engine.fail(error));
    else carryOn(false);
    return sweep.done.next();
  }

  private finish(sweep: Sweep): void {
    const { list } = sweep.data;
    if (this.sweeps.get(list) !== sweep) return;
    this.sweeps.delete(list);
    this.forgetIfEmpty(sweep.data);
    sweep.done.fire();
    this.progressed.fire();
    if (sweep.again) queueMicrotask(() => this.beginQuietly(list));
  }

  private forgetIfEmpty({ list, bytes }: BufferedList): void {
    if (bytes > 0) return;
    this.buffer.lists.delete(list);
    this.engine.owner.listClean(list);
  }

  /** Small lists are spared while they can be, since they may yet be synced into a log, or deleted. */
  private relieve(pressed: boolean): void {
    this.bytesSinceRelief = 0;
    const lists = [...this.buffer.lists.values()];
    const small = lists.filter((it) => this.isSmall(it.bytes));
    const smallBytes = small.reduce((sum, it) => sum + Math.max(minWriteBytes, it.bytes), 0);
    const all = (pressed && this.sweeps.size === 0) || smallBytes > (startShare * this.buffer.capacityBytes) / 2;
    for (const { list, bytes } of lists) {
      if (!all && this.isSmall(bytes)) continue;
      const running = this.sweeps.get(list);
      if (running) running.again = true;
      else this.beginQuietly(list);
    }
  }

  /** A failure here has failed the pool, which is how it gets reported. */
  private beginQuietly(list: Id): void {
    if (this.sweeps.has(list) || !this.engine.chain.writable) return;
    (async () => this.begin(list, 'background'))().catch(() => {});
  }
}
