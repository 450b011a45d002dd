// A disk in sparse memory and virtual time.
//
// The fault model:
// - Calls run one at a time, in order, each after a seeded delay. A buffer is touched only when its call ends.
// - Power loss keeps what was flushed. Each write since, or queued before the next flush, is kept, lost or torn per
//   512 bytes, and they land in any order.
// - A killed process loses only its queued calls. Its unflushed writes stay readable, and a power loss can still
//   take them.
// - A write that fails is torn. A flush that fails treats the unflushed writes as a power loss does.
// - A read may fail once. A bad sector fails every read until it is written, and a stuck one even then.
// - A disk may be slow to read, and slower to fail.
// - An unwritable disk reads as before. Its writes, flushes and discards fail, and change nothing.
// - A discard zeroes its range at once and for good, which is the worst for what might still need it.
// - Rot flips a bit silently. A misdirected write lands on other blocks, and reports success.
// - A disk that has vanished fails every call. One that hangs answers none, and then goes on where it was.
import { assert, DozeError } from '../../layout/base/errors.js';
import { blockBytes, type Disk } from '../../layout/disk/disk.js';
import type { Random } from './random.js';
import type { SimulatedHost } from './virtual-clock.js';

const sectorBytes = 512;
const bytesPerMs = 150_000;
const maxSeekMs = 12;
const slowCallChance = 0.01;
const maxSlowCallMs = 400;
const zeros = Buffer.alloc(blockBytes);

/** The chance of each fault, per call. */
export interface Faults {
  failedRead: number;
  failedWrite: number;
  failedFlush: number;
  misdirectedWrite: number;
}

/** Silent garbage; unreadable until written; or unreadable although rewritten. */
export type Spoiling = 'rot' | 'unreadable' | 'stuck';

interface Write {
  readonly offset: number;
  readonly data: Buffer;
}

interface Call extends Write {
  readonly kind: 'read' | 'write' | 'flush' | 'discard' | 'close';
  readonly bytes: number;
  readonly resolve: () => void;
  readonly reject: (error: Error) => void;
}

export class SimulatedDisk implements Disk {
  readonly kind = 'image';
  readonly faults: Faults = { failedRead: 0, failedWrite: 0, failedFlush: 0, misdirectedWrite: 0 };
  readonly counts = { reads: 0, writes: 0, flushes: 0, writtenBytes: 0, discardedBytes: 0, faults: 0 };
  /** How much longer each read takes, and each that meets a bad sector. */
  readonly delaysMs = { read: 0, badSector: 0 };
  vanished = false;
  unwritable = false;
  closed = false;
  /** Hears of each write once it has reached the disk's cache. */
  onWrite: ((offset: number, bytes: number) => void) | undefined;
  /** Hears of each call as its turn comes, before it has any effect. */
  onCall: ((kind: Call['kind'], offset: number, bytes: number) => void) | undefined;

  /** What a read sees, by block number. The buffers never change, so copies of the disk share them. */
  private blocks = new Map<number, Buffer>();
  /** What the blocks written since the last flush held then. */
  private flushed = new Map<number, Buffer>();
  private unflushed: Write[] = [];
  private hungUntilMs = -Infinity;
  private badBlocks = new Set<number>();
  stuckBlocks = new Set<number>();
  private readonly queue: Call[] = [];
  private readonly random: Random;

  constructor(
    private readonly host: SimulatedHost,
    readonly path: string,
    public sizeBytes: number,
  ) {
    this.random = host.random.split();
  }

  read(offset: number, into: Buffer): Promise<void> {
    return this.submit('read', offset, into);
  }

  write(offset: number, from: Buffer): Promise<void> {
    return this.submit('write', offset, from);
  }

  flush(): Promise<void> {
    return this.submit('flush', 0, zeros);
  }

  discard(offset: number, bytes: number): Promise<void> {
    return this.submit('discard', offset, zeros, bytes);
  }

  close(): Promise<void> {
    if (this.closed) return Promise.resolve();
    const closing = this.submit('close', 0, zeros);
    this.closed = true;
    return closing;
  }

  /** The disk as a new process finds it, now that this one has exited or been killed. This one is left as it is. */
  reopened(host = this.host): SimulatedDisk {
    const copy = new SimulatedDisk(host, this.path, this.sizeBytes);
    copy.blocks = new Map(this.blocks);
    copy.flushed = new Map(this.flushed);
    copy.unflushed = [...this.unflushed];
    copy.badBlocks = new Set(this.badBlocks);
    copy.stuckBlocks = new Set(this.stuckBlocks);
    copy.unwritable = this.unwritable;
    return copy;
  }

