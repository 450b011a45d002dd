// The entries that list snapshots and volumes, and the ids that snapshots can no longer vouch for.
import { Packer, Unpacker, type Bytes } from '../../layout/base/packing.js';
import { JournalKind, numberedKey, numberOf, tablesId, type Id } from '../api/keys.js';
import type { Entry } from '../api/logical-disk.js';
import type { Snapshot } from '../api/past.js';

const Flag = { automatic: 1, dying: 2, lacksData: 4, blind: 8, received: 16 } as const;
const allFlags = 31;
const packer = new Packer();

export const snapshotKey = (id: Id): Bytes => numberedKey(tablesId, JournalKind.snapshot, id);

export function encodeSnapshot(it: Snapshot): Bytes {
  const flags =
    (it.isAutomatic ? Flag.automatic : 0) |
    (it.isDying ? Flag.dying : 0) |
    (it.lacksData ? Flag.lacksData : 0) |
    (it.isBlind ? Flag.blind : 0) |
    (it.isReceived ? Flag.received : 0);
  return packer.uint(flags).uint(it.slot).uint(it.wallMs).uint(it.heldBytes).bytes(it.uuid).bytes(it.name).take();
}

export function decodeSnapshot({ key, value }: Entry): Snapshot {
  const from = new Unpacker(value, 'The record of a snapshot');
  const flags = from.uint(allFlags);
  return {
    id: numberOf(key) as Id,
    slot: from.uint(),
    wallMs: from.uint(),
    heldBytes: from.uint(),
    uuid: from.bytes(),
    name: from.bytes(),
    isAutomatic: (flags & Flag.automatic) !== 0,
    isReceived: (flags & Flag.received) !== 0,
    isDying: (flags & Flag.dying) !== 0,
    lacksData: (flags & Flag.lacksData) !== 0,
    isBlind: (flags & Flag.blind) !== 0,
  };
}

/** Its value is how far the volume's ids run ahead of the pool's counter. */
export const volumeKey = (volume: number): Bytes => numberedKey(tablesId, JournalKind.volume, volume);
/** Its value is the last id of the range. */
export const blindKey = (first: Id): Bytes => numberedKey(tablesId, JournalKind.blind, first);

export const encodeNumber = (value: number): Bytes => packer.uint(value).take();
export const decodeNumber = (value: Bytes): number => new Unpacker(value, 'The table of volumes').uint();
