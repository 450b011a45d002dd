// Writes the changed index as a new tree and anchors it, beside the callers' work, one checkpoint at a time.
// Space that was dead when the state was frozen is given back only when both ends of the head have the new anchor.
import { Use, type Log } from '../../layout/pool/areas.js';
import type { Place } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import { writeAnchor, type Anchor } from '../format/anchor.js';
import { Wait } from '../api/attempt.js';
import type { Delta } from '../index/delta.js';
import type { Engine } from '../engine.js';
import { planIndexMove, type IndexMove, type IndexPlan } from './node-compaction.js';
import { IndexTable } from './index-table.js';
import { NodeWriter } from './node-writer.js';
import type { Sequence } from '../format/record.js';
import { Signal } from '../base/signal.js';
import { mergeTree } from '../index/tree-merge.js';

/** These bound what recovery reads, and keeps in memory. Callers wait at twice as much. */
const replayBytes = 192 << 20;
const replayMetadataBytes = 16 << 20;
const changedBytesPerEntry = 128;

export interface CheckpointPlan extends IndexMove {
  /** Changes the head or the links as the state is frozen. No record is written until the anchor says so too. */
  readonly rearrange?: () => void;
  /** The last before unmounting. */
  readonly final?: boolean;
}

interface Frozen {
  readonly changes: Delta;
  readonly anchor: Anchor;
  readonly formerHead: Link;
  readonly deadSegments: Place[];
  readonly deadLogs: Log[];
  readonly recordsWritten: Promise<void>;
}

export class Checkpointer {
  count = 0;
  entriesWritten = 0;
  /** What the checkpoint under way may write for nodes that have not changed. */
  movingBytes = 0;
  readonly table: IndexTable;

  /** Checkpoints that are running or queued. */
  private active = 0;
  private queue: Promise<unknown> = Promise.resolve();
  private requested: Promise<void> | undefined;
  private compacting: Promise<void> | undefined;
  private readonly writer: NodeWriter;
  private readonly froze = new Signal();

  constructor(
    private readonly engine: Engine,
    /** The one in force. */
    public anchor: Anchor,
  ) {
    this.writer = new NodeWriter(engine);
    this.table = new IndexTable(engine);
  }

  get busy(): boolean {
    return this.active > 0;
  }

  /** Settles when those that are running or queued now have ended, however they end. */
  get queued(): Promise<unknown> {
    return this.queue;
  }

  /** The state on disk needs records to be complete. */
  get behind(): boolean {
    const { committer, index } = this.engine;
    return index.changedEntries > 0 || committer.sequence > this.anchor.sequence;
  }

  /** Settles after a checkpoint that froze its state after this call. */
  request(): Promise<void> {
    return (this.requested ??= this.enqueue({}, () => (this.requested = undefined)));
  }

  /** Joins or starts one that wins back the dead space among the index's nodes. */
  compact(): Promise<void> {
    return (this.compacting ??= this.run({ pressed: true }).finally(() => (this.compacting = undefined)));
  }

  run(plan: CheckpointPlan): Promise<void> {
    return this.enqueue(plan, () => {});
  }

  /** Starts one unless one is on its way. A failure fails the pool, which reports it. */
  poke(): void {
    if (!this.busy && !this.engine.stopping) this.request().catch(() => {});
  }

  pokeIfDue(): void {
    if (!this.busy && this.load() >= 1) this.poke();
  }

  /** Throws a Wait while checkpoints are far behind. */
  requireRoom(): void {
    if (this.load() >= 2) throw new Wait(Promise.race([this.froze.next(), this.request()]));
  }

  abort(failure: Error): void {
    this.froze.fail(failure);
  }

  private load(): number {
    const { index, committer, options } = this.engine;
    return Math.max(
      index.recent.values.size / options.checkpointEntries,
      index.recent.bytes / (options.checkpointEntries * changedBytesPerEntry),
      committer.replay.bytes / replayBytes,
      committer.replay.metadataBytes / replayMetadataBytes,
    );
  }

  private enqueue(plan: CheckpointPlan, onFreeze: () => void): Promise<void> {
    this.active++;
    const done = this.queue.then(() => this.checkpoint(plan, onFreeze));
    this.queue = done.catch(() => {});
    return this.engine.track(done);
  }

