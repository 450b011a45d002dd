// The long jobs of parity: building it, checking it, and taking dead blocks out of it. Each goes in order of the groups,
// and can be interrupted: the map says what is done.
import { nextTurn } from '../../layout/base/host.js';
import { Refusal } from '../../layout/base/problem.js';
import { maxDisks } from '../../layout/format/geometry.js';
import type { Chain, Place } from '../../layout/pool/chain.js';
import type { Column, Range } from '../../layout/pool/column.js';
import type { Link } from '../../layout/pool/link.js';
import type { Progress } from '../api/pool-admin.js';
import { Chore } from '../base/chore.js';
import type { Lifecycle } from '../base/lifecycle.js';
import { Spans } from '../base/spans.js';
import type { Checkpointer } from '../commit/checkpointer.js';
import type { SpareIndex } from '../commit/spare-index.js';
import { checkGroups, findWrongCopies, renewCopy } from '../parity/check.js';
import type { ParityDisk } from '../parity/parity-disk.js';
import type { Protection } from '../parity/protection.js';
import { DiskGone, Interrupted } from '../parity/interrupted.js';

/** Groups that are looked at between turns of the event loop. */
const groupsPerTurn = 1024;

export class ParityJobs {
  private readonly chain: Chain;
  private readonly tidying: Chore;

  constructor(
    private readonly lifecycle: Lifecycle,
    readonly protection: Protection,
    private readonly checkpointer: Checkpointer,
    private readonly spare: SpareIndex,
  ) {
    this.chain = lifecycle.chain;
    this.tidying = new Chore(lifecycle, 'Tidying parity', () => this.tidy());
  }

  get isUnbuilt(): boolean {
    return this.chain.parityLink?.whole === true && !this.protection.isComplete;
  }

  /** Parity is in use, but cannot be compared with the data disks while one of them is lost. */
  get waitsForDisk(): boolean {
    return this.protection.disk !== undefined && this.chain.lacksDataDisk;
  }

  /** What is done now need not be done when free space is written, and those blocks can then rot unheeded. */
  noteIdle(): void {
    if (this.protection.disk && this.lifecycle.activity.idle) this.tidying.poke();
  }

  async build(progress: Progress): Promise<void> {
    const { chain, protection, checkpointer } = this;
    if (!this.isUnbuilt) return;
    if (chain.lacksDataDisk) throw new DiskGone();
    if (!protection.disk) {
      await checkpointer.request();
      await protection.begin(chain.parityLink!);
    }
    await protection.use(async (disk) => {
      const { unreadBytes } = disk.regrouper;
      await this.protectAll(disk, progress);
      // A scrub tries them again, and tells whether they matter.
      disk.isDoubted ||= disk.regrouper.unreadBytes > unreadBytes;
      disk.isComplete = true;
      await disk.log.sync();
    });
    this.lifecycle.throwIfStopping();
    if (!protection.isComplete)
      throw new Refusal(
        'EIO',
        'new-disk-failed',
        [],
        'The parity disk failed while it was being filled; try another disk',
      );
    // So that its copies on the parity disk are plain ones.
    for (const link of chain.links) this.spare.doubt(link);
    await checkpointer.request();
  }

  /** What the data disks hold counts as right, so where they differ from parity, `verify` checks and mends them first. */
  async scrub(progress: Progress, verify: (includes: (place: Place) => boolean) => Promise<void>): Promise<void> {
    if (!this.protection.isComplete || !this.chain.writable || this.waitsForDisk) return;
    const work = this.protection.use(async (disk) => {
      await this.dropDead(this.chain.dataColumns, progress);
      const { map, groups } = disk;
      const total = map.total(({ covered, copies }) => covered.bytes + copies.bytes);
      const wrong = new Spans();
      let done = 0;
      const advance = (bytes: number): void => progress('checking parity', Math.min(total, (done += bytes)), total);
      const adopted = (key: number, unit: Range): Range[] => disk.unprotected(key, this.usedIn(key, unit), true);
      for await (const batch of this.batches(disk, (group) => map.slotOf[group] !== 0)) {
        for (const group of await groups.inTurn(() => checkGroups(this.chain, disk, batch, advance)))
          wrong.add(map.plan.rangeOf(group));
      }
      const copies = await findWrongCopies(this.lifecycle, disk, advance);
      const suspect = new Spans();
      for (const range of [...wrong.all, ...copies]) suspect.add(range);
      const isSuspect = ({ link: { geometry, columns }, area }: Place): boolean =>
        columns.some((_, nth) =>
          suspect.overlaps(geometry.inColumn(nth, geometry.startOf(area), geometry.areaBytes(area))),
        );
      if (suspect.count > 0) await verify(isSuspect);
      for await (const batch of this.batches(disk, (group) => wrong.overlaps(map.plan.rangeOf(group)))) {
        await groups.inTurn(() => groups.regroup(batch, { afresh: true, adopted }, 'background'));
      }
      for (const copy of copies) await renewCopy(this.chain, disk, copy);
      disk.isDoubted = false;
      await this.protectAll(disk, () => {});
      await disk.log.restart();
    });
    // The disk has been dropped, and parity stands in for it.
    await work.catch((error: unknown) => (error instanceof DiskGone ? undefined : Promise.reject(error as Error)));
  }

