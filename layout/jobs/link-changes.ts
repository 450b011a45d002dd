// Adds, removes and resizes links while the pool is in use. Each change takes effect in one checkpoint, so a crash
// leaves the old pool or the new.
import { labelLinks, planLanding, planLinks, preparing, wipeRecords } from '../array/new-links.js';
import { refuseAliases, release } from '../array/posts.js';
import type { Force, Tenant } from '../array/tenant.js';
import { DozeError } from '../base/errors.js';
import type { Job } from '../base/job.js';
import { Refusal, remedy } from '../base/problem.js';
import type { Disk } from '../disk/disk.js';
import { allDone, succeeds } from '../disk/drive.js';
import { Feature } from '../format/features.js';
import { minDiskBytes } from '../format/geometry.js';
import { parityCovers } from '../members/margin.js';
import { pathOf } from '../members/roster.js';
import { maxDiskBytesUnder } from '../parity/fit.js';
import { DiskGone } from '../parity/interrupted.js';
import { Use } from '../pool/areas.js';
import type { Lifecycle } from '../pool/lifecycle.js';
import { Link } from '../pool/link.js';
import type { CatchUp } from './catch-up.js';
import { ParityRelease } from './parity-release.js';
import type { ParityJobs } from './parity-jobs.js';
import { landingIsLost } from './vacancy.js';

