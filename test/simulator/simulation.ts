// One seed's run: several mounts of one pool, each ended by a power loss, a kill or an unmount.
// Most crashes happen to copies of the disks, with the pool's own time standing still, so one workload yields many.
import assert from 'node:assert/strict';
import type { JournalOptions } from '../../journal/options.js';
import { blockBytes } from '../../layout/disk.js';
import { DozeError } from '../../layout/errors.js';
import { sleep } from '../../layout/host.js';
import { Random } from '../support/random.js';
import { SimulatedDisk } from '../support/simulated-disk.js';
import { formatDisks, KiB, MiB, nextHost, SimulatedPool } from '../support/simulated-pool.js';
import type { SimulatedHost } from '../support/virtual-clock.js';
import { Administrator, Shelf } from './administrator.js';
import { Client } from './client.js';
import { inspect, readIfUndamaged, readWhole } from './inspection.js';
import { Model } from './model.js';
import { Observer } from './observer.js';
import { drawScenario, type Scenario } from './scenario.js';

/** After a crash of a copy, a file up to this size is always read, and a larger one in proportion. */
const sampledFileBytes = { settled: 64 * KiB, changing: 512 * KiB };
const recoveryCrashChance = 0.25;
/** A sector may go bad with the power. It is one of the blocks most recently taken into use. */
const badSectorChance = 0.1;
const recentBlocks = 30;
const flashBytes = 16 * MiB;
const failure = /read-only|damaged|malformed|failed:|could not/;
const programError = /Error:|own rule|Cannot read|is not a function|malformed/;

interface Machine {
  readonly host: SimulatedHost;
  readonly disks: SimulatedDisk[];
}

export const replayCommand = (seed: number): string => `npm run simulate -- --seed ${seed} --seeds 1`;

const changesOf = (disks: SimulatedDisk[]): number =>
  disks.reduce((sum, { counts }) => sum + counts.writes + counts.flushes, 0);

export class Simulation {
  readonly scenario: Scenario;
  crashes = 0;
  private readonly random: Random;
  private readonly shelf: Shelf;
  private stage = 'formatting';
  private warnings: string[] = [];

