// Brings a stale member up to date: copies the regions in its backlog as they lie, reads back all that lives there,
// and only then trusts it. The backlog is in the anchor, so the work resumes after a crash.
// At every step the member is as good a last resort as it can be: it keeps its old state until the copy begins,
// and gets the index before the anchors that name it.
import { requireWorking, type Post } from '../array/posts.js';
import type { Findings, Tenant } from '../array/tenant.js';
import { wallAgeMs } from '../base/host.js';
import type { Job } from '../base/job.js';
import { spansOf } from '../base/spans.js';
import { Remainder } from '../base/sweep.js';
import type { ReadBack } from '../format/progress.js';
import { isBlank, rangesOfRegions, RegionSet, type Backlog, type Regions } from '../format/seat.js';
import { noteReadBack } from '../members/roster.js';
import type { Lifecycle } from '../pool/lifecycle.js';
import { leastStepBytes, together, type Work } from './convoy.js';
import { readingBack } from './keeping-progress.js';
import type { ParityJobs } from './parity-jobs.js';
import { RawCopy } from './raw-copy.js';

/** After that, what was read of a disk that has long been in use says too little of how it is now. */
const maxPauseMs = 86_400_000;

export class CatchUp {
  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly tenant: Tenant,
    private readonly parity: ParityJobs,
  ) {}

  /**
   * Throws if the member or its source fails. What no disk could give is in the findings.
   * With `isWhole` it reads back all that lives on the link, and not only what the member has missed.
   */
  async run(post: Post, isWhole: boolean, job: Job): Promise<Findings> {
    const { link, column, member } = post;
    const backlog = member.seat.backlog!;
    if (backlog.isPartial) this.lifecycle.chain.debts.incur({ kind: 'scrub' });
    if (member.seat.readBack?.releaseMs) noteReadBack(member, undefined);
    const earlier = member.seat.readBack;
    if (earlier) {
      const { all } = spansOf([...earlier.ranges, ...rangesOfRegions(link.geometry, backlog.uncopied)]);
      noteReadBack(member, { ...earlier, ranges: all });
    }
    const copy = new RawCopy(this.lifecycle, this.tenant, this.parity.protection, post, backlog, job);
    await copy.run(await this.beginFilling(post, backlog, job));
    await this.parity.dropDead([column], job, { mayStay: (disk, group) => copy.carried.has(disk, group) });
    planReadBack(post, isWhole ? undefined : backlog.unverified);
    // Parity can mend what the member turns out to lack, and the pool has no redundancy until it is trusted.
    const isUrgent = column.isStoodIn;
    if (isUrgent) await this.trust(post);
    const findings = await this.readBack(post, isWhole, job);
    if (!isUrgent) await this.trust(post);
    return findings;
  }

  private async trust(post: Post): Promise<void> {
    // The member has every record after this checkpoint, whatever its logs lack.
    await this.tenant.checkpoint();
    await post.column.flushMembers('bulk');
    await post.column.promote(post.member);
    requireWorking(post);
    await this.tenant.checkpoint();
    await this.parity.protection.use((disk) => disk.recordLosses());
  }

  /** Goes on where an earlier job stopped. Drops a member that does not keep what it is given, unless it `isProved`. */
  async readBack(post: Post, isWhole: boolean, job: Job, isProved = false): Promise<Findings> {
    const { column, member } = post;
    if (isWhole && isProved) this.planRelease(post);
    else if (isWhole) planReadBack(post);
    await column.flushMembers('bulk');
    const findings = await readingBack(this.lifecycle, this.tenant, [member], ([left]) =>
      this.tenant.readBack(post, left, 'scrubbing', { ...job, convoy: undefined }),
    );
    if (findings.unfit && !isProved)
      column.drop(member, `${member.drive.disk.path} does not read back what was written to it`);
    requireWorking(post);
    return findings;
  }

  /** It goes on only from a recent read-back for the same purpose. One that a mount is to take up stays of that kind. */
  private planRelease({ link, member }: Post): void {
    const { chain, clock } = this.lifecycle;
    const earlier = member.seat.readBack;
    if (earlier?.releaseMs && wallAgeMs(clock, earlier.releaseMs) <= maxPauseMs && !chain.debts.has('scrub')) return;
    const releaseMs = earlier && !earlier.releaseMs ? undefined : Math.floor(clock.wallMs());
    noteReadBack(member, { ...readBackOf(link), releaseMs });
  }

  /** Mends whatever has gone bad on these members, side by side, while the redundancy that is about to go still can. */
  async readBackAll(posts: Post[], job: Job): Promise<Findings[]> {
    const all: Findings[] = [];
    const works = posts.map(
      (post): Work =>
        async (own) =>
          void all.push(await this.readBack(post, true, own, true)),
    );
    await together(this.lifecycle.chain, job, works, { stepBytes: leastStepBytes });
    for (const { member } of posts) if (member.seat.readBack?.releaseMs) noteReadBack(member, undefined);
    return all;
  }

  /**
   * A raw copy would put the source's rot over a returning member's good data, so the source is checked first, and mended
   * from that member. Returns the regions that are still in doubt. Reading back mends those piece by piece instead.
   */
  private async beginFilling(post: Post, { uncopied }: Backlog, job: Job): Promise<Set<number>> {
    const { link, column, member } = post;
    const doubtful = new Set<number>();
    const check = async (regions: Pick<Regions, 'has'>): Promise<void> => {
      const ranges = isBlank(member.seat) ? [] : rangesOfRegions(link.geometry, regions);
      for (const source of ranges.length > 0 ? column.trusted : []) {
        const [from, alone] = [
          { ...post, member: source },
          { ...job, convoy: undefined },
        ];
        const { lacking } = await this.tenant.readBack(from, new Remainder(ranges), 'checking', alone);
        for (const region of lacking) doubtful.add(region);
      }
    };
    const checked = new RegionSet(uncopied.packed);
    await check(checked);
    column.advance(member, 'begins to fill');
    // A write that has set out without the member joins the backlog only when it ends.
    await column.earlierWrites;
    await check({ has: (region) => uncopied.has(region) && !checked.has(region) });
    // Parity counts on dead blocks too, and reading back does not mend those.
    if (column.guard && doubtful.size > 0) this.parity.protection.doubt();
    return doubtful;
  }
}

/** For some regions, or for all. It keeps an earlier plan that will do. */
function planReadBack({ link, member }: Post, regions?: Regions): void {
  const earlier = member.seat.readBack;
  if (earlier && (earlier.isWhole || regions)) return;
  noteReadBack(member, readBackOf(link, regions));
}

const readBackOf = ({ geometry }: Post['link'], regions?: Regions): ReadBack => ({
  isWhole: !regions,
  ranges: rangesOfRegions(geometry, regions ?? RegionSet.all()),
});
