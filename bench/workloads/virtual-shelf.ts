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
const parityBytes = 16e12;
const fullShare = 0.85;
const zeros = Buffer.alloc(maxTransferBytes);
/** Just before a job would have stored its progress for the second time. */
const crashAtMs = 39_000;
const quietly: Progress = () => {};

interface Contents {
  bytesOfFile(random: Random): number;
  /** How often a quarter of the files is deleted, and the pool filled again. */
  readonly ageings: number;
}

const aged: Contents = { bytesOfFile: (random) => Math.floor(16 * KiB * 256 ** random.fraction()), ageings: 2 };
const contents: Record<string, Contents> = {
  'large files': { bytesOfFile: () => 64 * MiB, ageings: 0 },
  'small files': { bytesOfFile: () => 64 * KiB, ageings: 0 },
  aged,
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

function filledShelf(dataDisks: number, diskBytes: number, { bytesOfFile, ageings }: Contents): Promise<Shelf> {
  const host = new SimulatedHost(1);
  const paths = [...Array.from({ length: dataDisks }, (_, nth) => `disk${nth}`), ...parities];
  const disks = paths.map(
    (path, nth) => new ModelledDisk(path, nth < dataDisks ? diskBytes : parityBytes, hardDisk, host.clock),
  );
  async function fill(): Promise<Shelf> {
    await formatPool(disks.slice(0, dataDisks), {}, host);
    const { journal, files } = await mount(disks.slice(0, dataDisks), { idleSeconds: 0 }, host);
    const names = new Set<string>();
    let nth = 0;
    const refill = async (): Promise<void> => {
      for (const name of names) if (host.random.chance(0.25) && names.delete(name)) await files.unlink(rootId, name);
      await files.syncAll();
      for (; journal.space().freeBytes > (1 - fullShare) * journal.space().totalBytes; names.add(String(nth++)))
        await writeFile(files, String(nth), bytesOfFile(host.random));
      await files.syncAll();
    };
    // Parity is added before the last ageing only, which takes a fraction of the time.
    for (let round = 0; round < Math.max(1, ageings); round++) await refill();
    for (const disk of disks.slice(dataDisks)) await journal.admin.addDisks([disk], 'parity');
    await journal.admin.buildParity(quietly);
    if (ageings > 0) await refill();
    // The parity disk of a full shelf has room for next to no plain copies.
    for (const { groups, map } of journal.engine.protection.disks)
      await groups.inTurn(() => groups.regroup([...map.copiedOf.keys()], { joining: 'data' }, 'bulk'));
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
  /** What reading all that is used of the fullest disk takes, and the same for the first. */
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
    const ofParity = engine.protection.disks.map(
      ({ map }) =>
        (map.slotOf.filter(Boolean).length * map.plan.unitBytes + map.total(({ copies }) => copies.bytes)) /
        hardDisk.bytesPerMs,
    );
    const passMs = { fullest: Math.max(...all, ...ofParity), first: all[0] };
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
  const [{ sizeBytes }] = admin
    .status()
    .disks.filter(({ state }) => state === 'missing')
    .map(({ drive }) => drive!);
  disks.push(new ModelledDisk('new', sizeBytes, hardDisk, clock));
  return admin.replaceDisk(undefined, disks[disks.length - 1], progress);
}

/** In passes over a disk: the whole job, and the part between its first progress and its last. The rest does not grow with the disks. */
async function passesOf(clock: Clock, passMs: number, step: string, job: (progress: Progress) => Promise<number>) {
  const [beganMs, moments] = [clock.now(), [] as number[]];
  const endedMs = await job((name, done) => void (name === step && done > 0 && moments.push(clock.now())));
  return { whole: (endedMs - beganMs) / passMs, sweep: (moments[moments.length - 1] - moments[0]) / passMs };
}

async function measure(shelf: Shelf, name: string): Promise<Figure[]> {
  const scrub = await onShelf(shelf, [], ({ admin, clock, passMs }) =>
    passesOf(clock, passMs.fullest, 'scrubbing', (progress) => admin.scrub(progress).then(() => clock.now())),
  );
  const rebuilding = await onShelf(shelf, ['disk0'], (pool) => {
    const { clock, admin, passMs } = pool;
    const { margin } = admin.status();
    return passesOf(clock, passMs.first, 'copying', async (progress) => {
      let protectedMs = 0;
      await rebuild(pool, (step, done, total) => {
        progress(step, done, total);
        if (step !== 'copying' && admin.status().margin > margin) protectedMs ||= clock.now();
      });
      return protectedMs;
    });
  });
  return [
    cost(`${name}: a scrub, against reading the fullest disk`, scrub.whole, 'times'),
    cost(`${name}: its sweep alone`, scrub.sweep, 'times'),
    rate(`${name}: a rebuild until protected, of a disk's rate`, 100 / rebuilding.whole, '%'),
    rate(`${name}: its copying alone`, 100 / rebuilding.sweep, '%'),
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
