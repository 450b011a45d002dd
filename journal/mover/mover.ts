// The one mechanism under every policy: copies live data to a stream, in file order, flushes it, and repoints the
// extents that have not changed meanwhile. Stopping at any point leaves only dead bytes behind.
import { isDeepStrictEqual } from 'node:util';
import { Announcement } from '../../layout/base/announcement.js';
import { assert } from '../../layout/base/errors.js';
import { nextTurn, sleep } from '../../layout/base/host.js';
import { Refusal, remedy } from '../../layout/base/problem.js';
import type { Priority } from '../../layout/disk/drive.js';
import { linkNumberOf } from '../../layout/format/geometry.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Link } from '../../layout/pool/link.js';
import { attempt } from '../api/attempt.js';
import type { Id } from '../api/keys.js';
import { extentsPerStep, type Arus } from '../data/aru.js';
import type { BlobReader, Wanted } from '../data/blob-reader.js';
import { bytesPerWrite } from '../data/bulk-writer.js';
import { maxBlobDataBytes, rangeOf, type Blob, type BlobPack } from '../format/blob.js';
import { clip, clustersOfExtents, lengthOf, wholeOf, type Extent } from '../format/extent.js';
import { extentsAt } from '../format/kept.js';
import type { CommittedIndex } from '../index/committed-index.js';
import type { Allocator } from '../space/allocator.js';
import type { Budget } from '../space/budget.js';
import type { Room } from '../space/room.js';
import type { Parcel, Plot, Stream } from '../space/stream.js';
import { fetchChunks } from './chunk-salvage.js';
import { candidateOf, type Candidate, type ReverseMap } from './reverse-map.js';
import { FlashPart } from '../../layout/cache/cached-store.js';
import { Worth } from '../../layout/cache/flash-cache.js';

export const maxBatchBytes = 16 << 20;
export const maxBatchExtents = 4096;
const storeTries = 3;
/** Index operations between turns of the event loop. */
const stepsPerTurn = 64;
/** While callers come this often, background moves rest between batches. */
const busyMs = 100;
/** One that shares the head with them rests for longer than it works. */
const restShare = 2;
/** Any other shares only the processor, and keeps to this pace. An extent costs as much as so many bytes. */
const pace = { bytesPerMs: 40_000, bytesPerExtent: 16 << 10 };
/** A batch that waited for a spin-up did not work all that time. */
const maxRestMs = 5000;

export interface Move {
  readonly stream: Stream;
  /** May wait. */
  nextArea(): Plot;
  readonly priority: Priority;
  /** Ends the move between two batches. */
  readonly signal?: AbortSignal;
  /** Leaves the copies in RAM. */
  readonly keeps?: boolean;
  /** Gives it a place in the flash cache, which is otherwise kept only by what has one. */
  isWorthFlash?(extent: Extent): boolean;
  /** Extents that it refuses stay. */
  accept?(extent: Extent): boolean;
  /** Awaited before each batch. False ends the move. */
  proceed?(batchBytes: number): Promise<boolean>;
  /** A batch has been written, and is about to be flushed. */
  written?(): void;
  /** Gets each part that has moved, as it was. */
  moved?(extent: Extent): void;
  unreadable?(extent: Extent): void;
  /** Only reads, and reports what would have moved. */
  readonly rehearsal?: boolean;
  /** Reads each copy back before it takes the place of its source. Without redundancy, so does any move to a disk that has had errors. */
  readonly verified?: boolean;
  /** Of an extent that cannot be read, moves the chunks that can. */
  readonly salvages?: boolean;
  /** Its candidates may be parts of extents, as a clone shows them. */
  readonly takesParts?: boolean;
}

/** Extents that follow one another in a list, and so in the staging buffer. */
interface Run {
  readonly list: Id;
  readonly start: number;
  end: number;
  readonly at: number;
  readonly sources: Extent[];
}

/** How far an extent may end past the part of it that moves. */
const overhangOf = ({ salvages, takesParts }: Move): number => (salvages || takesParts ? maxBlobDataBytes : 0);

const inFileOrder = (a: Candidate, b: Candidate): number => a.list - b.list || a.offset - b.offset;

/** The disk that a move went to did not keep the data. */
export const isNotStored = (error: unknown): boolean =>
  error instanceof Refusal && error.problem.code === 'disk-flawed';

export class Mover {
  readonly unreadable = new Announcement<[extents: Extent[]]>();

