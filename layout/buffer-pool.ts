// Reuses I/O buffers, since mapping fresh memory costs more than filling it. `take` never waits,
// so requests that are stuck on one disk cannot starve the others.
import { blockBytes } from './disk.js';
import type { Host } from './host.js';

const maxIdleBytes = 24 << 20;

export class BufferPool {
  private readonly idle = new Map<number, Buffer[]>();
  private idleBytes = 0;

  constructor(private readonly host: Host) {}

  /** At least `bytes` long, with old contents. */
  take(bytes: number): Buffer {
    const size = Math.max(blockBytes, 2 ** (32 - Math.clz32(bytes - 1)));
    const buffer = this.idle.get(size)?.pop();
    if (!buffer) return this.host.allocate(size);
    this.idleBytes -= size;
    return buffer;
  }

  give(buffer: Buffer): void {
    if (this.idleBytes + buffer.length > maxIdleBytes) return;
    this.idleBytes += buffer.length;
    const sameSize = this.idle.get(buffer.length);
    if (sameSize) sameSize.push(buffer);
    else this.idle.set(buffer.length, [buffer]);
  }

  /** Lends a buffer of exactly `bytes`. */
  async lend<T>(bytes: number, use: (buffer: Buffer) => Promise<T>): Promise<T> {
    const buffer = this.take(bytes);
    try {
      return await use(buffer.subarray(0, bytes));
    } finally {
      this.give(buffer);
    }
  }
}
