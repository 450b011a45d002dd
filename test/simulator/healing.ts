// Invariant 12: once the faults have stopped, the remedies that the status gives lead to a healthy pool.
import assert from 'node:assert/strict';
import { rootId } from '../../journal/api/keys.js';
import { sleep } from '../../layout/base/host.js';
import { Refusal, type Problem, type Remedy } from '../../layout/base/problem.js';
import { hasFailed } from '../../layout/members/state.js';
import type { SimulatedPool } from '../support/simulated-pool.js';
import { addRoomyLink, newDisk, reinserted, replacementBytes } from './new-disks.js';
import type { Tally } from './tally.js';
import { emptyFile } from './deletion.js';
import { snapshotsOf } from './past.js';

const maxCommands = 12;
const spareRetryMs = 120_000;
const ignoreProgress = () => {};

const problemsOf = ({ journal }: SimulatedPool): Problem[] => journal.admin.status().problemDetails;
const advises = ({ remedies }: Problem, wanted: Remedy['action']): boolean =>
  remedies.some(({ action }) => action === wanted);
const spareLacksRoom = (problem: Problem): boolean => problem.code === 'spare-behind' && advises(problem, 'add');

function hasTwoVacancies({ journal: { engine } }: SimulatedPool): boolean {
  const { links, dataLinks, parityLinks } = engine.chain;
  const vacant = links.flatMap(({ columns }) => columns).filter(({ members }) => members.every(hasFailed));
  return (
    vacant.length > 1 &&
    parityLinks.length > 0 &&
    dataLinks.every(({ whole }) => whole) &&
    !links.some(({ isOnTrial }) => isOnTrial)
  );
}

/** Lets the work that a mount starts by itself come to its end. */
export async function caughtUp({ journal, host }: SimulatedPool): Promise<void> {
  do await sleep(host.clock, 1000);
  while (journal.admin.status().job);
}

/** The pool first tries to make room by itself. Only one that is full may need `advised`. */
export async function untilSpareHasRoom(pool: SimulatedPool, advised: () => Promise<void>): Promise<void> {
  const { journal, host } = pool;
  const lacksRoom = () => problemsOf(pool).some(spareLacksRoom);
  if (lacksRoom()) await sleep(host.clock, spareRetryMs);
  if (!lacksRoom() || journal.space().freeBytes > 0) return;
  await advised();
  await sleep(host.clock, spareRetryMs);
}

export async function scrubIfAdvised(pool: SimulatedPool): Promise<boolean> {
  const isAdvised = problemsOf(pool).some((problem) => advises(problem, 'scrub'));
  if (isAdvised) await pool.journal.admin.scrub(ignoreProgress);
  return isAdvised;
}

/** An administrator who does as told, and nothing else. The caller runs the clock. */
export class Healer {
  private readonly tries = new Map<string, number>();

  constructor(
    private readonly pool: SimulatedPool,
    private readonly tally: Tally,
    /** The faults have cost data, so the remedies that give some up may be followed too. */
    private readonly mayLose = false,
  ) {}

  async heal(): Promise<void> {
    const { pool } = this;
    for (let commands = 0, isScrubbed = false; ; commands++) {
      await caughtUp(pool);
      await untilSpareHasRoom(pool, () => addRoomyLink(pool));
      const problems = problemsOf(pool);
      if (problems.length === 0 && isScrubbed) break;
      assert(commands < maxCommands, `the pool can be healed: ${JSON.stringify(problems)}`);
      // It may find what the pool did not yet know of.
      isScrubbed = problems.length === 0;
      if (isScrubbed) await this.scrub();
      else await this.remedy(problems.filter((problem) => !spareLacksRoom(problem)));
    }
    assert.equal(pool.journal.admin.status().health, 'healthy');
    assert.equal(pool.journal.readOnly, false, 'a healed pool is writable');
  }

  /** A move may yet save from a cache what a scrub has found lost, which only the next scrub shows. */
  private async scrub(isFirst = true): Promise<void> {
    const { damaged, damagedNodes } = await this.pool.journal.admin.scrub(ignoreProgress, { restart: true });
    if (this.mayLose && problemsOf(this.pool).length > 0) return;
    if (this.mayLose && isFirst && damaged.length > 0) return this.scrub(false);
    assert.deepEqual({ damaged, damagedNodes }, { damaged: [], damagedNodes: 0 }, 'a healed pool has lost nothing');
  }

