// One seed's run: several mounts of one pool, each ended by a power loss, a kill or an unmount.
// Most crashes happen to copies of the disks, with the pool's own time standing still, so one workload yields many.
import assert from 'node:assert/strict';
import type { Ino } from '../../fs/base/types.js';
import type { JournalOptions } from '../../journal/api/options.js';
import { DozeError } from '../../layout/base/errors.js';
import { sleep } from '../../layout/base/host.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { auditParity } from '../support/parity-audit.js';
import { Random } from '../support/random.js';
import { SimulatedDisk } from '../support/simulated-disk.js';
import { formatDisks, KiB, MiB, nextHost, SimulatedPool } from '../support/simulated-pool.js';
import type { SimulatedHost } from '../support/virtual-clock.js';
import { Administrator } from './administrator.js';
import { checkAftermath } from './aftermath.js';
import { Client } from './client.js';
import { caughtUp, heal, scrubIfAdvised } from './healing.js';
import { inspect, readIfUndamaged, readWhole } from './inspection.js';
import { checkLossIsListed, goOnWithout, isAsSpared } from './lost-disk.js';
import { survivesLostNode } from './lost-node.js';
import { checkBystander, drawMishap, type Mishap } from './mishaps.js';
import { Model } from './model.js';
import { Observer } from './observer.js';
import { drawScenario, type Scenario } from './scenario.js';
import { hasLabel, isRedundant, membersOf, Shelf } from './shelf.js';
import { makeTrouble } from './trouble.js';
import { drawUnits } from './units.js';

/** After a crash of a copy, a file up to this size is always read, and a larger one in proportion. */
const sampledFileBytes = { settled: 64 * KiB, changing: 512 * KiB };
const recoveryCrashChance = 0.25;
const goingOnChance = 0.3;
const parityAuditChance = 0.5;
const awayChance = 0.25;
const lostNodeChance = 0.2;
const unitsChance = 0.25;
const insatiableChance = 0.3;
const flashBytes = 16 * MiB;
const failure = /read-only|damaged|malformed|failed:|could not/;
const programError = /Error:|own rule|Cannot read|is not a function|malformed/;

interface Machine {
  readonly host: SimulatedHost;
  readonly disks: SimulatedDisk[];
  readonly options?: Partial<JournalOptions>;
}

export const replayCommand = (seed: number, parity = false): string =>
  `npm run simulate -- --seed ${seed} --seeds 1${parity ? ' --parity' : ''}`;

const changesOf = (disks: SimulatedDisk[]): number =>
  disks.reduce((sum, { counts }) => sum + counts.writes + counts.flushes, 0);

export class Simulation {
  readonly scenario: Scenario;
  crashes = 0;
  private readonly random: Random;
  private readonly shelf: Shelf;
  private stage = 'formatting';
  private warnings: string[] = [];
  /** Set while a copy is checked: gives back the memory of each of its mounts. */
  private giveBack: (() => void)[] | undefined;

  constructor(
    readonly seed: number,
    private readonly parityChance?: number,
  ) {
    this.random = new Random(seed);
    this.scenario = drawScenario(this.random, parityChance);
    this.shelf = new Shelf(this.scenario, this.random);
  }

  async run(): Promise<void> {
    try {
      await this.runMounts();
    } catch (cause) {
      const details = [
        `scenario: ${JSON.stringify(this.scenario)}`,
        ...this.warnings.slice(-5).map((line) => `warned: ${line}`),
      ];
      const report = [`seed ${this.seed} failed while ${this.stage}`, (cause as Error).stack ?? cause, ...details];
      throw new Error([...report, `replay: ${replayCommand(this.seed, this.parityChance === 1)}`].join('\n'));
    }
  }

