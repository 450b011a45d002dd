// Each paper's headline experiment, beside its baseline, on modelled disks. The power paper's sweep is in ../energy/.
import { makeHomeDay } from '../energy/home-day.js';
import { replayHomeDay } from '../energy/home-replay.js';
import { cost, ofRow, rate, type Figure } from '../results.js';
import { Rig } from '../rig.js';
import { inClient } from '../workloads/in-client.js';
import { onOwnDisks } from '../workloads/pools.js';
import { GiB, KiB, megabytesPerSecond } from '../workloads/workload.js';
import { geckoWorkloads } from './gecko.js';
import { manylogsWorkloads } from './manylogs.js';
import { shiftingWorkloads } from './shifting.js';

const [files, blocks] = [10_000, 20_000];

const units = onOwnDisks('paper-aru', async (context) => {
  const rig = await Rig.up(context.scratch, 1, 64 * GiB);
  const figures: Figure[] = [];
  for (const inUnits of [false, true]) {
    await rig.blank();
    const { create, remove, write, empty } = await inClient(context, 'unitPhases', {
      disk: rig.paths[0],
      inUnits,
      files,
      blocks,
    });
    figures.push(
      ...ofRow(inUnits ? 'dozefs, in open units' : 'dozefs', [
        rate('create 1 KB files', files / create, 'files/s'),
        rate('delete them', files / remove, 'files/s'),
        rate('write 78 MB', megabytesPerSecond(blocks * 4 * KiB, write), 'MB/s'),
        ...(empty ? [cost('an empty unit', 1e6 * empty, 'µs')] : []),
      ]),
    );
  }
  return figures;
});

const homeDay = onOwnDisks('paper-home-day', () => replayHomeDay(makeHomeDay(1)));

export const paperWorkloads = [...geckoWorkloads, ...shiftingWorkloads, ...manylogsWorkloads, units, homeDay];
