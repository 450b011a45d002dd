// Gecko's figure 2 (a random writer ruins an array) and its figures 5 and 6 (cleaning beside writers).
import { basename } from 'node:path';
import { ofRow, rate, type Figure } from '../results.js';
import { Rig } from '../rig.js';
import { fio, speedOf, type Job } from '../workloads/fio.js';
import { onOwnDisks } from '../workloads/pools.js';
import { cleaning } from '../workloads/upkeep.js';
import { GiB, KiB, type Context } from '../workloads/workload.js';
import { trials } from './trial.js';

const streams = 4;
const seconds = 4;
const shareBytes = 2 * GiB;

/** `placeOf` gives each writer a stretch of its own. */
async function writers(context: Context, placeOf: (nth: number) => Job): Promise<Figure[]> {
  const job = (nth: number, rw: string, bs: number): Job => ({
    name: `writer${nth}`,
    rw,
    bs,
    size: shareBytes,
    direct: 1,
    runtime: seconds,
    end_fsync: 1,
    ...placeOf(nth),
  });
  const inOrder = (first: number): Job[] =>
    Array.from({ length: streams }, (_, nth) => job(first + nth, 'write', 256 * KiB));
  return [
    rate('four streams', speedOf(await fio(context, 'write', ...inOrder(0))), 'MB/s'),
    rate(
      'with a random writer',
      speedOf(await fio(context, 'write', ...inOrder(streams), job(2 * streams, 'randwrite', 4 * KiB))),
      'MB/s',
    ),
  ];
}

const contention = onOwnDisks('paper-gecko-2', async (context) => {
  const rig = await Rig.up(context.scratch, 2, (2 * streams + 2) * shareBytes);
  await rig.blank();
  // Writes that take turns between the bare disks are what RAID-0 would send them.
  const array = {
    directory: '/dev',
    filename: rig.paths.map((path) => basename(path)).join(':'),
    allow_file_create: 0,
    file_service_type: 'roundrobin',
  };
  const inPlace = await writers(context, (nth) => ({ ...array, offset: nth * shareBytes }));
  const logged = await trials(context, rig, [{ name: 'dozefs', shape: ['--stripe', '2'] }], (own) =>
    writers(own, () => ({ create_on_open: 1 })),
  );
  return [...ofRow('RAID-0, in place', inPlace), ...logged];
});

const cleaners = onOwnDisks('paper-gecko-5-6', async (context) => [
  ...ofRow('one log over RAID-0', await cleaning(context, { shape: ['--stripe', '2'] })),
  ...ofRow('dozefs, cleaner=head', await cleaning(context, { options: ['cleaner=head'] })),
  ...ofRow('dozefs', await cleaning(context)),
]);

export const geckoWorkloads = [contention, cleaners];
