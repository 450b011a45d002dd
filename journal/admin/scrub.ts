// Reads every copy of everything that is live, and repairs the bad ones.
// Labels, anchors, the spare's tables and parity's map are simply written again, and read back.
import type { Anchors } from '../../layout/array/anchors.js';
import { asFault } from '../../layout/base/errors.js';
import type { Job } from '../../layout/base/job.js';
import { succeeds } from '../../layout/disk/drive.js';
import type { Cluster } from '../../layout/format/clusters.js';
import type { Pointer } from '../../layout/format/pointer.js';
import type { DiskJobs } from '../../layout/jobs/disk-jobs.js';
import type { Verify } from '../../layout/jobs/parity-scrub.js';
import type { Chain, Place } from '../../layout/pool/chain.js';
import type { Id } from '../api/keys.js';
import type { ScrubReport } from '../api/pool-admin.js';
import type { BlobReader } from '../data/blob-reader.js';
import type { DamageList } from '../data/damage-list.js';
import { nodeCopyCount } from '../format/copies.js';
import { lengthOf, type Extent } from '../format/extent.js';
import type { SpareIndex } from '../spare/spare-index.js';
import type { FlawMover } from '../upkeep/flaw-mover.js';
import type { Settler } from '../upkeep/settler.js';
import type { LiveData } from './live-walk.js';

const intent = { priority: 'background' } as const;
const maxSpareRounds = 4;

export class Scrubber {
  constructor(
    private readonly live: LiveData,
    private readonly blobs: BlobReader,
    private readonly settler: Settler,
    private readonly spare: SpareIndex,
    private readonly damageList: DamageList,
    private readonly anchors: Anchors,
    private readonly disks: DiskJobs,
    private readonly flaws: FlawMover,
  ) {}

  async scrub(job: Job): Promise<ScrubReport> {
    const { chain, clock } = this.live.lifecycle;
    const before = repairsOf(chain);
    const damaged = new Set<Id>();
    const nodeProblems = new Set<string>();
    let checkedBytes = 0;
    const advance = (bytes: number): void => {
      const total = chain.links.reduce((sum, { areas }) => sum + areas.liveBytes - areas.spareBytes, 0);
      job.report('scrubbing', Math.min(total, (checkedBytes += bytes)), total);
    };

    const checks = this.checks(advance, damaged, nodeProblems);
    const walk = this.live.walk(job);
    // First, since a checkpoint cannot get past a node that has no good copy.
    await walk.nodes(checks.node);
    const mayWrite = (): boolean => chain.writable && walk.lostRanges.length === 0;
    if (mayWrite()) {
      await this.renewSpare(job);
      await chain.stampAll();
    }
    await walk.extents(checks.cluster);
    job.report('scrubbing', checkedBytes, checkedBytes);
    if (mayWrite()) {
      // What cannot move stays a problem of its own.
      await succeeds(this.flaws.vacate());
      const verify: Verify = (includes) => this.verify(includes, job, checks);
      const { spare } = this;
      await this.disks.scrub(job, verify, () => (spare.trouble === undefined ? spare.hostsOf(spare.note) : []));
    }

    const repairedOn = [...repairsOf(chain)]
      .map(([path, count]) => ({ path, count: count - (before.get(path) ?? 0) }))
      .filter(({ count }) => count > 0);
    const counts = {
      checkedBytes,
      repaired: repairedOn.reduce((sum, { count }) => sum + count, 0),
      damagedNodes: walk.lostRanges.length,
    };
    this.anchors.noteScrub({ ...counts, wallMs: Math.floor(clock.wallMs()), damagedFiles: damaged.size });
    this.disks.noteScrubbed();
    if (counts.damagedNodes === 0) await this.damageList.review((list) => !damaged.has(list));
    if (mayWrite()) await this.settler.checkpoint();
    return { ...counts, repairedOn, damaged: [...damaged], nodeProblems: [...nodeProblems] };
  }

  /** Checks and mends what lives in some areas, and moves it off any flaw. */
  async verify(includes: (place: Place) => boolean, job: Job, checks = this.checks()): Promise<void> {
    const walk = this.live.walk(job, includes);
    await walk.nodes(checks.node);
    await walk.extents(checks.cluster);
    await succeeds(this.flaws.vacate());
  }

  private checks(
    advance: (bytes: number) => void = () => {},
    damaged = new Set<Id>(),
    nodeProblems = new Set<string>(),
  ) {
    const {
      index,
      lifecycle: { chain },
    } = this.live;
    const node = async (pointer: Pointer): Promise<boolean> => {
      advance(nodeCopyCount * pointer.bytes);
      const lost = await index.tree.nodes.recover(pointer).then(
        () => undefined,
        (error: unknown) => asFault(error).message,
      );
      if (lost) nodeProblems.add(lost);
      else await this.spare.verifyCopy(pointer);
      return !lost;
    };
    const cluster = async (found: Cluster<Extent>): Promise<void> => {
      const { link } = chain.placeOf(found.start);
      const cause = found.items[0].blob.list;
      const lost = link.hasNoSource ? found.items : await this.blobs.verify(found, { ...intent, cause });
      for (const extent of lost) damaged.add(extent.blob.list);
      await this.damageList.add(lost);
      for (const extent of found.items) advance(lengthOf(extent));
    };
    return { node, cluster };
  }

  /** Until the new one reads back, as it may land on a bad place too. */
  private async renewSpare(job: Job): Promise<void> {
    const { spare, live } = this;
    await spare.verifyTables();
    for (let round = 0; round < maxSpareRounds; round++) {
      const hadGap = spare.hasGap;
      await this.settler.checkpoint({ spare: 'anew' });
      if (!spare.isWanted || spare.trouble !== undefined) return;
      await spare.verifyTables();
      if (hadGap) await live.walk(job).nodes((pointer) => spare.verifyCopy(pointer).then(() => true));
      if (!spare.hasGap) return;
    }
  }
}

const repairsOf = ({ links }: Chain): Map<string, number> =>
  new Map(links.flatMap((link) => [...link.repaired].map(([{ drive }, count]) => [drive.disk.path, count])));
