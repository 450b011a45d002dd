// Does what `dozefs disk` asks: turns its paths into the pool's members, or into open disks.
import {
  missingDisks,
  UnreadableData,
  type Administration,
  type Progress,
  type ReplaceOptions,
} from '../../journal/api/pool-admin.js';
import { DozeError } from '../../layout/base/errors.js';
import { Refusal, remedy, type Problem } from '../../layout/base/problem.js';
import type { Disk } from '../../layout/disk/disk.js';
import type { Label } from '../../layout/format/label.js';
import { identityOf, takeDisks } from '../../layout/system/disk-paths.js';
import { workingIn, type ReplaceResult, type Request, type Results } from '../control/messages.js';
import type { FileNames } from './file-names.js';

type DiskRequest = Extract<Request, { command: 'add' | 'remove' | 'replace' | 'attach' | 'detach' | 'grow' }>;

/** How paths lead to disks. */
export interface DiskPaths {
  identityOf: typeof identityOf;
  takeDisks: typeof takeDisks;
}

export class DiskRequests {
  constructor(
    private readonly pool: { readonly admin: Administration },
    private readonly names: FileNames,
    private readonly mountpoint: string,
    private readonly log: (message: string) => void,
    private readonly paths: DiskPaths = { identityOf, takeDisks },
  ) {}

  /** A remount may bring another. */
  private get admin(): Administration {
    return this.pool.admin;
  }

  async answer(request: DiskRequest, progress: Progress): Promise<Results[DiskRequest['command']]> {
    const { readOnly, problemDetails } = this.admin.status();
    const stranding = problemDetails.slice(0, 1).find(({ code }) => code === 'disk-unwritable');
    if (readOnly && !(stranding && request.command === 'replace')) {
      throw new Refusal(
        'read-only',
        stranding?.remedies ?? [remedy.mount()],
        stranding?.message ?? `${this.mountpoint} is read-only, so its disks cannot be changed`,
      );
    }
    switch (request.command) {
      case 'add':
        // The same command takes up a build that was interrupted.
        if (!(
          request.role === 'parity' &&
          request.paths.length === 1 &&
          (await this.isUnbuiltParity(request.paths[0]))
        ))
          await this.take(request.paths, request, (disks) => this.admin.addDisks(disks, request.role, progress));
        this.requireWorking(request.paths);
        this.log(`added ${request.paths.join(', ')}`);
        if (request.role === 'parity') await this.admin.buildParity(progress);
        return null;
      case 'remove':
        return this.remove(request, progress);
      case 'replace':
        return this.replace(request, progress, readOnly ? stranding?.remedies[0].old : undefined);
      case 'attach':
        return this.attach(request, progress);
      case 'detach':
        return this.detach(request, progress);
      case 'grow':
        return this.admin.growDisk(await this.memberAt(request.path));
    }
  }

  private requireWorking(paths: string[]): void {
    const { disks, health, problems } = this.admin.status();
    if (health === 'failed') throw new Refusal('pool-failed', [remedy.mount()], problems[0]);
    const failed = disks.find(({ path, state }) => paths.includes(path) && state === 'failed');
    if (failed) throw new Refusal('new-disk-failed', [], `${failed.path} failed as it joined; see dozefs status`);
  }

  private async isUnbuiltParity(path: string): Promise<boolean> {
    const member = await this.findMember(path);
    const { disks, parity } = this.admin.status();
    const isUnbuilt = parity?.disks.some((disk) => disk.path === member && disk.state !== 'complete') === true;
    return isUnbuilt && disks.some((disk) => disk.path === member && disk.state === 'ok');
  }

