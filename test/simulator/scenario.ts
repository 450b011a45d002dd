// All that a seed decides before the run starts. Sizes are tiny, so that what is rare on real disks happens often.
import type { JournalOptions } from '../../journal/api/options.js';
import { minuteOfDay } from '../../journal/space/log-policy.js';
import type { FormatOptions } from '../../layout/format/options.js';
import type { Random } from '../support/random.js';
import { sealedFormat, testKey } from '../support/sealed.js';
import { KiB, MiB } from '../support/simulated-pool.js';
import { VirtualClock } from '../support/virtual-clock.js';
import { Focus } from './focus.js';

/**
 * - `short`: a few operations, crashed at every write and flush.
 * - `names`: many long names and xattrs, for a deep index.
 * - `bulk`: enough data for the cleaner to run and the head to move.
 * - `full`: the same on a pool that is kept nearly full.
 * - `crowded`: a full pool with a large index, and small writes all over it.
 * - `indexed`: a pool filled with an index as large as its data, and then overwritten at random.
 */
export type Profile = 'short' | 'mixed' | 'names' | 'bulk' | 'full' | 'crowded' | 'indexed';

/**
 * - `member`: one disk of each mirror, or one for each parity disk, suffers every fault, and no caller may notice.
 * - `writes`, `reads`: calls fail on any disk. Callers may get errors, but lose nothing acknowledged.
 */
export type Trouble = 'none' | 'member' | 'writes' | 'reads';

export interface Scenario {
  readonly profile: Profile;
  readonly trouble: Trouble;
  readonly sizes: number[];
  readonly helpers: { meta?: number; parity?: number; secondParity?: number; landing?: number; secondLanding?: number };
  readonly format: FormatOptions;
  readonly options: Partial<JournalOptions>;
  readonly hasFlash: boolean;
  /** The clients also use snapshots, volumes, clones, quotas and streams. */
  readonly hasHistory: boolean;
  readonly clients: number;
  readonly administers: boolean;
  readonly mounts: number;
  readonly operationsPerMount: number;
  /** The chance that a write or flush is followed by a crash, on a copy of the disks. */
  readonly crashChance: number;
}

/** What a run counts of it. */
export const traitsOf = ({ profile, trouble, format, helpers, hasHistory }: Scenario): string[] => [
  ...(hasHistory ? ['snapshots'] : []),
  ...(format.key ? ['encryption'] : []),
  ...(helpers.landing ? [helpers.secondLanding ? 'a mirrored landing link' : 'a lone landing link'] : []),
  `profile ${profile}`,
  `trouble ${trouble}`,
  `redundancy ${helpers.secondParity ? 'two parity disks' : helpers.parity ? 'parity' : format.mirror ? 'mirrors' : 'none'}`,
];

export const drawDiskBytes = (random: Random): number => random.pick([16, 16, 17, 20, 24]) * MiB;

/** Open from the start, soon, or not for hours, whatever the time zone. */
function drawWindow(random: Random) {
  const minute = minuteOfDay(new VirtualClock().wallMs()) + random.pick([0, 2, 1200]);
  return { fromMinute: minute % 1440, toMinute: (minute + 120) % 1440 };
}

/** A large index that is checkpointed every few entries is written a hundred times over, and each crash of it is slow to check. */
function crashChanceOf(profile: Profile, checkpointEntries: number): number {
  const chances = { short: 1, mixed: 0.05, names: 0.03, bulk: 0.015, full: 0.01, crowded: 0.005, indexed: 0.003 };
  return chances[profile] * (profile === 'indexed' ? Math.min(1, checkpointEntries / 256) : 1);
}