  constructor(readonly seed: number) {
    this.random = new Random(seed);
    this.scenario = drawScenario(this.random);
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
      throw new Error([...report, `replay: ${replayCommand(this.seed)}`].join('\n'));
    }
  }

  private async runMounts(): Promise<void> {
    const { random, scenario } = this;
    let machine: Machine = await formatDisks({ ...scenario, seed: random.word() });
    let model: Model | undefined;
    for (let mount = 0; ; mount++) {
      this.stage = `recovering for mount ${mount}`;
      const pool = await this.recover(machine, random, scenario.options);
      const found = await pool.run(() => inspect(pool));
      model?.check(found);
      model = new Model(found);
      if (mount === scenario.mounts) return this.survivesBadSector(pool, model);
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
      administrator.makeTrouble(() => done),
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
    let { disks } = pool;
    const options = { ...scenario.options, readOnly: random.chance(0.3) };
    if (scenario.format.mirror && scenario.trouble === 'none' && !shelf.rearranged && random.chance(0.3)) {
      // Either half of a mirror must hold all that was acknowledged.
      const lost = random.pick(disks);
      disks = disks.filter((disk) => disk !== lost);
      options.degraded = true;
    }
    const isDamaged = scenario.trouble === 'none' && !options.degraded && random.chance(badSectorChance);
    if (isDamaged) {
      disks = disks.map((disk) => disk.afterPowerLoss(nextHost(pool.host, random.word())));
      const disk = random.pick(disks);
      disk.breakSector(random.pick([0, ...disk.writtenBlocks().slice(-recentBlocks)]));
    }
    const read = isDamaged ? readIfUndamaged : readWhole;
    const copy = await this.recover({ host: pool.host, disks }, random, options);
    const found = await copy.run(() =>
      inspect(copy, (ino, size) => {
        const sampledBytes = model.unsettled(ino).length > 0 ? sampledFileBytes.changing : sampledFileBytes.settled;
        return random.chance(sampledBytes / size) ? read(copy, ino, size) : undefined;
      }),
    );
    model.check(found);
    if (!isDamaged) this.checkHealth(copy);
    this.stage = stage;
    this.warnings = warnings;
  }

  /** Background work reports its failures only as warnings. */
  private checkHealth({ host, disks }: SimulatedPool): void {
    const hadFault = this.scenario.trouble !== 'member' && disks.some(({ counts }) => counts.faults > 0);
    const isExcused = (warning: string) => (hadFault ? !programError.test(warning) : !failure.test(warning));
    assert.deepEqual(
      host.warnings.filter((warning) => !isExcused(warning)),
      [],
    );
  }

  /** Crashes the machine and mounts again, now and then crashing during the recovery too. */
  private async recover(crashed: Machine, random: Random, settings: Partial<JournalOptions>): Promise<SimulatedPool> {
    const { shelf, scenario } = this;
    const options = { degraded: shelf.rearranged || scenario.trouble === 'member', ...settings };
    for (let machine = crashed; ; this.crashes++) {
      const host = nextHost(machine.host, random.word());
      const isKill = random.chance(0.25);
      const present = machine.disks.filter(({ vanished }) => !vanished || random.chance(0.5));
      const disks = random.shuffled(present).map((disk) => (isKill ? disk.reopened(host) : disk.afterPowerLoss(host)));
      const flash = scenario.hasFlash ? new SimulatedDisk(host, 'flash', flashBytes) : undefined;
      if (flash) Object.assign(flash.faults, { failedRead: 0.01, misdirectedWrite: 0.05 });
      this.warnings = host.warnings;
      const interrupted = new Promise<undefined>((interrupt) => {
        let writesLeft = random.chance(recoveryCrashChance) ? random.size(12) : Infinity;
        for (const disk of disks) disk.onWrite = () => void (--writesLeft === 0 && interrupt(undefined));
      });
      const isTroubled = scenario.trouble !== 'none' && random.chance(recoveryCrashChance);
      if (isTroubled) shelf.trouble(disks, random.pick([0.1, 0.4]));
      // Going on without each half of a mirror in turn would split it, and is the administrator's choice.
      const degraded = options.degraded && !(isTroubled && scenario.trouble !== 'member');
      const mounting = SimulatedPool.mount(host, disks, { ...options, degraded, flash }).catch((error) => {
        if (isTroubled && scenario.trouble !== 'member' && error instanceof DozeError) return undefined;
        throw error;
      });
      const pool = await host.clock.run(Promise.race([mounting, interrupted]));
      // A recovery on failing disks may go wrong, but must leave all in place for the next.
      if (pool && !isTroubled) {
        assert.equal(pool.journal.readOnly, Boolean(options.readOnly), 'a crash is not taken for damage');
        return pool;
      }
      machine = { host, disks };
    }
  }

  /** One bad sector on a pool that was unmounted costs at most the file data in it. */
  private async survivesBadSector(pool: SimulatedPool, model: Model): Promise<void> {
    const { random, scenario, shelf } = this;
    this.stage = 'unmounting';
    await pool.close();
    if (scenario.trouble === 'member') return;
    const disk = random.pick(pool.disks.filter((disk) => disk.writtenBlocks().length > 0));
    const offset = random.pick(disk.writtenBlocks()) + random.below(blockBytes);
    this.stage = `reading past damage at ${offset} of ${disk.path}`;
    if (random.chance(0.5)) disk.rot(offset);
    else disk.breakSector(offset);
    const damaged = await this.recover(pool, random, scenario.options);
    const isMirrored = scenario.format.mirror && scenario.trouble === 'none' && !shelf.rearranged;
    const read = isMirrored ? readWhole : readIfUndamaged;
    const found = await damaged.run(() => inspect(damaged, (ino, size) => read(damaged, ino, size)));
    model.check(found);
  }
}
