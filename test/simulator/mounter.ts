// Crashes a machine and mounts its disks by label, now and then crashing during the recovery too.
import assert from 'node:assert/strict';
import type { JournalOptions } from '../../journal/api/options.js';
import { DozeError } from '../../layout/base/errors.js';
import { Refusal, type Problem } from '../../layout/base/problem.js';
import type { Random } from '../support/random.js';
import { SimulatedDisk } from '../support/simulated-disk.js';
import { MiB, nextHost, SimulatedPool } from '../support/simulated-pool.js';
import type { SimulatedHost } from '../support/virtual-clock.js';
import { FaultRecord, recordOf } from './fault-record.js';
import { throwProgrammingError } from './incidents.js';
import { checkBystander, type Mishap } from './mishap.js';
import type { Scenario } from './scenario.js';
import { hasLabel, labelOf, type Shelf } from './shelf.js';
import type { Tally } from './tally.js';

const recoveryCrashChance = 0.25;
const killChance = 0.25;
const awayChance = 0.25;
const flashBytes = 16 * MiB;

export interface Machine {
  readonly host: SimulatedHost;
  readonly disks: SimulatedDisk[];
  readonly options?: Partial<JournalOptions>;
}

/** The machine as a refused mount has left it. */
export interface Refused extends Machine {
  readonly problem: Problem;
}

export class Mounter {
  /** Those in the middle of a recovery. */
  crashes = 0;
  /** Of the last mount, for the report of a failure. */
  warnings: string[] = [];
  private memoryToGiveBack: (() => void)[] | undefined;

  constructor(
    private readonly scenario: Scenario,
    private readonly shelf: Shelf,
    private readonly tally: Tally,
  ) {}

  /** Nothing that `work` mounts may be used once it has ended. */
  async briefly(work: () => Promise<void>): Promise<void> {
    const { warnings } = this;
    this.memoryToGiveBack = [];
    await work();
    for (const giveBack of this.memoryToGiveBack) giveBack();
    this.memoryToGiveBack = undefined;
    this.warnings = warnings;
  }

  recover(crashed: Machine, random: Random, settings = this.scenario.options): Promise<SimulatedPool> {
    return this.recoverFrom(undefined, crashed, random, settings) as Promise<SimulatedPool>;
  }

  /** A mishap takes the place of the scenario's own trouble, and the mount may be refused as it says. */
  async recoverFrom(
    mishap: Mishap | undefined,
    crashed: Machine,
    random: Random,
    settings: Partial<JournalOptions>,
  ): Promise<SimulatedPool | Refused> {
    const { shelf, scenario, tally } = this;
    const options = { degraded: scenario.trouble === 'member', key: scenario.options.key, ...settings };
    for (let machine = crashed; ; this.crashes++) {
      const { host, disks: all } = this.restart(machine, random);
      // Only a disk that has a partner stays unwritable, unless that is the mishap.
      if (!mishap) for (const disk of all) disk.unwritable &&= shelf.unreliable.has(disk.path);
      // An unreliable member is now and then unplugged for a mount, and comes back for a later one.
      const away = all.filter(({ path }) => !mishap && shelf.unreliable.has(path) && random.chance(awayChance));
      for (const path of [...away.map((disk) => disk.path), ...(mishap?.victims ?? [])])
        recordOf({ host }).suspects.add(path);
      const disks = random.shuffled(all.filter((disk) => hasLabel(disk) && !away.includes(disk)));
      const interrupted = new Promise<undefined>((interrupt) => {
        let writesLeft = random.chance(recoveryCrashChance) ? random.size(12) : Infinity;
        for (const disk of all) disk.onWrite = () => void (--writesLeft === 0 && interrupt(undefined));
      });
      const isTroubled = scenario.trouble !== 'none' && !mishap && random.chance(recoveryCrashChance);
      if (isTroubled) shelf.trouble(disks, random.pick([0.1, 0.4]));

      const flash = this.flashAfter(crashed, host);
      const mounting = SimulatedPool.mount(host, disks, { ...options, flash }).catch((error: Error) => error);
      const outcome = await host.clock.run(Promise.race([mounting, interrupted]));
      throwProgrammingError();
      machine = { host, disks: all };
      if (mishap) checkBystander(mishap, all);
      if (outcome instanceof Refusal && outcome.problem.code === 'no-witness' && !options.acceptLoss) {
        // One that was away at the first mount has never had a seat.
        const stamped = disks.filter((disk) => labelOf(disk).stamp > 0);
        assert(
          stamped.length <= 1 + (mishap?.victims.length ?? 0) || isTroubled || recordOf(machine).wasReshaped,
          'one disk was given',
        );
        tally.allow('a mount refused with no-witness');
        // That disk has every write, so this must cost nothing.
        Object.assign(options, { degraded: true, acceptLoss: true });
        continue;
      }
      if (outcome instanceof Refusal && mishap?.refusals?.includes(outcome.problem.code)) {
        tally.allow(`a mount refused with ${outcome.problem.code}`);
        return { ...machine, problem: outcome.problem };
      }
      if (outcome instanceof Error) {
        // A recovery on failing disks may go wrong, but must leave all in place for the next.
        const isExplained = isTroubled && scenario.trouble !== 'member' && recordOf(machine).between(0).length > 0;
        if (!isExplained || !(outcome instanceof DozeError)) throw outcome;
        tally.allow('a mount that failed on failing disks');
      } else if (outcome && !isTroubled) {
        if (!mishap?.mayBeReadOnly)
          assert.equal(outcome.journal.readOnly, Boolean(options.readOnly), 'a crash is not taken for damage');
        outcome.disks.push(...all.filter((disk) => !disks.includes(disk)));
        return outcome;
      }
    }
  }

  private restart(machine: Machine, random: Random): Machine {
    const host = nextHost(machine.host, random.word());
    const record = new FaultRecord(host, recordOf(machine));
    this.memoryToGiveBack?.push(host.borrowMemory());
    this.warnings = host.warnings;
    const isKill = random.chance(killChance);
    const disks = machine.disks.map((disk) => record.watch(isKill ? disk.reopened(host) : disk.afterPowerLoss(host)));
    return { host, disks };
  }

  private flashAfter(crashed: Machine, host: SimulatedHost): SimulatedDisk | undefined {
    if (!this.scenario.hasFlash) return undefined;
    const old = crashed.options?.flash as SimulatedDisk | undefined;
    const flash = old?.afterPowerLoss(host) ?? new SimulatedDisk(host, 'flash', flashBytes);
    Object.assign(flash.faults, { failedRead: 0.01, misdirectedWrite: 0.05 });
    return flash;
  }
}
