// Chooses the checkpoint that a mount starts from: the head's or, if the head is lost and the user agrees, the spare.
import { DozeError } from '../base/errors.js';
import { Refusal, remedy } from '../base/problem.js';
import type { Anchor, Stretch } from '../format/anchor.js';
import type { Envelopes } from '../format/envelope.js';
import { linkNumberOf, offsetOf } from '../format/geometry.js';
import type { LinkIdentity } from '../format/label.js';
import type { LayoutOptions } from '../format/options.js';
import type { PlacedSeat } from '../format/seat.js';
import { decodeSpareTable, readTable, type SpareTable } from '../format/spare.js';
import { readParity, type StoredParity } from '../parity/log-format.js';
import { columnKey, linkNumberOfKey } from '../pool/column.js';
import type { Link } from '../pool/link.js';
import { isOnHead, lastRemedies, lastResorts, noStandIns, takesLastResort, type StandIns } from './absences.js';
import type { AnchorSearch } from './anchor-store.js';
import type { Assembly } from './assemble.js';

export interface StartingPoint {
  readonly anchor: Anchor;
  /** The end of the head that is known to hold it. */
  readonly end: number;
  readonly spareTable: SpareTable | undefined;
  /** What has been given up to start from the spare. */
  readonly loss?: string;
  readonly standIns: StandIns;
  readonly parity: StoredParity | undefined;
}

interface FoundParity {
  readonly link: Link;
  readonly stored: StoredParity;
}

/** What a start from the spare has to work with. */
interface Fallback {
  readonly heir: LinkIdentity | undefined;
  readonly spareTable: SpareTable | undefined;
  /** The head stays in the pool even if it lacks a disk, as parity can stand in for that. */
  readonly keepsHead: boolean;
}

/** Any copy will do, or the plain copy that a parity disk has of one. */
async function readSpareTable(
  { spare, links: shapes }: Anchor,
  links: Link[],
  parity: FoundParity | undefined,
): Promise<SpareTable | undefined> {
  for (const stretches of spare?.tables ?? []) {
    const shape = shapes.find(({ number }) => number === linkNumberOf(stretches[0].address));
    const link = links.find(({ serial }) => serial === shape?.serial);
    const readers = Array.from(
      { length: link?.sides ?? 0 },
      (_, side) =>
        ({ address, bytes }: Stretch) =>
          link!.readPatiently(offsetOf(address), bytes, { priority: 'caller', side }),
    );
    if (shape && parity) readers.push((stretch) => readPlain(parity, shape, stretch));
    for (const read of readers) {
      const table = await readTable(spare!, stretches, read);
      if (table !== undefined) return decodeSpareTable(table);
    }
  }
  return undefined;
}

async function readPlain(
  { link, stored }: FoundParity,
  { number, geometry }: LinkIdentity,
  { address, bytes }: Stretch,
): Promise<Buffer> {
  const parts: { to: number; from: number; bytes: number }[] = [];
  geometry.split(offsetOf(address), bytes, (column, at, from, to) => {
    for (const { start, end, value } of stored.map
      .shareOf(columnKey(number, column))
      .copies.within({ start: at, end: at + to - from })) {
      parts.push({ to: from + start - at, from: start + value, bytes: end - start });
    }
  });
  const found = Buffer.alloc(bytes);
  for (const part of parts)
    (await link.readPatiently(part.from, part.bytes, { priority: 'caller' }))?.copy(found, part.to);
  return found;
}

async function findParity(
  assembly: Assembly,
  anchor: Anchor,
  envelopes: Envelopes,
  { degraded }: LayoutOptions,
): Promise<FoundParity | undefined> {
  const { chain, absences } = assembly;
  chain.parity.makeVoid(absences.parityVoidAt(anchor));
  const link = assembly.parityCandidate(anchor);
  if (!link) absences.refuseToVoid(anchor);
  try {
    const stored = link && (await readParity(link, chain.parity.voidAt, envelopes));
    if (stored?.damage === 'no map') absences.refuseToVoid(anchor);
    if (stored && (stored.counts.batches < anchor.parityBatches || (stored.damage && !anchor.clean))) {
      chain.host.warn(`The log of ${link.name}, the parity disk, is damaged; run dozefs scrub`);
      stored.map.state.isDoubted = true;
    }
    return stored && { link, stored };
  } catch (error) {
    if (!(error instanceof DozeError)) throw error;
    absences.refuseToVoid(anchor);
    // It may know that another disk has fallen behind.
    if (!degraded)
      throw new Refusal(
        'EIO',
        'parity-missing',
        [remedy.reconnect, remedy.mount('degraded')],
        `${error.message}; check it, or go on with -o degraded, which builds parity anew`,
      );
    chain.host.warn(`${error.message}; parity is built anew`);
    return undefined;
  }
}

/** A head whose anchors are older than another disk's is an old copy, whatever its stamp. */
function withoutOldHead({ newest: { anchor }, head, onHead }: AnchorSearch): Anchor {
  if (head?.columns.length !== 1 || !onHead || onHead.anchor.generation >= anchor.generation) return anchor;
  const seats = anchor.seats.map((seat) => {
    const old = seat.backlog ? undefined : head.members.find(({ label }) => label.diskId === seat.diskId);
    // No higher than it takes, or the true disk would count as an old copy too when it comes back.
    return old ? { ...seat, stamp: Math.max(seat.stamp, Math.min(old.label.stamp + 1, anchor.generation)) } : seat;
  });
  return { ...anchor, seats };
}

