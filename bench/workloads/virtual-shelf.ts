// The long jobs in virtual time, where the processor costs nothing: what the disks alone would allow.
import { constants } from 'node:fs';
import type { FileSystem } from '../../fs/filesystem.js';
import { rootId } from '../../journal/api/keys.js';
import { maxTransferBytes } from '../../journal/api/logical-disk.js';
import type { Administration, Progress } from '../../journal/api/pool-admin.js';
import { formatPool } from '../../journal/mkfs.js';
import { sleep, type Clock } from '../../layout/base/host.js';
import type { Random } from '../../test/support/random.js';
import { SimulatedHost } from '../../test/support/virtual-clock.js';
import { hardDisk, ModelledDisk } from '../energy/modelled-disk.js';
import { mount, owner } from '../energy/replay.js';
import { cost, rate, type Figure } from '../results.js';
import { GiB, KiB, MiB, type Workload } from './workload.js';

const parities = ['parity', 'secondParity'];
/** Its size decides the units of parity, and so how often that disk seeks. */
const realParityBytes = 16e12;
const fullShare = 0.85;
const zeros = Buffer.alloc(maxTransferBytes);
/** Just before a job would have stored its progress for the second time. */
const crashAtMs = 39_000;
const quietly: Progress = () => {};

interface Contents {
  bytesOfFile(random: Random): number;
  /** How often a quarter of the files is deleted, and the pool filled again. */
  readonly ageings: number;
  readonly parityBytes?: number;
}

const aged: Contents = { bytesOfFile: (random) => Math.floor(16 * KiB * 256 ** random.fraction()), ageings: 2 };
const contents: Record<string, Contents> = {
  'large files': { bytesOfFile: () => 64 * MiB, ageings: 0 },
  'small files': { bytesOfFile: () => 64 * KiB, ageings: 0 },
  aged,
  'aged, with parity disks of 1 GiB': { ...aged, parityBytes: GiB },
};

/** Disks that are switched off, and the time at which they were. */
interface Shelf {
  readonly disks: readonly ModelledDisk[];
  readonly atMs: number;
}

const copyOf = (disks: readonly ModelledDisk[], clock: Clock): Shelf => ({
  disks: disks.map((disk) => disk.copyOn(clock)),
  atMs: clock.now(),
});

async function writeFile(files: FileSystem, name: string, bytes: number): Promise<void> {
  const { handle } = await files.create(rootId, name, 0o644, constants.O_WRONLY, owner);
  for (let at = 0; at < bytes;) at += await files.write(handle, at, zeros.subarray(0, bytes - at));
  files.release(handle);
}

function filledShelf(dataDisks: number, diskBytes: number, kind: Contents): Promise<Shelf> {
  const { bytesOfFile, ageings, parityBytes = realParityBytes } = kind;
  const host = new SimulatedHost(1);
  const paths = [...Array.from({ length: dataDisks }, (_, nth) => `disk${nth}`), ...parities];
  const disks = paths.map(
    (path, nth) => new ModelledDisk(path, nth < dataDisks ? diskBytes : parityBytes, hardDisk, host.clock),
  );
  async function fill(): Promise<Shelf> {
    const [parity, secondParity] = disks.slice(dataDisks);
    await formatPool(disks.slice(0, dataDisks), {}, host, { parity, secondParity });
    const { journal, files } = await mount(disks, { idleSeconds: 0 }, host);
    const names = new Set<string>();
    for (let round = 0, nth = 0; round <= ageings; round++) {
      for (const name of names) if (host.random.chance(0.25) && names.delete(name)) await files.unlink(rootId, name);
      await files.syncAll();
      for (; journal.space().freeBytes > (1 - fullShare) * journal.space().totalBytes; names.add(String(nth++)))
        await writeFile(files, String(nth), bytesOfFile(host.random));
    }
    await files.close();
    await journal.admin.close();
    return copyOf(disks, host.clock);
  }
  return host.clock.run(fill());
}

interface Mounted {
  readonly admin: Administration;
  readonly disks: ModelledDisk[];
  readonly clock: Clock;
  /** What reading all that is used of the fullest data disk takes, and the same for the first. */
  readonly passMs: { fullest: number; first: number };
  quiet(): Promise<void>;
}

