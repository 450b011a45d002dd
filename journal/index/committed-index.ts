// The index as every ended ARU has left it: recent changes, over those being checkpointed, over the tree.
// Changing it reads nothing, so an ARU applies at once and replay touches no node.
import { assert } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { Pointer } from '../../layout/format/pointer.js';
import type { Entry, View } from '../api/logical-disk.js';
import { Delta, type Cursor } from './delta.js';
import type { Tree } from './tree.js';

export class CommittedIndex implements View {
  recent = new Delta();
  frozen: Delta | undefined;

  constructor(readonly tree: Tree) {}

  get changedEntries(): number {
    return this.recent.values.size + (this.frozen?.values.size ?? 0);
  }

  get changedBytes(): number {
    return this.recent.bytes + (this.frozen?.bytes ?? 0);
  }

  get(key: Bytes): Bytes | undefined {
    let value = this.recent.values.get(key);
    if (value === undefined) value = this.frozen?.values.get(key);
    return value === undefined ? this.tree.get(key) : (value ?? undefined);
  }

  /** `shadow` holds an open ARU's own changes. */
  scan(from: Bytes, to: Bytes, limit: number, shadow?: Delta): Entry[] {
    const layers: Cursor[] = shadow ? [shadow.cursor(from)] : [];
    layers.push(this.recent.cursor(from));
    if (this.frozen) layers.push(this.frozen.cursor(from));
    layers.push(this.tree.cursor(from, to));
    const entries: Entry[] = [];
    while (entries.length < limit) {
      let key = to;
      let newest: Cursor | undefined;
      for (const layer of layers) {
        if (layer.key === undefined || layer.key >= key) continue;
        key = layer.key;
        newest = layer;
      }
      if (!newest) break;
      const { value } = newest;
      if (value !== null && entries.push({ key, value }) === limit) break;
      for (const layer of layers) if (layer.key === key) layer.advance();
    }
    return entries;
  }

  /** The frozen changes are in this tree now. */
  thaw(root: Pointer | undefined, retired: Pointer[]): void {
    this.tree.root = root;
    this.frozen = undefined;
    for (const pointer of retired) this.tree.nodes.drop(pointer);
  }

  freeze(): Delta {
    assert(!this.frozen, 'one checkpoint is written at a time');
    this.frozen = this.recent;
    this.recent = new Delta();
    return this.frozen;
  }
}
