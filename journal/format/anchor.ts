// The anchor names the latest checkpoint. It lies twice at each end of the head; the ends are written in turn,
// so one of them is whole at any moment, and both are the same once a write has finished.
import { assert, DozeError } from '../../layout/base/errors.js';
import { malformed, Packer, Unpacker, type Bytes } from '../../layout/base/packing.js';
import { blockBytes, ceilToBlock } from '../../layout/disk/disk.js';
import { anchorSlotBytes, maxDisks } from '../../layout/format/geometry.js';
import { packLink, unpackLink } from '../../layout/format/label.js';
import { packSeat, unpackSeat } from '../../layout/format/seat.js';
import type { Membership } from '../../layout/pool/assemble.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import { maxId } from '../api/keys.js';
import { anchorCopies } from './copies.js';
import { envelopeBytes, type Envelopes } from './envelope.js';
import { decodePointer, encodePointer, type Pointer } from './node.js';
import type { Sequence } from './record.js';

export const anchorMagic = 'DZan';
const maxStaleDisks = 128;

export interface IndexSegment {
  readonly link: number;
  readonly area: number;
  readonly liveBytes: number;
}

export interface Anchor extends Membership {
  readonly epoch: number;
  /** The first record of this epoch. All before it are known to have been written whole. */
  readonly epochStart: Sequence;
  /** No record follows. */
  readonly clean: boolean;
  /** The last record that the checkpoint includes, and its MAC. */
  readonly sequence: Sequence;
  readonly lastMac: Bytes;
  readonly nextId: number;
  readonly root: Pointer | undefined;
  readonly indexSegments: readonly IndexSegment[];
}

export function encodeAnchor(anchor: Anchor): Bytes {
  const to = new Packer().uint(anchor.generation).uint(anchor.epoch).uint(anchor.epochStart);
  to.uint(Number(anchor.clean)).uint(anchor.sequence).bytes(anchor.lastMac).uint(anchor.nextId);
  to.bytes(anchor.root ? encodePointer(anchor.root) : '').uint(anchor.head);
  to.list(anchor.links, (link) => packLink(to, link));
  to.list(anchor.staleDisks.slice(-maxStaleDisks), (id) => to.uint(id));
  to.list(anchor.indexSegments, ({ link, area, liveBytes }) =>
    to
      .uint(link)
      .uint(area)
      .uint(liveBytes / blockBytes),
  );
  to.list(anchor.seats, (seat) => packSeat(to, seat));
  return to.take();
}

export function decodeAnchor(body: Bytes): Anchor {
  const from = new Unpacker(body, 'The anchor');
  const rootOf = (value: Bytes): Pointer | undefined => (value === '' ? undefined : decodePointer(value));
  const anchor: Anchor = {
    generation: from.uint(),
    epoch: from.uint(),
    epochStart: from.uint() as Sequence,
    clean: from.uint(1) === 1,
    sequence: from.uint() as Sequence,
    lastMac: from.bytes(),
    nextId: from.uint(maxId),
    root: rootOf(from.bytes()),
    head: from.uint(maxDisks - 1),
    links: from.list(() => unpackLink(from)),
    staleDisks: from.list(() => from.uint()),
    indexSegments: from.list(() => ({ link: from.uint(), area: from.uint(), liveBytes: from.uint() * blockBytes })),
    seats: from.done ? [] : from.list(() => unpackSeat(from)),
  };
  const numbers = new Set(anchor.links.map((link) => link.number));
  if (numbers.size !== anchor.links.length || !numbers.has(anchor.head)) throw malformed('The anchor');
  return anchor;
}

/** `firstEnd` must not hold the only good copy of the anchor in force. */
export function writeAnchor(anchor: Anchor, link: Link, firstEnd: number, chain: Chain, envelopes: Envelopes) {
  const body = encodeAnchor(anchor);
  const bytes = ceilToBlock(envelopeBytes + body.length);
  assert(bytes <= anchorSlotBytes, 'an anchor fits its slot');
  return chain.buffers.lend(bytes, async (sealed) => {
    envelopes.seal(anchorMagic, body, sealed);
    for (const end of [firstEnd, 1 - firstEnd]) {
      chain.throwIfFailed();
      for (const offset of anchorCopies(link.geometry, end)) await link.write(offset, sealed, 'caller');
      await link.flush('caller');
    }
    if (link.number === anchor.head) chain.generation = anchor.generation;
  });
}

export interface FoundAnchor {
  readonly anchor: Anchor;
  readonly link: Link;
  readonly end: number;
}

async function anchorsOn(link: Link, envelopes: Envelopes): Promise<FoundAnchor[]> {
  const found: FoundAnchor[] = [];
  for (const end of [0, 1]) {
    for (const offset of anchorCopies(link.geometry, end)) {
      for (let side = 0; side < link.sides; side++) {
        const intent = { priority: 'caller', side } as const;
        let sealed = await link.readPatiently(offset, blockBytes, intent);
        const bytes = sealed && envelopes.claimedBytes(anchorMagic, sealed);
        if (bytes === undefined || bytes > anchorSlotBytes) continue;
        if (bytes > blockBytes) sealed = await link.readPatiently(offset, bytes, intent);
        const opened = sealed && envelopes.open(anchorMagic, sealed);
        if (opened) found.push({ anchor: decodeAnchor(opened.body), link, end });
      }
    }
  }
  return found;
}

const onOwnHead = ({ anchor, link }: FoundAnchor): boolean =>
  anchor.links.some(({ number, serial }) => number === anchor.head && serial === link.serial);

/** The newest anchor, and the links that still take themselves for the head. */
export type AnchorSearch = FoundAnchor & { readonly formerHeads: Link[] };

export async function findAnchor(links: Link[], envelopes: Envelopes): Promise<AnchorSearch> {
  const found = (await Promise.all(links.map((link) => anchorsOn(link, envelopes)))).flat();
  found.sort((a, b) => b.anchor.generation - a.anchor.generation || Number(onOwnHead(b)) - Number(onOwnHead(a)));
  const [newest] = found;
  if (!newest) {
    throw new DozeError('EINVAL', 'No disk given holds an anchor: the head disk is missing, out of date or damaged');
  }
  const head = links.find((link) => onOwnHead({ ...newest, link }));
  // Mounting from a copy that a former head kept would roll the pool back.
  if (head?.whole && head !== newest.link) {
    throw new DozeError('EIO', `Every anchor on ${head.name}, the head of the pool, is damaged`);
  }
  const formerHeads = found.filter((it) => it.link !== newest.link && onOwnHead(it)).map((it) => it.link);
  return { ...newest, formerHeads: [...new Set(formerHeads)] };
}
