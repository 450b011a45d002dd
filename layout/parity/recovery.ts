// Brings parity into step with what a mount has recovered.
import { succeeds } from '../disk/drive.js';
import type { Chain } from '../pool/chain.js';
import type { Protection } from './protection.js';

/**
 * The last record may have reached only its disk, or only the parity disk. Both get all of it.
 * False if its disk fails before parity has it. It was never acknowledged then, and must be given up.
 */
export async function completeRecord(
  protection: Protection,
  { head, buffers, debts }: Chain,
  offset: number,
  bytes: number,
): Promise<boolean> {
  const parts = head.columns.map((column, nth) => ({
    column,
    key: column.key!,
    range: head.geometry.inColumn(nth, offset, bytes),
  }));
  await protection.use(async (disk) => {
    for (const { column, key, range } of parts) {
      if (column.isLost) continue;
      const fromDisk = disk.reader.ofDisk(key, 'caller');
      // A map that is in doubt may name copies that have been overwritten.
      for (const { start, end, value } of debts.has('parity') ? [] : disk.map.shareOf(key).copies.within(range)) {
        await buffers.lend(2 * (end - start), async (both) => {
          const [copy, own] = [both.subarray(0, end - start), both.subarray(end - start)];
          if (!(await succeeds(disk.link.read(start + value, copy, { priority: 'caller' })))) return;
          const isSame = (await succeeds(fromDisk(start, own))) && own.equals(copy);
          if (!isSame) await column.writeTo(column.trusted, start, copy, 'commit');
        });
      }
      for (const part of disk.unprotected(key, [range])) {
        await disk.takeAgain(
          key,
          part,
          async (into) => (await disk.reader.aroundDisk(key, part.start, into, 'caller'))?.outside([part]) ?? [],
        );
      }
      await disk.flush(key, 'caller');
    }
  });
  const { disk } = protection;
  return (
    !disk || !protection.isComplete || parts.every(({ key, range }) => disk.unprotected(key, [range]).length === 0)
  );
}

/** Call once the anchor in force does without all that is free now. */
export function noteAllDead(protection: Protection, chain: Chain): void {
  for (const link of protection.disk ? chain.dataLinks : []) {
    const { areas, geometry } = link;
    let deadFrom = 0;
    const keep = (start: number, bytes: number): void => {
      if (start > deadFrom) protection.noteDead(link, deadFrom, start - deadFrom);
      deadFrom = start + bytes;
    };
    for (let area = 0; area < geometry.areas; area++)
      if (areas.usedBytesOf(area) > 0) keep(geometry.startOf(area), areas.usedBytesOf(area));
    // A crash may have undone a growth.
    keep(Math.max(geometry.linkBytes, geometry.columns * protection.disk!.map.plan.maxDiskBytes), 0);
  }
}

/** Replay tells what the disks of the columns in `left` have missed, but not of writes that no record came to name. */
export function noteUnrecordedWrites({ dataColumns }: Chain, left: readonly number[], wasClean: boolean): void {
  for (const column of dataColumns.filter(({ key }) => left.includes(key!))) {
    for (const seat of column.seats) {
      // After a crash, nothing would show that a disk which was being rebuilt had been away meanwhile.
      if (seat.lastHolder ? !wasClean : column.absent.includes(seat)) column.noteUnrecorded(seat);
    }
  }
}
