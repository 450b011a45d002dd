// One seed's run: several mounts of one pool, each ended by a power loss, a kill or an unmount.
// Most crashes happen to copies of the disks, with the pool's own time standing still, so one workload yields many.
import assert from 'node:assert/strict';
import type { Ino } from '../../fs/base/types.js';
import { sleep } from '../../layout/base/host.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { auditHistory } from '../support/history-audit.js';
import { auditParity } from '../support/parity-audit.js';
import { Random } from '../support/random.js';
import type { SimulatedDisk } from '../support/simulated-disk.js';
import { formatDisks, type SimulatedPool } from '../support/simulated-pool.js';
import { Administrator } from './administrator.js';
import { checkAftermath } from './aftermath.js';
import { Client } from './client.js';
import { CrashCheck, type Run } from './crash-check.js';
import { Excuses } from './excuses.js';
import { recordOf } from './fault-record.js';
import { replayCommand, type Focus } from './focus.js';
import { Healer } from './healing.js';
import { checkHealth, checkStatus } from './health.js';
import { Historian } from './historian.js';
import { History } from './history.js';
import { hearingIncidents } from './incidents.js';
import { inspect, readWhole } from './inspection.js';
import { checkEachDiskAlone, checkNoWrongByte } from './lone-disks.js';
import { survivesLostNode } from './lost-node.js';
import { Model } from './model.js';
import { Mounter, type Machine } from './mounter.js';
import { Observer } from './observer.js';
import { Album, checkSnapshots, removeQuotas } from './past.js';
import { rareStates } from './rare-states.js';
import { drawScenario, traitsOf, type Scenario } from './scenario.js';
import { watchingSecrecy } from './secrecy.js';
import { hasLabel, isRedundant, membersOf, Shelf } from './shelf.js';
import { Tally } from './tally.js';
import { makeTrouble } from './trouble.js';
import { drawUnits } from './units.js';

const lostNodeChance = 0.2;
const rescueChance = { atCrash: 0.03, atEnd: 0.6 };
const unitsChance = 0.25;
const insatiableChance = 0.3;

const changesOf = (disks: SimulatedDisk[]): number =>
  disks.reduce((sum, { counts }) => sum + counts.writes + counts.flushes, 0);

export class Simulation {
  readonly scenario: Scenario;
  /** The rare states that it has been in. */
  readonly reached = new Set<string>();
  private readonly random: Random;
  private readonly shelf: Shelf;
  private readonly mounter: Mounter;
  private readonly history = new History();
  private readonly album: Album = new Map();
  private crashesAtWork = 0;
  private isScouting = false;
  private stage = 'formatting';
  private crashInHand: CrashCheck | undefined;

  constructor(
    readonly seed: number,
    private readonly focus: Focus = {},
    readonly tally = new Tally(),
  ) {
    this.random = new Random(seed);
    this.scenario = drawScenario(this.random, focus);
    this.shelf = new Shelf(this.scenario, this.random);
    this.mounter = new Mounter(this.scenario, this.shelf, tally);
  }

  get crashes(): number {
    return this.crashesAtWork + this.mounter.crashes;
  }

  /** Finds out cheaply which rare states a seed reaches: the same work, without the crashes of copies or the healing. */
  static async scout(seed: number): Promise<ReadonlySet<string>> {
    const simulation = new Simulation(seed);
    simulation.isScouting = true;
    await simulation.run();
    return simulation.reached;
  }

  async run(): Promise<void> {
    for (const trait of traitsOf(this.scenario)) this.tally.note('scenario', trait);
    try {
      const work = () => hearingIncidents(() => this.runMounts());
      await (this.scenario.format.key ? watchingSecrecy(this.seed, work) : work());
    } catch (cause) {
      const mishap = this.crashInHand?.mishap;
      const report = [
        `seed ${this.seed} failed while ${this.stage}${mishap ? `, with ${mishap.name}` : ''}`,
        (cause as Error).stack ?? cause,
        `scenario: ${JSON.stringify(this.scenario)}`,
        ...this.mounter.warnings.slice(-5).map((line) => `warned: ${line}`),
        `replay: ${replayCommand(this.seed, this.focus)}`,
      ];
      throw new Error(report.join('\n'));
    } finally {
      for (const state of this.reached) this.tally.note('state', state);
    }
  }

  private async runMounts(): Promise<void> {
    const { random, scenario, mounter } = this;
    let machine: Machine = await formatDisks({ ...scenario, seed: random.word() });
    let model: Model | undefined;
    for (let mount = 0; ; mount++) {
      this.stage = `recovering for mount ${mount}`;
      const copies = machine.disks.filter(hasLabel).map((disk) => disk.afterPowerLoss());
      const pool = await mounter.recover(machine, random);
      const current = pool.journal.admin.status().disks.filter(({ state }) => state === 'ok');
      this.shelf.oldCopies.push(...copies.filter((copy) => current.some(({ path }) => path === copy.path)));
      const found = await pool.run(() => inspect(pool));
      model?.check(found);
      await pool.run(() => checkSnapshots(this.album, pool));
      model = new Model(found);
      if (mount === scenario.mounts) return this.isScouting ? undefined : this.finish(pool, model);
      this.stage = `working in mount ${mount}`;
      const excuses = this.excusesFor(pool, () => this.shelf.isBeyondRedundancy(pool));
      await this.work(pool, model, excuses);
      checkHealth(pool, excuses);
      this.crashesAtWork++;
      machine = pool;
    }
  }

