// What one and two parity disks cost on four modelled data disks, in a new pool and once two of them are full.
import { maxParityDisks } from '../../layout/members/margin.js';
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
const diskBytes = 1024 * MiB;
const streamBytes = 512 * MiB;

async function stream(context: Context, filename: string, size: number): Promise<number> {
  const job = { filename, rw: 'write', bs: MiB, size, end_fsync: 1, create_on_open: 1 };
  const { bytes, seconds } = await fio(context, 'write', job);
  return megabytesPerSecond(bytes, seconds);
}

function measure(given: Context, rig: Rig, parities: number) {
  return scoped(async () => {
    await rig.blank();
    const disks = rig.paths.slice(maxParityDisks - parities);
    const volume = poolOn(given, disks, Array<string>(parities).fill('--parity'), ['idle=3']);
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
    rig.reserve((2 + parities) * streamBytes);
    const before = spinUps();
    const aged = await stream(context, 'last', streamBytes);
    const [{ value: mail }] = await varmail.run(context);
    const woken = spinUps() - before;
    if (woken > 0) throw new Error(`${woken} disks were woken`);
    await rig.withoutDelays(() => volume.unmount());
    return { fresh, aged, mail, woken };
  });
}

/** Of the first data disks, which are full. The time includes reading the new disks back. */
function rebuild(context: Context, rig: Rig, parities: number) {
  return scoped(async () => {
    const lost = rig.paths.slice(maxParityDisks, maxParityDisks + parities);
    const left = rig.paths.slice(maxParityDisks - parities).filter((path) => !lost.includes(path));
    const volume = poolOn(context, left, [], ['degraded']);
    for (const path of lost) await rig.renew(rig.paths.indexOf(path));
    await rig.withoutDelays(() => volume.mount());
    const { liveBytes } = (await statusOf(volume)).links[0];
    const beganMs = performance.now();
    let isDone = false;
    const all = secondsOf(() =>
      command('disk', 'replace', volume.path, 'missing', ...lost).finally(() => (isDone = true)),
    );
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
    const rig = await Rig.up(context.scratch, dataDisks + maxParityDisks, diskBytes);
    const plain = await measure(context, rig, 0);
    const one = await measure(context, rig, 1);
    const [rebuilt, verified] = await rebuild(context, rig, 1);
    const two = await measure(context, rig, 2);
    const [bothRebuilt] = await rebuild(context, rig, 2);
    return [
      rate('stream into a new pool, modelled', one.fresh, 'MB/s'),
      rate('stream with two disks full, modelled', one.aged, 'MB/s'),
      fact('the same without parity, modelled', plain.aged, 'MB/s'),
      rate('varmail, modelled', one.mail, 'ops/s'),
      rate('varmail, of its rate without parity', (100 * one.mail) / plain.mail, '%'),
      cost('spin-ups of other disks', one.woken + two.woken, 'spin-ups'),
      rate('rebuild until the pool is protected again, modelled', rebuilt, 'MB/s'),
      rate('rebuild and reading back, modelled', verified, 'MB/s'),
      rate('two parities: stream into a new pool, of the rate with one', (100 * two.fresh) / one.fresh, '%'),
      rate('two parities: stream with two disks full, of the rate with one', (100 * two.aged) / one.aged, '%'),
      rate('two parities: varmail, of the rate with one', (100 * two.mail) / one.mail, '%'),
      rate('two parities: each of two disks, rebuilt together, modelled', bothRebuilt, 'MB/s'),
    ];
  },
};
