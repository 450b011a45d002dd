// Goes through the groups in order, for the long jobs.
import { nextTurn } from '../base/host.js';
import type { Job } from '../base/job.js';
import { Spans, type Range } from '../base/spans.js';
import { maxDisks } from '../format/geometry.js';
import type { Chain } from '../pool/chain.js';
import type { Lifecycle } from '../pool/lifecycle.js';
import { Interrupted } from './interrupted.js';
import type { ParityDisk } from './parity-disk.js';

/** Groups that are looked at between turns of the event loop. */
const groupsPerTurn = 1024;

export async function* batchesOf(
  lifecycle: Lifecycle,
  { map, groups }: ParityDisk,
  { signal, convoy }: Job,
  isWanted: (group: number) => boolean,
): AsyncGenerator<number[]> {
  const batch: number[] = [];
  for (let group = 0; group < map.plan.groups; group++) {
    if (group % groupsPerTurn === 0) await nextTurn(lifecycle.clock);
    if (lifecycle.stopping) throw new Interrupted();
    signal.throwIfAborted();
    const isFar = convoy && (group - batch[0]) * map.plan.unitBytes >= convoy.stepBytes;
    if (isFar || batch.length === groups.groupsPerBatch) yield batch.splice(0);
    if (isWanted(group) && batch.push(group) === 1) await convoy?.reach(map.plan.rangeOf(group).start);
  }
  if (batch.length > 0) yield batch;
  await convoy?.reach(Infinity);
}

/** The parts of a column's unit that lie in areas which are in use. */
export function usedIn(chain: Chain, key: number, unit: Range): Range[] {
  const link = chain.linkOfKey(key);
  if (!link) return [];
  const { areas, geometry } = link;
  const used = new Spans();
  const [first, last] = [unit.start, unit.end - 1].map((at) => geometry.areaAt(geometry.inLink(key % maxDisks, at)));
  for (let area = Math.max(0, first); area <= Math.min(last, geometry.areas - 1); area++) {
    used.add(geometry.inColumn(key % maxDisks, geometry.startOf(area), areas.usedBytesOf(area)));
  }
  return used.within(unit);
}