  private async remove(
    { paths, force, working = workingIn(this.admin.status()) }: Extract<Request, { command: 'remove' }>,
    progress: Progress,
  ): Promise<Results['remove']> {
    const members = await Promise.all(paths.map(async (path) => (path === missingDisks ? path : this.memberAt(path))));
    try {
      await this.admin.removeDisks(members, progress, force && ((list) => this.names.isGivenUp(list)), working);
    } catch (error) {
      if (error instanceof UnreadableData)
        return { refusal: error.message, links: error.links, problem: error.problem };
      throw error;
    }
    this.log(`removed ${paths.join(', ')}`);
    return null;
  }

  private async attach(request: Extract<Request, { command: 'attach' }>, progress: Progress): Promise<ReplaceResult> {
    const { admin } = this;
    const [member, heir] = [await this.memberAt(request.member), await this.findMember(request.path)];
    const isWorking = admin.status().disks.some(({ path, state }) => path === heir && state !== 'failed');
    const result = await this.saving('attach', [request.path], {}, (options, joining) => {
      const attach = ([disk]: (Disk | string)[], returning?: string[]): Promise<void> =>
        joining(admin.attachDisk(member, disk, progress, { ...options, returning }));
      return isWorking ? attach([heir!]) : this.take([request.path], request, attach, { member });
    });
    this.log(result.failure ?? `attached ${request.path} to ${member}`);
    return result;
  }

  private async detach(request: Extract<Request, { command: 'detach' }>, progress: Progress): Promise<ReplaceResult> {
    const member = await this.memberAt(request.path);
    const result = await this.saving('detach', [member], request, (options, joining) =>
      joining(this.admin.detachDisk(member, progress, options)),
    );
    this.log(result.failure ?? `detached ${member}`);
    return result;
  }

  /**
   * Runs a job that may leave files unsaved. Once a disk at `paths` is a member, `joining` turns a failure into part of
   * the result, so that the disk stays open and its image stays.
   */
  private async saving(
    job: string,
    paths: string[],
    { acceptLoss }: { acceptLoss?: boolean },
    work: (options: ReplaceOptions, joining: (step: Promise<void>) => Promise<void>) => Promise<void>,
  ): Promise<ReplaceResult> {
    let unsaved: number[] = [];
    let failure: string | null = null;
    let problem: Problem | undefined;
    await work({ acceptLoss, onUnsaved: (lists) => void (unsaved = [...new Set([...unsaved, ...lists])]) }, (step) =>
      step.catch(async (error: unknown) => {
        const members = await Promise.all(paths.map((path) => this.findMember(path)));
        if (!(error instanceof DozeError && members.some(Boolean))) throw error;
        failure = error.message;
        if (error instanceof Refusal) problem = error.problem;
      }),
    );
    return { unsavedFiles: await this.names.ofDamaged(job, unsaved), failure, problem, alreadyDone: false };
  }

