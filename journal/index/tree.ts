// Reads the B+tree of the last checkpoint. An interior entry holds its child's least key. Everything may wait.
import { malformed, type Bytes } from '../../layout/base/packing.js';
import type { Pointer } from '../../layout/format/pointer.js';
import type { Node } from '../format/node.js';
import type { Cursor } from './delta.js';
import type { NodeCache } from './node-cache.js';

/** A leaf, and the keys that it answers for. */
interface Finger {
  readonly root: Pointer | undefined;
  readonly leaf: Node;
  readonly firstKey: Bytes;
  readonly nextKey: Bytes | undefined;
}

export class Tree {
  /** The last two leaves used. Operations tend to go back and forth between a directory and its files. */
  private latest: Finger | undefined;
  private earlier: Finger | undefined;

  constructor(
    readonly nodes: NodeCache,
    public root: Pointer | undefined,
  ) {}

  get(key: Bytes): Bytes | undefined {
    const leaf = this.leafFor(key)?.leaf;
    const nth = leaf ? leaf.floor(key) : -1;
    return nth >= 0 && leaf?.compare(nth, key) === 0 ? leaf.valueAt(nth) : undefined;
  }

  leafFor(key: Bytes): Finger | undefined {
    const { latest, earlier, root } = this;
    if (covers(latest, root, key)) return latest;
    const found = covers(earlier, root, key) ? undefined : this.descend(key, 0);
    if (!root) return undefined;
    const leaf = found && this.nodes.get(found.pointer);
    this.latest = leaf ? { root, leaf, firstKey: leaf.keyAt(0), nextKey: found.nextKey } : earlier;
    this.earlier = latest;
    return this.latest;
  }

  /** The pointer at `level` whose node covers `key`, and the least key of the next such node. */
  descend(key: Bytes, level: number): { pointer: Pointer; nextKey: Bytes | undefined } | undefined {
    let pointer = this.root;
    let nextKey: Bytes | undefined;
    if (!pointer || pointer.level < level) return undefined;
    while (pointer.level > level) {
      const node: Node = this.nodes.get(pointer);
      if (node.count === 0) break;
      const nth = Math.max(0, node.floor(key));
      if (nth + 1 < node.count) nextKey = node.keyAt(nth + 1);
      pointer = node.childAt(nth);
    }
    if (nextKey !== undefined && nextKey <= key) throw malformed('An index node');
    return { pointer, nextKey };
  }

  /** Loads no leaf that lies wholly at or past `to`. */
  cursor(from: Bytes, to: Bytes): Cursor {
    return new TreeCursor(this, from, to);
  }
}

function covers(finger: Finger | undefined, root: Pointer | undefined, key: Bytes): boolean {
  // An empty leaf is a stand-in, which may have been withdrawn.
  if (!finger || finger.root !== root || finger.leaf.count === 0) return false;
  return finger.firstKey <= key && (finger.nextKey === undefined || key < finger.nextKey);
}

class TreeCursor implements Cursor {
  key: Bytes | undefined;
  private leaf: Node | undefined;
  private at = 0;

  constructor(
    private readonly tree: Tree,
    private nextKey: Bytes | undefined,
    private readonly to: Bytes,
  ) {
    this.settle();
  }

  get value(): Bytes | null {
    return this.leaf ? this.leaf.valueAt(this.at) : null;
  }

  advance(): void {
    const previous = this.key;
    this.at++;
    this.settle();
    if (previous !== undefined && this.key !== undefined && this.key <= previous) throw malformed('An index node');
  }

  private settle(): void {
    while (!this.leaf || this.at >= this.leaf.count) {
      const from = this.nextKey;
      const found = from !== undefined && from < this.to ? this.tree.leafFor(from) : undefined;
      if (from === undefined || !found) return void (this.key = undefined);
      this.leaf = found.leaf;
      this.nextKey = found.nextKey;
      const floor = this.leaf.floor(from);
      this.at = floor >= 0 && this.leaf.compare(floor, from) === 0 ? floor : floor + 1;
    }
    this.key = this.leaf.keyAt(this.at);
  }
}
