// Reads back what a scrub has written again and that cannot lie anywhere else: labels, anchors and parity's roots.
import { anchorCopies } from '../../layout/array/anchor-store.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { labelRegionBytes } from '../../layout/format/geometry.js';
import { labelOffsets } from '../../layout/format/label.js';
import type { Chain } from '../../layout/pool/chain.js';
import { canRead, type Link } from '../../layout/pool/link.js';
import { postsOf } from './members.js';

export const anchorsOn = ({ geometry }: Link): number[] => [0, 1].flatMap((end) => anchorCopies(geometry, end));

/** `writtenOn` gives offsets in the link. */
export async function checkFixedPlaces(chain: Chain, writtenOn: (link: Link) => number[]): Promise<void> {
  const block = chain.host.allocate(blockBytes);
  for (const { link, column, member } of postsOf(chain).filter((it) => it.member.state === 'ok')) {
    const starts = labelOffsets(member.label.sizeBytes);
    for (const offset of writtenOn(link))
      link.split(offset, blockBytes, (owner, at) => owner === column && starts.push(labelRegionBytes + at));
    for (const start of starts) {
      if (await canRead(member, start, block)) continue;
      chain.noteFault(member, 'read');
      if (!(await column.answers([member]))) break;
      if (!(await canRead(member, start, block)))
        chain.noteFlaw(member, { start, end: start + blockBytes, isFixed: true });
    }
  }
}
