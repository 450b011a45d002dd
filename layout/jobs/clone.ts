// Copies a member that a read-only pool needs, and that can no longer be written, to a disk that then takes its name.
// Nothing else is written, and the copy gets that name only once it has been read back, so a crash changes nothing.
import { crc32c } from '../../native/addon.js';
import type { DiskArray } from '../array/disk-array.js';
import { newMember, preparing, wipedBytes, wipeEnds } from '../array/new-links.js';
import { postOf, type Post } from '../array/posts.js';
import type { Job } from '../base/job.js';
import { Refusal, remedy } from '../base/problem.js';
import { bytesIn, type Range } from '../base/spans.js';
import type { Disk } from '../disk/disk.js';
import { Drive, succeeds } from '../disk/drive.js';
import { labelRegionBytes } from '../format/geometry.js';
import { readLabel, writeLabel } from '../format/label-regions.js';
import type { Member } from '../members/roster.js';
import { isBlank, readAround } from '../parity/reading.js';
import { Use } from '../pool/areas.js';
import { canRead } from '../pool/repairer.js';

const pieceBytes = 4 << 20;

function* piecesOf(start: number, end: number): Generator<Range> {
  for (let at = start; at < end; at += pieceBytes) yield { start: at, end: Math.min(end, at + pieceBytes) };
}

export class Clone {
  private readonly post: Post;
  private readonly heir: { drive: Drive };
  private isExact = true;

  constructor(
    private readonly array: DiskArray,
    old: Member,
    disk: Disk,
    private readonly job: Job,
  ) {
    this.post = postOf(array.chain, old.drive.disk.path);
    this.heir = { drive: new Drive(disk, array.lifecycle.clock) };
  }

  /** False if part of what is in use could not be read. */
  async make(acceptLoss: boolean): Promise<boolean> {
    const { heir } = this;
    const { chain } = this.array;
    const { link, column, member } = this.post;
    await this.requireFit();
    await preparing(heir, wipeEnds(heir, chain));
    // It marks the disk as one that never joined, so that after a crash it can be given again without --force.
    const newcomer = newMember(chain, link.anchored, link.columns.indexOf(column), heir.drive.disk);
    await preparing(heir, writeLabel(heir.drive, newcomer.label, chain.buffers));
    const { columnBytes } = link.geometry;
    const [front, back] = [wipedBytes, columnBytes - wipedBytes];
    try {
      await this.copy(
        [...piecesOf(front, back)].filter((piece) => this.isInUse(piece)),
        acceptLoss,
      );
      // These hold the anchors, which must not get ahead of what they name.
      await this.copy([...piecesOf(0, front), ...piecesOf(back, columnBytes)], acceptLoss);
    } catch (error) {
      await succeeds(wipeEnds(heir, chain));
      throw error;
    }
    const { label } = member;
    const own = {
      ...label,
      sizeBytes: heir.drive.disk.sizeBytes,
      revision: label.revision + 1,
      joined: label.stamp + 1,
    };
    await preparing(heir, writeLabel(heir.drive, own, chain.buffers));
    return this.isExact;
  }

  private async requireFit(): Promise<void> {
    const { chain } = this.array;
    const { link, member } = this.post;
    const { disk, watched } = this.heir.drive;
    if (disk.sizeBytes < link.geometry.diskBytes) {
      const what = `${disk.path} is too small: to take the place of a disk that cannot be written it needs ${link.geometry.diskBytes} bytes`;
      throw new Refusal('disk-wrong-size', [], what);
    }
    const found = await preparing(this.heir, readLabel(watched, chain.host));
    const same = chain.members.find((it) => it !== member && it.label.diskId === found?.label.diskId);
    if (same) {
      const what = `${disk.path} has the label of ${same.drive.disk.path}, a disk of this pool`;
      throw new Refusal('already-a-member', [], what);
    }
  }

