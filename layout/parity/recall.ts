// Finds out what a column's blocks held when they joined their group, for those that leave it. Their disk may have rotted
// since, and so may any other, so a version counts only if it has the sum that the map keeps.
import { partOf, Spans, spansOf, type Range } from '../base/spans.js';
import { blockBytes } from '../disk/disk.js';
import { succeeds, type Priority } from '../disk/drive.js';
import { labelRegionBytes } from '../format/geometry.js';
import { isStale } from '../members/state.js';
import type { Chain } from '../pool/chain.js';
import { DiskGone } from './interrupted.js';
import { sumOf, type ParityMap } from './map.js';
import { aroundDisk, readAround } from './reading.js';
import type { Solver } from './solver.js';

/** Each choice has one chance in 2^32 of passing by accident. */
const maxChoices = 1024;
/** Each is read once for every disk that may be wrong there. */
const maxDisputedRuns = 4;

/** What one column has in one group. */
export interface Covered {
  readonly key: number;
  readonly parts: readonly Range[];
  readonly sum: number;
}

/** Another version of some blocks. */
interface Patch extends Range {
  readonly blocks: Buffer;
}

export const sumOver = (blocks: Buffer, offset: number, ranges: readonly Range[]): number =>
  ranges.reduce((sum, range) => (sum + sumOf(partOf(blocks, offset, range), range.start)) >>> 0, 0);

/** `into` begins at the first of the parts. False if what it gets is a guess. */
export async function recall(chain: Chain, solver: Solver, covered: Covered, into: Buffer, priority: Priority) {
  const { key, parts, sum } = covered;
  const [{ start }, column] = [parts[0], chain.columnOfKey(key)];
  const hasSum = (blocks: Buffer): boolean => sumOver(blocks, start, parts) === sum;
  const hasDisk = column?.nearest !== undefined;
  if (hasDisk) await aroundDisk(chain, key, start, into.fill(0), priority);
  if (hasDisk && hasSum(into)) return true;
  return chain.buffers.lend(into.length, async (fromOthers) => {
    const bad = await solver.around(key, start, fromOthers.fill(0), priority);
    if (hasSum(fromOthers)) return (fromOthers.copy(into), true);
    // With nothing to go by, the blocks stay until the other disk is back.
    if (bad?.count !== 0 && (await chain.silentPeerOf(column)) && !(await column?.answers())) throw new DiskGone();
    if (!hasDisk) {
      const behind = column?.members.find(isStale);
      into.fill(0);
      const fromBehind = (at: number, part: Buffer) => behind!.drive.read(labelRegionBytes + at, part, priority);
      if (behind) await readAround(fromBehind, start, into, () => column!.answers([behind]));
    }
    const runs = bad?.outside(differingRuns(into, fromOthers, parts)) ?? [];
    const patches = runs.map((run) => ({ ...run, blocks: partOf(fromOthers, start, run) }));
    if (
      patchToSum(
        into,
        covered,
        patches.map((patch) => [patch]),
      )
    )
      return true;
    apply(patches, into, start);
    if (!solver.hasChoice) return false;
    return patchToSum(into, covered, await disputesIn(chain, solver, covered, into, priority));
  });
}

/** For a disk that was away. Where it differs from `solved`, which begins at `offset`, that gets what has the sum. */
export async function settleBySums(
  chain: Chain,
  disk: { readonly map: ParityMap; readonly solver: Solver },
  key: number,
  disputed: Range[],
  solved: Buffer,
  offset: number,
) {
  const { plan } = disk.map;
  const { covered, sums } = disk.map.shareOf(key);
  const pieces = disputed.flatMap((it) => covered.within(it));
  for (const group of new Map(pieces.flatMap((it) => [...plan.byGroup(it)])).keys()) {
    const parts = covered.within(plan.rangeOf(group));
    if (parts.length === 0) continue;
    const [{ start }, sum] = [parts[0], sums[group]];
    await chain.buffers.lend(parts[parts.length - 1].end - start, async (right) => {
      if (!(await recall(chain, disk.solver, { key, parts, sum }, right, 'job'))) return;
      const wanted = spansOf(pieces);
      for (const it of parts.flatMap((part) => wanted.within(part)))
        partOf(right, start, it).copy(solved, it.start - offset);
    });
  }
}

/** Where the parity disks disagree one source is wrong, so each is left out in turn. */
async function disputesIn(chain: Chain, solver: Solver, { key, parts }: Covered, first: Buffer, priority: Priority) {
  const [{ start }] = parts;
  const suspects = solver.suspectsOf(chain.columnOfKey(key));
  const runs = await chain.buffers.lend(first.length, async (second) => {
    const bad = await solver.around(key, start, second.fill(0), priority, solver.holdings().at(0)?.link.columns[0]);
    return bad?.outside(differingRuns(first, second, parts)) ?? [];
  });
  const disputes: Patch[][] = [];
  for (const run of runs.slice(0, maxDisputedRuns)) {
    const versions: Patch[] = [];
    for (const suspect of suspects) {
      const blocks = chain.host.allocate(run.end - run.start);
      const isRead = await succeeds(solver.read(key, run.start, blocks, priority, suspect));
      if (isRead && !versions.some((it) => it.blocks.equals(blocks))) versions.push({ ...run, blocks });
    }
    disputes.push(versions);
  }
  return disputes;
}

export function differingRuns(own: Buffer, other: Buffer, parts: readonly Range[]): Range[] {
  const runs = new Spans();
  for (const { start, end } of parts) {
    for (let at = start; at < end; at += blockBytes) {
      const block = { start: at, end: at + blockBytes };
      if (!partOf(own, parts[0].start, block).equals(partOf(other, parts[0].start, block))) runs.add(block);
    }
  }
  return runs.all;
}

function apply(patches: readonly Patch[], into: Buffer, offset: number): void {
  for (const { start, blocks } of patches) blocks.copy(into, start - offset);
}

/** Takes at most one version of each run, such that `own` gets its sum. False, with nothing changed, if no choice does. */
function patchToSum(own: Buffer, { parts, sum }: Covered, runs: Patch[][]): boolean {
  const [{ start }] = parts;
  let choices = [{ taken: [] as Patch[], sum: sumOver(own, start, parts) }];
  for (const versions of runs) {
    if (choices.length * (versions.length + 1) > maxChoices) break;
    const earlier = choices;
    for (const patch of versions) {
      const gain = sumOf(patch.blocks, patch.start) - sumOver(own, start, [patch]);
      choices = [...choices, ...earlier.map((it) => ({ taken: [...it.taken, patch], sum: (it.sum + gain) >>> 0 }))];
    }
  }
  const right = choices.find((it) => it.sum === sum);
  apply(right?.taken ?? [], own, start);
  return right !== undefined;
}
