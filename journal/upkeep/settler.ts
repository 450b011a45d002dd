// Finishes all that is pending, so that the index and the budget's figures are exact.
import type { Checkpointer, CheckpointPlan } from '../checkpoint/checkpointer.js';
import type { Committer } from '../commit/committer.js';
import type { Settling } from '../data/admission.js';
import type { Client } from '../data/client.js';
import type { Cuts } from '../data/cuts.js';
import type { SnapshotTable } from '../data/snapshot-table.js';
import type { Reaper } from '../history/reaper.js';
import type { Writeback } from '../data/writeback.js';
import type { StuckSegments } from '../mover/stuck-segments.js';

export class Settler implements Settling {
  constructor(
    private readonly client: Client,
    private readonly cuts: Cuts,
    private readonly writeback: Writeback,
    private readonly committer: Committer,
    private readonly checkpointer: Checkpointer,
    private readonly stuck: StuckSegments,
    private readonly snapshots: SnapshotTable,
    private readonly reaper: Reaper,
  ) {}

  get mayHideRoom(): boolean {
    return (
      this.cuts.ranges.size > 0 ||
      this.snapshots.dying !== undefined ||
      this.client.owner.deleting() !== undefined ||
      this.stuck.mayRetry
    );
  }

  async settle(): Promise<void> {
    if (this.stuck.mayRetry) await this.stuck.retry();
    await this.client.owner.deleting();
    await this.cuts.finish();
    await this.reaper.finish();
    await this.writeback.storeAll();
    if (this.checkpointer.backlogEntries > 0) await this.checkpointer.request();
  }

  /** Makes what has been written so far durable, with all cuts done. */
  async commit(): Promise<void> {
    await this.writeback.storeAll();
    await this.cuts.finish();
    await this.reaper.finish();
    await this.committer.flush();
  }

  /** Leaves the callers' buffered data alone. */
  checkpointAsItIs(): Promise<void> {
    return this.checkpointer.request();
  }

  /** `commit`, in a checkpoint. */
  async checkpoint(plan: CheckpointPlan = {}): Promise<void> {
    await this.commit();
    await this.checkpointer.run(plan);
  }

  requireSpareFollows(): Promise<void> {
    return this.checkpointer.requireSpareFollows();
  }
}
