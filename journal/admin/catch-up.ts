// Brings a stale member up to date: copies the regions in its backlog as they lie, reads back all that lives there,
// and only then trusts it. The backlog is in the anchor, so the work resumes after a crash.
// At every step the member is as good a last resort as it can be: it keeps its old state until the copy begins,
// and gets the index before the anchors that name it.
import { RegionSet, type Backlog } from '../../layout/format/seat.js';
import type { Progress } from '../api/pool-admin.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import type { BlobReader } from '../data/blob-reader.js';
import type { LiveData } from './live-walk.js';
import { checkMember, type Findings } from './member-check.js';
import type { Post } from './members.js';
import type { ParityJobs } from './parity-jobs.js';
import { RawCopy, requireWorking } from './raw-copy.js';

export class CatchUp {
  constructor(
    private readonly live: LiveData,
    private readonly blobs: BlobReader,
    private readonly checkpointer: Checkpointer,
    private readonly parity: ParityJobs,
  ) {}

  /** Throws if the member or its source fails. What no disk could give is in the findings. */
  async run(post: Post, progress: Progress): Promise<Findings> {
    const { column, member } = post;
    const backlog = member.seat.backlog!;
    const copy = new RawCopy(this.live.lifecycle, this.checkpointer, post, backlog, progress);
    await copy.run(await this.safeToCopy(post, backlog, progress));
    // Parity counts on dead blocks too, and those were not copied.
    await this.parity.dropDead([column], progress);
    // Parity can mend what the member turns out to lack, and the pool has no redundancy until it is trusted.
    const isUrgent = column.isStoodIn;
    if (isUrgent) await this.trust(post);
    const findings = await this.readBack(post, backlog.unverified, progress);
    if (!isUrgent) await this.trust(post);
    return findings;
  }

  private async trust(post: Post): Promise<void> {
    // The member has every record after this checkpoint, whatever its logs lack.
    await this.checkpointer.request();
    await post.column.promote(post.member);
    requireWorking(post);
    await this.checkpointer.request();
    await this.parity.protection.use((disk) => disk.recordLosses());
  }

  /** Drops a member that does not keep what it is given. */
  async readBack(post: Post, regions: RegionSet, progress: Progress): Promise<Findings> {
    const { column, member } = post;
    await column.flushMembers('bulk');
    const findings = await checkMember(this.live, this.blobs, post, regions, 'scrubbing', progress);
    if (findings.unfit) column.drop(member, `${member.drive.disk.path} does not read back what was written to it`);
    requireWorking(post);
    return findings;
  }

  /**
   * A raw copy would put the source's rot over a returning member's good data, so the source is checked first, and mended
   * from that member. A region that is still in doubt is not copied; reading back mends it piece by piece instead.
   */
  private async safeToCopy(post: Post, { uncopied }: Backlog, progress: Progress) {
    const { seat } = post.member;
    const isBlank = seat.stamp === 0 && seat.replaces !== 0;
    if (isBlank) return { data: RegionSet.all(), doubtful: new Set<number>() };
    const data = new RegionSet(uncopied.packed);
    const doubtful = new Set<number>();
    for (const member of post.column.trusted) {
      const { lacking } = await checkMember(this.live, this.blobs, { ...post, member }, data, 'checking', progress);
      for (const region of lacking) doubtful.add(region);
    }
    return { data, doubtful };
  }
}
