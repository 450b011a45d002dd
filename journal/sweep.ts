// One pass over a list's buffered data, from its start to where it ended when the pass began.
// Whatever was buffered then is stored by the pass, or a newer version of it is. A list has one pass at a time,
// so its writes land in order.
import { attempt, type MaybePromise } from './attempt.js';
import { blobBytesOf, maxBlobDataBytes, type Blob, type BlobPack } from './blob.js';
import { Change, extentsPerStep } from './change.js';
import type { Engine } from './engine.js';
import { clip, wholeOf, type Extent } from './extent.js';
import { Signal } from './signal.js';
import type { BufferedList } from './write-buffer.js';

export class Sweep {
  readonly done = new Signal();
  /** Blobs in bulk writes that have not landed. */
  flights = 0;
  /** Blobs land in file order, so that a crash leaves no hole in appended data. */
  lastLanding: Promise<void> | undefined;
  /** Someone is waiting for it. */
  urgent = false;
  /** Another should follow at once. */
  again = false;

  private cursor = 0;
  private readonly end: number;

  constructor(
    private readonly engine: Engine,
    readonly data: BufferedList,
  ) {
    this.end = data.end;
  }

  get exhausted(): boolean {
    return !this.nextRun(1);
  }

  /** Puts the rest in commit records. Returns false if the logs have no room for it. May wait. */
  log(): boolean {
    const { engine, data } = this;
    const { committer, logs, writeback } = engine;
    for (let run; (run = this.nextRun(logs.maxLoggedBlobBytes));) {
      const { start } = run;
      const pack = committer.dataPack(blobBytesOf(run.end - start));
      if (!pack) return false;
      const { change, reached } = this.makeWay(start, run.end);
      const { filled } = pack;
      change.insert(wholeOf(this.pack(pack, start, reached), data.oDur));
      try {
        change.end();
      } catch (thrown) {
        pack.filled = filled;
        throw thrown;
      }
      data.remove(start, reached, false);
      writeback.noteLogged(data.list, reached - start);
      this.cursor = reached;
    }
    return true;
  }

  /** Packs the next blob for a bulk write, if there is one and it fits. */
  takeOff(pack: BlobPack): Blob | undefined {
    const run = this.nextRun(maxBlobDataBytes);
    const length = run ? pack.fit(run.end - run.start) : 0;
    if (!run || length === 0) return undefined;
    this.cursor = run.start + length;
    this.data.markFlying(run.start, this.cursor);
    this.flights++;
    return this.pack(pack, run.start, this.cursor);
  }

  /** Points the index at a blob that has been written. */
  land(blob: Blob, onStep: () => void): MaybePromise<void> {
    let rest: Extent = wholeOf(blob, false);
    return attempt(() => {
      while (rest.start < rest.end) {
        const { change, reached } = this.makeWay(rest.start, rest.end);
        change.insert(clip(rest, rest.start, reached));
        change.end();
        onStep();
        this.data.remove(rest.start, reached, true);
        rest = clip(rest, reached, rest.end);
      }
      this.flights--;
    });
  }

  /** Begins the ARU that stores a range, or as much of it as one step can clear. */
  private makeWay(start: number, end: number): { change: Change; reached: number } {
    const { engine } = this;
    const { list } = this.data;
    engine.cutter.requireDone(list);
    const change = new Change(engine, 'accepted');
    const { bytes, reached } = change.punch(list, start, end, extentsPerStep);
    engine.owner.listChanged(change, list, reached - start - bytes, reached);
    return { change, reached };
  }

  private pack(pack: BlobPack, start: number, end: number): Blob {
    const { data } = this;
    return pack.add({ list: data.list, offset: start, length: end - start }, (into, at) =>
      data.copy(start, end, into, at),
    );
  }

  private nextRun(maxBytes: number): { start: number; end: number } | undefined {
    const run = this.cursor < this.end ? this.data.runFrom(this.cursor, maxBytes) : undefined;
    return run && run.start < this.end ? run : undefined;
  }
}
