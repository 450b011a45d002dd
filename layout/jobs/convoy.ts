// Runs the parts of a job side by side, in step, so that each disk is read once for all of them.
import type { Job } from '../base/job.js';
import { Signal } from '../base/signal.js';
import { allDone } from '../disk/drive.js';
import { ParityDisk } from '../parity/parity-disk.js';
import { ParityPlan } from '../parity/plan.js';
import { ParityReadAhead } from '../parity/read-ahead.js';
import { sharingReads } from '../parity/reading.js';
import type { Chain } from '../pool/chain.js';

export const leastStepBytes = 4 << 20;

export type Work = (job: Job) => Promise<void>;

interface Escort {
  /** By default it suits work that takes a whole unit of parity at a time. */
  readonly stepBytes?: number;
  /** Those that the work reads, group by group. */
  readonly parities?: readonly ParityDisk[];
}

/** Waits for all, even if one fails. */
export async function together(chain: Chain, job: Job, works: readonly Work[], escort: Escort = {}): Promise<void> {
  const units = chain.parityLinks.map((it) => new ParityPlan(it.geometry).unitBytes);
  const { parities = [], stepBytes = Math.max(leastStepBytes, ...units) } = escort;
  if (works.length + parities.length < 2) return works.at(0)?.(job);
  const readAheads = parities.map((disk) => new ParityReadAhead(chain, disk));
  const parts = works.map(() => ({ offset: 0, step: '', doneBytes: 0, totalBytes: 0 }));
  const moved = new Signal();
  const run = (work: Work, nth: number): Promise<void> => {
    const reach = async (offset: number): Promise<void> => {
      parts[nth].offset = offset;
      moved.fire();
      while (offset < Infinity && parts.some((other) => offset >= other.offset + stepBytes)) await moved.next();
      if (offset < Infinity) await allDone(readAheads.map((it) => it.reach(offset)));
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
  const shared = works.length > 1 ? chain.members : [];
  await sharingReads(chain, shared, 2 * stepBytes + leastStepBytes, () =>
    allDone(works.map(run)).finally(() => allDone(readAheads.map((it) => it.end()))),
  );
}
