// Packs the data of sweeps into large writes to the open segment. Extents enter the index only after their write
// has finished; the head is flushed before the record that refers to them, and any other link before they enter.
import type { Chain } from '../../layout/pool/chain.js';
import { Wait } from '../api/attempt.js';
import type { Blob } from '../format/blob.js';
import type { Engine } from '../engine.js';
import type { Parcel } from '../space/stream.js';
import type { Sweep } from './writeback-pass.js';

/** Per column. Longer writes would keep a commit waiting. */
const writeBytes = 1 << 20;
const maxWriteBytes = 8 << 20;
const maxWritesInFlight = 4;
/** Small files stay in RAM: the kernel does not cache a page that was written in part, so it will ask for them. */
const keptBytesPerList = 256 << 10;

/** What one write carries for one sweep. */
interface Cargo {
  readonly sweep: Sweep;
  readonly blobs: Blob[];
}

export class BulkWriter {
  /** Of the data that has been packed and has not landed. */
  flyingBytes = 0;

  /** Sweeps with data left to pack. The urgent ones never share a write with the others. */
  private readonly queues = [new Set<Sweep>(), new Set<Sweep>()] as const;
  private inFlight = 0;
  private scheduled = false;

  constructor(
    private readonly engine: Engine,
    private readonly finished: (sweep: Sweep) => void,
    private readonly landed: () => void,
  ) {}

  add(sweep: Sweep): void {
    this.queues[sweep.urgent ? 0 : 1].add(sweep);
    this.schedule();
  }

  hurry(sweep: Sweep): void {
    sweep.urgent = true;
    if (this.queues[1].delete(sweep)) this.add(sweep);
  }

  /** Waits a turn, so that sweeps that begin together share writes. */
  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    this.engine.clock.soon(() => this.pump());
  }

  private pump(): void {
    const { engine } = this;
    try {
      for (const [nth, queue] of this.queues.entries()) {
        const limit = maxWritesInFlight + (nth === 0 ? 1 : 0);
        while (queue.size > 0 && this.inFlight < limit && engine.chain.writable) this.writeSome(queue);
      }
      this.scheduled = false;
    } catch (thrown) {
      if (!(thrown instanceof Wait)) return void engine.fail(thrown);
      thrown.ready.then(
        () => this.pump(),
        (error: unknown) => engine.fail(error),
      );
    }
  }

  private writeSome(queue: Set<Sweep>): void {
    const { chain, segments } = this.engine;
    const cargo: Cargo[] = [];
    const parcel = segments.bulk.fill(
      bytesPerWrite(chain),
      () => segments.openForBulk(),
      (pack) => {
        for (const sweep of queue) {
          const blobs: Blob[] = [];
          for (let blob; (blob = sweep.takeOff(pack)); this.flyingBytes += blob.length) blobs.push(blob);
          if (blobs.length > 0) cargo.push({ sweep, blobs });
          if (!sweep.exhausted) return;
          queue.delete(sweep);
          if (sweep.flights === 0) this.finished(sweep);
        }
      },
    );
    if (!parcel) return;
    this.inFlight++;
    // Only the first sweep can have begun in an earlier write.
    const delivered = this.deliver(parcel, cargo, cargo[0].sweep.lastLanding);
    const lastLanding = this.engine.track(delivered).catch((error: unknown) => void this.engine.fail(error));
    for (const { sweep } of cargo) sweep.lastLanding = lastLanding;
  }

  private async deliver(parcel: Parcel, cargo: Cargo[], earlier: Promise<void> | undefined): Promise<void> {
    const { committer, chain, head } = this.engine;
    const { link } = parcel;
    await parcel.write('bulk', parcel.bytes <= cargo.length * keptBytesPerList);
    const onHead = link === chain.head;
    if (!onHead) await link.flush('bulk');
    await earlier;
    const noteUnflushed = (): void => void (onHead && committer.unflushed.add(link));
    for (const { sweep, blobs } of cargo) {
      const landing = sweep.land(blobs, noteUnflushed);
      if (landing) await landing;
      for (const blob of blobs) {
        this.flyingBytes -= blob.length;
        head.noteWritten(blob.list, blob.length);
      }
      if (sweep.flights === 0 && !this.queues.some((queue) => queue.has(sweep))) this.finished(sweep);
    }
    parcel.release();
    this.inFlight--;
    this.landed();
    if (!this.scheduled) {
      this.scheduled = true;
      this.pump();
    }
  }
}

export const bytesPerWrite = (chain: Chain): number =>
  Math.min(maxWriteBytes, writeBytes * chain.head.geometry.columns);
