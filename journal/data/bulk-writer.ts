// Packs the data of passes into large writes to the open segment. Extents enter the index only after their write
// has finished; the head is flushed before the record that refers to them, and any other link before they enter.
import { Announcement } from '../../layout/base/announcement.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import { attempt, Wait } from '../api/attempt.js';
import type { Committer } from '../commit/committer.js';
import type { Blob } from '../format/blob.js';
import type { Allocator } from '../space/allocator.js';
import type { Parcel } from '../space/stream.js';
import type { WriteBuffer } from './write-buffer.js';
import type { WritebackPass } from './writeback-pass.js';

/** Per column. Longer writes would keep a commit waiting. */
const writeBytes = 1 << 20;
const maxWriteBytes = 8 << 20;
const maxWritesInFlight = 4;
/** Small files stay in RAM: the kernel does not cache a page that was written in part, so it will ask for them. */
const keptBytesPerList = 256 << 10;

/** What one write carries for one pass. */
interface Cargo {
  readonly pass: WritebackPass;
  blobs: Blob[];
}

export class BulkWriter {
  /** All that a pass had to store is in the index. */
  readonly finished = new Announcement<[pass: WritebackPass]>();
  readonly landed = new Announcement();
  /** Comes before anything of the pass is packed. */
  readonly began = new Announcement<[pass: WritebackPass]>();

  /** Passes with data left to pack. The urgent ones never share a write with the others. */
  private readonly queues = [new Set<WritebackPass>(), new Set<WritebackPass>()] as const;
  private readonly inFlight = new Set<Promise<void>>();
  private scheduled = false;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly allocator: Allocator,
    private readonly buffer: WriteBuffer,
    private readonly committer: Committer,
  ) {}

  /** Settles when the writes that are under way now are in the index, or have failed. */
  get earlierWrites(): Promise<unknown> {
    return Promise.allSettled(this.inFlight);
  }

  /** Writing back makes room, since it will take no free segment. */
  get fillsGaps(): boolean {
    return this.allocator.gapBytes > 0;
  }

  add(pass: WritebackPass): void {
    this.began.make(pass);
    this.queues[pass.urgent ? 0 : 1].add(pass);
    this.schedule();
  }

  hurry(pass: WritebackPass): void {
    pass.urgent = true;
    if (this.queues[1].delete(pass)) this.add(pass);
  }

  /** Waits a turn, so that passes that begin together share writes. */
  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    this.lifecycle.clock.soon(() => this.pump());
  }

  private pump(): void {
    try {
      for (const [nth, queue] of this.queues.entries()) {
        const limit = maxWritesInFlight + (nth === 0 ? 1 : 0);
        while (queue.size > 0 && this.inFlight.size < limit && this.lifecycle.chain.writable) this.writeSome(queue);
      }
      this.scheduled = false;
    } catch (thrown) {
      if (!(thrown instanceof Wait)) return void this.lifecycle.fail(thrown);
      thrown.ready.then(
        () => this.pump(),
        (error: unknown) => this.lifecycle.fail(error),
      );
    }
  }

  private writeSome(queue: Set<WritebackPass>): void {
    const { allocator } = this;
    const { chain } = this.lifecycle;
    const cargo: Cargo[] = [];
    const parcel = allocator.bulk.fill(
      bytesPerWrite(chain),
      () => allocator.openForBulk(),
      (pack) => {
        for (const pass of queue) {
          const blobs: Blob[] = [];
          for (let blob; (blob = pass.takeOff(pack)); this.buffer.noteFlying(blob.length)) blobs.push(blob);
          if (blobs.length > 0) cargo.push({ pass, blobs });
          if (!pass.exhausted) return;
          queue.delete(pass);
          if (pass.flights === 0) this.finished.make(pass);
        }
      },
    );
    if (!parcel) return;
    // Only the first pass can have begun in an earlier write.
    const delivered: Promise<void> = this.deliver(parcel, cargo, cargo[0].pass.lastLanding, () =>
      this.inFlight.delete(delivered),
    );
    this.inFlight.add(delivered);
    const lastLanding = this.lifecycle.track(delivered).catch((error: unknown) => void this.lifecycle.fail(error));
    for (const { pass } of cargo) pass.lastLanding = lastLanding;
  }

  /** A body link has failed under a write. The data is still in the buffer. */
  private async writeElsewhere({ pass, blobs }: Cargo, parcels: Parcel[]): Promise<Blob[]> {
    const { allocator } = this;
    const { chain } = this.lifecycle;
    const copies: Blob[] = [];
    for (const blob of blobs) {
      for (let from = blob.offset; from < blob.offset + blob.length;) {
        let copy: Blob | undefined;
        const parcel = await attempt(() =>
          allocator.bulk.fill(
            bytesPerWrite(chain),
            () => allocator.openForBulk(),
            (pack) => (copy = pass.packAgain(pack, from, blob)),
          ),
        );
        if (!parcel || !copy) continue;
        parcels.push(parcel);
        await parcel.write('bulk', false);
        await parcel.link.flush('bulk');
        from += copy.length;
        copies.push(copy);
      }
    }
    return copies;
  }

  private async deliver(
    parcel: Parcel,
    cargo: Cargo[],
    earlier: Promise<void> | undefined,
    onDone: () => void,
  ): Promise<void> {
    const { committer } = this;
    const { chain } = this.lifecycle;
    const { link } = parcel;
    const parcels = [parcel];
    let onHead = false;
    try {
      await parcel.write('bulk', parcel.bytes <= cargo.length * keptBytesPerList);
      if (!(onHead = link === chain.head)) await link.flush('bulk');
    } catch (error) {
      if (link.whole || !chain.writable) throw error;
      for (const it of cargo) it.blobs = await this.writeElsewhere(it, parcels);
    }
    await earlier;
    const noteUnflushed = (): void => void (onHead && committer.noteUnflushed(link));
    for (const { pass, blobs } of cargo) {
      const landing = pass.land(blobs, noteUnflushed);
      if (landing) await landing;
      for (const blob of blobs) {
        this.buffer.noteFlying(-blob.length);
        this.lifecycle.activity.stored.make(blob.list, blob.length);
      }
      if (pass.flights === 0 && !this.queues.some((queue) => queue.has(pass))) this.finished.make(pass);
    }
    for (const it of parcels) it.release();
    onDone();
    this.landed.make();
    if (!this.scheduled) {
      this.scheduled = true;
      this.pump();
    }
  }
}

export const bytesPerWrite = (chain: Chain): number => Math.min(maxWriteBytes, writeBytes * chain.stripe);
