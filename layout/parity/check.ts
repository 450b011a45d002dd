// Compares the parity disk with the data disks, exactly, where sift.ts has doubts.
import type { Job } from '../base/job.js';
import { partOf, type Range } from '../base/spans.js';
import { allDone } from '../disk/drive.js';
import type { Chain } from '../pool/chain.js';
import type { Column } from '../pool/column.js';
import type { Lifecycle } from '../pool/lifecycle.js';
import { Interrupted } from './interrupted.js';
import { sumOf, type Share } from './map.js';
import type { ParityDisk } from './parity-disk.js';
import { aroundParityDisk, isBlank, XorSum } from './reading.js';

const priority = 'job';

/** Counts a fault that has been mended, and read back. */
export function noteRepair(chain: Chain, column: Column | undefined): void {
  const link = chain.links.find(({ columns }) => columns.some((it) => it === column));
  const member = column?.nearest;
  if (!link || !member || member.state === 'silent') return;
  chain.noteFault(member, 'checksum');
  link.noteRepair(member);
}

/** Returns the groups whose parity or sums are wrong, each with the column to blame. Nothing may change them meanwhile. */
export function checkGroups(
  chain: Chain,
  disk: ParityDisk,
  groups: number[],
  advance: (bytes: number) => void,
): Promise<Map<number, Column | undefined>> {
  const { map, regrouper } = disk;
  const { plan } = map;
  return chain.buffers.lend(groups.length * plan.unitBytes, async (buffer) => {
    const total = new XorSum(chain, buffer);

    const wrong = new Map<number, Column | undefined>();
    const ofColumn = async ([key, { covered, sums }]: [number, Share]): Promise<void> => {
      for (const [nth, group] of groups.entries()) {
        let sum = 0;
        for (const { start, end } of covered.within(plan.rangeOf(group))) {
          await total.addRead(
            nth * plan.unitBytes + (start % plan.unitBytes),
            end - start,
            disk.factorOf(key),
            async (blocks) => {
              if ((await regrouper.readDisk(key, start, blocks, priority)).count > 0)
                wrong.set(group, chain.columnOfKey(key));
              sum += sumOf(blocks, start);
            },
          );
          advance(end - start);
        }
        if (sum >>> 0 !== sums[group]) wrong.set(group, chain.columnOfKey(key));
      }
    };
    const ofParity = async (): Promise<void> => {
      for (const [nth, group] of groups.entries()) {
        if (!map.slotOf[group]) continue;
        await total.addRead(nth * plan.unitBytes, plan.unitBytes, 1, async (blocks) => {
          const bad = await aroundParityDisk(disk.link, plan.startOf(map.slotOf[group]), blocks, priority);
          if (bad.count > 0) wrong.set(group, disk.link.columns[0]);
        });
      }
    };
    await allDone([ofParity(), ...[...map.shares].map(ofColumn)]);
    groups.forEach((group, nth) => {
      if (!wrong.has(group) && !isBlank(partOf(buffer, 0, plan.rangeOf(nth)))) wrong.set(group, disk.link.columns[0]);
    });
    for (const [group, column] of wrong)
      if (column === disk.link.columns[0]) disk.badSlots.suspect(plan.startOf(map.slotOf[group]));
    return wrong;
  });
}

export type Stretch = Range & { readonly key: number };

/** The parts of a range whose disk can be read, and differs from their copies; and whether all of it can be read. */
async function compare(disk: ParityDisk, { key, start, end }: Stretch, own: Buffer) {
  const copies = disk.map.shareOf(key).copies.within({ start, end });
  const bad = await disk.regrouper.readDisk(key, start, own, priority);
  const found: Range[] = [];
  for (const copy of copies) {
    const stored = await disk.link.readPatiently(copy.start + copy.value, copy.end - copy.start, { priority });
    const parts = bad
      .outside([copy])
      .filter((part) => !stored || !partOf(stored, copy.start, part).equals(partOf(own, start, part)));
    if (parts.length > 0) disk.badSlots.suspect(copy.start + copy.value);
    found.push(...parts);
  }
  return { differing: found, isReadable: bad.count === 0 };
}

export async function findWrongCopies(
  lifecycle: Lifecycle,
  disk: ParityDisk,
  { signal }: Job,
  includes: (range: Range) => boolean,
  advance: (bytes: number) => void,
  withUnreadable: boolean,
): Promise<Stretch[]> {
  const wrong: Stretch[] = [];
  for (const [key, { copies }] of [...disk.map.shares]) {
    for (let copy, at = 0; (copy = copies.from(at)); at = copy.end) {
      if (lifecycle.stopping) throw new Interrupted();
      signal.throwIfAborted();
      if (!includes(copy)) continue;
      const stretch = { key, start: copy.start, end: copy.end };
      const bytes = copy.end - copy.start;
      const { differing, isReadable } = await lifecycle.chain.buffers.lend(bytes, (own) => compare(disk, stretch, own));
      if (differing.length > 0 || (withUnreadable && !isReadable)) wrong.push(stretch);
      advance(bytes);
    }
  }
  return wrong;
}

/** Makes it again from its disk, if it still differs, and says so. One that is being written cannot be compared. */
export async function renewCopy(disk: ParityDisk, stretch: Stretch): Promise<boolean> {
  const { key } = stretch;
  if (disk.pending.of(key).overlaps(stretch)) return false;
  const differing = async (own: Buffer): Promise<Range[]> => (await compare(disk, stretch, own)).differing;
  if ((await disk.takeAgain(key, stretch, differing)).length === 0) return false;
  await disk.flush(key, priority);
  return true;
}
