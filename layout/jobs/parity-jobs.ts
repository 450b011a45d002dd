// The long jobs of parity: building it, and taking dead blocks out of it. Each goes in order of the groups,
// and can be interrupted: the map says what is done.
import { newDiskFailed } from '../array/posts.js';
import type { Tenant } from '../array/tenant.js';
import { DozeError } from '../base/errors.js';
import { unreported, type Job } from '../base/job.js';
import type { Range } from '../base/spans.js';
import { allDone } from '../disk/drive.js';
import { Feature } from '../format/features.js';
import { noteReadBack } from '../members/roster.js';
import { DiskGone, unlessDiskGone } from '../parity/interrupted.js';
import { needsPages } from '../parity/pages.js';
import type { ParityDisk } from '../parity/parity-disk.js';
import type { Parity } from '../parity/parity.js';
import type { Protection } from '../parity/protection.js';
import { batchesOf, usedIn } from '../parity/walk.js';
import type { Chain } from '../pool/chain.js';
import { Chore } from '../pool/chore.js';
import type { Column } from '../pool/column.js';
import type { Lifecycle } from '../pool/lifecycle.js';
import type { Link } from '../pool/link.js';
import { together, type Work } from './convoy.js';
import { anchorsOn } from '../array/fixed-places.js';
import { dropDead, hasDead, type DropLimits } from './dead-blocks.js';
import type { Jobs } from './jobs.js';
import { ParityChecks } from './parity-checks.js';

/** The disks are still awake then, and the user's next command has had its chance. */
const tidyAfterJobMs = 10_000;

export class ParityJobs {
  readonly checks: ParityChecks;
  private readonly chain: Chain;
  private readonly tidying: Chore;

  constructor(
    private readonly lifecycle: Lifecycle,
    readonly protection: Protection,
    private readonly tenant: Tenant,
    private readonly jobs: Jobs,
  ) {
    this.chain = lifecycle.chain;
    this.checks = new ParityChecks(lifecycle, protection, tenant);
    this.tidying = new Chore(lifecycle, 'Tidying parity', () => this.tidy());
    jobs.ended.listen(() => lifecycle.clock.after(tidyAfterJobMs, () => this.noteIdle()));
  }

  /** One that has a successor is not worth building. */
  get unbuilt(): Parity[] {
    return this.protection.all.filter(
      ({ link, isComplete }) => link.whole && !isComplete && !this.chain.heirOf(link)?.whole,
    );
  }

  /** Every data disk is there, or another parity stands in for it. */
  get canBuild(): boolean {
    return this.chain.dataLinks.every(({ whole }) => whole);
  }

  /** Parity is in use, but cannot be compared with the data disks while one of them is lost. */
  get waitsForDisk(): boolean {
    return this.protection.disks.length > 0 && this.chain.lacksDataDisk;
  }

  /** What is done now need not be done when free space is written, and those blocks can then rot unheeded. */
  noteIdle(): void {
    if (this.protection.disks.length > 0 && this.lifecycle.activity.idle) this.tidying.poke();
  }

  /** One that is built beside a complete one is checked too, since that can mend what this was built from. */
  async build(job: Job): Promise<void> {
    if (this.unbuilt.length > 0 && !this.canBuild) throw new DiskGone();
    await together(this.chain, job, await this.fills());
    const { disks } = this.protection;
    const doubted = this.checks.checkable.filter(({ disk }) => disk!.isDoubted);
    if (disks.length > 1 && disks.some(({ isDoubted }) => isDoubted)) {
      await this.checks.checkAlone(job);
      await this.renew(job, doubted);
    }
    for (const { members } of this.chain.parityLinks) for (const member of members) noteReadBack(member, undefined);
    for (const { link } of doubted) if (!link.whole) throw newDiskFailed(link);
  }

  /** Begins each that is void, and returns the work of filling it. */
  async fills(): Promise<Work[]> {
    const { protection, unbuilt } = this;
    const hasPeer = protection.all.some(({ isComplete }) => isComplete);
    for (const parity of unbuilt.filter(({ disk }) => !disk)) {
      await this.tenant.checkpoint();
      // A disk that fails here has been dropped, and the filling says so.
      await parity.begin(protection.rowFor(parity)).catch((error: unknown) => {
        if (parity.link.whole || !(error instanceof DozeError)) throw error;
      });
    }
    return unbuilt.map((parity) => (job) => this.fill(parity, hasPeer, job));
  }

