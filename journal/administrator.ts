// The face that the engine shows to administrators. Making one starts the background work.
import { Refusal } from '../layout/base/problem.js';
import type { Disk } from '../layout/disk/disk.js';
import type { Label, Role } from '../layout/format/label.js';
import { faultKinds, newSeat } from '../layout/format/seat.js';
import { Chore } from '../layout/pool/chore.js';
import type { Member } from '../layout/pool/column.js';
import { Clone } from './admin/clone.js';
import { listDamaged } from './admin/damage-report.js';
import { Jobs } from './admin/jobs.js';
import { isExpendable, postOf, postsOf, seatAwaiting } from './admin/members.js';
import { requireWorking } from './admin/raw-copy.js';
import { isGone, listsWith, locate } from './admin/whereabouts.js';
import type { Id } from './api/keys.js';
import type { LiveOptions } from './api/options.js';
import {
  missingDisks,
  type Administration,
  type DamagedList,
  type Force,
  type Placement,
  type PoolStatus,
  type Progress,
  type ReplaceOptions,
  type ScrubReport,
} from './api/pool-admin.js';
import { linkOf } from './data/lost-data.js';
import type { Engine } from './engine.js';
import { statusOf } from './status.js';

export class Administrator implements Administration {
  private readonly jobs: Jobs;
  private faultListener: Parameters<Administration['onFirstFault']>[0] | undefined;
  private closed: Promise<void> | undefined;
  private successor: Administrator | undefined;

  constructor(
    private readonly engine: Engine,
    /** Hands the pool over to an engine that has this disk for the one that cannot be written. */
    private readonly goOnWith: (clone: Disk) => Promise<Engine>,
  ) {
    const { chain, lifecycle, replacer } = engine;
    this.jobs = new Jobs(lifecycle);
    const askLastHolders = (): void => chain.unawaited(lifecycle.track(chain.askLastHolders()));
    // So that the anchor knows, and the dropped member is refused even without its partner.
    chain.onDrop = () => {
      engine.protection.noteDrop();
      engine.witnesses.noteDrop();
      engine.checkpointer.poke();
      // It may have held nodes, or their copies.
      lifecycle.clock.soon(() => this.resumeChores());
      askLastHolders();
    };
    // One may have dropped out during the mount, after the others were stamped.
    if (chain.members.some(({ state }) => state === 'failed')) engine.witnesses.noteDrop();
    askLastHolders();
    chain.onFlaw = () => engine.flawMover.noteFlaw();
    engine.stuck.fellSilent.listen((link) => (engine.spare.doubt(link), this.resumeChores()));
    chain.onFault = ({ drive }, kind, list, isFirst) => {
      if (!isFirst) return;
      this.faultListener?.(drive.disk.path, kind, list as Id | undefined);
      // Later ones wait for a checkpoint that comes anyway.
      lifecycle.clock.soon(() => engine.checkpointer.poke());
    };
    engine.timers.start();
    engine.power.start();
    this.resumeChores();
    const unasked = (activity: string, work: (progress: Progress) => Promise<void>): void =>
      new Chore(lifecycle, `${activity[0].toUpperCase()}${activity.slice(1)}`, () =>
        this.jobs.run(activity, undefined, work),
      ).poke();
    if (chain.members.some(({ state }) => state === 'stale')) {
      unasked(chain.parityLink ? 'rebuilding a disk' : 'updating a mirror', (progress) =>
        replacer.resumeStale(progress),
      );
    }
    if (engine.parityJobs.isUnbuilt) unasked('building parity', (progress) => this.buildParityIfPossible(progress));
  }

  status(): PoolStatus {
    return statusOf(this.engine, this.jobs.status);
  }

  locate(...lists: Id[]): Promise<Placement[]> {
    return this.engine.lifecycle.track(locate(this.engine.live, lists));
  }

