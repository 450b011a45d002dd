// The requests about volumes. `ino` is a volume's root, or with `entry` the directory of one that does not exist yet.
import { Subject, Quota, quotaKinds } from '../../fs/records/quota.js';
import { Keep, periods } from '../../fs/records/volume.js';
import { VolumeInfo } from '../../fs/volumes/volumes.js';
import { Snapshot, maxSnapshots } from '../../journal/api/past.js';
import { Bytes } from '../../layout/base/packing.js';
import { Check, isWhole, isCount, isBytes, optional, Fields, isFlag, each } from './checks.js';

interface Target {
  ino: number;
  entry?: Bytes;
}

export type VolumeRequest =
  | { command: 'volume-create'; ino: number; entry: Bytes; uid: number; gid: number; umask: number }
  | { command: 'volume-delete'; ino: number; dropsSnapshots: boolean }
  | { command: 'volume-list' }
  | { command: 'snapshot-create'; ino: number; name?: Bytes }
  | { command: 'snapshot-list'; ino: number; first: number }
  | { command: 'snapshot-delete'; ino: number; names: Bytes[] }
  | { command: 'snapshot-rollback'; ino: number; name: Bytes; dropsLater: boolean; acceptLoss: boolean }
  | { command: 'snapshot-keep'; ino: number; keep?: Keep }
  | { command: 'snapshot-diff'; ino: number; since: Bytes; until?: Bytes }
  | { command: 'quota-set'; ino: number; kind: Subject['kind']; id: number; limitBytes?: number }
  | { command: 'quota-list'; ino: number }
  | { command: 'send'; ino: number; name: Bytes; since?: Bytes; token?: string }
  | ({ command: 'receive' } & Target)
  | ({ command: 'receive-token' } & Target)
  | ({ command: 'receive-abort' } & Target);

export type SnapshotFacts = Pick<Snapshot, 'name' | 'wallMs' | 'heldBytes' | 'isAutomatic'> & { isDamaged: boolean };

export interface VolumeResults {
  'volume-create': null;
  'volume-delete': null;
  'volume-list': (VolumeInfo & { limitBytes: number | null })[];
  /** Its name. */
  'snapshot-create': Bytes;
  'snapshot-list': { snapshots: SnapshotFacts[]; next: number | null };
  'snapshot-delete': null;
  'snapshot-rollback': null;
  'snapshot-keep': Keep;
  /** The changes go out as a stream, a line of JSON for each. */
  'snapshot-diff': null;
  'quota-set': null;
  'quota-list': (Subject & Quota)[];
  send: null;
  receive: Bytes;
  'receive-token': string | null;
  'receive-abort': boolean;
}

export const maxKept = 10_000;
const isKeep: Check = (value) =>
  typeof value === 'object' &&
  value !== null &&
  Object.entries(value).every(
    ([period, count]) => periods.some((it) => it === period) && isWhole(count) && count <= maxKept,
  );
const [ino, name] = [isCount, isBytes];
const target = { ino, entry: optional(name) };

export const volumeFields: Fields<VolumeRequest> = {
  'volume-create': { ino, entry: name, uid: isWhole, gid: isWhole, umask: isWhole },
  'volume-delete': { ino, dropsSnapshots: isFlag },
  'volume-list': {},
  'snapshot-create': { ino, name: optional(name) },
  'snapshot-list': { ino, first: isWhole },
  'snapshot-delete': { ino, names: each(name, maxSnapshots) },
  'snapshot-rollback': { ino, name, dropsLater: isFlag, acceptLoss: isFlag },
  'snapshot-keep': { ino, keep: optional(isKeep) },
  'snapshot-diff': { ino, since: name, until: optional(name) },
  'quota-set': {
    ino,
    kind: (value) => quotaKinds.some((it) => it === value),
    id: isWhole,
    limitBytes: optional(isWhole),
  },
  'quota-list': { ino },
  send: { ino, name, since: optional(name), token: optional(isBytes) },
  receive: target,
  'receive-token': target,
  'receive-abort': target,
};

export const isVolumeRequest = (request: { command: string }): request is VolumeRequest =>
  Object.hasOwn(volumeFields, request.command);
