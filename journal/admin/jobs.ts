// Starts and stops an open pool's background work, and runs the administrator's long jobs, one at a time.
import type { Disk } from '../../layout/disk/disk.js';
import { DozeError } from '../../layout/base/errors.js';
import { linkNumberOf } from '../../layout/format/geometry.js';
import type {
  Administration,
  Placement,
  PoolStatus,
  Progress,
  ReplaceOptions,
  ScrubReport,
} from '../api/pool-admin.js';
import { Chore } from '../base/chore.js';
import { addDisks, isExpendable, removeDisks } from './disk-changes.js';
import type { Engine } from '../engine.js';
import { lengthOf } from '../format/extent.js';
import type { Label } from '../../layout/format/label.js';
import type { Id } from '../api/keys.js';
import type { LiveOptions } from '../api/options.js';
import { closeFailed, replaceDisk, resumeStale } from './replace.js';
import { scrub } from './scrub.js';
import { statusOf } from './status.js';
import { extentsOfList } from '../mover/reverse-map.js';

export class Administrator implements Administration {
  private queue: Promise<unknown> = Promise.resolve();
  private activity: string | undefined;
  /** Hears how the unasked work goes that a command is waiting behind. */
  private waiting: Progress | undefined;
  private closed: Promise<void> | undefined;

  constructor(private readonly engine: Engine) {
    // So that the anchor knows, and the dropped member is refused even without its partner.
    engine.chain.onDrop = () => engine.checkpointer.poke();
    engine.housekeeper.start();
    engine.power.start();
    engine.head.chore.poke();
    if (engine.chain.members.some((member) => member.state === 'stale')) {
      const resume = (): Promise<void> => resumeStale(engine, (...report) => this.waiting?.(...report));
      new Chore(engine, 'Updating a mirror', () => this.job('updating a mirror', resume)).poke();
    }
  }

  status(): PoolStatus {
    return statusOf(this.engine, this.activity);
  }

  async locate(list: Id): Promise<Placement[]> {
    const bytesOn = new Map<number, number>();
    for await (const extents of extentsOfList(this.engine, list)) {
      for (const extent of extents) {
        const link = linkNumberOf(extent.blob.address);
        bytesOn.set(link, (bytesOn.get(link) ?? 0) + lengthOf(extent));
      }
    }
    return this.engine.chain.links.flatMap(({ number, members, asleep }) => {
      const bytes = bytesOn.get(number);
      return bytes ? [{ paths: members.map(({ drive }) => drive.disk.path), bytes, asleep }] : [];
    });
  }

  clean(sort: boolean, progress: Progress): Promise<void> {
    const { writeback, committer, cutter, sorter, drainer, cleaner, head, checkpointer, chain } = this.engine;
    return this.job('cleaning', async () => {
      this.engine.throwIfStopping();
      await writeback.storeAll();
      await cutter.finish();
      await committer.flush();
      if (sort) await sorter.sortAll(progress);
      const logged = chain.links.flatMap(({ areas }) => areas.logs.map((log) => areas.live[log.area] - log.oDurBytes));
      const total = logged.reduce((sum, bytes) => sum + bytes, 0);
      let done = 0;
      for (const link of chain.links) {
        await drainer.drainAll(link, {
          moved: (it) => progress('draining', Math.min(total, (done += lengthOf(it))), total),
        });
      }
      progress('draining', total, total);
      await cleaner.cleanAll(progress);
      await head.follow(() => true);
      await checkpointer.run({ pressed: true });
      await this.engine.discarder.discardAll();
    });
  }

  scrub(progress: Progress): Promise<ScrubReport> {
    return this.job('scrubbing', () => scrub(this.engine, progress));
  }

  addDisks(disks: Disk[]): Promise<void> {
    return this.job('adding a disk', () => addDisks(this.engine, disks));
  }

  removeDisks(paths: string[], progress: Progress): Promise<void> {
    return this.job('removing a disk', () => removeDisks(this.engine, paths, progress));
  }

  async replaceDisk(
    old: string | undefined,
    incoming: Disk | string,
    progress: Progress,
    options: ReplaceOptions = {},
  ) {
    const { engine } = this;
    this.waiting = progress;
    try {
      await this.job('replacing a disk', () => replaceDisk(engine, old, incoming, progress, options));
    } finally {
      const isKept = typeof incoming === 'string' || engine.chain.members.some(({ drive }) => drive.disk === incoming);
      // It may be the disk that hung, so it is not waited for.
      if (!isKept) incoming.close().catch(() => {});
    }
  }

  closeFailed(path: string): Promise<void> {
    return this.job('replacing a disk', () => closeFailed(this.engine, path));
  }

  isExpendable(label: Label): boolean {
    return isExpendable(this.engine, label);
  }

  tune(options: LiveOptions): void {
    const { engine } = this;
    Object.assign(engine.options, options);
    engine.housekeeper.noteOptionsChanged();
    engine.power.start();
  }

  /** Leaves the disks as an unmount would, and the pool open for reading. Callers must have stopped changing it. */
  async stopWriting(): Promise<void> {
    const { engine } = this;
    const { chain, writeback, committer, checkpointer, discarder } = engine;
    engine.housekeeper.stop();
    try {
      while (chain.writable && writeback.buffer.lists.size > 0) await writeback.storeAll();
      await committer.flush();
      engine.closing = true;
      await engine.quiet();
      if (chain.writable) await checkpointer.run({ final: true });
      await discarder.discardFreed();
      chain.throwIfFailed();
    } finally {
      engine.closing = chain.readOnly = true;
      await engine.quiet();
      engine.closing = this.closed !== undefined;
    }
  }

  close(): Promise<void> {
    return (this.closed ??= this.shutDown());
  }

  private job<T>(activity: string, work: () => Promise<T>): Promise<T> {
    const done = this.queue.then(() => {
      if (this.engine.closing) throw new DozeError('ECANCELED', 'The pool is being unmounted');
      this.activity = activity;
      return work();
    });
    this.queue = done.catch(() => {}).then(() => (this.activity = undefined));
    return this.engine.track(done);
  }

  private async shutDown(): Promise<void> {
    const { chain, store, power } = this.engine;
    power.stop();
    try {
      await this.stopWriting();
    } finally {
      const disks = chain.members.map(({ drive }) => drive.watched);
      await Promise.allSettled([...disks, store.flash?.disk].map((disk) => disk?.close()));
    }
  }
}
