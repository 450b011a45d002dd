// Leaves the disks as an unmount would, and the pool open for reading.
import type { DiskArray } from '../../layout/array/disk-array.js';
import type { Catalogues } from '../catalogue/catalogues.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import type { Committer } from '../commit/committer.js';
import type { Writeback } from '../data/writeback.js';
import type { Discarder } from '../upkeep/discarder.js';
import type { Timers } from '../upkeep/timers.js';

export class Shutdown {
  constructor(
    private readonly array: DiskArray,
    private readonly timers: Timers,
    private readonly writeback: Writeback,
    private readonly committer: Committer,
    private readonly checkpointer: Checkpointer,
    private readonly catalogues: Catalogues,
    private readonly discarder: Discarder,
  ) {}

  /** Callers must have stopped changing the pool. Rejects if something was lost. */
  async stopWriting(): Promise<void> {
    const { array, writeback } = this;
    const { lifecycle, chain } = array;
    this.timers.stop();
    try {
      while (chain.writable && writeback.busy) await writeback.storeAll();
      await this.committer.flush();
      await lifecycle.beginClosing();
      // So that each knows by itself that its catalogue lacks files.
      const hosts = this.catalogues.dueLinks;
      if (chain.writable) await this.checkpointer.run({ final: true, spare: 'if whole', hosts });
      if (chain.writable) await array.finish();
      await this.discarder.discardFreed();
      chain.throwIfFailed();
    } finally {
      chain.stopWriting();
      await lifecycle.beginClosing();
      for (const column of chain.links.flatMap(({ columns }) => columns)) await column.untilLabelled();
    }
  }
}
