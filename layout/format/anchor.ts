// The anchor names the latest checkpoint, and says what the pool consists of.
import { malformed, Packer, Unpacker, type Bytes } from '../base/packing.js';
import { blockBytes } from '../disk/disk.js';
import { packCatalogueNote, unpackCatalogueNote, type CatalogueNote } from './catalogue-note.js';
import { packFlaws, unpackFlaws } from './flaws.js';
import { maxDisks, type Address } from './geometry.js';
import { packLink, roles, unpackLink, unpackRole } from './label.js';
import type { LinkShape, Membership } from './membership.js';
import { decodePointer, encodePointer, type Pointer } from './pointer.js';
import { packReadBack, packScrubProgress, ScrubProgress, unpackReadBack, unpackScrubProgress } from './progress.js';
import { packSeat, unpackSeat, type Seat } from './seat.js';
import { packSighting, unpackSighting } from './sighting.js';

export const anchorMagic = 'DZan';
const maxStaleDisks = 128;
/** The tags of the sections at its end. A reader skips those that it does not know. */
const Section = { flaws: 0, parityBatches: 1, scrub: 2, readBack: 3, lastSeen: 4, tableMac: 5, catalogues: 6 } as const;

export const maxId = 2 ** 48 - 2;

/** The number of a commit record. */
export type Sequence = number & { readonly brand: 'Sequence' };

export interface IndexSegment {
  readonly link: number;
  readonly area: number;
  readonly liveBytes: number;
  /** Of a row that stands for a sealed page. */
  readonly hash?: Bytes;
}

/** Is added to the link of a row that has a hash. */
const hashedLink = 2 * maxDisks;

export interface Stretch {
  readonly address: Address;
  readonly bytes: number;
}

/** Leads to the spare index. */
export interface SpareNote {
  /** Of the checkpoint that it is a copy of, and when that was. */
  readonly generation: number;
  readonly wallMs: number;
  /** The pool has changed since. */
  readonly behind: boolean;
  /** Some of its files need the landing link. It is behind then, too. */
  readonly isPartial?: boolean;
  /** It is whole and behind, and the last try to empty the landing link has failed. */
  readonly isKept?: boolean;
  /** Its table, on two links, and then any twins of those. */
  readonly tables: readonly (readonly Stretch[])[];
  readonly tableBytes: number;
  readonly tableChecksum: number;
  /** In an encrypted pool. */
  readonly tableMac?: Bytes;
  /** Where nodes have been written since. Undefined if that is too much to list. */
  readonly written: readonly Stretch[] | undefined;
}

export interface ScrubNote {
  readonly wallMs: number;
  readonly checkedBytes: number;
  readonly repaired: number;
  readonly damagedFiles: number;
  readonly damagedNodes: number;
}

export interface Anchor extends Membership {
  readonly spare: SpareNote | undefined;
  readonly lastScrub: ScrubNote | undefined;
  readonly scrubProgress?: ScrubProgress;
  readonly catalogues?: readonly CatalogueNote[];
  /** The user has taken back a disk that may lack data, and no scrub has said which. */
  readonly needsScrub: boolean;
  /** The log of each parity disk, in the order of the links, has at least so many. */
  readonly parityBatches: readonly number[];
  readonly epoch: number;
  /** The first record of this epoch. All before it are known to have been written whole. */
  readonly epochStart: Sequence;
  /** The last record that the checkpoint includes, and its MAC. */
  readonly sequence: Sequence;
  readonly lastMac: Bytes;
  readonly nextId: number;
  readonly root: Pointer | undefined;
  readonly indexSegments: readonly IndexSegment[];
}

export function packIndexSegments(to: Packer, rows: readonly IndexSegment[]): void {
  to.list(rows, ({ link, area, liveBytes, hash }) => {
    to.uint(link + (hash ? hashedLink : 0)).uint(area);
    to.uint(liveBytes / blockBytes);
    if (hash) to.bytes(hash);
  });
}

export const unpackIndexSegments = (from: Unpacker): IndexSegment[] =>
  from.list(() => {
    const row = { link: from.uint(), area: from.uint(), liveBytes: from.uint() * blockBytes };
    return row.link < hashedLink ? row : { ...row, link: row.link - hashedLink, hash: from.bytes() };
  });

export function unpackRoot(from: Unpacker): Pointer | undefined {
  const value = from.bytes();
  return value === '' ? undefined : decodePointer(value);
}

function packSpareNote(to: Packer, spare: SpareNote): void {
  const stretches = (all: readonly Stretch[]): Packer =>
    to.list(all, ({ address, bytes }) => to.uint(address / blockBytes).uint(bytes / blockBytes));
  to.uint(spare.generation)
    .uint(spare.wallMs)
    .uint(spare.isPartial ? 2 : spare.isKept ? 3 : Number(spare.behind));
  to.list(spare.tables, stretches).uint(spare.tableBytes).uint(spare.tableChecksum);
  to.list(spare.written ? [spare.written] : [], stretches);
}

function unpackSpareNote(from: Unpacker): SpareNote {
  const stretches = (): Stretch[] =>
    from.list(() => ({ address: (from.uint() * blockBytes) as Address, bytes: from.uint() * blockBytes }));
  const [generation, wallMs, lag] = [from.uint(), from.uint(), from.uint(3)];
  return {
    generation,
    wallMs,
    behind: lag > 0,
    isPartial: lag === 2,
    isKept: lag === 3,
    tables: from.list(stretches),
    tableBytes: from.uint(),
    tableChecksum: from.uint(),
    written: from.list(stretches).at(0),
  };
}

