// Writes a new tree from an old one and sorted changes, copying only the paths that change.
// Entries collect at each level and leave as nodes. A remnant too small for a node takes in its neighbour.
import type { Bytes } from '../../layout/base/packing.js';
import { decodePointer, encodePointer, type Pointer } from '../../layout/format/pointer.js';
import type { Changed, Entry } from '../api/logical-disk.js';
import { entryBytes, nodeRoomBytes, type Node } from '../format/node.js';

export interface NodeStore {
  load(pointer: Pointer): Promise<Node>;
  write(level: number, entries: Entry[], entriesBytes: number): Pointer;
  /** The new tree does without this node. */
  retire(pointer: Pointer): void;
  /** Lets writes and other work catch up. */
  breathe(): Promise<void>;
}

export interface Changes {
  /** Sorted. A key that has no value is unchanged, but its path is rewritten. */
  readonly keys: readonly Bytes[];
  readonly values: ReadonlyMap<Bytes, Changed>;
}

const minFillBytes = nodeRoomBytes / 4;
/** Left free in a packed node, or overwrites that add a byte to an entry would split most of the leaves they touch. */
const headroomBytes = 256;
const changesPerBreath = 512;

class Merge {
  private readonly levels: { entries: Entry[]; bytes: number }[] = [];
  private next = 0;

  constructor(
    private readonly changes: Changes,
    private readonly store: NodeStore,
  ) {}

  async run(root: Pointer | undefined): Promise<Pointer | undefined> {
    if (root) await this.rewrite(root, undefined);
    else await this.mergeLeaf(undefined, undefined);
    for (let level = 0; level < this.levels.length; level++) {
      const { entries } = this.levels[level];
      const top = this.levels.slice(level + 1).every((above) => above.entries.length === 0);
      if (top && level > 0 && entries.length === 1) return decodePointer(entries[0].value);
      this.flush(level);
    }
    return undefined;
  }

  private changesBefore(end: Bytes | undefined): boolean {
    const { keys } = this.changes;
    return this.next < keys.length && (end === undefined || keys[this.next] < end);
  }

  private async rewrite(pointer: Pointer, end: Bytes | undefined): Promise<void> {
    const node = await this.store.load(pointer);
    this.store.retire(pointer);
    if (pointer.level === 0 || node.count === 0) return this.mergeLeaf(node, end);
    for (let nth = 0; nth < node.count; nth++) {
      const childEnd = nth + 1 < node.count ? node.keyAt(nth + 1) : end;
      if (this.changesBefore(childEnd) || !this.flushBelow(pointer.level)) {
        await this.rewrite(node.childAt(nth), childEnd);
      } else {
        this.push(pointer.level, { key: node.keyAt(nth), value: node.valueAt(nth) });
      }
    }
  }

  private async mergeLeaf(leaf: Node | undefined, end: Bytes | undefined): Promise<void> {
    let at = 0;
    const keepUpTo = (stop: number): void => {
      for (; leaf && at < stop; at++) this.push(0, { key: leaf.keyAt(at), value: leaf.valueAt(at) });
    };
    while (this.changesBefore(end)) {
      const key = this.changes.keys[this.next++];
      const value = this.changes.values.get(key);
      if (value === undefined) continue;
      while (leaf && at < leaf.count && leaf.compare(at, key) < 0) keepUpTo(at + 1);
      if (leaf && at < leaf.count && leaf.compare(at, key) === 0) at++;
      if (value !== null) this.push(0, { key, value });
      if (this.next % changesPerBreath === 0) await this.store.breathe();
    }
    keepUpTo(leaf?.count ?? 0);
    await this.store.breathe();
  }

  private push(level: number, entry: Entry): void {
    while (this.levels.length <= level) this.levels.push({ entries: [], bytes: 0 });
    const waiting = this.levels[level];
    waiting.entries.push(entry);
    waiting.bytes += entryBytes(entry);
    // Enough is held back that the last node need not be a sliver.
    if (waiting.bytes > 2 * nodeRoomBytes) this.emit(level, nodeRoomBytes - headroomBytes);
  }

  /** Empties the levels under `level`, unless one of them holds too little. */
  private flushBelow(level: number): boolean {
    for (let below = 0; below < Math.min(level, this.levels.length); below++) {
      const { bytes } = this.levels[below];
      if (bytes > 0 && bytes < minFillBytes) return false;
      this.flush(below);
    }
    return true;
  }

  private flush(level: number): void {
    const waiting = this.levels[level];
    while (waiting.bytes > 0) this.emit(level, waiting.bytes / Math.ceil(waiting.bytes / nodeRoomBytes));
  }

  private emit(level: number, targetBytes: number): void {
    const waiting = this.levels[level];
    let count = 0;
    let bytes = 0;
    while (count < waiting.entries.length && bytes < targetBytes) {
      const more = entryBytes(waiting.entries[count]);
      if (bytes + more > nodeRoomBytes) break;
      bytes += more;
      count++;
    }
    const entries = waiting.entries.splice(0, count);
    waiting.bytes -= bytes;
    this.push(level + 1, { key: entries[0].key, value: encodePointer(this.store.write(level, entries, bytes)) });
  }
}

/** Returns the new root. */
export async function mergeTree(root: Pointer | undefined, changes: Changes, store: NodeStore) {
  return changes.keys.length === 0 ? root : new Merge(changes, store).run(root);
}
