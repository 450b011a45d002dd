// Reads the tree of the last checkpoint, and finds the nodes that have no good copy. The tree must stand still.
import { malformed, type Bytes } from '../../layout/base/packing.js';
import type { Address } from '../../layout/format/geometry.js';
import type { Pointer } from '../../layout/format/pointer.js';
import type { Chain } from '../../layout/pool/chain.js';
import { endOfKeys, type KeyRange } from '../api/keys.js';
import { LostNodeError } from './node-cache.js';
import type { Tree } from './tree.js';

export const allKeys: KeyRange = { from: '', to: endOfKeys };

/** The range holds every key that lay under the node. */
export interface LostNode extends KeyRange {
  readonly pointer: Pointer;
}

export interface Survey {
  /** In key order. */
  readonly lost: LostNode[];
  /** What the nodes that were reached take of each segment, by its address. Lost ones count, but not their children. */
  readonly reachedBytes: Map<Address, number>;
}

/** Visits the nodes that a scan of `wanted` would need. `pages` lie among them, and count as reached. */
export async function surveyIndex(
  chain: Chain,
  { root, nodes }: Tree,
  wanted: KeyRange,
  pages: readonly Pointer[],
): Promise<Survey> {
  const { lost, reachedBytes }: Survey = { lost: [], reachedBytes: new Map() };
  const reach = (pointer: Pointer): void => {
    const { link, area } = chain.placeOf(pointer.address);
    const segment = link.addressOfArea(area);
    reachedBytes.set(segment, (reachedBytes.get(segment) ?? 0) + 2 * pointer.bytes);
  };
  pages.forEach(reach);
  const visit = async (pointer: Pointer, from: Bytes, to: Bytes): Promise<void> => {
    reach(pointer);
    const node = await nodes.load(pointer).catch((error: unknown) => {
      if (!(error instanceof LostNodeError)) throw error;
      lost.push({ pointer, from, to });
    });
    if (!node || pointer.level === 0) return;
    for (let nth = 0; nth < node.count; nth++) {
      const [first, end] = [node.keyAt(nth), nth + 1 < node.count ? node.keyAt(nth + 1) : to];
      // A node with several parents could make the walk endless.
      if (first < from || first >= end || end > to) throw malformed('An index node');
      if ((nth === 0 || first < wanted.to) && wanted.from < end) await visit(node.childAt(nth), first, end);
    }
  };
  if (root) await visit(root, allKeys.from, allKeys.to);
  return { lost, reachedBytes };
}
