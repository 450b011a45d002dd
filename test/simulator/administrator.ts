// Cleans, scrubs and changes disks while the clients work.
import assert from 'node:assert/strict';
import { postsOf } from '../../journal/admin/members.js';
import { DozeError } from '../../layout/base/errors.js';
import { sleep } from '../../layout/base/host.js';
import type { Random } from '../support/random.js';
import { SimulatedDisk } from '../support/simulated-disk.js';
import { MiB, type SimulatedPool } from '../support/simulated-pool.js';
import type { Observer } from './observer.js';
import { drawDiskBytes, type Scenario } from './scenario.js';
import { membersOf, type Shelf } from './shelf.js';

const maxDisks = 8;
const cancelChance = 0.3;
const ignoreProgress = () => {};

/** As large as any disk that it may stand in for. */
export const replacementBytes = (pool: SimulatedPool): number =>
  Math.max(24 * MiB, ...pool.journal.engine.chain.links.map(({ geometry }) => geometry.diskBytes));

/** The operands of the `dozefs disk replace` that the status advises, if it names any. */
export function advisedReplacement(pool: SimulatedPool): [old: string | undefined, heir: string] | undefined {
  const advice = pool.journal.admin
    .status()
    .problems.flatMap((it) => /; run dozefs disk replace MOUNTPOINT (.*)/.exec(it)?.[1] ?? []);
  const [heir, old] = advice.at(0)?.split(' ').reverse() ?? [];
  return heir === undefined ? undefined : [old, heir];
}

/** As many as `disk add` wants. They join `pool.disks`. */
export function disksForLink(pool: SimulatedPool, make: (nth: number) => SimulatedDisk): SimulatedDisk[] {
  const { head, dataLinks } = pool.journal.engine.chain;
  const mirror = dataLinks.every(({ columns }) => columns.every(({ copies }) => copies > 1));
  const disks = Array.from({ length: head.columns.length * (mirror ? 2 : 1) }, (_, nth) => make(nth));
  pool.disks.push(...disks.filter((disk) => !pool.disks.includes(disk)));
  return disks;
}

/** No data disk may be larger than the parity disk. */
export const withinParity = ({ journal }: SimulatedPool, bytes: number): number =>
  Math.min(bytes, journal.engine.chain.parityLink?.members.at(0)?.drive.disk.sizeBytes ?? Infinity);

export const addRoomyLink = (pool: SimulatedPool): Promise<void> =>
  pool.journal.admin.addDisks(
    disksForLink(
      pool,
      (nth) => new SimulatedDisk(pool.host, `roomy${pool.disks.length + nth}`, withinParity(pool, 64 * MiB)),
    ),
  );

export class Administrator {
  constructor(
    private readonly pool: SimulatedPool,
    private readonly observer: Observer,
    private readonly scenario: Scenario,
    private readonly shelf: Shelf,
    private readonly random: Random,
  ) {}

  async administer(isDone: () => boolean): Promise<void> {
    const { random } = this;
    const tasks = [this.clean, this.clean, this.scrub, this.add, this.remove, this.replace, this.replace, this.mend];
    tasks.push(this.addMeta, this.addParity, this.attach, this.detach, this.grow);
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
      .catch((error) => (error.code === 'ECANCELED' ? undefined : Promise.reject(error)))
      .finally(() => timer.cancel());
  }

  private get admin() {
    return this.pool.journal.admin;
  }

  private clean(): Promise<void> {
    return this.admin.clean(this.random.chance(0.5), ignoreProgress);
  }

  private async scrub(): Promise<void> {
    const { damaged, damagedNodes } = await this.admin.scrub(ignoreProgress);
    const { trouble } = this.scenario;
    const wasAway = trouble === 'writes' && this.pool.disks.some(({ counts }) => counts.faults > 0);
    if (trouble === 'reads' || wasAway || this.pool.journal.readOnly) return;
    assert.deepEqual({ damaged, damagedNodes }, { damaged: [], damagedNodes: 0 }, 'a scrub finds nothing lost');
  }

  private async add(): Promise<void> {
    if (this.pool.disks.length + 2 > maxDisks) return;
    await this.admin.addDisks(
      disksForLink(this.pool, () => this.shelf.newDisk(this.pool, withinParity(this.pool, drawDiskBytes(this.random)))),
    );
  }

  private async addMeta(): Promise<void> {
    if (this.admin.status().links.some(({ role }) => role === 'meta')) return;
    await this.admin.addDisks([this.shelf.newDisk(this.pool, 16 * MiB)], 'meta');
  }

