// A decision as a table, of which any facts fit exactly one row.
import { assert } from './errors.js';

export type Table<Facts, Result> = readonly (readonly [when: Partial<Facts>, result: Result])[];

export function decide<Facts, Result>(table: Table<Facts, Result>, facts: NoInfer<Facts>): Result {
  const rows = table.filter(([when]) => (Object.keys(when) as (keyof Facts)[]).every((it) => when[it] === facts[it]));
  assert(rows.length === 1, 'exactly one row of a table fits');
  return rows[0][1];
}