  private excusesFor(pool: SimulatedPool, isBeyondRedundancy = () => false): Excuses {
    return new Excuses(pool, { isBeyondRedundancy }, this.tally);
  }

  private async work(pool: SimulatedPool, model: Model, excuses: Excuses): Promise<void> {
    const { random, scenario, shelf } = this;
    const { clock } = pool.host;
    const observer = new Observer(pool, model, excuses);
    const administrator = new Administrator(pool, observer, excuses, scenario, shelf, random.split());
    this.history.follow(pool, model);
    // The model knows nothing of pins, which change only what is cached.
    if (scenario.helpers.landing) pool.journal.owner = { ...pool.journal.owner, isPinned: (list) => list % 3 === 0 };
    const operations = Math.ceil(scenario.operationsPerMount / scenario.clients);
    let done = false;
    const historian = scenario.hasHistory
      ? new Historian(pool, model, this.album, observer, this.tally, random.split())
      : undefined;
    const clients = Array.from(
      { length: scenario.clients },
      () => new Client(pool, model, observer, scenario, random.split(), historian),
    );
    if (historian) historian.closeFiles = () => clients.forEach((client) => client.close());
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
      this.noteRareStates(pool);
      if (this.isScouting || changes === before || !crashRandom.chance(scenario.crashChance)) return undefined;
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

  private noteRareStates({ journal }: SimulatedPool): void {
    for (const state in rareStates) if (rareStates[state].holds(journal.engine)) this.reached.add(state);
  }

  private async crashCopy(pool: SimulatedPool, model: Model, random: Random): Promise<void> {
    const { stage, scenario, shelf, history, mounter, tally, focus, album } = this;
    this.crashesAtWork++;
    this.stage = `checking crash ${this.crashes}, at ${pool.host.clock.now().toFixed(1)} ms of ${stage}`;
    checkStatus(pool);
    const run: Run = { scenario, shelf, history, mounter, tally, focus, album };
    this.crashInHand = new CrashCheck(run, pool, model, random);
    await mounter.briefly(() => this.crashInHand.perform());
    this.crashInHand = undefined;
    if (random.chance(rescueChance.atCrash)) await checkNoWrongByte(pool, history, random, tally);
    this.stage = stage;
  }

  /** The faults have stopped, so the pool must come back to health, and to rest. */
  private async finish(pool: SimulatedPool, model: Model): Promise<void> {
    const { mounter } = this;
    this.stage = 'healing';
    await pool.run(() => new Healer(pool, this.tally).heal());
    model.check(await pool.run(() => inspect(pool)));
    await pool.run(() => checkSnapshots(this.album, pool).then(() => removeQuotas(pool)));
    checkHealth(pool, this.excusesFor(pool));
    assert.deepEqual(await pool.run(() => auditParity(pool.journal)), []);
    this.shelf.unreliable.clear();
    this.stage = 'unmounting';
    await pool.close();
    this.stage = 'checking the aftermath';
    // Only on large disks can the cleaner really want more free segments than it can get.
    const cleanAheadShare = this.random.chance(insatiableChance) ? 100 : undefined;
    const copy = await mounter.recover(pool, this.random, { ...this.scenario.options, cleanAheadShare });
    await checkAftermath(copy, this.random);
    checkHealth(copy, this.excusesFor(copy));
    if (this.shelf.faultsAreSilent) return;
    if (this.random.chance(unitsChance)) {
      this.stage = 'working with open units';
      const { options } = this.scenario;
      const own = await mounter.recover(pool, this.random, options);
      await drawUnits(
        own,
        this.random,
        (random) => (this.crashesAtWork++, mounter.recover(own, random, { ...options, readOnly: random.chance(0.4) })),
      );
    }
    if (this.random.chance(lostNodeChance)) {
      this.stage = 'losing an index node';
      const repaired = await survivesLostNode(await mounter.recover(pool, this.random), this.random);
      await repaired.run(async () => {
        await checkSnapshots(this.album, repaired);
        assert.deepEqual(await auditHistory(repaired), []);
      });
    }
    const random = new Random(this.seed);
    if (random.chance(rescueChance.atEnd)) {
      this.stage = 'rescuing from each disk alone';
      await checkEachDiskAlone(await mounter.recover(pool, random), random, this.tally);
    }
    await this.survivesBadSector(pool, model);
  }

  /** One bad sector on a pool that was unmounted costs at most the file data in it. */
  private async survivesBadSector(pool: SimulatedPool, model: Model): Promise<void> {
    const { random, scenario } = this;
    const disk = random.pick(membersOf(pool));
    const offset = random.pick(disk.writtenBlocks()) + random.below(blockBytes);
    this.stage = `reading past damage at ${offset} of ${disk.path}`;
    const isSilent = random.chance(0.5);
    recordOf(pool).suspects.add(disk.path);
    if (isSilent) disk.rot(offset);
    else disk.breakSector(offset);
    const damaged = await this.mounter.recover(pool, random);
    // Failing writes during that recovery may have cost the redundancy, which makes two faults.
    const isCovered = isRedundant(scenario.trouble === 'writes' ? damaged : pool, disk.path);
    const excuses = new Excuses(damaged, { isBeyondRedundancy: () => !isCovered, hasBadBytes: isSilent }, this.tally);
    const read = (ino: Ino, size: number) => excuses.tolerate(() => readWhole(damaged, ino, size));
    const found = await damaged.run(() => inspect(damaged, read));
    model.check(found);
    await damaged.run(() => checkSnapshots(this.album, damaged, read));
  }
}
