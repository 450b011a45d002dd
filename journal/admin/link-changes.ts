// Adds, removes and resizes links while the pool is in use. Each change takes effect in one checkpoint, so a crash
// leaves the old pool or the new.
import { DozeError } from '../../layout/base/errors.js';
import type { Disk } from '../../layout/disk/disk.js';
import { allDone } from '../../layout/disk/drive.js';
import { minDiskBytes } from '../../layout/format/geometry.js';
import type { Role } from '../../layout/format/label.js';
import { fullBacklog } from '../../layout/format/seat.js';
import { Use } from '../../layout/pool/areas.js';
import { Link } from '../../layout/pool/link.js';
import { labelLinks, planHelper, planLinks, wipeRecords } from '../../layout/pool/new-links.js';
import type { Progress } from '../api/pool-admin.js';
import type { Lifecycle } from '../base/lifecycle.js';
import type { Checkpointer } from '../commit/checkpointer.js';
import type { Usage } from '../space/usage.js';
import type { Evacuator } from './evacuator.js';
import { refuseAliases, release } from './members.js';

export class LinkChanges {
  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly checkpointer: Checkpointer,
    private readonly usage: Usage,
    private readonly evacuator: Evacuator,
  ) {}

  /** Data links take the shape of the head, with mirrors if every link has them. */
  async add(disks: Disk[], role: Role): Promise<void> {
    const { chain } = this.lifecycle;
    this.lifecycle.throwIfStopping();
    if (role !== 'data' && disks.length !== 1) throw new DozeError('EINVAL', `A pool has one ${role} disk`);
    const mirror = chain.dataLinks.every(({ columns }) => columns.every(({ copies }) => copies > 1));
    const links =
      role === 'data'
        ? planLinks(chain, disks, { stripe: chain.head.geometry.columns, mirror })
        : [planHelper(chain, disks[0], role)];
    await refuseAliases(chain, disks);
    await labelLinks(links, chain);
    await this.checkpointer.run({ rearrange: () => chain.setLinks([...chain.links, ...links]) });
  }

  async remove(leaving: Link[], progress: Progress, force: boolean): Promise<void> {
    const { chain } = this.lifecycle;
    this.lifecycle.throwIfStopping();
    const staying = chain.links.filter((link) => !leaving.includes(link));
    if (!staying.some((link) => link.takesData))
      throw new DozeError('EINVAL', 'A pool needs at least one link; add a disk first');
    const rearrange = (): void => {
      chain.setLinks(staying);
      for (const link of leaving) this.usage.forget(link);
    };
    await this.evacuator.retreat(new Map(leaving.map((link) => [link, 0])), progress, force, () =>
      this.checkpointer.run({ rearrange }),
    );
    for (const member of leaving.flatMap((link) => link.members)) await release(chain, member);
  }

  /** Uses as much of each disk as the link's smallest has now. Returns the bytes of segments that it gained. */
  async grow(link: Link): Promise<number> {
    const { chain } = this.lifecycle;
    this.lifecycle.throwIfStopping();
    if (link.columns.some(({ trusted, seats }) => trusted.length === 0 || trusted.length < seats.length)) {
      throw new DozeError('EBUSY', `Link ${link.number} can grow only while all its disks are there and up to date`);
    }
    for (const { drive } of link.members) await drive.disk.remeasure?.();
    const old = link.geometry;
    const geometry = old.resizedTo(Math.min(...link.members.map(({ drive }) => drive.disk.sizeBytes)));
    if (!geometry || geometry.segments <= old.segments) return 0;
    // The labels leave the disks' old ends first.
    await writeLabels(link);
    const grown = new Link({ ...link.shape, geometry }, [], chain);
    for (const [nth, column] of link.columns.entries()) {
      for (const member of column.members) await wipeRecords(grown, nth, member, chain, old);
    }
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
    await this.checkpointer.run({ rearrange });
    await writeLabels(link);
    for (const unpin of unpins) unpin();
    return geometry.segmentsBytes - old.segmentsBytes;
  }

  /** Makes a link fit on a smaller disk. */
  async shrink(link: Link, disk: Disk, progress: Progress): Promise<void> {
    const geometry = disk.sizeBytes < minDiskBytes ? undefined : link.geometry.resizedTo(disk.sizeBytes);
    if (!geometry)
      throw new DozeError('EINVAL', `${disk.path} is too small to stand in for a disk of link ${link.number}`);
    const rearrange = (): void => {
      this.usage.forget(link, geometry.areas);
      link.areas.resize(geometry);
      // The regions are drawn anew.
      for (const seat of link.columns.flatMap((column) => column.seats))
        seat.backlog &&= fullBacklog(seat.backlog.since);
    };
    const finish = async (): Promise<void> => {
      // The second anchor moves to where these areas lay, so no anchor may name them any more.
      await this.checkpointer.run({ spare: 'now' });
      await this.checkpointer.run({ rearrange });
    };
    await this.evacuator.retreat(new Map([[link, geometry.areas]]), progress, false, finish);
    await writeLabels(link);
  }
}

const writeLabels = ({ columns }: Link): Promise<void> => allDone(columns.map((column) => column.writeLabels()));