  private async copy(pieces: Range[], acceptLoss: boolean): Promise<void> {
    const { heir } = this;
    const sums = new Uint32Array(pieces.length);
    await this.each('copying', pieces, async (start, blocks, nth) => {
      await this.readOld(start, blocks, acceptLoss);
      sums[nth] = crc32c(blocks, 0, blocks.length);
      // So that an image stays sparse.
      const wasBlank = isBlank(blocks);
      if (wasBlank && (await this.readNew(start, blocks)) && isBlank(blocks)) return;
      await preparing(heir, heir.drive.write(labelRegionBytes + start, wasBlank ? blocks.fill(0) : blocks, 'bulk'));
    });
    await preparing(heir, heir.drive.flush('bulk'));
    await this.each('scrubbing', pieces, async (start, blocks, nth) => {
      if ((await this.readNew(start, blocks)) && crc32c(blocks, 0, blocks.length) === sums[nth]) return;
      const what = `${heir.drive.disk.path} does not read back what was written to it; try another disk`;
      throw new Refusal('new-disk-failed', [], what);
    });
  }

  private async each(
    step: string,
    pieces: Range[],
    work: (start: number, blocks: Buffer, nth: number) => Promise<void>,
  ) {
    const { lifecycle } = this.array;
    const total = bytesIn(pieces);
    let done = 0;
    for (const [nth, { start, end }] of pieces.entries()) {
      lifecycle.throwIfClosing();
      this.job.signal.throwIfAborted();
      await lifecycle.chain.buffers.lend(end - start, (blocks) => work(start, blocks, nth));
      this.job.report(step, (done += end - start), total);
    }
  }

  private readNew(start: number, into: Buffer): Promise<boolean> {
    return canRead(this.heir, labelRegionBytes + start, into);
  }

  private async readOld(start: number, into: Buffer, acceptLoss: boolean): Promise<void> {
    const { column, member } = this.post;
    const { path } = member.drive.disk;
    const read = (at: number, part: Buffer): Promise<void> => member.drive.read(labelRegionBytes + at, part, 'job');
    const bad = await readAround(read, start, into, () => column.answers([member]));
    if (!bad || (bad.count > 0 && !(await column.answers([member]))))
      throw new Refusal('disk-silent', [remedy.reconnect], `${path} cannot be read, so it cannot be copied`);
    if (!bad.all.some((range) => this.isInUse(range, true))) return;
    this.isExact = false;
    if (acceptLoss) return;
    throw new Refusal(
      'files-damaged',
      [remedy.repeat('--accept-loss')],
      `Part of ${path} cannot be read, so it stays in the pool. With --accept-loss the rest is copied, and dozefs scrub then mends what it can and names the damaged files`,
    );
  }

  /** Recovery looks into every log, but only one that is live can lose anything. */
  private isInUse(range: Range, isLive = false): boolean {
    const { link, column } = this.post;
    const { areas, geometry } = link;
    const ends = [range.start, range.end - 1].map((at) => geometry.inLink(link.columns.indexOf(column), at));
    const some = ([first, last]: number[], holds: (nth: number) => boolean): boolean =>
      Array.from({ length: last - first + 1 }, (_, nth) => first + nth).some(holds);
    if (link.role === 'parity') {
      const map = this.array.protection.of(link)?.disk?.map;
      const isTaken = (slot: number): boolean => slot > 0 && slot <= map!.plan.slots && !map!.slots.isFree(slot);
      return (
        !map ||
        some(
          ends.map((at) => map.plan.slotAt(at)),
          isTaken,
        )
      );
    }
    const isUsed = (area: number): boolean =>
      area >= 0 && area < geometry.areas && (isLive ? areas.live[area] > 0 : areas.use[area] !== Use.free);
    const isCovered = this.array.protection.disks.some((disk) => disk.knows(column.key!, range));
    return (
      isCovered ||
      some(
        ends.map((at) => geometry.areaAt(at)),
        isUsed,
      )
    );
  }
}