  async listsOn(path: string, first: Id, limit: number): Promise<Id[]> {
    const { lifecycle, live, chain } = this.engine;
    const { number } = postOf(chain, path).link;
    return lifecycle.track(listsWith(live, (extent) => linkOf(extent) === number, first, limit));
  }

  cancel(): Promise<string | null> {
    return this.jobs.cancel();
  }

  clean(sort: boolean, listener: Progress): Promise<void> {
    const { lifecycle, cleanJob, chain } = this.engine;
    return this.jobs.run(
      'cleaning',
      listener,
      (progress) => (lifecycle.throwIfStopping(), cleanJob.run(chain, sort, progress)),
    );
  }

  scrub(listener: Progress): Promise<ScrubReport> {
    return this.jobs.run('scrubbing', listener, (progress) =>
      this.engine.stuck.retry().then(() => this.engine.scrubber.scrub(progress)),
    );
  }

  addDisks(disks: Disk[], role: Role = 'data', listener?: Progress): Promise<void> {
    return this.jobs.run('adding a disk', listener, (progress) => this.engine.linkChanges.add(disks, role, progress));
  }

  buildParity(listener: Progress): Promise<void> {
    return this.jobs.run('building parity', listener, (progress) => this.engine.parityJobs.build(progress));
  }

  removeDisks(paths: string[], listener: Progress, force: Force = false): Promise<void> {
    const { chain, linkChanges, replacer } = this.engine;
    return this.jobs.run('removing a disk', listener, async (progress) => {
      const named = paths.filter((path) => path !== missingDisks).map((path) => postOf(chain, path).link);
      const gone = paths.includes(missingDisks) ? chain.links.filter((link) => isGone(link) || link.isStoodIn) : [];
      const halves = paths.includes(missingDisks)
        ? postsOf(chain).filter(
            ({ link, column, member }) =>
              !gone.includes(link) &&
              column.trusted.length < column.copies &&
              member === column.trusted[0] &&
              column.members.every(({ state }) => state !== 'stale'),
          )
        : [];
      if (named.length + gone.length + halves.length === 0)
        throw new Refusal('EINVAL', 'nothing-to-do', [], 'No disk of the pool is missing or has failed');
      if (named.length + gone.length > 0) await linkChanges.remove([...new Set([...named, ...gone])], progress, force);
      await this.buildParityIfPossible(progress);
      for (const { link, column } of halves.filter((it) => chain.links.includes(it.link))) {
        await replacer.detach(
          link,
          column,
          column.members.find(({ state }) => state === 'failed'),
          progress,
          {},
        );
      }
    });
  }

  attachDisk(path: string, incoming: Disk, listener: Progress, options: ReplaceOptions = {}): Promise<void> {
    return this.takeIn(
      incoming,
      this.jobs.run('attaching a disk', listener, (progress) =>
        this.engine.replacer.attach(path, incoming, progress, options),
      ),
    );
  }

  detachDisk(path: string, listener: Progress, options: ReplaceOptions = {}): Promise<void> {
    return this.jobs.run('detaching a disk', listener, (progress) => {
      const { link, column, member } = postOf(this.engine.chain, path);
      return this.engine.replacer.detach(link, column, member, progress, options);
    });
  }

  growDisk(path: string): Promise<number> {
    return this.jobs.run('growing a disk', undefined, () =>
      this.engine.linkChanges.grow(postOf(this.engine.chain, path).link),
    );
  }

  damaged(first: Id, limit: number): Promise<DamagedList[]> {
    const { lifecycle, live, damageList } = this.engine;
    return lifecycle.track(listDamaged(live, damageList, first, limit));
  }

  async clearErrors(): Promise<void> {
    const { lifecycle, chain, checkpointer } = this.engine;
    lifecycle.throwIfStopping();
    for (const { drive, seat } of chain.members) {
      drive.clearErrors();
      for (const kind of faultKinds) seat.faults[kind] = 0;
      seat.flaws = [];
    }
    await checkpointer.request();
  }

  onFirstFault(listener: Parameters<Administration['onFirstFault']>[0]): void {
    this.faultListener = listener;
  }

