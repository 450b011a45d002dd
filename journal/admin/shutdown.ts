// Leaves the disks as an unmount would, and the pool open for reading.
import type { Protection } from '../../layout/parity/protection.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import type { Witnesses } from '../checkpoint/witnesses.js';
import type { Committer } from '../commit/committer.js';
import type { Writeback } from '../data/writeback.js';
import type { Discarder } from '../upkeep/discarder.js';
import type { Timers } from '../upkeep/timers.js';

export class Shutdown {
  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly timers: Timers,
    private readonly writeback: Writeback,
    private readonly committer: Committer,
    private readonly checkpointer: Checkpointer,
    private readonly discarder: Discarder,
    private readonly protection: Protection,
    private readonly witnesses: Witnesses,
  ) {}

  /** Callers must have stopped changing the pool. Rejects if something was lost. */
  async stopWriting(): Promise<void> {
    const { lifecycle, writeback } = this;
    const { chain } = lifecycle;
    this.timers.stop();
    try {
      while (chain.writable && writeback.busy) await writeback.storeAll();
      await this.committer.flush();
      await lifecycle.beginClosing();
      if (chain.writable) await this.checkpointer.run({ final: true, spare: 'now' });
      // A batch after the last shows that the last was whole.
      if (chain.writable) {
        await this.protection.use(async ({ log, link }) => {
          await log.sync();
          await log.writeEcho();
          await log.underWay;
          await link.flush('caller');
        });
      }
      if (chain.writable) await this.witnesses.tellLast();
      await this.discarder.discardFreed();
      chain.throwIfFailed();
    } finally {
      chain.stopWriting();
      await lifecycle.beginClosing();
    }
  }
}