export function drawScenario(random: Random, focus: Focus = {}): Scenario {
  const { parity: leastParities = 0 } = focus;
  const profile = random.chance(0.6)
    ? 'short'
    : random.pick<Profile>(['mixed', 'names', 'bulk', 'bulk', 'full', 'crowded', 'indexed']);
  const parity = random.chance(leastParities > 0 ? 1 : 0.35);
  const mirror = !parity && random.chance(0.35);
  const stripe = random.chance(0.15) ? 2 : 1;
  const disksPerLink = stripe * (mirror ? 2 : 1);
  const links = random.pick(stripe > 1 || ['full', 'crowded', 'indexed'].includes(profile) ? [1, 2] : [1, 2, 2, 3]);
  const sizes = Array.from({ length: links * disksPerLink }, () => drawDiskBytes(random));
  const logBytes = random.pick([256, 256, 512, 1024]) * KiB;
  const drawn = {
    profile,
    trouble:
      (mirror || parity) && random.chance(mirror ? 0.6 : 0.4)
        ? 'member'
        : random.chance(0.2)
          ? random.pick(['writes', 'reads'])
          : 'none',
    sizes,
    helpers: { ...(random.chance(0.2) && { meta: 16 * MiB }), ...(parity && { parity: Math.max(...sizes) }) },
    format: {
      mirror,
      stripe,
      ...(random.chance(0.8) && { logBytes, groupBytes: logBytes * random.pick([5, 10, 20]) }),
    },
    options: {
      cacheBytes: random.pick([256 * KiB, MiB, 4 * MiB]),
      bufferBytes: random.pick([2 * MiB, 2 * MiB, 8 * MiB]),
      checkpointEntries: random.pick([16, 64, 512, 65536]),
      loggedWriteBytes: random.pick([4 * KiB, 32 * KiB, 256 * KiB]),
      commitSeconds: random.pick([1, 5]),
      idleSeconds: random.pick([0, 2, 30]),
      headIdleSeconds: random.pick([0, 0, 20]),
      maxAwakePercent: random.pick([100, 100, 50]),
      ...(random.chance(0.2) && { drainAt: drawWindow(random) }),
      ...(random.chance(0.2) && { anchoredIndexSegments: random.pick([0, 3]) }),
      spare: random.chance(0.9),
      spareAgeSeconds: random.pick([0, 60, 86_400]),
      discard: random.chance(0.5),
      spinUpsPerDay: 100_000,
      policy: random.pick(['power', 'shift']),
      sort: random.pick(['basic', 'enhanced', 'enhanced', 'never']),
      shiftBytes: random.pick([MiB, 4 * MiB]),
      ...(random.chance(0.5) && { cleaner: random.pick(['head', 'body']) }),
    },
    hasFlash: random.chance(0.2),
    clients: random.between(1, 5),
    administers: random.chance(0.5),
    mounts: random.between(1, 4),
    operationsPerMount:
      random.between(10, 60) * { short: 1, mixed: 7, names: 7, bulk: 7, full: 7, crowded: 15, indexed: 1 }[profile],
  } satisfies Partial<Scenario>;
  const hasSecond = parity && random.chance(leastParities > 1 ? 1 : 0.5);
  // These take nothing from the draw, so the other seeds go on reaching the states that they are known for.
  const hasHistory = focus.snapshots === true || (drawn.operationsPerMount + drawn.clients) % 3 === 0;
  const hasLanding = focus.landing === true || (drawn.operationsPerMount + drawn.clients) % 4 === 1;
  const isSealed = focus.encrypted === true || (drawn.operationsPerMount + drawn.clients) % 5 === 2;
  const isEager = drawn.mounts % 2 === 0;
  // A larger one may have larger units.
  const helpers = {
    ...(hasLanding && { landing: drawDiskBytes(random) }),
    ...(hasLanding && random.chance(0.5) && { secondLanding: drawDiskBytes(random) }),
    ...drawn.helpers,
    ...(hasSecond && { secondParity: Math.max(...sizes) * random.pick([1, 1, 1.5, 36]) }),
  };
  const format = { ...drawn.format, pagedMap: sizes[0] !== 16 * MiB, ...(isSealed && sealedFormat) };
  return {
    ...drawn,
    hasHistory,
    format,
    options: { ...drawn.options, ...(isSealed && { key: testKey }), ...(isEager && { fillsGaps: 'always' }) },
    helpers,
    crashChance: crashChanceOf(profile, drawn.options.checkpointEntries),
  };
}
