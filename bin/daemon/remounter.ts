// Keeps the pool in step with the flags of its mount. The kernel does not tell a FUSE daemon of a remount, so this
// watches the mount table, and a change that arrives before it has noticed waits for it.
import { closeSync, openSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import type { Manners } from '../../fs/base/types.js';
import type { FileSystem } from '../../fs/filesystem.js';
import { flagsOfWords, remountPath } from '../../fs/fuse/mounting.js';
import type { MountFlags } from '../../fs/fuse/session.js';
import { journalDefaults, liveOptions } from '../../journal/api/options.js';
import type { Journal } from '../../journal/journal.js';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import { addon, type Watcher } from '../../native/addon.js';
import { parseMountOptions, spellingOf, type MountSettings } from '../mounts/mount-options.js';
import { mountAt, mountTable } from '../mounts/mount-table.js';

/** The kernel refuses to turn read-only while a refused change is still on its way back. */
const refusalPauseMs = 100;
/** What matters only while a pool is opened. mount(8) repeats it from fstab. */
const openingOnly = ['degraded', 'acceptLoss', 'reclaim', 'searchPath', 'waitSeconds', 'remount'];

const defaults: MountSettings = { ...journalDefaults, driver: 'kernel', hdparm: 'hdparm' };

export const mannersOf = (flags: MountFlags): Manners => ({
  atime: !flags.noAtime,
  strictAtime: flags.strictAtime,
  noDirAtime: flags.noDirAtime,
  syncChanges: flags.sync || flags.dirSync,
});

export class Remounter {
  /** The last that the pool was told, which it may have failed to become. */
  private readOnly: boolean;
  private flags: Required<MountFlags> | undefined;
  private queue: Promise<unknown> = Promise.resolve();
  private queued = 0;
  private readonly table = openSync('/proc/self/mountinfo', 'r');
  private watcher: Watcher | undefined;

  constructor(
    private readonly journal: Journal,
    private readonly files: FileSystem,
    private readonly mount: { mountpoint: string; device: string; settings: MountSettings },
    private readonly log: (message: string) => void,
  ) {
    this.readOnly = journal.readOnly;
    this.flags = this.flagsNow();
    this.watcher = addon.watchChanges(this.table, () => void this.follow());
    files.inodes.remounting = () => this.follow();
  }

  /** `dozefs mount -o remount`. The pool goes first where it might refuse, and the kernel where it might. */
  async remount(lines: string[]): Promise<void> {
    const { mountpoint, device, settings } = this.mount;
    const wanted = parseMountOptions(lines);
    await this.inTurn(async () => {
      const before = this.flagsNow();
      if (!before || mountAt(mountpoint)?.device !== device)
        throw new DozeError('ENOENT', `the pool is no longer at ${mountpoint}`);
      const flags = { ...before };
      const tuning: MountSettings = {};
      for (const [key, value] of Object.entries(wanted) as [keyof MountSettings, unknown][]) {
        if (key in flags) Object.assign(flags, { [key]: value });
        else if (liveOptions.some((it) => it === key)) Object.assign(tuning, { [key]: value });
        else if (
          !openingOnly.includes(key) &&
          JSON.stringify(value) !== JSON.stringify({ ...defaults, ...settings }[key])
        ) {
          throw new DozeError('EINVAL', `${spellingOf(key)} cannot change while the pool is mounted; unmount it first`);
        }
      }
      const changesFlags = JSON.stringify(flags) !== JSON.stringify(before);
      if (!flags.readOnly) await this.become(false);
      try {
        if (changesFlags) await remountPath(mountpoint, flags);
      } finally {
        await this.catchUp();
      }
      this.files.manners = mannersOf(flags);
      this.journal.admin.tune(tuning);
    });
  }

  /** The pool has turned writable by itself. */
  async followPool(): Promise<void> {
    await this.remount(['rw']).catch((error: unknown) => {
      const what = `The disk has been replaced, but the mount stays read-only (${messageOf(error)}); unmount it, and mount again`;
      throw new DozeError('EROFS', what);
    });
  }

  async close(): Promise<void> {
    if (this.watcher) {
      addon.unwatch(this.watcher);
      closeSync(this.table);
    }
    this.watcher = undefined;
    await this.queue;
  }

  /** Undefined if the pool is as the table says, or has refused to be. */
  private follow(): Promise<void> | undefined {
    if (!this.watcher) return undefined;
    const flags = this.flagsNow();
    if (flags && JSON.stringify(flags) !== JSON.stringify(this.flags)) {
      this.flags = flags;
      this.files.manners = mannersOf(flags);
    }
    if (this.queued === 0 && (!flags || flags.readOnly === this.readOnly)) return undefined;
    return this.inTurn(() => this.catchUp()).catch((error: unknown) => this.refuse(error));
  }

  private async catchUp(): Promise<void> {
    const flags = this.flagsNow();
    if (!flags || flags.readOnly === this.readOnly) return;
    // So that a failure is not tried again for every request.
    this.readOnly = flags.readOnly;
    await this.become(flags.readOnly);
  }

  private async become(readOnly: boolean): Promise<void> {
    if (this.journal.readOnly === readOnly) return;
    if (readOnly) await this.journal.makeReadOnly();
    else await this.journal.makeWritable().then(() => this.files.resume());
    this.readOnly = readOnly;
    this.log(`remounted ${readOnly ? 'read-only' : 'writable'}`);
  }

  /** mount(8) has reported success already. The mount table at least can tell the truth. */
  private refuse(error: unknown): void {
    this.log(`the remount failed, and the pool is read-only: ${messageOf(error)}`);
    const { mountpoint, device } = this.mount;
    void pause(refusalPauseMs)
      .then(() =>
        mountAt(mountpoint)?.device === device && this.journal.readOnly
          ? remountPath(mountpoint, { ...this.flags, readOnly: true })
          : undefined,
      )
      .catch(() => {});
  }

  private flagsNow(): Required<MountFlags> | undefined {
    const { mountpoint, device } = this.mount;
    const ours = mountTable().filter((mount) => mount.device === device);
    const mount = ours.find((it) => it.mountpoint === mountpoint) ?? ours.at(0);
    return mount && flagsOfWords(mount.words);
  }

  private inTurn(work: () => Promise<void>): Promise<void> {
    this.queued++;
    const done = this.queue.then(work).finally(() => this.queued--);
    this.queue = done.catch(() => {});
    return done;
  }
}
