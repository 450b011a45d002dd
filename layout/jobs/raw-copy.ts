// Copies a stale member's backlog to it as it lies, and saves how far it has come.
import { requireSource, requireWorking, type Post } from '../array/posts.js';
import type { Tenant } from '../array/tenant.js';
import type { Job } from '../base/job.js';
import { Spans, type Range } from '../base/spans.js';
import { sweep, Stop } from '../base/sweep.js';
import { blockBytes, ceilToBlock } from '../disk/disk.js';
import { succeeds } from '../disk/drive.js';
import { anchorSlotBytes, anchorSlotsPerEnd, labelRegionBytes } from '../format/geometry.js';
import { isBlank, rangesOfRegions, regionOf, type Backlog } from '../format/seat.js';
import { Carried } from '../parity/carried.js';
import type { Protection } from '../parity/protection.js';
import { readAround } from '../parity/reading.js';
import { differingRuns, settleBySums } from '../parity/recall.js';
import { Use } from '../pool/areas.js';
import type { Lifecycle } from '../pool/lifecycle.js';
import { keepingProgress } from './keeping-progress.js';

export class RawCopy {
  readonly carried: Carried;
  /** In the column. The member has these right, and what parity works out for them may be spoilt by rot elsewhere. */
  private readonly kept = new Spans();
  private hasOwn = false;
  private doneBytes = 0;
  private totalBytes = 0;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly tenant: Tenant,
    private readonly protection: Protection,
    private readonly post: Post,
    private readonly backlog: Backlog,
    private readonly job: Job,
  ) {
    this.carried = new Carried(() => (post.column.guard ? protection.disks : []), post.column.key!);
  }

  /** The member must be filling. The `doubtful` regions are left out. */
  async run(doubtful: Set<number>): Promise<void> {
    const { lifecycle, job } = this;
    const { link, column, member } = this.post;
    const { geometry, areas } = link;
    const { uncopied } = this.backlog;
    this.hasOwn = column.isStoodIn && !isBlank(member.seat);
    if (this.hasOwn) await this.findKept();
    const regionAt = (area: number): number => regionOf(geometry, area);
    const due = [...areas.use.keys()].filter((area) => uncopied.has(regionAt(area)) && !doubtful.has(regionAt(area)));
    const first = new Set(due.filter((area) => areas.use[area] !== Use.data && areas.use[area] !== Use.free));
    const rest = due.filter((area) => !first.has(area));
    this.totalBytes = [...first, ...rest].reduce((sum, area) => sum + this.bytesOf(area), 0);

    const alone = { ...job, convoy: undefined };
    await sweep(this.stopsAt(first), alone, geometry.columns);
    await column.flushMembers('bulk');
    column.advance(member, 'gets anchors');
    for (const start of [0, 1].map((end) => geometry.anchorStart(end)))
      await this.copy({ start, end: start + anchorSlotsPerEnd * anchorSlotBytes }, true);

    const copied = [...first].filter((area) => geometry.isLog(area)).map(regionAt);
    const areasLeft = new Map<number, number>();
    for (const region of rest.map(regionAt)) areasLeft.set(region, (areasLeft.get(region) ?? 0) + 1);
    const noteCopied = (area: number): void => {
      const region = regionAt(area);
      if (areasLeft.set(region, areasLeft.get(region)! - 1).get(region) === 0) copied.push(region);
    };
    // If its source is gone, this member has the only copy of what is done.
    const save = async (): Promise<void> => {
      const regions = copied.splice(0);
      await column.flushMembers('bulk');
      requireWorking(this.post);
      column.noteCopied(member, regions);
      if (!lifecycle.stopping) await this.tenant.checkpoint();
    };
    await keepingProgress(lifecycle, save, () => sweep(this.stopsAt(rest, noteCopied), job, geometry.columns));
    await job.convoy?.reach(Infinity);
    if (rest.length > 0) await save();
    job.report('copying', this.totalBytes, this.totalBytes);
  }

  /** The member takes all new data by now, so what it has right stays so. */
  private async findKept(): Promise<void> {
    const { link, column } = this.post;
    const ranges = rangesOfRegions(link.geometry, this.backlog.uncopied);
    for (const { start, end } of ranges.length > 0 ? await this.tenant.intactOn(this.post, ranges, this.job) : []) {
      const part = link.geometry.inColumn(link.columns.indexOf(column), start, end - start);
      if (part.start < part.end) this.kept.add(part);
    }
  }

  private async overlayKept(at: number, blocks: Buffer): Promise<void> {
    const { column, member } = this.post;
    const kept = this.kept.within({ start: at, end: at + blocks.length });
    const read = (from: number, into: Buffer): Promise<void> => member.drive.read(labelRegionBytes + from, into, 'job');
    await this.lifecycle.chain.buffers.lend(blocks.length, async (own) => {
      const bad = await readAround(read, at, own, () => column.answers([member]));
      // One that was built while the member was away knows only its live blocks, and only as they were worked out.
      for (const disk of this.protection.disks.filter(({ isComplete }) => isComplete)) {
        const disputed = bad?.outside(differingRuns(own, blocks, [{ start: at, end: at + blocks.length }])) ?? [];
        await settleBySums(this.lifecycle.chain, disk, column.key!, disputed, blocks, at);
      }
      for (const { start, end } of bad?.outside(kept) ?? []) own.copy(blocks, start - at, start - at, end - at);
    });
  }

  private bytesOf(area: number): number {
    const { link, column } = this.post;
    const { areas, geometry } = link;
    const [used, all] = [areas.usedBytesOf(area), geometry.areaBytes(area)];
    const unused = geometry.inColumn(link.columns.indexOf(column), geometry.startOf(area) + used, all - used);
    return unused.start < unused.end && this.carried.isWanted(unused) ? all : used;
  }

  private *stopsAt(areas: Iterable<number>, onCopied?: (area: number) => void): Generator<Stop> {
    const visit = async (piece: Range): Promise<void> => {
      await this.copy(piece, false);
      this.doneBytes += piece.end - piece.start;
      this.job.report('copying', Math.min(this.totalBytes, this.doneBytes), this.totalBytes);
    };
    for (const area of areas) {
      const start = this.post.link.geometry.startOf(area);
      yield { start, end: start + this.bytesOf(area), visit, leave: (isComplete) => isComplete && onCopied?.(area) };
    }
  }

  /** Where the source cannot be read the member keeps what it has, unless `orBlank`: an old anchor must not stay. */
  private async copy({ start, end }: Range, orBlank: boolean): Promise<void> {
    const { link, column, member } = this.post;
    this.lifecycle.throwIfStopping();
    requireWorking(this.post);
    const range = link.geometry.inColumn(link.columns.indexOf(column), start, end - start);
    if (range.start < range.end)
      await column.copyTo(member, range, (send) =>
        this.copyReadable(
          range.start,
          range.end - range.start,
          async (at, part) => {
            if (this.hasOwn) await this.overlayKept(at, part);
            this.carried.noteSent(at, part);
            await send(at, part);
          },
          orBlank,
        ),
      );
  }

  /** Halves a range that fails, which both finds its bad sectors and tries the rest again. */
  private async copyReadable(
    at: number,
    bytes: number,
    send: (at: number, part: Buffer) => Promise<void>,
    orBlank: boolean,
  ) {
    const sent = await this.lifecycle.chain.buffers.lend(bytes, async (buffer) => {
      for (const { drive } of this.post.column.sources) {
        if (await succeeds(drive.read(labelRegionBytes + at, buffer, 'job'))) return send(at, buffer).then(() => true);
      }
      const { column } = this.post;
      const isLastResort =
        column.guard &&
        this.lifecycle.chain.parity.completeRows().length > 0 &&
        (column.isStoodIn || bytes === blockBytes);
      if (isLastResort && (await succeeds(column.guard!.read(column, at, buffer, 'job'))))
        return send(at, buffer).then(() => true);
      if (bytes > blockBytes) return false;
      await requireSource(this.post, this.lifecycle.chain);
      // The disk that failed may have come back just now.
      if (isLastResort && (await succeeds(column.guard!.read(column, at, buffer, 'job'))))
        return send(at, buffer).then(() => true);
      if (column.guard) this.protection.doubt();
      if (orBlank) await send(at, buffer.fill(0));
      return true;
    });
    if (sent) return;
    const half = ceilToBlock(bytes / 2);
    await this.copyReadable(at, half, send, orBlank);
    await this.copyReadable(at + half, bytes - half, send, orBlank);
  }
}