  private async addParity(): Promise<void> {
    const { pool, admin } = this;
    const { chain } = pool.journal.engine;
    if (chain.parityLink || chain.dataColumns.some(({ copies }) => copies > 1) || this.scenario.trouble === 'member')
      return;
    const bytes = Math.max(16 * MiB, ...chain.dataLinks.map(({ geometry }) => geometry.diskBytes));
    await this.orRefused(
      admin.addDisks([this.shelf.newDisk(pool, bytes)], 'parity').then(() => admin.buildParity(ignoreProgress)),
      'ENOSPC',
    );
  }

  private async attach(): Promise<void> {
    const { pool, shelf } = this;
    const single = postsOf(pool.journal.engine.chain).filter(
      ({ link, column }) => link.role === 'data' && column.seats.length === 1,
    );
    const path = this.random.pick(single)?.member.drive.disk.path;
    if (!path || pool.disks.length >= maxDisks + 2 || pool.journal.engine.chain.parityLink) return;
    await this.orRefused(
      this.admin.attachDisk(path, shelf.newDisk(pool, this.nearly(replacementBytes(pool))), ignoreProgress),
      'ENOSPC',
    );
  }

  private async detach(): Promise<void> {
    const pairs = postsOf(this.pool.journal.engine.chain).filter(
      ({ column }) => column.trusted.length === 2 && column.seats.length === 2,
    );
    const path = this.random.pick(pairs)?.member.drive.disk.path;
    if (!path || (this.scenario.trouble === 'member' && !this.shelf.unreliable.has(path))) return;
    await this.orRefused(this.admin.detachDisk(path, ignoreProgress));
  }

  private async grow(): Promise<void> {
    const { members } = this.random.pick(this.pool.journal.engine.chain.links.filter(({ role }) => role !== 'parity'));
    const bytes = this.random.size(8) * MiB;
    for (const { drive } of members) (drive.disk as SimulatedDisk).sizeBytes += bytes;
    if (members.length > 0)
      await this.orRefused(
        this.admin.growDisk(members[0].drive.disk.path).then(() => {}),
        'EBUSY',
      );
  }

  /** Now and then too small. */
  private nearly(bytes: number): number {
    return this.random.chance(0.3) ? drawDiskBytes(this.random) : bytes;
  }

  private async remove(): Promise<void> {
    const { links, disks } = this.admin.status();
    const { path, role } = this.random.pick(disks);
    const isHelper = (it: string) => it === 'meta' || it === 'parity';
    const isNeeded = role === 'parity' && this.scenario.trouble === 'member';
    // The other links may well be too small.
    if ((isHelper(role) || links.filter((it) => !isHelper(it.role)).length > 1) && path !== '' && !isNeeded)
      await this.orRefused(this.admin.removeDisks([path], ignoreProgress), 'ENOSPC');
  }

  private async replace(): Promise<void> {
    const { pool, shelf, scenario } = this;
    if (pool.disks.length >= maxDisks + 2) return;
    const { disks } = this.admin.status();
    // The reliable half of a mirror stays, or there would be no promise to check.
    const unwell = disks.filter(({ path }) => path === '' || shelf.unreliable.has(path));
    const old = this.random.pick(scenario.trouble === 'member' ? unwell : disks);
    if (!old) return;
    const disk = shelf.newDisk(
      pool,
      old.role === 'parity' ? replacementBytes(pool) : this.nearly(replacementBytes(pool)),
    );
    await this.orRefused(this.admin.replaceDisk(old.path || undefined, disk, ignoreProgress), 'ENOSPC');
  }

  /** Does what the status advises, or gives a failed member back as after a new cable. */
  private async mend(): Promise<void> {
    const { pool, admin } = this;
    const advised = advisedReplacement(pool);
    if (advised) return this.orRefused(admin.replaceDisk(...advised, ignoreProgress));
    const path = admin.status().disks.find(({ state }) => state === 'failed')?.path;
    const failed = membersOf(pool).find((disk) => disk.path === path);
    if (!failed || failed.isHung) return;
    await this.orRefused(
      admin.closeFailed(failed.path).then(() => {
        const disk = (pool.disks[pool.disks.indexOf(failed)] = failed.reopened());
        disk.counts.faults = failed.counts.faults;
        return admin.replaceDisk(undefined, disk, ignoreProgress);
      }),
    );
  }

  /** An unreliable disk may fail its own replacement, and the job before this one may have taken it out. */
  private async orRefused(work: Promise<void>, code?: string): Promise<void> {
    try {
      await work;
    } catch (error) {
      if (!(error instanceof DozeError)) throw error;
      const isUnreliable = [...this.shelf.unreliable].some((path) => error.message.startsWith(`${path} `));
      // A data disk may have failed since the command was chosen.
      if (/parity disk stands in/.test(error.message) && this.admin.status().parity.state === 'standing in') return;
      if (error.code !== code && !isUnreliable && !/is not a disk of this pool|No disk of the pool/.test(error.message))
        throw error;
    }
  }
}
