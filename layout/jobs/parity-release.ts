// Invariant 10 for a parity disk that leaves with no successor: nothing may be left that only it could mend.
import { postsOf } from '../array/posts.js';
import type { Job } from '../base/job.js';
import { Refusal, remedy, type ProblemCode, type Remedy } from '../base/problem.js';
import { isTrusted } from '../members/state.js';
import type { Chain } from '../pool/chain.js';
import type { Link } from '../pool/link.js';
import type { CatchUp } from './catch-up.js';

async function answers({ columns }: Link): Promise<boolean> {
  for (const column of columns) if (!(await column.answers())) return false;
  return true;
}

export async function requireParitySparable(chain: Chain, leaving: Link[], catchUp: CatchUp, job: Job): Promise<void> {
  const isComplete = (link: Link): boolean =>
    link.whole && chain.parity.completeRows((it) => it === link.number).length > 0;
  const parity = leaving.find(isComplete);
  if (!parity) return;
  const refusal = (code: ProblemCode, remedies: Remedy[], what: string, advice: string): Refusal =>
    new Refusal(
      code,
      [...remedies, { action: 'remove', disk: parity.name, options: ['--force'] }],
      `${what}, and ${parity.name} may be needed for that. ${advice}; dozefs disk remove --force lets it go even so`,
    );

  const staying = chain.dataLinks.filter((link) => !leaving.includes(link));
  const refuseFlaws = (isUnfit = false): void => {
    const flawed = staying.find((link) => link.areas.flawedInUse.length > 0);
    if (!flawed && !isUnfit) return;
    const what = `${flawed?.name ?? 'A disk'} has data on bad sectors`;
    throw refusal('disk-flawed', [remedy.scrub], what, 'Run dozefs scrub, and do what dozefs status says');
  };
  refuseFlaws();
  // One that sleeps may have died unseen.
  for (const link of staying.filter(({ readsDirectly }) => readsDirectly)) {
    if (await answers(link)) continue;
    const remedies = [remedy.reconnect, remedy.replace({ old: link.name })];
    throw refusal('disk-silent', remedies, `${link.name} does not answer`, 'Check it, or replace it first');
  }
  const refuseLoss = (): void => {
    if (!chain.lacksDataDisk) return;
    throw refusal(
      'disk-needed',
      [remedy.replace(), remedy.removeMissing],
      'A data disk is lost',
      'Replace or remove that one first',
    );
  };
  refuseLoss();
  const posts = postsOf(chain).filter(({ link, member }) => link.role === 'data' && isTrusted(member));
  const findings = await catchUp.readBackAll(posts, job).catch((error: unknown) => {
    refuseLoss();
    throw error;
  });
  refuseLoss();
  refuseFlaws(findings.some(({ unfit }) => unfit));
  if (findings.some(({ damaged, damagedNodes }) => damaged.length + damagedNodes > 0)) {
    const advice = 'Try again, or restore or delete what dozefs damaged lists';
    throw refusal('files-damaged', [remedy.repeat(), remedy.restore], 'Some data cannot be read', advice);
  }
}
