// Does what the control socket asks of a mounted pool.
import { join } from 'node:path';
import type { FileSystem } from '../../fs/filesystem.js';
import type { Ino } from '../../fs/base/types.js';
import type { Administration, Progress } from '../../journal/api/pool-admin.js';
import { identityOf, takeDisks } from '../../layout/system/disk-paths.js';
import type { Disk } from '../../layout/disk/disk.js';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import type { MountStatus, ReplaceResult, Request, Results, ScrubResult } from '../control/messages.js';
import { textOfName } from '../text/text.js';

type PoolRequest = Exclude<Request, { command: 'await-close' | 'remount' }>;

export class PoolRequests {
  /** The paths of the files that last woke each disk. */
  private wakers = new Map<number, string | null>();

  constructor(
    private readonly pool: { readonly admin: Administration },
    private readonly files: FileSystem,
    private readonly mountpoint: string,
    private readonly log: (message: string) => void,
  ) {}

  /** A remount may bring another. */
  private get admin(): Administration {
    return this.pool.admin;
  }

  async answer(request: PoolRequest, progress: Progress): Promise<Results[PoolRequest['command']]> {
    switch (request.command) {
      case 'status':
        return this.status();
      case 'where':
        return this.admin.locate(request.ino as Ino);
      case 'scrub':
        return this.scrub(progress);
      case 'sync':
        if (!this.files.readOnly || this.admin.status().health === 'failed') await this.files.syncAll();
        break;
      case 'clean':
        await this.admin.clean(request.sort, progress);
        break;
      case 'add':
        await this.take(request.paths, request, (disks) => this.admin.addDisks(disks));
        this.log(`added ${request.paths.join(', ')}`);
        break;
      case 'remove':
        await this.admin.removeDisks(await Promise.all(request.paths.map((path) => this.memberAt(path))), progress);
        this.log(`removed ${request.paths.join(', ')}`);
        break;
      case 'replace':
        return this.replace(request, progress);
    }
    return null;
  }

  private async pathOf(ino: number): Promise<string | null> {
    const path = await this.files.pathOf(ino as Ino).catch(() => undefined);
    return path === undefined ? null : join(this.mountpoint, textOfName(path));
  }

  private async status(): Promise<MountStatus> {
    const pool = this.admin.status();
    // Names are on the head, and status must not wake it.
    const headAwake = pool.disks.every((disk) => disk.role !== 'head' || disk.power === 'active');
    const wakers = new Map<number, string | null>();
    for (const { lastWakeId: id } of pool.disks) {
      if (id !== null) wakers.set(id, headAwake ? await this.pathOf(id) : (this.wakers.get(id) ?? null));
    }
    this.wakers = wakers;
    const disks = pool.disks.map((disk) => ({ ...disk, lastWakePath: wakers.get(disk.lastWakeId ?? NaN) ?? null }));
    return { pid: process.pid, mountpoint: this.mountpoint, ...pool, disks };
  }

  private async scrub(progress: Progress): Promise<ScrubResult> {
    const { damaged, ...counts } = await this.admin.scrub(progress);
    const damagedFiles = await this.nameDamaged('scrub', damaged);
    this.log(
      `scrub: ${counts.repaired} repaired, ${damaged.length} damaged files, ${counts.damagedNodes} damaged index nodes`,
    );
    return { ...counts, damagedFiles };
  }

  private async nameDamaged(job: string, inos: readonly number[]): Promise<string[]> {
    const paths: string[] = [];
    for (const ino of inos) paths.push((await this.pathOf(ino)) ?? `inode ${ino}, whose name is gone`);
    // The command that asked may have been interrupted.
    for (const path of paths) this.log(`${job}: ${path} is damaged`);
    return paths;
  }

  /** NEW may be a member already: one whose turn was interrupted, or one that has failed and is being given back. */
  private async replace(request: Extract<Request, { command: 'replace' }>, progress: Progress): Promise<ReplaceResult> {
    const { admin } = this;
    this.requireWritable();
    const before = admin.status();
    let heir = await this.findMember(request.path);
    let old = request.old && (await (heir ? this.findMember(request.old) : this.memberAt(request.old)));
    const stranger =
      old === undefined && before.disks.some(({ path, state }) => path === heir && state !== 'failed')
        ? request.old
        : undefined;
    if (old === heir) old = undefined;
    const state = before.disks.find((disk) => disk.path === heir)?.state;
    if (heir && state === 'failed') {
      await admin.closeFailed(heir);
      heir = undefined;
    }

    let unsaved: number[] = [];
    let failure: string | null = null;
    const options = { acceptLoss: request.acceptLoss, onUnsaved: (lists: number[]) => void (unsaved = lists) };
    const replaceWith = (incoming: Disk | string): Promise<void> =>
      admin.replaceDisk(old ?? stranger, incoming, progress, options).catch(async (error: unknown) => {
        // A disk that has become a member stays open, and its image stays.
        if (!(await this.findMember(request.path))) throw error;
        failure = messageOf(error);
      });
    await (heir ? replaceWith(heir) : this.take([request.path], request, ([disk]) => replaceWith(disk)));
    const alreadyDone = state === 'ok' && admin.status().disks.length === before.disks.length && !old;
    if (!alreadyDone) this.log(failure ?? `replaced ${old ?? 'a lost disk'} with ${request.path}`);
    return { unsavedFiles: await this.nameDamaged('replace', unsaved), failure, alreadyDone };
  }

  private requireWritable(): void {
    if (!this.admin.status().readOnly) return;
    throw new DozeError('EROFS', `${this.mountpoint} is read-only, so its disks cannot be changed`);
  }

  /** The pool's own name for the disk at `path`, which may be any alias of it. */
  private async findMember(path: string): Promise<string | undefined> {
    const members = this.admin.status().disks.flatMap((disk) => disk.path || []);
    if (members.includes(path)) return path;
    const identities = await Promise.all(members.map(identityOf));
    return members[identities.indexOf(await identityOf(path))];
  }

  private async memberAt(path: string): Promise<string> {
    const member = await this.findMember(path);
    if (member === undefined) throw new DozeError('EINVAL', `${path} is not a disk of this pool; see dozefs status`);
    return member;
  }

  private async take(
    paths: string[],
    { force, sizeBytes }: { force: boolean; sizeBytes?: number },
    give: (disks: Disk[]) => Promise<void>,
  ): Promise<void> {
    this.requireWritable();
    for (const path of paths) {
      if (await this.findMember(path)) throw new DozeError('EBUSY', `${path} is a disk of this pool already`);
    }
    await takeDisks(paths, { force, sizeBytes, isExpendable: (label) => this.admin.isExpendable(label) }, give);
  }
}
