// Follows the pool's own advice, by its codes and remedies alone, until it is healthy.
// It knows which disks are dead, has blank ones to spare, and gives something up only when nothing else is left to try.
import type { PoolStatus } from '../../journal/api/pool-admin.js';
import { DozeError } from '../../layout/base/errors.js';
import { Refusal, type Problem, type Remedy } from '../../layout/base/problem.js';
import { Broken, demand } from './case.js';
import { perform, unlink, type Outcome } from './commands.js';
import { damagedFiles, type Ledger } from './ledger.js';
import { excuseBuried, useLimit } from './limits.js';
import { orFault, type Machine } from './machine.js';
import type { Disks } from './oracle.js';
import { dataBytesOf, metaBytes, parityBytesOf, type Shape } from './shapes.js';

const maxSteps = 30;
const maxMounts = 6;
/** A remedy may need another to go first, without anything in `status` showing that. */
const maxTries = 2;
const lossyOptions = ['accept_loss', '--accept-loss', '--force'];

const isLossy = ({ action, options = [] }: Remedy) =>
  action === 'restore' || options.some((it) => lossyOptions.includes(it));
const isReclaim = ({ options = [] }: Remedy) => options.some((word) => word.startsWith('reclaim='));
/** Restoring comes last, so that the commands which give up data are tested. */
const costOf = (remedy: Remedy) => Number(isLossy(remedy)) + Number(remedy.action === 'restore');
const textOf = (problems: readonly Problem[]) => problems.map(({ code, message }) => `${code} (${message})`).join('; ');

export class Administrator {
  /** Disks that are unplugged, and work. */
  readonly retrievable = new Set<string>();
  /** Whether a command that takes redundancy away has been given. */
  hasShrunkPool = false;
  /** The disks as the last scrub found them. */
  lastScrubbed: Disks | undefined;
  /** Nothing else has been done since that scrub. */
  isJustScrubbed = false;
  /** Disks with garbage in a label region, which looks like the work of another program. */
  readonly overwritten = new Set<string>();
  private readonly tries = new Map<string, number>();
  private refused: { request: object; problem: Problem } | undefined;

  constructor(
    readonly machine: Machine,
    readonly ledger: Ledger,
    readonly shape: Shape,
  ) {}

  /** Adds to `words` what each refusal advises. */
  async mount(words: readonly string[] = []): Promise<void> {
    const { machine } = this;
    this.isJustScrubbed = false;
    if (machine.pool) await orFault(machine.unmount());
    for (let tries = 1; ; tries++) {
      // Advice that has failed may work once something is given up.
      if (words.includes('accept_loss') && !this.ledger.hasAcceptedLoss) this.tries.clear();
      this.ledger.hasAcceptedLoss ||= words.includes('accept_loss');
      const error = await orFault(machine.mount(words));
      if (!(error instanceof DozeError)) return;
      const { code = 'no code', remedies = [] } = error instanceof Refusal ? error.problem : {};
      machine.log(`  refused (${code}): ${error.message}`);
      const isNew = ({ action, disk, options = [] }: Remedy) =>
        action !== 'mount' || disk || options.some((word) => !words.includes(word));
      const possible = remedies.filter((it) => ['mount', 'reconnect'].includes(it.action) && this.isPossible(it));
      // No case gives a member to another program, so it is always right to take one back.
      const remedy = possible.filter(isNew).find(isReclaim) ?? possible.find(isNew) ?? possible.at(0);
      demand(remedy && tries < maxMounts, 'no-dead-end', `no mount works: ${code} (${error.message})`);
      words = [...new Set([...words, ...this.prepareMount(remedy)])];
    }
  }

  /** Disks that have left the pool by it are taken out of the machine. */
  async command(request): Promise<Outcome> {
    const { machine } = this;
    const before = machine.status;
    this.hasShrunkPool ||= ['remove', 'detach'].includes(request.command) || request.role === 'landing';
    this.isJustScrubbed = request.command === 'scrub';
    if (this.isJustScrubbed)
      this.lastScrubbed = new Map([...machine.living].map(([path, it]) => [path, it.reopened()]));
    const outcome = await perform(machine, this.ledger, request);
    this.refused = outcome.problem && { request, problem: outcome.problem };
    if (!outcome.failure) this.unplugLeavers(before);
    return outcome;
  }

  unplugLeavers(before: PoolStatus): void {
    const { status, unplugged } = this.machine;
    for (const { path } of before.disks) if (!status.disks.some((it) => it.path === path)) unplugged.add(path);
  }

  /** Follows the first advice of the last refusal that gives nothing up. */
  async heedRefusal(): Promise<void> {
    const remedy = this.refused?.problem.remedies.find((it) => !isLossy(it) && this.isPossible(it));
    if (remedy) await this.follow(remedy);
  }

