// The closer look of a scrub: reads every copy of some nodes and extents, repairs the bad ones, and notes what is lost.
import { asFault } from '../../layout/base/errors.js';
import type { Job } from '../../layout/base/job.js';
import { succeeds } from '../../layout/disk/drive.js';
import type { Cluster } from '../../layout/format/clusters.js';
import type { Pointer } from '../../layout/format/pointer.js';
import { hasFailed } from '../../layout/members/state.js';
import type { Place } from '../../layout/pool/chain.js';
import type { Id, KeyRange } from '../api/keys.js';
import type { BlobReader } from '../data/blob-reader.js';
import type { DamageList } from '../data/damage-list.js';
import { nodeCopyCount } from '../format/copies.js';
import { lengthOf, type Extent } from '../format/extent.js';
import type { SpareIndex } from '../spare/spare-index.js';
import type { FlawMover } from '../upkeep/flaw-mover.js';
import type { LeafCursor, LiveData, NodeCheck } from './live-walk.js';
import { siftNodes } from './node-sift.js';

/** What has no good copy. */
export class Losses {
  readonly lists = new Set<Id>();
  readonly nodeProblems = new Set<string>();
  /** The keys under the nodes. */
  readonly ranges: KeyRange[] = [];
}

type Advance = (bytes: number) => void;

export class Inspector {
  constructor(
    private readonly live: LiveData,
    private readonly blobs: BlobReader,
    private readonly spare: SpareIndex,
    private readonly damageList: DamageList,
    private readonly flaws: FlawMover,
  ) {}

  nodes(job: Job, losses: Losses, advance: Advance, cursor?: LeafCursor, goesOn?: () => boolean): Promise<void> {
    return this.live.walk(job, undefined, losses.ranges).nodes(this.nodeCheck(losses, advance), cursor, goesOn);
  }

  extents(includes: (place: Place) => boolean, job: Job, losses: Losses, advance: Advance): Promise<void> {
    return this.live
      .walk(job, includes, losses.ranges)
      .extents((found) => this.checkCluster(found, job, losses, advance));
  }

  /** Checks and mends what lives in some areas, and moves it off any flaw. */
  async verify(includes: (place: Place) => boolean, job: Job, losses = new Losses()): Promise<boolean> {
    await this.live.walk(job, includes, losses.ranges).nodes(this.nodeCheck(losses, () => {}));
    await this.extents(includes, job, losses, () => {});
    await this.vacateFlaws();
    return !this.spare.keepsLastMove && !(losses.lists.size > 0 && (await this.mayYetBeSaved()));
  }

  /** A disk may answer again. And parity and the old disk of a replacement may give together what neither gives alone. */
  private async mayYetBeSaved(): Promise<boolean> {
    const { chain } = this.live.lifecycle;
    if (!(await chain.everySourceAnswers())) return true;
    return chain.dataColumns.some((it) => it.members.length > it.copies && it.members.some(hasFailed));
  }

  /** What cannot move stays a problem of its own. */
  async vacateFlaws(): Promise<void> {
    await succeeds(this.flaws.vacate());
  }

  /** Tries again what was found damaged before `losses` began, and forgets what is good now. */
  async reviewDamage(job: Job, losses: Losses): Promise<void> {
    const [walk, tried] = [this.live.walk(job), new Set<Id>()];
    for await (const { list, from, to } of this.damageList.extentKeys()) {
      tried.add(list);
      if (!losses.lists.has(list))
        await walk.extentsBetween(from, to, (it) => this.checkCluster(it, job, losses, () => {}));
    }
    await this.damageList.review((list) => tried.has(list) && !losses.lists.has(list));
  }

  private nodeCheck({ nodeProblems }: Losses, advance: Advance): NodeCheck {
    const { live, spare } = this;
    return {
      sift(pointers) {
        advance(pointers.reduce((sum, { bytes }) => sum + nodeCopyCount * bytes, 0));
        return siftNodes(
          live,
          pointers,
          ({ trustedSides }) => trustedSides,
          (it) => spare.copiesOf(it),
        );
      },
      async visit(pointer: Pointer) {
        const lost = await live.index.tree.nodes.recover(pointer).then(
          () => undefined,
          (error: unknown) => asFault(error).message,
        );
        if (lost) nodeProblems.add(lost);
        else await spare.verifyCopy(pointer);
        return !lost;
      },
    };
  }

  private async checkCluster(
    found: Cluster<Extent>,
    { signal }: Job,
    { lists }: Losses,
    advance: Advance,
  ): Promise<void> {
    const { link } = this.live.lifecycle.chain.placeOf(found.start);
    const intent = { priority: 'job', signal, cause: found.items[0].blob.list } as const;
    const lost = link.hasNoSource ? found.items : await this.blobs.verify(found, intent);
    for (const extent of lost) lists.add(extent.blob.list);
    await this.damageList.add(lost, true);
    for (const extent of found.items) advance(lengthOf(extent));
  }
}
