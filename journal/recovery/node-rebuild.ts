// Rebuilds lost interior nodes from their children, which lie in the index segments among stale versions of themselves.
// Which are current is guessed, from how many live bytes each segment has that the tree no longer reaches. A guess
// counts only if the node that it makes has the lost one's checksum, so a wrong guess costs nothing but time.
import { Cipher } from '../../layout/format/cipher.js';
import type { Address } from '../../layout/format/geometry.js';
import { encodePointer, isNodeOf, sealNode } from '../../layout/format/pointer.js';
import { Use } from '../../layout/pool/areas.js';
import type { Chain } from '../../layout/pool/chain.js';
import { encodeNode, entryBytes, Node, nodeBytesFor } from '../format/node.js';
import type { LostNode, Survey } from '../index/survey.js';
import type { Tree } from '../index/tree.js';
import { sharesKeys, traceKeyOf, tracesIn, type Trace } from './node-traces.js';

/** For each of four searches. It bounds the time, and keeps the chance that a wrong guess has the right checksum below one in a million. */
const maxGuesses = 1024;

const byKey = (a: Trace, b: Trace): number => Number(a.firstKey > b.firstKey) - Number(a.firstKey < b.firstKey);
const isChildOf = ({ pointer, from, to }: LostNode, trace: Trace): boolean =>
  trace.pointer.level === pointer.level - 1 && from <= trace.firstKey && trace.lastKey < to;

/** The survey must be of the whole tree. */
export async function rebuildNodes(chain: Chain, { root }: Tree, survey: Survey): Promise<Map<LostNode, Node>> {
  const parents = survey.lost.filter(({ pointer }) => pointer.level > 0);
  if (!root || parents.length === 0) return new Map();
  const wanted = ({ pointer, firstKey, lastKey }: Trace): boolean =>
    parents.some((it) => pointer.level <= it.pointer.level && it.from <= lastKey && firstKey < it.to);
  const search = { root, lost: survey.lost.map(({ pointer }) => pointer), wanted, cipher: chain.cipher };
  const traces = new Map<string, Trace>();
  const unreached = new Map<Address, number>();
  for (const link of chain.links) {
    for (const [area, use] of link.areas.use.entries()) {
      if (use !== Use.index) continue;
      const segment = link.addressOfArea(area);
      unreached.set(segment, link.areas.live[area] - (survey.reachedBytes.get(segment) ?? 0));
      for (const trace of await tracesIn({ link, area }, search)) traces.set(traceKeyOf(trace.pointer), trace);
    }
  }
  const possible = [...traces.values()].filter(
    (trace) => unreached.get(trace.segment) && parents.some((parent) => isChildOf(parent, trace)),
  );
  const guesser = new Guesser(parents, traces, unreached, chain.cipher);
  const unreplaced = possible.filter(({ replaced }) => !replaced);
  // What a segment held before may pass for new nodes, and make current ones look stale.
  for (const nodes of [withoutDisowned(unreplaced, traces), unreplaced, withoutDisowned(possible, traces), possible]) {
    guesser.guessAmong(nodes);
  }
  return guesser.rebuilt;
}

/** A stale parent shows what was dead in its time: any older node among its keys that it does not name. */
function withoutDisowned(possible: Trace[], traces: Map<string, Trace>): Trace[] {
  const levels = new Set(possible.map(({ pointer }) => pointer.level + 1));
  let left = possible;
  for (const parent of traces.values()) {
    if (!levels.has(parent.pointer.level)) continue;
    const named = new Set(parent.children.flatMap((child) => traces.get(traceKeyOf(child)) ?? []));
    // One segment is filled before the next is begun.
    const earlier = new Set([...named].map(({ segment }) => segment));
    const isOlder = ({ segment, pointer }: Trace): boolean =>
      segment === parent.segment ? pointer.address < parent.pointer.address : earlier.has(segment);
    const inItsCare = (it: Trace): boolean => it.pointer.level === parent.pointer.level - 1 && sharesKeys(parent, it);
    left = left.filter((it) => named.has(it) || !inItsCare(it) || !isOlder(it));
  }
  return left;
}

class Guesser {
  readonly rebuilt = new Map<LostNode, Node>();
  private guesses = 0;

  constructor(
    private readonly parents: LostNode[],
    private readonly traces: Map<string, Trace>,
    private readonly unreached: Map<Address, number>,
    private readonly cipher: Cipher | undefined,
  ) {}

  guessAmong(nodes: Trace[]): void {
    this.guesses = 0;
    this.search([], nodes.toSorted(byKey));
  }

  /** `chosen` are taken to be current. `undecided` are in key order. */
  private search(chosen: Trace[], undecided: Trace[]): void {
    if (this.done) return;
    this.guesses++;
    const open = undecided.filter((trace) => !chosen.some((it) => sharesKeys(it, trace)));
    const all = [...chosen, ...open].sort(byKey);
    for (const parent of this.parents) this.check(parent, all);

    const excess = this.excessOf(all);
    const excessIn = (segment: Address): number => excess.get(segment) ?? 0;
    const choose = (current: Trace[], stale: Trace[]): void => {
      const decided = new Set([...current, ...stale]);
      this.search(
        [...chosen, ...current],
        open.filter((it) => !decided.has(it)),
      );
    };
    // The newest segment holds nothing stale. Its nodes then rule out those that they replaced in the one before.
    const needed = open.filter(({ segment }) => excessIn(segment) <= 0);
    if (needed.length > 0) return choose(needed, []);
    // Nothing replaces nodes whose entries were all deleted. They tend to be neighbours.
    for (const segment of [...new Set(open.map((it) => it.segment))].sort((a, b) => excessIn(a) - excessIn(b))) {
      const here = open.filter((it) => it.segment === segment);
      for (let start = 0; start < here.length && !this.done; start++) {
        let [end, bytes] = [start, 0];
        while (end < here.length && bytes < excessIn(segment)) bytes += 2 * here[end++].pointer.bytes;
        if (bytes === excessIn(segment)) choose(here.toSpliced(start, end - start), here.slice(start, end));
      }
    }
  }

  private get done(): boolean {
    return this.guesses >= maxGuesses || this.rebuilt.size === this.parents.length;
  }

  /** How much more these nodes and all below them take of each segment than they may. */
  private excessOf(nodes: Trace[]): Map<Address, number> {
    const excess = new Map([...this.unreached].map(([segment, bytes]) => [segment, -bytes]));
    const all = new Set(nodes);
    for (const { segment, pointer, children } of all) {
      excess.set(segment, (excess.get(segment) ?? 0) + 2 * pointer.bytes);
      for (const child of children.flatMap((it) => this.traces.get(traceKeyOf(it)) ?? [])) all.add(child);
    }
    return excess;
  }

  private check(parent: LostNode, nodes: Trace[]): void {
    const { pointer } = parent;
    const children = nodes.filter((trace) => isChildOf(parent, trace));
    const entries = children.map((child) => ({ key: child.firstKey, value: encodePointer(child.pointer) }));
    const { cipher } = this;
    const entriesBytes = entries.reduce((sum, entry) => sum + entryBytes(entry), 0);
    if (nodeBytesFor(entriesBytes, cipher !== undefined) !== pointer.bytes) return;
    const stored = Buffer.alloc(pointer.bytes);
    encodeNode(pointer.level, entries, stored);
    sealNode(stored, cipher);
    if (isNodeOf(pointer, stored, cipher)) this.rebuilt.set(parent, Node.of(pointer, stored, cipher));
  }
}
