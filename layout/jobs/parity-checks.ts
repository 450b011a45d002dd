// Compares the parity disks with the data disks, as part of a scrub or for a new parity disk.
import type { Tenant } from '../array/tenant.js';
import type { Job } from '../base/job.js';
import type { Remainder } from '../base/sweep.js';
import { allDone } from '../disk/drive.js';
import { maxLinkBytes } from '../format/geometry.js';
import { noteReadBack } from '../members/roster.js';
import { unlessDiskGone } from '../parity/interrupted.js';
import type { Parity } from '../parity/parity.js';
import type { Protection } from '../parity/protection.js';
import { siftParity } from '../parity/sift.js';
import type { Lifecycle } from '../pool/lifecycle.js';
import type { Link } from '../pool/link.js';
import { leastStepBytes, together, type Work } from './convoy.js';
import { readingBack } from './keeping-progress.js';
import { mendParity, type Verify } from './parity-scrub.js';

export class ParityChecks {
  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly protection: Protection,
    private readonly tenant: Tenant,
  ) {}

  /** Those that can be compared with the data disks now. */
  get checkable(): Parity[] {
    const { chain } = this.lifecycle;
    return !chain.writable || chain.lacksDataDisk ? [] : this.protection.all.filter(({ isComplete }) => isComplete);
  }

  /** Runs the sifts of a check. Only parity makes the disks wait for each other. */
  sweepAll(job: Job, works: readonly Work[]): Promise<void> {
    const { chain } = this.lifecycle;
    if (!chain.guard) return allDone(works.map((work) => work(job)));
    return together(chain, job, works, {
      stepBytes: leastStepBytes,
      parities: this.checkable.map(({ disk }) => disk!),
    });
  }

  /** For each of those, the work of sifting what is left of it. */
  sifts(leftOf: (link: Link) => Remainder, goesOn: () => boolean, advance?: (bytes: number) => void): Work[] {
    return this.checkable.map(
      (parity) => (job) =>
        parity.use((disk) => siftParity(this.lifecycle, disk, leftOf(parity.link), job, goesOn, advance)),
    );
  }

  /** Takes the closer look at what those have doubted. Returns those that are right there now, unless a disk has gone. */
  async mendDoubts(leftOf: (link: Link) => Remainder, job: Job, verify: Verify): Promise<Parity[] | undefined> {
    const { checkable } = this;
    const doubts = checkable.flatMap(({ link }) => leftOf(link).doubts.all);
    const right = await mendParity(this.lifecycle, checkable, doubts, job, verify).catch(unlessDiskGone);
    if (right) for (const { link } of checkable) leftOf(link).settleDoubts();
    return right;
  }

  /** Of parity alone, which is all that a new parity disk needs. */
  async checkAlone(job: Job): Promise<void> {
    const { lifecycle, tenant, checkable } = this;
    const { chain } = lifecycle;
    const total = checkable.reduce(
      (sum, { disk }) => sum + disk!.map.total((it) => it.covered.bytes + it.copies.bytes),
      0,
    );
    let done = 0;
    const advance = (bytes: number): void => job.report('checking parity', Math.min(total, (done += bytes)), total);
    const members = checkable.map(({ link }) => link.members[0]);
    const whole = { isWhole: true, ranges: [{ start: 0, end: maxLinkBytes }] };
    for (const member of members) noteReadBack(member, member.seat.readBack ?? whole);
    const right = await readingBack(lifecycle, tenant, members, async (remainders) => {
      const leftOf = (link: Link): Remainder => remainders[checkable.findIndex((it) => it.link === link)];
      await this.sweepAll(
        job,
        this.sifts(leftOf, () => true, advance),
      );
      return this.mendDoubts(leftOf, job, (includes) => tenant.verify(includes, job));
    });
    for (const { link } of right ?? []) chain.debts.settle('parity', link.number);
  }
}
