// The faults are planted by their text, which must follow the source.
import test from 'ava';
import { existsSync, readFileSync } from 'node:fs';
import { faults } from './faults.js';

test('each fault has one place in the source, and a test that exists', (t) => {
  for (const { name, file, right, caughtBy } of faults) {
    t.is(readFileSync(file, 'utf8').split(right).length, 2, name);
    t.true(caughtBy.startsWith('--') || existsSync(`test/${caughtBy}.ts`), name);
  }
});
