// A scrub and a rebuild of eight modelled data disks under a real mount, alone and beside a caller; and btrfs's scrub.
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { maxParityDisks } from '../../layout/members/margin.js';
import { Child, findProgram, run, secondsOf } from '../children.js';
import { scoped } from '../cleanup.js';
import { dozefsCommand, type Filesystem } from '../filesystems.js';
import { cost, fact, percentile, rate, type Figure } from '../results.js';
import { Rig } from '../rig.js';
import { Volume } from '../volume.js';
import { fio } from './fio.js';
import { command, onOwnDisks, poolOn, statusOf, until } from './pools.js';
import { KiB, MiB, type Context } from './workload.js';

const dataDisks = 8;
/** The rig keeps all that is written in RAM. */
const diskBytes = 768 * MiB;
const fileBytes = 256 * MiB;
const files = 20;
const diskBytesPerSecond = 150e6;
const syncSeconds = 5;

async function fill(context: Context, rig: Rig): Promise<void> {
  await rig.withoutDelays(async () => {
    for (let nth = 0; nth < files; nth++)
      await fio(context, 'write', { filename: `f${nth}`, rw: 'write', bs: MiB, size: fileBytes, create_on_open: 1 });
    await context.volume.remount();
  });
}

/** Against reading the disk that has most, at a disk's full rate. */
async function scrubRatio(fullestBytes: number, scrub: () => Promise<unknown>): Promise<number> {
  return (await secondsOf(scrub)) / (fullestBytes / diskBytesPerSecond);
}

async function syncP99Ms({ path }: Volume): Promise<number> {
  const file = await open(join(path, 'log'), 'a');
  const latencies: number[] = [];
  for (const endMs = performance.now() + 1000 * syncSeconds; performance.now() < endMs;)
    latencies.push(1000 * (await secondsOf(() => file.write(Buffer.alloc(4 * KiB, 1)).then(() => file.datasync()))));
  await file.close();
  return percentile(latencies, 0.99);
}

/** Of a file that lies whole on a disk that is there, and that no cache has yet. */
const readSeconds = ({ path }: Volume, file: string): Promise<number> =>
  secondsOf(() => run(['dd', `if=${join(path, file)}`, 'of=/dev/null', 'bs=1M']));

/** The callers run alone, and then once the job has begun to stream. That is then cancelled. */
async function callersBeside(volume: Volume, name: string, job: string[], step: string): Promise<Figure[]> {
  const [aloneSeconds, aloneMs] = [await readSeconds(volume, 'f4'), await syncP99Ms(volume)];
  const running = command(...job).catch(() => {});
  const doneShare = async (): Promise<number> => {
    const { job } = await statusOf(volume);
    return job?.step === step ? job.doneBytes / job.totalBytes : 0;
  };
  await until('the job to begin', async () => (await doneShare()) > 0.02);
  const [syncMs, seconds] = [await syncP99Ms(volume), await readSeconds(volume, 'f7')];
  if ((await doneShare()) === 0) throw new Error('the job ended before its callers did');
  await command('cancel', volume.path);
  await running;
  return [
    rate(`${name}: a reader keeps`, (100 * aloneSeconds) / seconds, '%'),
    fact(`${name}: 99th percentile of syncs without it`, aloneMs, 'ms'),
    cost(`${name}: 99th percentile of syncs`, syncMs, 'ms'),
  ];
}

function measure(given: Context, rig: Rig, parities: number): Promise<Figure[]> {
  const name = parities === 1 ? 'one parity' : 'two parities';
  return scoped(async () => {
    await rig.blank();
    const volume = poolOn(given, rig.paths.slice(maxParityDisks - parities), Array<string>(parities).fill('--parity'));
    await volume.format();
    await volume.mount();
    await fill({ ...given, volume }, rig);
    const { links } = await statusOf(volume);
    const fullestBytes = Math.max(...links.map((it) => it.liveBytes));
    const scrub = await scrubRatio(fullestBytes, () => command('scrub', volume.path));
    const callers = await callersBeside(
      volume,
      `${name}, during a scrub`,
      ['scrub', '--restart', volume.path],
      'scrubbing',
    );
    await volume.unmount();

    const lost = rig.paths[maxParityDisks];
    const degraded = poolOn(
      given,
      volume.devices.filter((path) => path !== lost),
      [],
      ['degraded'],
    );
    await rig.renew(maxParityDisks);
    await degraded.mount();
    const rebuild = await secondsUntilProtected(degraded, lost);
    await degraded.unmount();
    await rig.renew(maxParityDisks);
    await degraded.mount();
    const replace = ['disk', 'replace', degraded.path, lost];
    callers.push(...(await callersBeside(degraded, `${name}, during a rebuild`, replace, 'copying')));
    await rig.withoutDelays(() => degraded.unmount());
    return [
      cost(`${name}: a scrub, against reading the fullest disk`, scrub, 'times'),
      ...callers,
      rate(
        `${name}: a rebuild until protected, of a disk's rate`,
        (100 * links[0].liveBytes) / diskBytesPerSecond / rebuild,
        '%',
      ),
    ];
  });
}

/** The command says when it begins to read the new disk back, which is when the pool is protected. */
async function secondsUntilProtected({ path }: Volume, disk: string): Promise<number> {
  const child = new Child([...dozefsCommand, 'disk', 'replace', path, disk], { limitSeconds: 600 });
  const seconds = await secondsOf(() => until('the rebuild', () => child.stderr.includes('scrubbing'), 600));
  await child.output();
  return seconds;
}

const btrfsPool: Filesystem = {
  name: 'btrfs',
  programs: [],
  format: ({ devices }) => [['mkfs.btrfs', '-qfK', '-d', 'raid5', '-m', 'raid1', ...devices]],
  mounts: ({ devices, path }) => [
    { path, mount: ['mount', '-t', 'btrfs', '-o', devices.map((it) => `device=${it}`).join(), devices[0], path] },
  ],
};

/** RAID 5 spreads the same files over all nine disks. */
function btrfsScrub(context: Context, rig: Rig): Promise<number> {
  return scoped(async () => {
    await rig.blank();
    const volume = new Volume(btrfsPool, {
      devices: rig.paths.slice(1),
      path: context.volume.path,
      shape: [],
      dozefsOptions: [],
    });
    await volume.format();
    await volume.mount();
    await fill({ ...context, volume }, rig);
    const scrub = (): Promise<string> => run(['btrfs', 'scrub', 'start', '-B', volume.path], { limitSeconds: 600 });
    return scrubRatio((files * fileBytes) / dataDisks, scrub);
  });
}

export const jobs = onOwnDisks('jobs', async (context) => {
  const rig = await Rig.up(context.scratch, dataDisks + maxParityDisks, diskBytes);
  const figures = [...(await measure(context, rig, 1)), ...(await measure(context, rig, 2))];
  if (!findProgram('mkfs.btrfs')) return figures;
  return [
    ...figures,
    fact("btrfs's RAID 5: a scrub, against reading one disk", await btrfsScrub(context, rig), 'times'),
  ];
});
