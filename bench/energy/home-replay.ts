// The home server's day on the real engine, and on a model of a union filesystem under an idle timer.
import { OpenPool } from '../../fs/library/pool.js';
import { formatPool } from '../../journal/mkfs.js';
import { sleep, type Clock, type Timer } from '../../layout/base/host.js';
import { blockBytes, type Disk } from '../../layout/disk/disk.js';
import { layoutDefaults } from '../../layout/format/options.js';
import { SimulatedHost } from '../../test/support/virtual-clock.js';
import { fact, ofRow, rate, type Figure } from '../results.js';
import { dayMs, homeDisks, pieceBytes, type Event, type HomeDay, type HomeFile } from './home-day.js';
import { hardDisk, ModelledDisk, savingsMeter, watts } from './modelled-disk.js';
import { diskBytes, mount, owner } from './replay.js';

/** What stopping all disks but one for the whole day would save. */
const limitPercent = (100 * (1 - watts.standby / watts.on) * (homeDisks - 1)) / homeDisks;

const shelfOn = (clock: Clock): ModelledDisk[] =>
  Array.from({ length: homeDisks }, (_, nth) => new ModelledDisk(`disk${nth}`, diskBytes, hardDisk, clock));

/** Every disk is turning at its start. */
async function live(
  { events }: HomeDay,
  disks: ModelledDisk[],
  clock: Clock,
  perform: (event: Event) => Promise<unknown>,
): Promise<Figure[]> {
  const [startMs, saved] = [clock.now(), savingsMeter(disks, clock)];
  const until = (atMs: number): Promise<void> => sleep(clock, Math.max(0, startMs + atMs - clock.now()));
  for (const event of events) await until(event.atMs).then(() => perform(event));
  await until(dayMs);
  return [
    rate('energy saved', saved(), '%'),
    rate('of the limit', (100 * saved()) / limitPercent, '%'),
    fact(
      'spin-ups',
      disks.reduce((sum, disk) => sum + disk.spinUps, 0),
      'spin-ups',
    ),
  ];
}

function onDozefs(day: HomeDay): Promise<Figure[]> {
  const host = new SimulatedHost(1);
  const disks = shelfOn(host.clock);
  const store = (pool: OpenPool, { path, bytes }: HomeFile): Promise<void> =>
    pool.writeFile(path, Buffer.alloc(bytes, path), { flush: true });
  async function open(idleSeconds: number) {
    const { journal, files } = await mount(
      disks,
      { idleSeconds, standby: (disk: Disk) => (disk as ModelledDisk).standBy() },
      host,
    );
    return { journal, pool: new OpenPool(files, owner, () => files.close().then(() => journal.admin.close())) };
  }
  async function fill(): Promise<void> {
    await formatPool(disks, {}, host);
    const { journal, pool } = await open(0);
    const { chain, rotation } = journal.engine;
    for (const folder of ['/media', '/mail']) await pool.mkdir(folder);
    for (const [nth, link] of chain.links.entries()) {
      if (link !== chain.head) await rotation.moveTo(link);
      await rotation.follow(() => true);
      for (const file of day.library[nth]) await store(pool, file);
    }
    await pool.close();
  }
  async function play(): Promise<Figure[]> {
    const { journal, pool } = await open(layoutDefaults.idleSeconds);
    const figures = await live(day, disks, host.clock, async (event) => {
      switch (event.kind) {
        case 'scan':
          for (const name of await pool.readdir('/media')) await pool.stat(`/media/${name}`);
          return;
        case 'clean':
          await journal.admin.clean(false, () => {});
          if (journal.admin.status().cleaner.cleanedBytes === 0) throw new Error('the cleaner had nothing to do');
          return;
        case 'write':
          return store(pool, event.file);
        case 'delete':
          return pool.unlink(event.file.path);
        case 'read': {
          const file = await pool.open(event.file.path);
          await file.read(Buffer.alloc(pieceBytes), event.offset).finally(() => file.close());
        }
      }
    });
    if (host.warnings.length > 0) throw new Error(host.warnings[0]);
    return figures;
  }
  return host.clock.run(fill().then(play), 2 * dayMs);
}

/** A new file goes to the emptiest disk, and mail stays on one. Each disk holds the names of its own files. */
function onUnion(day: HomeDay, scansAreCached: boolean): Promise<Figure[]> {
  const { clock } = new SimulatedHost(1);
  const disks = shelfOn(clock);
  const used = disks.map(() => 0);
  const homes = new Map<string, number>();
  const timers: (Timer | undefined)[] = [];
  const place = ({ path, bytes }: HomeFile): void => {
    const home = path.startsWith('/mail') ? 0 : used.indexOf(Math.min(...used));
    homes.set(path, home);
    used[home] += bytes;
  };
  const rewind = (nth: number): void => {
    timers[nth]?.cancel();
    timers[nth] = clock.after(1000 * layoutDefaults.idleSeconds, () => void disks[nth].standBy());
  };
  const touch = (nth: number): Promise<void> => (rewind(nth), disks[nth].read(0, Buffer.alloc(blockBytes)));
  // The disks were filled evenly, whatever the sizes of the few files that stand for them here.
  for (const [nth, file] of day.library.flat().entries()) homes.set(file.path, nth % homeDisks);
  for (const nth of disks.keys()) rewind(nth);
  const perform = async (event: Event): Promise<void> => {
    if (event.kind === 'write') place(event.file);
    if ('file' in event) await touch(homes.get(event.file.path)!);
    else if (event.kind === 'scan' && !scansAreCached) await Promise.all(disks.map((_, nth) => touch(nth)));
  };
  return clock.run(live(day, disks, clock, perform), 2 * dayMs);
}

export const replayHomeDay = async (day: HomeDay): Promise<Figure[]> => [
  ...ofRow('dozefs', await onDozefs(day)),
  ...ofRow('union, scans from RAM', await onUnion(day, true)),
  ...ofRow('union, scans from disk', await onUnion(day, false)),
];
