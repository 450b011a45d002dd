// The snapshots and volumes of a pool, in memory. Each change is part of an ARU, and shows here as that ends.
import { Announcement } from '../../layout/base/announcement.js';
import { DozeError } from '../../layout/base/errors.js';
import { partitionPoint } from '../../layout/base/search.js';
import { attempt } from '../api/attempt.js';
import { firstIdOf, JournalKind, keyOf, lastIdOf, numberOf, tablesId, volumeOf, type Id } from '../api/keys.js';
import type { Entry, RecordAru, View } from '../api/logical-disk.js';
import type { Snapshot } from '../api/past.js';
import type { Position } from '../commit/position.js';
import {
  decodeNumber,
  decodeSnapshot,
  encodeNumber,
  encodeSnapshot,
  snapshotKey,
  volumeKey,
} from '../format/snapshot.js';

/** Each oldest first. */
interface Line {
  all: Snapshot[];
  kept: Snapshot[];
}

const noLine: Readonly<Line> = { all: [], kept: [] };
const countBelow = (snapshots: readonly Snapshot[], id: number): number =>
  partitionPoint(snapshots.length, (nth) => snapshots[nth].id < id);

export class SnapshotTable {
  /** Grows whenever a snapshot comes, begins to die or goes, and when an id passes from one's changes to another's. */
  generation = 0;
  readonly doomed = new Announcement();
  /** A past piece of this list is live again, and so under an earlier key. */
  readonly revived = new Announcement<[list: Id]>();
  readonly bySlot = new Map<number, Snapshot>();
  /** For each volume, how far its ids run ahead of the pool's counter. A volume that is received needs that. */
  readonly leads = new Map<number, number>();
  /** The first and last of the ids that lay in index nodes which were given up. */
  blindRanges: [first: Id, last: Id][] = [];
  private readonly lines = new Map<number, Line>();

  constructor(private readonly position: Position) {}

  async load(index: View): Promise<void> {
    const entriesOf = async (kind: number): Promise<Entry[]> =>
      attempt(() => index.scan(keyOf(tablesId, kind), keyOf(tablesId, kind + 1), Infinity));
    for (const entry of await entriesOf(JournalKind.snapshot))
      this.note(numberOf(entry.key) as Id, decodeSnapshot(entry));
    for (const { key, value } of await entriesOf(JournalKind.volume))
      this.leads.set(numberOf(key), decodeNumber(value));
    for (const { key, value } of await entriesOf(JournalKind.blind))
      this.blindRanges.push([numberOf(key) as Id, decodeNumber(value) as Id]);
  }

  get isEmpty(): boolean {
    return this.lines.size === 0;
  }

  get dying(): Snapshot | undefined {
    for (const { all, kept } of this.lines.values())
      if (all.length > kept.length) return all.find(({ isDying }) => isDying);
    return undefined;
  }

  lineOf(volume: number): { readonly all: readonly Snapshot[]; readonly kept: readonly Snapshot[] } {
    return this.lines.get(volume) ?? noLine;
  }

  /** Undefined once it is dying. */
  find(id: Id): Snapshot | undefined {
    const found = this.keptFrom(id, id);
    return found?.id === id ? found : undefined;
  }

  /** The newest snapshot that sees this id, or 0. */
  newestSeeing(id: Id): Id {
    const newest = this.isEmpty ? undefined : this.lines.get(volumeOf(id))?.kept.at(-1);
    return newest && id < newest.id ? newest.id : tablesId;
  }

  /** The oldest of an id's volume from `first` on. */
  keptFrom(id: Id, first: number): Snapshot | undefined {
    const { kept } = this.lineOf(volumeOf(id));
    return kept.at(countBelow(kept, first));
  }

  /** The newest of an id's volume up to `last`. */
  upTo(id: Id, last: number, among: 'all' | 'kept'): Snapshot | undefined {
    const snapshots = this.lineOf(volumeOf(id))[among];
    return snapshots[countBelow(snapshots, last + 1) - 1];
  }

  /** Whether any snapshot lies in `after < id <= tag`, and sees the id. */
  sees(id: Id, after: number, tag: number): boolean {
    return (this.keptFrom(id, Math.max(id, after) + 1)?.id ?? Infinity) <= tag;
  }

  allocateId(volume: number): Id {
    const id = (firstIdOf(volume) + (this.leads.get(volume) ?? 0) + this.position.nextId) as Id;
    if (id > lastIdOf(volume)) throw new DozeError('ENOSPC', 'The volume has used up its inode numbers');
    this.position.allocateId();
    return id;
  }

  /** Later ids of its volume will lie above this one. */
  passOver(aru: RecordAru, id: Id): void {
    const volume = volumeOf(id);
    const lead = Math.max(this.leads.get(volume) ?? 0, id + 1 - firstIdOf(volume) - this.position.nextId);
    aru.put(volumeKey(volume), encodeNumber(lead));
    aru.onEnd(() => this.leads.set(volume, lead));
  }

  removeVolume(aru: RecordAru, volume: number): void {
    aru.delete(volumeKey(volume));
    aru.onEnd(() => this.leads.delete(volume));
  }

  save(aru: RecordAru, snapshot: Snapshot): void {
    aru.put(snapshotKey(snapshot.id), encodeSnapshot(snapshot));
    aru.onEnd(() => this.note(snapshot.id, snapshot));
  }

  /** From the record as the ARU has it. May wait. */
  update(aru: RecordAru, id: Id, change: (old: Snapshot) => Partial<Snapshot>): void {
    const key = snapshotKey(id);
    const old = decodeSnapshot({ key, value: aru.get(key) ?? '' });
    this.save(aru, { ...old, ...change(old) });
  }

  /** For past pieces with this tag. May wait. */
  addHeld(aru: RecordAru, tag: Id, bytes: number): void {
    const holder = bytes === 0 ? undefined : this.upTo(tag, tag, 'all');
    if (holder) this.update(aru, holder.id, ({ heldBytes }) => ({ heldBytes: Math.max(0, heldBytes + bytes) }));
  }

  remove(aru: RecordAru, id: Id): void {
    aru.delete(snapshotKey(id));
    aru.onEnd(() => this.note(id, undefined));
  }

  /** In memory only. */
  blind(first: Id, last: Id): void {
    this.blindRanges.push([first, last]);
    for (const it of [...this.bySlot.values()])
      if (first < it.id && firstIdOf(volumeOf(it.id)) <= last) this.note(it.id, { ...it, isBlind: true });
  }

  private note(id: Id, snapshot: Snapshot | undefined): void {
    const volume = volumeOf(id);
    const line = this.lines.get(volume) ?? { all: [], kept: [] };
    const old = line.all.at(countBelow(line.all, id));
    for (const snapshots of [line.all, line.kept]) {
      const at = countBelow(snapshots, id);
      const now = snapshot && (snapshots === line.all || !snapshot.isDying) ? [snapshot] : [];
      snapshots.splice(at, Number(snapshots.at(at)?.id === id), ...now);
    }
    if (snapshot) this.bySlot.set(snapshot.slot, snapshot);
    else if (old) this.bySlot.delete(old.slot);
    if (line.all.length > 0) this.lines.set(volume, line);
    else this.lines.delete(volume);
    if (old?.id === id && old.isDying === snapshot?.isDying) return;
    this.generation++;
    if (snapshot?.isDying) this.doomed.make();
  }
}