  async heal(): Promise<void> {
    const { machine } = this;
    const { tries } = this;
    tries.clear();
    this.refused = undefined;
    for (let step = 0; ; step++) {
      await machine.awaitJobs();
      const { health, disks, problemDetails } = machine.status;
      machine.log(`status: ${health} ${textOf(problemDetails)}`);
      const bug = problemDetails.find(({ code }) => code === 'internal-error');
      demand(!bug, 'no-bug', bug?.message);
      if (health === 'healthy') return this.checkHealth();

      const problems = [...(this.refused ? [this.refused.problem] : []), ...problemDetails];
      const situation = [problemDetails.map(({ code }) => code), disks.map(({ state }) => state)];
      const keyOf = (remedy: Remedy) =>
        JSON.stringify([situation, remedy, remedy.action === 'repeat' && problems[0].code]);
      const triesOf = (remedy: Remedy) => tries.get(keyOf(remedy)) ?? 0;
      const [remedy] = problems
        .flatMap(({ remedies }) => remedies)
        .filter((it) => this.isPossible(it) && triesOf(it) < maxTries)
        .sort((a, b) => triesOf(a) - triesOf(b) || costOf(a) - costOf(b));
      demand(remedy && step < maxSteps, 'no-dead-end', `the advice leads nowhere: ${textOf(problems)}`);
      tries.set(keyOf(remedy), triesOf(remedy) + 1);
      await this.follow(remedy);
    }
  }

  /** A disk as large as the one whose place it takes, or else as the largest that the pool lacks. */
  blankFor(old?: string): string {
    const { machine, shape } = this;
    const seats = machine.status.disks.filter(({ path, state }) => (old ? path === old : state !== 'ok'));
    const sizeOf = ({ role }) => ({ parity: parityBytesOf(shape), meta: metaBytes })[role] ?? dataBytesOf(shape);
    return machine.blank(seats.length > 0 ? Math.max(...seats.map(sizeOf)) : dataBytesOf(shape));
  }

  /** What the pool has been shown, it must not call healthy. */
  private checkHealth(): void {
    const { status, refusedWrites } = this.machine;
    demand(!status.readOnly, 'no-dead-end', 'the pool is healthy, and read-only');
    for (const { path, state } of status.disks) {
      demand(state === 'ok', 'true-health', `healthy, though a disk is ${state}`);
      demand(!refusedWrites.has(path), 'true-health', `healthy, though ${path} has failed a write`);
    }
  }

  private isPossible({ action, disk, options = [] }: Remedy): boolean {
    if (action === 'reconnect') return this.retrievable.size > 0;
    // The pool may learn of a death only when the disk is tried.
    if (action === 'replace') return !this.machine.dead.has(disk) || this.isTakenForAlive(disk);
    if (action === 'mount') return !options.some((word) => ['ro', 'nospare'].includes(word));
    if (action === 'repeat') return this.refused !== undefined;
    // No pool of the sweeps is nearly full.
    return action !== 'delete';
  }

  private isTakenForAlive(disk: string): boolean {
    return this.machine.status.disks.some(({ path, state }) => path === disk && state === 'stale');
  }

  /** Plugs or unplugs disks, and returns the options. */
  private prepareMount({ action, disk, options = [] }: Remedy): readonly string[] {
    for (const word of options.filter((it) => it.startsWith('reclaim='))) {
      demand(
        this.overwritten.has(word.slice('reclaim='.length)),
        'blames-no-disk',
        `the advice is ${word}, for no reason`,
      );
      useLimit('reclaim');
    }
    if (disk) this.machine.unplugged.add(disk);
    if (action !== 'reconnect') return options;
    for (const path of this.retrievable) this.machine.unplugged.delete(path);
    this.retrievable.clear();
    return options;
  }

  private async follow(remedy: Remedy): Promise<unknown> {
    const { action, old, disk, options = [] } = remedy;
    const { machine, refused, shape } = this;
    this.refused = undefined;
    switch (action) {
      case 'mount':
      case 'reconnect':
        return this.mount(this.prepareMount(remedy));
      case 'replace':
        return this.command({
          command: 'replace',
          old,
          path: disk ?? this.blankFor(old),
          force: options.includes('--force'),
        });
      case 'remove':
        return this.command({ command: 'remove', paths: [disk], force: options.includes('--force') });
      case 'add': {
        const paths = Array.from({ length: shape.stripe ?? (shape.mirror ? 2 : 1) }, () =>
          machine.blank(dataBytesOf(shape)),
        );
        return this.command({ command: 'add', paths });
      }
      case 'scrub':
      case 'clean':
        return this.command({ command: action });
      case 'repeat': {
        const flags = {
          ...(options.includes('--force') && { force: true }),
          ...(options.includes('--accept-loss') && { acceptLoss: true }),
        };
        return this.command({ ...refused.request, ...flags });
      }
      case 'restore':
        return orFault(this.restore());
      case 'wait':
        return machine.awaitJobs();
      default:
        throw new Broken('no-dead-end', `nobody knows the remedy ${action}`);
    }
  }

  /** The backup would hide what the pool has lost, so that is counted first. */
  private async restore(): Promise<void> {
    const { machine, ledger } = this;
    await ledger.auditWithList(machine);
    this.isJustScrubbed = false;
    const restored = new Map<string, Buffer>();
    for (const path of (await damagedFiles(machine)).flatMap(({ names }) => names)) {
      machine.log(`restore ${path}`);
      await unlink(machine, path);
      const [name, truth] = ledger.strike(path);
      await machine.put(name, truth);
      ledger.add(name, truth);
      restored.set(name, truth);
    }
    if ((await damagedFiles(machine)).some(({ pastNames }) => pastNames?.length))
      await machine.ask({ command: 'clear', snapshots: true });
    if (!(await excuseBuried(ledger, machine, restored))) return;
    // That is a new fault, and the same advice is worth following again.
    this.tries.clear();
    await this.command({ command: 'scrub' });
  }
}
