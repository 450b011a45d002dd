// A mounted filesystem on simulated disks.
import type { Caller } from '../../fs/base/types.js';
import { FileSystem } from '../../fs/filesystem.js';
import type { MaybePromise } from '../../journal/api/attempt.js';
import type { JournalOptions } from '../../journal/api/options.js';
import type { Journal } from '../../journal/journal.js';
import { formatPool } from '../../journal/mkfs.js';
import { openJournal } from '../../journal/open.js';
import type { Helpers } from '../../layout/array/format.js';
import type { FormatOptions } from '../../layout/format/options.js';
import { SimulatedDisk } from './simulated-disk.js';
import { SimulatedHost } from './virtual-clock.js';

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const root: Caller = { uid: 0, gid: 0, umask: 0 };

export interface PoolPlan {
  seed?: number;
  sizes?: number[];
  format?: FormatOptions;
  /** The sizes of the disks that serve the whole pool. Each has its role for a path. */
  helpers?: Partial<Record<keyof Helpers, number>>;
  options?: Partial<JournalOptions>;
}

export async function formatDisks({ seed = 1, sizes = [32 * MiB], format = {}, helpers = {} }: PoolPlan) {
  const host = new SimulatedHost(seed);
  const disks = sizes.map((size, index) => new SimulatedDisk(host, `disk${index}`, size));
  const others = Object.entries(helpers).map(([role, size]) => new SimulatedDisk(host, role, size));
  await host.clock.run(formatPool(disks, format, host, Object.fromEntries(others.map((disk) => [disk.path, disk]))));
  return { host, disks: [...disks, ...others] };
}

/** A host for the next process. The timers of the last one never fire again. */
export const nextHost = (host: SimulatedHost, seed = host.random.word()) =>
  new SimulatedHost(seed, host.clock.now() + 1000);

export class SimulatedPool {
  private constructor(
    readonly host: SimulatedHost,
    readonly disks: SimulatedDisk[],
    readonly options: Partial<JournalOptions>,
    readonly journal: Journal,
    readonly files: FileSystem,
  ) {}

  static async create(plan: PoolPlan = {}): Promise<SimulatedPool> {
    const { host, disks } = await formatDisks(plan);
    const reopened = disks.map((disk) => disk.afterPowerLoss());
    return host.clock.run(SimulatedPool.mount(host, reopened, plan.options ?? {}));
  }

  /** The caller runs the clock. */
  static async mount(host: SimulatedHost, disks: SimulatedDisk[], options: Partial<JournalOptions>) {
    const journal = await openJournal([...disks], options, host);
    const warn = (message: string) => host.warn(message);
    const files = await FileSystem.open(journal, host.clock, { atime: true, rootOwner: root, warn });
    return new SimulatedPool(host, disks, options, journal, files);
  }

  run<T>(work: () => MaybePromise<T>): Promise<T> {
    return this.host.clock.run((async () => work())());
  }

  close(): Promise<void> {
    return this.run(() => this.files.close().finally(() => this.journal.admin.close()));
  }

  /** Cuts the power, and mounts again. */
  crash(options = this.options): Promise<SimulatedPool> {
    const host = nextHost(this.host);
    const disks = this.disks.map((disk) => disk.afterPowerLoss(host));
    return host.clock.run(SimulatedPool.mount(host, disks, options));
  }

  async remount(options = this.options): Promise<SimulatedPool> {
    await this.close();
    return this.crash(options);
  }
}

/** An ava macro: runs a test on a fresh pool, with the clock running. */
export async function withFiles<T>(t: T, body: (t: T, files: FileSystem, pool: SimulatedPool) => Promise<void>) {
  const pool = await SimulatedPool.create();
  await pool.run(() => body(t, pool.files, pool));
}
