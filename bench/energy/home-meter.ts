// Plays a home server's day, and says what its hard disks have used.

import { Clock, sleep } from '../../layout/base/host.js';
import { Figure, cost, fact, rate } from '../results.js';
import { homeDisks, HomeDay, dayMs, hourMs, type Event } from './home-day.js';
import { ModelledDisk, hardDisk, savingsMeter } from './modelled-disk.js';
import { diskBytes } from './replay.js';

/** Round figures for a helium drive of 20 TB. */
const modern = { onWatts: 5.5, standbyWatts: 1, spinUpJoules: 500 };

/** The parity disk is last. */
export const shelfOn = (clock: Clock): ModelledDisk[] =>
  Array.from({ length: homeDisks + 1 }, (_, nth) => new ModelledDisk(`disk${nth}`, diskBytes, hardDisk, clock));

/** Every disk is turning at its start. */
export async function live(
  { events }: HomeDay,
  disks: ModelledDisk[],
  clock: Clock,
  perform: (event: Event) => Promise<unknown>,
): Promise<Figure[]> {
  const [startMs, saved] = [clock.now(), savingsMeter(disks, clock)];
  const until = (atMs: number): Promise<void> => sleep(clock, Math.max(0, startMs + atMs - clock.now()));
  for (const event of events) await until(event.atMs).then(() => perform(event));
  await until(dayMs);
  const allMs = disks.length * (clock.now() - startMs);
  const restedMs = disks.reduce((sum, disk) => sum + disk.restedMs, 0);
  const spinUps = disks.reduce((sum, disk) => sum + disk.spinUps, 0);
  const savedJoules = (restedMs / 1000) * (modern.onWatts - modern.standbyWatts) - spinUps * modern.spinUpJoules;
  return [
    cost('spinning', (allMs - restedMs) / hourMs, 'h'),
    fact('spin-ups', spinUps, 'spin-ups'),
    rate('energy saved', saved(), '%'),
    rate('energy saved by drives of today', (100 * savedJoules) / ((allMs / 1000) * modern.onWatts), '%'),
  ];
}
