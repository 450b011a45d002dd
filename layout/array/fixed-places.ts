// Reads back what a scrub or a mount has written again and that cannot lie anywhere else: labels, anchors and parity's roots.
import { anchorCopies } from './anchor-store.js';
import { postsOf } from './posts.js';
import { blockBytes } from '../disk/disk.js';
import { labelRegionBytes } from '../format/geometry.js';
import { labelOffsets } from '../format/label.js';
import { isTrusted } from '../members/state.js';
import type { Chain } from '../pool/chain.js';
import type { Link } from '../pool/link.js';
import { canRead } from '../pool/repairer.js';

export const anchorsOn = ({ geometry }: Link): number[] => [0, 1].flatMap((end) => anchorCopies(geometry, end));

/** `writtenOn` gives offsets in the link. */
export async function checkFixedPlaces(
  chain: Chain,
  writtenOn: (link: Link) => number[],
  posts = postsOf(chain),
): Promise<void> {
  const block = chain.host.allocate(blockBytes);
  for (const { link, column, member } of posts.filter((it) => isTrusted(it.member))) {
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
