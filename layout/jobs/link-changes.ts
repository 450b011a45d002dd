// Adds, removes and resizes links while the pool is in use. Each change takes effect in one checkpoint, so a crash
// leaves the old pool or the new.
import { labelLinks, planHelper, planLinks, preparing, wipeEnds, wipeRecords } from '../array/new-links.js';
import { refuseAliases, release } from '../array/posts.js';
import type { Force, Tenant } from '../array/tenant.js';
import { DozeError } from '../base/errors.js';
import type { Job } from '../base/job.js';
import { Refusal, remedy } from '../base/problem.js';
import type { Disk } from '../disk/disk.js';
import { minDiskBytes } from '../format/geometry.js';
import type { Role } from '../format/label.js';
import { maxDiskBytesUnder, parityOrMirrors, requireLargeEnough } from '../parity/fit.js';
import { DiskGone } from '../parity/interrupted.js';
import { Use } from '../pool/areas.js';
import type { Lifecycle } from '../pool/lifecycle.js';
import { Link } from '../pool/link.js';
import type { ParityJobs } from './parity-jobs.js';

export class LinkChanges {
  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly tenant: Tenant,

    private readonly parity: ParityJobs,
  ) {}

  /** Data links take the shape of the head, with mirrors if every link has them. */
  async add(disks: Disk[], role: Role, job: Job): Promise<void> {
    const { chain } = this.lifecycle;
    this.lifecycle.throwIfStopping();
    if (role !== 'data' && (disks.length !== 1 || chain.links.some((link) => link.role === role))) {
      throw new Refusal(
        'wrong-shape',
        [],
        `A pool has one ${role} disk; dozefs disk replace puts another in its place`,
      );
    }
    const links = role === 'data' ? this.planData(disks) : [await this.prepareHelper(disks[0], role, job)];
    await refuseAliases(chain, disks);
    await labelLinks(links, chain);
    // A crash may undo the joining, and parity must not count on a disk that is no member. So it is idle at first.
    const waits = role === 'data' && chain.parityLink !== undefined;
    const rearrange = (): void => {
      chain.setLinks([...chain.links, ...links]);
      chain.setLeaving(waits ? links : []);
    };
    await this.tenant.rearrange(rearrange);
    if (waits) await this.tenant.rearrange(() => chain.setLeaving([]));
  }

  /** A meta or parity disk holds nothing of its own, so its successor is filled afresh. */
  async replaceHelper(link: Link, disk: Disk, job: Job): Promise<void> {
    const { chain } = this.lifecycle;
    const [member] = (await this.prepareHelper(disk, link.role as Exclude<Role, 'data'>, job)).members;
    await preparing(member, wipeEnds(member, chain));
    await this.remove([link], job, false);
    await this.add([disk], link.role, job);
    await this.parity.build(job);
  }

  /** One that was away is back. */
  async resumeHelper(job: Job): Promise<void> {
    await this.tenant.rearrange();
    await this.parity.build(job);
  }

  async remove(leaving: Link[], job: Job, force: Force): Promise<void> {
    const { chain } = this.lifecycle;
    const { protection } = this.parity;
    this.lifecycle.throwIfStopping();
    const staying = chain.links.filter((link) => !leaving.includes(link));
    if (!staying.some((link) => link.addsSpace))
      throw new Refusal('disk-needed', [remedy.add], 'A pool needs at least one link; add a disk first');
    const losesParity = leaving.some(({ role }) => role === 'parity');
    const requireNoStandIn = (): void => {
      if (losesParity && staying.some((link) => link.isStoodIn)) {
        throw new Refusal(
          'disk-needed',
          [remedy.replace(), remedy.removeMissing],
          'The parity disk stands in for a lost disk; replace or remove that one first',
        );
      }
    };
    requireNoStandIn();
    const rearrange = (): void => {
      chain.setLinks(staying);
      for (const link of leaving) this.tenant.forget(link);
    };
    await this.tenant.evacuate(new Map(leaving.map((link) => [link, 0])), job, force, async () => {
      requireNoStandIn();
      if (losesParity) await protection.giveUp();
      for (const link of leaving) await this.parity.forget(link, 0, job);
      await this.tenant.rearrange(rearrange);
      if (losesParity) protection.end();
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
    const { parityLink } = chain;
    const mirror = chain.dataLinks.every(({ columns }) => columns.every(({ copies }) => copies > 1));
    const parityBytes = parityLink?.members.at(0)?.drive.disk.sizeBytes ?? Infinity;
    const large = disks.find((disk) => disk.sizeBytes > parityBytes);
    if (large) {
      throw new Refusal(
        'disk-wrong-size',
        [],
        `${large.path} is larger than the parity disk. Make it the parity disk with dozefs disk replace, and add the old one`,
      );
    }
    return planLinks(
      chain,
      disks,
      { stripe: chain.head.geometry.columns, mirror },
      'data',
      maxDiskBytesUnder(parityLink?.geometry),
    );
  }

  /** Writes nothing to the disk. */
  private async prepareHelper(disk: Disk, role: Exclude<Role, 'data'>, job: Job): Promise<Link> {
    const { chain } = this.lifecycle;
    const helper = planHelper(chain, disk, role);
    if (role !== 'parity') return helper;
    this.requireFitForParity(disk);
    await refuseAliases(chain, [disk]);
    const bytes = maxDiskBytesUnder(helper.geometry);
    for (const link of chain.dataLinks.filter(({ geometry }) => geometry.diskBytes > bytes)) {
      await this.shrink(link, bytes, job).catch((error: unknown) => {
        if (!(error instanceof DozeError) || error.code !== 'ENOSPC') throw error;
        throw new Refusal(
          'no-room',
          [remedy.add, remedy.delete],
          `${link.name} must give up a little space, as the parity disk is no larger. ${error.message}`,
        );
      });
    }
    return helper;
  }

  private requireFitForParity(disk: Disk): void {
    const { dataColumns, dataLinks, lacksDataDisk } = this.lifecycle.chain;
    if (dataColumns.some(({ copies }) => copies > 1)) throw parityOrMirrors();
    if (lacksDataDisk) throw new DiskGone();
    requireLargeEnough(disk, Math.max(...dataLinks.map(({ geometry }) => geometry.diskBytes)));
  }

  /** Uses as much of each disk as the link's smallest has now. Returns the bytes of segments that it gained. */
  async grow(link: Link): Promise<number> {
    const { chain } = this.lifecycle;
    this.lifecycle.throwIfStopping();
    requireAllMembers(link);
    for (const { drive } of link.members) await drive.disk.remeasure?.();
    const old = link.geometry;
    if (link.role === 'parity')
      throw new Refusal('wrong-shape', [], 'To use more of the parity disk, remove it and add it again');
    const geometry = old.resizedTo(
      Math.min(
        maxDiskBytesUnder(link.role === 'data' ? chain.parityLink?.geometry : undefined),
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
      throw new Refusal(
        'disk-wrong-size',
        [],
        `${disk.path} is too small to stand in for a disk of link ${link.number}`,
      );
    }
    await this.shrink(link, disk.sizeBytes, job);
  }

  private async shrink(link: Link, diskBytes: number, job: Job): Promise<void> {
    const geometry = link.geometry.resizedTo(diskBytes);
    if (!geometry) throw new Refusal('disk-wrong-size', [], `Link ${link.number} is too small to give up any room`);
    const rearrange = (): void => {
      this.tenant.forget(link, geometry.areas);
      link.areas.resize(geometry);
      for (const column of link.columns) column.redrawRegions();
    };
    const finish = async (): Promise<void> => {
      // The second anchor moves to where these areas lay, so no anchor may name them any more.
      await this.tenant.checkpoint(true);
      await this.parity.forget(link, geometry.startOf(geometry.areas - 1) + geometry.segmentBytes, job);
      await this.tenant.rearrange(rearrange);
    };
    await this.tenant.evacuate(new Map([[link, geometry.areas]]), job, false, finish);
    await link.writeLabels();
  }
}

function requireAllMembers({ hasAllMembers, number }: Link): void {
  if (!hasAllMembers)
    throw new Refusal(
      'disk-missing',
      [remedy.reconnect, remedy.replace()],
      `Link ${number} can grow only while all its disks are there and up to date`,
    );
}