  private readonly lifecycle: Lifecycle;
  readonly budget: Budget;
  private readonly index: CommittedIndex;
  private steps = 0;
  private restedAtMs = -Infinity;

  constructor(
    readonly arus: Arus,
    private readonly blobs: BlobReader,
    readonly reverseMap: ReverseMap,
    private readonly allocator: Allocator,
    readonly room: Room,
  ) {
    this.lifecycle = arus.lifecycle;
    this.budget = room.budget;
    this.index = arus.ledger.index;
  }

  /** A move to segments of a link, which frees none, and so leaves all that a writer leaves. */
  toLink(stream: Stream, target: () => Link, extras: Partial<Move> = {}): Move {
    const { allocator, budget, room } = this;
    return {
      stream,
      nextArea: () => allocator.openForMover(target()),
      priority: 'background',
      ...extras,
      proceed: async (batchBytes) => {
        if (stream.link !== target() && target().areas.freeSegments > 0) stream.close();
        await room.make(() => budget.spareBytes('grow') >= 0);
        return (await extras.proceed?.(batchBytes)) ?? true;
      },
    };
  }

  /** Returns the lists whose data could not be read, or undefined if `proceed` ended the move. */
  async move(candidates: Candidate[], move: Move): Promise<Id[] | undefined> {
    const { budget } = this;
    const { clock } = this.lifecycle;
    const unreadable = new Set<Id>();
    const rest = candidates.toSorted(inFileOrder).reverse();
    while (rest.length > 0) {
      this.lifecycle.throwIfStopping();
      move.signal?.throwIfAborted();
      const batchBytes = Math.min(maxBatchBytes, Math.max(budget.unitBytes, budget.spareBytes('grow') / 2));
      if (move.proceed && !(await move.proceed(batchBytes))) return undefined;
      const unpins: (() => void)[] = [];
      const beganMs = clock.now();
      let extents: Extent[];
      try {
        extents = await this.pinLive(rest, batchBytes, move, unpins);
        if (extents.length === 0) continue;
        const { failed, postponed } = await this.moveBatch(extents, move, unpins);
        if (failed.length > 0) this.unreadable.make(failed);
        for (const extent of failed) {
          unreadable.add(extent.blob.list);
          move.unreadable?.(extent);
        }
        for (const extent of postponed.reverse()) rest.push(candidateOf(extent));
      } finally {
        for (const unpin of unpins) unpin();
      }
      if (move.priority === 'background') await this.rest(this.restMsAfter(extents, move, clock.now() - beganMs));
    }
    return [...unreadable];
  }

  /** The same for all extents that `move` accepts, found by a scan of the index. */
  async moveByIndex(
    move: Move & Required<Pick<Move, 'accept'>>,
    onScan?: (found: Extent[]) => void,
  ): Promise<Id[] | undefined> {
    const unreadable: Id[] = [];
    let candidates: Candidate[] = [];
    for await (const extents of this.reverseMap.extents()) {
      this.lifecycle.throwIfStopping();
      move.signal?.throwIfAborted();
      onScan?.(extents);
      candidates.push(...extents.filter((extent) => move.accept(extent)).map(candidateOf));
      if (candidates.length < maxBatchExtents) continue;
      const left = await this.move(candidates, move);
      if (!left) return undefined;
      unreadable.push(...left);
      candidates = [];
    }
    return (await this.move(candidates, move))?.concat(unreadable);
  }

  /** Whether all that still lives of these can be read. */
  async canRead(candidates: Candidate[]): Promise<boolean> {
    const rehearsal = this.toLink(this.allocator.stable, () => this.lifecycle.chain.head);
    return (await this.move(candidates, { ...rehearsal, proceed: undefined, rehearsal: true }))?.length === 0;
  }

  private restMsAfter(extents: Extent[], { stream }: Move, workedMs: number): number {
    const { head } = this.lifecycle.chain;
    if (stream.link === head || extents.some(({ blob }) => linkNumberOf(blob.address) === head.number))
      return restShare * workedMs;
    const dueMs = extents.reduce((sum, it) => sum + lengthOf(it) + pace.bytesPerExtent, 0) / pace.bytesPerMs;
    // Finding the batch took time too.
    return dueMs - Math.max(workedMs, this.lifecycle.clock.now() - this.restedAtMs);
  }