  private async runMounts(): Promise<void> {
    const { random, scenario } = this;
    let machine: Machine = await formatDisks({ ...scenario, seed: random.word() });
    let model: Model | undefined;
    for (let mount = 0; ; mount++) {
      this.stage = `recovering for mount ${mount}`;
      const copies = machine.disks.filter(hasLabel).map((disk) => disk.afterPowerLoss());
      const pool = await this.recover(machine, random, scenario.options);
      const current = pool.journal.admin.status().disks.filter(({ state }) => state === 'ok');
      this.shelf.oldCopies.push(...copies.filter((copy) => current.some(({ path }) => path === copy.path)));
      const found = await pool.run(() => inspect(pool));
      model?.check(found);
      model = new Model(found);
      if (mount === scenario.mounts) return this.finish(pool, model);
      this.stage = `working in mount ${mount}`;
      await this.work(pool, model);
      this.checkHealth(pool);
      this.crashes++;
      machine = pool;
    }
  }

  private async work(pool: SimulatedPool, model: Model): Promise<void> {
    const { random, scenario, shelf } = this;
    const { clock } = pool.host;
    const observer = new Observer(pool, model, scenario.trouble === 'writes' || scenario.trouble === 'reads');
    const administrator = new Administrator(pool, observer, scenario, shelf, random.split());
    const { index, anchors } = pool.journal.engine;
    const freeze = index.freeze.bind(index);
    index.freeze = () => (shelf.digests.set(anchors.inForce.generation + 1, model.digest), freeze());
    const operations = Math.ceil(scenario.operationsPerMount / scenario.clients);
    let done = false;
    const clients = Array.from(
      { length: scenario.clients },
      () => new Client(pool, model, observer, scenario, random.split()),
    );
    const working = Promise.all(clients.map((client) => client.run(operations))).then(() => (done = true));
    const everything = Promise.all([
      working,
      scenario.administers && administrator.administer(() => done),
      makeTrouble(pool, scenario, shelf, random.split(), () => done),
    ]);

    let changes = changesOf(pool.disks);
    const crashRandom = random.split();
    clock.betweenSteps = () => {
      const before = changes;
      changes = changesOf(pool.disks);
      if (changes === before || !crashRandom.chance(scenario.crashChance)) return undefined;
      return this.crashCopy(pool, model, crashRandom.split());
    };
    if (random.chance(0.7)) {
      // The administrator may still be at work.
      await clock.run(Promise.race([everything, working.then(() => sleep(clock, random.size(3000)))]));
    } else {
      await clock.run(everything);
      const keep = model.promise(model.unsettled());
      await pool.run(() =>
        observer.tolerate(() =>
          pool.files
            .close()
            .finally(() => pool.journal.admin.close())
            .then(keep),
        ),
      );
    }
  }

  private async crashCopy(pool: SimulatedPool, model: Model, random: Random): Promise<void> {
    const { stage, warnings, shelf, scenario } = this;
    this.stage = `checking crash ${++this.crashes}, at ${pool.host.clock.now().toFixed(1)} ms of ${stage}`;
    this.giveBack = [];
    const mishap: Mishap = drawMishap({ pool, scenario, shelf, random }) ?? { name: '', disks: pool.disks };
    if (mishap.name) this.stage += `, with ${mishap.name}`;
    const options = { ...scenario.options, readOnly: random.chance(0.3), ...mishap.options };
    const machine = await this.beforeLateDisk({ host: pool.host, disks: mishap.disks }, mishap, random);
    const copy = await this.recover(machine, random, options, mishap);
    if (mishap.isLastResort) await copy.run(() => inspect(copy, (ino, size) => readIfUndamaged(copy, ino, size)));
    else if (copy) await this.checkCopy(copy, model, mishap, random);
    for (const giveBack of this.giveBack) giveBack();
    this.giveBack = undefined;
    this.stage = stage;
    this.warnings = warnings;
  }

  private async beforeLateDisk(machine: Machine, mishap: Mishap, random: Random): Promise<Machine> {
    const late = machine.disks.find(({ path }) => path === mishap.late);
    if (!late) return machine;
    const early = { ...machine, disks: machine.disks.filter((disk) => disk !== late) };
    const pool = await this.recover(
      early,
      random,
      { ...this.scenario.options, degraded: true },
      {
        ...mishap,
        refusal: /accept_loss|it is the head/,
      },
    );
    await pool?.host.clock.advance(random.size(20_000));
    return pool ? { host: pool.host, disks: [...pool.disks, late] } : machine;
  }