/** Mounts a copy of the shelf. */
function onShelf<T>(shelf: Shelf, without: string[], work: (pool: Mounted) => Promise<T>): Promise<T> {
  const host = new SimulatedHost(2, shelf.atMs);
  const { clock } = host;
  const disks = shelf.disks.filter(({ path }) => !without.includes(path)).map((disk) => disk.copyOn(clock));
  const run = async (): Promise<T> => {
    const { admin, engine } = (await mount(disks, { idleSeconds: 0, degraded: true }, host)).journal;
    const all = engine.chain.dataLinks.map(
      ({ areas }) => areas.use.reduce((sum, _, area) => sum + areas.usedBytesOf(area), 0) / hardDisk.bytesPerMs,
    );
    const passMs = { fullest: Math.max(...all), first: all[0] };
    return work({ admin, disks, clock, passMs, quiet: () => engine.lifecycle.quiet() });
  };
  return clock.run(run());
}

const withOneParity = (shelf: Shelf): Promise<Shelf> =>
  onShelf(shelf, [], async ({ admin, disks, clock }) => {
    await admin.removeDisks([parities[1]], quietly);
    await admin.close();
    return copyOf(disks.slice(0, -1), clock);
  });

async function msOf(clock: Clock, work: () => Promise<unknown>): Promise<number> {
  const beganMs = clock.now();
  await work();
  return clock.now() - beganMs;
}

function rebuild({ admin, disks, clock }: Mounted, progress = quietly): Promise<void> {
  disks.push(new ModelledDisk('new', disks[0].sizeBytes, hardDisk, clock));
  return admin.replaceDisk(undefined, disks[disks.length - 1], progress);
}

async function measure(shelf: Shelf, name: string): Promise<Figure[]> {
  const scrub = await onShelf(shelf, [], async ({ admin, clock, passMs }) => {
    return (await msOf(clock, () => admin.scrub(quietly))) / passMs.fullest;
  });
  const [copying, readingBack] = await onShelf(shelf, ['disk0'], async (pool) => {
    const { clock, admin, passMs } = pool;
    const [beganMs, { margin }] = [clock.now(), admin.status()];
    let protectedMs = 0;
    await rebuild(pool, () => void (protectedMs ||= admin.status().margin > margin ? clock.now() : 0));
    return [protectedMs - beganMs, clock.now() - protectedMs].map((ms) => (100 * passMs.first) / ms);
  });
  return [
    cost(`${name}: a scrub, against reading the fullest disk`, scrub, 'times'),
    rate(`${name}: a rebuild until protected, of a disk's rate`, copying, '%'),
    rate(`${name}: reading it back, of a disk's rate`, readingBack, '%'),
  ];
}

/** `resume` ends the job after the next mount. */
async function repeatedSeconds(
  shelf: Shelf,
  without: string[],
  ...[job, resume]: ((pool: Mounted) => Promise<unknown>)[]
) {
  let crashed!: Shelf;
  const wholeMs = await onShelf(shelf, without, async (pool) => {
    void sleep(pool.clock, crashAtMs).then(() => (crashed = copyOf(pool.disks, pool.clock)));
    return msOf(pool.clock, () => job(pool));
  });
  return (crashAtMs + (await onShelf(crashed, [], (pool) => msOf(pool.clock, () => resume(pool)))) - wholeMs) / 1000;
}

export const virtualShelf: Workload = {
  name: 'jobs-virtual',
  dozefsOnly: true,
  ownDisks: true,
  async run() {
    const figures: Figure[] = [];
    for (const [name, kind] of Object.entries(contents)) {
      const shelf = await filledShelf(8, GiB, kind);
      figures.push(...(await measure(await withOneParity(shelf), `${name}, one parity`)));
      figures.push(...(await measure(shelf, `${name}, two parities`)));
    }
    const large = await filledShelf(1, 8 * GiB, contents['large files']);
    const scrub = ({ admin }: Mounted): Promise<unknown> => admin.scrub(quietly);
    return [
      ...figures,
      cost('work of a scrub repeated after a crash', await repeatedSeconds(large, [], scrub, scrub), 's'),
      cost('the same of a rebuild', await repeatedSeconds(large, ['disk0'], rebuild, (pool) => pool.quiet()), 's'),
    ];
  },
};
