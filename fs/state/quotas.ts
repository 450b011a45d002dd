// Keeps the quotas in step with the inodes, in the ARU of each change, and refuses what would pass them.
// A volume without one costs nothing.
import { attempt, Wait } from '../../journal/api/attempt.js';
import { tablesId, numberOf, volumeOf } from '../../journal/api/keys.js';
import { LogicalDisk, RecordAru } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import { localOf } from '../base/inos.js';
import { Ino } from '../base/types.js';
import { Inode, storedInode } from '../records/inode.js';
import { keysOfKind, Kind } from '../records/keys.js';
import {
  Quota,
  decodeQuota,
  quotaKinds,
  numberOfSubject,
  quotaKey,
  encodeQuota,
  subjectOfNumber,
} from '../records/quota.js';

/** The kernel asks no leave for stores through a mapping. */
export const mappingGraceBytes = 16 << 20;

type Owned = Pick<Inode, 'ino' | 'uid' | 'gid'>;

export const countedBytesOf = ({ storedBytes, xattrBytes }: Inode): number => storedBytes + xattrBytes;

export class Quotas {
  /** By volume, and by the number of the subject. */
  private readonly byVolume = new Map<number, Map<number, Quota>>();
  /** By subject, at least what its buffered data will add. It is made exact only near the limit. */
  private promised = new Map<number, number>();
  private settling: { done: Promise<void>; promised: Map<number, number> } | undefined;

  constructor(private readonly disk: LogicalDisk) {}

  async load(): Promise<void> {
    const { from, to } = keysOfKind(tablesId, Kind.quota);
    const entries = await attempt(() => this.disk.scan(from, to, Infinity));
    this.byVolume.clear();
    for (const { key, value } of entries) this.note(numberOf(key), decodeQuota(value));
  }

  get count(): number {
    return [...this.byVolume.values()].reduce((sum, { size }) => sum + size, 0);
  }

  of(volume: number): ReadonlyMap<number, Quota> {
    return this.byVolume.get(volume) ?? new Map();
  }

  /** The subjects that an inode counts for. */
  over({ ino, uid, gid }: Owned): number[] {
    const volume = volumeOf(ino);
    const quotas = this.byVolume.get(volume);
    const ids = { volume: 0, user: uid, group: gid };
    return quotas
      ? quotaKinds.map((kind) => numberOfSubject({ volume, kind, id: ids[kind] })).filter((it) => quotas.has(it))
      : [];
  }

  covers(ino: Ino): boolean {
    return this.byVolume.size > 0 && this.byVolume.has(volumeOf(ino));
  }

  put(aru: RecordAru, subject: number, quota: Quota | undefined): void {
    if (quota) aru.put(quotaKey(subject), encodeQuota(quota));
    else aru.delete(quotaKey(subject));
    aru.onEnd(() => this.note(subject, quota));
  }

  /** Call before an inode is saved, or erased. May wait. */
  account(aru: RecordAru, ino: Ino, inode: Inode | undefined): void {
    if (!this.covers(ino)) return;
    const added = new Map<number, number>();
    for (const [it, sign] of [
      [storedInode(aru, ino), -1],
      [inode, 1],
    ] as const)
      if (it)
        for (const subject of this.over(it)) added.set(subject, (added.get(subject) ?? 0) + sign * countedBytesOf(it));
    for (const [subject, bytes] of added) {
      const quota = bytes === 0 ? undefined : decodeQuota(aru.get(quotaKey(subject)) ?? '');
      if (quota && localOf(ino) < quota.countedTo)
        this.put(aru, subject, { ...quota, usedBytes: Math.max(0, quota.usedBytes + bytes) });
    }
  }

  /** How many more bytes fit, of those that are wanted. Throws EDQUOT if `least` do not. May wait. */
  require(subjects: number[], bytes: number, least = bytes): number {
    let fitting = bytes;
    for (const subject of subjects) {
      const { volume, kind, id } = subjectOfNumber(subject);
      const { limitBytes, usedBytes } = this.byVolume.get(volume)!.get(subject)!;
      const promised = (this.promised.get(subject) ?? 0) + (this.settling?.promised.get(subject) ?? 0);
      if (promised > 0 && usedBytes + promised + bytes > limitBytes) throw new Wait(this.settle());
      fitting = Math.min(fitting, limitBytes - usedBytes);
      if (fitting >= least) continue;
      // What has been deleted may not have been taken off yet.
      const deleting = this.disk.freeing(volume);
      if (deleting) throw new Wait(deleting);
      const whose = kind === 'volume' ? 'the volume' : `${kind} ${id}`;
      throw new DozeError('EDQUOT', `the quota of ${whose} is used up; delete files, or see dozefs quota list`);
    }
    return fitting;
  }

  /** For what adds no data, such as a new file. May wait. */
  requireSome(inode: Owned): void {
    if (this.covers(inode.ino)) this.require(this.over(inode), 1);
  }

  promise(subjects: number[], bytes: number): void {
    for (const subject of subjects) this.promised.set(subject, (this.promised.get(subject) ?? 0) + bytes);
  }

  /** Stores all buffered data, after which the records are exact. */
  settle(): Promise<void> {
    if (this.settling) return this.settling.done;
    const { promised } = this;
    this.promised = new Map();
    const restore = (error: unknown): never => {
      for (const [subject, bytes] of promised) this.promise([subject], bytes);
      throw error;
    };
    this.settling = {
      promised,
      done: this.disk
        .pushAll()
        .catch(restore)
        .finally(() => (this.settling = undefined)),
    };
    return this.settling.done;
  }

  private note(subject: number, quota: Quota | undefined): void {
    const { volume } = subjectOfNumber(subject);
    const quotas = this.byVolume.get(volume) ?? new Map<number, Quota>();
    if (quota) quotas.set(subject, quota);
    else quotas.delete(subject);
    if (quotas.size > 0) this.byVolume.set(volume, quotas);
    else this.byVolume.delete(volume);
  }
}
