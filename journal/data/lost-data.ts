// Which file data went with a disk. The disk's absence tells, so that data needs no entry in the list of damage.
import { linkNumberOf, offsetOf, type Address } from '../../layout/format/geometry.js';
import type { Chain } from '../../layout/pool/chain.js';
import { chunksOf } from '../format/blob-check.js';
import { sumsBytesOf } from '../format/blob.js';
import { sumsCopies } from '../format/copies.js';
import type { Extent } from '../format/extent.js';

export const linkOf = ({ blob }: Extent): number => linkNumberOf(blob.address);

export function needsLostDisk(chain: Chain, extent: Extent): boolean {
  const link = chain.link(linkOf(extent));
  if (!link?.isLost) return !link;
  const isLost = (address: Address, bytes: number): boolean => link.lacks(offsetOf(address), bytes);
  const { address, bytes } = chunksOf(extent);
  return isLost(address, bytes) || sumsCopies(extent.blob).every((at) => isLost(at, sumsBytesOf(extent.blob)));
}
