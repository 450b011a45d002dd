// The reader beside synced writers: alone first, then at each rate.
import { join } from 'node:path';
import { cost, rate, type Figure } from '../results.js';
import type { Tenants } from '../tasks/contention.js';
import { fio, fioMissing } from './fio.js';
import { inClient } from './in-client.js';
import { KiB, MiB, type Context, type Workload } from './workload.js';

/** Returns the tenants: by default, those of the Manylogs paper. */
export async function prepareContention(context: Context, tenants = 20, writeBytes = 4 * KiB): Promise<Tenants> {
  const made = { folder: context.volume.path, tenants, writeBytes };
  await fio(context, 'write', { filename: 'large', rw: 'write', bs: MiB, size: context.fileBytes, create_on_open: 1 });
  await inClient(context, 'makeTenants', made);
  return made;
}

export async function contend(context: Context, tenants: Tenants): Promise<Figure[]> {
  const { volume, seconds, syncRates } = context;
  const read = async (syncRate: number) => {
    await volume.remount();
    return inClient(context, 'readBesideSyncs', { ...tenants, large: join(volume.path, 'large'), syncRate, seconds });
  };
  const alone = (await read(0)).readSpeed;
  const figures = [rate('reader alone', alone, 'MB/s')];
  for (const syncRate of syncRates) {
    const seen = await read(syncRate);
    figures.push(
      rate(`reader at ${syncRate} IOPS`, seen.readSpeed, 'MB/s'),
      rate(`reader keeps at ${syncRate} IOPS`, (100 * seen.readSpeed) / alone, '%'),
      cost(`mean sync round at ${syncRate} IOPS`, seen.meanMs, 'ms'),
      rate(`syncs done at ${syncRate} IOPS`, seen.syncsPerSecond, 'IOPS'),
    );
  }
  return figures;
}

export const contention: Workload = {
  name: 'contention',
  unavailable: fioMissing,
  run: async (context) => contend(context, await prepareContention(context)),
};
