// Finds out what a column's blocks held when they joined their group, for those that leave it. Their disk may have rotted
// since, and so may any other, so a version counts only if it has the sum that the map keeps.
import { partOf, Spans, type Range } from '../base/spans.js';
import { blockBytes } from '../disk/disk.js';
import type { Priority } from '../disk/drive.js';
import { labelRegionBytes } from '../format/geometry.js';
import { isStale } from '../members/state.js';
import type { Chain } from '../pool/chain.js';
import { DiskGone } from './interrupted.js';
import { sumOf } from './map.js';
import { readAround, type ParityReader } from './reader.js';

/** Every choice among them is tried, and each has one chance in 2^32 of passing by accident. */
const maxDifferingRuns = 10;

/** What one column has in one group. */
export interface Covered {
  readonly key: number;
  readonly parts: readonly Range[];
  readonly sum: number;
}

export const sumOver = (blocks: Buffer, offset: number, ranges: readonly Range[]): number =>
  ranges.reduce((sum, range) => (sum + sumOf(partOf(blocks, offset, range), range.start)) >>> 0, 0);

/** `into` begins at the first of the parts. False if what it gets is a guess. */
export async function recall(chain: Chain, reader: ParityReader, covered: Covered, into: Buffer, priority: Priority) {
  const { key, parts, sum } = covered;
  const [{ start }, column] = [parts[0], reader.columnOf(key)];
  const hasSum = (blocks: Buffer): boolean => sumOver(blocks, start, parts) === sum;
  const hasDisk = column?.nearest !== undefined;
  if (hasDisk) await reader.aroundDisk(key, start, into.fill(0), priority);
  if (hasDisk && hasSum(into)) return true;

  return chain.buffers.lend(into.length, async (fromOthers) => {
    const peersAnswer = async (): Promise<boolean> => !(await chain.silentPeerOf(column));
    const read = (offset: number, part: Buffer) => reader.read(key, offset, part, priority);
    const bad = await readAround(read, start, fromOthers.fill(0), peersAnswer);
    if (hasSum(fromOthers)) return (fromOthers.copy(into), true);
    // With nothing to go by, the blocks stay until the other disk is back.
    if (bad?.count !== 0 && !(await peersAnswer()) && !(await column?.answers())) throw new DiskGone();
    if (!hasDisk) {
      const behind = column?.members.find(isStale);
      into.fill(0);
      const fromBehind = (at: number, part: Buffer) => behind!.drive.read(labelRegionBytes + at, part, priority);
      if (behind) await readAround(fromBehind, start, into, () => column!.answers([behind]));
    }
    const runs = bad?.outside(differingRuns(into, fromOthers, parts)) ?? [];
    const wrong = runsToTake(into, fromOthers, covered, runs);
    for (const run of wrong ?? runs) partOf(fromOthers, start, run).copy(into, run.start - start);
    return wrong !== undefined;
  });
}

function differingRuns(own: Buffer, other: Buffer, parts: readonly Range[]): Range[] {
  const runs = new Spans();
  for (const { start, end } of parts) {
    for (let at = start; at < end; at += blockBytes) {
      const block = { start: at, end: at + blockBytes };
      if (!partOf(own, parts[0].start, block).equals(partOf(other, parts[0].start, block))) runs.add(block);
    }
  }
  return runs.all;
}

/** The runs that give `own` its sum, once it has them from `other`. */
function runsToTake(own: Buffer, other: Buffer, { parts, sum }: Covered, runs: Range[]): Range[] | undefined {
  const [{ start }] = parts;
  let choices = [{ taken: [] as Range[], sum: sumOver(own, start, parts) }];
  for (const run of runs.slice(0, maxDifferingRuns)) {
    const gain = sumOver(other, start, [run]) - sumOver(own, start, [run]);
    choices = choices.flatMap((it) => [it, { taken: [...it.taken, run], sum: (it.sum + gain) >>> 0 }]);
  }
  return choices.find((it) => it.sum === sum)?.taken;
}