  private async rest(ms: number): Promise<void> {
    let leftMs = Math.min(ms, maxRestMs);
    for (; leftMs > 0 && this.lifecycle.activity.quietMs < busyMs && !this.lifecycle.stopping; leftMs -= busyMs) {
      await sleep(this.lifecycle.clock, Math.min(leftMs, busyMs));
    }
    this.restedAtMs = this.lifecycle.clock.now();
  }

  private async pinLive(rest: Candidate[], batchBytes: number, move: Move, unpins: (() => void)[]): Promise<Extent[]> {
    const { index } = this;
    const { chain } = this.lifecycle;
    const live: Extent[] = [];
    const seen = new Set<string>();
    let bytes = 0;
    for (let candidate; bytes < batchBytes && live.length < maxBatchExtents && (candidate = rest.pop());) {
      const { list, offset, length, address } = candidate;
      const pinning = attempt(() => {
        const end = offset + length;
        for (const found of extentsAt(index, address, list, offset, end, end + overhangOf(move))) {
          if (move.accept?.(found) === false) continue;
          const extent = clip(found, offset, end);
          // Each clone may have named it.
          if (
            move.takesParts &&
            seen.size === seen.add(`${address} ${extent.start} ${extent.end} ${extent.kept?.tag}`).size
          )
            continue;
          unpins.push(chain.pin(address));
          live.push(extent);
          bytes += lengthOf(extent);
        }
      });
      if (pinning) await pinning;
      if (++this.steps % stepsPerTurn === 0) await nextTurn(this.lifecycle.clock);
    }
    return live.sort(
      (a, b) => a.blob.list - b.blob.list || (a.kept?.tag ?? 0) - (b.kept?.tag ?? 0) || a.start - b.start,
    );
  }

  private moveBatch(
    extents: Extent[],
    move: Move,
    unpins: (() => void)[],
  ): Promise<{ failed: Extent[]; postponed: Extent[] }> {
    const { blobs } = this;
    const { chain } = this.lifecycle;
    const bytes = extents.reduce((sum, extent) => sum + lengthOf(extent), 0);
    return chain.buffers.lend(bytes, async (staging) => {
      let filled = 0;
      const all = extents.map((extent) => ({
        extent,
        into: staging,
        at: (filled += lengthOf(extent)) - lengthOf(extent),
      }));
      const missing = all.filter((wanted) => !blobs.fromRam(wanted));
      const unread = new Set(missing.length > 0 ? await blobs.fetch(missing, { priority: move.priority }) : []);
      const [good, failed]: Wanted[][] = [[], []];
      for (const wanted of all) {
        if (!unread.has(wanted)) good.push(wanted);
        else if (!move.salvages) failed.push(wanted);
        else
          for (const part of await fetchChunks(chain, blobs, wanted, move.priority))
            (part.isGood ? good : failed).push(part);
      }
      if (move.rehearsal) for (const { extent } of good) move.moved?.(extent);
      const runs = move.rehearsal ? [] : runsOf(good);
      const { copies, whole } = await this.copyStored(runs, staging, move, unpins);
      for (const [blob, run] of copies) {
        await attempt(() => this.repoint(blob, run, move));
        if ((this.steps += run.sources.length) >= stepsPerTurn) await nextTurn(this.lifecycle.clock);
        this.steps %= stepsPerTurn;
      }
      return {
        failed: failed.map(({ extent }) => extent),
        postponed: runs.slice(whole).flatMap((run) => run.sources),
      };
    });
  }

  /** One bad sector must not end a job of days, so a batch that does not read back is written again, elsewhere. */
  private async copyStored(runs: Run[], staging: Buffer, move: Move, unpins: (() => void)[]) {
    for (let left = storeTries - 1; ; left--) {
      const copied = await this.copy(runs, staging, move, unpins);
      const { chain } = this.lifecycle;
      const isDoubted = ({ address }: Blob): boolean => chain.placeOf(address).link.hasHadErrors && chain.margin < 1;
      const link = await this.linkThatLost(
        copied.copies.map(([blob]) => blob).filter((it) => move.verified || isDoubted(it)),
      );
      if (!link) return copied;
      // A bad patch may be longer than many batches.
      if (this.budget.spareBytes('shrink') >= this.budget.unitBytes) move.stream.close();
      if (left > 0) continue;
      throw new Refusal(
        'disk-flawed',
        [remedy.repeat()],
        `${link.name} does not read back what was written to it, so the data stays where it was`,
      );
    }
  }

