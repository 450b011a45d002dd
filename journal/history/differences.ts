// Finds what may differ between two states of a volume, at a cost that follows the changes and not the volume's size.
import type { Bytes } from '../../layout/base/packing.js';
import { spansOf } from '../../layout/base/spans.js';
import { idOf, keyAfter, keyOf, lastIdOf, numberOf, volumeOf, type Id, type KeyRange } from '../api/keys.js';
import { maxListBytes, type View } from '../api/logical-disk.js';
import type { Differences, RangeChange } from '../api/past.js';
import type { SnapshotTable } from '../data/snapshot-table.js';
import { clip, type Piece } from '../format/extent.js';
import { isSeenBy, nextStart, piecesSeenBy } from '../format/kept.js';
import { changedEnd, changedKey } from '../format/version.js';
import { versionIn, windowBytes } from './past-view.js';

export class VolumeDifferences implements Differences {
  /** For each snapshot in between, its next changed id from `asked` on. */
  private readonly heads = new Map<Id, number>();
  private asked = { first: 0, generation: -1 };

  constructor(
    private readonly index: View,
    private readonly snapshots: SnapshotTable,
    private readonly since: Id,
    private readonly until: Id,
  ) {}

  idFrom(first: Id): Id | undefined {
    const { index, since, until } = this;
    const changed = first < since ? this.changedFrom(first) : Infinity;
    if (changed < since) return changed as Id;
    const end = Math.min(until, lastIdOf(volumeOf(since)) + 1) as Id;
    const newer = index.scan(keyOf(Math.max(first, since + 1) as Id, 0), keyOf(end, 0), 1).at(0);
    return newer && idOf(newer.key);
  }

  keyIn({ from, to }: KeyRange): Bytes | undefined {
    for (
      let next = from, version;
      (version = versionIn(this.index, next, to, this.since));
      next = keyAfter(version.key)
    )
      if (version.tag < this.until) return version.key;
    return undefined;
  }

  rangesFrom(list: Id, offset: number): { changes: RangeChange[]; next: number } {
    const { index, since, until } = this;
    const from = nextStart(index, list, offset);
    const next = Math.min(maxListBytes, from + windowBytes);
    const seenBy = (snapshot: Id): Piece[] =>
      piecesSeenBy(index, snapshot, list, from, next).map((it) => clip(it, from, next));
    const after = seenBy(until);
    const written = spansOf(after.filter((piece) => !isSeenBy(since, piece))).all;
    const holes = list < since ? spansOf(after).outside(spansOf(seenBy(since)).all) : [];
    const changes = [written, holes].flatMap((ranges) =>
      ranges.map(({ start, end }) => ({ from: start, to: end, isHole: ranges === holes })),
    );
    return { changes: changes.sort((a, b) => a.from - b.from), next };
  }

  private changedFrom(first: Id): number {
    const { heads, snapshots } = this;
    const { generation } = snapshots;
    if (first < this.asked.first || generation !== this.asked.generation) heads.clear();
    this.asked = { first, generation };
    let least = Infinity;
    for (const { id } of snapshots.lineOf(volumeOf(this.since)).all) {
      if (id < this.since || id >= this.until) continue;
      if ((heads.get(id) ?? -1) < first) {
        const entry = this.index.scan(changedKey(id, first), changedEnd(id), 1).at(0);
        heads.set(id, entry ? numberOf(entry.key) : Infinity);
      }
      least = Math.min(least, heads.get(id)!);
    }
    return least;
  }
}
