// Gets a pool open although index nodes have no good copy.
// - An interior node is rebuilt from its children where that can be proved right, which loses nothing.
// - Nothing is given up without `acceptLoss`. If the journal's own tables are hit, the pool opens read-only.
// - With it, an empty node stands in for each lost one until one checkpoint drops them all, with the usage counted
//   afresh and the loss on record. No commit record comes before that checkpoint, so a crash leaves all or nothing.
import { problem, Refusal, remedy } from '../../layout/base/problem.js';
import type { Anchor } from '../../layout/format/anchor.js';
import type { Envelopes } from '../../layout/format/envelope.js';
import { offsetOf } from '../../layout/format/geometry.js';
import { Use } from '../../layout/pool/areas.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Link } from '../../layout/pool/link.js';
import { attempt } from '../api/attempt.js';
import { firstJournalKind, keyOf, rootId, tablesId, type KeyRange } from '../api/keys.js';
import type { JournalOptions } from '../api/options.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import type { IndexTable } from '../checkpoint/index-table.js';
import { Node } from '../format/node.js';
import type { CommittedIndex } from '../index/committed-index.js';
import { extentsBetween } from '../index/extent-scan.js';
import { LostNodeError } from '../index/node-cache.js';
import { allKeys, surveyIndex, type LostNode, type Survey } from '../index/survey.js';
import type { LogTable } from '../space/log-table.js';
import { usageKeyOf, type Usage } from '../space/usage.js';
import { LogProbe } from './log-probe.js';
import { recordedLoss, recordLoss } from './loss.js';
import { rebuildNodes } from './node-rebuild.js';
import { follows } from './replay.js';

/** The usage, the cuts and the losses, which every mount reads. */
const tableKeys: KeyRange = { from: keyOf(tablesId, firstJournalKind), to: keyOf(rootId, 0) };
/** Even a disk that fails every other read then loses only one node in 2^32 by chance. */
const triesBeforeGivingUp = 16;

export class IndexRepair {
  private found: Survey = { lost: [], reachedBytes: new Map() };
  private readonly rebuilt: LostNode[] = [];

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly index: CommittedIndex,
    private readonly table: IndexTable,
    private readonly usage: Usage,
    private readonly checkpointer: Checkpointer,
    private readonly options: Pick<JournalOptions, 'acceptLoss'>,
  ) {}

  /** Those that this mount has found lost. */
  get lostKeys(): readonly KeyRange[] {
    return this.found.lost;
  }

  /** Call before anything reads the index. Until `finish`, what lay under a lost node reads as absent. */
  async survey(): Promise<void> {
    const { index, options } = this;
    const { chain } = this.lifecycle;
    const { nodes } = index.tree;
    const accepted = options.acceptLoss && chain.writable;
    if (accepted) nodes.readTries = triesBeforeGivingUp;
    this.found = await this.surveyOf(accepted ? allKeys : tableKeys);
    if (this.found.lost.some(({ pointer }) => pointer.level > 0)) {
      if (!accepted) this.found = await this.surveyOf(allKeys);
      await this.rebuild();
    }
    const { lost } = this.found;
    if (accepted) for (const link of new Set(lost.map((node) => this.linkOf(node)))) await this.requireAnswer(link);
    else if (lost.length > 0) {
      this.lifecycle.stayReadOnly(
        problem(
          'index-damaged',
          [remedy.reconnect, remedy.mount('accept_loss')],
          `The pool is read-only. ${new LostNodeError(this.linkOf(lost[0]).name).message}`,
        ),
      );
    }
    for (const { pointer } of lost) nodes.standIns.set(pointer.address, new Node(pointer));
  }

  /** A log whose usage is lost resumes at its first record that follows the anchor. With none it counts as full. */
  async findLogCursors(anchor: Anchor, envelopes: Envelopes, logs: LogTable): Promise<void> {
    const { chain } = this.lifecycle;
    for (const link of chain.links) {
      for (const log of link.areas.logs) {
        const key = usageKeyOf(link, log.area);
        if (!this.found.lost.some(({ from, to }) => from <= key && key < to)) continue;
        const probe = new LogProbe(link, log, envelopes, (header) => follows(header, anchor));
        const searched = link === chain.head && !anchor.clean;
        const first = searched && ((await probe.records()).at(0)?.header ?? (await probe.strays(true)).at(0));
        logs.resumeAt(log, first ? offsetOf(first.address) - log.start : link.geometry.logBytes);
      }
    }
  }

  /** Call once the records are replayed and, on a writable pool, the new epoch is anchored. */
  async finish(born: number): Promise<void> {
    const { index, checkpointer } = this;
    const { chain } = this.lifecycle;
    const { lost } = this.found;
    if (chain.writable) {
      if (lost.length > 0) await this.giveUp(born);
      const replaced = [...lost, ...this.rebuilt];
      // A checkpoint rewrites only the nodes under which something has changed.
      for (const { from } of replaced) index.recent.set(from, (await attempt(() => index.get(from))) ?? null);
      if (replaced.length > 0) await checkpointer.request();
      index.tree.nodes.standIns.clear();
    } else {
      if ((await recordedLoss(index)).length > 0) {
        this.lifecycle.stayReadOnly(
          problem(
            'repair-interrupted',
            [remedy.mount()],
            'A repair of the index was interrupted, so some files may give errors; mount writable to end it',
          ),
        );
      }
      for (const { pointer } of lost) index.tree.nodes.standIns.delete(pointer.address);
    }
  }

  private surveyOf(wanted: KeyRange): Promise<Survey> {
    const { index, table } = this;
    return surveyIndex(this.lifecycle.chain, index.tree, wanted, table.pages);
  }

  /** The children of a rebuilt node count as reached, which may be what the next one needed. */
  private async rebuild(): Promise<void> {
    const { index } = this;
    const { chain } = this.lifecycle;
    for (let nodes; (nodes = await rebuildNodes(chain, index.tree, this.found)).size > 0;) {
      for (const [lost, node] of nodes) {
        index.tree.nodes.standIns.set(lost.pointer.address, node);
        this.rebuilt.push(lost);
        chain.host.warn(`An index node on ${this.linkOf(lost).name} had no good copy, and was rebuilt; check the disk`);
      }
      this.found = await this.surveyOf(allKeys);
    }
  }

  private async giveUp(born: number): Promise<void> {
    const { usage, index } = this;
    const { chain, clock } = this.lifecycle;
    const { lost, reachedBytes } = this.found;
    for (const link of chain.links) {
      const { areas } = link;
      areas.use.forEach((use, area) => {
        if (use === Use.index)
          areas.addLive(area, (reachedBytes.get(link.addressOfArea(area)) ?? 0) - areas.live[area]);
      });
    }
    await usage.recount(extentsBetween(index, clock), born);
    const wallMs = clock.wallMs();
    recordLoss(
      index,
      this.checkpointer.epoch,
      lost.map((node) => ({ ...node, disks: this.linkOf(node).name, wallMs })),
    );
  }

  /** A disk that has gone altogether says nothing about the nodes on it. */
  private async requireAnswer(link: Link): Promise<void> {
    for (const column of link.columns) {
      for (const member of column.trusted) {
        if (await column.answers([member])) continue;
        const what = `${member.drive.disk.path} does not answer, so nothing was given up; check its cables`;
        throw new Refusal('disk-silent', [remedy.reconnect], what);
      }
    }
  }

  private linkOf({ pointer }: LostNode): Link {
    return this.lifecycle.chain.placeOf(pointer.address).link;
  }
}
