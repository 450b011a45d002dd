// varmail and a stream on modelled disks with parity behind a landing device, against that device alone.

import { scoped } from '../cleanup.js';
import { loopDevices } from '../devices.js';
import { rate, cost } from '../results.js';
import { Rig } from '../rig.js';
import { Volume } from '../volume.js';
import { varmail } from './filebench.js';
import { fioMissing, fio } from './fio.js';
import { statusOf, poolOn, until, command } from './pools.js';
import { MiB, Workload, GiB, megabytesPerSecond } from './workload.js';

const hardDisks = 4;
const streamBytes = 1024 * MiB;

async function ssdBytesPerByte(volume: Volume, work: () => Promise<unknown>): Promise<number> {
  const counts = async (): Promise<number[]> => {
    const { disks, acceptedBytes } = await statusOf(volume);
    return [disks.find(({ role }) => role === 'landing')!.writtenBytes, acceptedBytes];
  };
  const before = await counts();
  await work();
  const after = await counts();
  return (after[0] - before[0]) / (after[1] - before[1]);
}

export const landing: Workload = {
  name: 'landing',
  dozefsOnly: true,
  ownDisks: true,
  unavailable: () => fioMissing() ?? varmail.unavailable?.(),
  async run(context) {
    const rig = await Rig.up(context.scratch, hardDisks, 16 * GiB);
    const ssd = await loopDevices(context.scratch, 1, 16 * GiB);
    const mailOn = async (volume: Volume): Promise<number> => (await varmail.run({ ...context, volume }))[0].value;

    const alone = await scoped(async () => {
      const volume = poolOn(context, ssd.paths);
      await volume.format();
      await volume.mount();
      return mailOn(volume).finally(() => volume.unmount());
    });

    await ssd.blank();
    const volume = poolOn(context, [...ssd.paths, ...rig.paths], ['--landing', '--parity'], ['idle=3']);
    await volume.format();
    await volume.mount();
    await until('the hard disks to sleep', () => rig.counts.every(({ standby }) => standby));
    let landed = 0;
    const ofMail = await ssdBytesPerByte(volume, async () => (landed = await mailOn(volume)));
    const job = { filename: 'film', rw: 'write', bs: MiB, size: streamBytes, end_fsync: 1, create_on_open: 1 };
    const ofStream = await ssdBytesPerByte(volume, () => fio({ ...context, volume }, 'write', job));
    const spinUps = rig.counts.reduce((sum, disk) => sum + disk.spinUps, 0);
    const { onlyBytes } = (await statusOf(volume)).landing!;
    const beganMs = performance.now();
    let isDone = false;
    const cleaning = command('clean', volume.path).finally(() => (isDone = true));
    cleaning.catch(() => {});
    await until('the move', async () => isDone || (await statusOf(volume)).landing!.moves > 0);
    const seconds = (performance.now() - beganMs) / 1000;
    await rig.withoutDelays(() => cleaning.then(() => volume.unmount()));
    return [
      rate('varmail', landed, 'ops/s'),
      rate('of its rate on the SSD alone', (100 * landed) / alone, '%'),
      cost('spin-ups, modelled', spinUps, 'spin-ups'),
      cost('written to the SSD for each byte of mail', ofMail, 'bytes'),
      cost('the same for a stream', ofStream, 'bytes'),
      rate('emptying it, with the spin-up, modelled', megabytesPerSecond(onlyBytes, seconds), 'MB/s'),
    ];
  },
};
