// Cleans, scrubs and changes disks while the clients work.
import assert from 'node:assert/strict';
import { listsWithData } from '../../journal/index/extent-scan.js';
import { postsOf } from '../../layout/array/posts.js';
import { sleep } from '../../layout/base/host.js';
import { Refusal, type ProblemCode } from '../../layout/base/problem.js';
import { allDone } from '../../layout/disk/drive.js';
import { leastCost, newLock, stretch } from '../../layout/format/keyring.js';
import { holdsFiles } from '../../layout/format/label.js';
import { isTrusted } from '../../layout/members/state.js';
import { DiskGone } from '../../layout/parity/interrupted.js';
import type { Random } from '../support/random.js';
import type { SimulatedDisk } from '../support/simulated-disk.js';
import { MiB, type SimulatedPool } from '../support/simulated-pool.js';
import type { Excuses } from './excuses.js';
import { recordOf } from './fault-record.js';
import { addLink, newDisk, reinserted, replacementBytes } from './new-disks.js';
import type { Observer } from './observer.js';
import { drawDiskBytes, type Scenario } from './scenario.js';
import { membersOf, type Shelf } from './shelf.js';

const maxDisks = 8;
const cancelChance = 0.3;
const ignoreProgress = () => {};

export class Administrator {
  constructor(
    private readonly pool: SimulatedPool,
    private readonly observer: Observer,
    private readonly excuses: Excuses,
    private readonly scenario: Scenario,
    private readonly shelf: Shelf,
    private readonly random: Random,
  ) {}

  async administer(isDone: () => boolean): Promise<void> {
    const { random } = this;
    const tasks = [this.clean, this.clean, this.scrub, this.add, this.remove, this.replace, this.replace, this.mend];
    tasks.push(this.addMeta, this.addParity, this.attach, this.detach, this.grow, this.abandon);
    if (this.scenario.helpers.landing) tasks.push(this.clean, this.clean, this.renewLanding, this.sleep);
    tasks.push(this.gather, ...(this.scenario.format.key ? [this.changeKeys] : []));
    for (let left = random.between(1, 4); left > 0 && !isDone(); left--) {
      await sleep(this.pool.host.clock, random.size(20_000));
      await this.observer.tolerate(() => this.perhapsCancelled(random.pick(tasks).call(this)));
    }
  }

  private async perhapsCancelled(job: Promise<void>): Promise<void> {
    const { random, pool } = this;
    if (!random.chance(cancelChance)) return job;
    const timer = pool.host.clock.after(random.size(3000), () => void this.admin.cancel());
    await job
      .catch((error) =>
        error.code === 'ECANCELED' ? this.excuses.tally.allow('a command that was cancelled') : Promise.reject(error),
      )
      .finally(() => timer.cancel());
  }

  private get admin() {
    return this.pool.journal.admin;
  }

  private clean(): Promise<void> {
    return this.admin.clean(this.random.chance(0.5), ignoreProgress);
  }

  private async gather(): Promise<void> {
    const { random, pool } = this;
    const lists = [];
    for await (const list of listsWithData(pool.journal.engine.index, pool.host.clock))
      if (random.chance(0.3)) lists.push(list);
    const disk = random.pick(
      this.admin.status().disks.filter(({ role, state }) => (role === 'head' || role === 'body') && state === 'ok'),
    );
    if (!disk) return;
    let wasWritten = false;
    pool.journal.engine.lifecycle.activity.stored.listen((list) => (wasWritten ||= lists.includes(list)));
    await this.admin.gather(lists, disk.path, ignoreProgress).catch((error) => {
      if (error.problem?.code === 'busy' && wasWritten) return this.excuses.tally.allow('a command refused with busy');
      if (!['no-room', 'disk-failed', 'not-a-member'].includes(error.problem?.code)) throw error;
    });
  }

  /** The first key stays. */
  private changeKeys(): Promise<void> {
    const [, ...others] = this.admin.keys().keyring.slots;
    if (others.length > 1) return this.admin.changeKeys({ remove: others.map(({ salt }) => salt) });
    const lock = newLock(this.pool.host, leastCost);
    return this.admin.changeKeys({ add: { lock, stretched: stretch(Buffer.from('another'), lock) } });
  }

  private async scrub(): Promise<void> {
    const fromMs = this.pool.host.clock.now();
    const how = this.random.pick([{}, { restart: true }, { forSeconds: this.random.size(2000) / 1000 }]);
    const scrubbing = this.admin.scrub(ignoreProgress, how);
    // It gives way to another job, and goes on afterwards.
    const interrupting = this.random.chance(0.3)
      ? sleep(this.pool.host.clock, this.random.size(1000)).then(() => this.clean())
      : undefined;
    await allDone([scrubbing, interrupting]);
    const { damaged, damagedNodes } = await scrubbing;
    if (damaged.length + damagedNodes > 0 && this.excuses.ofUnreadable(fromMs))
      return this.excuses.tally.allow('a scrub that could not read everything');
    assert.deepEqual({ damaged, damagedNodes }, { damaged: [], damagedNodes: 0 }, 'a scrub finds nothing lost');
  }

