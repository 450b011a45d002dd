// The commands that change a pool's disks, each as a job. A disk that a job has not made a member is closed.
import type { DiskArray } from '../array/disk-array.js';
import { anchorsOn, checkFixedPlaces } from '../array/fixed-places.js';
import { postOf, postsOf, requireWorking } from '../array/posts.js';
import type { Force, Tenant } from '../array/tenant.js';
import { capitalised } from '../base/errors.js';
import type { Job } from '../base/job.js';
import { missingDisks, Refusal } from '../base/problem.js';
import type { Disk } from '../disk/disk.js';
import type { Role } from '../format/label.js';
import { clearErrors, noteReadBack, type Member } from '../members/roster.js';
import { hasFailed, isStale } from '../members/state.js';
import type { Chain } from '../pool/chain.js';
import { Chore } from '../pool/chore.js';
import type { Link } from '../pool/link.js';
import { CatchUp } from './catch-up.js';
import { Clone } from './clone.js';
import { HelperChanges } from './helper-changes.js';
import { type Jobs, type Progress } from './jobs.js';
import { LinkChanges } from './link-changes.js';
import type { ParityChecks } from './parity-checks.js';
import { ParityJobs } from './parity-jobs.js';
import { refuseDropouts, refuseUnfinished } from './removal.js';
import { Replacer } from './replace.js';
import { isResumed, requireErasable, type Incoming, type ReplaceOptions } from './replacement.js';

export class DiskJobs {
  readonly parity: ParityJobs;
  private readonly chain: Chain;
  private readonly links: LinkChanges;
  private readonly helpers: HelperChanges;
  private readonly replacer: Replacer;

  constructor(
    private readonly array: DiskArray,
    private readonly tenant: Tenant,
    private readonly jobs: Jobs,
  ) {
    const { lifecycle } = array;
    this.chain = array.chain;
    this.parity = new ParityJobs(lifecycle, array.protection, tenant, jobs);
    const catchUp = new CatchUp(lifecycle, tenant, this.parity);
    this.links = new LinkChanges(lifecycle, tenant, this.parity, catchUp);
    this.helpers = new HelperChanges(lifecycle, tenant, this.parity, this.links);
    this.replacer = new Replacer(lifecycle, tenant, catchUp, this.links, this.helpers, this.parity);
  }

  get checks(): ParityChecks {
    return this.parity.checks;
  }

  /** Call once the pool is mounted. Takes up what an earlier mount left unfinished. */
  begin(): void {
    const { chain, array } = this;
    const unasked = (activity: string, work: (job: Job) => Promise<void>): void =>
      new Chore(array.lifecycle, capitalised(activity), () => this.change(activity, undefined, work)).poke();
    array.witnesses.begin(this.tenant);
    if (postsOf(chain).some(isResumed))
      unasked(chain.parityLinks.length > 0 ? 'rebuilding a disk' : 'updating a mirror', (job) =>
        this.replacer.resumeStale(job),
      );
    for (const heir of chain.links.filter(({ isOnTrial }) => isOnTrial))
      unasked('replacing a disk', (job) => this.resumeHelper(heir, job));
    if (
      this.parity.unbuilt.length > 0 ||
      chain.parityLinks.some(({ isOnTrial, members }) => isOnTrial || members.at(0)?.seat.readBack)
    )
      unasked('building parity', (job) => this.buildParityIfPossible(job));
  }

  add(disks: Disk[], role: Role, listener?: Progress): Promise<void> {
    return this.change('adding a disk', listener, (job) =>
      role === 'data'
        ? this.links.add(disks)
        : role === 'landing'
          ? this.links.addLanding(disks)
          : this.helpers.add(disks, role, job),
    );
  }

  buildParity(listener: Progress): Promise<void> {
    return this.change('building parity', listener, (job) => this.parity.build(job));
  }

  remove(paths: string[], listener: Progress, force: Force, working: string[]): Promise<void> {
    const { chain } = this;
    return this.change('removing a disk', listener, async (job) => {
      const named = paths.filter((path) => path !== missingDisks).map((path) => postOf(chain, path).link);
      if (paths.includes(missingDisks)) refuseDropouts(chain, working);
      refuseUnfinished(chain, named, force);
      const ofMissing = paths.includes(missingDisks) ? chain.links : [];
      const gone = ofMissing.filter(({ readsDirectly }) => !readsDirectly);
      const halves = postsOf(chain).filter(
        ({ link, column: { trusted, copies, members }, member }) =>
          ofMissing.includes(link) &&
          !gone.includes(link) &&
          trusted.length < copies &&
          member === trusted[0] &&
          !members.some(isStale),
      );
      if (named.length + gone.length + halves.length === 0)
        throw new Refusal('nothing-to-do', [], 'No disk of the pool is missing or has failed');
      if (named.length + gone.length > 0) await this.links.remove([...new Set([...named, ...gone])], job, force);
      // The one that stays may be the larger.
      if (chain.parityLinks.length > 0 && [...named, ...gone].some(({ role }) => role === 'parity'))
        await this.links.growWhole(chain.dataLinks);
      await this.buildParityIfPossible(job);
      for (const post of halves.filter(({ link }) => chain.links.includes(link)))
        await this.replacer.detach({ ...post, member: post.column.members.find(hasFailed) }, job, {
          acceptLoss: force !== false,
          lossFlag: '--force',
        });
    });
  }

