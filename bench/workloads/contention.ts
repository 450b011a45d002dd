// The reader beside synced writers: alone first, then at each rate.
import { join } from 'node:path';
import { cost, rate, type Figure } from '../results.js';
import { fio, fioMissing } from './fio.js';
import { inClient } from './in-client.js';
import { MiB, type Workload } from './workload.js';

export const contention: Workload = {
  name: 'contention',
  unavailable: fioMissing,
  async run(context) {
    const { volume, seconds, fileBytes, syncRates } = context;
    const folder = volume.path;
    await fio(context, 'write', { filename: 'large', rw: 'write', bs: MiB, size: fileBytes, create_on_open: 1 });
    await inClient(context, 'makeTenants', { folder });
    const figures: Figure[] = [];
    for (const syncRate of [0, ...syncRates]) {
      await volume.remount();
      const seen = await inClient(context, 'readBesideSyncs', {
        folder,
        large: join(folder, 'large'),
        syncRate,
        seconds,
      });
      if (syncRate === 0) {
        figures.push(rate('reader alone', seen.readSpeed, 'MB/s'));
        continue;
      }
      figures.push(
        rate(`reader at ${syncRate} IOPS`, seen.readSpeed, 'MB/s'),
        cost(`mean sync round at ${syncRate} IOPS`, seen.meanMs, 'ms'),
        rate(`syncs done at ${syncRate} IOPS`, seen.syncsPerSecond, 'IOPS'),
      );
    }
    return figures;
  },
};