  private async checkpoint(plan: CheckpointPlan, onFreeze: () => void): Promise<void> {
    const { engine } = this;
    const ended = new Signal();
    try {
      engine.budget.requireWritable();
    } catch (error) {
      onFreeze();
      this.active--;
      throw error;
    }
    try {
      this.leaveSegmentIf((link) => link.leaving || plan.from?.(link) === true);
      const moving = await planIndexMove(engine, plan);
      this.movingBytes = moving.bytes;
      engine.chain.throwIfFailed();
      let frozen!: Frozen;
      const froze = this.froze.next();
      engine.committer.cutAt({
        exclusive: plan.rearrange !== undefined || plan.final === true,
        cut: (written) => {
          onFreeze();
          frozen = this.freeze(plan, written);
          this.froze.fire();
          return ended.next();
        },
      });
      await froze;
      await this.write(frozen, moving);
      ended.fire();
    } catch (error) {
      const failure = engine.fail(error);
      ended.fail(failure);
      throw failure;
    } finally {
      this.movingBytes = 0;
      this.active--;
      engine.committer.nudge();
    }
    this.pokeIfDue();
  }

  private leaveSegmentIf(unwanted: (link: Link) => boolean): void {
    if (this.writer.link && unwanted(this.writer.link)) this.writer.closeSegment();
  }

  private freeze(plan: CheckpointPlan, recordsWritten: Promise<void>): Frozen {
    const { chain, committer, index, usage, logs, epoch, nextId } = this.engine;
    const formerHead = chain.head;
    plan.rearrange?.();
    const deadLogs = logs.beginResets();
    usage.save(index.recent);
    committer.replay.bytes = committer.replay.metadataBytes = 0;
    committer.unconfirmed = false;
    const anchor = {
      ...this.anchor,
      generation: this.anchor.generation + 1,
      epoch,
      epochStart: (committer.sequence + 1) as Sequence,
      clean: plan.final === true,
      sequence: committer.sequence,
      lastMac: committer.lastMac,
      nextId,
      head: chain.head.number,
      links: chain.links,
    };
    const deadSegments = this.deadSegments(Use.data);
    return { changes: index.freeze(), anchor, formerHead, deadSegments, deadLogs, recordsWritten };
  }

  private async write(frozen: Frozen, moving: IndexPlan): Promise<void> {
    const { chain, index, envelopes, budget } = this.engine;
    const { head } = chain;
    this.leaveSegmentIf((link) => link !== head && head.areas.freeSegments > 0);
    const { runs, values } = frozen.changes;
    const extra = [...new Set(moving.keys)].filter((key) => !values.has(key));
    const keys = extra.length > 0 ? [...runs.flat(), ...extra].sort() : runs.flat();
    this.writer.fillFirst(moving.gaps);
    const root = await mergeTree(index.tree.root, { keys, values }, this.writer);
    const indexSegments = await this.table.save(this.writer);
    const retired = await this.writer.finish();
    await frozen.recordsWritten;
    await chain.stampWritten(frozen.anchor.clean);

    const anchor = { ...frozen.anchor, root, indexSegments, ...chain.seating };
    await writeAnchor(anchor, head, 0, chain, envelopes);
    if (frozen.formerHead !== head) await writeAnchor(anchor, frozen.formerHead, 0, chain, envelopes);

    this.anchor = anchor;
    this.count++;
    this.entriesWritten += values.size;
    this.table.noteAnchored();
    index.tree.root = root;
    index.frozen = undefined;
    for (const pointer of retired) index.tree.nodes.drop(pointer);
    for (const { link, area } of [...frozen.deadSegments, ...this.deadSegments(Use.index)]) link.areas.release(area);
    for (const log of frozen.deadLogs) Object.assign(log, { cursor: 0, resetting: false });
    budget.noteCheckpoint();
    this.engine.discarder.noteFreed();
  }

  private deadSegments(use: Use): Place[] {
    return this.engine.chain.links.flatMap((link) => link.areas.dead(use).map((area) => ({ link, area })));
  }
}
