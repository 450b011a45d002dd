// The index's part of a checkpoint: merges the frozen changes into a new tree, and moves the nodes that should move.
import type { Anchor } from '../../layout/format/anchor.js';
import type { Pointer } from '../../layout/format/pointer.js';
import type { Chain, Place } from '../../layout/pool/chain.js';
import type { CommittedIndex } from '../index/committed-index.js';
import type { Delta } from '../index/delta.js';
import { mergeTree } from '../index/tree-merge.js';
import type { Budget } from '../space/budget.js';
import type { IndexTable } from './index-table.js';
import { findNodes, planIndexMove, type IndexMove, type IndexPlan } from './node-compaction.js';
import type { NodeWriter } from './node-writer.js';

export interface WrittenTree extends Pick<Anchor, 'root' | 'indexSegments'> {
  readonly pages: Pointer[];
  readonly retired: Pointer[];
}

export class TreeWriter {
  constructor(
    private readonly chain: Chain,
    private readonly index: CommittedIndex,
    private readonly budget: Budget,
    private readonly table: IndexTable,
    private readonly writer: NodeWriter,
  ) {}

  /** Call before the freeze, and `end` in any case. */
  async plan(move: IndexMove): Promise<IndexPlan> {
    const { chain, index, budget, table } = this;
    this.leaveSegmentIf(({ link, area }) => !link.whole || link.isGivingUp(area) || move.from?.(link, area) === true);
    const plan = await planIndexMove(
      chain,
      budget,
      (segments) => findNodes(chain, index.tree, table.pages, segments),
      move,
    );
    budget.holdForMove(plan.bytes);
    return plan;
  }

  /** Settles once the new nodes are durable. */
  async write(changes: Delta, moving: IndexPlan): Promise<WrittenTree> {
    const { writer } = this;
    const { head } = this.chain;
    this.leaveSegmentIf(({ link }) => link !== head && head.areas.freeSegments > 0);
    const { values } = changes;
    const extra = [...new Set(moving.keys)].filter((key) => !values.has(key));
    const keys = extra.length > 0 ? [...changes.keys, ...extra].sort() : changes.keys;
    writer.fillFirst(moving.gaps);
    const root = await mergeTree(this.index.tree.root, { keys, values }, writer);
    const indexSegments = await this.table.save(writer);
    return { root, indexSegments, pages: this.table.pages, retired: await writer.finish() };
  }

  /** The tree has been anchored. */
  adopt({ root, retired }: WrittenTree): void {
    this.table.noteAnchored();
    this.index.thaw(root, retired);
  }

  end(): void {
    this.budget.holdForMove(0);
  }

  private leaveSegmentIf(unwanted: (place: Place) => boolean): void {
    if (this.writer.place && unwanted(this.writer.place)) this.writer.closeSegment();
  }
}
