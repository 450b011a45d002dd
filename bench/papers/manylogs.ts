// Manylogs' figure 2 (a reader beside small syncs), its O_DUR experiment, and its shingled disk.
import { ext4 } from '../filesystems.js';
import { cost, ofRow, type Figure } from '../results.js';
import { Rig } from '../rig.js';
import { tenantPaths } from '../tasks/contention.js';
import { contend, prepareContention } from '../workloads/contention.js';
import { fio, writeInOrder } from '../workloads/fio.js';
import { command, onOwnDisks } from '../workloads/pools.js';
import { GiB, KiB, MiB, type Context } from '../workloads/workload.js';
import { trials, type Entrant } from './trial.js';

const diskBytes = 4 * GiB;
/** Puts the file that is read at the far end of the disk. */
const fillerBytes = 2304 * MiB;
const reading = { fileBytes: 768 * MiB, seconds: 4 };
const journalled: Entrant = { name: 'ext4', filesystem: ext4 };
const marked = 'dozefs, O_DUR';

async function farReader(
  given: Context,
  entrants: Entrant[],
  tenantCount?: number,
  writeBytes?: number,
): Promise<Figure[]> {
  const rig = await Rig.up(given.scratch, 1, diskBytes);
  return trials({ ...given, ...reading }, rig, entrants, async (context, name) => {
    const tenants = await rig.withoutDelays(async () => {
      await writeInOrder(context, fillerBytes);
      const made = await prepareContention(context, tenantCount, writeBytes);
      if (name === marked) await command('dur', ...tenantPaths(made));
      await context.volume.remount();
      return made;
    });
    return contend(context, tenants);
  });
}

const smallSyncs = onOwnDisks('paper-manylogs-2', (context) =>
  farReader({ ...context, syncRates: [40, 320] }, [
    { name: 'dozefs' },
    { name: 'dozefs, log_placement=first', options: ['log_placement=first'] },
    journalled,
  ]),
);

/** Four commit logs, whose writes are too large to be logged unasked. */
const commitLogs = onOwnDisks('paper-o-dur', (context) =>
  farReader(
    { ...context, syncRates: [16] },
    [{ name: marked }, { name: 'dozefs, unmarked' }, journalled],
    4,
    512 * KiB,
  ),
);

/** The paper replays server traces. Here reads and synced writes of 8 KiB take turns, all over the bare disk. */
const shingles = onOwnDisks('paper-smr', async (context) => {
  const rig = await Rig.up(context.scratch, 1, 64 * GiB);
  const job = {
    directory: '/',
    filename: rig.paths[0],
    allow_file_create: 0,
    rw: 'randrw',
    bs: 8 * KiB,
    direct: 1,
    fsync: 1,
    runtime: 8,
  };
  const figures: Figure[] = [];
  for (const [name, firmware] of [
    ['one log at the edge', 'shingled'],
    ['many logs', 'shingled, many logs'],
  ] as const) {
    rig.firmware = firmware;
    await rig.blank();
    const transfers = (): number => rig.counts[0].reads + rig.counts[0].writes;
    const before = transfers();
    const { seconds } = await fio(context, 'read', job);
    figures.push(...ofRow(name, [cost('mean latency', (1000 * seconds) / (transfers() - before), 'ms')]));
  }
  return figures;
});

export const manylogsWorkloads = [smallSyncs, commitLogs, shingles];
