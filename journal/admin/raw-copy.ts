// Copies a stale member's backlog to it as it lies, and saves how far it has come.
import { Refusal } from '../../layout/base/problem.js';
import { blockBytes, ceilToBlock } from '../../layout/disk/disk.js';
import { succeeds } from '../../layout/disk/drive.js';
import { anchorSlotBytes, anchorSlotsPerEnd, labelRegionBytes } from '../../layout/format/geometry.js';
import { regionOf, type Backlog, type RegionSet } from '../../layout/format/seat.js';
import { Use } from '../../layout/pool/areas.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Progress } from '../api/pool-admin.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import { requireSource } from './member-check.js';
import type { Post } from './members.js';

const copyBytes = 4 << 20;
/** A crash costs this much of the copy. */
const saveEveryMs = 10_000;

export function requireWorking({ member }: Post): void {
  if (member.state !== 'failed') return;
  throw new Refusal(
    'EIO',
    'new-disk-failed',
    [],
    `${member.drive.disk.path} failed while it was being filled; try another disk`,
  );
}

export class RawCopy {
  private doneBytes = 0;
  private totalBytes = 0;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly checkpointer: Checkpointer,
    private readonly post: Post,
    private readonly backlog: Backlog,
    private readonly progress: Progress,
  ) {}

  async run({ data, doubtful }: { data: RegionSet; doubtful: Set<number> }): Promise<void> {
    const { checkpointer } = this;
    const { clock } = this.lifecycle;
    const { link, column, member } = this.post;
    const { geometry, areas } = link;
    const { uncopied } = this.backlog;
    member.receives ??= 'data';
    const regionAt = (area: number): number => regionOf(geometry, area);
    const due = [...areas.use.keys()].filter((area) => uncopied.has(regionAt(area)) && !doubtful.has(regionAt(area)));
    const first = new Set(due.filter((area) => areas.use[area] !== Use.data && areas.use[area] !== Use.free));
    const rest = due.filter((area) => !first.has(area) && data.has(regionAt(area)));
    this.totalBytes = [...first, ...rest].reduce((sum, area) => sum + this.bytesOf(area), 0);

    for (const area of first) await this.copy(geometry.startOf(area), this.bytesOf(area));
    await column.flushMembers('bulk');
    member.receives = 'anchors too';
    for (const end of [0, 1]) await this.copy(geometry.anchorStart(end), anchorSlotsPerEnd * anchorSlotBytes, true);

    const copied = [...first].filter((area) => geometry.isLog(area)).map(regionAt);
    let savedMs = clock.now();
    const save = async (): Promise<void> => {
      await column.flushMembers('bulk');
      requireWorking(this.post);
      for (const region of copied.splice(0)) uncopied.delete(region);
      await checkpointer.request();
      savedMs = clock.now();
    };
    for (const [nth, area] of rest.entries()) {
      await this.copy(geometry.startOf(area), this.bytesOf(area)).catch(async (error: unknown) => {
        // If its source is gone, this member has the only copy of what is done.
        if (!this.lifecycle.stopping) await succeeds(save());
        throw error;
      });
      if (nth + 1 < rest.length && regionAt(rest[nth + 1]) === regionAt(area)) continue;
      copied.push(regionAt(area));
      if (clock.now() - savedMs >= saveEveryMs || nth + 1 === rest.length) await save();
    }
    this.progress('copying', this.totalBytes, this.totalBytes);
  }

  private bytesOf(area: number): number {
    return this.post.link.areas.usedBytesOf(area);
  }

  /** Where the source cannot be read the member keeps what it has, unless `orBlank`: an old anchor must not stay. */
  private async copy(start: number, bytes: number, orBlank = false): Promise<void> {
    const { link, column, member } = this.post;
    for (let at = 0; at < bytes; at += copyBytes) {
      this.lifecycle.throwIfStopping();
      requireWorking(this.post);
      const length = Math.min(copyBytes, bytes - at);
      const ranges: { start: number; end: number }[] = [];
      link.split(start + at, length, (owner, offset, from, to) => {
        if (owner === column) ranges.push({ start: offset, end: offset + to - from });
      });
      for (const range of ranges) {
        await column.copyTo(member, range, (send) =>
          this.copyReadable(range.start, range.end - range.start, send, orBlank),
        );
      }
      if (!orBlank) this.progress('copying', Math.min(this.totalBytes, (this.doneBytes += length)), this.totalBytes);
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
      const isLastResort = column.guard?.isComplete && (column.isStoodIn || bytes === blockBytes);
      if (isLastResort && (await succeeds(column.guard!.read(column, at, buffer, 'bulk'))))
        return send(at, buffer).then(() => true);
      if (bytes > blockBytes) return false;
      await requireSource(this.post, this.lifecycle.chain);
      // The disk that failed may have come back just now.
      if (isLastResort && (await succeeds(column.guard!.read(column, at, buffer, 'bulk'))))
        return send(at, buffer).then(() => true);
      column.guard?.doubt();
      if (orBlank) await send(at, buffer.fill(0));
      return true;
    });
    if (sent) return;
    const half = ceilToBlock(bytes / 2);
    await this.copyReadable(at, half, send, orBlank);
    await this.copyReadable(at + half, bytes - half, send, orBlank);
  }
}
