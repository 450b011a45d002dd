// Invariant 10 for a parity disk that leaves with no successor: nothing may be left that only it could mend.
import { postsOf } from '../array/posts.js';
import type { Tenant } from '../array/tenant.js';
import type { Job } from '../base/job.js';
import { Refusal, remedy, type ProblemCode, type Remedy } from '../base/problem.js';
import { isTrusted } from '../members/state.js';
import type { Chain } from '../pool/chain.js';
import type { Link } from '../pool/link.js';
import type { CatchUp } from './catch-up.js';

export class ParityRelease {
  private constructor(
    private readonly chain: Chain,
    private readonly leaving: Link[],
    private readonly name: string,
  ) {}

  /** Undefined if none of these is a parity disk that can mend anything. */
  static of(chain: Chain, leaving: Link[]): ParityRelease | undefined {
    const parity = leaving.find(
      (link) => link.whole && chain.parity.completeRows((it) => it === link.number).length > 0,
    );
    return parity && new ParityRelease(chain, leaving, parity.name);
  }

  async readBack(catchUp: CatchUp, tenant: Tenant, job: Job): Promise<void> {
    await this.requireSoundDisks();
    const posts = postsOf(this.chain).filter(({ link, member }) => link.role === 'data' && isTrusted(member));
    const findings = await catchUp.readBackAll(posts, job).catch((error: unknown) => {
      this.refuseLoss();
      throw error;
    });
    await this.requireSoundDisks(findings.some(({ unfit }) => unfit));
    if (
      (await tenant.reviewDamage(job)) ||
      findings.some(({ damaged, damagedNodes }) => damaged.length + damagedNodes > 0)
    ) {
      const advice = 'Try again, or restore or delete what dozefs damaged lists';
      throw this.refusal('files-damaged', [remedy.repeat(), remedy.restore], 'Some data cannot be read', advice);
    }
  }

  /** It asks each, since one that sleeps may have died unseen. */
  async requireSoundDisks(isUnfit = false): Promise<void> {
    this.refuseLoss();
    const staying = this.chain.dataLinks.filter((link) => !this.leaving.includes(link));
    const flawed = staying.find((link) => link.areas.flawedInUse.length > 0);
    if (flawed || isUnfit) {
      const what = `${flawed?.name ?? 'A disk'} has data on bad sectors`;
      throw this.refusal('disk-flawed', [remedy.scrub], what, 'Run dozefs scrub, and do what dozefs status says');
    }
    for (const { name, columns } of staying) {
      for (const column of columns) {
        if (await column.answers()) continue;
        const remedies = [remedy.reconnect, remedy.replace({ old: name })];
        throw this.refusal('disk-silent', remedies, `${name} does not answer`, 'Check it, or replace it first');
      }
    }
  }

  private refuseLoss(): void {
    if (!this.chain.lacksDataDisk) return;
    const remedies = [remedy.replace(), remedy.removeMissing];
    throw this.refusal('disk-needed', remedies, 'A data disk is lost', 'Replace or remove that one first');
  }

  /** No flag takes away parity that a lost disk needs. */
  private refusal(code: ProblemCode, remedies: Remedy[], what: string, advice: string): Refusal {
    const message = `${what}, and ${this.name} may be needed for that. ${advice}`;
    if (code === 'disk-needed' || code === 'disk-silent') return new Refusal(code, remedies, message);
    const force: Remedy = { action: 'remove', disk: this.name, options: ['--force'] };
    return new Refusal(code, [...remedies, force], `${message}; dozefs disk remove --force lets it go even so`);
  }
}
