// One pass over a list's buffered data, from its start to where it ended when the pass began.
// Whatever was buffered then is stored by the pass, or a newer version of it is. A list has one pass at a time,
// so its writes land in order.
import { Signal } from '../../layout/base/signal.js';
import { attempt, type MaybePromise } from '../api/attempt.js';
import { maxListBytes } from '../api/logical-disk.js';
import type { Committer } from '../commit/committer.js';
import { blobBytesFor, maxBlobDataBytes, type Blob, type BlobPack } from '../format/blob.js';
import { clip, piecesIn, wholeOf } from '../format/extent.js';
import { maxLoggedBlobBytesOf } from '../space/log-policy.js';
import { extentsPerStep, type Arus, type OpenAru } from './aru.js';
import type { Cuts } from './cuts.js';
import type { BufferedList } from './write-buffer.js';

/** In runs of the greatest length. More than this costs as little in a segment, and need not be drained from there. */
const loggedRunsPerPass = 16;

export class WritebackPass {
  readonly done = new Signal();
  /** Blobs in bulk writes that have not landed. */
  flights = 0;
  /** Blobs land in file order, so that a crash leaves no hole in appended data. */
  lastLanding: Promise<void> | undefined;
  /** Someone is waiting for it. */
  urgent = false;
  /** Another should follow at once. */
  again = false;

  private readonly logging = { cursor: 0, bytes: 0, skipped: false };
  private cursor = 0;
  private limit: number;

  constructor(
    private readonly arus: Arus,
    private readonly cuts: Cuts,
    readonly data: BufferedList,
  ) {
    this.limit = data.end;
  }

  get exhausted(): boolean {
    return !this.runFrom(this.cursor, 1);
  }

  /** What is written after a truncation must wait for the next pass, or its end could be stored before its start. */
  noteDiscard(from: number, to: number): void {
    if (to >= this.limit) this.limit = Math.min(this.limit, from);
  }

  /**
   * Puts each run of up to `runBytes` in a commit record. Returns false if that leaves some for a bulk write: long
   * runs, too many short ones, or what the logs have no room for. May wait.
   */
  log(committer: Committer, runBytes: number, onLogged: (bytes: number) => void): boolean {
    const { data, logging } = this;
    const maxBytes = maxLoggedBlobBytesOf(this.arus.lifecycle.chain);
    for (let whole; (whole = this.runFrom(logging.cursor, maxListBytes));) {
      const { start } = whole;
      if (logging.bytes >= loggedRunsPerPass * runBytes) return false;
      // Logged data is stored first, so it must not lengthen the list past data that is not.
      if (whole.end - start > runBytes || (logging.skipped && !this.isStoredUpTo(whole.end))) {
        [logging.cursor, logging.skipped] = [whole.end, true];
        continue;
      }
      const run = { start, end: Math.min(whole.end, start + maxBytes) };
      const pack = committer.dataPack(blobBytesFor(run.end - start, this.arus.lifecycle.chain.isSealed));
      if (!pack) return false;
      const aru = this.begin();
      const { bytes, reached } = aru.punch(data.list, start, run.end, extentsPerStep);
      const { filled } = pack;
      aru.insert(wholeOf(this.pack(pack, start, reached), data.oDur));
      try {
        this.end(aru, reached - start - bytes, reached);
      } catch (thrown) {
        pack.filled = filled;
        throw thrown;
      }
      data.remove(start, reached, false);
      onLogged(reached - start);
      logging.cursor = reached;
      logging.bytes += reached - start;
    }
    return !logging.skipped;
  }

  /** Packs the next blob for a bulk write, if there is one and it fits. */
  takeOff(pack: BlobPack): Blob | undefined {
    const run = this.runFrom(this.cursor, maxBlobDataBytes);
    const length = run ? pack.fit(run.end - run.start) : 0;
    if (!run || length === 0) return undefined;
    this.cursor = run.start + length;
    this.data.markFlying(run.start, this.cursor);
    this.flights++;
    return this.pack(pack, run.start, this.cursor);
  }

  /** Packs as much as fits of a blob whose write has failed, from `from` on. */
  packAgain(pack: BlobPack, from: number, { offset, length }: Blob): Blob | undefined {
    const fitting = pack.fit(offset + length - from);
    if (fitting === 0) return undefined;
    if (from > offset) this.flights++;
    return this.pack(pack, from, from + fitting);
  }

  /** Points the index at blobs that have been written, which are the earliest of those in flight. */
  land(blobs: Blob[], onStep: () => void): MaybePromise<void> {
    let nth = 0;
    let from = blobs[0].offset;
    return attempt(() => {
      while (nth < blobs.length) {
        const aru = this.begin();
        let [next, to, addedBytes] = [nth, from, 0];
        while (next < blobs.length && aru.entries < extentsPerStep) {
          const extent = clip(wholeOf(blobs[next], false), to, Infinity);
          const { bytes, reached } = aru.punch(this.data.list, extent.start, extent.end, extentsPerStep);
          aru.insert(clip(extent, extent.start, reached));
          addedBytes += reached - extent.start - bytes;
          to = reached;
          if (reached === extent.end) next++;
        }
        this.end(aru, addedBytes, to);
        onStep();
        this.data.remove(from, to, true);
        [nth, from] = [next, to];
      }
      this.flights -= blobs.length;
    });
  }

  /** May wait. */
  private isStoredUpTo(end: number): boolean {
    return piecesIn(this.begin(), this.data.list, end - 1, maxListBytes, 1).length > 0;
  }

  private begin(): OpenAru {
    this.cuts.requireDone(this.data.list);
    return this.arus.begin('accepted');
  }

  private end(aru: OpenAru, addedBytes: number, writtenEnd: number): void {
    aru.tellOwner(this.data.list, addedBytes, writtenEnd);
    aru.end();
  }

  private pack(pack: BlobPack, start: number, end: number): Blob {
    const { data } = this;
    return pack.add({ list: data.list, offset: start, length: end - start }, (into, at) =>
      data.copy(start, end, into, at),
    );
  }

  private runFrom(from: number, maxBytes: number): { start: number; end: number } | undefined {
    const run = from < this.limit ? this.data.runFrom(from, maxBytes) : undefined;
    return run && run.start < this.limit ? run : undefined;
  }
}
