// Starts a large file on a disk where it will probably fit. Its size is guessed from the latest large files, unless the
// writer has set it.
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import { unlessWaiting } from '../api/attempt.js';
import type { Id } from '../api/keys.js';
import type { Client } from '../data/client.js';
import type { Allocator } from '../space/allocator.js';
import type { HeadRotation } from './head-rotation.js';

const largeBytes = 1 << 20;
const rememberedFiles = 16;
/** A guess leaves no more of a disk unused than this, until the others are as full. */
const guessShare = 1 / 4;

export class LargeFiles {
  private readonly sizes = new Map<Id, number>();

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly client: Client,
    private readonly allocator: Allocator,
    private readonly rotation: HeadRotation,
  ) {
    lifecycle.activity.stored.listen((list, bytes) => {
      const known = this.sizes.get(list as Id);
      if (known !== undefined) this.sizes.set(list as Id, known + bytes);
    });
  }

  /** So many of its bytes are about to be written. */
  noteBegun(list: Id, bytes: number): void {
    const { sizes, allocator } = this;
    const { chain } = this.lifecycle;
    if (bytes < largeBytes || sizes.has(list) || chain.landing) return;
    const guess = Math.min(Math.max(0, ...sizes.values()), guessShare * chain.head.geometry.segmentsBytes);
    if (sizes.set(list, 0).size > rememberedFiles) sizes.delete(sizes.keys().next().value as Id);
    const setBytes = unlessWaiting(() => this.client.owner.sizeOf(list)) ?? 0;
    if (!allocator.heads.passOver(Math.max(bytes, setBytes || guess))) return;
    allocator.bulk.close();
    this.rotation.resume();
  }
}