  private async add(): Promise<void> {
    if (this.pool.disks.length + 2 > maxDisks) return;
    await addLink(this.pool, () => drawDiskBytes(this.random));
  }

  private async addMeta(): Promise<void> {
    if (this.admin.status().links.some(({ role }) => role === 'meta')) return;
    await this.admin.addDisks([newDisk(this.pool, 16 * MiB)], 'meta');
  }

  /** Takes it out if there is one, and may add another. */
  private async renewLanding(): Promise<void> {
    const { pool, admin, random } = this;
    const paths = admin.status().disks.flatMap(({ role, path }) => (role === 'landing' && path ? path : []));
    if (paths.length > 0) await this.orRefused(['no-room'], () => admin.removeDisks(paths, ignoreProgress), paths[0]);
    if (random.chance(0.3) || admin.status().links.some(({ role }) => role === 'landing')) return;
    const disks = Array.from({ length: random.between(1, 2) }, () => newDisk(pool, drawDiskBytes(random)));
    await admin.addDisks(disks, 'landing');
  }

  private async sleep(): Promise<void> {
    if (!this.admin.status().job) await this.admin.sleep();
  }

  private async addParity(): Promise<void> {
    const { pool, admin } = this;
    const { chain } = pool.journal.engine;
    const isFull =
      chain.parityLinks.length > 1 || (chain.parityLinks.length === 0 && this.scenario.trouble === 'member');
    if (isFull || chain.dataColumns.some(({ copies }) => copies > 1)) return;
    // A retry follows the adding of a disk.
    const bytes = () =>
      Math.max(
        16 * MiB,
        ...chain.dataLinks.flatMap(({ geometry, members }) => [
          geometry.diskBytes,
          ...members.map(({ drive }) => drive.disk.sizeBytes),
        ]),
      );
    await this.orRefused(['no-room'], () =>
      admin.addDisks([newDisk(pool, bytes())], 'parity').then(() => admin.buildParity(ignoreProgress)),
    );
  }

  private async attach(): Promise<void> {
    const { pool } = this;
    const single = postsOf(pool.journal.engine.chain).filter(
      ({ link, column }) => holdsFiles(link) && !column.guard && column.seats.length === 1,
    );
    const path = this.random.pick(single)?.member.drive.disk.path;
    if (!path || pool.disks.length >= maxDisks + 2) return;
    const bytes = this.nearly(replacementBytes(pool));
    await this.orRefused(['no-room'], () => this.admin.attachDisk(path, newDisk(pool, bytes), ignoreProgress), path);
  }

  private async detach(): Promise<void> {
    const pairs = postsOf(this.pool.journal.engine.chain).filter(
      ({ column }) => column.trusted.length === 2 && column.seats.length === 2,
    );
    const path = this.random.pick(pairs)?.member.drive.disk.path;
    if (!path || (this.scenario.trouble === 'member' && !this.shelf.unreliable.has(path))) return;
    await this.orRefused([], () => this.admin.detachDisk(path, ignoreProgress), path);
  }

  /** Begins a replacement, thinks better of it, and takes the new disk out again. */
  private async abandon(): Promise<void> {
    const { pool, admin } = this;
    const { chain } = pool.journal.engine;
    const timer = pool.host.clock.after(this.random.size(1500), () => void admin.cancel());
    await this.replace()
      .catch((error) => (error.code === 'ECANCELED' ? undefined : Promise.reject(error)))
      .finally(() => timer.cancel());
    const heir = postsOf(chain).find(({ link, member }) =>
      holdsFiles(link) ? member.seat.replaces !== 0 && !isTrusted(member) : chain.predecessorOf(link),
    );
    if (!heir || admin.status().job) return;
    const { path } = heir.member.drive.disk;
    this.excuses.tally.note('remedy', `detach for a replacement of a ${heir.link.role} disk`);
    await this.orRefused([], () => admin.detachDisk(path, ignoreProgress), path);
  }

  private async grow(): Promise<void> {
    const { members } = this.random.pick(
      this.pool.journal.engine.chain.links.filter(({ role }) => role === 'data' || role === 'meta'),
    );
    const bytes = this.random.size(8) * MiB;
    for (const { drive } of members) (drive.disk as SimulatedDisk).sizeBytes += bytes;
    const path = members.at(0)?.drive.disk.path;
    const mayLackDisk = !recordOf(this.pool).isUndisturbed;
    if (path) await this.orRefused(mayLackDisk ? ['disk-missing'] : [], () => this.admin.growDisk(path), path);
  }