export function encodeAnchor(anchor: Anchor): Bytes {
  const to = new Packer().uint(anchor.generation).uint(anchor.epoch).uint(anchor.epochStart);
  to.uint(Number(anchor.clean)).uint(anchor.sequence).bytes(anchor.lastMac).uint(anchor.nextId);
  to.bytes(anchor.root ? encodePointer(anchor.root) : '').uint(anchor.head);
  to.list(anchor.links, (link) => packLink(to, link));
  to.list(anchor.staleDisks.slice(-maxStaleDisks), (id) => to.uint(id));
  packIndexSegments(to, anchor.indexSegments);
  to.list(anchor.seats, (seat) => packSeat(to, seat));
  for (const { role, copies = [] } of anchor.links)
    to.uint(roles.indexOf(role)).list(copies, (count) => to.uint(count));
  to.list(anchor.spare ? [anchor.spare] : [], (spare) => packSpareNote(to, spare));
  to.list(anchor.lastScrub ? [anchor.lastScrub] : [], (it) =>
    to.uint(it.wallMs).uint(it.checkedBytes).uint(it.repaired).uint(it.damagedFiles).uint(it.damagedNodes),
  );
  const [firstBatches = 0, ...moreBatches] = anchor.parityBatches;
  to.uint(Number(anchor.needsScrub)).uint(firstBatches);
  if (moreBatches.length > 0) {
    const section = new Packer();
    to.uint(Section.parityBatches).bytes(section.list(moreBatches, (count) => section.uint(count)).take());
  }
  const ofSeats = (
    tag: number,
    isNeeded: (seat: Seat) => unknown,
    pack: (section: Packer, seat: Seat) => unknown,
  ): void => {
    if (!anchor.seats.some(isNeeded)) return;
    const section = new Packer();
    for (const seat of anchor.seats) pack(section, seat);
    to.uint(tag).bytes(section.take());
  };
  ofSeats(
    Section.flaws,
    ({ flaws }) => flaws.length > 0,
    (section, { flaws }) => packFlaws(section, flaws),
  );
  if (anchor.scrubProgress) to.uint(Section.scrub).bytes(packScrubProgress(new Packer(), anchor.scrubProgress).take());
  ofSeats(
    Section.readBack,
    ({ readBack }) => readBack,
    (section, { readBack }) => packReadBack(section, readBack),
  );
  ofSeats(
    Section.lastSeen,
    ({ lastSeen }) => lastSeen,
    (section, { lastSeen }) => packSighting(section, lastSeen),
  );
  if (anchor.catalogues?.length) {
    const section = new Packer();
    to.uint(Section.catalogues).bytes(section.list(anchor.catalogues, (it) => packCatalogueNote(section, it)).take());
  }
  if (anchor.spare?.tableMac) to.uint(Section.tableMac).bytes(new Packer().bytes(anchor.spare.tableMac).take());
  return to.take();
}

export function decodeAnchor(body: Bytes): Anchor {
  const from = new Unpacker(body, 'The anchor');
  const first = {
    generation: from.uint(),
    epoch: from.uint(),
    epochStart: from.uint() as Sequence,
    clean: from.uint(1) === 1,
    sequence: from.uint() as Sequence,
    lastMac: from.bytes(),
    nextId: from.uint(maxId),
    root: unpackRoot(from),
    head: from.uint(maxDisks - 1),
    links: from.list(() => unpackLink(from)),
    staleDisks: from.list(() => from.uint()),
    indexSegments: unpackIndexSegments(from),
  };
  // Format 1 ends here.
  const isOld = from.done;
  let seats = isOld ? [] : from.list(() => unpackSeat(from));
  const links = first.links.map((link): LinkShape =>
    isOld ? { ...link, role: 'data' } : { ...link, role: unpackRole(from), copies: from.list(() => from.uint(2)) },
  );
  let spare = isOld ? undefined : from.list(() => unpackSpareNote(from)).at(0);
  const scrubNote = (): ScrubNote => ({
    wallMs: from.uint(),
    checkedBytes: from.uint(),
    repaired: from.uint(),
    damagedFiles: from.uint(),
    damagedNodes: from.uint(),
  });
  const lastScrub = isOld ? undefined : from.list(scrubNote).at(0);
  const [needsScrub, parityBatches] = isOld ? [false, [0]] : [from.uint(1) === 1, [from.uint()]];
  let scrubProgress: ScrubProgress | undefined;
  let catalogues: CatalogueNote[] | undefined;
  while (!from.done) {
    const [tag, section] = [from.uint(), new Unpacker(from.bytes(), 'The anchor')];
    if (tag === Section.parityBatches) parityBatches.push(...section.list(() => section.uint()));
    if (tag === Section.flaws) seats = seats.map((seat) => ({ ...seat, flaws: unpackFlaws(section) }));
    if (tag === Section.tableMac) spare &&= { ...spare, tableMac: section.bytes() };
    if (tag === Section.catalogues) catalogues = section.list(() => unpackCatalogueNote(section));
    if (tag === Section.scrub) scrubProgress = unpackScrubProgress(section);
    if (tag === Section.readBack) seats = seats.map((seat) => ({ ...seat, readBack: unpackReadBack(section) }));
    if (tag === Section.lastSeen) seats = seats.map((seat) => ({ ...seat, lastSeen: unpackSighting(section) }));
  }
  const anchor: Anchor = {
    ...first,
    seats,
    links,
    spare,
    lastScrub,
    scrubProgress,
    catalogues,
    needsScrub,
    parityBatches,
  };
  const numbers = new Set(anchor.links.map((link) => link.number));
  if (numbers.size !== anchor.links.length || !numbers.has(anchor.head)) throw malformed('The anchor');
  return anchor;
}
