// Brings parity into step with what a mount has recovered.
import type { Range } from '../base/spans.js';
import { succeeds } from '../disk/drive.js';
import type { Chain } from '../pool/chain.js';
import type { Column } from '../pool/column.js';
import type { ParityDisk } from './parity-disk.js';
import type { Protection } from './protection.js';
import { aroundDisk, patiently, readerOf } from './reading.js';

/**
 * The last record may have reached only some of its disk and the parity disks. Each gets all of it.
 * False if its disk fails before parity has it. It was never acknowledged then, and must be given up.
 */
export async function completeRecord(protection: Protection, chain: Chain, offset: number, bytes: number) {
  const { head } = chain;
  const { solver } = protection;
  const parts = head.columns.map((column, nth) => ({
    column,
    key: column.key!,
    range: head.geometry.inColumn(nth, offset, bytes),
  }));
  // A map that is in doubt may name copies that have been overwritten.
  for (const parity of protection.all.filter(({ disk }) => !disk?.isDoubted)) {
    for (const { column, range } of parts.filter((it) => !it.column.isLost))
      await parity.use((disk) => writeCopiesBack(chain, disk, column, range));
  }
  await protection.use(async (disk) => {
    for (const { column, key, range } of parts) {
      const lacking = disk.unprotected(key, column.isLost ? solver.liveIn(key, range) : [range]);
      for (const part of lacking) {
        await disk.takeAgain(key, part, async (into) => {
          const bad = column.isLost
            ? await solver.around(key, part.start, into, 'caller')
            : await aroundDisk(chain, key, part.start, into, 'caller');
          return bad?.outside([part]) ?? [];
        });
      }
      if (!column.isLost || lacking.length > 0) await disk.flush(key, 'caller');
    }
  });
  return protection.disks.every(
    (disk) => !disk.isComplete || parts.every(({ key, range }) => disk.unprotected(key, [range]).length === 0),
  );
}

async function writeCopiesBack(chain: Chain, { map, link }: ParityDisk, column: Column, range: Range): Promise<void> {
  const fromDisk = readerOf(chain, column, 'caller');
  for (const { start, end, value } of map.shareOf(column.key!).copies.within(range)) {
    await chain.buffers.lend(2 * (end - start), async (both) => {
      const [copy, own] = [both.subarray(0, end - start), both.subarray(end - start)];
      const isRead = await succeeds(patiently(() => link.read(start + value, copy, { priority: 'caller' })));
      // It may differ from the disk.
      if (!isRead) return chain.debts.incur({ kind: 'parity', id: link.number });
      const isSame = (await succeeds(fromDisk(start, own))) && own.equals(copy);
      if (!isSame) await column.writeTo(column.trusted, start, copy, 'commit');
    });
  }
}

/** Call once the anchor in force does without all that is free now. */
export function noteAllDead(protection: Protection, chain: Chain): void {
  const { disks } = protection;
  const maxDiskBytes = Math.max(...disks.map(({ map }) => map.plan.maxDiskBytes));
  for (const link of disks.length > 0 ? chain.dataLinks : []) {
    const { areas, geometry } = link;
    let deadFrom = 0;
    const keep = (start: number, bytes: number): void => {
      if (start > deadFrom) protection.noteDead(link, deadFrom, start - deadFrom);
      deadFrom = start + bytes;
    };
    for (let area = 0; area < geometry.areas; area++)
      if (areas.usedBytesOf(area) > 0) keep(geometry.startOf(area), areas.usedBytesOf(area));
    // A crash may have undone a growth.
    keep(Math.max(geometry.linkBytes, geometry.columns * maxDiskBytes), 0);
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
