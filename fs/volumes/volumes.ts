// Makes, lists and deletes volumes, and holds the parts that work on them.
import { attempt } from '../../journal/api/attempt.js';
import { volumeOf, maxVolumes, firstIdOf, tablesId } from '../../journal/api/keys.js';
import { RecordAru } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import { Bytes } from '../../layout/base/packing.js';
import { isVolumeRoot, isPast, rootOf } from '../base/inos.js';
import { S_IFDIR } from '../base/modes.js';
import { Ino, Caller } from '../base/types.js';
import { pathOf, quote } from '../ops/directory.js';
import { loadVacancy, enter, spawn } from '../ops/namespace.js';
import { Keep, placeOf } from '../records/volume.js';
import { AroundRepair } from '../repair/repair.js';
import { Limits } from './limits.js';
import { volumesIn, removeEntry } from './nesting.js';
import { Rewinder } from './rewinder.js';
import { Schedule } from './schedule.js';
import { Snapshots } from './snapshots.js';
import { Workshop } from './workshop.js';

export interface VolumeInfo {
  readonly volume: number;
  /** From the pool's root. */
  readonly path: Bytes;
  readonly snapshots: number;
  readonly heldBytes: number;
  readonly keep: Keep;
  /** A transfer to it has begun and not ended. */
  readonly isReceiving: boolean;
}

export class Volumes implements AroundRepair {
  readonly snapshots: Snapshots;
  readonly limits: Limits;
  readonly rewinder: Rewinder;
  readonly schedule: Schedule;
  private lastVolume = 0;

  constructor(readonly shop: Workshop) {
    this.snapshots = new Snapshots(shop);
    this.limits = new Limits(shop);
    this.rewinder = new Rewinder(shop, this.snapshots, this.limits);
    this.schedule = new Schedule(shop, this.snapshots);
  }

  async load(): Promise<void> {
    const { past, table, inodes } = this.shop;
    if (!past.isEnabled) return;
    await table.load(inodes.disk);
    await inodes.quotas.load();
  }

  /** Goes on with what earlier mounts have left. A transfer waits for its stream. */
  resume(): void {
    const { shop } = this;
    for (const volume of shop.past.volumes) {
      if (!shop.table.recordOf(volume).transfer)
        shop.inBackground('Rolling back or deleting a volume', this.rewinder.resume(volume));
      this.limits.resume(volume);
    }
    shop.inBackground('Discarding a transfer', this.discardHomeless());
  }

  close(): void {
    this.shop.closing = true;
    this.schedule.stop();
  }

  /** Before anything is given up, which would leave holes in a transfer. */
  async thawAll(): Promise<void> {
    await this.thawEach(() => Promise.resolve(true));
  }

  /** The same for those that are known to have unreadable data. Returns whether there was one. */
  thawDamaged(): Promise<boolean> {
    return this.thawEach((volume) => this.shop.past.hasBadData(firstIdOf(volume), 'any'));
  }

  private async thawEach(isWanted: (volume: number) => Promise<boolean>): Promise<boolean> {
    const { table } = this.shop;
    let isAny = false;
    for (const volume of [...table.frozen.keys()]) {
      if (!(await isWanted(volume))) continue;
      table.requireFree(volume);
      await this.rewinder.thaw(volume);
      isAny = true;
    }
    return isAny;
  }

  async forgetCounts(): Promise<void> {
    for (const volume of this.shop.past.volumes) await this.limits.forgetCounts(volume);
  }

  /** The volume whose root this is. */
  async at(ino: Ino): Promise<number> {
    const { inodes } = this.shop;
    await attempt(() => inodes.load(inodes.shown, ino));
    if (isVolumeRoot(ino)) return volumeOf(ino);
    const root = isPast(ino) ? undefined : await attempt(() => pathOf(inodes, rootOf(volumeOf(ino))));
    throw new DozeError(
      'EINVAL',
      `it is not a volume${root ? `, but lies in the pool's volume ${quote(root)}` : ''}; see dozefs volume list`,
    );
  }

