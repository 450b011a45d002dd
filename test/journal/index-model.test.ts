// The index and the write buffer agree with simple models.
import test from 'ava';
import fc from 'fast-check';
import { attempt } from '../../journal/api/attempt.js';
import { keyOf, numberedKey, type Id } from '../../journal/api/keys.js';
import { maxKeyBytes, maxValueBytes } from '../../journal/api/logical-disk.js';
import { BufferedList, WriteBuffer } from '../../journal/data/write-buffer.js';
import { bytesOf, DrivenPool } from '../support/driven-pool.js';
import { KiB, MiB } from '../support/simulated-pool.js';
import { SimulatedHost } from '../support/virtual-clock.js';

const id = 1000 as Id;
const keySpace = 1500;
/** The longest keys give the least fan-out, and so the deepest tree. */
const key = (n) => numberedKey(id, 1, n).padEnd(n % 7 ? maxKeyBytes : 0, 'k');
const valueOf = (n, stamp, bytes) => `${n}/${stamp}`.padEnd(bytes, 'v').slice(0, bytes);

const range = { from: fc.nat(keySpace), count: fc.constantFrom(1, 3, 40, 400, keySpace), step: fc.constantFrom(1, 9) };
const indexStep = fc.record({
  ...range,
  valueBytes: fc.constantFrom(null, null, 0, 30, 900, maxValueBytes),
  then: fc.constantFrom('nothing', 'begin a checkpoint', 'checkpoint', 'checkpoint', 'crash'),
});

test('the index is an ordered map, through checkpoints and crashes, with a cache of eight nodes', async (t) => {
  let deepest = 0;
  const property = fc.asyncProperty(fc.array(indexStep, { minLength: 4, maxLength: 9 }), async (steps) => {
    let pool = await DrivenPool.create({ sizes: [96 * MiB], options: { cacheBytes: 0 } });
    const model = new Map();
    const first = { from: 0, count: keySpace / 4, step: 4, valueBytes: maxValueBytes, then: 'checkpoint' };
    for (const [stamp, { from, count, step, valueBytes, then }] of [first, ...steps].entries()) {
      const aru = pool.journal.begin('grow');
      for (let n = from; n < Math.min(keySpace, from + count * step); n += step) {
        if (valueBytes === null) {
          model.delete(key(n));
          aru.delete(key(n));
        } else {
          model.set(key(n), valueOf(n, stamp, valueBytes));
          aru.put(key(n), model.get(key(n)));
        }
      }
      await pool.run(() => attempt(() => aru.end()));
      if (then === 'begin a checkpoint') pool.engine.checkpointer.poke();
      if (then === 'checkpoint') await pool.run(() => pool.engine.checkpointer.run({ pressed: true }));
      if (then === 'crash') {
        await pool.run(() => pool.journal.flush());
        pool = await pool.crash();
      }
      deepest = Math.max(deepest, pool.engine.index.tree.root?.level ?? 0);

      const ask = (question) => pool.run(() => attempt(() => question(pool.journal)));
      const entries = [...model.keys()].sort().map((it) => ({ key: it, value: model.get(it) }));
      const same = (found, wanted) =>
        found.length === wanted.length &&
        found.every((entry, nth) => entry.key === wanted[nth].key && entry.value === wanted[nth].value);
      const [start, end] = [key(Math.max(0, from - 5)), key(from + 60)];
      const near = entries.filter((entry) => entry.key >= start && entry.key < end).slice(0, 20);
      if (!same(await ask((view) => view.scan(start, end, 20)), near)) return false;
      for (const n of [0, from, from + step, keySpace - 1]) {
        if ((await ask((view) => view.get(key(n)))) !== model.get(key(n))) return false;
      }
      if (stamp < steps.length) continue;
      const all = [];
      for (let more; more?.length !== 0; all.push(...more)) {
        more = await ask((view) => view.scan(all.length ? all.at(-1).key + '\0' : keyOf(id, 1), keyOf(id, 2), 50));
      }
      if (!same(all, entries)) return false;
    }
    return (await pool.faults()).length === 0;
  });
  await fc.assert(property, { seed: 1, numRuns: 5, endOnFailure: true });
  t.true(deepest >= 2);
});

const spanBytes = 600 * KiB;
const bufferStep = fc.record({
  action: fc.constantFrom('write', 'write', 'write', 'take off', 'land', 'discard'),
  from: fc.oneof(fc.nat(40), fc.nat(spanBytes - 1)),
  length: fc.oneof(fc.integer({ min: 1, max: 30 }), fc.integer({ min: 1, max: spanBytes / 2 })),
});
const [absent, waiting, flying] = [0, 1, 2];

test('the write buffer holds the newest bytes, and landing drops only what was not overwritten', (t) => {
  const [data, states, found] = [0, 0, 0].map(() => Buffer.alloc(spanBytes));
  const runEnd = (from, state) => Math.min(...[0, 1, 2].filter((it) => it !== state).map((it) => next(it, from)));
  const next = (state, from) => (states.indexOf(state, from) + spanBytes + 1) % (spanBytes + 1);
  const eachRun = (from, to, visit) => {
    for (let at = from, end; at < to; at = end) visit(at, (end = Math.min(to, runEnd(at, states[at]))), states[at]);
  };
  const property = fc.property(fc.array(bufferStep, { maxLength: 30, size: 'max' }), (steps) => {
    const buffer = new WriteBuffer(MiB, new SimulatedHost(1));
    const list = new BufferedList(id, buffer, 0);
    for (const it of [data, states]) it.fill(0);
    for (const [stamp, { action, from, length }] of steps.entries()) {
      const to = Math.min(spanBytes, from + length);
      if (action === 'write') {
        list.write(from, bytesOf(stamp, to - from));
        bytesOf(stamp, to - from).copy(data, from);
        states.fill(waiting, from, to);
      } else if (action === 'take off') {
        list.markFlying(from, to);
        eachRun(from, to, (start, end, state) => state === waiting && states.fill(flying, start, end));
      } else {
        list.remove(from, to, action === 'land');
        eachRun(from, to, (start, end, state) => {
          if (action === 'discard' || state === flying) for (const it of [data, states]) it.fill(absent, start, end);
        });
      }
      list.copy(0, spanBytes, found.fill(0), 0);
      let bytes = 0;
      eachRun(0, spanBytes, (start, end, state) => (bytes += state === absent ? 0 : end - start));
      const start = Math.min(next(waiting, from), next(flying, from));
      const run = start < spanBytes ? { start, end: Math.min(next(absent, start), start + length) } : undefined;
      t.deepEqual([found.equals(data), list.bytes, buffer.bytes], [true, bytes, bytes]);
      t.deepEqual(list.runFrom(from, length), run);
    }
    list.remove(0, spanBytes, false);
    t.deepEqual([buffer.bytes, buffer.pieces], [0, 0]);
  });
  fc.assert(property, { seed: 1, numRuns: 100 });
});