  /** Takes these columns' dead blocks out of their groups, for as long as `proceed` holds. */
  async dropDead(columns: readonly Column[], progress: Progress, proceed = (): boolean => true): Promise<void> {
    const goesOn = (): boolean => !this.lifecycle.stopping && proceed();
    await this.protection.use(async (disk) => {
      for (const { key } of columns) if (key !== undefined) await dropDeadOf(disk, key, progress, goesOn);
    });
    this.lifecycle.throwIfStopping();
  }

  /** Parity forgets a link from `offset` on, where nothing may live any more. */
  async forget(link: Link, offset: number, progress: Progress): Promise<void> {
    const { protection } = this;
    // What two lost disks held cannot be told apart.
    if (link.role === 'data' && !link.whole && protection.disk) return protection.giveUp();
    protection.noteDead(link, offset, link.geometry.linkBytes - offset);
    await this.dropDead(link.columns, progress);
    await protection.use(({ log }) => log.sync());
  }

  private async tidy(): Promise<void> {
    const { chain, lifecycle } = this;
    for (const link of [chain.head, ...chain.after(chain.head).filter(({ role }) => role === 'data')]) {
      const proceed = (): boolean =>
        lifecycle.activity.idle && !link.asleep && !chain.head.asleep && !chain.lacksDataDisk;
      await this.dropDead(link.columns, () => {}, proceed);
    }
  }

  private async protectAll(disk: ParityDisk, progress: Progress): Promise<void> {
    const { map, groups } = disk;
    const keys = this.chain.dataColumns.map(({ key }) => key!);
    for (const key of keys) map.shareOf(key);
    const adopted = (key: number, unit: Range): Range[] => disk.unprotected(key, this.usedIn(key, unit));
    const isWanted = (group: number): boolean => keys.some((key) => adopted(key, map.plan.rangeOf(group)).length > 0);
    const total = this.chain.dataLinks.reduce(
      (sum, { areas }) => areas.use.reduce((bytes, _, area) => bytes + areas.usedBytesOf(area), sum),
      0,
    );
    for await (const batch of this.batches(disk, isWanted)) {
      await groups.inTurn(() => groups.regroup(batch, { adopted }, 'background'));
      await disk.log.sync();
      progress(
        'building parity',
        Math.min(
          total,
          map.total(({ covered, copies }) => covered.bytes + copies.bytes),
        ),
        total,
      );
    }
    progress('building parity', total, total);
  }

  private async *batches({ map, groups }: ParityDisk, isWanted: (group: number) => boolean): AsyncGenerator<number[]> {
    const batch: number[] = [];
    for (let group = 0; group < map.plan.groups; group++) {
      if (group % groupsPerTurn === 0) await nextTurn(this.lifecycle.clock);
      if (this.lifecycle.stopping) throw new Interrupted();
      if (isWanted(group) && batch.push(group) === groups.groupsPerBatch) yield batch.splice(0);
    }
    if (batch.length > 0) yield batch;
  }

  /** The parts of a column's unit that lie in areas which are in use. */
  private usedIn(key: number, unit: Range): Range[] {
    const link = this.chain.linkOfKey(key);
    if (!link) return [];
    const { areas, geometry } = link;
    const used = new Spans();
    const [first, last] = [unit.start, unit.end - 1].map((at) => geometry.areaAt(geometry.inLink(key % maxDisks, at)));
    for (let area = Math.max(0, first); area <= Math.min(last, geometry.areas - 1); area++) {
      used.add(geometry.inColumn(key % maxDisks, geometry.startOf(area), areas.usedBytesOf(area)));
    }
    return used.within(unit);
  }
}

async function dropDeadOf({ groups, log, map }: ParityDisk, key: number, progress: Progress, goesOn: () => boolean) {
  const total = groups.deadBytesOf(key);
  let [at, done] = [0, 0];
  // Chosen in its turn, since blocks that died while they were joining are in their groups only once that has ended.
  const dropBatch = async (): Promise<boolean> => {
    const batch = goesOn() ? groups.withDead(key, at, groups.groupsPerBatch) : [];
    if (batch.length === 0) return false;
    done += groups.deadBytesOf(key, batch);
    at = map.plan.rangeOf(batch[batch.length - 1]).end;
    await groups.regroup(batch, { leaving: [key] }, 'background');
    return true;
  };
  while (await groups.inTurn(dropBatch)) {
    await log.sync();
    progress('updating parity', done, Math.max(done, total));
  }
}