  private async checkCopy(copy: SimulatedPool, model: Model, mishap: Mishap, random: Random): Promise<void> {
    const read = mishap.damages || mishap.losesLink ? readIfUndamaged : readWhole;
    const tried: Ino[] = [];
    if (mishap.waits) await copy.run(() => caughtUp(copy));
    const found = await copy.run(() =>
      inspect(copy, (ino, size) => {
        const sampledBytes = model.unsettled(ino).length > 0 ? sampledFileBytes.changing : sampledFileBytes.settled;
        if (!random.chance(sampledBytes / size)) return undefined;
        tried.push(ino);
        return read(copy, ino, size);
      }),
    );
    if (!isAsSpared(found, mishap.spareGeneration, this.shelf.digests)) model.check(found);
    // With a former member in the lost disk's place, only a scrub can tell what is lost.
    const isLossKnown = mishap.losesLink && !mishap.usesFormerMember;
    if (isLossKnown) await copy.run(() => checkLossIsListed(copy, found, tried));
    if (isLossKnown && !copy.journal.readOnly && random.chance(goingOnChance))
      await copy.run(() => goOnWithout(copy, random));
    if (
      !mishap.damages &&
      !mishap.losesLink &&
      this.disksAreSound(copy) &&
      (mishap.late || random.chance(parityAuditChance))
    ) {
      await copy.run(() => caughtUp(copy).then(() => scrubIfAdvised(copy)));
      assert.deepEqual(await copy.run(() => auditParity(copy.journal)), []);
    }
    checkBystander(mishap, copy.disks);
    if (!mishap.damages && !mishap.losesLink) this.checkHealth(copy);
  }

  /** No fault has changed what a disk holds, and recovery has brought them into step. */
  private disksAreSound({ journal }: SimulatedPool): boolean {
    return !this.shelf.faultsAreSilent && !journal.readOnly;
  }

  /** Background work reports its failures only as warnings. */
  private checkHealth({ host, disks }: SimulatedPool): void {
    const hadFault = this.scenario.trouble !== 'member' && disks.some(({ counts }) => counts.faults > 0);
    const mayRot = this.shelf.faultsAreSilent && this.shelf.unreliable.has('parity');
    const isExcused = (warning: string) =>
      (mayRot && /^The log of parity.*is damaged/.test(warning)) ||
      (hadFault ? !programError.test(warning) : !failure.test(warning));
    assert.deepEqual(
      host.warnings.filter((warning) => !isExcused(warning)),
      [],
    );
  }

