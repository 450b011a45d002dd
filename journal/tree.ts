// Reads the B+tree of the last checkpoint. An interior entry holds its child's least key. Everything may wait.
import { malformed, type Bytes } from '../layout/packing.js';
import type { Cursor } from './delta.js';
import type { Node, Pointer } from './node.js';
import type { NodeCache } from './node-cache.js';

export class Tree {
  constructor(
    readonly nodes: NodeCache,
    public root: Pointer | undefined,
  ) {}

  get(key: Bytes): Bytes | undefined {
    if (!this.root) return undefined;
    for (let node = this.nodes.get(this.root); ;) {
      const nth = node.floor(key);
      if (nth < 0) return undefined;
      if (node.pointer.level === 0) return node.compare(nth, key) === 0 ? node.valueAt(nth) : undefined;
      node = this.nodes.get(node.childAt(nth));
    }
  }

  /** The pointer at `level` whose node covers `key`, and the least key of the next such node. */
  descend(key: Bytes, level: number): { pointer: Pointer; nextKey: Bytes | undefined } | undefined {
    let pointer = this.root;
    let nextKey: Bytes | undefined;
    if (!pointer || pointer.level < level) return undefined;
    while (pointer.level > level) {
      const node: Node = this.nodes.get(pointer);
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
      const found = from !== undefined && from < this.to ? this.tree.descend(from, 0) : undefined;
      if (from === undefined || !found) return void (this.key = undefined);
      this.leaf = this.tree.nodes.get(found.pointer);
      this.nextKey = found.nextKey;
      const floor = this.leaf.floor(from);
      this.at = floor >= 0 && this.leaf.compare(floor, from) === 0 ? floor : floor + 1;
    }
    this.key = this.leaf.keyAt(this.at);
  }
}
