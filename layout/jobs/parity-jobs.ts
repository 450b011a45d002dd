// The long jobs of parity: building it, checking it, and taking dead blocks out of it. Each goes in order of the groups,
// and can be interrupted: the map says what is done.
import type { Tenant } from '../array/tenant.js';
import { unreported, type Job } from '../base/job.js';
import { Refusal } from '../base/problem.js';
import type { Range } from '../base/spans.js';
import { DiskGone } from '../parity/interrupted.js';
import type { ParityDisk } from '../parity/parity-disk.js';
import type { Protection } from '../parity/protection.js';
import { batchesOf, usedIn } from '../parity/walk.js';
import type { Chain } from '../pool/chain.js';
import { Chore } from '../pool/chore.js';
import type { Column } from '../pool/column.js';
import type { Lifecycle } from '../pool/lifecycle.js';
import type { Link } from '../pool/link.js';
import { anchorsOn } from './fixed-places.js';
import { mendParity, type Verify } from './parity-scrub.js';

export class ParityJobs {
  private readonly chain: Chain;
  private readonly tidying: Chore;

  constructor(
    private readonly lifecycle: Lifecycle,
    readonly protection: Protection,
    private readonly tenant: Tenant,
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

  async build(job: Job): Promise<void> {
    const { chain, protection, tenant } = this;
    if (!this.isUnbuilt) return;
    if (chain.lacksDataDisk) throw new DiskGone();
    if (!protection.disk) {
      await tenant.checkpoint();
      await protection.begin(chain.parityLink!);
    }
    await protection.use(async (disk) => {
      const { unreadBytes } = disk.regrouper;
      await this.protectAll(disk, job);
      // A scrub tries them again, and tells whether they matter.
      if (disk.regrouper.unreadBytes > unreadBytes) chain.debts.incur({ kind: 'parity' });
      if (disk === protection.disk) chain.parity.complete();
      await disk.log.sync();
    });
    this.lifecycle.throwIfStopping();
    // So that its copies on the parity disk are plain ones.
    for (const link of chain.links) this.tenant.doubtCopiesOn(link);
    await tenant.checkpoint();
    if (!protection.isComplete)
      throw new Refusal('new-disk-failed', [], 'The parity disk failed while it was being filled; try another disk');
  }

  async scrub(job: Job, verify: Verify): Promise<void> {
    if (!this.protection.isComplete || !this.chain.writable || this.waitsForDisk) return;
    const work = this.protection.use(async (disk) => {
      await this.dropDead(this.chain.dataColumns, job);
      if (await mendParity(this.lifecycle, disk, job, verify)) this.chain.debts.settle('parity');
      else this.chain.debts.incur({ kind: 'parity' });
      await this.protectAll(disk, unreported(job));
      await disk.log.restart();
    });
    // The disk has been dropped, and parity stands in for it.
    await work.catch((error: unknown) => (error instanceof DiskGone ? undefined : Promise.reject(error as Error)));
  }

  /** The places on a link that a scrub writes again, apart from its labels and the anchors of a data link. */
  rewrittenOn(link: Link): number[] {
    const roots = this.protection.isComplete && !this.waitsForDisk ? this.protection.disk!.map.plan.roots : [];
    return link.role === 'parity' ? [...anchorsOn(link), ...roots] : [];
  }

  /** Takes these columns' dead blocks out of their groups, for as long as `proceed` holds. */
  async dropDead(columns: readonly Column[], job: Job, proceed = (): boolean => true): Promise<void> {
    const goesOn = (): boolean => !this.lifecycle.stopping && proceed();
    await this.protection.use(async (disk) => {
      for (const { key } of columns) if (key !== undefined) await dropDeadOf(disk, key, job, goesOn);
    });
    this.lifecycle.throwIfStopping();
  }

  /** Parity forgets a link from `offset` on, where nothing may live any more. */
  async forget(link: Link, offset: number, job: Job): Promise<void> {
    const { protection } = this;
    // What two lost disks held cannot be told apart.
    if (link.role === 'data' && !link.whole && protection.disk) return protection.giveUp();
    protection.noteDead(link, offset, link.geometry.linkBytes - offset);
    await this.dropDead(link.columns, job);
    await protection.use(({ log }) => log.sync());
  }

  private async tidy(): Promise<void> {
    const { chain, lifecycle } = this;
    for (const link of [chain.head, ...chain.after(chain.head).filter(({ role }) => role === 'data')]) {
      const proceed = (): boolean =>
        lifecycle.activity.idle && !link.asleep && !chain.head.asleep && !chain.lacksDataDisk;
      await this.dropDead(link.columns, unreported(), proceed);
    }
  }

  private async protectAll(disk: ParityDisk, job: Job): Promise<void> {
    const { map, groups } = disk;
    const keys = this.chain.dataColumns.map(({ key }) => key!);
    for (const key of keys) map.shareOf(key);
    const adopted = (key: number, unit: Range): Range[] => disk.unprotected(key, usedIn(this.chain, key, unit));
    const isWanted = (group: number): boolean => keys.some((key) => adopted(key, map.plan.rangeOf(group)).length > 0);
    const total = this.chain.dataLinks.reduce(
      (sum, { areas }) => areas.use.reduce((bytes, _, area) => bytes + areas.usedBytesOf(area), sum),
      0,
    );
    for await (const batch of batchesOf(this.lifecycle, disk, job, isWanted)) {
      await groups.inTurn(() => groups.regroup(batch, { adopted }, 'background'));
      await disk.log.sync();
      job.report(
        'building parity',
        Math.min(
          total,
          map.total(({ covered, copies }) => covered.bytes + copies.bytes),
        ),
        total,
      );
    }
    job.report('building parity', total, total);
  }
}

async function dropDeadOf({ groups, log, map }: ParityDisk, key: number, job: Job, goesOn: () => boolean) {
  const total = groups.deadBytesOf(key);
  let [at, done] = [0, 0];
  // Chosen in its turn, since blocks that died while they were joining are in their groups only once that has ended.
  const dropBatch = async (): Promise<boolean> => {
    const batch = goesOn() ? groups.withDead(key, at, groups.groupsPerBatch) : [];
    if (batch.length === 0) return false;
    job.signal.throwIfAborted();
    done += groups.deadBytesOf(key, batch);
    at = map.plan.rangeOf(batch[batch.length - 1]).end;
    await groups.regroup(batch, { leaving: [key] }, 'background');
    return true;
  };
  while (await groups.inTurn(dropBatch)) {
    await log.sync();
    job.report('updating parity', done, Math.max(done, total));
  }
}
