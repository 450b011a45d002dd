// The records of a volume. All but `nested` lie among the tables, where no snapshot keeps them and no rollback undoes them.
import { Id, numberedKey, tablesId } from '../../journal/api/keys.js';
import { View } from '../../journal/api/logical-disk.js';
import { Bytes, Packer, Unpacker } from '../../layout/base/packing.js';
import { maxId } from '../../layout/format/anchor.js';
import { rootOf } from '../base/inos.js';
import { Ino } from '../base/types.js';
import { Backref } from './inode.js';
import { Kind } from './keys.js';

export const periods = ['minutely', 'hourly', 'daily', 'weekly', 'monthly', 'yearly'] as const;
export type Period = (typeof periods)[number];
/** For each of the periods, how many to keep a snapshot of. */
export type Keep = Readonly<Partial<Record<Period, number>>>;

/** A place in a stream. All that comes before it has been sent. */
export type Mark = readonly [phase: number, local: number, offset: number];

export interface Transfer {
  /** Of the snapshot that is on its way. */
  readonly uuid: Bytes;
  readonly mark: Mark;
}

export interface VolumeRecord {
  readonly keep: Keep;
  /**
   * Callers see the volume as this snapshot has it, or as nothing if it is the volume's first id. Its live records are
   * on their way back to that or, with a transfer, on to the next.
   */
  readonly frozenAt?: Id;
  readonly transfer?: Transfer;
}

const what = 'the record of a volume';
const packer = new Packer();

export const volumeKey = (volume: number): Bytes => numberedKey(tablesId, Kind.volume, volume);

export function encodeVolume({ keep, frozenAt, transfer }: VolumeRecord): Bytes {
  packer.list(periods, (period) => packer.uint(keep[period] ?? 0));
  if (frozenAt !== undefined) packer.uint(frozenAt);
  if (transfer) packer.bytes(transfer.uuid).uint(transfer.mark[0]).uint(transfer.mark[1]).uint(transfer.mark[2]);
  return packer.take();
}

export function decodeVolume(value: Bytes): VolumeRecord {
  const from = new Unpacker(value, what);
  const counts = from.list(() => from.uint());
  return {
    keep: Object.fromEntries(periods.flatMap((period, nth) => (counts[nth] ? [[period, counts[nth]]] : []))),
    frozenAt: from.done ? undefined : (from.uint(maxId) as Id),
    transfer: from.done ? undefined : { uuid: from.bytes(), mark: [from.uint(), from.uint(), from.uint()] },
  };
}

/** Where a volume's root is entered in the volume above it. */
export interface Place extends Backref {
  readonly name: Bytes;
}

/** Where it is now. This overrules the root's inode, which a rollback may have taken back. */
export const placeKey = (volume: number): Bytes => numberedKey(tablesId, Kind.place, volume);
/** The same in the volume above, so that a rollback of that brings it back with the entry. */
export const nestedKey = (above: number, volume: number): Bytes => numberedKey(rootOf(above), Kind.nested, volume);

export const encodePlace = ({ parent, position, name }: Place): Bytes =>
  packer.uint(parent).uint(position).bytes(name).take();

export function decodePlace(value: Bytes): Place {
  const from = new Unpacker(value, what);
  return { parent: from.uint(maxId) as Ino, position: from.uint(), name: from.bytes() };
}

/** May wait. */
export function placeOf(view: View, volume: number): Place | undefined {
  const value = view.get(placeKey(volume));
  return value === undefined ? undefined : decodePlace(value);
}
