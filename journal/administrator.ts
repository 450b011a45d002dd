// The face that the engine shows to administrators. Making one starts the background work.
import { changeKeys, keysOf, type KeyChange, type Keys } from '../layout/array/keys.js';
import { isExpendable, postOf, requireWorking, seatAwaiting } from '../layout/array/posts.js';
import { asFault } from '../layout/base/errors.js';
import type { Job } from '../layout/base/job.js';
import { Refusal, remedy } from '../layout/base/problem.js';
import type { Disk } from '../layout/disk/disk.js';
import { succeeds } from '../layout/disk/drive.js';
import type { Label, Role } from '../layout/format/label.js';
import type { Incoming } from '../layout/jobs/replacement.js';
import { clearErrors, pathOf } from '../layout/members/roster.js';
import { hasFailed } from '../layout/members/state.js';
import { Interrupted } from '../layout/parity/interrupted.js';
import { abandonPast } from './admin/abandon.js';
import { listDamaged, usesOfDamaged } from './admin/damage-report.js';
import { listsWith, locate } from './admin/whereabouts.js';
import type { Id } from './api/keys.js';
import type { LiveOptions } from './api/options.js';
import type {
  Administration,
  DamagedList,
  Force,
  ListState,
  ListUse,
  Placement,
  PoolStatus,
  Progress,
  ReplaceOptions,
  ScrubOptions,
  ScrubReport,
  Wake,
} from './api/pool-admin.js';
import { startBackground, stopBackground } from './background.js';
import { linkOf } from './data/lost-data.js';
import type { Engine } from './engine.js';
import { placementOf, statusOf } from './status.js';
import { wakeOf } from './wakes.js';

interface Around {
  readonly listener?: Progress;
  readonly incoming?: Incoming[];
  /** Although the landing link cannot be emptied. */
  readonly goesOn?: boolean;
}

export class Administrator implements Administration {
  private faultListener: Parameters<Administration['onFirstFault']>[0] | undefined;
  private wakeListener: ((wake: Wake) => void) | undefined;
  private closed: Promise<void> | undefined;

  constructor(
    private readonly engine: Engine,
    /** Hands the pool over to an engine that has this disk for the one that cannot be written. */
    private readonly goOnWith: (clone: Disk) => Promise<Engine>,
  ) {
    engine.chain.faulted.listen((path, kind, list) => this.faultListener?.(path, kind, list as Id | undefined));
    engine.chain.woke.listen((member, use) => this.wakeListener?.(wakeOf(engine, member, use)));
    startBackground(engine);
  }

  status(): PoolStatus {
    return statusOf(this.engine, this.engine.jobs.status);
  }

  get headIsAsleep(): boolean {
    return this.engine.chain.head.asleep;
  }

  async locate(...states: ListState[]): Promise<Placement[]> {
    return (await this.engine.lifecycle.track(locate(this.engine.live, this.engine.blobs, states))).map(placementOf);
  }

  async listsOn(path: string, first: Id, limit: number, progress: Progress = () => {}): Promise<ListUse[]> {
    const { lifecycle, live, chain } = this.engine;
    const { number } = postOf(chain, path).link;
    return lifecycle.track(listsWith(live, (extent) => linkOf(extent) === number, first, limit, progress));
  }

  cancel(): Promise<string | null> {
    return this.engine.jobs.cancel();
  }

  clean(sort: boolean, listener: Progress): Promise<void> {
    const { lifecycle, cleanJob, chain } = this.engine;
    return this.engine.jobs.run(
      'cleaning',
      listener,
      (job) => (lifecycle.throwIfStopping(), cleanJob.run(chain, sort, job)),
      true,
    );
  }

  gather(lists: readonly Id[], path: string, listener: Progress): Promise<number> {
    const { lifecycle, chain, jobs, settler, gatherer, catalogues, pins } = this.engine;
    const work = async (job: Job): Promise<number> => {
      lifecycle.throwIfStopping();
      await settler.commit();
      const bytes = await gatherer.gather(lists, postOf(chain, path).link, job);
      await settler.commit();
      await succeeds(catalogues.refreshAwake());
      if (chain.landing) await succeeds(pins.renew());
      return bytes;
    };
    return jobs.run('moving files', listener, work, true);
  }

  keys(): Keys {
    return keysOf(this.engine.chain);
  }

  async changeKeys(change: KeyChange): Promise<void> {
    const { lifecycle, chain } = this.engine;
    lifecycle.throwIfStopping();
    await lifecycle.track(changeKeys(chain, change));
  }

  async scrub(listener: Progress, options: ScrubOptions = {}): Promise<ScrubReport> {
    const { jobs, stuck, scrubber, lander } = this.engine;
    const work = scrubber.share(options);
    if (lander.isAtRisk) await this.emptyFirst(listener);
    const report = await jobs.runGivingWay('scrubbing', listener, (job) => stuck.retry().then(() => work(job)));
    await lander.completeSpare();
    return report;
  }

  addDisks(disks: Disk[], role: Role = 'data', listener?: Progress): Promise<void> {
    return this.keepingWhole(() => this.engine.diskJobs.add(disks, role, listener), { listener });
  }

  buildParity(listener: Progress): Promise<void> {
    return this.keepingWhole(() => this.engine.diskJobs.buildParity(listener), { listener });
  }

  removeDisks(paths: string[], listener: Progress, force: Force = false, working: string[] = []): Promise<void> {
    return this.keepingWhole(() => this.engine.diskJobs.remove(paths, listener, force, working), {
      listener,
      goesOn: force !== false,
    });
  }

