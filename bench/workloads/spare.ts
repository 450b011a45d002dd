// What the spare index costs and a meta device gains, and that ordinary work leaves the body asleep. Disks are modelled.
import { setTimeout as sleep } from 'node:timers/promises';
import { run, secondsOf } from '../children.js';
import { loopDevices } from '../devices.js';
import { cost } from '../results.js';
import { Rig } from '../rig.js';
import type { Volume } from '../volume.js';
import { inClient } from './in-client.js';
import { command, poolOn, statusOf, until } from './pools.js';
import { MiB, type Workload } from './workload.js';

const GiB = 1024 * MiB;
const changes = 1000;

const index: Workload = {
  name: 'spare-index',
  dozefsOnly: true,
  ownDisks: true,
  async run(context) {
    const { scaleFiles: files, limitSeconds } = context;
    const rig = await Rig.up(context.scratch, 2, 64 * GiB);
    const [ssd] = (await loopDevices(context.scratch, 1, 4 * GiB)).paths;
    const [plain, withMeta] = [poolOn(context, rig.paths), poolOn(context, [...rig.paths, ssd])];
    const folder = plain.path;
    const spareBytes = async (): Promise<number> => (
      await command('clean', folder),
      (await statusOf(plain)).spare!.writtenBytes
    );
    const share = await rig.withoutDelays(async () => {
      await plain.format();
      await plain.mount();
      await inClient(context, 'createFiles', { folder, from: 0, to: files });
      const before = await spareBytes();
      await inClient(context, 'changeFiles', { folder, files, count: changes });
      const written = (await spareBytes()) - before;
      const { links } = await statusOf(plain);
      await plain.unmount();
      return written / links.reduce((sum, link) => sum + link.indexBytes, 0);
    });
    const find = async (volume: Volume): Promise<number> => {
      await volume.mount();
      return secondsOf(() => run(['find', folder, '-size', '+1000G'], { limitSeconds }));
    };
    const plainSeconds = await find(plain);
    await rig.withoutDelays(() => command('disk', 'add', '--meta', folder, ssd).then(() => plain.unmount()));
    const metaSeconds = await find(withMeta);
    await withMeta.unmount();
    return [
      cost(`a refresh after ${changes} scattered changes, of the index with both its copies`, 100 * share, '%'),
      cost('cold find, modelled', plainSeconds, 's'),
      cost('cold find with a meta device, modelled', metaSeconds, 's'),
    ];
  },
};

const asleep: Workload = {
  name: 'spare-sleep',
  dozefsOnly: true,
  ownDisks: true,
  async run(context) {
    const rig = await Rig.up(context.scratch, 3, 256 * MiB);
    const volume = poolOn(context, rig.paths, [], ['idle=3']);
    const shell = (script: string) => run(['sh', '-ec', `cd "$0"; ${script}`, volume.path]);
    await rig.withoutDelays(async () => {
      await volume.format();
      await volume.mount();
      await shell('mkdir old; for n in $(seq 48); do head -c 10M /dev/urandom > old/$n; done');
    });
    await volume.remount();
    await until('the body to sleep', () => rig.counts.filter(({ standby }) => standby).length === 2);
    const spinUps = (): number => rig.counts.reduce((sum, disk) => sum + disk.spinUps, 0);
    const before = spinUps();
    await shell(`ls -lR; find; du; df .; stat old/1; mv old/2 moved; rm old/3 old/30; head -c 5M /dev/urandom > new; sync new
      echo more >> old/4; dd if=/dev/urandom of=old/5 bs=1000 seek=7 count=99 conv=notrunc,fsync`);
    await command('where', `${volume.path}/old/1`);
    const { checkpoints } = await statusOf(volume);
    await until('a checkpoint', async () => (await statusOf(volume)).checkpoints > checkpoints);
    // Past the first look at the spare's age.
    await sleep(20_000);
    const woken = spinUps() - before;
    await rig.withoutDelays(() => volume.unmount());
    if (woken > 0) throw new Error(`${woken} disks were woken`);
    return [cost('spin-ups, modelled', woken, 'spin-ups')];
  },
};

export const spareWorkloads = [index, asleep];
