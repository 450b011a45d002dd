// Brings a stale member up to date: copies the regions in its backlog as they lie, reads back all that lives there,
// and only then trusts it. The backlog is in the anchor, so the work resumes after a crash.
// At every step the member is as good a last resort as it can be: it keeps its old state until the copy begins,
// and gets the index before the anchors that name it.
import { Use } from '../../layout/pool/areas.js';
import { blockBytes, ceilToBlock } from '../../layout/disk/disk.js';
import { succeeds } from '../../layout/disk/drive.js';
import { DozeError } from '../../layout/base/errors.js';
import { anchorSlotBytes, anchorSlotsPerEnd, labelRegionBytes } from '../../layout/format/geometry.js';
import { regionOf, RegionSet, type Backlog } from '../../layout/format/seat.js';
import type { Progress } from '../api/pool-admin.js';
import type { Engine } from '../engine.js';
import { checkMember, requireSource, type Findings, type Post } from './member-check.js';

const copyBytes = 2 << 20;
/** A crash costs this much of the copy. */
const saveEveryMs = 10_000;

/** Throws if the member or its source fails. What no disk could give is in the findings. */
export async function catchUp(engine: Engine, post: Post, progress: Progress): Promise<Findings> {
  const { column, member } = post;
  const backlog = member.seat.backlog!;
  const copy = new RawCopy(engine, post, backlog, progress);
  await copy.run(await safeToCopy(engine, post, backlog, progress));
  const findings = await readBack(engine, post, backlog.unverified, progress);
  // The member has every record after this checkpoint, whatever its logs lack.
  await engine.checkpointer.request();
  await column.promote(member);
  requireWorking(post);
  await engine.checkpointer.request();
  return findings;
}

/** Drops a member that does not keep what it is given. */
export async function readBack(engine: Engine, post: Post, regions: RegionSet, progress: Progress): Promise<Findings> {
  const { column, member } = post;
  await column.flush('bulk');
  const findings = await checkMember(engine, post, regions, 'scrubbing', progress);
  if (findings.unfit) column.drop(member, `${member.drive.disk.path} does not read back what was written to it`);
  requireWorking(post);
  return findings;
}

function requireWorking({ member }: Post): void {
  if (member.state !== 'failed') return;
  throw new DozeError('EIO', `${member.drive.disk.path} failed while it was being filled; try another disk`);
}

/**
 * A raw copy would put the source's rot over a returning member's good data, so the source is checked first, and mended
 * from that member. A region that is still in doubt is not copied; reading back mends it piece by piece instead.
 */
async function safeToCopy(engine: Engine, post: Post, { uncopied }: Backlog, progress: Progress) {
  const { seat } = post.member;
  const isBlank = seat.stamp === 0 && seat.replaces !== 0;
  if (isBlank) return { data: RegionSet.all(), doubtful: new Set<number>() };
  const data = new RegionSet(uncopied.packed);
  const doubtful = new Set<number>();
  for (const member of post.column.trusted) {
    const { lacking } = await checkMember(engine, { ...post, member }, data, 'checking', progress);
    for (const region of lacking) doubtful.add(region);
  }
  return { data, doubtful };
}

class RawCopy {
  private doneBytes = 0;
  private totalBytes = 0;

  constructor(
    private readonly engine: Engine,
    private readonly post: Post,
    private readonly backlog: Backlog,
    private readonly progress: Progress,
  ) {}

  async run({ data, doubtful }: { data: RegionSet; doubtful: Set<number> }): Promise<void> {
    const { clock, checkpointer } = this.engine;
    const { link, column, member } = this.post;
    const { geometry, areas } = link;
    const { uncopied } = this.backlog;
    member.receives ??= 'data';
    const regionAt = (area: number): number => regionOf(geometry, area);
    const due = [...areas.use.keys()].filter((area) => uncopied.has(regionAt(area)) && !doubtful.has(regionAt(area)));
    const first = new Set(due.filter((area) => areas.use[area] === Use.index || areas.use[area] === Use.log));
    const rest = due.filter((area) => !first.has(area) && data.has(regionAt(area)));
    this.totalBytes = [...first, ...rest].reduce((sum, area) => sum + this.bytesOf(area), 0);

    for (const area of first) await this.copy(geometry.startOf(area), this.bytesOf(area));
    await column.flush('bulk');
    member.receives = 'anchors too';
    for (const end of [0, 1]) await this.copy(geometry.anchorStart(end), anchorSlotsPerEnd * anchorSlotBytes, true);

    const copied = [...first].filter((area) => geometry.isLog(area)).map(regionAt);
    let savedMs = clock.now();
    for (const [nth, area] of rest.entries()) {
      await this.copy(geometry.startOf(area), this.bytesOf(area));
      if (nth + 1 < rest.length && regionAt(rest[nth + 1]) === regionAt(area)) continue;
      copied.push(regionAt(area));
      if (clock.now() - savedMs < saveEveryMs && nth + 1 < rest.length) continue;
      await column.flush('bulk');
      requireWorking(this.post);
      for (const region of copied.splice(0)) uncopied.delete(region);
      await checkpointer.request();
      savedMs = clock.now();
    }
    this.progress('copying', this.totalBytes, this.totalBytes);
  }

  private bytesOf(area: number): number {
    const { areas, geometry } = this.post.link;
    if (geometry.isLog(area)) return areas.logAt(area).cursor;
    return areas.live[area] > 0 || areas.pinned(area) ? geometry.segmentBytes : 0;
  }

  /** Where the source cannot be read the member keeps what it has, unless `orBlank`: an old anchor must not stay. */
  private async copy(start: number, bytes: number, orBlank = false): Promise<void> {
    const { link, column, member } = this.post;
    for (let at = 0; at < bytes; at += copyBytes) {
      this.engine.throwIfStopping();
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
    const sent = await this.engine.chain.buffers.lend(bytes, async (buffer) => {
      for (const { drive } of this.post.column.trusted) {
        if (await succeeds(drive.read(labelRegionBytes + at, buffer, 'bulk'))) return send(at, buffer).then(() => true);
      }
      if (bytes > blockBytes) return false;
      await requireSource(this.post, this.engine);
      if (orBlank) await send(at, buffer.fill(0));
      return true;
    });
    if (sent) return;
    const half = ceilToBlock(bytes / 2);
    await this.copyReadable(at, half, send, orBlank);
    await this.copyReadable(at + half, bytes - half, send, orBlank);
  }
}
