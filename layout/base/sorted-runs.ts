// Items in the order of their keys, kept in short runs, so that inserting among thousands stays cheap.
import { countUpTo } from './search.js';

/** Short enough that inserting into one is cheap. */
const maxRunLength = 128;

export interface Run<Key, Item> {
  readonly keys: Key[];
  readonly items: Item[];
}

export class SortedRuns<Key extends string | number, Item> {
  /** Only a lone run may be empty. */
  readonly runs: Run<Key, Item>[] = [{ keys: [], items: [] }];
  /** The least key that belongs in each run but the first. */
  private readonly bounds: Key[] = [];

  /** The run in which a key belongs. */
  runOf(key: Key): number {
    return countUpTo(this.bounds, key);
  }

  /** The item with the greatest key that is at most `key`. */
  floor(key: Key): Item | undefined {
    const nth = this.runOf(key);
    const at = countUpTo(this.runs[nth].keys, key) - 1;
    return at >= 0 ? this.runs[nth].items[at] : nth > 0 ? this.runs[nth - 1].items.at(-1) : undefined;
  }

  /** The key must be new. */
  insert(key: Key, item: Item): void {
    const nth = this.runOf(key);
    const { keys, items } = this.runs[nth];
    const at = countUpTo(keys, key);
    keys.splice(at, 0, key);
    items.splice(at, 0, item);
    if (keys.length <= maxRunLength) return;
    this.runs.splice(nth + 1, 0, { keys: keys.splice(maxRunLength / 2), items: items.splice(maxRunLength / 2) });
    this.bounds.splice(nth, 0, this.runs[nth + 1].keys[0]);
  }

  /** The key must be there. */
  delete(key: Key): void {
    const nth = this.runOf(key);
    const { keys, items } = this.runs[nth];
    const at = countUpTo(keys, key) - 1;
    keys.splice(at, 1);
    items.splice(at, 1);
    if (keys.length > 0 || this.runs.length === 1) return;
    this.runs.splice(nth, 1);
    this.bounds.splice(Math.max(0, nth - 1), 1);
  }
}
