// The kernel keeps no page that was written in part, so it asks for each again, one by one. This hands them over when
// the file is closed, while their bytes are still in our memory.
// Storing a page takes its lock. With no handle open there is no read or write that could hold that and wait for us.
import { ceilToPage, floorToPage } from '../../base/page-ranges.js';
import type { Ino } from '../../base/types.js';
import type { FileSystem } from '../../filesystem.js';
import { maxStoredBytes, type KernelCache } from './kernel-cache.js';

interface OpenInode {
  handles: number;
  /** The pages written in part lie between these. */
  from: number;
  to: number;
}

export class PartialPages {
  private readonly open = new Map<Ino, OpenInode>();

  constructor(
    private readonly fs: FileSystem,
    private readonly cache: KernelCache,
    /** Before Linux 6.11, the rest of a stored last page is left as it was in memory. */
    private readonly isSafe: boolean,
  ) {}

  opened(ino: Ino): void {
    const inode = this.open.get(ino);
    if (inode) inode.handles++;
    else this.open.set(ino, { handles: 1, from: Infinity, to: 0 });
  }

  /** For a write through the kernel's cache. */
  written(ino: Ino, from: number, to: number): void {
    const inode = this.open.get(ino);
    const [first, last] = [floorToPage(from) < from ? from : to, floorToPage(to) < to ? to : from];
    if (!inode || floorToPage(first) === first) return;
    inode.from = Math.min(inode.from, floorToPage(first));
    inode.to = Math.max(inode.to, ceilToPage(last));
  }

  released(ino: Ino): void {
    const inode = this.open.get(ino);
    if (!inode || --inode.handles > 0) return;
    this.open.delete(ino);
    if (!this.isSafe || inode.to === 0) return;
    const from = inode.to - inode.from <= maxStoredBytes ? inode.from : floorToPage(inode.to - 1);
    this.cache.store(ino, from, inode.to - from, (into) => this.fs.offerForCache(ino, from, into));
  }
}
