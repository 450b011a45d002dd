// Copies a stale member's backlog to it as it lies, and saves how far it has come.
import { requireSource, requireWorking, type Post } from '../array/posts.js';
import type { Tenant } from '../array/tenant.js';
import type { Convoy, Job } from '../base/job.js';
import { blockBytes, ceilToBlock } from '../disk/disk.js';
import { succeeds } from '../disk/drive.js';
import { anchorSlotBytes, anchorSlotsPerEnd, labelRegionBytes } from '../format/geometry.js';
import { regionOf, type Backlog, type RegionSet } from '../format/seat.js';
import type { Protection } from '../parity/protection.js';
import { Use } from '../pool/areas.js';
import type { Lifecycle } from '../pool/lifecycle.js';

const copyBytes = 4 << 20;
/** A crash costs this much of the copy. */
const saveEveryMs = 10_000;

export class RawCopy {
  private doneBytes = 0;
  private totalBytes = 0;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly tenant: Tenant,
    private readonly protection: Protection,
    private readonly post: Post,
    private readonly backlog: Backlog,
    private readonly job: Job,
  ) {}

  async run({ data, doubtful }: { data: RegionSet; doubtful: Set<number> }): Promise<void> {
    const { tenant } = this;
    const { clock } = this.lifecycle;
    const { link, column, member } = this.post;
    const { geometry, areas } = link;
    const { uncopied } = this.backlog;
    column.advance(member, 'begins to fill');
    const regionAt = (area: number): number => regionOf(geometry, area);
    const due = [...areas.use.keys()].filter((area) => uncopied.has(regionAt(area)) && !doubtful.has(regionAt(area)));
    const first = new Set(due.filter((area) => areas.use[area] !== Use.data && areas.use[area] !== Use.free));
    const rest = due.filter((area) => !first.has(area) && data.has(regionAt(area)));
    this.totalBytes = [...first, ...rest].reduce((sum, area) => sum + this.bytesOf(area), 0);

    for (const area of first) await this.copy(geometry.startOf(area), this.bytesOf(area));
    await column.flushMembers('bulk');
    column.advance(member, 'gets anchors');
    for (const end of [0, 1]) await this.copy(geometry.anchorStart(end), anchorSlotsPerEnd * anchorSlotBytes, true);

    const copied = [...first].filter((area) => geometry.isLog(area)).map(regionAt);
    let savedMs = clock.now();
    const save = async (): Promise<void> => {
      await column.flushMembers('bulk');
      requireWorking(this.post);
      column.noteCopied(member, copied.splice(0));
      await tenant.checkpoint();
      savedMs = clock.now();
    };
    for (const [nth, area] of rest.entries()) {
      await this.copy(geometry.startOf(area), this.bytesOf(area), false, this.job.convoy).catch(
        async (error: unknown) => {
          // If its source is gone, this member has the only copy of what is done.
          if (!this.lifecycle.stopping) await succeeds(save());
          throw error;
        },
      );
      if (nth + 1 < rest.length && regionAt(rest[nth + 1]) === regionAt(area)) continue;
      copied.push(regionAt(area));
      if (clock.now() - savedMs >= saveEveryMs || nth + 1 === rest.length) await save();
    }
    await this.job.convoy?.reach(Infinity);
    this.job.report('copying', this.totalBytes, this.totalBytes);
  }

  private bytesOf(area: number): number {
    return this.post.link.areas.usedBytesOf(area);
  }

  /** Where the source cannot be read the member keeps what it has, unless `orBlank`: an old anchor must not stay. */
  private async copy(start: number, bytes: number, orBlank = false, convoy?: Convoy): Promise<void> {
    const { link, column, member } = this.post;
    for (let at = 0; at < bytes; at += copyBytes) {
      this.lifecycle.throwIfStopping();
      this.job.signal.throwIfAborted();
      requireWorking(this.post);
      const length = Math.min(copyBytes, bytes - at);
      const ranges: { start: number; end: number }[] = [];
      link.split(start + at, length, (owner, offset, from, to) => {
        if (owner === column) ranges.push({ start: offset, end: offset + to - from });
      });
      for (const range of ranges) {
        await convoy?.reach(range.start);
        await column.copyTo(member, range, (send) =>
          this.copyReadable(range.start, range.end - range.start, send, orBlank),
        );
      }
      if (!orBlank) this.job.report('copying', Math.min(this.totalBytes, (this.doneBytes += length)), this.totalBytes);
    }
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
        if (await succeeds(drive.read(labelRegionBytes + at, buffer, 'bulk'))) return send(at, buffer).then(() => true);
      }
      const { column } = this.post;
      const isLastResort =
        column.guard &&
        this.lifecycle.chain.parity.completeRows().length > 0 &&
        (column.isStoodIn || bytes === blockBytes);
      if (isLastResort && (await succeeds(column.guard!.read(column, at, buffer, 'bulk'))))
        return send(at, buffer).then(() => true);
      if (bytes > blockBytes) return false;
      await requireSource(this.post, this.lifecycle.chain);
      // The disk that failed may have come back just now.
      if (isLastResort && (await succeeds(column.guard!.read(column, at, buffer, 'bulk'))))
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