  /** Takes the first problem that it can do something about. One that comes back gets its next remedy. */
  private async remedy(problems: Problem[], repeat?: (options: readonly string[]) => Promise<unknown>): Promise<void> {
    const usable = ({ remedies }: Problem) => remedies.filter((remedy) => this.canFollow(remedy));
    const problem = problems.find((it) => usable(it).length > 0);
    assert(problem, `there is no dead end: ${JSON.stringify(problems.length > 0 ? problems : problemsOf(this.pool))}`);
    const tries = this.tries.get(problem.message) ?? 0;
    assert(tries < maxCommands, `its remedies end a refusal: ${JSON.stringify(problem)}`);
    this.tries.set(problem.message, tries + 1);
    const remedy = usable(problem)[tries % usable(problem).length];
    this.tally.note('remedy', `${remedy.action} for ${problem.code}`);
    if (remedy.action !== 'repeat')
      await this.insist((options) => this.follow(remedy, options)).catch((error) => this.excuse(error, remedy));
    await repeat?.(remedy.action === 'repeat' ? (remedy.options ?? []) : []);
  }

  /** Giving a disk back is advised in case it works again. One that does not leaves the next remedy to be tried. */
  private excuse(error: unknown, { disk }: Remedy): void {
    const isBroken = this.pool.disks.some((it) => it.path === disk && (it.unwritable || it.stuckBlocks.size > 0));
    if (!(isBroken && error instanceof Refusal && error.problem.code === 'new-disk-failed')) throw error;
    this.tally.allow('a command refused with new-disk-failed');
  }

  /** Runs a command. If that is refused for want of room, or for the data that it would cost, it follows the refusal's remedies. */
  private async insist(command: (options: readonly string[]) => Promise<unknown>, options: readonly string[] = []) {
    try {
      await command(options);
    } catch (error) {
      const code = error instanceof Refusal ? error.problem.code : undefined;
      if (code !== 'no-room' && !(this.mayLose && code === 'files-damaged')) throw error;
      this.tally.allow(`a command refused with ${code}`);
      await this.remedy([error.problem], (more) => this.insist(command, [...options, ...more]));
    }
  }

  private canFollow({ action, options = [] }: Remedy): boolean {
    if (action === 'restore' || options.length > 0) return this.mayLose && action !== 'mount';
    return action !== 'mount' && action !== 'reconnect' && action !== 'delete';
  }

  private async follow({ action, old, disk }: Remedy, options: readonly string[]): Promise<void> {
    const { pool } = this;
    const { admin } = pool.journal;
    if (action === 'scrub') await admin.scrub(ignoreProgress);
    else if (action === 'clean') await admin.clean(false, ignoreProgress);
    else if (action === 'add') await addRoomyLink(pool);
    else if (action === 'restore') await this.emptyDamagedFiles();
    else if (action === 'remove') await admin.removeDisks([disk], ignoreProgress, options.includes('--force'));
    else if (action === 'replace') {
      const wasReadOnly = pool.files.readOnly;
      const count = !old && !wasReadOnly && hasTwoVacancies(pool) && pool.host.random.chance(0.7) ? 2 : 1;
      if (count > 1 && !disk) this.tally.note('remedy', 'replace two in one pass');
      const heir = disk
        ? await reinserted(pool, disk)
        : Array.from({ length: count }, () => newDisk(pool, replacementBytes(pool)));
      await admin.replaceDisk(old, heir, ignoreProgress, { acceptLoss: options.includes('--accept-loss') });
      if (wasReadOnly) pool.files.resume();
    }
  }

  private async emptyDamagedFiles(): Promise<void> {
    const { files, journal } = this.pool;
    for (const { list, isLive } of await journal.admin.damaged(rootId, Infinity))
      if (isLive) await emptyFile(this.pool, list);
    await files.syncAll();
    if (snapshotsOf(this.pool).length === 0) return;
    await journal.admin.giveUpPastDamage().catch((error) => {
      // What lay on that disk is given up by the next remedy.
      if (error.problem?.code !== 'disk-missing' || journal.engine.chain.hasAllFileDisks) throw error;
      this.tally.allow('a command refused with disk-missing');
    });
  }
}