export async function findStartingPoint(
  assembly: Assembly,
  found: AnchorSearch,
  envelopes: Envelopes,
  options: LayoutOptions,
): Promise<StartingPoint> {
  const { newest } = found;
  const parity = await findParity(assembly, newest.anchor, envelopes, options);
  const spareTable = await readSpareTable(newest.anchor, assembly.candidates, parity);
  const { isComplete, left } = parity?.stored.map.state ?? { isComplete: false, left: [] };
  const standInsFor = (anchor: Anchor): StandIns =>
    isComplete ? assembly.absences.standInsFor(anchor, left) : noStandIns;
  const hasHead = (keys: readonly number[]): boolean => keys.some((key) => isOnHead(newest.anchor, key));
  const isAwayHead = ({ link, lastHolder }: PlacedSeat): boolean => link === newest.anchor.head && lastHolder;
  const headWasAway = isComplete && (hasHead(left) || newest.anchor.seats.some(isAwayHead));
  const anchor = headWasAway ? newest.anchor : withoutOldHead(found);
  if (isComplete) assembly.absences.refuseFalseStandIn(anchor, left);
  const standIns = standInsFor(anchor);
  if (parity?.stored.damage === 'end' && !anchor.clean && hasHead(standIns.keys) && !takesLastResort(options)) {
    const what = `The head is missing or out of date, and ${parity.link.name}, the parity disk, cannot be read where the last changes may lie`;
    throw new Refusal('EIO', 'records-damaged', lastRemedies, `${what}. ${lastResorts}`);
  }
  const heir = heirOf(anchor, assembly, spareTable);
  // A head that has missed writes may lack any part of the index, so the spare is the safer start.
  const prefersSpare =
    spareTable && heir && heir.number !== anchor.head && assembly.absences.headLags(anchor, left, standIns);
  // The parity disk gets each anchor before anything is freed, so the newest will do.
  if ((hasHead(standIns.keys) ? standIns.isEnough : headWasAway) && !prefersSpare)
    return { anchor, end: newest.end, spareTable, standIns, parity: parity?.stored };
  const start = fromHeadOrSpare(
    headWasAway ? { ...found, onHead: undefined } : found,
    { heir, spareTable, keepsHead: headWasAway && standIns.isEnough },
    options,
  );
  return { ...start, standIns: standInsFor(start.anchor), parity: parity?.stored };
}

function fromHeadOrSpare(
  { newest, head, onHead }: AnchorSearch,
  { heir, spareTable, keepsHead }: Fallback,
  options: LayoutOptions,
): Omit<StartingPoint, 'standIns' | 'parity'> {
  const { anchor } = newest;
  const { spare } = anchor;
  if (onHead?.anchor.generation === anchor.generation) return { anchor, end: onHead.end, spareTable };
  // A head that is out of date may still be newer than the spare. Its stamps will have it refused, unless it is wanted.
  if (onHead && (!spare || !spareTable || onHead.anchor.generation >= spare.generation)) {
    return { anchor: { ...onHead.anchor, spare: undefined }, end: onHead.end, spareTable: undefined };
  }
  const what = head
    ? `${head.name} is out of date, or every anchor on it is damaged, and it is the head`
    : `A disk of link ${anchor.head} (of ${anchor.links.length} links) is missing, and it is the head`;
  if (!spare || !spareTable || !heir)
    throw new Refusal(
      'EINVAL',
      'head-missing',
      [remedy.reconnect],
      `${what}. The pool cannot open without it${spare && heir ? ', as the spare index cannot be read' : ''}`,
    );

  const andData = keepsHead ? '' : `, and the file data ${head ? 'missing from' : 'on'} link ${anchor.head}`;
  const loss = `all changes since ${new Date(spare.wallMs).toISOString().replace(/T(.{8}).*/, ' $1')} UTC${andData}`;
  if (!takesLastResort(options)) {
    const remedies = '-o degraded,ro shows the spare index, and -o degraded,accept_loss makes that the pool';
    throw new Refusal(
      'EINVAL',
      'head-missing',
      lastRemedies,
      `${what}. If it is gone for good, ${remedies}; that gives up ${loss}`,
    );
  }
  const { root, indexSegments } = spareTable;
  return {
    anchor: {
      ...anchor,
      root,
      indexSegments,
      clean: true,
      head: heir.number,
      // So that it is a stranger if it turns up again.
      seats: head || keepsHead ? anchor.seats : anchor.seats.filter(({ link }) => link !== anchor.head),
      spare: { ...spare, behind: true, written: [] },
    },
    end: 0,
    spareTable,
    loss,
  };
}

/** The link that would be the head of a pool that starts from the spare. One that is out of date is the last choice. */
function heirOf(
  anchor: Anchor,
  { candidates, absences }: Assembly,
  spareTable: SpareTable | undefined,
): LinkIdentity | undefined {
  const behind = absences.lostColumns(anchor, 'data').map(linkNumberOfKey);
  const rankOf = ({ number }: LinkIdentity): number => (number === anchor.head ? 2 : Number(behind.includes(number)));
  return anchor.links
    .filter(({ role, serial }) => role === 'data' && candidates.some((link) => link.serial === serial && link.whole))
    .sort((a, b) => rankOf(a) - rankOf(b) || freeGuessOf(b, spareTable) - freeGuessOf(a, spareTable))
    .at(0);
}

const freeGuessOf = ({ number, geometry }: LinkIdentity, table: SpareTable | undefined): number =>
  (geometry.segments - (table?.held.get(number)?.length ?? 0)) * geometry.segmentBytes;
