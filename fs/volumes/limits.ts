// Sets quotas, and counts what their subjects have. A count goes over the volume's inodes in steps that resume after a
// crash. Changes to those that it has passed are counted as they are made.
import { attempt } from '../../journal/api/attempt.js';
import { idsPerVolume, keyOf, lastIdOf, rootId, kindOf, idOf } from '../../journal/api/keys.js';
import { RecordAru } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import { nextTurn } from '../../layout/base/host.js';
import { rootOf, inoIn, localOf } from '../base/inos.js';
import { checkOwnerId } from '../ops/setattr.js';
import { decodeInode } from '../records/inode.js';
import { Kind } from '../records/keys.js';
import { Subject, numberOfSubject, Quota, subjectOfNumber } from '../records/quota.js';
import { Quotas, countedBytesOf } from '../state/quotas.js';
import { Workshop } from './workshop.js';

/** They are all kept in memory. */
const maxQuotas = 100_000;
/** A count writes each quota that it serves in each step. */
const quotasPerCount = 64;
const inodesPerStep = 256;

export class Limits {
  constructor(private readonly shop: Workshop) {}

  private get quotas(): Quotas {
    return this.shop.inodes.quotas;
  }

  /** Undefined removes it. */
  async set(subject: Subject, limitBytes: number | undefined): Promise<void> {
    const { shop, quotas } = this;
    const [{ volume }, number] = [subject, numberOfSubject(subject)];
    checkOwnerId(subject.id);
    await attempt(() => shop.inodes.requireWritable());
    if (limitBytes !== undefined) await shop.past.enable();
    await shop.change('shrink', (transaction) => {
      shop.inodes.load(shop.inodes.shown, rootOf(volume));
      const old = quotas.of(volume).get(number);
      if (!old && limitBytes !== undefined && quotas.count >= maxQuotas)
        throw new DozeError('ENOSPC', `a pool may have ${maxQuotas} quotas`);
      quotas.put(
        transaction.aru,
        number,
        limitBytes === undefined ? undefined : { usedBytes: 0, countedTo: 0, ...old, limitBytes },
      );
    });
    await quotas.settle();
    await this.count(volume);
    await shop.inodes.disk.flush();
  }

  async list(volume: number): Promise<(Subject & Quota)[]> {
    if (!this.shop.inodes.disk.readOnly) await this.quotas.settle().then(() => this.count(volume));
    return [...this.quotas.of(volume)]
      .sort(([a], [b]) => a - b)
      .map(([number, quota]) => ({ ...subjectOfNumber(number), ...quota }));
  }

  resume(volume: number): void {
    if (this.uncounted(volume).length > 0) this.shop.inBackground('Counting for a quota', this.count(volume));
  }

  forgetCounts(volume: number): Promise<void> {
    return this.changeAll(volume, (quota) => ({ ...quota, usedBytes: 0, countedTo: 0 }));
  }

  removeAll(volume: number): Promise<void> {
    return this.changeAll(volume, () => undefined);
  }

  private async changeAll(volume: number, change: (quota: Quota) => Quota | undefined): Promise<void> {
    for (const number of [...this.quotas.of(volume).keys()]) {
      await this.shop.change('shrink', ({ aru }) => {
        const quota = this.quotas.of(volume).get(number);
        if (quota) this.quotas.put(aru, number, change(quota));
      });
    }
  }

  /** A frozen volume is counted when it thaws. */
  private uncounted(volume: number): [number, Quota][] {
    return this.shop.table.frozen.has(volume)
      ? []
      : [...this.quotas.of(volume)].filter(([, it]) => it.countedTo < idsPerVolume);
  }

  private async count(volume: number): Promise<void> {
    while (this.uncounted(volume).length > 0) {
      await this.shop.change('shrink', ({ aru }) => this.countSome(aru, volume));
      await nextTurn(this.shop.inodes.clock);
    }
  }

  private countSome(aru: RecordAru, volume: number): void {
    const counts = new Map(this.uncounted(volume).slice(0, quotasPerCount));
    const end = keyOf(lastIdOf(volume), 0);
    let next = Math.min(idsPerVolume, ...[...counts.values()].map(({ countedTo }) => Math.max(rootId, countedTo)));
    for (let nth = 0; nth < inodesPerStep && next < idsPerVolume; nth++) {
      const entry = aru.scan(keyOf(inoIn(volume, next), 0), end, 1).at(0);
      const inode = entry && kindOf(entry.key) === Kind.inode ? decodeInode(idOf(entry.key), entry.value) : undefined;
      next = entry ? localOf(idOf(entry.key)) + 1 : idsPerVolume;
      for (const number of inode ? this.quotas.over(inode) : []) {
        const quota = counts.get(number);
        if (quota && quota.countedTo < next)
          counts.set(number, { ...quota, usedBytes: quota.usedBytes + countedBytesOf(inode!) });
      }
    }
    for (const [number, quota] of counts)
      this.quotas.put(aru, number, { ...quota, countedTo: Math.max(next, quota.countedTo) });
  }
}