  async list(): Promise<VolumeInfo[]> {
    const { past, table, inodes } = this.shop;
    const found: VolumeInfo[] = [];
    if (!inodes.disk.readOnly) await this.discardHomeless();
    for (const volume of past.volumes) {
      const { keep, transfer } = table.recordOf(volume);
      const path = await attempt(() =>
        table.isHidden(volume) ? transfer && this.futurePathOf(volume) : pathOf(inodes, rootOf(volume)),
      );
      const all = past.snapshotsOf(volume);
      const heldBytes = all.reduce((sum, it) => sum + it.heldBytes, 0);
      if (path)
        found.push({ volume, path, snapshots: all.length, heldBytes, keep, isReceiving: transfer !== undefined });
    }
    return found.sort((a, b) => (a.path < b.path ? -1 : 1));
  }

  async create(parent: Ino, name: Bytes, mode: number, caller: Caller): Promise<number> {
    const { shop } = this;
    await attempt(() => shop.inodes.requireWritable());
    await shop.past.enable();
    const volume = await shop.change('grow', (transaction) => {
      const directory = loadVacancy(transaction, parent, name);
      const added = this.add(transaction.aru);
      enter(transaction, directory, name, spawn(transaction, directory, S_IFDIR | mode, caller, rootOf(added)));
      return added;
    });
    await shop.announceName(parent, name);
    await shop.inodes.disk.flush();
    return volume;
  }

  /** Gives out a number. May wait. */
  add(aru: RecordAru): number {
    // The kernel may still know inodes of the last that had a number.
    const volume = this.shop.past.freeVolume(this.lastVolume + 1, (it) =>
      this.shop.orphans.isAnyReferenced(rootOf(it)),
    );
    if (volume === undefined)
      throw new DozeError(
        'ENOSPC',
        `a pool may have ${maxVolumes} volumes, and a deleted one counts while files that were moved out of it exist`,
      );
    this.lastVolume = volume;
    this.shop.past.addVolume(aru, volume);
    return volume;
  }

  /** With all its files. Its space is freed in the background. */
  async delete(volume: number, dropsSnapshots: boolean): Promise<void> {
    const { shop } = this;
    if (volume === 0) throw new DozeError('EINVAL', "the pool's root cannot be deleted");
    const { parent, name } = await shop.alone(
      volume,
      'being deleted',
      () => true,
      async () => {
        await this.rewinder.settled(volume);
        return shop.change('shrink', (transaction) => {
          const all = shop.past.snapshotsOf(volume);
          transaction.refuseLocked(shop.inodes.load(shop.inodes.shown, rootOf(volume)));
          if (volumesIn(shop, volume).length > 0)
            throw new DozeError('EBUSY', 'it has volumes in it; delete those first');
          if (all.length > 0 && !dropsSnapshots)
            throw new DozeError('ENOTEMPTY', 'that would delete its snapshots too');
          this.snapshots.requireUnheld(all);
          const place = placeOf(transaction.aru, volume)!;
          transaction.refuseLocked(transaction.load(place.parent));
          removeEntry(transaction, volume, place);
          shop.table.update(transaction.aru, volume, { keep: {}, frozenAt: firstIdOf(volume), transfer: undefined });
          return place;
        });
      },
    );
    shop.inBackground(
      'Deleting a volume',
      this.rewinder.thaw(volume).then(() => this.discardHomeless()),
    );
    await shop.announceName(parent, name);
    await shop.inodes.disk.flush();
  }

  /** Where a volume that is on its way will appear. May wait. */
  private futurePathOf(volume: number): Bytes | undefined {
    const place = placeOf(this.shop.inodes.disk, volume);
    const above = place && pathOf(this.shop.inodes, place.parent);
    return above && `${above === '/' ? '' : above}/${place.name}`;
  }

  /** No command could name an interrupted transfer whose directory is gone. */
  private async discardHomeless(): Promise<void> {
    const { table, inodes } = this.shop;
    for (const volume of [...table.frozen.keys()].filter((it) => table.isHidden(it))) {
      const isHomeless = await this.shop.step(
        () => !inodes.find(inodes.shown, placeOf(inodes.disk, volume)?.parent ?? tablesId)?.nlink,
      );
      if (isHomeless && !table.taken.has(volume)) await this.rewinder.thaw(volume);
    }
  }
}
