// Reuses I/O buffers, since mapping fresh memory costs more than filling it. `take` never waits,
// so requests that are stuck on one disk cannot starve the others.
import type { Host } from '../base/host.js';
import { blockBytes } from './disk.js';

const minCarvedBytes = 256 << 10;

/** Buffers of one size. Large ones share a huge page, which is quicker to touch and to transfer. */
export function allocateSome(host: Host, bytes: number): Buffer[] {
  const { hugePageBytes = 0 } = host;
  if (bytes < minCarvedBytes || bytes >= hugePageBytes) return [host.allocate(bytes)];
  const page = host.allocate(hugePageBytes);
  return Array.from({ length: hugePageBytes / bytes }, (_, nth) => page.subarray(nth * bytes, (nth + 1) * bytes));
}

const condemned = new WeakSet<ArrayBufferLike>();

/** Keeps a buffer from being used again, since a disk that stopped answering may yet read or fill it. */
export const condemn = (buffer: Buffer): void => void condemned.add(buffer.buffer);

export class BufferPool {
  /** By size. The size that was given back longest ago comes first. */
  private readonly idle = new Map<number, Buffer[]>();
  private idleBytes = 0;
  maxIdleBytes = 24 << 20;

  constructor(private readonly host: Host) {}

  /** At least `bytes` long, with old contents. */
  take(bytes: number): Buffer {
    const size = Math.max(blockBytes, 2 ** (32 - Math.clz32(bytes - 1)));
    const buffer = this.idle.get(size)?.pop();
    if (buffer) {
      this.idleBytes -= size;
      return buffer;
    }
    const [fresh, ...more] = allocateSome(this.host, size);
    for (const spare of more) this.give(spare);
    return fresh;
  }

  give(buffer: Buffer): void {
    if (condemned.has(buffer.buffer)) return;
    const sameSize = this.idle.get(buffer.length) ?? [];
    sameSize.push(buffer);
    this.idle.delete(buffer.length);
    this.idle.set(buffer.length, sameSize);
    this.idleBytes += buffer.length;
    // Otherwise what a burst has left would make every later buffer a fresh one.
    for (const buffers of this.idleBytes > this.maxIdleBytes ? this.idle.values() : []) {
      while (this.idleBytes > this.maxIdleBytes && buffers.length > 0) this.idleBytes -= buffers.pop()!.length;
    }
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
