// Which file data went with a disk. The disk's absence tells, so that data needs no entry in the list of damage.
import { linkNumberOf, offsetOf, type Address } from '../../layout/format/geometry.js';
import { regionOf } from '../../layout/format/seat.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Member } from '../../layout/pool/column.js';
import { sumsBytesOf } from '../format/blob.js';
import { chunksOf } from '../format/blob-check.js';
import { sumsCopies } from '../format/copies.js';
import { type Extent } from '../format/extent.js';

export const linkOf = ({ blob }: Extent): number => linkNumberOf(blob.address);

/** What lies wholly on the other disks of a stripe can still be read, and so can what a stopped rebuild had copied. */
export function needsLostDisk(chain: Chain, extent: Extent): boolean {
  const link = chain.link(linkOf(extent));
  if (!link || link.areas.silent) return true;
  if (link.whole) return false;
  const region = regionOf(link.geometry, link.geometry.areaAt(offsetOf(extent.blob.address)));
  const hasCopy = ({ state, seat }: Member): boolean => state === 'stale' && !seat.backlog!.uncopied.has(region);
  const isLost = (address: Address, bytes: number): boolean =>
    link.columns.some((column, nth) => {
      const { start, end } = link.geometry.inColumn(nth, offsetOf(address), bytes);
      return start < end && column.isGone && !column.isStillReadable && !column.members.some(hasCopy);
    });
  const { address, bytes } = chunksOf(extent);
  return isLost(address, bytes) || sumsCopies(extent.blob).every((at) => isLost(at, sumsBytesOf(extent.blob.length)));
}
