// Workload Shifting's figure 11 (sorting beside synced writes), and a torrent's file that is sorted unasked.
import { setTimeout as sleep } from 'node:timers/promises';
import { fact, ofRow, rate } from '../results.js';
import { Rig } from '../rig.js';
import { fio, speedOf } from '../workloads/fio.js';
import { onOwnDisks } from '../workloads/pools.js';
import { sorting } from '../workloads/upkeep.js';
import { GiB, KiB, MiB } from '../workloads/workload.js';
import { trials } from './trial.js';

const idleMs = 60_000;
const torrent = { name: 'torrent', size: GiB };

const shifting = onOwnDisks('paper-shifting-11', async (context) => [
  ...ofRow('one log over RAID-0', await sorting(context, { shape: ['--stripe', '4'] })),
  ...ofRow('dozefs', await sorting(context)),
]);

const idleSorting = onOwnDisks('paper-torrent', async (given) => {
  const rig = await Rig.up(given.scratch, 1, 64 * GiB);
  await rig.blank();
  const bare = {
    directory: '/',
    filename: rig.paths[0],
    allow_file_create: 0,
    ioengine: 'libaio',
    iodepth: 4,
    direct: 1,
  };
  const diskRate = speedOf(await fio(given, 'read', { ...bare, rw: 'read', bs: MiB, size: 512 * MiB }));
  return trials(given, rig, [{ name: 'dozefs' }], async (context) => {
    const share = async (): Promise<number> => {
      await context.volume.remount();
      return (
        (100 * speedOf(await fio(context, 'read', { ...torrent, rw: 'read', bs: MiB, allow_file_create: 0 }))) /
        diskRate
      );
    };
    await fio(context, 'write', { ...torrent, rw: 'randwrite', bs: 256 * KiB, end_fsync: 1 });
    const atOnce = await share();
    await sleep(idleMs);
    return [
      fact('the bare disk', diskRate, 'MB/s'),
      fact('read at once', atOnce, '%'),
      rate('read after an idle minute', await share(), '%'),
    ];
  });
});

export const shiftingWorkloads = [shifting, idleSorting];
