// Remembers who has asked for what lately, so that a spin-up can be put down to a process.

import { Ino } from '../base/types.js';
import { ProcessName, processOf } from './kernel/credentials.js';

const rememberedRequests = 256;
/** A head sleeps only after a longer pause, so the first change after one is what wakes it. */
const pauseMs = 1000;
/** A change has reached the disks by then, unless `commit` is long. */
const changeLastsMs = 60_000;

export interface Asker {
  readonly ino: Ino;
  readonly process: ProcessName | undefined;
}

export type Effect = 'changes data' | 'changes names';

export class Requesters {
  private readonly inos = new Float64Array(rememberedRequests);
  private readonly threads = new Uint32Array(rememberedRequests);
  private next = 0;
  private readonly lastChange = { ino: 0 as Ino, thread: 0, atMs: -Infinity };
  /** Its process is looked up at once, since it may have ended when its data is written. */
  private firstChange: (Asker & { thread: number; effect: Effect; atMs: number }) | undefined;

  note(ino: Ino, thread: number, effect: Effect | undefined): void {
    // The kernel's own requests have none.
    if (thread === 0) return;
    this.next = (this.next + 1) % rememberedRequests;
    this.inos[this.next] = ino;
    this.threads[this.next] = thread;
    if (!effect) return;
    const { lastChange, firstChange } = this;
    const atMs = performance.now();
    if (atMs - lastChange.atMs >= pauseMs) this.firstChange = { ino, thread, effect, atMs, process: processOf(thread) };
    // The file says more than the directory that it was made in.
    else if (effect === 'changes data' && firstChange?.effect === 'changes names' && firstChange.thread === thread)
      this.firstChange = { ...firstChange, ino, effect };
    lastChange.ino = ino;
    lastChange.thread = thread;
    lastChange.atMs = atMs;
  }

  /** The latest request, or the latest about this inode. */
  reader(ino?: Ino): Asker | undefined {
    for (let back = 0; back < rememberedRequests; back++) {
      const at = (this.next - back + rememberedRequests) % rememberedRequests;
      if (this.threads[at] !== 0 && (ino === undefined || this.inos[at] === ino))
        return { ino: this.inos[at] as Ino, process: processOf(this.threads[at]) };
    }
    return undefined;
  }

  get writer(): Asker | undefined {
    const { firstChange, lastChange } = this;
    const isRecent = ({ atMs }: { atMs: number }): boolean => performance.now() - atMs < changeLastsMs;
    if (firstChange && isRecent(firstChange)) return firstChange;
    return isRecent(lastChange) ? { ino: lastChange.ino, process: processOf(lastChange.thread) } : undefined;
  }
}
