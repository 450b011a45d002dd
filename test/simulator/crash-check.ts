// One crash, on a copy of the disks: a mishap may strike, a refused mount's remedies are followed, and the pool that
// comes up is held against the model. Now and then it is then healed as its status advises.
import assert from 'node:assert/strict';
import type { Ino } from '../../fs/base/types.js';
import { rootId } from '../../journal/api/keys.js';
import type { JournalOptions } from '../../journal/api/options.js';
import { auditParity } from '../support/parity-audit.js';
import type { Random } from '../support/random.js';
import { KiB, SimulatedPool } from '../support/simulated-pool.js';
import { Excuses } from './excuses.js';
import type { Focus } from './focus.js';
import { caughtUp, Healer, scrubIfAdvised } from './healing.js';
import { checkHealth } from './health.js';
import type { History } from './history.js';
import { checkSurvivors, inspect, Reader, readWhole } from './inspection.js';
import { checkLossIsListed, goOnWithout } from './lost-disk.js';
import { checkBystander, type Mishap } from './mishap.js';
import { drawMishap } from './mishaps.js';
import type { Found, Model } from './model.js';
import { afterRemedy, canFollow } from './mount-remedies.js';
import type { Machine, Mounter } from './mounter.js';
import type { Scenario } from './scenario.js';
import type { Shelf } from './shelf.js';
import type { Tally } from './tally.js';
import { Album, checkSnapshots } from './past.js';

/** A file up to this size is always read, and a larger one in proportion. */
const sampledFileBytes = { settled: 64 * KiB, changing: 512 * KiB };
const readOnlyChance = 0.3;
const goingOnChance = 0.3;
const healingChance = 0.1;
const parityAuditChance = 0.5;
const maxRefusals = 4;

export interface Run {
  readonly scenario: Scenario;
  readonly shelf: Shelf;
  readonly history: History;
  readonly mounter: Mounter;
  readonly tally: Tally;
  readonly focus: Focus;
  readonly album: Album;
}

export class CrashCheck {
  /** As it stands after the remedies that have been followed. */
  mishap: Mishap | undefined;

  constructor(
    private readonly run: Run,
    private readonly pool: SimulatedPool,
    private readonly model: Model,
    private readonly random: Random,
  ) {
    this.mishap = drawMishap({ ...run, pool, random }, run.focus.mishap);
  }

  async perform(): Promise<void> {
    const { run, pool, random } = this;
    const options = { ...run.scenario.options, readOnly: random.chance(readOnlyChance) };
    const copy = this.mishap
      ? await this.mountAsAdvised(options)
      : await run.mounter.recover({ host: pool.host, disks: pool.disks }, random, options);
    await copy.run(() => this.check(copy));
  }

  private async mountAsAdvised(options: Partial<JournalOptions>): Promise<SimulatedPool> {
    const { run, random } = this;
    let machine = await this.beforeLateDisk({ host: this.pool.host, disks: this.mishap.disks });
    for (let refusals = 0; ; refusals++) {
      const outcome = await run.mounter.recoverFrom(this.mishap, machine, random, {
        ...options,
        ...this.mishap.options,
      });
      if (outcome instanceof SimulatedPool) return outcome;
      const { problem, host, disks } = outcome;
      const remedy = random.pick(problem.remedies.filter((it) => canFollow(this.mishap, it)));
      assert(remedy && refusals < maxRefusals, `the remedies of a refusal lead to a mount: ${JSON.stringify(problem)}`);
      run.tally.note(
        'remedy',
        `${[remedy.action, ...(remedy.options ?? [])].join(' ').split('=')[0]} for ${problem.code}`,
      );
      this.mishap = afterRemedy({ ...this.mishap, disks }, remedy);
      machine = { host, disks: this.mishap.disks };
    }
  }

  /** A mount without the late disk comes first. If that is refused, the disk's arrival is the remedy. */
  private async beforeLateDisk(machine: Machine): Promise<Machine> {
    const { run, mishap, random } = this;
    const late = machine.disks.find(({ path }) => path === mishap.late);
    if (!late) return machine;
    const early = await run.mounter.recoverFrom(
      { ...mishap, refusals: ['disk-behind', 'head-missing', 'parity-missing'] },
      { ...machine, disks: machine.disks.filter((disk) => disk !== late) },
      random,
      { ...run.scenario.options, degraded: true },
    );
    if (early instanceof SimulatedPool) await early.host.clock.advance(random.size(20_000));
    else
      assert(
        early.problem.remedies.some(({ action }) => action === 'reconnect'),
        'the late disk is asked for',
      );
    return { host: early.host, disks: [...early.disks, late] };
  }

