// Runs the parts of a job side by side, in step, so that each disk is read once for all of them.
import type { Job } from '../base/job.js';
import { Signal } from '../base/signal.js';
import { allDone } from '../disk/drive.js';
import { ParityPlan } from '../parity/plan.js';
import { sharingReads } from '../parity/reading.js';
import type { Chain } from '../pool/chain.js';

export const leastStepBytes = 4 << 20;

export type Work = (job: Job) => Promise<void>;

/** Waits for all, even if one fails. By default the step suits work that takes a whole unit of parity at a time. */
export async function together(
  chain: Chain,
  job: Job,
  works: readonly Work[],
  stepBytes = Math.max(leastStepBytes, ...chain.parityLinks.map((it) => new ParityPlan(it.geometry).unitBytes)),
): Promise<void> {
  if (works.length < 2) return works.at(0)?.(job);
  const parts = works.map(() => ({ offset: 0, step: '', doneBytes: 0, totalBytes: 0 }));
  const moved = new Signal();
  const run = (work: Work, nth: number): Promise<void> => {
    const reach = async (offset: number): Promise<void> => {
      parts[nth].offset = offset;
      moved.fire();
      while (offset < Infinity && parts.some((other) => offset >= other.offset + stepBytes)) await moved.next();
    };
    const report = (step: string, doneBytes: number, totalBytes: number): void => {
      Object.assign(parts[nth], { step, doneBytes, totalBytes });
      const shown = parts.find((it) => it.doneBytes < it.totalBytes)?.step ?? step;
      const sum = (field: 'doneBytes' | 'totalBytes'): number =>
        parts.reduce((bytes, it) => bytes + (it.step === shown ? it[field] : 0), 0);
      job.report(shown, sum('doneBytes'), sum('totalBytes'));
    };
    return work({ signal: job.signal, report, convoy: { stepBytes, reach } }).finally(() => reach(Infinity));
  };
  await sharingReads(chain, chain.members, 2 * stepBytes + leastStepBytes, () => allDone(works.map(run)));
}
