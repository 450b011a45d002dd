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
    if (this.idleBytes + buffer.length > this.maxIdleBytes || condemned.has(buffer.buffer)) return;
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