  private async check(copy: SimulatedPool): Promise<void> {
    const { run, mishap, model, random } = this;
    const { damages, losesLink, usesOldDisk } = mishap?.cost ?? {};
    const mayLose = Boolean(damages || losesLink || usesOldDisk);
    const excuses = new Excuses(
      copy,
      {
        isBeyondRedundancy: () => mayLose,
        hasBadBytes: usesOldDisk,
        hasLostRoom: losesLink,
        hasUnwritableDisk: mishap?.mayBeReadOnly,
      },
      run.tally,
    );
    const tried: Ino[] = [];
    if (mishap?.waits) await caughtUp(copy);
    const read: Reader = (ino, size) => {
      const sampledBytes = model.unsettled(ino).length > 0 ? sampledFileBytes.changing : sampledFileBytes.settled;
      if (!random.chance(sampledBytes / size)) return undefined;
      tried.push(ino);
      return excuses.tolerate(() => readWhole(copy, ino, size));
    };
    const found = await inspect(copy, read);
    this.checkState(found);
    const triedLive = [...tried];
    await checkSnapshots(run.album, copy, read);
    if (losesLink && usesOldDisk) run.tally.allow('a loss that only a scrub can list');
    else if (losesLink) await checkLossIsListed(copy, found, triedLive);
    await this.checkWhole(copy);
    if (!mayLose && !mishap?.spoils) await this.checkParity(copy);
    if (mishap) checkBystander(mishap, copy.disks);
    checkHealth(copy, excuses);
    if (mishap && (!copy.journal.readOnly || mishap.mayBeReadOnly) && !copy.options.readOnly) {
      await this.goOn(copy, found, mayLose);
      await checkSnapshots(run.album, copy, read);
      checkBystander(mishap, copy.disks);
      checkHealth(copy, excuses);
    }
  }

  /** Whatever a mishap costs, the pool is in a state that it has been in, and each byte that it gives is of that state. */
  private checkState(found: Found): void {
    const { history, tally } = this.run;
    const { spareGeneration, usesOldDisk, mayRewind } = this.mishap?.cost ?? {};
    const rewinds = usesOldDisk && mayRewind;
    const objection = this.model.objection(found);
    if (!objection) return;
    assert(rewinds || spareGeneration !== undefined, objection);
    // An old disk may lack index nodes, and the repair then reports the names that have gone with them.
    if (rewinds && found.nodes.get(rootId).entries.has('lost+found'))
      return tally.allow('an index that was repaired after accept_loss');
    const older = rewinds ? history.objectionEver(found) : history.objectionSince(spareGeneration, found);
    assert(!older, `the pool has gone back to no state that it may: ${older}\n${objection}`);
    tally.allow(rewinds ? 'a pool that went back to an old disk' : 'a pool that went back to its spare index');
  }

  private async checkWhole(copy: SimulatedPool): Promise<void> {
    const { losesOnlyLanding, spareGeneration, usesOldDisk } = this.mishap?.cost ?? {};
    if (!losesOnlyLanding || usesOldDisk) return;
    const isWhole = this.run.history.whole.has(spareGeneration);
    this.run.tally.note('mishap', `the loss of the landing link, with a ${isWhole ? 'whole' : 'partial'} spare`);
    if (isWhole) assert.deepEqual(await copy.journal.admin.damaged(rootId, Infinity), [], 'the older state is whole');
  }

  private async checkParity(copy: SimulatedPool): Promise<void> {
    // No fault has changed what a disk holds, and recovery has brought them into step.
    if (this.run.shelf.faultsAreSilent || copy.journal.readOnly) return;
    if (!this.mishap?.late && !this.random.chance(parityAuditChance)) return;
    await caughtUp(copy);
    await scrubIfAdvised(copy);
    assert.deepEqual(await auditParity(copy.journal), []);
  }

  /** Invariant 12: the healthy pool holds all that had survived. */
  private async goOn(copy: SimulatedPool, found: Found, mayLose: boolean): Promise<void> {
    const { run, mishap, random } = this;
    if (mishap.cost?.losesLink && !mishap.cost.usesOldDisk) {
      if (random.chance(goingOnChance)) await goOnWithout(copy, random, found);
    } else if (random.chance(mishap.wasRefused || mishap.staysBad ? goingOnChance : healingChance)) {
      await new Healer(copy, run.tally, mayLose).heal();
      await checkSurvivors(copy, found);
    }
  }
}
