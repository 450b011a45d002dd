// Chooses index nodes for a checkpoint to rewrite although they have not changed: to empty segments that are
// mostly dead, and to bring the index to the head. It chooses no more than there is room for.
// With next to no free segment, that room is the gaps between the nodes of other index segments.
import { malformed, type Bytes } from '../../layout/base/packing.js';
import type { Address } from '../../layout/format/geometry.js';
import { maxNodeBytes, type Pointer } from '../../layout/format/pointer.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import { nodeHalfBytes } from '../format/copies.js';
import type { Tree } from '../index/tree.js';
import { indexSlack, rewriteGrowth, type Budget } from '../space/budget.js';
import { nodeSegmentsOf, type NodeSegment } from './index-table.js';
import type { Gap } from './node-writer.js';

/** For each checkpoint, so that it stays short; and, when room is short, so that its memory stays bounded. */
const maxMovedBytes = { usual: 32 << 20, pressed: 2 ** 32 };
const minDeadSegments = 4;
/** With fewer free units than this, a segment is worth emptying if it has any more dead space than a new one. */
const desperateUnits = 5;
const desperateShare = 0.95;
/** The emptiest segments that are looked at for gaps, and the share of them that may be emptied into those. */
const maxGapSegments = 256;
const emptiedShare = 1 / 4;

export interface IndexMove {
  /** Empty these index segments. */
  readonly from?: (link: Link, area: number) => boolean;
  /** Free segments are short, so win back all that the budget counts on. */
  readonly pressed?: boolean;
}

export interface IndexPlan {
  /** The least key of each node to move. */
  readonly keys: Bytes[];
  /** The most that moving them writes. */
  readonly bytes: number;
  readonly gaps: Gap[];
}

/** A segment's nodes, each with its least key. */
type Contents = { pointer: Pointer; key: Bytes }[];

/** `closed` and the result have the emptiest first. */
function worthEmptying(budget: Budget, closed: NodeSegment[], { from, pressed }: IndexMove): NodeSegment[] {
  const deadSegments = closed.reduce((sum, it) => sum + 1 - it.share, 0);
  const sparse = deadSegments > Math.max(minDeadSegments, closed.length / 2);
  const worthBelow = pressed ? 1 / indexSlack : sparse ? 1 / 2 : 0;
  const desperate = pressed && budget.freeSegmentBytes < desperateUnits * budget.unitBytes;
  const hasGain = ({ link, share, liveBytes }: NodeSegment): boolean =>
    share < desperateShare && link.geometry.segmentBytes - liveBytes > 2 * maxNodeBytes;
  let left = Math.max(pressed ? maxMovedBytes.pressed : maxMovedBytes.usual, budget.unitBytes);
  return closed
    .filter((it) => it.share < worthBelow || from?.(it.link, it.area) || (desperate && hasGain(it)))
    .filter((it) => (left -= it.liveBytes) >= 0);
}

type Survey = (segments: NodeSegment[]) => ReturnType<typeof findNodes>;

/** Only a checkpoint may call this, as the tree must stand still. */
export async function planIndexMove(
  chain: Chain,
  budget: Budget,
  nodesIn: Survey,
  move: IndexMove,
): Promise<IndexPlan> {
  const roomBytes = (): number => budget.freeSegmentBytes - budget.unitBytes - budget.checkpointBytes();
  // The writer has left the links in `from`, so a pin there is only a read, and no reason to stay.
  const closed = nodeSegmentsOf(chain)
    .filter((it) => it.liveBytes > 0 && (move.from?.(it.link, it.area) || !it.link.areas.pinned(it.area)))
    .sort((a, b) => a.share - b.share);
  const cornered = roomBytes() < budget.unitBytes;
  const worthy = worthEmptying(budget, closed, { ...move, pressed: move.pressed || cornered });
  const wanted = cornered ? worthy.slice(0, Math.ceil(emptiedShare * Math.min(closed.length, maxGapSegments))) : worthy;
  const others = cornered ? closed.slice(0, maxGapSegments).filter((it) => !wanted.includes(it)) : [];
  const lenders = others.filter(({ link, area }) => link.whole && !link.isGivingUp(area) && !move.from?.(link, area));
  if (wanted.length + lenders.length === 0) return { keys: [], bytes: 0, gaps: [] };

  const { contents, interiorBytes, depth } = await nodesIn([...wanted, ...lenders]);
  const gaps = lenders.flatMap((it, nth) => gapsIn(chain, it, contents[wanted.length + nth]));
  const gapBytes = gaps.reduce(
    (sum, { from, to }) => sum + 2 * maxNodeBytes * Math.floor((to - from) / maxNodeBytes),
    0,
  );
  const room = roomBytes() + gapBytes;
  // However much moves, no checkpoint writes more than the whole index.
  const allFits = budget.cleaningBytes + 2 * budget.unitBytes >= 0;
  const plan = { keys: [] as Bytes[], bytes: 0, gaps };
  let movedBytes = 0;
  for (const [nth, { liveBytes }] of wanted.entries()) {
    const parentBytes = Math.min(interiorBytes, (plan.keys.length + contents[nth].length) * depth * 2 * maxNodeBytes);
    const bytes = rewriteGrowth * (movedBytes += liveBytes) + parentBytes;
    if (bytes > room && !allFits) break;
    plan.bytes = bytes;
    for (const { key } of contents[nth]) plan.keys.push(key);
  }
  return plan;
}

/** Finds the nodes in some segments, without reading a leaf. */
export async function findNodes(chain: Chain, { root, nodes }: Tree, pages: Pointer[], segments: NodeSegment[]) {
  const contents = segments.map((): Contents => []);
  const byAddress = new Map<Address, Contents>(
    segments.map((it, nth) => [it.link.addressOfArea(it.area), contents[nth]]),
  );
  const note = (pointer: Pointer, key: Bytes): void => {
    const { link, area } = chain.placeOf(pointer.address);
    byAddress.get(link.addressOfArea(area))?.push({ pointer, key });
  };
  const lastKeys: Bytes[] = [];
  let interiorBytes = 0;
  const visit = async (pointer: Pointer, key: Bytes): Promise<void> => {
    // A node with several parents could make the walk endless.
    if (pointer.level in lastKeys && key <= lastKeys[pointer.level]) throw malformed('An index node');
    lastKeys[pointer.level] = key;
    note(pointer, key);
    if (pointer.level === 0) return;
    interiorBytes += 2 * pointer.bytes;
    const node = await nodes.load(pointer);
    for (let nth = 0; nth < node.count; nth++) await visit(node.childAt(nth), node.keyAt(nth));
  };
  if (root) await visit(root, '');
  for (const page of pages) note(page, '');
  return { contents, interiorBytes, depth: root?.level ?? 0 };
}

/** The anchor in force names no node there, and no other can be chosen (invariant 3). Each gap takes any node. */
function gapsIn(chain: Chain, { link, area, liveBytes }: NodeSegment, contents: Contents): Gap[] {
  const counted = contents.reduce((sum, { pointer }) => sum + 2 * pointer.bytes, 0);
  if (counted !== liveBytes || link.areas.pinned(area) || !chain.links.includes(link)) return [];
  const start = link.addressOfArea(area);
  const taken = contents.map(({ pointer }) => [pointer.address - start, pointer.bytes]).sort((a, b) => a[0] - b[0]);
  const gaps: Gap[] = [];
  let from = 0;
  for (const [to, bytes] of [...taken, [nodeHalfBytes(link.geometry), 0]]) {
    if (to - from >= maxNodeBytes) gaps.push({ link, area, from, to });
    from = to + bytes;
  }
  return gaps;
}
