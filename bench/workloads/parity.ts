// What parity costs on four modelled data disks, in a new pool and once two of them are full.
import { run, secondsOf } from '../children.js';
import { scoped } from '../cleanup.js';
import { cost, fact, rate } from '../results.js';
import { Rig } from '../rig.js';
import { varmail } from './filebench.js';
import { fio, fioMissing } from './fio.js';
import { command, poolOn, statusOf, until } from './pools.js';
import { megabytesPerSecond, MiB, type Context, type Workload } from './workload.js';

const dataDisks = 4;
/** The rig keeps all that is written in RAM. */
const diskBytes = 2048 * MiB;
const streamBytes = 1024 * MiB;

async function stream(context: Context, filename: string, size: number): Promise<number> {
  const job = { filename, rw: 'write', bs: MiB, size, end_fsync: 1, create_on_open: 1 };
  const { bytes, seconds } = await fio(context, 'write', job);
  return megabytesPerSecond(bytes, seconds);
}

function measure(given: Context, rig: Rig, hasParity: boolean) {
  return scoped(async () => {
    await rig.blank();
    const disks = rig.paths.slice(hasParity ? 0 : 1);
    const volume = poolOn(given, disks, hasParity ? ['--parity'] : [], ['idle=3']);
    const context = { ...given, volume };
    await volume.format();
    await volume.mount();
    const fresh = await stream(context, 'first', streamBytes);
    await rig.withoutDelays(async () => {
      const isFull = async (): Promise<boolean> => (await statusOf(volume)).links[2].role === 'head';
      for (let nth = 0; !(await isFull()); nth++) await stream(context, `filler${nth}`, 128 * MiB);
      await command('clean', volume.path);
    });
    await until('the body to sleep', () => rig.counts.filter(({ standby }) => standby).length === dataDisks - 1);
    const spinUps = (): number => rig.counts.reduce((sum, disk) => sum + disk.spinUps, 0);
    rig.reserve(3 * streamBytes);
    const before = spinUps();
    const aged = await stream(context, 'last', streamBytes);
    const [{ value: mail }] = await varmail.run(context);
    const woken = spinUps() - before;
    if (woken > 0) throw new Error(`${woken} disks were woken`);
    await rig.withoutDelays(() => volume.unmount());
    return { fresh, aged, mail, woken };
  });
}

/** Of the first data disk, which is full. The time includes reading the new disk back. */
function rebuild(context: Context, rig: Rig) {
  return scoped(async () => {
    const volume = poolOn(context, rig.paths.toSpliced(1, 1), [], ['degraded']);
    await rig.renew(1);
    await rig.withoutDelays(() => volume.mount());
    const { liveBytes } = (await statusOf(volume)).links[0];
    const beganMs = performance.now();
    let isDone = false;
    const all = secondsOf(() => command('disk', 'replace', volume.path, rig.paths[1]).finally(() => (isDone = true)));
    all.catch(() => {});
    await until('the rebuild', async () => isDone || (await statusOf(volume)).parity?.state === 'complete');
    const protectedSeconds = (performance.now() - beganMs) / 1000;
    const rates = [protectedSeconds, await all].map((seconds) => megabytesPerSecond(liveBytes, seconds));
    await rig.withoutDelays(() =>
      run(['sh', '-c', 'cat "$0"/first > /dev/null', volume.path]).then(() => volume.unmount()),
    );
    return rates;
  });
}

export const parity: Workload = {
  name: 'parity',
  dozefsOnly: true,
  ownDisks: true,
  unavailable: () => fioMissing() ?? varmail.unavailable?.(),
  async run(context) {
    const rig = await Rig.up(context.scratch, dataDisks + 1, diskBytes);
    const plain = await measure(context, rig, false);
    const { fresh, aged, mail, woken } = await measure(context, rig, true);
    const [rebuilt, verified] = await rebuild(context, rig);
    return [
      rate('stream into a new pool, modelled', fresh, 'MB/s'),
      rate('stream with two disks full, modelled', aged, 'MB/s'),
      fact('the same without parity, modelled', plain.aged, 'MB/s'),
      rate('varmail, modelled', mail, 'ops/s'),
      rate('varmail, of its rate without parity', (100 * mail) / plain.mail, '%'),
      cost('spin-ups of other disks', woken, 'spin-ups'),
      rate('rebuild until the pool is protected again, modelled', rebuilt, 'MB/s'),
      rate('rebuild and reading back, modelled', verified, 'MB/s'),
    ];
  },
};
