// A synthetic trace with the totals of Table 1 of the LFS power paper. bench/README.md argues for each assumption.
import { maxTransferBytes } from '../../journal/api/logical-disk.js';
import { Random } from '../../test/support/random.js';

export interface TraceShape {
  readonly accesses: number;
  readonly files: number;
  readonly meanAccessBytes: number;
  readonly writeShare: number;
  readonly zipfExponent: number;
  readonly seconds: number;
  readonly seed: number;
}

/** The paper gives the first three. */
export const paperShape: TraceShape = {
  accesses: 476_884,
  files: 23_125,
  meanAccessBytes: 4.22e9 / 476_884,
  writeShare: 0.01,
  zipfExponent: 1,
  seconds: 86_400,
  seed: 1,
};

export interface Access {
  readonly atMs: number;
  readonly file: number;
  readonly write: boolean;
}

export interface Trace {
  readonly shape: TraceShape;
  /** By file, most popular first. An access moves a whole file. */
  readonly sizes: readonly number[];
  /** By file: the share of the touched files that are younger. */
  readonly ageRanks: readonly number[];
  readonly accesses: readonly Access[];
}

/** Turns an age rank into an age: 0 is the newest data in the pool, and 1 the oldest. */
type Ageing = (rank: number) => number;

/** Leaves 0.72% of the touched files on the oldest 40% of the pool, which is what the paper's results imply. */
const steepDecay = 8.15;
const poolAgeDays = 365;

export const ageings = {
  'long-tail': (rank) => ((1 + poolAgeDays) ** rank - 1) / poolAgeDays,
  none: (rank) => rank,
  steep: (rank) => -Math.log(1 - rank * (1 - Math.exp(-steepDecay))) / steepDecay,
} satisfies Record<string, Ageing>;

export type AgeingName = keyof typeof ageings;

function zipfSampler(count: number, exponent: number, random: Random): () => number {
  let total = 0;
  const bounds = Array.from({ length: count }, (_, rank) => (total += (rank + 1) ** -exponent));
  return () => {
    const target = random.fraction() * total;
    let [low, high] = [0, count - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (bounds[middle] > target) high = middle;
      else low = middle + 1;
    }
    return low;
  };
}

const logNormal = (random: Random): number =>
  Math.exp(Math.sqrt(-2 * Math.log(1 - random.fraction())) * Math.cos(2 * Math.PI * random.fraction()));

export function makeTrace(shape: TraceShape): Trace {
  const random = new Random(shape.seed);
  const popular = zipfSampler(shape.files, shape.zipfExponent, random);
  // The table counts files touched, so each gets one access before the rest are drawn.
  const files = random.shuffled(Array.from({ length: shape.accesses }, (_, at) => (at < shape.files ? at : popular())));
  const timesMs = Float64Array.from(files, () => random.fraction() * shape.seconds * 1000).sort();
  const accesses = files.map((file, at) => ({ atMs: timesMs[at], file, write: random.chance(shape.writeShare) }));

  const weights = Array.from({ length: shape.files }, () => logNormal(random));
  const bytesPerWeight = (shape.meanAccessBytes * files.length) / files.reduce((sum, file) => sum + weights[file], 0);
  const sizes = weights.map((weight) => Math.min(maxTransferBytes, Math.ceil(weight * bytesPerWeight)));
  return { shape, sizes, accesses, ageRanks: sizes.map(() => random.fraction()) };
}
