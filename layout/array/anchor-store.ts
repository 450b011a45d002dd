// Writes and finds anchors. One lies twice at each end of a link. The ends are written in turn, so one of them is whole
// at any moment, and both are the same once a write has finished.
import { assert } from '../base/errors.js';
import { Refusal, remedy } from '../base/problem.js';
import { blockBytes, ceilToBlock } from '../disk/disk.js';
import { anchorMagic, decodeAnchor, encodeAnchor, type Anchor } from '../format/anchor.js';
import type { Envelopes } from '../format/envelope.js';
import { anchorSlotBytes, anchorSlotsPerEnd, type Geometry } from '../format/geometry.js';
import type { Chain } from '../pool/chain.js';
import type { Link } from '../pool/link.js';

/** `firstEnd` must not hold the only good copy of the anchor in force. */
export function writeAnchor(anchor: Anchor, link: Link, firstEnd: number, chain: Chain, envelopes: Envelopes) {
  const body = encodeAnchor(anchor);
  const bytes = ceilToBlock(envelopes.bytesFor(body.length));
  assert(bytes <= anchorSlotBytes, 'an anchor fits its slot');
  return chain.buffers.lend(bytes, async (sealed) => {
    envelopes.seal(anchorMagic, body, sealed);
    for (const end of [firstEnd, 1 - firstEnd]) {
      chain.throwIfFailed();
      for (const offset of anchorCopies(link.geometry, end)) await link.write(offset, sealed, 'caller');
      await link.flush('caller');
    }
  });
}

export interface FoundAnchor {
  readonly anchor: Anchor;
  readonly link: Link;
  readonly end: number;
}

export async function anchorsOn(link: Link, envelopes: Envelopes): Promise<FoundAnchor[]> {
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

/**
 * Whether the pool has gone on without hearing of an anchor: a mount wrote it to a disk and was cut short, and the next lacked that
 * disk and leapt less far. An anchor knows of each stamp that came before it, and that next mount gave later ones.
 */
function isPassedBy({ seats }: Anchor, other: Anchor): boolean {
  const lastStamp = Math.max(...seats.map(({ stamp }) => stamp));
  const isCurrent = (diskId: number): boolean => seats.some((seat) => seat.diskId === diskId && !seat.backlog);
  return other.seats.some(({ diskId, stamp }) => stamp > lastStamp && isCurrent(diskId));
}

export interface AnchorSearch {
  readonly newest: FoundAnchor;
  /** Also of those that the pool has passed by. */
  readonly highestGeneration: number;
  /** The newest on the link that `newest` names as the head, if all of that link is there. It may be older. */
  readonly onHead: FoundAnchor | undefined;
  readonly head: Link | undefined;
  /** The other links that still take themselves for the head. */
  readonly formerHeads: Link[];
}

export async function findAnchors(links: Link[], envelopes: Envelopes): Promise<AnchorSearch> {
  const found = (await Promise.all(links.map((link) => anchorsOn(link, envelopes)))).flat();
  found.sort((a, b) => b.anchor.generation - a.anchor.generation || Number(onOwnHead(b)) - Number(onOwnHead(a)));
  const newest = found.find((it, nth) => !found.slice(nth + 1).some(({ anchor }) => isPassedBy(it.anchor, anchor)));
  if (!newest) {
    throw new Refusal(
      'head-missing',
      [remedy.reconnect],
      'No disk given holds an anchor: the head disk is missing, out of date or damaged',
    );
  }
  const head = links.find((link) => link.whole && onOwnHead({ ...newest, link }));
  const formerHeads = found.filter((it) => it.link !== head && onOwnHead(it)).map((it) => it.link);
  return {
    newest,
    highestGeneration: found[0].anchor.generation,
    head,
    onHead: found.find((it) => it.link === head && onOwnHead(it)),
    formerHeads: [...new Set(formerHeads)],
  };
}

/** At the front (0) or the back (1). */
export const anchorCopies = (geometry: Geometry, end: number): number[] =>
  Array.from({ length: anchorSlotsPerEnd }, (_, slot) => geometry.anchorStart(end) + slot * anchorSlotBytes);
