// A home server's day: hourly scans, mail, a database, logs, a nightly ingest with cleaning, and three films. Sizes are scaled down.
import { Random } from '../../test/support/random.js';
import { KiB, MiB } from '../workloads/workload.js';

/** And one for parity. */
export const homeDisks = 6;
export const hourMs = 3_600_000;
export const dayMs = 24 * hourMs;
export const pieceBytes = 256 * KiB;
const filmMs = 2 * hourMs;
const filmHours = [14, 19.5, 21];
const oldFilesPerDisk = 60;
const nightlyFiles = 20;
const database = { path: '/apps/database', bytes: 8 * MiB };
const log = { path: '/apps/log', bytes: 0 };
const [insertEveryMs, logEveryMs] = [2000, 10_000];
const [pageBytes, lineBytes] = [4 * KiB, 200];

export interface HomeFile {
  readonly path: string;
  readonly bytes: number;
}

export type Event = { readonly atMs: number } & (
  | { readonly kind: 'scan' | 'clean' }
  | { readonly kind: 'write' | 'delete'; readonly file: HomeFile }
  | { readonly kind: 'insert' | 'append'; readonly file: HomeFile; readonly offset: number; readonly bytes: number }
  | { readonly kind: 'read'; readonly file: HomeFile; readonly offset: number }
);

export interface HomeDay {
  /** What was stored before, oldest first, in one batch for each disk's worth. */
  readonly library: readonly HomeFile[][];
  /** What programs keep open. */
  readonly live: readonly HomeFile[];
  readonly events: readonly Event[];
}

/** A film must be far larger than what is read ahead, or its disk could sleep through it. */
export function makeHomeDay(seed: number, filmBytes = 256 * MiB): HomeDay {
  const random = new Random(seed);
  const library = Array.from({ length: homeDisks }, (_, age) =>
    Array.from({ length: oldFilesPerDisk }, (_, nth) => ({ path: `/media/${age}-${nth}`, bytes: filmBytes / 256 })),
  );
  const old = random.shuffled(library.flat());
  const films = filmHours.map((_, nth) => ({ path: `/media/film-${nth}`, bytes: filmBytes }));
  // Each lies on a body disk of its own, which is the worst case.
  for (const [nth, film] of films.entries()) library[nth].push(film);
  const spread = (count: number, fromMs: number, ms: number): number[] =>
    Array.from({ length: count }, (_, nth) => fromMs + (nth * ms) / count);
  const events: Event[] = [
    ...spread(24, hourMs / 2, dayMs).map((atMs) => ({ atMs, kind: 'scan' as const })),
    ...spread(288, 0, dayMs).map((atMs, nth) => ({
      atMs,
      kind: 'write' as const,
      file: { path: `/mail/${nth}`, bytes: 8 * KiB },
    })),
    // A page is read, written and synced.
    ...spread(dayMs / insertEveryMs, 0, dayMs).map((atMs) => ({
      atMs,
      kind: 'insert' as const,
      file: database,
      offset: random.below(database.bytes / pageBytes) * pageBytes,
      bytes: pageBytes,
    })),
    ...spread(dayMs / logEveryMs, 0, dayMs).map((atMs, nth) => ({
      atMs,
      kind: 'append' as const,
      file: log,
      offset: nth * lineBytes,
      bytes: lineBytes,
    })),
    ...spread(nightlyFiles, 2 * hourMs, hourMs / 2).flatMap((atMs, nth) => [
      { atMs, kind: 'write' as const, file: { path: `/media/new-${nth}`, bytes: filmBytes / 32 } },
      ...old.splice(0, 3).map((file) => ({ atMs, kind: 'delete' as const, file })),
    ]),
    { atMs: 2.6 * hourMs, kind: 'clean' },
    ...films.flatMap((file, film) =>
      spread(filmBytes / pieceBytes, filmHours[film] * hourMs, filmMs).map((atMs, nth) => ({
        atMs,
        kind: 'read' as const,
        file,
        offset: nth * pieceBytes,
      })),
    ),
  ];
  return { library, live: [database, log], events: events.sort((a, b) => a.atMs - b.atMs) };
}