  private async linkThatLost(copies: Blob[]): Promise<Link | undefined> {
    for (const cluster of clustersOfExtents(copies.map((blob) => wholeOf(blob, false))))
      if (!(await this.blobs.isStored(cluster, { priority: 'background' })))
        return this.lifecycle.chain.placeOf(cluster.start).link;
    return undefined;
  }

  /** `whole` counts the runs that were copied to their end. */
  private async copy(runs: Run[], staging: Buffer, move: Move, unpins: (() => void)[]) {
    const { budget } = this;
    const { chain } = this.lifecycle;
    const copies: [Blob, Run][] = [];
    const links = new Set<Link>();
    let nth = 0;
    let done = 0;
    const pack = (into: BlobPack): void => {
      for (let length; nth < runs.length && (length = into.fit(runs[nth].end - runs[nth].start - done)) > 0;) {
        const run = runs[nth];
        const header = { list: run.list, offset: run.start + done, length };
        copies.push([into.add(header, (to, at) => staging.copy(to, at, run.at + done, run.at + done + length)), run]);
        if ((done += length) === run.end - run.start) [nth, done] = [nth + 1, 0];
      }
    };
    while (nth < runs.length) {
      // Writers may have taken the room that the batch counted on. Its pins would keep any more from being freed.
      if (copies.length > 0 && !move.stream.link && budget.spareBytes('shrink') < budget.unitBytes) break;
      const before = copies.length;
      const parcel: Parcel | undefined = await attempt(() =>
        move.stream.fill(bytesPerWrite(chain), move.nextArea, pack),
      );
      if (!parcel) continue;
      unpins.push(parcel.release);
      links.add(parcel.link);
      const cached = copies.slice(before).flatMap(([blob, run]): FlashPart[] => {
        const worth = this.worthOf(run, move);
        return worth === undefined ? [] : [[...rangeOf(blob), worth]];
      });
      await parcel.write(move.priority, move.keeps === true, cached);
    }
    move.written?.();
    await chain.flush(links, move.priority);
    return { copies, whole: nth };
  }

  private worthOf({ sources }: Run, move: Move): Worth | undefined {
    const worths = sources.flatMap((it) => this.blobs.worthOnFlash(it) ?? (move.isWorthFlash?.(it) ? Worth.read : []));
    return worths.length > 0 ? (Math.max(...worths) as Worth) : undefined;
  }

  private repoint(blob: Blob, { list, sources }: Run, move: Move): void {
    const { link, area } = this.lifecycle.chain.placeOf(blob.address);
    assert(link.areas.pinned(area), 'a copy is pinned until the index points at it');
    const copy = wholeOf(blob, false);
    const aru = this.arus.begin('mover', 'unseen');
    const moved: Extent[] = [];
    for (const source of sources) {
      const [from, to] = [Math.max(source.start, copy.start), Math.min(source.end, copy.end)];
      const lastEnd = source.end + overhangOf(move);
      // The sources are pinned, so an equal address means the same bytes.
      for (const extent of from < to ? extentsAt(aru, source.blob.address, list, from, to, lastEnd) : [])
        moved.push(aru.lift(extent, from, to));
    }
    const copies: Extent[] = [];
    for (const extent of moved.toSorted((a, b) => a.start - b.start)) {
      const born = extent.born && (this.arus.snapshots.upTo(list, extent.born, 'kept')?.id ?? 0);
      const next = { ...extent, blob, born, oDur: extent.oDur && link.geometry.isLog(area) };
      const last = copies.at(-1);
      if (last && canJoin(last, next)) copies[copies.length - 1] = { ...last, end: next.end };
      else copies.push(next);
    }
    for (const extent of copies) aru.place(extent);
    aru.end();
    for (const extent of moved) move.moved?.(extent);
  }
}

/** No snapshot or clone tells them apart. */
const canJoin = (a: Extent, b: Extent): boolean =>
  a.end === b.start && a.born === b.born && a.oDur === b.oDur && isDeepStrictEqual(a.kept, b.kept);

function runsOf(staged: Wanted[]): Run[] {
  const runs: Run[] = [];
  for (const { extent, at } of staged) {
    const { blob, start, end } = extent;
    const last = runs.at(-1);
    const follows = last?.list === blob.list && last.end === start && last.at + start - last.start === at;
    if (follows && last.sources.length < extentsPerStep && last.sources[0].oDur === extent.oDur) {
      last.end = end;
      last.sources.push(extent);
    } else runs.push({ list: blob.list, start, end, at, sources: [extent] });
  }
  return runs;
}
