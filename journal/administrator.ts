// The face that the engine shows to administrators. Making one starts the background work.
import type { Disk } from '../layout/disk/disk.js';
import { linkNumberOf } from '../layout/format/geometry.js';
import type { Label } from '../layout/format/label.js';
import { Jobs } from './admin/jobs.js';
import { isExpendable } from './admin/members.js';
import type { Id } from './api/keys.js';
import type { LiveOptions } from './api/options.js';
import type { Administration, Placement, PoolStatus, Progress, ReplaceOptions, ScrubReport } from './api/pool-admin.js';
import { Chore } from './base/chore.js';
import type { Engine } from './engine.js';
import { lengthOf } from './format/extent.js';
import { statusOf } from './status.js';

export class Administrator implements Administration {
  private readonly jobs: Jobs;
  /** Hears how the unasked work goes that a command is waiting behind. */
  private waiting: Progress | undefined;
  private closed: Promise<void> | undefined;

  constructor(private readonly engine: Engine) {
    const { chain, lifecycle, replacer } = engine;
    this.jobs = new Jobs(lifecycle);
    // So that the anchor knows, and the dropped member is refused even without its partner.
    chain.onDrop = () => engine.checkpointer.poke();
    engine.timers.start();
    engine.power.start();
    engine.rotation.resume();
    if (chain.members.some((member) => member.state === 'stale')) {
      const resume = (): Promise<void> => replacer.resumeStale((...report) => this.waiting?.(...report));
      new Chore(lifecycle, 'Updating a mirror', () => this.jobs.run('updating a mirror', resume)).poke();
    }
  }

  status(): PoolStatus {
    return statusOf(this.engine, this.jobs.activity);
  }

  async locate(list: Id): Promise<Placement[]> {
    const bytesOn = new Map<number, number>();
    for await (const extents of this.engine.reverseMap.extents(list)) {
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
    const { lifecycle, cleanJob, chain } = this.engine;
    return this.jobs.run('cleaning', () => (lifecycle.throwIfStopping(), cleanJob.run(chain, sort, progress)));
  }

  scrub(progress: Progress): Promise<ScrubReport> {
    return this.jobs.run('scrubbing', () => this.engine.scrubber.scrub(progress));
  }

  addDisks(disks: Disk[]): Promise<void> {
    return this.jobs.run('adding a disk', () => this.engine.linkChanges.add(disks));
  }

  removeDisks(paths: string[], progress: Progress): Promise<void> {
    return this.jobs.run('removing a disk', () => this.engine.linkChanges.remove(paths, progress));
  }

  async replaceDisk(
    old: string | undefined,
    incoming: Disk | string,
    progress: Progress,
    options: ReplaceOptions = {},
  ) {
    const { chain, replacer } = this.engine;
    this.waiting = progress;
    try {
      await this.jobs.run('replacing a disk', () => replacer.replace(old, incoming, progress, options));
    } finally {
      const isKept = typeof incoming === 'string' || chain.members.some(({ drive }) => drive.disk === incoming);
      // It may be the disk that hung, so it is not waited for.
      if (!isKept) incoming.close().catch(() => {});
    }
  }

  closeFailed(path: string): Promise<void> {
    return this.jobs.run('replacing a disk', () => this.engine.replacer.closeFailed(path));
  }

  isExpendable(label: Label): boolean {
    return isExpendable(this.engine.chain, label);
  }

  tune(options: LiveOptions): void {
    const { engine } = this;
    Object.assign(engine.options, options);
    engine.timers.noteOptionsChanged();
    engine.power.start();
  }

  async stopWriting(): Promise<void> {
    const { shutdown, lifecycle } = this.engine;
    await shutdown.stopWriting().finally(() => this.closed === undefined && lifecycle.stayOpen());
  }

  /** Another engine has taken over the disks. */
  retire(): void {
    const { lifecycle, power, timers } = this.engine;
    void lifecycle.beginClosing();
    power.stop();
    timers.stop();
  }

  close(): Promise<void> {
    return (this.closed ??= this.closeDisks());
  }

  private async closeDisks(): Promise<void> {
    const { chain, store, power, shutdown } = this.engine;
    power.stop();
    try {
      await shutdown.stopWriting();
    } finally {
      const disks = chain.members.map(({ drive }) => drive.watched);
      await Promise.allSettled([...disks, store.flash?.disk].map((disk) => disk?.close()));
    }
  }
}
