// The records of the volumes, in memory, and whether a volume may be changed now.
import { attempt, Wait } from '../../journal/api/attempt.js';
import { Id, tablesId, numberOf, firstIdOf, volumeOf } from '../../journal/api/keys.js';
import { View, RecordAru } from '../../journal/api/logical-disk.js';
import { Announcement } from '../../layout/base/announcement.js';
import { DozeError } from '../../layout/base/errors.js';
import { isPast } from '../base/inos.js';
import { Ino } from '../base/types.js';
import { keysOfKind, Kind } from '../records/keys.js';
import { VolumeRecord, decodeVolume, volumeKey, encodeVolume, placeKey } from '../records/volume.js';

const plain: VolumeRecord = { keep: {} };

export class VolumeTable {
  /** By volume, the state that callers see in place of the live one. */
  readonly frozen = new Map<number, Id>();
  /** By volume, what has it to itself. Callers are refused: to wait, they would hold locks that it needs in the kernel. */
  readonly taken = new Map<number, string>();
  /** The ARUs of that work, and their volumes. */
  readonly insiders = new WeakMap<View, number>();
  /** When a snapshot last came or went, since the mount. */
  readonly listChangedMs = new Map<number, number>();
  readonly changed = new Announcement<[volume: number]>();
  /** Takes a frozen volume back to what callers see. */
  thaw: (volume: number) => Promise<void> = async () => {};
  private readonly records = new Map<number, VolumeRecord>();

  async load(view: View): Promise<void> {
    const { from, to } = keysOfKind(tablesId, Kind.volume);
    const entries = await attempt(() => view.scan(from, to, Infinity));
    for (const volume of [...this.records.keys()]) this.note(volume, undefined);
    for (const { key, value } of entries) this.note(numberOf(key), decodeVolume(value));
  }

  recordOf(volume: number): VolumeRecord {
    return this.records.get(volume) ?? plain;
  }

  /** It is being deleted, or has not arrived yet. */
  isHidden(volume: number): boolean {
    return this.frozen.get(volume) === firstIdOf(volume);
  }

  update(aru: RecordAru, volume: number, change: Partial<VolumeRecord>): void {
    const record = { ...this.recordOf(volume), ...change };
    aru.put(volumeKey(volume), encodeVolume(record));
    aru.onEnd(() => this.note(volume, record));
  }

  remove(aru: RecordAru, volume: number): void {
    for (const key of [volumeKey(volume), placeKey(volume)]) aru.delete(key);
    aru.onEnd(() => this.note(volume, undefined));
  }

  isChangeable(ino: Ino): boolean {
    if (isPast(ino)) return false;
    return (
      this.frozen.size + this.taken.size === 0 || !(this.frozen.has(volumeOf(ino)) || this.taken.has(volumeOf(ino)))
    );
  }

  /** A change ends an interrupted transfer, which could not go on after it. May wait. */
  requireChangeable(ino: Ino, aru?: View): void {
    if (this.isChangeable(ino)) return;
    if (isPast(ino)) throw new DozeError('EROFS', 'a snapshot is read-only');
    const volume = volumeOf(ino);
    if (aru && this.insiders.get(aru) === volume) return;
    if (this.isHidden(volume)) throw new DozeError('ESTALE', 'the volume has been deleted');
    this.requireFree(volume);
    throw new Wait(this.thaw(volume));
  }

  requireFree(volume: number): void {
    if (this.taken.has(volume)) throw new DozeError('EBUSY', `the volume is ${this.taken.get(volume)}`);
  }

  private note(volume: number, record: VolumeRecord | undefined): void {
    if (record) this.records.set(volume, record);
    else this.records.delete(volume);
    if (record?.frozenAt === undefined) this.frozen.delete(volume);
    else this.frozen.set(volume, record.frozenAt);
    this.changed.make(volume);
  }
}
