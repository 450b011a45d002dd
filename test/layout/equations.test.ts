// The algebra of parity against a plain reference, for every way in which three parity disks can cover four columns.
import test from 'ava';
import { factorOf, solve, times } from '../../layout/parity/equations.js';
import { columnKey } from '../../layout/pool/column.js';
import { factorIn, product } from '../support/field.js';
import { Random } from '../support/random.js';

const keys = [0, 1, 2, 3].map((link) => columnKey(link, 0));
const subsets = Array.from({ length: 16 }, (_, bits) => keys.filter((_, nth) => bits & (1 << nth)));

test('products are those of the field', (t) => {
  const bytes = [...Array(256).keys()];
  t.true(bytes.every((a) => bytes.every((b) => times(a, b) === product(a, b))));
});

test('every column of every shape has a factor of its own', (t) => {
  for (let width = 1; width <= 32; width++) {
    // A link takes the lowest free number, and the helpers and their successors may have had six.
    const links = Array.from({ length: Math.min(64, Math.floor(62 / width) + 6) }, (_, link) => link);
    const columns = links.flatMap((link) => Array.from({ length: width }, (_, column) => [link, column]));
    const factors = columns.map(([link, column]) => factorOf(1, columnKey(link, column), width));
    t.deepEqual(
      factors,
      columns.map(([link, column]) => factorIn(1, link, column, width)),
    );
    t.is(new Set([0, ...factors]).size, columns.length + 1);
  }
});

/** By the rank of the unknowns' part, with and without the wanted column. */
function isDetermined(wanted, equations, unknown): boolean {
  const rankOf = (columns) => {
    const rows = equations.map((equation) => columns.map((key) => equation.get(key) ?? 0));
    let rank = 0;
    for (const column of columns.keys()) {
      const [pivot] = rows.splice(rows.findIndex((row) => row[column]) >>> 0, 1);
      if (!pivot) continue;
      rank++;
      rows.forEach(
        (row, nth) => (rows[nth] = row.map((it, at) => product(it, pivot[column]) ^ product(pivot[at], row[column]))),
      );
    }
    return rank;
  };
  return rankOf([wanted, ...unknown]) > rankOf(unknown);
}

test('a solution gives the block, and there is one whenever two equations determine it', (t) => {
  const random = new Random(26);
  const faults = [];
  for (const covers of subsets.flatMap((p) =>
    subsets.flatMap((q) => [
      [p, q],
      [p, q, random.pick(subsets)],
    ]),
  )) {
    const blocks = new Map(keys.map((key) => [key, random.between(1, 255)]));
    const equations = covers.map((cover, nth) => new Map(cover.map((key) => [key, factorOf(nth % 2, key, 1)])));
    const parities = equations.map((it) =>
      [...it].reduce((sum, [key, factor]) => sum ^ product(factor, blocks.get(key)), 0),
    );
    const pairs = equations.flatMap((first, nth) => equations.slice(nth + 1).map((second) => [first, second]));
    for (const [wanted, ...unknown] of subsets.flatMap((lost) =>
      lost.map((it) => [it, ...lost.filter((key) => key !== it)]),
    )) {
      const solution = solve(wanted, equations, (key) => !unknown.includes(key));
      const terms = solution && [
        ...solution.parities.map(([nth, factor]) => product(factor, parities[nth])),
        ...solution.columns.map(([key, factor]) =>
          unknown.includes(key) || key === wanted ? NaN : product(factor, blocks.get(key)),
        ),
      ];
      const isRight = terms
        ? !terms.includes(NaN) && terms.reduce((a, b) => a ^ b) === blocks.get(wanted)
        : !pairs.some((pair) => isDetermined(wanted, pair, unknown));
      if (!isRight) faults.push({ covers, wanted, unknown });
    }
  }
  t.deepEqual(faults.slice(0, 3), []);
});

test('one equation is used where one will do', (t) => {
  const equations = [0, 1].map((row) => new Map(keys.map((key) => [key, factorOf(row, key, 1)])));
  t.deepEqual(solve(keys[1], equations, () => true).parities, [[0, 1]]);
});
