// The long jobs of parity: building it, checking it, and taking dead blocks out of it. Each goes in order of the groups,
// and can be interrupted: the map says what is done.
import { Refusal } from '../../layout/base/problem.js';
import type { Range } from '../../layout/base/spans.js';
import { DiskGone } from '../../layout/parity/interrupted.js';
import type { ParityDisk } from '../../layout/parity/parity-disk.js';
import type { Protection } from '../../layout/parity/protection.js';
import { batchesOf, usedIn } from '../../layout/parity/walk.js';
import type { Chain } from '../../layout/pool/chain.js';
import { Chore } from '../../layout/pool/chore.js';
import type { Column } from '../../layout/pool/column.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Link } from '../../layout/pool/link.js';
import type { Progress } from '../api/pool-admin.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import type { SpareIndex } from '../spare/spare-index.js';
import { mendParity, type Verify } from './parity-scrub.js';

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
    // So that its copies on the parity disk are plain ones.
    for (const link of chain.links) this.spare.doubt(link);
    await checkpointer.request();
    if (!protection.isComplete)
      throw new Refusal(
        'EIO',
        'new-disk-failed',
        [],
        'The parity disk failed while it was being filled; try another disk',
      );
  }

  async scrub(progress: Progress, verify: Verify): Promise<void> {
    if (!this.protection.isComplete || !this.chain.writable || this.waitsForDisk) return;
    const work = this.protection.use(async (disk) => {
      await this.dropDead(this.chain.dataColumns, progress);
      disk.isDoubted = !(await mendParity(this.lifecycle, disk, progress, verify));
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
    const adopted = (key: number, unit: Range): Range[] => disk.unprotected(key, usedIn(this.chain, key, unit));
    const isWanted = (group: number): boolean => keys.some((key) => adopted(key, map.plan.rangeOf(group)).length > 0);
    const total = this.chain.dataLinks.reduce(
      (sum, { areas }) => areas.use.reduce((bytes, _, area) => bytes + areas.usedBytesOf(area), sum),
      0,
    );
    for await (const batch of batchesOf(this.lifecycle, disk, isWanted)) {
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
