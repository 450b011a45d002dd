// A computer with simulated disks, on which a pool is mounted and given commands as the daemon gets them.
// Each method runs the clock itself.
import { constants } from 'node:fs';
import { PoolRequests } from '../../bin/daemon/pool-requests.js';
import { rootId } from '../../journal/api/keys.js';
import type { PoolStatus } from '../../journal/api/pool-admin.js';
import { DozeError } from '../../layout/base/errors.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { refuseContents } from '../../layout/format/contents.js';
import { inoAt, quietly } from '../support/driven-pool.js';
import { keyFor } from '../support/sealed.js';
import { SimulatedDisk } from '../support/simulated-disk.js';
import { MiB, nextHost, root, SimulatedPool } from '../support/simulated-pool.js';
import type { SimulatedHost } from '../support/virtual-clock.js';
import { demand, type Log } from './case.js';

export const mountOptions = { cacheBytes: 4 * MiB, bufferBytes: 4 * MiB, sort: 'never', promoteBytes: 0 } as const;
const longestJobMs = 600_000;
const lookEveryMs = 200;

export interface Call {
  readonly path: string;
  readonly kind: string;
  readonly offset: number;
  readonly bytes: number;
}

/** Turns a DozeError into a result. Any other error is a bug. */
export function orFault<T>(work: Promise<T>): Promise<T | DozeError> {
  return work.catch((error) => (error instanceof DozeError ? error : Promise.reject(error)));
}

export const holdsData = ({ role }: { role: string }) => role === 'head' || role === 'body';

const hasLabel = (disk: SimulatedDisk) =>
  [0, disk.sizeBytes - blockBytes].some((offset) => disk.peek(offset).toString('latin1', 0, 6) === 'DOZEFS');

const lentMemory: (() => void)[] = [];

/** Ends every machine so far, and lets later ones use its buffers. */
export function recycleMachines(): void {
  for (const giveBack of lentMemory.splice(0)) giveBack();
}

export class Machine {
  /** Every disk that exists, as it was last opened. */
  readonly disks = new Map<string, SimulatedDisk>();
  /** These fail every call. */
  readonly dead = new Set<string>();
  /** These fail every read, so no mount finds them. On a copy of the machine they work. */
  readonly silent = new Set<string>();
  /** These are given to no mount. */
  readonly unplugged = new Set<string>();
  /** The disks that have failed a write or a flush since the mount began. */
  readonly refusedWrites = new Set<string>();
  onCall: ((call: Call) => void) | undefined;
  pool: SimulatedPool | undefined;
  private requests: PoolRequests;

  constructor(
    public host: SimulatedHost,
    disks: Iterable<SimulatedDisk>,
    readonly log: Log,
  ) {
    for (const disk of disks) this.disks.set(disk.path, disk);
    for (const path of this.disks.keys()) this.open(path);
  }

  get status(): PoolStatus {
    return this.pool.journal.admin.status();
  }

  /** The disks that can still be read, or could be if they were plugged in. */
  get living(): Map<string, SimulatedDisk> {
    return new Map([...this.disks].filter(([path]) => !this.dead.has(path)));
  }

  /** Another machine, with the disks as a power cut now would leave them. */
  copy(): Machine {
    const host = nextHost(this.host);
    const disks = [...this.disks.values()].map((disk) => disk.afterPowerLoss(host));
    const copy = new Machine(host, disks, (line) => this.log(`  on a copy: ${line}`));
    for (const path of this.dead) copy.dead.add(path);
    for (const path of this.unplugged) copy.unplugged.add(path);
    return copy;
  }

  blank(sizeBytes: number, path = `new${this.disks.size}`): string {
    this.disks.set(path, new SimulatedDisk(this.host, path, sizeBytes));
    return path;
  }

  kill(path: string): void {
    this.log(`${path} dies`);
    this.dead.add(path);
    this.disks.get(path).vanished = true;
  }

  setSilent(path: string, isSilent: boolean): void {
    this.log(`${path} ${isSilent ? 'fails every read' : 'works again'}`);
    this.silent[isSilent ? 'add' : 'delete'](path);
    this.disks.get(path).faults.failedRead = Number(isSilent);
  }

