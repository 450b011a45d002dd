// The home server's day on models: a union filesystem with parity, as Unraid is, and the best that anything could do.

import { Timer } from '../../layout/base/host.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { layoutDefaults } from '../../layout/format/options.js';
import { SimulatedHost } from '../../test/support/virtual-clock.js';
import { Figure } from '../results.js';
import { HomeDay, dayMs, homeDisks, type Event } from './home-day.js';
import { shelfOn, live } from './home-meter.js';

/** Each disk stops when it has been unused for so long. */
function timedShelf(idleMs: number) {
  const { clock } = new SimulatedHost(1);
  const disks = shelfOn(clock);
  const timers: (Timer | undefined)[] = [];
  const rewind = (nth: number): void => {
    timers[nth]?.cancel();
    timers[nth] = clock.after(idleMs, () => void disks[nth].standBy());
  };
  for (const nth of disks.keys()) rewind(nth);
  const touch = (nth: number): Promise<void> => (rewind(nth), disks[nth].read(0, Buffer.alloc(blockBytes)));
  const play = (day: HomeDay, perform: (event: Event) => Promise<unknown>): Promise<Figure[]> =>
    clock.run(live(day, disks, clock, perform), 2 * dayMs);
  return { touch, play };
}

/** The disks were filled evenly, whatever the sizes of the few files that stand for them here. */
const homesOf = ({ library }: HomeDay): Map<string, number> =>
  new Map(library.flat().map(({ path }, nth) => [path, nth % homeDisks]));

/**
 * Every name is in RAM, and all that is new goes to one disk. With a cache disk, mail, the database and the log stay there
 * for good, and the mover takes the rest when dozefs cleans.
 */
export function onUnion(day: HomeDay, hasCache: boolean): Promise<Figure[]> {
  const { touch, play } = timedShelf(1000 * layoutDefaults.idleSeconds);
  const homes = homesOf(day);
  const change = (nth: number): Promise<unknown> => Promise.all([touch(nth), touch(homeDisks)]);
  return play(day, async (event) => {
    if (!('file' in event)) return event.kind === 'clean' && hasCache && change(0);
    const home = homes.get(event.file.path);
    if (event.kind === 'read') return touch(home!);
    return (home !== undefined || !hasCache) && change(home ?? 0);
  });
}

/** A disk turns only while a film is read from it. */
export function atLimit(day: HomeDay): Promise<Figure[]> {
  const reads = day.events.filter(({ kind }) => kind === 'read');
  const { touch, play } = timedShelf(reads.length > 1 ? 2 * (reads[1].atMs - reads[0].atMs) : 0);
  const homes = homesOf(day);
  return play(day, async (event) => event.kind === 'read' && touch(homes.get(event.file.path)!));
}
