// Empties the landing link onto the hard disks, and gives them a spare index of that moment. So a lone SSD's death takes
// the pool back to a whole state. Callers land their writes meanwhile, but for the last moments, in which they go past it.
import type { Job } from '../../layout/base/job.js';
import { succeeds } from '../../layout/disk/drive.js';
import { Signal } from '../../layout/base/signal.js';
import { Use } from '../../layout/pool/areas.js';
import { Link } from '../../layout/pool/link.js';
import { attempt } from '../api/attempt.js';
import { Id } from '../api/keys.js';
import { Checkpointer } from '../checkpoint/checkpointer.js';
import { Committer } from '../commit/committer.js';
import { BulkWriter } from '../data/bulk-writer.js';
import { linkOf } from '../data/lost-data.js';
import { Extent, lengthOf } from '../format/extent.js';
import { Move, Mover } from '../mover/mover.js';
import { Allocator } from '../space/allocator.js';
import { LandingPass } from './landing-pass.js';
import { Pins } from './pins.js';

/** Each moves what came during the one before. */
const maxOpenPasses = 4;
const maxClosedPasses = 3;
/** About half a second of a hard disk's work. */
const lastPassBytes = 64 << 20;
/** Small files and a database's pages. They are likely to be read, and cheap to keep. */
const smallBlobBytes = 256 << 10;
/** So much is kept of a file that was read while it lay there. */
const keptBytesPerReadFile = 64 << 20;
const maxReadLists = 65_536;
/** What a bad patch or two may cost. */
const patchBytes = 256 << 10;
/** Emptied segments are worth a checkpoint from this share of the link on. */
const freedShare = 1 / 8;

export class Burst {
  movedBytes = 0;
  private readonly read = new Set<Id>();

  constructor(
    private readonly mover: Mover,
    private readonly allocator: Allocator,
    private readonly bulk: BulkWriter,
    private readonly committer: Committer,
    private readonly checkpointer: Checkpointer,
    private readonly pins: Pins,
  ) {}

  /** A caller's read has had to go to a disk. */
  noteMiss(extent: Extent): void {
    if (this.read.size < maxReadLists && linkOf(extent) === this.landing?.number) this.read.add(extent.blob.list);
  }

  /** So that a power cut does not forget that the spare is being kept. */
  async noteFailure(link: Link): Promise<void> {
    if (await link.answers()) await succeeds(this.checkpointer.run({}));
  }

  /** Leaves only what cannot be read. False if that is so much that the former spare is worth more, and has been kept. */
  async run(link: Link, job: Job, verified: boolean): Promise<boolean> {
    const { allocator, checkpointer, pins } = this;
    const [{ heads }, { areas }] = [allocator, link];
    const smallBytes = Math.min(smallBlobBytes, link.geometry.segmentBytes / 2);
    const movedBefore = this.movedBytes;
    const pinned = new Set<Id>();
    if (areas.dataBytes > 0 && !(await link.answers())) return false;
    const move = this.mover.toLink(allocator.landed, () => heads.filling, {
      nextArea: () => allocator.gaps.take(heads.filling) ?? allocator.openForMover(heads.filling),
      priority: 'bulk',
      signal: job.signal,
      verified,
      proceed: () => this.freeEmptied(link),
      isWorthFlash: ({ blob, end, kept }) =>
        !kept &&
        (blob.length < smallBytes ||
          pinned.has(blob.list) ||
          (end <= keptBytesPerReadFile && this.read.has(blob.list))),
      moved: (extent) => {
        const done = (this.movedBytes += lengthOf(extent)) - movedBefore;
        job.report('moving to the hard disks', done, done + areas.dataBytes);
      },
    });
    const onList = async (list: Id): Promise<void> => {
      if (await pins.isPinned(list)) pinned.add(list);
      const bytes = await attempt(() => this.mover.arus.client.owner.sizeOf(list));
      heads.passOver(Math.min(bytes, areas.dataBytes));
    };
    for (let pass = 0; pass === 0 || (pass < maxOpenPasses && areas.dataBytes > lastPassBytes); pass++)
      await (await this.beginPass(link, move)).moveFiles(onList);

    const opened = new Signal();
    const open = (): void => ((heads.closedUntil = undefined), opened.fire());
    heads.closedUntil = opened.next();
    try {
      let last!: LandingPass;
      for (let pass = 0; pass === 0 || (pass < maxClosedPasses && areas.dataBytes > 0); pass++)
        await (last = await this.beginPass(link, move)).moveBlobs(onList);
      if (areas.dataBytes > 0) await last.moveRest();
      if (areas.dataBytes > patchBytes && last.leavesOnlyDamage) return false;
      await checkpointer.run({ spare: 'now', change: open, isEmptied: () => last.leavesOnlyDamage });
    } finally {
      open();
    }
    this.read.clear();
    return true;
  }

  /** Whether a move would leave no more than a bad patch or two behind. It moves nothing. */
  async rehearse(link: Link, job: Job): Promise<boolean> {
    if (!(await link.answers())) return false;
    let lostBytes = 0;
    await this.committer.flush();
    await this.mover.moveByIndex({
      ...this.mover.toLink(this.allocator.stable, () => link, { signal: job.signal }),
      proceed: undefined,
      rehearsal: true,
      salvages: true,
      accept: (extent) => linkOf(extent) === link.number,
      unreadable: (extent) => void (lostBytes += lengthOf(extent)),
    });
    return lostBytes <= patchBytes;
  }

  /** Wins back dead space, and wakes no disk. */
  async compact(link: Link): Promise<void> {
    const { allocator } = this;
    const { use, born } = link.areas;
    const { opened } = allocator;
    await this.checkpointer.run({ pressed: true });
    if (link.areas.freeSegments >= link.geometry.segments / 2) return;
    const move = this.mover.toLink(allocator.drained, () => allocator.heads.intake, { priority: 'bulk' });
    await (await this.beginPass(link, move, (area) => use[area] === Use.data && born[area] <= opened)).moveFiles();
    await this.checkpointer.request();
  }

  private get landing(): Link | undefined {
    return this.mover.arus.lifecycle.chain.landing;
  }

  private async beginPass(link: Link, move: Move, includes?: (area: number) => boolean): Promise<LandingPass> {
    this.allocator.closeStreams((it) => it === link);
    await this.bulk.earlierWrites;
    await this.committer.flush();
    return new LandingPass(link, this.mover, move, includes);
  }

  private async freeEmptied({ areas, geometry }: Link): Promise<boolean> {
    const worthwhile = freedShare * geometry.segments;
    if (areas.freeSegments < worthwhile && areas.dead(Use.data).length >= worthwhile) await this.checkpointer.request();
    return true;
  }
}