export class LinkChanges {
  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly tenant: Tenant,
    private readonly parity: ParityJobs,
    private readonly catchUp: CatchUp,
  ) {}

  /** Data links take the shape of the others, with mirrors if every link has them. */
  async add(disks: Disk[]): Promise<void> {
    const { chain } = this.lifecycle;
    this.lifecycle.throwIfStopping();
    const links = this.planData(disks);
    await refuseAliases(chain, disks);
    await labelLinks(links, chain);
    // A crash may undo the joining, and parity must not count on a disk that is no member. So it is idle at first.
    const waits = chain.parityLinks.length > 0;
    const rearrange = (): void => {
      chain.setLinks([...chain.links, ...links]);
      chain.setLeaving(waits ? links : []);
    };
    await this.tenant.rearrange(rearrange);
    if (waits) await this.tenant.rearrange(() => chain.setLeaving([]));
  }

  async addLanding(disks: Disk[]): Promise<void> {
    const { chain } = this.lifecycle;
    this.lifecycle.throwIfStopping();
    const present = chain.links.find(({ role }) => role === 'landing');
    if (present && !present.whole) throw landingIsLost();
    if (present) {
      const [disk] = present.columns[0].trusted.map(pathOf);
      const advice =
        present.columns[0].copies > 1
          ? 'dozefs disk replace puts another in the place of one'
          : `dozefs disk attach MOUNTPOINT ${disk} NEW gives it a mirror`;
      throw new Refusal('wrong-shape', [], `The pool lands its writes on ${present.name} already; ${advice}`);
    }
    const link = planLanding(chain, disks);
    await refuseAliases(chain, disks);
    await labelLinks([link], chain);
    await chain.enable(Feature.landing);
    await this.tenant.rearrange(() => chain.setLinks([...chain.links, link]));
    // It is a member now, whatever follows. A mount takes this up again.
    await succeeds(this.tenant.settleHead());
  }

  /** `requireHeir` is for a link that has a checked successor. It may throw, up to the moment from which they are gone. */
  async remove(leaving: Link[], job: Job, force: Force, requireHeir?: () => void): Promise<void> {
    const { chain } = this.lifecycle;
    const { protection } = this.parity;
    this.lifecycle.throwIfStopping();
    const staying = chain.links.filter((link) => !leaving.includes(link));
    if (!staying.some((link) => link.addsSpace))
      throw new Refusal('disk-needed', [remedy.add], 'A pool needs at least one link; add a disk first');
    const parities = leaving.flatMap((link) => protection.of(link) ?? []);
    const requireNoStandIn = (): void => {
      const lost = staying.flatMap(({ columns }) => columns.filter(({ isStoodIn }) => isStoodIn));
      const rows = chain.parity.completeRows((number) => staying.some((link) => link.number === number));
      if (lost.length > 0 && !parityCovers(rows, lost.length)) {
        throw new Refusal(
          'disk-needed',
          [remedy.replace(), remedy.removeMissing],
          'The parity disk stands in for a lost disk; replace or remove that one first',
        );
      }
      // A bad sector may need the second parity disk. And if too many disks are lost, one may come back.
      const isAwaited = (link: Link): boolean =>
        link.role === 'data' && (!link.whole || link.isStoodIn) && link.areas.liveBytes > 0;
      const rowsLeft = leaving.some((link) => link.role === 'data' && !link.whole) ? [] : rows;
      if (!force && staying.some(isAwaited) && new Set(rowsLeft).size < new Set(chain.parity.completeRows()).size) {
        throw new Refusal(
          'disk-needed',
          [remedy.reconnect, remedy.replace(), remedy.removeMissing, remedy.repeat('--force')],
          'That would cost parity that the lost disks may need. Give back those that work, and replace or remove the others first; --force goes on even so',
        );
      }
    };
    requireNoStandIn();
    const parityRelease = force || requireHeir ? undefined : ParityRelease.of(chain, leaving);
    await parityRelease?.readBack(this.catchUp, this.tenant, job);
    const rearrange = (): void => {
      chain.setLinks(staying);
      for (const link of leaving) this.tenant.forget(link);
    };
    await this.tenant.evacuate(new Map(leaving.map((link) => [link, 0])), job, force, async () => {
      await this.tenant.requireWhole(job);
      // First, since it may take every parity disk to work out what a lost disk held.
      for (const link of leaving) {
        requireNoStandIn();
        await this.parity.forget(link, 0, job);
      }
      await parityRelease?.requireSoundDisks();
      requireNoStandIn();
      requireHeir?.();
      await allDone(parities.map((parity) => parity.giveUp()));
      await this.tenant.rearrange(rearrange);
      protection.end(leaving);
      await protection.use((disk) => disk.recordLosses());
    });
    for (const column of leaving.flatMap((link) => link.columns)) {
      for (const member of column.members) {
        column.dismiss(member);
        await release(chain, member);
      }
    }
  }

  private planData(disks: Disk[]): Link[] {
    const { chain } = this.lifecycle;
    const { parityLinks } = chain;
    const mirror = chain.dataLinks.every(({ columns }) => columns.every(({ copies }) => copies > 1));
    const parityBytes = Math.min(
      ...parityLinks.flatMap(({ members }) => members.map(({ drive }) => drive.disk.sizeBytes)),
    );
    const large = disks.find((disk) => disk.sizeBytes > parityBytes);
    if (large) {
      throw new Refusal(
        'disk-wrong-size',
        [],
        `${large.path} is larger than a parity disk. Put it in that one's place with dozefs disk replace, and add the old one`,
      );
    }
    return planLinks(chain, disks, { stripe: chain.stripe, mirror }, 'data', maxDiskBytesUnder(parityLinks));
  }

  /** Makes every data link fit under a parity disk that is about to join. */
  async shrinkUnder(parity: Link, job: Job): Promise<void> {
    const bytes = maxDiskBytesUnder([parity]);
    for (const link of this.lifecycle.chain.dataLinks.filter(({ geometry }) => geometry.diskBytes > bytes)) {
      await this.shrink(link, bytes, job).catch((error: unknown) => {
        if (!(error instanceof DozeError) || error.code !== 'ENOSPC') throw error;
        throw new Refusal(
          'no-room',
          [remedy.add, remedy.delete],
          `${link.name} must give up a little space, as the parity disk is no larger. ${error.message}`,
        );
      });
    }
  }

  /** Those that have all their disks. */
  async growWhole(links: readonly Link[]): Promise<void> {
    for (const link of links) if (link.hasAllMembers && link.role !== 'landing') await this.grow(link);
  }

  /** Uses as much of each disk as the link's smallest has now. Returns the bytes of segments that it gained. */
  async grow(link: Link): Promise<number> {
    const { chain } = this.lifecycle;
    this.lifecycle.throwIfStopping();
    requireAllMembers(link);
    for (const { drive } of link.members) await drive.disk.remeasure?.();
    const old = link.geometry;
    if (link.role === 'parity' || link.role === 'landing')
      throw new Refusal('wrong-shape', [], `To use more of a ${link.role} disk, remove it and add it again`);
    const geometry = old.resizedTo(
      Math.min(
        maxDiskBytesUnder(link.role === 'data' ? chain.parityLinks : []),
        ...link.members.map(({ drive }) => drive.disk.sizeBytes),
      ),
    );
    if (!geometry || geometry.segments <= old.segments) return 0;
    // The labels leave the disks' old ends first.
    await link.writeLabels();
    const grown = new Link({ ...link.shape, geometry }, [], chain);
    for (const [nth, column] of link.columns.entries()) {
      for (const member of column.members)
        await preparing(member, wipeRecords(grown, nth, member, chain, old), 'check it, and run the command again');
      // A flush that fails may cost the pool's own writes too, so the column must hear of it.
      await column.flushMembers('bulk');
    }
    requireAllMembers(link);
    const unpins: (() => void)[] = [];
    const rearrange = (): void => {
      link.areas.resize(geometry);
      // Until the labels have the new size, a mount looks for the second anchor in its old place.
      for (
        let area = geometry.areaAt(old.anchorStart(1));
        area < geometry.areas && geometry.startOf(area) < old.linkBytes;
        area++
      ) {
        if (!geometry.isLog(area)) link.areas.claim(area, Use.data, 0);
        unpins.push(link.areas.pin(area));
      }
    };
    await this.tenant.rearrange(rearrange);
    await link.writeLabels();
    for (const unpin of unpins) unpin();
    return geometry.segmentsBytes - old.segmentsBytes;
  }

  /** Makes a link fit on a smaller disk. */
  async shrinkToFit(link: Link, disk: Disk, job: Job): Promise<void> {
    if (disk.sizeBytes < minDiskBytes || !link.geometry.resizedTo(disk.sizeBytes)) {
      throw new Refusal('disk-wrong-size', [], `${disk.path} is too small to stand in for ${link.name}`);
    }
    await this.shrink(link, disk.sizeBytes, job);
  }

  private async shrink(link: Link, diskBytes: number, job: Job): Promise<void> {
    const geometry = link.geometry.resizedTo(diskBytes);
    if (!geometry)
      throw new Refusal('disk-wrong-size', [], `The link of ${link.name} is too small to give up any room`);
    const rearrange = (): void => {
      this.tenant.forget(link, geometry.areas);
      link.areas.resize(geometry);
      for (const column of link.columns) column.redrawRegions();
    };
    const finish = async (): Promise<void> => {
      await this.tenant.requireWhole(job);
      // The second anchor moves to where these areas lay, so no anchor may name them any more.
      await this.tenant.checkpoint(true);
      // Its other data needs parity, which would be given up.
      if (!link.whole && link.role === 'data' && this.lifecycle.chain.parityLinks.length > 0) throw new DiskGone();
      await this.parity.forget(link, geometry.startOf(geometry.areas - 1) + geometry.segmentBytes, job);
      await this.tenant.rearrange(rearrange);
    };
    await this.tenant.evacuate(new Map([[link, geometry.areas]]), job, false, finish);
    await link.writeLabels();
  }
}

function requireAllMembers({ hasAllMembers, name }: Link): void {
  if (!hasAllMembers)
    throw new Refusal(
      'disk-missing',
      [remedy.reconnect, remedy.replace()],
      `The link of ${name} can grow only while all its disks are there and up to date`,
    );
}
