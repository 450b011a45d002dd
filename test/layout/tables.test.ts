// The tables that decide a disk's state, whether it is trusted and where a mount starts, tried with every input.
import test from 'ava';
import { starts } from '../../layout/array/starting-point.js';
import { decide } from '../../layout/base/table.js';
import { isTrusted, moves, next, states } from '../../layout/members/state.js';
import { lacks, standings } from '../../layout/members/trust.js';

const either = [false, true];

function everyCombination(values: Record<string, readonly unknown[]>) {
  return Object.entries(values).reduce(
    (all, [name, choices]) => all.flatMap((facts) => choices.map((choice) => ({ ...facts, [name]: choice }))),
    [{}],
  );
}

/** `decide` asserts that exactly one row fits. Every row must be of use, too. */
function everyOutcome(t, table, values) {
  const outcomes = everyCombination(values).map((facts) => ({ ...facts, result: decide(table, facts) }));
  for (const [when] of table)
    t.true(outcomes.some((facts) => Object.keys(when).every((name) => facts[name] === when[name])));
  return outcomes;
}

const allStates = Object.keys(states);
const steps = everyCombination({ from: allStates, event: [...new Set(moves.map(({ event }) => event))] }).map(
  ({ from, event }) => ({ ...next(from, event), from, event }),
);
const trusts = (state) => isTrusted({ state });

test('no state and event have two moves', (t) => {
  for (const { from, event } of steps)
    t.true(moves.filter((it) => it.event === event && it.from.includes(from)).length <= 1, `${from}, ${event}`);
});

test('a disk becomes trusted only by being proved, or by returning as the last holder', (t) => {
  t.deepEqual(
    steps.filter(({ from, to }) => !trusts(from) && trusts(to)).map(({ from, event }) => `${from} ${event}`),
    ['proving is proved', 'absent returns last'],
  );
});

test('a disk that misses a write gets no more, and labels say so if it was trusted', (t) => {
  for (const { from, to, owed } of steps.filter(({ event }) => event === 'misses a write')) {
    t.is(states[to].takes, 'nothing');
    if (trusts(from)) t.deepEqual(owed, ['labels', 'anchor']);
  }
});

test('every change of trust is owed to the labels, unless the disk has left the pool', (t) => {
  for (const { from, event, to, owed } of steps.filter((it) => trusts(it.from) !== trusts(it.to)))
    t.true(owed.includes('labels') || to === 'released', `${from}, ${event}`);
});

test('a trusted disk takes every write', (t) => {
  for (const state of allStates.filter(trusts)) t.is(states[state].takes, 'all');
});

test('every state leads back to current, but for released, which leads nowhere', (t) => {
  for (const start of allStates) {
    const reached = new Set([start]);
    for (const state of reached) for (const { from, to } of steps) if (from === state) reached.add(to);
    t.deepEqual([...reached].sort(), start === 'released' ? [start] : allStates.toSorted());
  }
});

test('a disk is seated only if its stamp has kept up, and one that went on alone is never overwritten', (t) => {
  const stamp = ['no seat', 'lower', 'kept up', 'as it left', 'later'];
  for (const it of everyOutcome(t, standings, { stamp, wentAlone: either, isRecent: either })) {
    t.is(it.result === 'seated', it.stamp === 'kept up' || (it.stamp === 'later' && it.isRecent));
    t.is(it.result === 'behind', it.stamp === 'as it left' && !it.wentAlone);
  }
});

test('only a current disk lacks nothing, and one that has disowned the others is left alone', (t) => {
  const values = { isCurrent: either, isKnown: either, listsItself: either, listsCurrent: either };
  for (const it of everyOutcome(t, lacks, values)) {
    t.is(it.result === 'nothing', it.isCurrent);
    t.is(it.result === 'diverged', !it.isCurrent && !it.isKnown && it.listsItself && !it.listsCurrent);
  }
});

test('a mount starts from the spare only with leave, and only if nothing better is left', (t) => {
  const values = { hasStandIn: either, head: ['newest', 'older', 'of no use'], hasSpare: either, isAgreed: either };
  for (const it of everyOutcome(t, starts, values)) {
    const hasBetter = it.hasStandIn || it.head !== 'of no use';
    t.is(it.result === 'spare', !hasBetter && it.hasSpare && it.isAgreed);
    t.is(it.result === 'refuse', !hasBetter && !it.hasSpare);
  }
});