  attach(path: string, disk: Incoming, listener: Progress, options: ReplaceOptions): Promise<void> {
    return this.takeIn([disk], 'attaching a disk', listener, (job) => this.replacer.attach(path, disk, job, options));
  }

  detach(path: string, listener: Progress, options: ReplaceOptions): Promise<void> {
    return this.change('detaching a disk', listener, (job) =>
      this.replacer.detach(postOf(this.chain, path), job, options),
    );
  }

  grow(path: string): Promise<number> {
    return this.change('growing a disk', undefined, () => this.links.grow(postOf(this.chain, path).link));
  }

  replace(old: string | undefined, incoming: Incoming[], listener: Progress, options: ReplaceOptions): Promise<void> {
    return this.takeIn(incoming, 'replacing a disk', listener, async (job) => {
      await this.replacer.replace(old, incoming, job, options);
      for (const it of incoming) requireWorking(postOf(this.chain, typeof it === 'string' ? it : it.path));
      await this.buildParityIfPossible(job);
    });
  }

  /** For the member that has left the pool read-only. `reopen` mounts the pool again, with the clone in its place. */
  async clone(
    old: Member,
    disk: Disk,
    listener: Progress,
    options: ReplaceOptions,
    reopen: () => Promise<DiskJobs>,
  ): Promise<void> {
    const cloning = this.jobs.run('replacing a disk', listener, async (job) => {
      requireErasable(disk, options);
      const isExact = await new Clone(this.array, old, disk, job).make(options.acceptLoss === true);
      return { isExact, next: await reopen() };
    });
    cloning.catch(() => disk.close().catch(() => {}));
    const { isExact, next } = await cloning;
    await old.drive.letGo();
    const { link, member } = postOf(next.chain, disk.path);
    // The errors were the old disk's.
    clearErrors(member);
    if (!isExact) next.chain.debts.incur({ kind: 'scrub' });
    if (!next.array.lifecycle.stopping) await next.tenant.checkpoint();
    if (!next.array.lifecycle.stopping && link.role === 'data' && link.hasAllMembers) await next.grow(disk.path);
  }

  /** The disks' part in the end of a scrub. The links of `spareHosts` have been given anchors, as the head has. */
  async renew(job: Job, spareHosts: () => Link[]): Promise<void> {
    await this.parity.renew(job);
    const anchored = [this.chain.head, ...spareHosts()];
    await checkFixedPlaces(this.chain, (link) =>
      anchored.includes(link) ? anchorsOn(link) : this.parity.rewrittenOn(link),
    );
  }

  /** `parities` are those that it has compared with the data disks, whole. */
  noteScrubbed(parities: readonly Link[]): void {
    for (const { members } of parities) for (const member of members) noteReadBack(member, undefined);
    this.chain.debts.endScrub((debt) =>
      debt.kind === 'parity' ? parities.some(({ number }) => number === debt.id) : !this.parity.waitsForDisk,
    );
  }

  /** The disks' part of `dozefs clean`. With a disk away, a block might have to be taken out of parity on a guess. */
  clean(job: Job): Promise<void> {
    const columns = this.chain.links.flatMap((link) => (link.whole ? link.columns : []));
    return this.parity.dropDead(columns, job, { proceed: () => !this.chain.lacksDataDisk });
  }

  /** So that it can be opened afresh and given back. */
  closeFailed(path: string): Promise<void> {
    return this.jobs.run('replacing a disk', undefined, () => {
      const { column, member } = postOf(this.chain, path);
      if (!hasFailed(member)) throw new Refusal('already-a-member', [], `${path} is a disk of this pool already`);
      return column.close(member);
    });
  }

  /** It may have waited for days. */
  private change<T>(activity: string, listener: Progress | undefined, work: (job: Job) => Promise<T>): Promise<T> {
    return this.jobs.run(activity, listener, (job) => this.tenant.requireWhole(job).then(() => work(job)));
  }

  /** The disk may be the one that hung, so its closing is not waited for. */
  private takeIn(
    incoming: Incoming[],
    activity: string,
    listener: Progress,
    work: (job: Job) => Promise<void>,
  ): Promise<void> {
    return this.change(activity, listener, work).finally(() => {
      for (const disk of incoming)
        if (typeof disk !== 'string' && !this.chain.members.some(({ drive }) => drive.disk === disk))
          disk.close().catch(() => {});
    });
  }

  private async buildParityIfPossible(job: Job): Promise<void> {
    if (this.parity.canBuild) await this.parity.build(job);
  }

  /** A successor that is not there is not waited for. */
  private async resumeHelper(heir: Link, job: Job): Promise<void> {
    const { chain, helpers } = this;
    if (!chain.links.includes(heir)) return;
    if (heir.whole) await helpers.finish(heir, job, {});
    else if (chain.predecessorOf(heir)) await helpers.abandon(heir, job);
  }
}
