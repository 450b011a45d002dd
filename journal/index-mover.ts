// Chooses index nodes for a checkpoint to rewrite although they have not changed: to empty segments that are
// mostly dead, and to bring the index to the head.
import { Use } from '../layout/areas.js';
import type { Link } from '../layout/link.js';
import { malformed, type Bytes } from '../layout/packing.js';
import { indexSlack } from './budget.js';
import type { Engine } from './engine.js';
import type { Pointer } from './node.js';

/** For each checkpoint, so that it stays short. */
const maxMovedBytes = 32 << 20;
const minDeadSegments = 4;

export interface IndexMove {
  /** Empty the index segments of these links. */
  readonly from?: (link: Link) => boolean;
  /** Free segments are short, so win back all that the budget counts on. */
  readonly pressed?: boolean;
}

interface Candidate {
  readonly link: Link;
  readonly area: number;
  readonly liveBytes: number;
  readonly share: number;
}

export function indexSegmentsOf({ chain }: Engine): Candidate[] {
  return chain.links.flatMap((link) => {
    const { use, live } = link.areas;
    const found: Candidate[] = [];
    for (let area = use.indexOf(Use.index); area >= 0; area = use.indexOf(Use.index, area + 1)) {
      found.push({ link, area, liveBytes: live[area], share: live[area] / link.geometry.segmentBytes });
    }
    return found;
  });
}

function chooseSegments(engine: Engine, { from, pressed }: IndexMove): Candidate[] {
  // The writer has left the links in `from`, so a pin there is only a read, and no reason to stay.
  const closed = indexSegmentsOf(engine).filter(
    (it) => it.liveBytes > 0 && (from?.(it.link) || !it.link.areas.pinned(it.area)),
  );
  const deadSegments = closed.reduce((sum, it) => sum + 1 - it.share, 0);
  const sparse = deadSegments > Math.max(minDeadSegments, closed.length / 2);
  const worthBelow = pressed ? 1 / indexSlack : sparse ? 1 / 2 : 0;
  let room = Math.min(Math.max(maxMovedBytes, engine.budget.unitBytes), engine.budget.spareBytes('mover') / 2);
  return closed
    .filter((it) => it.share < worthBelow || from?.(it.link))
    .sort((a, b) => a.share - b.share)
    .filter((it) => (room -= it.liveBytes) >= 0);
}

/** The least key of each node to move, in order. Only a checkpoint may call this, as the tree must stand still. */
export async function keysToMove(engine: Engine, move: IndexMove): Promise<Bytes[]> {
  const { root, nodes } = engine.index.tree;
  const chosen = new Set(chooseSegments(engine, move).map(({ link, area }) => link.addressOfArea(area)));
  if (!root || chosen.size === 0) return [];
  const keys: Bytes[] = [];
  const lastKeys: Bytes[] = [];
  const visit = async (pointer: Pointer, key: Bytes): Promise<void> => {
    // A node with several parents could make the walk endless.
    if (pointer.level in lastKeys && key <= lastKeys[pointer.level]) throw malformed('An index node');
    lastKeys[pointer.level] = key;
    const { link, area } = engine.chain.placeOf(pointer.address);
    if (chosen.has(link.addressOfArea(area))) keys.push(key);
    if (pointer.level === 0) return;
    const node = await nodes.load(pointer);
    for (let nth = 0; nth < node.count; nth++) await visit(node.childAt(nth), node.keyAt(nth));
  };
  await visit(root, '');
  return keys;
}
