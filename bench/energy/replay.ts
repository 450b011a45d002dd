// Lays a trace's files out on modelled disks, and replays it through the real engine.
import { constants } from 'node:fs';
import type { Ino } from '../../fs/base/types.js';
import { FileSystem } from '../../fs/filesystem.js';
import { rootId } from '../../journal/api/keys.js';
import { maxTransferBytes } from '../../journal/api/logical-disk.js';
import type { JournalOptions } from '../../journal/api/options.js';
import { formatPool } from '../../journal/mkfs.js';
import { openJournal } from '../../journal/open.js';
import type { Disk } from '../../layout/disk/disk.js';
import { SimulatedHost } from '../../test/support/virtual-clock.js';
import { percentile } from '../results.js';
import { flashDrive, hardDisk, ModelledDisk, savingsMeter } from './modelled-disk.js';
import { ageings, type Access, type AgeingName, type Trace } from './trace.js';

export const diskBytes = 64 * 2 ** 30;
export const owner = { uid: 0, gid: 0, umask: 0 };
const content = Buffer.alloc(maxTransferBytes, 'dozefs');
/** Several times what a turning disk needs, so only a spin-up takes longer; the run with idle=0 checks that. */
export const waitedMs = 100;

export interface StoredPool {
  readonly disks: readonly ModelledDisk[];
  /** By file of the trace. */
  readonly inodes: readonly Ino[];
  readonly storedAtMs: number;
}

export interface Outcome {
  /** Against disks that never stop. */
  readonly savedPercent: number;
  readonly waitedPercent: number;
  readonly p999Ms: number;
  readonly spinUps: number;
}

export async function mount(disks: readonly Disk[], options: Partial<JournalOptions>, host: SimulatedHost) {
  const journal = await openJournal([...disks], options, host);
  const warn = (message: string) => host.warn(message);
  return { journal, files: await FileSystem.open(journal, host.clock, { atime: true, rootOwner: owner, warn }) };
}

/** Files that the trace never touches are left out, so the head is moved on as if they had filled each disk. */
export function storePool(trace: Trace, ageing: AgeingName, diskCount: number): Promise<StoredPool> {
  const host = new SimulatedHost(trace.shape.seed);
  const disks = Array.from({ length: diskCount }, (_, nth) => {
    return new ModelledDisk(`disk${nth}`, diskBytes, hardDisk, host.clock);
  });
  const homes = trace.ageRanks.map((rank) => diskCount - 1 - Math.floor(ageings[ageing](rank) * diskCount));
  const oldestFirst = [...homes.keys()].sort((a, b) => trace.ageRanks[b] - trace.ageRanks[a]);

  async function fill(): Promise<StoredPool> {
    await formatPool(disks, {}, host);
    const { journal, files } = await mount(disks, { idleSeconds: 0 }, host);
    const { chain, rotation: head } = journal.engine;
    const inodes: Ino[] = [];
    for (const [nth, link] of chain.links.entries()) {
      if (link !== chain.head) await head.moveTo(link);
      await head.follow(() => true);
      for (const file of oldestFirst.filter((file) => homes[file] === nth)) {
        const { attributes, handle } = await files.create(rootId, String(file), 0o644, constants.O_WRONLY, owner);
        await files.write(handle, 0, content.subarray(0, trace.sizes[file]));
        files.release(handle);
        inodes[file] = attributes.ino;
      }
      await files.syncAll();
    }
    await files.close();
    await journal.admin.close();
    return { disks, inodes, storedAtMs: host.clock.now() };
  }
  return host.clock.run(fill());
}

/** Starts from a fresh mount: every disk is turning, and the caches are empty. An access never delays the next. */
export function replay(trace: Trace, pool: StoredPool, options: Partial<JournalOptions>, flashBytes: number) {
  const host = new SimulatedHost(trace.shape.seed + 1, pool.storedAtMs);
  const { clock } = host;
  const disks = pool.disks.map((disk) => disk.copyOn(clock));
  const flash = flashBytes > 0 ? new ModelledDisk('flash', flashBytes, flashDrive, clock) : undefined;
  const standby = (disk: Disk) => (disk as ModelledDisk).standBy();
  // Nothing looks at what is read, since the engine verifies it.
  const sink = Buffer.alloc(maxTransferBytes);

  async function perform(files: FileSystem, { file, write }: Access): Promise<void> {
    const [ino, bytes] = [pool.inodes[file], trace.sizes[file]];
    if (write) {
      const handle = await files.open(ino, constants.O_WRONLY);
      await files.write(handle, 0, content.subarray(0, bytes));
      await files.fsync(ino);
      files.release(handle);
    } else if ((await files.read(ino, 0, sink.subarray(0, bytes))) !== bytes) throw new Error(`file ${file} is short`);
  }

  async function play(): Promise<Outcome> {
    const { files } = await mount(disks, { ...options, flash, standby }, host);
    const [startMs, saved] = [clock.now(), savingsMeter(disks, clock)];
    const latenciesMs: number[] = [];
    await new Promise<void>((resolve, reject) => {
      const schedule = (next: number): void => {
        const access = trace.accesses[next];
        clock.after(startMs + access.atMs - clock.now(), () => {
          const beganMs = clock.now();
          perform(files, access).then(() => {
            if (latenciesMs.push(clock.now() - beganMs) === trace.accesses.length) resolve();
          }, reject);
          if (next + 1 < trace.accesses.length) schedule(next + 1);
        });
      };
      schedule(0);
    });
    if (host.warnings.length > 0) throw new Error(host.warnings[0]);
    return {
      savedPercent: saved(),
      waitedPercent: (100 * latenciesMs.filter((ms) => ms > waitedMs).length) / latenciesMs.length,
      p999Ms: percentile(latenciesMs, 0.999),
      spinUps: disks.reduce((sum, disk) => sum + disk.spinUps, 0),
    };
  }
  return clock.run(play(), (trace.shape.seconds + 3600) * 1000);
}
