// What writers keep of their rate while the pool cleans or sorts on another modelled disk, and how fast that job goes.
import { run, secondsOf } from '../children.js';
import { scoped } from '../cleanup.js';
import { fact, rate, type Figure } from '../results.js';
import { Rig } from '../rig.js';
import { fio, type Job } from './fio.js';
import { command, onOwnDisks, poolOn, statusOf, until, type Setup } from './pools.js';
import { GiB, KiB, megabytesPerSecond, MiB, type Context } from './workload.js';

const spellSeconds = 4;

/** Runs the writers without the job, with it, and without it again, so that a drift of the machine cancels out. */
async function beside(
  context: Context,
  rig: Rig,
  writers: Job,
  words: string[],
  counter: 'cleanedBytes' | 'sortedBytes',
): Promise<Figure[]> {
  const { volume } = context;
  let spells = 0;
  const write = async (): Promise<number> => {
    const job = { ...writers, name: `spell${spells++}`, create_on_open: 1, runtime: spellSeconds, end_fsync: 1 };
    rig.reserve(1.5 * GiB);
    const { bytes, seconds } = await fio(context, 'write', job);
    return megabytesPerSecond(bytes, seconds);
  };
  const moved = async (): Promise<number> => (await statusOf(volume)).cleaner[counter];
  await write();
  const before = await write();
  const atStart = await moved();
  rig.reserve(3 * GiB);
  const job = command(...words, volume.path);
  job.catch(() => {});
  await until('the job to begin', async () => (await moved()) > atStart);
  const [from, beganMs] = [await moved(), performance.now()];
  const during = await write();
  const { cleaner, job: running } = await statusOf(volume);
  const own = megabytesPerSecond(cleaner[counter] - from, (performance.now() - beganMs) / 1000);
  if (!running) throw new Error('the job ended before the writers did');
  await rig.withoutDelays(() => job);
  const alone = (before + (await write())) / 2;
  await rig.withoutDelays(() => volume.unmount());
  return [
    fact('writers alone, modelled', alone, 'MB/s'),
    rate('writers keep', (100 * during) / alone, '%'),
    rate('the job itself, modelled', own, 'MB/s'),
  ];
}

/** On the first of two disks, with the head on the other. */
async function withHalfLiveSegments(given: Context, { shape, options = [] }: Setup): Promise<[Context, Rig]> {
  const rig = await Rig.up(given.scratch, 2, 4 * GiB);
  const volume = poolOn(given, rig.paths, shape, ['policy=shift', 'shift_size=1T', ...options]);
  const context = { ...given, volume };
  await rig.withoutDelays(async () => {
    await volume.format();
    await volume.mount();
    await fio(context, 'write', {
      name: 'old',
      rw: 'write',
      bs: MiB,
      size: 1536 * MiB,
      nrfiles: 1536,
      openfiles: 1,
      file_service_type: 'sequential',
      create_on_open: 1,
    });
    // This moves the head on.
    await command('clean', '--sort', volume.path);
    await run(['sh', '-ec', 'rm "$0"/old.*[02468]', volume.path]);
  });
  return [context, rig];
}

export const cleaning = (given: Context, setup: Setup = {}): Promise<Figure[]> =>
  scoped(async () => {
    const writers = { rw: 'randwrite', bs: 4 * KiB, size: 128 * MiB, numjobs: 4 };
    return beside(...(await withHalfLiveSegments(given, setup)), writers, ['clean'], 'cleanedBytes');
  });

async function cleaningAlone(given: Context): Promise<Figure[]> {
  const [{ volume }, rig] = await withHalfLiveSegments(given, {});
  await volume.remount();
  rig.reserve(GiB);
  const seconds = await secondsOf(() => command('clean', volume.path));
  const { cleanedBytes } = (await statusOf(volume)).cleaner;
  await volume.unmount();
  return [rate('dozefs clean moves, modelled', megabytesPerSecond(cleanedBytes, seconds), 'MB/s')];
}

export const sorting = (given: Context, { shape }: Setup = {}): Promise<Figure[]> =>
  scoped(async () => {
    const rig = await Rig.up(given.scratch, 4, 8 * GiB);
    const volume = poolOn(given, rig.paths, shape, ['policy=shift', 'shift_size=1T']);
    const context = { ...given, volume };
    await rig.withoutDelays(async () => {
      await volume.format();
      await volume.mount();
      await fio(context, 'write', { name: 'old', rw: 'randwrite', bs: 256 * KiB, size: GiB, end_fsync: 1 });
    });
    const files = {
      rw: 'write',
      bs: 100_000,
      filesize: 100_000,
      nrfiles: 1000,
      openfiles: 1,
      fsync_on_close: 1,
      file_service_type: 'sequential',
    };
    return beside(context, rig, files, ['clean', '--sort'], 'sortedBytes');
  });

export const upkeepWorkloads = [
  onOwnDisks('upkeep-cleaning', cleaning),
  onOwnDisks('upkeep-alone', cleaningAlone),
  onOwnDisks('upkeep-sorting', sorting),
];
