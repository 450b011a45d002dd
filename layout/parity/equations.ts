// The algebra of parity, as pure functions. Bytes are elements of GF(2^8), in which a sum is an XOR.
import { assert } from '../base/errors.js';
import { maxDisks } from '../format/geometry.js';
import { linkNumberOfKey } from '../pool/column.js';

const [powers, logarithms] = [new Uint8Array(255), new Uint8Array(256)];
for (let nth = 0, power = 1; nth < 255; nth++, power = (power << 1) ^ (power & 0x80 ? 0x11d : 0))
  [powers[nth], logarithms[power]] = [power, nth];

export const times = (a: number, b: number): number => a && b && powers[(logarithms[a] + logarithms[b]) % 255];
const over = (a: number, b: number): number => a && powers[(255 + logarithms[a] - logarithms[b]) % 255];

/** What a column's blocks are multiplied by. In row 1 no two columns of a pool have the same, so two lost ones can be told apart. */
export function factorOf(row: number, key: number, stripeWidth: number): number {
  const factor = row === 0 ? 1 : 1 + linkNumberOfKey(key) * stripeWidth + (key % maxDisks);
  assert(factor <= 255, 'the disks of a pool are too few to use up the factors');
  return factor;
}

/** One block of parity: the factor of each column that is in it, by its key. */
export type Equation = ReadonlyMap<number, number>;

/** The wanted block is the sum of these, each times its factor. */
export interface Solution {
  /** Blocks of parity, by their place among the equations. */
  readonly parities: readonly (readonly [nth: number, factor: number])[];
  readonly columns: readonly (readonly [key: number, factor: number])[];
}

/** Uses one equation if any will do, and the earliest that it can. */
export function solve(
  wanted: number,
  equations: readonly Equation[],
  isKnown: (key: number) => boolean,
): Solution | undefined {
  const isUnknown = (key: number): boolean => key !== wanted && !isKnown(key);
  const combine = (weights: [nth: number, weight: number][]): Solution | undefined => {
    const sum = new Map<number, number>();
    for (const [nth, weight] of weights)
      for (const [key, factor] of equations[nth]) sum.set(key, (sum.get(key) ?? 0) ^ times(weight, factor));
    const [own, others] = [sum.get(wanted), [...sum].filter(([key, factor]) => key !== wanted && factor !== 0)];
    if (!own || others.some(([key]) => isUnknown(key))) return undefined;
    const scaled = (terms: [number, number][]) => terms.map(([which, factor]) => [which, over(factor, own)] as const);
    return { parities: scaled(weights), columns: scaled(others) };
  };
  let solution: Solution | undefined;
  for (const nth of equations.keys()) solution ??= combine([[nth, 1]]);
  for (const [nth, equation] of solution ? [] : equations.entries()) {
    for (const [other, second] of [...equations.entries()].slice(nth + 1)) {
      const shared = [...equation.keys()].find((key) => isUnknown(key) && second.has(key));
      if (shared !== undefined)
        solution ??= combine([
          [nth, second.get(shared)!],
          [other, equation.get(shared)!],
        ]);
    }
  }
  return solution;
}
