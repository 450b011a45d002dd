// Moves the live data out of logs, in file order. A log with data that cannot be read is left alone for a while.
import type { Log } from '../../layout/pool/areas.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Link } from '../../layout/pool/link.js';
import type { Committer } from '../commit/committer.js';
import { lengthOf, type Extent } from '../format/extent.js';
import type { Move, Mover } from '../mover/mover.js';
import { maxCandidates, type Candidate } from '../mover/reverse-map.js';
import type { Allocator } from '../space/allocator.js';
import type { Budget } from '../space/budget.js';
import { logsToDrain } from '../space/log-policy.js';

/** Each try at a log that holds damaged data scans the index, but the damage may have passed. */
const retryStuckMs = 3_600_000;
/** A byte of the index takes about so many times longer to go through than a byte of a log. */
const indexCost = 4;

/** `byIndex` leaves the logs' own headers unread. */
type Drain = Move & { byIndex?: boolean };

export class Drainer {
  drainedBytes = 0;
  oDurDrainedBytes = 0;
  /** Logs with data that could not be read: how much lived there then, and when. */
  private readonly stuck = new WeakMap<Log, { liveBytes: number; atMs: number }>();

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly budget: Budget,
    private readonly allocator: Allocator,
    private readonly mover: Mover,
    private readonly committer: Committer,
  ) {}

  /** In a pool far over its capacity the data is as safe where it is, and what room is left is needed for deleting. */
  get mayDrain(): boolean {
    return !this.budget.overdrawn;
  }

  /** Drains all of a link's logs but their O_DUR data. */
  drainAll(link: Link, extras: Partial<Move> = {}): Promise<void> {
    if (this.allocator.swapped.link === link) this.allocator.swapped.close();
    const { areas } = link;
    return this.drain(
      link,
      areas.logs.filter((log) => areas.live[log.area] > log.oDurBytes && !this.isStuck(link, log)),
      extras,
    );
  }

  isStuck({ areas }: Link, log: Log): boolean {
    const stuck = this.stuck.get(log);
    if (stuck?.liveBytes !== areas.live[log.area]) return false;
    // A pool that nobody has used since is not disturbed for it.
    const sinceMs = this.lifecycle.clock.now() - stuck.atMs;
    return sinceMs < retryStuckMs || sinceMs <= this.lifecycle.activity.quietMs;
  }

  drainable(link: Link, withODur: boolean): Log[] {
    return logsToDrain(link.areas, withODur).filter((log) => !this.isStuck(link, log));
  }

  async drain(link: Link, logs: Log[], extras: Partial<Drain> & { withODur?: boolean }): Promise<void> {
    const { mover, allocator } = this;
    if (!this.mayDrain || !link.whole) return;
    const { heads } = allocator;
    // What a hard disk has does not go back to lying only on flash.
    const move = mover.toLink(allocator.drained, () => (link.role === 'landing' ? heads.intake : heads.filling), {
      ...extras,
      accept: (extent) => extras.withODur === true || !extent.oDur,
      moved: (extent) => {
        this.drainedBytes += lengthOf(extent);
        if (extent.oDur) this.oDurDrainedBytes += lengthOf(extent);
        extras.moved?.(extent);
      },
    });
    const left = (log: Log): number => link.areas.live[log.area] - (extras.withODur ? 0 : log.oDurBytes);
    return this.empty(link, logs, move, left);
  }

  /** For logs that are mostly dead. If the index is much smaller than they are, it tells sooner what lives in them. */
  async drainRemains(link: Link, logs: Log[]): Promise<void> {
    const indexBytes = this.lifecycle.chain.links.reduce((sum, { areas }) => sum + areas.indexBytes, 0);
    const byIndex = indexCost * indexBytes < logs.reduce((sum, { cursor }) => sum + cursor, 0);
    return this.drain(link, logs, { priority: 'bulk', byIndex });
  }

  async empty(link: Link, logs: Log[], move: Drain, bytesLeft: (log: Log) => number): Promise<void> {
    const { mover, committer } = this;
    const { chain, clock } = this.lifecycle;
    for (const rest = logs.toSorted((a, b) => b.start - a.start); rest.length > 0;) {
      const cursors = new Map<Log, number>();
      let candidates: Candidate[] = [];
      // Logs are drained together, so that a file's pieces in them end up side by side.
      for (let log; candidates.length < maxCandidates && (log = rest.pop());) {
        if (move.proceed && !(await move.proceed(0))) return;
        const { cursor } = log;
        // A log that a swap or a record is filling has blobs that are not on disk yet.
        if (!link.areas.pinned(log.area)) cursors.set(log, cursor);
        await committer.sealedWritten;
        if (move.byIndex) continue;
        for await (const more of mover.reverseMap.blobsIn(link.addressOfArea(log.area), cursor, move.priority)) {
          if (candidates.length >= maxCandidates && !(await mover.move(candidates.splice(0), move))) return;
          candidates = candidates.concat(more);
        }
      }
      const unreadable = await mover.move(candidates, move);
      if (!unreadable) return;
      const missed = [...cursors].filter(
        ([log, cursor]) => log.cursor === cursor && !link.areas.pinned(log.area) && bytesLeft(log) > 0,
      );
      if (missed.length === 0) continue;
      const accept = (extent: Extent): boolean => {
        const place = chain.placeOf(extent.blob.address);
        return (
          place.link === link && missed.some(([log]) => log.area === place.area) && move.accept?.(extent) !== false
        );
      };
      if (!(await mover.moveByIndex({ ...move, accept }))?.length) continue;
      for (const [log] of missed.filter(([it]) => bytesLeft(it) > 0)) {
        if (!this.stuck.has(log)) {
          chain.host.warn(`A log on ${link.name} cannot be drained, as some of it is damaged; run dozefs scrub`);
        }
        this.stuck.set(log, { liveBytes: link.areas.live[log.area], atMs: clock.now() });
      }
    }
  }
}
