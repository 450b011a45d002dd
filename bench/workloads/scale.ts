// dozefs alone: what happens to its speed, memory and mount time as files and bytes grow.
import { closeSync, ftruncateSync, openSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { run, secondsOf } from '../children.js';
import { defer } from '../cleanup.js';
import { dozefs, dozefsCommand } from '../filesystems.js';
import { cost, fact, rate } from '../results.js';
import { Volume } from '../volume.js';
import { fio, fioMissing, writeInOrder } from './fio.js';
import { inClient } from './in-client.js';
import { statusOf } from './pools.js';
import { KiB, megabytesPerSecond, MiB, type Context, type Workload } from './workload.js';

const wideDisks = 8;
const wideDiskBytes = 8 * 2 ** 40;
const fullShare = 0.8;
/** Overwrites, in multiples of the live data, before the cleaner is taken to be in its steady state. */
const warmUpPasses = 2;

/** The most that the running daemon has had resident. */
export async function peakMebibytes(volume: Volume): Promise<number> {
  const { pid } = await statusOf(volume);
  return Number(/^VmHWM:\s*(\d+) kB/m.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1]) / KiB;
}

function volumeOnImages({ scratch, volume, dozefsOptions }: Context, count: number, bytes: number): Volume {
  const devices = Array.from({ length: count }, (_, nth) => join(scratch, `scale-${nth}.img`));
  for (const path of devices) {
    const image = openSync(path, 'wx', 0o600);
    defer(() => rmSync(path));
    ftruncateSync(image, bytes);
    closeSync(image);
  }
  return new Volume(dozefs, { devices, path: volume.path, dozefsOptions, shape: [] });
}

const files: Workload = {
  name: 'scale-files',
  dozefsOnly: true,
  async run(context) {
    const { volume, scaleFiles: all } = context;
    const folder = volume.path;
    const tenth = Math.floor(all / 10);
    const create = (from: number, to: number) => inClient(context, 'createFiles', { folder, from, to });
    const lookUp = (files: number) => inClient(context, 'lookUpFiles', { folder, files, count: tenth });
    const peaks: number[] = [];
    const notePeak = async () => void peaks.push(await peakMebibytes(volume));

    const createFew = await create(0, tenth);
    await notePeak();
    await volume.remount();
    const lookUpFew = await lookUp(tenth);
    await create(tenth, all - tenth);
    const createMany = await create(all - tenth, all);
    await run([...dozefsCommand, 'sync', folder]);
    await notePeak();

    // Killed while the last creations are in the logs and in no checkpoint.
    await volume.crash();
    const recovery = await secondsOf(() => volume.mount());
    await notePeak();
    await volume.unmount();
    const cleanMount = await secondsOf(() => volume.mount());
    const lookUpMany = await lookUp(all);
    await notePeak();

    const [few, many] = [tenth, all].map((count) => count.toLocaleString('en-US'));
    return [
      rate(`create, up to ${few} files`, createFew, 'files/s'),
      rate(`create, the last tenth of ${many} files`, createMany, 'files/s'),
      rate('create rate kept', (100 * createMany) / createFew, '%'),
      rate(`cold random lookup among ${few} files`, lookUpFew, 'lookups/s'),
      rate(`cold random lookup among ${many} files`, lookUpMany, 'lookups/s'),
      rate('lookup rate kept', (100 * lookUpMany) / lookUpFew, '%'),
      cost('peak resident memory', Math.max(...peaks), 'MiB'),
      cost('clean mount', cleanMount, 's'),
      cost('mount after kill -9', recovery, 's'),
    ];
  },
};

const disks: Workload = {
  name: 'scale-disks',
  dozefsOnly: true,
  ownDisks: true,
  async run(context) {
    const volume = volumeOnImages(context, wideDisks, wideDiskBytes);
    const figures = [
      cost('mkfs of eight 8 TiB images', await secondsOf(() => volume.format()), 's'),
      cost('mount', await secondsOf(() => volume.mount()), 's'),
    ];
    await inClient(context, 'makeTenants', { folder: volume.path, tenants: 20, writeBytes: 0 });
    await run([...dozefsCommand, 'sync', volume.path]);
    const peak = await peakMebibytes(volume);
    await volume.crash();
    figures.push(cost('mount after kill -9', await secondsOf(() => volume.mount()), 's'));
    figures.push(cost('peak resident memory', Math.max(peak, await peakMebibytes(volume)), 'MiB'));
    await volume.unmount();
    return figures;
  },
};

const stream: Workload = {
  name: 'scale-stream',
  dozefsOnly: true,
  async run(context) {
    const { volume, streamBytes: bytes } = context;
    const { seconds, statMs, fsyncMs } = await inClient(context, 'streamBesideProbes', { folder: volume.path, bytes });
    return [
      rate('writer', megabytesPerSecond(bytes, seconds), 'MB/s'),
      ...Object.entries(statMs).map(([which, ms]) => cost(`stat ${which}`, ms, 'ms')),
      ...Object.entries(fsyncMs).map(([which, ms]) => cost(`4 KiB fsync ${which}`, ms, 'ms')),
      cost('peak resident memory', await peakMebibytes(volume), 'MiB'),
    ];
  },
};

const overwrite: Workload = {
  name: 'scale-overwrite',
  dozefsOnly: true,
  ownDisks: true,
  unavailable: fioMissing,
  async run(context) {
    const volume = volumeOnImages(context, 1, context.poolBytes);
    const onPool = { ...context, volume };
    await volume.format();
    await volume.mount();
    const size = Math.floor((fullShare * (await statusOf(volume)).freeBytes) / MiB) * MiB;
    await writeInOrder(onPool, size);

    // Without fio's map, blocks are drawn independently; with it, each pass would kill whole segments.
    const job = { rw: 'randwrite', bs: context.overwriteBytes, size, norandommap: 1, end_fsync: 1 };
    const pass = (randseed: number) => fio(onPool, 'write', { ...job, randseed });
    for (let nth = 1; nth <= warmUpPasses; nth++) await pass(nth);
    const before = await statusOf(volume);
    const { bytes, seconds } = await pass(warmUpPasses + 1);
    const after = await statusOf(volume);
    const peak = await peakMebibytes(volume);
    await volume.unmount();

    const written = after.disks[0].writtenBytes - before.disks[0].writtenBytes;
    return [
      fact('space used, as df shows it', 100 * (1 - after.freeBytes / after.totalBytes), '%'),
      fact('file data over the size of the disk', (100 * size) / context.poolBytes, '%'),
      cost('write amplification', written / (after.acceptedBytes - before.acceptedBytes), '×'),
      rate('overwrites', megabytesPerSecond(bytes, seconds), 'MB/s'),
      cost('peak resident memory', peak, 'MiB'),
    ];
  },
};

export const scaleWorkloads = [files, disks, stream, overwrite];
