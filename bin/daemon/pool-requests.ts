// Does what the control socket asks of a mounted pool.
import { isPast } from '../../fs/base/inos.js';
import type { Ino } from '../../fs/base/types.js';
import type { FileSystem } from '../../fs/filesystem.js';
import { Requesters } from '../../fs/fuse/requesters.js';
import type { Id } from '../../journal/api/keys.js';
import type { Administration, ListUse, Progress, ScrubOptions } from '../../journal/api/pool-admin.js';
import { asFault, DozeError, messageOf } from '../../layout/base/errors.js';
import { Bytes } from '../../layout/base/packing.js';
import { Refusal } from '../../layout/base/problem.js';
import { usualCost } from '../../layout/format/keyring.js';
import type { FaultKind } from '../../layout/format/seat.js';
import type { MountStatus, NamedFile, Page, Request, Results, ScrubResult } from '../control/messages.js';
import { VolumeRequest } from '../control/volume-messages.js';
import { DiskRequests, type DiskPaths } from './disk-requests.js';
import { checkFile } from './file-check.js';
import { FileNames } from './file-names.js';
import { VolumeRequests } from './volume-requests.js';
import { WakeLog } from './wake-log.js';

type PoolRequest = Exclude<Request, { command: 'await-close' | 'remount' } | VolumeRequest>;

const filesPerPage = 4096;

export class PoolRequests {
  /** The paths of the files that last woke each disk. */
  private wakers = new Map<number, string | null>();

  private readonly names: FileNames;
  private readonly disks: DiskRequests;
  private readonly wakes: WakeLog;
  readonly volumes: VolumeRequests;
  readonly requesters = new Requesters();

  constructor(
    private readonly pool: { readonly admin: Administration },
    private readonly files: FileSystem,
    private readonly mountpoint: string,
    private readonly log: (message: string) => void,
    paths?: DiskPaths,
  ) {
    this.names = new FileNames(pool, files, mountpoint, log);
    this.disks = new DiskRequests(pool, this.names, mountpoint, log, paths);
    this.wakes = new WakeLog(pool, this.names, this.requesters);
    this.volumes = new VolumeRequests(files, log);
    pool.admin.onFirstFault((path, kind, list) => void this.logFault(path, kind, list));
  }

  /** A remount may bring another. */
  private get admin(): Administration {
    return this.pool.admin;
  }

  async answer(request: PoolRequest, progress: Progress): Promise<Results[PoolRequest['command']]> {
    switch (request.command) {
      case 'status':
        return this.status();
      case 'where':
        return this.admin.locate(
          ...[request.ino, ...(request.more ?? [])].map((ino) => this.files.inodes.shown.stateOf(ino as Ino)),
        );
      case 'files':
        return this.filesOn(request.path, request.first as Ino, progress);
      case 'wakes':
        return this.wakes.list();
      case 'sleep':
        await this.admin.sleep();
        break;
      case 'move':
        return this.move(request.path, request.inos as Ino[], progress);
      case 'keyring':
        return this.admin.keys();
      case 'key-add': {
        const lock = { ...usualCost, salt: request.salt };
        await this.admin.changeKeys({ add: { lock, stretched: Buffer.from(request.stretched, 'latin1') } });
        break;
      }
      case 'key-remove':
        await this.admin.changeKeys({ remove: request.salts });
        break;
      case 'cancel':
        return this.admin.cancel();
      case 'scrub':
        return this.scrub(request, progress);
      case 'sync':
        if (!this.files.readOnly || this.admin.status().health === 'failed') await this.files.syncAll();
        break;
      case 'clean':
        await this.admin.clean(request.sort, progress);
        break;
      case 'damaged':
        return this.pageOf(await this.admin.damaged(request.first as Ino, filesPerPage, progress));
      case 'check':
        return checkFile(this.files, this.admin, request.ino as Ino);
      case 'clear':
        await (request.snapshots ? this.giveUpPastDamage() : this.admin.clearErrors());
        break;
      default: {
        const wasReadOnly = this.files.readOnly;
        if (request.command === 'remove' && !wasReadOnly) await this.files.inodes.overlays.foldAll();
        if (request.command === 'remove' && request.force && !wasReadOnly) {
          // As for `giveUpPastDamage`.
          const refused = await this.disks.answer(request, progress);
          if (!refused || !(await this.files.volumes.thawDamaged())) return refused;
        }
        // Replacing a disk may be what a read-only pool was waiting for.
        return this.disks
          .answer(request, progress)
          .finally(() => wasReadOnly && !this.files.readOnly && this.files.resume());
      }
    }
    return null;
  }

