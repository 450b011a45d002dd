// Reads every copy of everything that is live, and repairs the bad ones: the index, and then all disks at once, in legs.
// A leg sifts, and then takes a closer look at what it has doubted. Labels, anchors, the spare's tables and parity's map
// are simply written again, and read back.
import type { Anchors } from '../../layout/array/anchors.js';
import type { Job } from '../../layout/base/job.js';
import type { Work } from '../../layout/jobs/convoy.js';
import type { DiskJobs } from '../../layout/jobs/disk-jobs.js';
import { keepingProgress } from '../../layout/jobs/keeping-progress.js';
import type { Verify } from '../../layout/jobs/parity-scrub.js';
import type { Chain, Place } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import type { ScrubOptions, ScrubReport } from '../api/pool-admin.js';
import { Catalogues } from '../catalogue/catalogues.js';
import { LostNodeError } from '../index/node-cache.js';
import type { SpareIndex } from '../spare/spare-index.js';
import type { Settler } from '../upkeep/settler.js';
import { siftAreas } from './area-sift.js';
import { Losses, type Inspector } from './inspector.js';
import { liesIn, type LiveData } from './live-walk.js';
import { bytesToScrub, Pass, repairsOf } from './scrub-pass.js';

const maxSpareRounds = 4;
/** A closer look scans the whole index, so doubts wait for one, but not for long. */
const leg = { ms: 3_600_000, doubtedBytes: 2 ** 35 };

/** One command's share of a pass. Other jobs may interrupt it. */
interface Share {
  readonly endsMs: number;
  readonly losses: Losses;
  mustRestart: boolean;
  /** A data disk has gone while parity was being mended. */
  skipsParity?: boolean;
}

export class Scrubber {
  private readonly chain: Chain;

  constructor(
    private readonly live: LiveData,
    private readonly inspector: Inspector,
    private readonly settler: Settler,
    private readonly spare: SpareIndex,
    private readonly catalogues: Catalogues,
    private readonly anchors: Anchors,
    private readonly disks: DiskJobs,
  ) {
    this.chain = live.lifecycle.chain;
  }

  /** Returns the work of one command, which goes on where it was if it is called again. */
  share({ forSeconds = Infinity, restart = false }: ScrubOptions): (job: Job) => Promise<ScrubReport> {
    const { chain } = this;
    const share = { endsMs: chain.host.clock.now() + 1000 * forSeconds, losses: new Losses(), mustRestart: restart };
    let before: Map<string, number> | undefined;
    return async (job) => {
      before ??= repairsOf(chain);
      const { checkedBytes, isFinished } = await this.goOn(share, job);
      const repairedOn = [...repairsOf(chain)]
        .map(([path, count]) => ({ path, count: count - (before!.get(path) ?? 0) }))
        .filter(({ count }) => count > 0);
      const { lists, ranges, nodeProblems } = share.losses;
      return {
        checkedBytes,
        leftBytes: isFinished ? null : Math.max(0, bytesToScrub(chain) - checkedBytes),
        repaired: repairedOn.reduce((sum, { count }) => sum + count, 0),
        repairedOn,
        damaged: [...lists],
        damagedNodes: ranges.length,
        nodeProblems: [...nodeProblems],
      };
    };
  }

  private async goOn(share: Share, job: Job): Promise<{ checkedBytes: number; isFinished: boolean }> {
    const { chain, anchors } = this;
    const { lifecycle } = this.live;
    // A night's share must get on even if some doubt comes back each night.
    const isTooOld = chain.debts.needFreshScrub && share.endsMs === Infinity;
    const isFresh = share.mustRestart || isTooOld || !anchors.scrubProgress.pass;
    if (isFresh) {
      anchors.scrubProgress = { ...anchors.scrubProgress, pass: Pass.fresh(chain) };
      chain.debts.beginScrub();
    }
    share.mustRestart = false;
    const pass = new Pass(chain, anchors.scrubProgress.pass!);
    const save = async (): Promise<void> => {
      const { stored } = pass;
      // A pass that went on from here would not know of the lost nodes.
      if (share.losses.ranges.length > 0) return;
      // What has been found damaged must be on the list before its place counts as checked.
      if (!lifecycle.stopping) await this.live.committer.flush();
      anchors.scrubProgress = { ...anchors.scrubProgress, pass: stored };
      if (!lifecycle.stopping) await this.settler.checkpointAsItIs();
    };
    try {
      const isFinished = await keepingProgress(lifecycle, save, () => this.work(pass, share, job));
      await (isFinished ? this.record(pass, share, job) : save());
      return { checkedBytes: pass.checkedBytes, isFinished };
    } catch (error) {
      if (isFresh || !(error instanceof LostNodeError)) throw error;
      share.mustRestart = true;
      return this.goOn(share, job);
    }
  }