  /** Mounts by label. `words` are options as they are typed. */
  async mount(words: readonly string[] = []): Promise<void> {
    this.endProcess();
    const paths = [...this.living.values()].filter(hasLabel).map(({ path }) => path);
    const given = paths
      .filter((path) => !this.unplugged.has(path) && !this.silent.has(path))
      .map((path) => this.open(path));
    this.log(`mount -o ${words.join() || 'rw'} ${given.map(({ path }) => path).join(' ')}`);
    const options = {
      ...mountOptions,
      ...keyFor(given),
      degraded: words.includes('degraded'),
      readOnly: words.includes('ro'),
      acceptLoss: words.includes('accept_loss'),
      reclaim: words.filter((word) => word.startsWith('reclaim=')).map((word) => word.slice('reclaim='.length)),
    };
    this.refusedWrites.clear();
    const pool = await this.run(() => SimulatedPool.mount(this.host, given, options));
    const diskPaths = { identityOf: async (path) => path, takeDisks: this.takeDisks };
    this.requests = new PoolRequests(pool.journal, pool.files, '/', quietly, diskPaths);
    this.pool = pool;
  }

  async unmount(): Promise<void> {
    const { pool } = this;
    this.log('umount');
    this.pool = undefined;
    await this.run(() => pool.files.close().finally(() => pool.journal.admin.close()));
  }

  cutPower(): void {
    this.log('the power fails');
    this.endProcess();
    for (const [path, disk] of this.disks) this.disks.set(path, disk.afterPowerLoss(this.host));
  }

  async run<T>(work: () => T | Promise<T>): Promise<T> {
    try {
      return await this.host.clock.run((async () => work())());
    } finally {
      const warnings = this.host.warnings.splice(0);
      for (const warning of warnings) this.log(`  warning: ${warning}`);
      // The pool reports some errors only in its log.
      const bug = warnings.find((warning) => /\n\s+at |broke its own rule/.test(warning));
      demand(!bug, 'no-bug', bug);
    }
  }

  /** The caller runs the clock. */
  begin(request) {
    if (request.command !== 'damaged') this.log(JSON.stringify(request));
    return this.requests.answer(request, quietly);
  }

  ask(request) {
    return this.run(() => this.begin(request));
  }

  /** A mount takes up some jobs unasked. */
  async awaitJobs(): Promise<void> {
    await this.host.clock.advance(0);
    for (let ms = 0; this.status.job; ms += lookEveryMs) {
      demand(ms < longestJobMs, 'no-bug', `${this.status.job.activity} does not end`);
      await this.host.clock.advance(lookEveryMs);
    }
  }

  /** Writes a new file in the root, and syncs it. */
  put(name: string, data: Buffer): Promise<void> {
    const { files } = this.pool;
    return this.run(async () => {
      const { handle } = await files.create(rootId, name, 0o644, constants.O_RDWR, root);
      for (let done = 0; done < data.length;) done += await files.write(handle, done, data.subarray(done));
      files.release(handle);
      await files.fsync((await files.lookup(rootId, name)).ino);
    });
  }

  async chmod(path: string, mode: number): Promise<void> {
    const { files } = this.pool;
    await this.run(async () => files.setattr(await inoAt(files, path), { mode }));
  }

  private endProcess(): void {
    this.pool = undefined;
    this.host = nextHost(this.host);
    lentMemory.push(this.host.borrowMemory());
  }

  private open(path: string): SimulatedDisk {
    const disk = this.disks.get(path).reopened(this.host);
    disk.vanished = this.dead.has(path);
    disk.faults.failedRead = Number(this.silent.has(path));
    disk.onCall = (kind, offset, bytes) => {
      this.onCall?.({ path, kind, offset, bytes });
      if ((kind === 'write' || kind === 'flush') && (disk.unwritable || disk.vanished)) this.refusedWrites.add(path);
    };
    this.disks.set(path, disk);
    return disk;
  }

  /** As layout/system/disk-paths.ts does it for real disks. */
  private readonly takeDisks = async (paths, { force, isExpendable }, take) => {
    const disks = paths.map((path) => this.open(path));
    for (const path of paths) this.unplugged.delete(path);
    try {
      if (!force) for (const disk of disks) await refuseContents(disk, this.host, isExpendable);
      return await take(disks);
    } catch (error) {
      await Promise.allSettled(disks.map((disk) => disk.close()));
      throw error;
    }
  };
}