  /** The disk as it would be found if power failed now. This one is left as it is. */
  afterPowerLoss(host = this.host): SimulatedDisk {
    const copy = this.reopened(host);
    for (const { kind, offset, data } of this.vanished || this.unwritable ? [] : this.queue) {
      if (kind === 'flush') break;
      if (kind === 'write') copy.unflushed.push({ offset, data: Buffer.from(data) });
    }
    copy.loseUnflushed();
    return copy;
  }

  /** The offset of each block that has been written. */
  writtenBlocks(): number[] {
    return [...this.blocks.keys()].map((block) => block * blockBytes);
  }

  /** Reads a block behind the pool's back. */
  peek(offset: number): Buffer {
    return this.blocks.get(offset / blockBytes) ?? zeros;
  }

  /** Flips one bit of the byte at `offset`. */
  rot(offset: number): void {
    const block = Math.floor(offset / blockBytes);
    const rotten = Buffer.from(this.blocks.get(block) ?? zeros);
    rotten[offset % blockBytes] ^= 1 << this.random.below(8);
    this.blocks.set(block, rotten);
  }

  /** Writes a block behind the pool's back. */
  poke(offset: number, block: Buffer): void {
    this.blocks.set(offset / blockBytes, block);
  }

  get isHung(): boolean {
    return this.host.clock.now() < this.hungUntilMs;
  }

  get hasHung(): boolean {
    return this.hungUntilMs > -Infinity;
  }

  hang(ms: number): void {
    this.counts.faults++;
    this.hungUntilMs = Math.max(this.hungUntilMs, this.host.clock.now() + ms);
  }

  breakSector(offset: number): void {
    this.badBlocks.add(Math.floor(offset / blockBytes));
  }

  /** Spoils the medium itself, so no power loss undoes it. Rot takes just these bytes, the others whole blocks. */
  spoil(offset: number, bytes: number, how: Spoiling): void {
    const end = Math.min(offset + bytes, this.sizeBytes);
    for (let block = Math.floor(offset / blockBytes); block * blockBytes < end; block++) {
      const start = block * blockBytes;
      if (how === 'rot') this.garble(block, Math.max(offset - start, 0), Math.min(end - start, blockBytes));
      else (how === 'stuck' ? this.stuckBlocks : this.badBlocks).add(block);
    }
  }

  /** Whether a read of the block at `offset` would fail for a bad sector. */
  isUnreadable(offset: number): boolean {
    const block = Math.floor(offset / blockBytes);
    return this.badBlocks.has(block) || this.stuckBlocks.has(block);
  }

  private garble(block: number, from: number, to: number): void {
    const garbage = Buffer.from(this.blocks.get(block) ?? zeros);
    for (let at = from; at < to; at++) garbage[at] ^= 1 + this.random.below(255);
    this.blocks.set(block, garbage);
    if (!this.flushed.has(block)) return;
    this.flushed.set(block, garbage);
    this.unflushed = this.unflushed.map(({ offset, data }) => {
      const at = block * blockBytes - offset;
      if (at < 0 || at >= data.length) return { offset, data };
      return { offset, data: Buffer.concat([data.subarray(0, at), garbage, data.subarray(at + blockBytes)]) };
    });
  }

  private submit(kind: Call['kind'], offset: number, data: Buffer, bytes = data.length): Promise<void> {
    assert(!this.closed, `${this.path} is not used after it is closed`);
    assert(offset % blockBytes === 0 && bytes % blockBytes === 0, 'I/O is in whole blocks');
    assert(offset >= 0 && offset + bytes <= this.sizeBytes, 'I/O stays within the disk');
    return new Promise((resolve, reject) => {
      if (this.queue.push({ kind, offset, data, bytes, resolve, reject }) === 1) this.startNext();
    });
  }

  private startNext(): void {
    const { random } = this;
    const waitMs = random.fraction() * (random.chance(slowCallChance) ? maxSlowCallMs : maxSeekMs);
    const { clock } = this.host;
    clock.after(waitMs + this.delayOf(this.queue[0]) + this.queue[0].data.length / bytesPerMs, () => {
      if (this.hungUntilMs === Infinity) return;
      if (this.isHung) return void clock.after(this.hungUntilMs - clock.now(), () => this.startNext());
      const call = this.queue.shift()!;
      if (this.perform(call)) {
        call.resolve();
      } else {
        this.counts.faults++;
        call.reject(new DozeError('EIO', `cannot ${call.kind} ${this.path}: simulated I/O error`));
      }
      if (this.queue.length > 0) this.startNext();
    });
  }

