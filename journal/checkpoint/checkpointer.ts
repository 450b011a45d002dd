// Takes checkpoints, one at a time, beside the callers' work: freezes the state, writes it as a tree, anchors that,
// and only then frees space. It starts one whenever replay or memory would pass their bounds (invariant 5).
import type { Anchors } from '../../layout/array/anchors.js';
import { Announcement } from '../../layout/base/announcement.js';
import { assert } from '../../layout/base/errors.js';
import { Signal } from '../../layout/base/signal.js';
import type { Anchor } from '../../layout/format/anchor.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Link } from '../../layout/pool/link.js';
import { Wait } from '../api/attempt.js';
import type { JournalOptions } from '../api/options.js';
import type { Committer } from '../commit/committer.js';
import type { CommittedIndex } from '../index/committed-index.js';
import { LostNodeError } from '../index/node-cache.js';
import type { Delta } from '../index/delta.js';
import type { Doomed, Reuse } from '../space/reuse.js';
import type { SpareIndex, SpareWish } from '../spare/spare-index.js';
import type { IndexMove, IndexPlan } from './node-compaction.js';
import type { TreeWriter } from './tree-writer.js';

/** These bound what recovery reads, and keeps in memory. Callers wait at twice as much. */
const replayBytes = 192 << 20;
const replayMetadataBytes = 16 << 20;
const maxLoad = 2;
const changedBytesPerEntry = 128;

export interface CheckpointPlan extends IndexMove {
  /** The head, the links or their members are new. No record is written until the anchor and the spare say so too. */
  readonly isRearranged?: boolean;
  /** Makes that change, as the state is frozen. */
  readonly change?: () => void;
  /** The last before unmounting. */
  readonly final?: boolean;
  readonly spare?: SpareWish;
  /** Asked as the state is frozen: what the landing link still holds cannot be read. */
  readonly isEmptied?: () => boolean;
  /** These get the anchor too. */
  readonly hosts?: readonly Link[];
}

interface Frozen {
  readonly changes: Delta;
  readonly anchor: Anchor;
  readonly formerHead: Link;
  readonly doomed: Doomed;
  readonly isWhole: boolean;
  readonly recordsWritten: Promise<void>;
}

export class Checkpointer {
  readonly anchored = new Announcement();
  count = 0;
  entriesWritten = 0;

