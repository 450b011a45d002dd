// Adds and replaces the disks that serve the whole pool: parity disks and the meta device. They hold nothing of their
// own, so a successor is a link of its own that is filled afresh. Invariant 10: the old one goes on serving until its
// successor has been read back, and until then the successor can leave at no cost.
import { labelLinks, planHelper } from '../array/new-links.js';
import { newDiskFailed, refuseAliases } from '../array/posts.js';
import type { Tenant } from '../array/tenant.js';
import { DozeError } from '../base/errors.js';
import { unreported, type Job } from '../base/job.js';
import { Refusal, remedy } from '../base/problem.js';
import type { Disk } from '../disk/disk.js';
import { Feature } from '../format/features.js';
import { maxParityDisks } from '../members/margin.js';
import { parityOrMirrors, requireLargeEnough } from '../parity/fit.js';
import { DiskGone } from '../parity/interrupted.js';
import type { Chain } from '../pool/chain.js';
import type { Lifecycle } from '../pool/lifecycle.js';
import type { Link } from '../pool/link.js';
import type { LinkChanges } from './link-changes.js';
import type { ParityJobs } from './parity-jobs.js';

type HelperRole = 'meta' | 'parity';

export class HelperChanges {
  private readonly chain: Chain;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly tenant: Tenant,
    private readonly parity: ParityJobs,
    private readonly links: LinkChanges,
  ) {
    this.chain = lifecycle.chain;
  }

  async add(disks: Disk[], role: HelperRole, job: Job): Promise<void> {
    const { chain } = this;
    this.lifecycle.throwIfStopping();
    const count = chain.links.filter((link) => link.role === role && !chain.predecessorOf(link)).length;
    if (disks.length !== 1) throw new Refusal('wrong-shape', [], `Add one ${role} disk at a time`);
    if (count >= (role === 'parity' ? maxParityDisks : 1)) {
      const most = role === 'parity' ? 'two parity disks at most' : 'one meta disk';
      throw new Refusal('wrong-shape', [], `A pool has ${most}; dozefs disk replace puts another in the place of one`);
    }
    await this.join(disks[0], role, job);
  }

  /** Seats a successor, in the place of any that `named` has or is. `finish` does the rest. */
  async beginReplacing(named: Link, disk: Disk, job: Job): Promise<Link> {
    const { chain } = this;
    const old = chain.predecessorOf(named) ?? named;
    // Its successor could not be checked.
    if (chain.lacksDataDisk && this.parity.protection.of(old)?.isComplete) throw new DiskGone();
    const heir = await this.join(disk, old.role as HelperRole, job, old);
    if (!old.whole && heir.whole) await this.letGo(old, heir, job);
    return heir;
  }

  /** Takes up from wherever an earlier try ended. Also for one that was only away. */
  async finish(heir: Link, job: Job, { acceptLoss }: { acceptLoss?: boolean }): Promise<void> {
    const { chain } = this;
    const { isOnTrial } = heir;
    try {
      requireWhole(heir);
      await (heir.role === 'parity' ? this.parity.build(job) : this.tenant.rearrange());
      const old = chain.predecessorOf(heir);
      if (old && !acceptLoss) await this.requireChecked(heir, old, job);
      if (old) await this.letGo(old, heir, job);
    } catch (error) {
      if (!(error instanceof DozeError) || heir.whole || this.lifecycle.stopping) throw error;
      const failure = newDiskFailed(heir);
      if (chain.predecessorOf(heir)) await this.abandon(heir, unreported());
      throw failure;
    }
    if (!isOnTrial) return;
    if (heir.role === 'parity') await this.links.growWhole(chain.dataLinks);
    // Last, so that a mount knows to take all this up.
    for (const member of heir.members) heir.columns[0].endReplacement(member);
    await this.tenant.checkpoint();
  }

  async abandon(heir: Link, job: Job, acceptLoss = false): Promise<void> {
    await this.links.remove([heir], job, acceptLoss);
    if (heir.role === 'parity') await this.links.growWhole(this.chain.dataLinks);
  }

  private letGo(old: Link, heir: Link, job: Job): Promise<void> {
    return this.links.remove([old], job, false, () => requireWhole(heir));
  }

  private async requireChecked(heir: Link, old: Link, job: Job): Promise<void> {
    const { protection } = this.parity;
    if (!protection.of(old)?.isComplete) return;
    // If it answers again, it may mend those files.
    if (!(await old.columns[0].answers()) && (await this.tenant.reviewDamage(job))) protection.of(heir)?.doubt();
    if (!protection.of(heir)?.disk?.isDoubted) return;
    if (this.chain.lacksDataDisk) throw new DiskGone();
    throw new Refusal(
      'parity-doubted',
      [remedy.scrub, remedy.repeat(), remedy.repeat('--accept-loss')],
      `${heir.name} does not protect all that ${old.name} does, so that stays in the pool. See to what dozefs status ` +
        'says of the other disks, and run the command again; --accept-loss goes on even so',
    );
  }

  private async join(disk: Disk, role: HelperRole, job: Job, old?: Link): Promise<Link> {
    const { chain } = this;
    if (role === 'parity') this.requireFitForParity(disk);
    await refuseAliases(chain, [disk]);
    const rival = old && chain.heirOf(old);
    if (rival) await this.links.remove([rival], job, false);
    const link = planHelper(chain, disk, role);
    const [column] = link.columns;
    if (role === 'parity') await this.links.shrinkUnder(link, job);
    if (old) column.beginReplacement(column.members[0], old.columns[0].seats.at(0)?.diskId ?? 0);
    await labelLinks([link], chain);
    if (role === 'parity' && chain.parityLinks.length > 0) await chain.enable(Feature.secondParity);
    if (role === 'parity') await this.parity.protection.admit(link);
    await this.tenant.rearrange(() => chain.setLinks([...chain.links, link]));
    await link.writeLabels();
    return link;
  }

  private requireFitForParity(disk: Disk): void {
    const { dataColumns, dataLinks } = this.chain;
    if (dataColumns.some(({ copies }) => copies > 1)) throw parityOrMirrors();
    if (!this.parity.canBuild) throw new DiskGone();
    requireLargeEnough(disk, Math.max(...dataLinks.map(({ geometry }) => geometry.diskBytes)));
  }
}

function requireWhole(heir: Link): void {
  if (!heir.whole) throw newDiskFailed(heir);
}