  private delayOf({ kind, offset, bytes }: Call): number {
    const { read, badSector } = this.delaysMs;
    if (kind !== 'read') return 0;
    for (let at = offset; badSector > 0 && at < offset + bytes; at += blockBytes)
      if (this.isUnreadable(at)) return badSector;
    return read;
  }

  private perform({ kind, offset, data, bytes }: Call): boolean {
    if (kind === 'close') return true;
    this.onCall?.(kind, offset, bytes);
    if (this.vanished) return false;
    if (this.unwritable && kind !== 'read') return false;
    if (kind === 'discard') return this.performDiscard(offset, bytes);
    if (kind === 'read') return this.performRead(offset, data);
    return kind === 'write' ? this.performWrite(offset, Buffer.from(data)) : this.performFlush();
  }

  private performRead(offset: number, into: Buffer): boolean {
    this.counts.reads++;
    for (let at = 0, block = offset / blockBytes; at < into.length; at += blockBytes, block++) {
      if (this.badBlocks.has(block) || this.stuckBlocks.has(block)) return false;
      into.set(this.blocks.get(block) ?? zeros, at);
    }
    return !this.random.chance(this.faults.failedRead);
  }

  private performWrite(offset: number, data: Buffer): boolean {
    const { random, faults } = this;
    this.counts.writes++;
    this.counts.writtenBytes += data.length;
    const failed = random.chance(faults.failedWrite);
    const write = { offset, data: failed ? this.torn({ offset, data }) : data };
    if (random.chance(faults.misdirectedWrite)) {
      this.counts.faults++;
      write.offset = Math.min(random.pick([0, ...this.writtenBlocks()]), this.sizeBytes - data.length);
    }
    this.unflushed.push(write);
    this.store(write);
    this.onWrite?.(offset, data.length);
    return !failed;
  }

  private performDiscard(offset: number, bytes: number): boolean {
    this.counts.discardedBytes += bytes;
    for (let block = offset / blockBytes; block < (offset + bytes) / blockBytes; block++) {
      this.blocks.delete(block);
      this.flushed.delete(block);
    }
    return true;
  }

  private performFlush(): boolean {
    this.counts.flushes++;
    const failed = this.random.chance(this.faults.failedFlush);
    if (failed) this.loseUnflushed();
    this.flushed.clear();
    this.unflushed = [];
    return !failed;
  }

  private store({ offset, data }: Write): void {
    for (let at = 0, block = offset / blockBytes; at < data.length; at += blockBytes, block++) {
      if (!this.flushed.has(block)) this.flushed.set(block, this.blocks.get(block) ?? zeros);
      this.blocks.set(block, data.subarray(at, at + blockBytes));
      this.badBlocks.delete(block);
    }
  }

  /** The write with some of its sectors left as the disk has them. */
  private torn({ offset, data }: Write): Buffer {
    const { random } = this;
    const result = Buffer.from(data);
    const sectors = data.length / sectorBytes;
    const chosen = random.below(sectors);
    const isLost = random.pick<(sector: number) => boolean>([
      (sector) => sector >= chosen,
      (sector) => sector <= chosen,
      (sector) => sector === chosen,
      () => random.chance(0.5),
    ]);
    for (let sector = 0, at = 0; sector < sectors; sector++, at += sectorBytes) {
      const within = at % blockBytes;
      if (isLost(sector)) this.peek(offset + at - within).copy(result, at, within, within + sectorBytes);
    }
    return result;
  }

  private loseUnflushed(): void {
    const { random } = this;
    for (const [block, old] of this.flushed) this.blocks.set(block, old);
    // A sector that is bad now went bad after these writes.
    const badBlocks = new Set(this.badBlocks);
    const keepChance = random.pick([0, 0.5, 0.5, 0.9, 1]);
    for (const write of random.shuffled(this.unflushed)) {
      if (random.chance(keepChance)) this.store(write);
      else if (random.chance(0.5)) this.store({ offset: write.offset, data: this.torn(write) });
    }
    this.badBlocks = badBlocks;
    this.flushed.clear();
    this.unflushed = [];
  }
}
