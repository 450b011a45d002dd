// Writes and reads the pages of a parity disk's map. A page has two copies, far apart, and is never written in place.
import { allocateAligned, crc32c } from '../../native/addon.js';
import { Packer, Unpacker } from '../base/packing.js';
import { piecesOf, type Range } from '../base/spans.js';
import { blockBytes, ceilToBlock } from '../disk/disk.js';
import { succeeds } from '../disk/drive.js';
import type { Chain } from '../pool/chain.js';
import type { Link } from '../pool/link.js';
import type { BadSlots } from './bad-slots.js';
import type { ParityMap } from './map.js';
import type { Page } from './pages.js';
import { patiently } from './reading.js';

const what = 'A page of the map of the parity disk';
const maxSlotTries = 16;

const bytesOf = (numbers: Uint32Array, { start, end }: Range): Buffer =>
  Buffer.from(numbers.buffer, numbers.byteOffset + 4 * start, 4 * (end - start));

/** The parts of a page, end to end: the length of its head, the head, the slots, and the sums of each column that it names. */
function encodePage(map: ParityMap, page: number): Buffer[] {
  const groups = map.pages.groupsOf(page);
  const range = { start: groups.start * map.plan.unitBytes, end: groups.end * map.plan.unitBytes };
  const shares = [...map.shares].filter(([, { covered }]) => covered.overlaps(range));
  const to = new Packer();
  to.list(shares, ([key, { covered }]) =>
    to
      .uint(key)
      .list(covered.within(range), ({ start, end }) => to.uint(start / blockBytes).uint((end - start) / blockBytes)),
  );
  const head = Buffer.from(`\0\0\0\0${to.take()}`, 'latin1');
  head.writeUInt32LE(head.length);
  return [head, ...[map.slotOf, ...shares.map(([, { sums }]) => sums)].map((numbers) => bytesOf(numbers, groups))];
}

function decodePage(map: ParityMap, page: number, stored: Buffer): void {
  const groups = map.pages.groupsOf(page);
  let at = stored.readUInt32LE();
  const from = new Unpacker(stored.toString('latin1', 4, at), what);
  const fill = (numbers: Uint32Array): void => void (at += stored.copy(bytesOf(numbers, groups), 0, at));
  fill(map.slotOf);
  for (const slot of map.slotOf.subarray(groups.start, groups.end)) if (slot) map.slots.use(slot, 1);
  from.list(() => {
    const { covered, sums } = map.shareOf(from.uint());
    fill(sums);
    from.list(() => {
      const start = from.uint() * blockBytes;
      covered.add({ start, end: start + from.uint() * blockBytes });
    });
  });
}

/** Does without if there is no room, since the log can hold it all. The page counts from the next restart of the log. */
export async function writePage(chain: Chain, link: Link, map: ParityMap, badSlots: BadSlots, page: number) {
  const { slots, plan } = map;
  const parts = encodePage(map, page);
  const bytes = parts.reduce((sum, { length }) => sum + length, 0);
  const pieces = piecesOf({ start: 0, end: ceilToBlock(bytes) }, plan.unitBytes);
  const adopt = map.pages.prepare(page);
  const taken: number[] = [];
  await chain.buffers
    .lend(ceilToBlock(bytes), async (blocks) => {
      blocks.fill(
        0,
        parts.reduce((at, part) => at + part.copy(blocks, at), 0),
      );
      const copies: number[][] = [[], []];
      for (const [nth, copy] of copies.entries()) {
        for (let failures = 0; copy.length < pieces.length;) {
          const slot = slots.findApart(copies[1 - nth], nth === 0 ? undefined : slots.across(copies[0][0]));
          if (!slot || failures === maxSlotTries || slots.freeCount <= plan.reserveSlots / 2) return;
          slots.use(slot, 1);
          taken.push(slot);
          const { start, end } = pieces[copy.length];
          await link.write(plan.startOf(slot), blocks.subarray(start, end), 'bulk');
          await link.flush('bulk');
          if (await badSlots.holds(slot, blocks.subarray(start, end))) copy.push(slot);
          else failures++;
        }
      }
      for (const slot of copies.flat()) slots.use(slot, 1);
      adopt({ bytes, checksum: crc32c(blocks, 0, bytes), copies });
    })
    .finally(() => taken.forEach((slot) => slots.use(slot, -1)));
}

/** Into an empty map. False if some page has no good copy. */
export async function readPages(link: Link, map: ParityMap, pages: [number, Page][]): Promise<boolean> {
  const { plan, slots } = map;
  let buffer: Buffer = Buffer.alloc(0);
  const readCopy = async ({ bytes, checksum }: Page, copy: readonly number[]): Promise<boolean> => {
    if (buffer.length < bytes) buffer = allocateAligned(ceilToBlock(bytes));
    for (const [nth, { start, end }] of piecesOf({ start: 0, end: ceilToBlock(bytes) }, plan.unitBytes).entries()) {
      const read = (): Promise<void> =>
        link.read(plan.startOf(copy[nth]), buffer.subarray(start, end), { priority: 'caller' });
      if (!(await succeeds(patiently(read)))) return false;
    }
    return crc32c(buffer, 0, bytes) === checksum;
  };
  for (const [nth, page] of pages) {
    if (!(await readCopy(page, page.copies[0])) && !(await readCopy(page, page.copies[1]))) return false;
    decodePage(map, nth, buffer);
    map.pages.stored.set(nth, page);
    for (const slot of page.copies.flat()) slots.use(slot, 1);
  }
  return true;
}