  /** NEW may be a member already: one whose turn was interrupted, or one that has failed and is being given back. */
  private async replace(
    request: Extract<Request, { command: 'replace' }>,
    progress: Progress,
    unwritable: string | undefined,
  ): Promise<ReplaceResult> {
    const { admin } = this;
    const paths = [request.path, ...(request.more ?? [])];
    // A new disk in the same bay may have the old one's name.
    const vacated: string[] = [];
    for (const path of paths) {
      const member = await this.findMember(path);
      if (member !== undefined && (await admin.closeIfReplaced(member))) vacated.push(path, member);
    }
    if (vacated.includes(request.old!)) request = { ...request, old: undefined };
    const before = admin.status();
    const lost = before.disks.filter(({ state }) => state === 'missing' || state === 'failed');
    // `status` shows the name that a missing disk had.
    if (
      !before.readOnly &&
      lost.length === 1 &&
      lost[0].state === 'missing' &&
      request.old &&
      lost[0].drive?.path === request.old &&
      !(await this.findMember(request.old))
    )
      request = { ...request, old: undefined };
    const members = await Promise.all(paths.map((path) => this.findMember(path)));
    const states = members.map((member) => before.disks.find(({ path }) => path === member)?.state);
    const [heir] = members;
    let old = request.old && (await (heir ? this.findMember(request.old) : this.memberAt(request.old)));
    const stranger = old === undefined && heir && states[0] !== 'failed' ? request.old : undefined;
    if (old === heir) old = undefined;
    for (const [nth, member] of members.entries()) if (states[nth] === 'failed') await admin.closeFailed(member!);
    const isSeated = (_: unknown, nth: number): boolean => members[nth] !== undefined && states[nth] !== 'failed';
    const [seated, fresh] = [members.filter(isSeated) as string[], paths.filter((it, nth) => !isSeated(it, nth))];
    const result = await this.saving('replace', paths, request, (options, joining) => {
      const replaceWith = (disks: Disk[], returning?: string[]): Promise<void> =>
        joining(admin.replaceDisk(old ?? stranger, [...seated, ...disks], progress, { ...options, returning }));
      return fresh.length > 0 ? this.take(fresh, request, replaceWith, { member: old }) : replaceWith([]);
    });
    const wasUnbuilt = before.parity?.disks.some(({ path, state }) => members.includes(path) && state !== 'complete');
    const isSame = admin.status().disks.length === before.disks.length && !old && !wasUnbuilt;
    const alreadyDone = isSame && states.every((state) => state === 'ok');
    if (alreadyDone && !result.failure && !request.old && lost.length > 0) {
      const what = `${paths.join(' and ')} cannot replace the lost disk, being in the pool already. Give a new disk, or run dozefs disk remove ${this.mountpoint} missing`;
      throw new Refusal('already-a-member', [remedy.replace(), remedy.removeMissing], what);
    }
    if (!alreadyDone)
      this.log(result.failure ?? `replaced ${old ?? unwritable ?? 'a lost disk'} with ${paths.join(', ')}`);
    return { ...result, alreadyDone, unwritable };
  }

  /** The pool's own name for the disk at `path`, which may be any alias of it. */
  private async findMember(path: string): Promise<string | undefined> {
    const members = this.admin.status().disks.flatMap((disk) => disk.path || []);
    if (members.includes(path)) return path;
    const identities = await Promise.all(members.map((member) => this.paths.identityOf(member)));
    return members[identities.indexOf(await this.paths.identityOf(path))];
  }

  async memberAt(path: string): Promise<string> {
    const member = await this.findMember(path);
    if (member !== undefined) return member;
    const advice = this.admin.status().disks.some(({ state }) => state === 'missing')
      ? ' now. A missing disk has no name: give dozefs disk replace only the new disk, or dozefs disk remove the word missing'
      : '; see dozefs status';
    throw new Refusal('not-a-member', [], `${path} is not a disk of this pool${advice}`);
  }

  /** `returning` is given by a command that takes a disk back, to the column of its `member` if it has one. */
  private async take(
    paths: string[],
    { force, sizeBytes }: { force: boolean; sizeBytes?: number },
    give: (disks: Disk[], returning: string[]) => Promise<void>,
    returning?: { member?: string },
  ): Promise<void> {
    for (const path of paths) {
      if (await this.findMember(path))
        throw new Refusal('already-a-member', [], `${path} is a disk of this pool already; see dozefs status`);
    }
    const awaited: string[] = [];
    const isExpendable = (label: Label, disk: Disk): boolean => {
      if (!this.admin.awaits(label, disk)) return this.admin.isExpendable(label);
      if (returning && this.admin.awaits(label, disk, returning.member)) return awaited.push(disk.path) > 0;
      throw new Refusal(
        'disk-not-blank',
        [remedy.replace({ disk: disk.path }), remedy.repeat('--force')],
        `${disk.path} is a disk that the pool lacks. dozefs disk replace ${this.mountpoint} ${disk.path} takes it back with all that it holds; --force erases it`,
      );
    };
    await this.paths.takeDisks(paths, { force, sizeBytes, isExpendable }, (disks) => give(disks, awaited));
  }
}
