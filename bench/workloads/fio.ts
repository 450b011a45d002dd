// Sequential and random I/O through the page cache. A write is timed until its final fsync has returned.
import { findProgram, run } from '../children.js';
import { rate } from '../results.js';
import { KiB, megabytesPerSecond, MiB, type Context, type Workload } from './workload.js';

const randomWriters = 4;

interface FioReport {
  jobs: ({ error: number } & Record<'read' | 'write', { io_bytes: number; runtime: number }>)[];
}

export interface Transfer {
  readonly bytes: number;
  readonly seconds: number;
}

export function parseFio(output: string, direction: 'read' | 'write'): Transfer {
  // Notices come before the JSON.
  const { jobs } = JSON.parse(output.slice(output.indexOf('{'))) as FioReport;
  const failed = jobs.find(({ error }) => error !== 0);
  if (failed) throw new Error(`fio failed with errno ${failed.error}`);
  const bytes = jobs.reduce((sum, job) => sum + job[direction].io_bytes, 0);
  if (bytes === 0) throw new Error(`fio did not ${direction} anything`);
  return { bytes, seconds: Math.max(...jobs.map((job) => job[direction].runtime)) / 1000 };
}

export const fioMissing = (): string | undefined =>
  findProgram('fio') ? undefined : 'fio is not on PATH; install the package fio';

export type Job = Record<string, string | number>;

/** The jobs run together. The same name means the same files. */
export async function fio(
  { volume, seconds, limitSeconds }: Context,
  direction: 'read' | 'write',
  ...jobs: Job[]
): Promise<Transfer> {
  const common = { name: 'data', directory: volume.path, ioengine: 'psync', fallocate: 'none', invalidate: 0 };
  const flags = jobs.flatMap((job) => Object.entries({ ...common, ...job }).map(([key, value]) => `--${key}=${value}`));
  // Threads, because the processes that fio forks leave its process group.
  const argv = ['fio', '--output-format=json', '--thread', ...flags];
  return parseFio(await run(argv, { limitSeconds: seconds + limitSeconds }), direction);
}

export const speedOf = ({ bytes, seconds }: Transfer): number => megabytesPerSecond(bytes, seconds);

export const writeInOrder = (context: Context, size: number, numjobs = 1): Promise<Transfer> =>
  fio(context, 'write', { rw: 'write', bs: MiB, size, numjobs, end_fsync: 1, create_on_open: 1 });

const sequential: Workload = {
  name: 'sequential',
  unavailable: fioMissing,
  async run(context) {
    const written = await writeInOrder(context, context.fileBytes);
    await context.volume.remount();
    const read = await fio(context, 'read', { rw: 'read', bs: MiB, size: context.fileBytes, allow_file_create: 0 });
    return [
      rate('write', megabytesPerSecond(written.bytes, written.seconds), 'MB/s'),
      rate('cold read', megabytesPerSecond(read.bytes, read.seconds), 'MB/s'),
    ];
  },
};

const randomWrite: Workload = {
  name: 'random-write',
  unavailable: fioMissing,
  async run(context) {
    const size = Math.ceil(context.fileBytes / randomWriters / MiB) * MiB;
    await writeInOrder(context, size, randomWriters);
    await context.volume.remount();
    // One pass at most: a second would only overwrite pages that are still dirty.
    const job = { rw: 'randwrite', bs: 4 * KiB, size, numjobs: randomWriters, runtime: context.seconds, end_fsync: 1 };
    const { bytes, seconds } = await fio(context, 'write', job);
    return [rate('4 KiB writes', megabytesPerSecond(bytes, seconds), 'MB/s')];
  },
};

export const fioWorkloads = [sequential, randomWrite];