  /**
   * Crashes the machine and mounts by label, now and then crashing during the recovery too.
   * Undefined if the mount was refused in a way that the mishap allows.
   */
  private async recover(crashed: Machine, random: Random, settings: Partial<JournalOptions>, mishap?: Mishap) {
    const { shelf, scenario } = this;
    const options = { degraded: scenario.trouble === 'member', ...settings };
    for (let machine = crashed; ; this.crashes++) {
      const host = nextHost(machine.host, random.word());
      this.giveBack?.push(host.borrowMemory());
      const isKill = random.chance(0.25);
      const all = machine.disks.map((disk) => (isKill ? disk.reopened(host) : disk.afterPowerLoss(host)));
      // An unreliable member is now and then unplugged for a mount, and comes back for a later one.
      const isAway = ({ path }: SimulatedDisk) =>
        !mishap?.name && shelf.unreliable.has(path) && random.chance(awayChance);
      const disks = random.shuffled(all.filter((disk) => hasLabel(disk) && !isAway(disk)));
      const oldFlash = crashed.options?.flash as SimulatedDisk | undefined;
      const flash = scenario.hasFlash
        ? (oldFlash?.afterPowerLoss(host) ?? new SimulatedDisk(host, 'flash', flashBytes))
        : undefined;
      if (flash) Object.assign(flash.faults, { failedRead: 0.01, misdirectedWrite: 0.05 });
      this.warnings = host.warnings;
      const interrupted = new Promise<undefined>((interrupt) => {
        let writesLeft = random.chance(recoveryCrashChance) ? random.size(12) : Infinity;
        for (const disk of all) disk.onWrite = () => void (--writesLeft === 0 && interrupt(undefined));
      });
      const isTroubled = scenario.trouble !== 'none' && !mishap?.name && random.chance(recoveryCrashChance);
      if (isTroubled) shelf.trouble(disks, random.pick([0.1, 0.4]));
      let isRefused = false;
      const mounting = SimulatedPool.mount(host, disks, { ...options, flash }).catch((error) => {
        isRefused = error instanceof DozeError && mishap?.refusal?.test(error.message);
        if (isRefused) return undefined;
        if (isTroubled && scenario.trouble !== 'member' && error instanceof DozeError) return undefined;
        throw error;
      });
      const pool = await host.clock.run(Promise.race([mounting, interrupted]));
      if (mishap) {
        checkBystander(mishap, all);
        mishap.usesFormerMember ||= host.warnings.some((it) => it.includes('Using it even so'));
      }
      if (isRefused) return undefined;
      // A recovery on failing disks may go wrong, but must leave all in place for the next.
      if (pool && !isTroubled) {
        assert.equal(pool.journal.readOnly, Boolean(options.readOnly), 'a crash is not taken for damage');
        pool.disks.push(...all.filter((disk) => !disks.includes(disk)));
        return pool;
      }
      machine = { host, disks: all };
    }
  }

  /** The faults have stopped, so the pool must come back to health, and to rest. */
  private async finish(pool: SimulatedPool, model: Model): Promise<void> {
    this.stage = 'healing';
    await pool.run(() => heal(pool, this.shelf));
    assert.deepEqual(await pool.run(() => auditParity(pool.journal)), []);
    this.shelf.unreliable.clear();
    this.stage = 'unmounting';
    await pool.close();
    this.stage = 'checking the aftermath';
    // Only on large disks can the cleaner really want more free segments than it can get.
    const cleanAheadShare = this.random.chance(insatiableChance) ? 100 : undefined;
    const copy = await this.recover(pool, this.random, { ...this.scenario.options, cleanAheadShare });
    await checkAftermath(copy, this.random);
    this.checkHealth(copy);
    if (this.shelf.faultsAreSilent) return;
    if (this.random.chance(unitsChance)) {
      this.stage = 'working with open units';
      const { options } = this.scenario;
      const own = await this.recover(pool, this.random, options);
      await drawUnits(
        own,
        this.random,
        (random) => (this.crashes++, this.recover(own, random, { ...options, readOnly: random.chance(0.4) })),
      );
    }
    if (this.random.chance(lostNodeChance)) {
      this.stage = 'losing an index node';
      await survivesLostNode(await this.recover(pool, this.random, this.scenario.options), this.random);
    }
    await this.survivesBadSector(pool, model);
  }

  /** One bad sector on a pool that was unmounted costs at most the file data in it. */
  private async survivesBadSector(pool: SimulatedPool, model: Model): Promise<void> {
    const { random, scenario } = this;
    const disk = random.pick(membersOf(pool));
    const offset = random.pick(disk.writtenBlocks()) + random.below(blockBytes);
    this.stage = `reading past damage at ${offset} of ${disk.path}`;
    if (random.chance(0.5)) disk.rot(offset);
    else disk.breakSector(offset);
    const damaged = await this.recover(pool, random, scenario.options);
    // Failing writes during that recovery may have cost the redundancy, which makes two faults.
    const read = isRedundant(scenario.trouble === 'writes' ? damaged : pool, disk.path) ? readWhole : readIfUndamaged;
    const found = await damaged.run(() => inspect(damaged, (ino, size) => read(damaged, ino, size)));
    model.check(found);
  }
}
