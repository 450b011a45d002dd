// A large write into a filesystem that has been filled, thinned and filled again, on a modelled disk.
// The write follows the ageing and a remount at once, so nothing has had idle time to tidy up.
import { closeSync, mkdirSync, openSync, rmSync, statfsSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { Random } from '../../test/support/random.js';
import { checkInterrupt } from '../cleanup.js';
import { rate, type Figure } from '../results.js';
import { modelledHdparm, Rig } from '../rig.js';
import { Volume } from '../volume.js';
import { varmail } from './filebench.js';
import { fio, fioMissing, speedOf, writeInOrder } from './fio.js';
import { GiB, KiB, MiB, type Context, type Workload } from './workload.js';

const diskBytes = 4 * GiB;
const filledShare = 0.9;
const deletedShare = 1 / 4;
const rounds = 2;
/** Of what is free. At 80% on a disk of 2 GiB it would be 250 MiB. */
const writtenShare = 0.625;
const chunk = Buffer.alloc(MiB, 'aged');

/** The sizes of the files that come and go together. */
type Mix = (random: Random) => number[];

const between = (random: Random, least: number, most: number): number =>
  Math.round(least * (most / least) ** random.fraction());

const mixes: Record<string, Mix> = {
  mixed: (random) => [between(random, 16 * KiB, 4 * MiB)],
  // A film, its poster and its subtitles. It has as many segments as one of 1 to 8 GiB has on a disk of 8 TiB.
  media: (random) => [
    between(random, 16 * MiB, 128 * MiB),
    between(random, 100 * KiB, MiB),
    between(random, 30 * KiB, 120 * KiB),
  ],
};

function spaceOf(path: string): { totalBytes: number; freeBytes: number } {
  const { blocks, bfree, bsize } = statfsSync(path);
  return { totalBytes: blocks * bsize, freeBytes: bfree * bsize };
}

/** False if it was cut short. On so small a disk, btrfs is full at about 85%. */
function writeFile(path: string, bytes: number): boolean {
  const fd = openSync(path, 'w');
  try {
    for (let left = bytes; left > 0;) left -= writeSync(fd, chunk, 0, Math.min(left, chunk.length));
    return true;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ENOSPC') throw error;
    return false;
  } finally {
    closeSync(fd);
  }
}

async function age(volume: Volume, mix: Mix, endShare: number): Promise<void> {
  const random = new Random(1);
  const folder = join(volume.path, 'old');
  let [groups, made]: [string[][], number] = [[], 0];
  const fillTo = (share: number): void => {
    const { totalBytes, freeBytes } = spaceOf(folder);
    for (let left = freeBytes - (1 - share) * totalBytes; left > MiB;) {
      checkInterrupt();
      groups.push(
        mix(random).map((wanted) => {
          const [path, bytes] = [join(folder, `${made++}`), Math.max(0, Math.ceil(Math.min(wanted, left)))];
          left = writeFile(path, bytes) ? left - bytes : 0;
          return path;
        }),
      );
    }
  };
  mkdirSync(folder);
  const most = Math.max(filledShare, endShare);
  fillTo(most);
  for (let round = 1; round <= rounds; round++) {
    await volume.remount();
    groups = random.shuffled(groups);
    for (const path of groups.splice(0, deletedShare * groups.length).flat()) rmSync(path);
    await volume.remount();
    fillTo(round < rounds ? most : endShare);
  }
  await volume.remount();
}

type Measure = (context: Context) => Promise<Figure[]>;

function aged(name: string, mix: Mix, share: number, measure: Measure, disks = 1): Workload {
  return {
    name: `aged-${name}`,
    ownDisks: true,
    unavailable: fioMissing,
    async run(given) {
      const rig = await Rig.up(given.scratch, disks, disks > 1 ? diskBytes / 2 : diskBytes);
      const [{ shape }, dozefsOptions] = [given, [...given.dozefsOptions, `hdparm=${modelledHdparm}`]];
      const place = { devices: rig.paths, path: given.volume.path, dozefsOptions, shape };
      const volume = new Volume(given.volume.filesystem, place);
      await rig.withoutDelays(async () => {
        await volume.format();
        await volume.mount();
        await age(volume, mix, share);
      });
      rig.reserve(GiB);
      const figures = await measure({ ...given, volume });
      await volume.unmount();
      return figures;
    },
  };
}

async function largeFile(context: Context): Promise<Figure[]> {
  const size = Math.floor((writtenShare * spaceOf(context.volume.path).freeBytes) / MiB) * MiB;
  const written = await writeInOrder(context, size);
  await context.volume.remount();
  const read = await fio(context, 'read', { rw: 'read', bs: MiB, size, allow_file_create: 0 });
  return [rate('write, modelled', speedOf(written), 'MB/s'), rate('cold read, modelled', speedOf(read), 'MB/s')];
}

export const ageingWorkloads: Workload[] = [
  ...Object.entries(mixes).flatMap(([name, mix]) =>
    [80, 95].map((percent) => aged(`${name}-${percent}`, mix, percent / 100, largeFile)),
  ),
  aged('shelf', mixes.mixed, 0.8, largeFile, 3),
  {
    ...aged('varmail', mixes.mixed, 0.8, (context) => varmail.run(context)),
    unavailable: () => varmail.unavailable?.(),
  },
];