  attachDisk(path: string, incoming: Incoming, listener: Progress, options: ReplaceOptions = {}): Promise<void> {
    return this.keepingWhole(() => this.engine.diskJobs.attach(path, incoming, listener, options), {
      listener,
      incoming: [incoming],
    });
  }

  detachDisk(path: string, listener: Progress, options: ReplaceOptions = {}): Promise<void> {
    return this.keepingWhole(() => this.engine.diskJobs.detach(path, listener, options), {
      listener,
      goesOn: options.acceptLoss,
    });
  }

  growDisk(path: string): Promise<number> {
    return this.keepingWhole(() => this.engine.diskJobs.grow(path), {});
  }

  damaged(first: Id, limit: number, progress: Progress = () => {}): Promise<DamagedList[]> {
    const { lifecycle, live, damageList } = this.engine;
    return lifecycle.track(listDamaged(live, damageList, first, limit, progress));
  }

  async giveUpPastDamage(): Promise<void> {
    const { lifecycle, live, arus, blobs, damageList, committer } = this.engine;
    await lifecycle.track(abandonPast(live, arus, blobs, damageList));
    await committer.flush();
  }

  usesOfDamaged(lists: readonly Id[]): Promise<ListUse[]> {
    const { lifecycle, live, damageList } = this.engine;
    return lifecycle.track(usesOfDamaged(live, damageList, lists));
  }

  async clearErrors(): Promise<void> {
    const { lifecycle, chain, checkpointer } = this.engine;
    lifecycle.throwIfStopping();
    chain.members.forEach(clearErrors);
    await checkpointer.request();
  }

  onFirstFault(listener: Parameters<Administration['onFirstFault']>[0]): void {
    this.faultListener = listener;
  }

  onWake(listener: (wake: Wake) => void): void {
    this.wakeListener = listener;
  }

  async sleep(): Promise<void> {
    const { jobs, lifecycle, chain, writeback, committer, power } = this.engine;
    const { status } = jobs;
    if (status) throw new Refusal('busy', [remedy.wait], `The pool is ${status.activity}; dozefs cancel stops that`);
    if (chain.writable) await writeback.storeAll().then(() => committer.flush());
    await lifecycle.track(power.stopAll());
  }

  async replaceDisk(
    old: string | undefined,
    incoming: Incoming | Incoming[],
    listener: Progress,
    options: ReplaceOptions = {},
  ) {
    const { chain, diskJobs, stuck } = this.engine;
    const stranding = chain.failure ? undefined : chain.unwritable;
    const all = [incoming].flat();
    const [disk] = all;
    if (stranding && (old === undefined || old === pathOf(stranding)) && typeof disk !== 'string' && all.length === 1)
      return diskJobs.clone(stranding, disk, listener, options, async () => (await this.goOnWith(disk)).diskJobs);
    await this.keepingWhole(() => diskJobs.replace(old, all, listener, options), {
      listener,
      incoming: all,
      goesOn: options.acceptLoss,
    });
    await stuck.retry();
  }

  closeFailed(path: string): Promise<void> {
    return this.engine.diskJobs.closeFailed(path);
  }

  async closeIfReplaced(path: string): Promise<boolean> {
    const { chain, driveWatch, diskJobs } = this.engine;
    const post = postOf(chain, path);
    await driveWatch.confirm(post);
    const { whyGone } = post.member.drive;
    if (whyGone === undefined) return false;
    if (!hasFailed(post.member))
      throw new Refusal(
        'disk-needed',
        [],
        `${path} ${whyGone}, but the pool still uses the disk that had that name. Give the new disk by another name, or mount again`,
      );
    await diskJobs.closeFailed(path);
    return true;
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
    stopBackground(this.engine);
    return Object.assign(new Administrator(next, this.goOnWith), {
      faultListener: this.faultListener,
      wakeListener: this.wakeListener,
    });
  }

  close(): Promise<void> {
    return (this.closed ??= this.closeDisks());
  }

  /** For a job that renews the spare index, which is a whole state only while the landing link is empty. */
  private async keepingWhole<T>(work: () => Promise<T>, { listener, incoming = [], goesOn }: Around): Promise<T> {
    const { lander, chain } = this.engine;
    if (lander.isAtRisk) await this.emptyFirst(listener).then(() => goesOn || lander.requireEmptied());
    lander.waivers += Number(goesOn === true);
    const result = await work().finally(() => (lander.waivers -= Number(goesOn === true)));
    await lander.completeSpare();
    for (const it of incoming) requireWorking(postOf(chain, typeof it === 'string' ? it : it.path));
    return result;
  }

  private async emptyFirst(listener: Progress | undefined): Promise<void> {
    const { lander, jobs } = this.engine;
    const emptying = jobs.run('emptying the landing device', listener, (job) => lander.emptyNow(job), true);
    // Any other failure may be what the job is to mend.
    await emptying.catch((error: unknown) => (error instanceof Interrupted ? Promise.reject(error) : asFault(error)));
  }

  private async closeDisks(): Promise<void> {
    const { chain, store, power, shutdown } = this.engine;
    power.stop();
    this.engine.driveWatch.stop();
    try {
      await shutdown.stopWriting();
      await store.flash?.save(this.engine.anchors.inForce.generation);
    } finally {
      const disks = chain.members.map(({ drive }) => drive.watched);
      await Promise.allSettled([...disks, store.flash?.disk].map((disk) => disk?.close()));
    }
  }
}
