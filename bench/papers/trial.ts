// What the papers' experiments share: one filesystem on fresh modelled disks, as one row of a table.
import { scoped } from '../cleanup.js';
import { dozefs, type Filesystem } from '../filesystems.js';
import { ofRow, type Figure } from '../results.js';
import type { Rig } from '../rig.js';
import { Volume } from '../volume.js';
import type { Setup } from '../workloads/pools.js';
import type { Context } from '../workloads/workload.js';

export interface Entrant extends Setup {
  readonly name: string;
  readonly filesystem?: Filesystem;
}

export async function trials(
  given: Context,
  rig: Rig,
  entrants: readonly Entrant[],
  measure: (context: Context, name: string) => Promise<Figure[]>,
): Promise<Figure[]> {
  const figures: Figure[] = [];
  for (const { name, filesystem = dozefs, shape = [], options = [] } of entrants) {
    await scoped(async () => {
      const volume = new Volume(filesystem, {
        devices: rig.paths,
        path: given.volume.path,
        shape,
        dozefsOptions: [...given.dozefsOptions, ...options],
      });
      await rig.blank();
      await rig.withoutDelays(() => volume.format().then(() => volume.mount()));
      figures.push(...ofRow(name, await measure({ ...given, volume }, name)));
      await rig.withoutDelays(() => volume.unmount());
    });
  }
  return figures;
}
