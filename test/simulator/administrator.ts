// Cleans, scrubs and changes disks while the clients work, and makes the scenario's trouble.
import assert from 'node:assert/strict';
import { blockBytes } from '../../layout/disk.js';
import { DozeError } from '../../layout/errors.js';
import { sleep } from '../../layout/host.js';
import type { Random } from '../support/random.js';
import { SimulatedDisk } from '../support/simulated-disk.js';
import { MiB, type SimulatedPool } from '../support/simulated-pool.js';
import type { Observer } from './observer.js';
import { drawDiskBytes, type Scenario, type Trouble } from './scenario.js';

const maxDisks = 8;
const ignoreProgress = () => {};

/** What outlasts a mount. */
export class Shelf {
  /** Disks that may misbehave. Each has a partner that does not. */
  readonly unreliable = new Set<string>();
  /** Disks have come or gone, so some may have no label, or no partner that is up to date. */
  rearranged = false;
  private made: number;
  private readonly kind: Trouble;

  constructor({ trouble, sizes }: Scenario, random: Random) {
    this.made = sizes.length;
    this.kind = trouble;
    if (trouble !== 'member') return;
    for (let pair = 0; pair < sizes.length; pair += 2) this.unreliable.add(`disk${pair + random.below(2)}`);
  }

  /** Makes calls fail often enough to hit a recovery. */
  trouble(disks: SimulatedDisk[], chance: number): void {
    for (const { path, faults } of disks) {
      if (this.kind === 'member' && !this.unreliable.has(path)) continue;
      if (this.kind !== 'writes') faults.failedRead = chance;
      if (this.kind !== 'reads') faults.failedWrite = faults.failedFlush = chance;
    }
  }

  newDisk(pool: SimulatedPool, sizeBytes: number): SimulatedDisk {
    this.rearranged = true;
    const disk = new SimulatedDisk(pool.host, `disk${this.made++}`, sizeBytes);
    pool.disks.push(disk);
    return disk;
  }
}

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
    const tasks = [this.clean, this.clean, this.scrub, this.add, this.remove, this.replace];
    for (let left = random.between(1, 4); left > 0 && !isDone(); left--) {
      await sleep(this.pool.host.clock, random.size(20_000));
      await this.observer.tolerate(() => random.pick(tasks).call(this));
    }
  }

  async makeTrouble(isDone: () => boolean): Promise<void> {
    const { random, pool } = this;
    const { trouble } = this.scenario;
    const victims = pool.disks.filter(({ path }) => trouble !== 'member' || this.shelf.unreliable.has(path));
    for (let left = 20; left > 0 && victims.length > 0 && trouble !== 'none' && !isDone(); left--) {
      await sleep(pool.host.clock, random.size(10_000));
      const disk = random.pick(victims);
      const spot = () => random.pick([0, ...disk.writtenBlocks()]) + random.below(blockBytes);
      const writeFaults = [() => (disk.faults.failedWrite = 0.02), () => (disk.faults.failedFlush = 0.02)];
      const readFault = () => (disk.faults.failedRead = random.pick([0, 0.02, 0.2]));
      const damage = [() => disk.rot(spot()), () => disk.breakSector(spot()), readFault];
      const failures = [...writeFaults, () => (disk.faults.misdirectedWrite = 0.02), () => (disk.vanished = true)];
      const ofMember = random.chance(0.8) ? damage : failures;
      random.pick({ member: ofMember, writes: writeFaults, reads: [readFault] }[trouble])();
    }
  }

  private get admin() {
    return this.pool.journal.admin;
  }

  private clean(): Promise<void> {
    return this.admin.clean(this.random.chance(0.5), ignoreProgress);
  }

  private async scrub(): Promise<void> {
    const { damaged, damagedNodes } = await this.admin.scrub(ignoreProgress);
    if (this.scenario.trouble === 'reads' || this.pool.journal.readOnly) return;
    assert.deepEqual({ damaged, damagedNodes }, { damaged: [], damagedNodes: 0 }, 'a scrub finds nothing lost');
  }

  private async add(): Promise<void> {
    const { disksPerLink } = this.scenario;
    if (this.pool.disks.length + disksPerLink > maxDisks) return;
    const disks = Array.from({ length: disksPerLink }, () => this.shelf.newDisk(this.pool, drawDiskBytes(this.random)));
    await this.admin.addDisks(disks);
  }

  private async remove(): Promise<void> {
    const { links, disks } = this.admin.status();
    const { path } = this.random.pick(disks);
    if (links.length < 2 || path === '') return;
    this.shelf.rearranged = true;
    try {
      await this.admin.removeDisks([path], ignoreProgress);
    } catch (error) {
      // The other links may well be too small.
      if (!(error instanceof DozeError && error.code === 'ENOSPC')) throw error;
    }
  }

  private async replace(): Promise<void> {
    const { trouble, format } = this.scenario;
    if (!format.mirror || this.pool.disks.length >= maxDisks) return;
    const { disks } = this.admin.status();
    const unwell = disks.filter(({ state, path }) => state !== 'ok' || this.shelf.unreliable.has(path));
    const old = this.random.pick(unwell.length > 0 || trouble === 'member' ? unwell : disks);
    if (old)
      await this.admin.replaceDisk(old.path || undefined, this.shelf.newDisk(this.pool, 24 * MiB), ignoreProgress);
  }
}
