// A quick look at many index nodes, in the order in which their copies lie. It pins nothing and mends nothing.
import { ceilToBlock } from '../../layout/disk/disk.js';
import { allDone, succeeds } from '../../layout/disk/drive.js';
import { clustersOf } from '../../layout/format/clusters.js';
import { addressOf, advance, linkNumberOf, offsetOf, type Address } from '../../layout/format/geometry.js';
import { isNodeOf, type Pointer } from '../../layout/format/pointer.js';
import type { Link } from '../../layout/pool/link.js';
import type { Side } from '../../layout/pool/sides.js';
import { nodeCopies } from '../format/copies.js';
import type { LiveData } from './live-walk.js';

/** Returns those that are intact on each side: both their own copies, and any that `othersOf` gives. */
export async function siftNodes(
  { lifecycle: { chain }, index }: LiveData,
  pointers: readonly Pointer[],
  sidesOf: (link: Link) => readonly Side[],
  othersOf: (pointer: Pointer) => Address[] = () => [],
): Promise<Set<Pointer>> {
  const sound = new Set(pointers);
  const copies = pointers.flatMap((pointer) => {
    const { link } = chain.placeOf(pointer.address);
    const own = nodeCopies(link.geometry, pointer.address).map((offset) => addressOf(link.number, offset));
    return [...own, ...othersOf(pointer)].map((address) => ({ pointer, address }));
  });
  const siftSide = async (link: Link, side: Side): Promise<void> => {
    const here = copies.filter(({ address }) => linkNumberOf(address) === link.number);
    for (const { start, end, items } of clustersOf(here, (it) => [it.address, advance(it.address, it.pointer.bytes)])) {
      await chain.buffers.lend(ceilToBlock(end - start), async (blocks) => {
        const isRead = !link.isLost && (await succeeds(link.read(offsetOf(start), blocks, { priority: 'job', side })));
        for (const { pointer, address } of items) {
          const stored = blocks.subarray(address - start, address - start + pointer.bytes);
          // The look at the file data will want it.
          if (isRead && isNodeOf(pointer, stored, chain.cipher)) index.tree.nodes.offer(pointer, stored);
          else sound.delete(pointer);
        }
      });
    }
  };
  await allDone(chain.links.flatMap((link) => sidesOf(link).map((side) => siftSide(link, side))));
  return sound;
}