  /**
   * Ends a check: gives parity what it lacks, and writes its map anew. One that was never doubted lacks only the
   * unwritten ends of segments, and each would cost a unit's reading and writing.
   */
  async renew(job: Job, wereDoubted: readonly Parity[] = []): Promise<void> {
    const renewOne = async (disk: ParityDisk): Promise<void> => {
      await this.allowPages(disk);
      if (disk.isDoubted || wereDoubted.some((it) => it.disk === disk)) await this.protectAll(disk, unreported(job));
      await disk.log.renew();
    };
    try {
      for (const parity of this.checks.checkable) await parity.use(renewOne);
    } catch (error) {
      unlessDiskGone(error);
    }
  }

  /** The places on a link that a scrub writes again, apart from its labels and the anchors of a data link. */
  rewrittenOn(link: Link): number[] {
    const disk = this.protection.of(link)?.disk;
    const roots = disk?.isComplete && !this.waitsForDisk ? disk.map.plan.roots : [];
    return link.role === 'parity' ? [...anchorsOn(link), ...roots] : [];
  }

  /** Takes these columns' dead blocks out of their groups. */
  async dropDead(columns: readonly Column[], job: Job, limits: DropLimits = {}): Promise<void> {
    await dropDead(this.protection, columns, job, limits);
    this.lifecycle.throwIfStopping();
  }

  /** Parity forgets a link from `offset` on, where nothing may live any more. */
  async forget(link: Link, offset: number, job: Job): Promise<void> {
    const { protection } = this;
    // What so many lost disks held cannot be told apart.
    if (link.role === 'data' && !link.whole) return allDone(protection.all.map((parity) => parity.giveUp()));
    protection.noteDead(link, offset, link.geometry.linkBytes - offset);
    await this.dropDead(link.columns, job);
    await protection.use(({ log }) => log.sync());
  }

  private async fill(parity: Parity, needsCheck: boolean, job: Job): Promise<void> {
    const { chain, tenant } = this;
    await parity.use(async (disk) => {
      const { unreadBytes } = disk.regrouper;
      await this.protectAll(disk, job);
      // A scrub tries them again, and tells whether they matter.
      if (disk === parity.disk && (needsCheck || disk.regrouper.unreadBytes > unreadBytes)) parity.doubt();
    });
    await parity.complete();
    this.lifecycle.throwIfStopping();
    await tenant.requireWhole(job);
    // So that its copies on the parity disk are plain ones.
    for (const link of chain.links) tenant.doubtCopiesOn(link);
    await tenant.checkpoint();
    if (!parity.isComplete) throw newDiskFailed(parity.link);
  }

  private async tidy(): Promise<void> {
    const { chain, lifecycle, protection } = this;
    const links = chain.dataLinks.filter((link) => !link.asleep);
    const needed = [chain.head, ...chain.parityLinks, ...links];
    const proceed = (): boolean =>
      lifecycle.activity.idle && !chain.lacksDataDisk && !needed.some(({ asleep }) => asleep);
    const columns = links.flatMap((link) => link.columns).filter((column) => hasDead(protection, column));
    if (columns.length > 0 && proceed())
      await this.jobs.runIfFree('tidying parity', (job) => this.dropDead(columns, job, { proceed }));
  }

  /** Only for a time when every disk is awake. */
  private async allowPages({ map }: ParityDisk): Promise<void> {
    if (needsPages(map.plan)) await this.chain.enable(Feature.pagedMap);
  }

  private async protectAll(disk: ParityDisk, job: Job): Promise<void> {
    const { map, groups, log } = disk;
    await this.allowPages(disk);
    const keys = this.chain.dataColumns.map(({ key }) => key!);
    for (const key of keys) map.shareOf(key);
    const adopted = (key: number, unit: Range): Range[] => disk.unprotected(key, usedIn(this.chain, key, unit));
    const isWanted = (group: number): boolean => keys.some((key) => adopted(key, map.plan.rangeOf(group)).length > 0);
    const total = this.chain.dataLinks.reduce(
      (sum, { areas }) => areas.use.reduce((bytes, _, area) => bytes + areas.usedBytesOf(area), sum),
      0,
    );
    let unsynced = 0;
    for await (const batch of batchesOf(this.lifecycle, disk, job, isWanted)) {
      await groups.inTurn(() => groups.regroup(batch, { adopted }, 'job'));
      unsynced += batch.length;
      if (log.duePages.length > 0) await log.writePages();
      // The disks stream on meanwhile. A failure stays with the log.
      else if (unsynced >= groups.groupsPerBatch) this.chain.unawaited(log.sync());
      unsynced %= groups.groupsPerBatch;
      job.report(
        'building parity',
        Math.min(
          total,
          map.total(({ covered, copies }) => covered.bytes + copies.bytes),
        ),
        total,
      );
    }
    job.report('building parity', total, total);
  }
}
