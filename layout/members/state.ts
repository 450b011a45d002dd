// The states of a seat, and the events that move it, as pure tables. docs/design.md draws them.

/** `takes` says which new writes its disk gets: `data` is all but anchors. Untrusted disks are read as a last resort. */
// prettier-ignore
export const states = {
  current:  { takes: 'all',     shown: 'ok' },
  silent:   { takes: 'all',     shown: 'ok' },      // it answers no read, and has missed no write
  behind:   { takes: 'nothing', shown: 'stale' },   // it keeps the state that it left with
  filling:  { takes: 'data',    shown: 'stale' },
  proving:  { takes: 'all',     shown: 'stale' },   // it has the index; the rest is copied, and all is read back
  failed:   { takes: 'nothing', shown: 'failed' },
  readable: { takes: 'nothing', shown: 'failed' },  // it has failed a write, and answers reads
  absent:   { takes: 'nothing', shown: 'missing' },
  released: { takes: 'nothing', shown: 'failed' },
} as const;
export type State = keyof typeof states;

/** What must be durable before the next acknowledgement: the labels of the disks that go on, or an anchor. */
export type Owed = 'labels' | 'anchor';

/** An event leaves the states that it does not list as they are. Parity's contents go from `behind` to `current` too. */
// prettier-ignore
export const moves = [
  { event: 'misses a write', from: ['current', 'silent'],             to: 'failed',   owed: ['labels', 'anchor'] },
  { event: 'misses a write', from: ['behind', 'filling', 'proving'],  to: 'failed',   owed: ['anchor'] },
  { event: 'falls silent',   from: ['current'],                       to: 'silent',   owed: [] },
  { event: 'falls silent',   from: ['readable'],                      to: 'failed',   owed: [] },
  { event: 'answers',        from: ['silent'],                        to: 'current',  owed: [] },
  { event: 'answers',        from: ['failed'],                        to: 'readable', owed: [] },
  { event: 'is closed',      from: ['failed', 'readable'],            to: 'absent',   owed: [] },
  { event: 'returns',        from: ['absent'],                        to: 'behind',   owed: ['labels'] },
  { event: 'returns last',   from: ['absent'],                        to: 'current',  owed: ['labels'] },
  { event: 'begins to fill', from: ['behind'],                        to: 'filling',  owed: [] },
  { event: 'gets anchors',   from: ['filling'],                       to: 'proving',  owed: [] },
  { event: 'is proved',      from: ['proving'],                       to: 'current',  owed: ['labels'] },
  { event: 'is voided',      from: ['current', 'filling', 'proving'], to: 'behind',   owed: ['labels'] },
  { event: 'is released',    from: Object.keys(states) as State[],    to: 'released', owed: [] },
] as const;
export type Event = (typeof moves)[number]['event'];

export function next(state: State, event: Event): { to: State; owed: readonly Owed[] } {
  return moves.find((it) => it.event === event && it.from.some((from) => from === state)) ?? { to: state, owed: [] };
}

type Seated = { readonly state: State };
/** It has every write. */
export const isTrusted = ({ state }: Seated): boolean => state === 'current' || state === 'silent';
export const isStale = ({ state }: Seated): boolean => states[state].shown === 'stale';
export const hasFailed = (it: Seated): boolean => !isTrusted(it) && !isStale(it);