  /** False if the time is up first. */
  private async work(pass: Pass, share: Share, job: Job): Promise<boolean> {
    const { endsMs, losses } = share;
    const { chain, inspector, disks, spare } = this;
    const { clock } = chain.host;
    const hasTime = (): boolean => clock.now() < endsMs || losses.ranges.length > 0;
    const advance = (bytes: number): void => {
      const total = bytesToScrub(chain);
      job.report('scrubbing', Math.min(total, (pass.checkedBytes += bytes)), total);
    };
    advance(0);
    let renewedMs = -Infinity;
    // First, since a checkpoint cannot get past a node that has no good copy.
    if (pass.indexFrom !== undefined) {
      await inspector.nodes(job, losses, advance, pass, hasTime);
      if (pass.indexFrom !== undefined) return false;
      await this.renewSpare(losses, job);
      renewedMs = clock.now();
    }
    await chain.askSilentLinks();
    const isLeft = (): boolean =>
      [...this.readable, ...this.checkableParities(share)].some((link) => !pass.leftOf(link).isEmpty);
    for (let isFirst = true; isLeft(); isFirst = false) {
      if (!isFirst && !hasTime()) return false;
      await this.sift(pass, share, job, hasTime, advance);
      this.keepDebtIfDiskIsAway();
      await this.lookCloser(pass, share, job, advance);
    }
    for (const link of chain.links.filter(({ hasAreas, areas }) => hasAreas && areas.liveBytes > 0))
      pass.leftOf(link).doubtAll();
    await this.lookCloser(pass, share, job, advance);
    job.report('scrubbing', pass.checkedBytes, pass.checkedBytes);
    if (this.mayWrite(losses)) await this.catalogues.renewAll(job);
    // They are read back next.
    if (clock.now() - renewedMs > leg.ms) await this.renewSpare(losses, job);
    if (this.mayWrite(losses))
      await disks.renew(job, () => (spare.trouble === undefined ? spare.hostsOf(spare.note) : []));
    return true;
  }

  private keepDebtIfDiskIsAway(): void {
    const { hasAllFileDisks, debts } = this.chain;
    if (!hasAllFileDisks && debts.has('scrub')) debts.incur({ kind: 'scrub' });
  }

  private mayWrite({ ranges }: Losses): boolean {
    return this.chain.writable && ranges.length === 0;
  }

  private get readable(): Link[] {
    return this.chain.links.filter(({ hasAreas, isLost }) => hasAreas && !isLost);
  }

  private checkableParities({ losses, skipsParity }: Share): Link[] {
    return this.mayWrite(losses) && !skipsParity ? this.disks.checks.checkable.map(({ link }) => link) : [];
  }

  private sift(pass: Pass, share: Share, job: Job, hasTime: () => boolean, advance: (bytes: number) => void) {
    const { chain, live } = this;
    const { clock } = chain.host;
    const [beganMs, { margin }] = [clock.now(), chain];
    const parities = this.checkableParities(share);
    const links = [...this.readable, ...parities];
    const doubtedBytes = (): number => links.reduce((sum, link) => sum + pass.leftOf(link).doubts.bytes, 0);
    const goesOn = (): boolean =>
      hasTime() && clock.now() - beganMs < leg.ms && doubtedBytes() < leg.doubtedBytes && chain.margin === margin;
    const works: Work[] = [
      ...this.readable.map((link): Work => {
        const how = { link, left: pass.leftOf(link), sides: link.trustedSides, goesOn, advance };
        return (own) => siftAreas(live, how, own);
      }),
      ...(parities.length > 0 ? this.disks.checks.sifts(pass.leftOf, goesOn) : []),
    ];
    return this.disks.checks.sweepAll(job, works);
  }

  private async lookCloser(pass: Pass, share: Share, job: Job, advance: (bytes: number) => void): Promise<void> {
    const { losses } = share;
    const { inspector } = this;
    const doubted = this.chain.links.filter((link) => link.hasAreas && pass.leftOf(link).doubts.count > 0);
    const isDoubted = (place: Place): boolean => liesIn(pass.leftOf(place.link).doubts, place);
    if (doubted.length > 0) await inspector.extents(isDoubted, job, losses, advance);
    for (const link of doubted) pass.leftOf(link).settleDoubts();
    if (!this.mayWrite(losses)) return;
    await inspector.vacateFlaws();
    const verify: Verify = (includes) => inspector.verify(includes, job, losses);
    share.skipsParity ||= !(await this.disks.checks.mendDoubts(pass.leftOf, job, verify));
  }

  private async record(pass: Pass, share: Share, job: Job): Promise<void> {
    const { losses } = share;
    const { anchors, inspector } = this;
    const damagedNodes = losses.ranges.length;
    if (damagedNodes === 0) await inspector.reviewDamage(job, losses);
    const { checkedBytes, repaired } = pass;
    const wallMs = Math.floor(this.chain.host.clock.wallMs());
    anchors.noteScrub({ wallMs, checkedBytes, repaired, damagedNodes, damagedFiles: losses.lists.size });
    anchors.scrubProgress = { checkedSinceMs: pass.beganMs, pass: undefined };
    this.keepDebtIfDiskIsAway();
    this.disks.noteScrubbed(this.checkableParities(share).filter((link) => pass.leftOf(link).isEmpty));
    if (this.mayWrite(losses)) await this.settler.checkpoint();
  }

  /** And the labels. Until the new one reads back, as it may land on a bad place too. */
  private async renewSpare(losses: Losses, job: Job): Promise<void> {
    const { spare } = this;
    if (!this.mayWrite(losses)) return;
    await spare.verifyTables();
    for (let round = 0; round < maxSpareRounds; round++) {
      const hadGap = spare.hasGap;
      await this.settler.checkpoint({ spare: 'anew' });
      if (!spare.isWanted || spare.trouble !== undefined) break;
      await spare.verifyTables();
      if (hadGap) await this.inspector.nodes(job, losses, () => {});
      if (!spare.hasGap) break;
    }
    await this.chain.stampAll();
  }
}
