// Reads requests from /dev/fuse and sends their replies.
// - A request that is owed a reply gets exactly one, whatever its operation throws.
// - One that is answered at once costs no promise and no buffer. One that waits keeps its Message until it is done.
// - A turn of the event loop serves a bounded amount, so that disks and timers are heard too.
// - The descriptor is closed only when the kernel has let go and nothing is running.
import { closeSync, write } from 'node:fs';
import { availableParallelism, constants } from 'node:os';
import { maxTransferBytes } from '../../../journal/api/logical-disk.js';
import { addon, allocateAligned, explain, type Watcher } from '../../../native/addon.js';
import { errnoOf } from '../failure.js';
import { Message } from './message.js';
import type { Operation } from './operation.js';
import { effects, Opcode } from './protocol.js';
import { Requesters } from '../requesters.js';

const { EAGAIN, EINTR, EIO, ENODEV, ENOENT, ENOSYS } = constants.errno;

/** The largest transfer and its headers. */
const messageBytes = maxTransferBytes + 4096;
/** Enough for every waiter of a busy group commit. Beyond it, buffers go back to the system. */
const maxSpareMessages = 64;
const requestsPerTurn = 32;
const writtenBytesPerTurn = maxTransferBytes;
/** A caller's next request usually comes sooner than a sleeping thread can be woken. */
const spinMicroseconds = availableParallelism() > 1 ? 30 : 0;
/** A spin that took this long gave its core to another program. On so busy a machine, sleeping is quicker. */
const lostCoreMs = 1;
const spinPauseMs = 200;

const newMessage = (): Message => new Message(allocateAligned(messageBytes));

export class Connection {
  /** Indexed by opcode. */
  operations: Operation[] = [];
  /** No more requests will come, although some may still be running. */
  onDisconnect = (): void => {};
  readonly ended: Promise<void>;

  private onEnded!: () => void;
  private watcher?: Watcher;
  private next = newMessage();
  private readonly spare: Message[] = [];
  /** Its request id stays 0, which is what marks a notification. */
  private readonly notification = newMessage();
  private running = 0;
  private spinAgainAtMs = 0;

  constructor(
    private readonly fd: number,
    private readonly warn: (message: string) => void,
    private readonly requesters?: Pick<Requesters, 'note'>,
  ) {
    this.ended = new Promise((resolve) => (this.onEnded = resolve));
    this.watcher = addon.watch(fd, () => this.serveTurn());
  }

  /** Returns whether the kernel took it. Only one that never waits for a request may be sent from this thread. */
  notify(code: number, encode: (m: Message) => boolean | void): boolean {
    if (!this.watcher) return false;
    this.notification.beginReply();
    return encode(this.notification) !== false && this.send(this.notification, code);
  }

  /** For one that waits for the kernel's locks, and so perhaps for our replies. It is sent from another thread. */
  async notifyAside(code: number, encode: (m: Message) => void): Promise<void> {
    const m = this.notification;
    if (!this.watcher) return;
    m.beginReply();
    encode(m);
    const bytes = Buffer.from(m.buffer.subarray(0, m.endReply(code)));
    this.running++;
    // It fails if the kernel has no such thing cached.
    await new Promise((done) => write(this.fd, bytes, done));
    this.running--;
    this.endIfIdle();
  }

  private serveTurn(): void {
    let spin = false;
    for (let count = 0, bytes = 0; count < requestsPerTurn && bytes < writtenBytesPerTurn; count++) {
      const length = spin ? this.spinForRequest() : addon.readMessage(this.fd, this.next.buffer, 0);
      if (length < 0) return this.readFailed(length);
      bytes += length;
      const waits = this.start(this.next);
      // What a waiting request has set in motion begins only when this turn ends.
      spin = !waits && (spin || count === 0);
    }
  }

  private spinForRequest(): number {
    const beforeMs = performance.now();
    const length = addon.readMessage(this.fd, this.next.buffer, beforeMs < this.spinAgainAtMs ? 0 : spinMicroseconds);
    if (performance.now() - beforeMs > lostCoreMs) this.spinAgainAtMs = beforeMs + spinPauseMs;
    return length;
  }

  /** Returns whether the request has to wait. */
  private start(m: Message): boolean {
    m.beginRequest();
    this.requesters?.note(m.ino, m.pid, effects[m.opcode]);
    const operation: Operation | undefined = this.operations[m.opcode];
    if (!operation) {
      this.send(m, -ENOSYS);
      return false;
    }
    let result: unknown;
    try {
      result = operation.run(m);
    } catch (error) {
      this.fail(m, operation, error);
      return false;
    }
    if (result instanceof Promise) this.finishLater(m, operation, result);
    else this.finish(m, operation, result);
    return result instanceof Promise;
  }

  private finishLater(m: Message, operation: Operation, pending: Promise<unknown>): void {
    this.next = this.spare.pop() ?? newMessage();
    this.running++;
    pending.then(
      (result) => {
        this.finish(m, operation, operation.refresh ? operation.refresh(result) : result);
        this.retire(m);
      },
      (error: unknown) => {
        this.fail(m, operation, error);
        this.retire(m);
      },
    );
  }

  private finish(m: Message, operation: Operation, result: unknown): void {
    if (!operation.encode) return;
    let errno: number;
    try {
      m.beginReply();
      errno = operation.encode(m, result) || 0;
    } catch (error) {
      errno = errnoOf(error, Opcode[m.opcode], this.warn);
    }
    const taken = this.send(m, -errno) && errno === 0;
    operation.settle?.(result, taken);
  }

  private fail(m: Message, operation: Operation, error: unknown): void {
    const errno = errnoOf(error, Opcode[m.opcode], this.warn);
    if (operation.encode) this.send(m, -errno);
  }

  /** Returns whether the kernel took it. */
  private send(m: Message, status: number): boolean {
    const result = addon.writeMessage(this.fd, m.buffer, m.endReply(status));
    // These two only mean that nobody is waiting any more.
    if (result < 0 && result !== -ENOENT && result !== -ENODEV) {
      this.warn(`the kernel refused a reply to ${Opcode[m.opcode] ?? m.opcode}: ${explain(result).reason}`);
      // It may have left the caller waiting.
      if (m !== this.notification) addon.writeMessage(this.fd, m.buffer, m.endReply(-EIO));
    }
    return result >= 0;
  }

  private retire(m: Message): void {
    if (this.spare.length < maxSpareMessages) this.spare.push(m);
    this.running--;
    this.endIfIdle();
  }

  private readFailed(result: number): void {
    // ENOENT is a request that was interrupted while it was being read.
    if (result === -EAGAIN || result === -EINTR || result === -ENOENT) return;
    if (result !== -ENODEV) this.warn(`cannot read the kernel's requests: ${explain(result).reason}`);
    addon.unwatch(this.watcher!);
    this.watcher = undefined;
    this.onDisconnect();
    this.endIfIdle();
  }

  private endIfIdle(): void {
    if (this.watcher || this.running > 0) return;
    closeSync(this.fd);
    this.onEnded();
  }
}