  /** Now and then too small. */
  private nearly(bytes: number): number {
    return this.random.chance(0.3) ? drawDiskBytes(this.random) : bytes;
  }

  private async remove(): Promise<void> {
    const { links, disks } = this.admin.status();
    const { path, role } = this.random.pick(disks);
    const isHelper = (it: string) => it === 'meta' || it === 'parity' || it === 'landing';
    const isNeeded = role === 'parity' && this.scenario.trouble === 'member';
    // The other links may well be too small.
    if ((isHelper(role) || links.filter((it) => !isHelper(it.role)).length > 1) && path !== '' && !isNeeded)
      await this.orRefused(['no-room'], () => this.admin.removeDisks([path], ignoreProgress), path);
  }

  private async replace(): Promise<void> {
    const { pool, shelf, scenario } = this;
    if (pool.disks.length >= maxDisks + 2) return;
    const { disks } = this.admin.status();
    // The reliable half of a mirror stays, or there would be no promise to check.
    const unwell = disks.filter(({ path }) => path === '' || shelf.unreliable.has(path));
    const old = this.random.pick(scenario.trouble === 'member' ? unwell : disks);
    if (!old) return;
    // A disk for no named one may be given the place of a parity disk.
    const mayBeParity = old.path
      ? old.role === 'parity'
      : disks.some((it) => it.role === 'parity' && it.state !== 'ok');
    const bytes = mayBeParity ? replacementBytes(pool) : this.nearly(replacementBytes(pool));
    const path = old.path || undefined;
    const replace = () => this.admin.replaceDisk(path, newDisk(pool, bytes), ignoreProgress);
    await this.orRefused(['no-room'], replace, path);
  }

  /** Follows a remedy that names a member. One that has failed is given back, as after a new cable. */
  private async mend(): Promise<void> {
    const { pool, admin } = this;
    const { problemDetails, disks } = admin.status();
    const advised = problemDetails.flatMap(({ remedies }) => remedies).find((it) => it.action === 'replace' && it.disk);
    const path = advised?.disk ?? disks.find(({ state }) => state === 'failed')?.path;
    if (!path || membersOf(pool).find((disk) => disk.path === path).isHung) return;
    const replace = async () => admin.replaceDisk(advised?.old, await reinserted(pool, path), ignoreProgress);
    await this.orRefused([], replace, path);
  }

  /** Runs a command that changes the disks. If it is refused for want of room, it is given room and run once more. */
  private async orRefused(expected: ProblemCode[], command: () => Promise<unknown>, path?: string): Promise<void> {
    const { pool, excuses } = this;
    recordOf(pool).wasReshaped = true;
    for (let isRetry = false; ; isRetry = true) {
      try {
        return void (await command());
      } catch (error) {
        if (error instanceof DiskGone && recordOf(pool).suspects.size > 0)
          return excuses.tally.allow('a command refused with a data disk lost');
        if (!(error instanceof Refusal)) throw error;
        const { code, remedies } = error.problem;
        if (!expected.includes(code) && !this.isOvertaken(code, path)) throw error;
        excuses.tally.allow(`a command refused with ${code}`);
        const needsRoom = code === 'no-room' && remedies.some(({ action }) => action === 'add');
        if (!needsRoom || isRetry || pool.disks.length + 2 > maxDisks) return;
        excuses.tally.note('remedy', 'add for no-room');
        await addLink(pool, () => drawDiskBytes(this.random));
      }
    }
  }

  /** A fault, or the job before this one, has made the command pointless since it was chosen. */
  private isOvertaken(code: ProblemCode, path: string | undefined): boolean {
    const { chain } = this.pool.journal.engine;
    const { suspects } = recordOf(this.pool);
    if (code === 'not-a-member') return !membersOf(this.pool).some((disk) => disk.path === path);
    if (code === 'replacement-unfinished')
      return path === undefined && chain.links.some((it) => !it.whole && chain.heirOf(it));
    if (code === 'parity-doubted') return suspects.size > 0;
    if (code === 'nothing-to-do') return suspects.size > 0 && chain.links.every((link) => link.hasAllMembers);
    const hasLostDisk = chain.members.some((it) => !isTrusted(it) && suspects.has(it.drive.disk.path));
    if (code === 'disk-needed') return hasLostDisk || chain.links.some((link) => link.isStoodIn);
    // An unreliable disk that cannot be read cannot be copied either.
    return (
      code === 'disk-silent' &&
      recordOf(this.pool)
        .between(0)
        .some(({ disk }) => disk.path === path)
    );
  }
}