  async replaceDisk(
    old: string | undefined,
    incoming: Disk | string,
    listener: Progress,
    options: ReplaceOptions = {},
  ) {
    const { unwritable, failure } = this.engine.chain;
    const isStranded = unwritable && !failure && (old ?? unwritable.drive.disk.path) === unwritable.drive.disk.path;
    if (isStranded && typeof incoming !== 'string') return this.replaceByClone(unwritable, incoming, listener, options);
    const job = this.jobs.run('replacing a disk', listener, async (progress) => {
      await this.engine.replacer.replace(old, incoming, progress, options);
      requireWorking(postOf(this.engine.chain, typeof incoming === 'string' ? incoming : incoming.path));
      await this.buildParityIfPossible(progress);
    });
    await (typeof incoming === 'string' ? job : this.takeIn(incoming, job));
    await this.engine.stuck.retry();
  }

  closeFailed(path: string): Promise<void> {
    return this.jobs.run('replacing a disk', undefined, () => this.engine.replacer.closeFailed(path));
  }

  isExpendable(label: Label): boolean {
    return isExpendable(this.engine.chain, label);
  }

  awaits(label: Label, disk: Disk, member?: string): boolean {
    const { chain } = this.engine;
    const column = seatAwaiting(chain, label, disk)?.column;
    return column !== undefined && (member === undefined || postOf(chain, member).column === column);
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
  handOver(next: Engine): Administrator {
    const { lifecycle, power, timers } = this.engine;
    void lifecycle.beginClosing();
    power.stop();
    timers.stop();
    return (this.successor = Object.assign(new Administrator(next, this.goOnWith), {
      faultListener: this.faultListener,
    }));
  }

  close(): Promise<void> {
    return (this.closed ??= this.closeDisks());
  }

  private async replaceByClone(old: Member, disk: Disk, listener: Progress, options: ReplaceOptions): Promise<void> {
    const { lifecycle, protection } = this.engine;
    const cloning = this.jobs.run('replacing a disk', listener, async (progress) => {
      const isExact = await new Clone(lifecycle, protection, old, disk, progress).make(options.acceptLoss === true);
      return { isExact, next: await this.goOnWith(disk) };
    });
    cloning.catch(() => disk.close().catch(() => {}));
    const { isExact, next } = await cloning;
    await old.drive.letGo();
    const { link, member } = postOf(next.chain, disk.path);
    // The errors were the old disk's.
    Object.assign(member.seat, { faults: newSeat(0).faults, flaws: [] });
    next.anchors.needsScrub ||= !isExact;
    if (!next.lifecycle.stopping) await next.checkpointer.request();
    if (!next.lifecycle.stopping && link.role === 'data' && link.hasAllMembers)
      await this.successor!.growDisk(disk.path);
  }

  /** Closes a disk that a job has not made a member. It may be the one that hung, so it is not waited for. */
  private takeIn(disk: Disk, job: Promise<void>): Promise<void> {
    return job.finally(() => {
      if (!this.engine.chain.members.some(({ drive }) => drive.disk === disk)) disk.close().catch(() => {});
    });
  }

  private async buildParityIfPossible(progress: Progress): Promise<void> {
    if (!this.engine.chain.lacksDataDisk) await this.engine.parityJobs.build(progress);
  }

  private resumeChores(): void {
    this.engine.rotation.resume();
    this.engine.spareUpkeep.resume();
    this.engine.sorter.resume();
    this.engine.idleSorter.resume();
    this.engine.flawMover.resume();
  }

  private async closeDisks(): Promise<void> {
    const { chain, store, power, shutdown } = this.engine;
    power.stop();
    try {
      await shutdown.stopWriting();
      await store.flash?.save(this.engine.anchors.inForce.generation);
    } finally {
      const disks = chain.members.map(({ drive }) => drive.watched);
      await Promise.allSettled([...disks, store.flash?.disk].map((disk) => disk?.close()));
    }
  }
}