  /** Checkpoints that are running or queued. */
  private active = 0;
  private lastFrozen = 0;
  private queue: Promise<unknown> = Promise.resolve();
  private requested: Promise<void> | undefined;
  private compacting: Promise<void> | undefined;
  private readonly froze = new Signal();

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly committer: Committer,
    private readonly index: CommittedIndex,
    private readonly trees: TreeWriter,
    private readonly reuse: Reuse,
    private readonly anchors: Anchors,
    private readonly spare: SpareIndex,
    private readonly options: Pick<JournalOptions, 'checkpointEntries'>,
  ) {
    lifecycle.chain.failed.listen((failure) => this.froze.fail(failure));
    lifecycle.activity.changed.listen(() => this.pokeIfDue());
    committer.stalled.listen(() => void this.request().catch(() => committer.nudge()));
  }

  get busy(): boolean {
    return this.active > 0;
  }

  /** Settles when those that are running or queued now have ended, however they end. */
  get queued(): Promise<unknown> {
    return this.queue;
  }

  /** The landing device cannot be emptied, or its index not read. Freeing room would cost the last whole state, so it waits for a need. */
  get shunsRefresh(): boolean {
    const { landingTrouble, note, hasMetLostNode } = this.spare;
    return hasMetLostNode || (landingTrouble !== undefined && note?.isPartial === false);
  }

  /** Of the last checkpoint whose state has been fixed. */
  get frozenGeneration(): number {
    return Math.max(this.lastFrozen, this.anchors.inForce.generation);
  }

  /** Call before the head, or any place of the spare, is left. A spare that cannot follow may be all that is left of some names. */
  async requireSpareFollows(): Promise<void> {
    const { spare } = this;
    if (!spare.isWanted || !spare.note) return;
    if (spare.note.behind || this.backlogEntries > 0) await this.run({ spare: 'now' });
    if (spare.hasMetLostNode) throw new LostNodeError(this.lifecycle.chain.head.name);
  }

  get epoch(): number {
    return this.anchors.inForce.epoch;
  }

  get backlogEntries(): number {
    return this.index.changedEntries;
  }

  /** The state on disk needs records to be complete. */
  get behind(): boolean {
    const { committer, index } = this;
    return index.changedEntries > 0 || committer.position.sequence > this.anchors.inForce.sequence;
  }

  /** Settles after a checkpoint that froze its state after this call. */
  request(): Promise<void> {
    return (this.requested ??= this.enqueue({}, () => (this.requested = undefined)));
  }

  /** Joins or starts one that wins back the dead space among the index's nodes. */
  compact(): Promise<void> {
    return (this.compacting ??= this.run({ pressed: true, spare: 'frees' }).finally(
      () => (this.compacting = undefined),
    ));
  }

  run(plan: CheckpointPlan): Promise<void> {
    return this.enqueue(plan, () => {});
  }

  /** Starts one unless one is on its way. A failure fails the pool, which reports it. */
  poke(): void {
    if (!this.busy && !this.lifecycle.stopping) this.request().catch(() => {});
  }

  private pokeIfDue(): void {
    if (!this.busy && this.load() >= 1) this.poke();
  }

  /** Throws a Wait while checkpoints are far behind. */
  requireRoom(): void {
    if (this.load() >= maxLoad) throw new Wait(Promise.race([this.froze.next(), this.request()]));
  }

  private load(): number {
    const { index, committer, options } = this;
    return Math.max(
      index.recent.values.size / options.checkpointEntries,
      index.recent.bytes / (options.checkpointEntries * changedBytesPerEntry),
      committer.position.replay.bytes / replayBytes,
      committer.position.replay.metadataBytes / replayMetadataBytes,
    );
  }

  private enqueue(plan: CheckpointPlan, onFreeze: () => void): Promise<void> {
    this.active++;
    const done = this.queue.then(() => this.checkpoint(plan, onFreeze));
    this.queue = done.catch(() => {});
    return this.lifecycle.track(done);
  }

  private async checkpoint(plan: CheckpointPlan, onFreeze: () => void): Promise<void> {
    const ended = new Signal();
    try {
      this.lifecycle.requireWritable();
    } catch (error) {
      onFreeze();
      this.active--;
      throw error;
    }
    try {
      const moving = await this.trees.plan(plan);
      this.lifecycle.chain.throwIfFailed();
      let frozen!: Frozen;
      const froze = this.froze.next();
      this.committer.freezeAtNextRecord({
        exclusive: plan.isRearranged === true || plan.final === true,
        now: (written) => {
          onFreeze();
          frozen = this.freeze(plan, written);
          this.froze.fire();
          return ended.next();
        },
      });
      await froze;
      await this.write(frozen, moving, plan);
      ended.fire();
    } catch (error) {
      const failure = this.lifecycle.fail(error);
      ended.fail(failure);
      throw failure;
    } finally {
      this.trees.end();
      this.active--;
      this.committer.nudge();
    }
    this.pokeIfDue();
  }

  private freeze(plan: CheckpointPlan, recordsWritten: Promise<void>): Frozen {
    const { index, committer } = this;
    const { chain } = this.lifecycle;
    const { inForce } = this.anchors;
    const formerHead = chain.head;
    plan.change?.();
    const doomed = this.reuse.freeze(index.recent);
    assert(!committer.dirty, 'a checkpoint freezes between two records');
    const anchor = {
      ...inForce,
      ...committer.position.freeze(),
      generation: inForce.generation + 1,
      clean: plan.final === true,
      head: chain.head.number,
      links: chain.links.map((link) => link.shape),
    };
    this.lastFrozen = anchor.generation;
    const isWhole = !chain.landing?.areas.dataBytes || plan.isEmptied?.() === true;
    return { changes: index.freeze(), anchor, formerHead, doomed, isWhole, recordsWritten };
  }

  private async write(
    { changes, anchor, formerHead, doomed, isWhole, recordsWritten }: Frozen,
    moving: IndexPlan,
    plan: CheckpointPlan,
  ): Promise<void> {
    const { chain } = this.lifecycle;
    const tree = await this.trees.write(changes, moving);
    await recordsWritten;
    const { root, indexSegments, retired } = tree;

    const spare = await this.spare.advance({
      ...tree,
      generation: anchor.generation,
      doomed,
      isWhole,
      differs: changes.values.size + retired.length > 0,
      isRearranged: plan.isRearranged === true,
      hasNewHead: formerHead !== chain.head,
      wish: plan.spare,
    });
    await chain.stampWritten(anchor.clean);
    const isOther = (link: Link): boolean => link !== chain.head && link.whole && chain.links.includes(link);
    const others = [
      ...(formerHead === chain.head ? [] : [formerHead]),
      ...spare.hosts,
      ...(plan.hosts ?? []).filter(isOther),
    ];
    await this.anchors.replace({ ...anchor, root, indexSegments, spare: spare.note }, others);

    this.count++;
    this.entriesWritten += changes.values.size;
    this.trees.adopt(tree);
    spare.adopt();
    this.reuse.release(doomed);
    this.anchored.make();
  }
}