  /** The first pass spares unfinished transfers, so that a refusal discards none. */
  private async giveUpPastDamage(): Promise<void> {
    await this.admin.giveUpPastDamage();
    if (await this.files.volumes.thawDamaged()) await this.admin.giveUpPastDamage();
  }

  private async status(): Promise<MountStatus> {
    const pool = this.admin.status();
    // Names are on the head, and status must not wake it.
    const headAwake = !this.admin.headIsAsleep;
    const wakers = new Map<number, string | null>();
    for (const { lastWakeId: id } of pool.disks) {
      if (id !== null) wakers.set(id, headAwake ? await this.names.pathOf(id) : (this.wakers.get(id) ?? null));
    }
    this.wakers = wakers;
    const disks = pool.disks.map((disk) => ({ ...disk, lastWakePath: wakers.get(disk.lastWakeId ?? NaN) ?? null }));
    const isFull = headAwake && pool.warnings.some(({ code }) => code === 'nearly-full');
    const advice = isFull ? await this.volumes.adviceForRoom(this.mountpoint).catch(() => undefined) : undefined;
    const warnings = pool.warnings.map((it) =>
      advice && it.code === 'nearly-full' ? { ...it, message: `${it.message}. ${advice}` } : it,
    );
    return { pid: process.pid, mountpoint: this.mountpoint, ...pool, warnings, disks };
  }

  private async logFault(disk: string, kind: FaultKind, list: Id | undefined): Promise<void> {
    const file = list === undefined ? '' : `, in ${(await this.names.pathOf(list)) ?? `inode ${list}`}`;
    this.log(`${kind} error on ${disk}${file}; dozefs status counts any more`);
  }

  private async move(disk: string, inos: Ino[], progress: Progress): Promise<Results['move']> {
    if (inos.some(isPast)) throw new DozeError('EROFS', 'a snapshot cannot be moved; name the live files');
    if (!inos.every((ino) => this.files.inodes.volumes.isChangeable(ino)))
      throw new DozeError(
        'EBUSY',
        'its volume is in a rollback or an unfinished receive; try again when that has ended',
      );
    try {
      return { bytes: await this.admin.gather(inos, await this.disks.memberAt(disk), progress) };
    } catch (error) {
      if (error instanceof Refusal || asFault(error).code !== 'EIO') throw error;
      return { bytes: 0, failure: messageOf(error) };
    }
  }

  private async filesOn(disk: string, first: Ino, progress: Progress): Promise<Page<NamedFile>> {
    const lists = await this.admin.listsOn(await this.disks.memberAt(disk), first, filesPerPage, progress);
    return this.pageOf(lists);
  }

  private async pageOf<T extends ListUse>(lists: T[]): Promise<Page<NamedFile & Omit<T, keyof ListUse>>> {
    const files: (NamedFile & Omit<T, keyof ListUse>)[] = [];
    for (const { list, isLive, snapshots, ...facts } of lists) {
      const relative = (paths: Bytes[]): Bytes[] => paths.map((path) => path.slice(1));
      const isArriving = isLive && 'isNew' in facts && facts.isNew === true && this.names.isArriving(list);
      const ino = this.files.inodes.overlays.ownerOf(list);
      const isShown = (isLive && !isArriving) || this.files.inodes.shown.showsPast({ list, isLive, snapshots });
      const names = isShown ? relative(await this.files.pathsOf(ino)) : [];
      const isUnnamed = isShown && names.length === 0 && (await this.names.linksOf(ino)) > 0;
      const ofOverlay = this.files.inodes.overlays.has(ino) && 'whollyLost' in facts && { whollyLost: false };
      const pastNames = relative(await this.names.inSnapshots(list, snapshots));
      if (isArriving) pastNames.push(`(inode ${list} of an unfinished receive)`);
      else if (snapshots.length > 0 && pastNames.length === 0)
        pastNames.push(`(inode ${list}, deleted while it was open)`);
      if (names.length + pastNames.length > 0 || isUnnamed)
        files.push({ ...facts, ...ofOverlay, ino, names, pastNames, isUnnamed, top: await this.names.topOf(list) });
    }
    return { files, next: lists.length < filesPerPage ? null : lists[filesPerPage - 1].list + 1 };
  }

  private async scrub(options: ScrubOptions, progress: Progress): Promise<ScrubResult> {
    const { damaged, ...counts } = await this.admin.scrub(progress, options);
    const damagedFiles = await this.names.ofDamaged('scrub', damaged);
    this.log(
      `scrub${counts.leftBytes === null ? '' : ', to be continued'}: ${counts.repaired} repaired, ${damaged.length} damaged files, ${counts.damagedNodes} damaged index nodes`,
    );
    return { ...counts, damagedFiles };
  }
}
