// Chooses the checkpoint that a mount starts from: the head's or, if the head is lost and the user agrees, the spare.
import { DozeError } from '../../layout/base/errors.js';
import { linkNumberOf, offsetOf, type Address } from '../../layout/format/geometry.js';
import type { LinkIdentity } from '../../layout/format/label.js';
import type { LayoutOptions } from '../../layout/format/options.js';
import type { Link } from '../../layout/pool/link.js';
import { crc32c } from '../../native/addon.js';
import type { Anchor } from '../format/anchor.js';
import type { AnchorSearch } from '../format/anchor-store.js';
import { decodeSpareTable, type SpareTable } from '../format/spare.js';

export interface StartingPoint {
  readonly anchor: Anchor;
  /** The end of the head that is known to hold it. */
  readonly end: number;
  readonly spareTable: SpareTable | undefined;
  /** What has been given up to start from the spare. */
  readonly loss?: string;
}

/** Either copy will do. */
async function readSpareTable(anchor: Anchor, links: Link[]): Promise<SpareTable | undefined> {
  const { spare } = anchor;
  const linkOf = (address: Address): Link | undefined => {
    const serial = anchor.links.find(({ number }) => number === linkNumberOf(address))?.serial;
    return links.find((link) => link.serial === serial);
  };
  for (const stretches of spare?.tables ?? []) {
    const link = linkOf(stretches[0].address);
    for (let side = 0; link && side < link.sides; side++) {
      const parts: Buffer[] = [];
      for (const { address, bytes } of stretches) {
        parts.push(
          (await link.readPatiently(offsetOf(address), bytes, { priority: 'caller', side })) ?? Buffer.alloc(0),
        );
      }
      const table = Buffer.concat(parts, spare!.tableBytes);
      if (crc32c(table, 0, table.length) === spare!.tableChecksum) return decodeSpareTable(table.toString('latin1'));
    }
  }
  return undefined;
}

export async function findStartingPoint(
  { newest, head, onHead }: AnchorSearch,
  links: Link[],
  options: LayoutOptions,
): Promise<StartingPoint> {
  const { anchor } = newest;
  const spareTable = await readSpareTable(anchor, links);
  const { spare } = anchor;
  if (onHead?.anchor.generation === anchor.generation) return { anchor, end: onHead.end, spareTable };
  // A head that is out of date may still be newer than the spare. Its stamps will have it refused, unless it is wanted.
  if (onHead && (!spare || !spareTable || onHead.anchor.generation >= spare.generation)) {
    return { anchor: { ...onHead.anchor, spare: undefined }, end: onHead.end, spareTable: undefined };
  }
  const what = head
    ? `${head.name} is out of date, or every anchor on it is damaged, and it is the head`
    : `A disk of link ${anchor.head} (of ${anchor.links.length} links) is missing, and it is the head`;
  const heir = anchor.links
    .filter(
      ({ number, role, serial }) =>
        number !== anchor.head && role === 'data' && links.some((it) => it.serial === serial && it.whole),
    )
    .sort((a, b) => freeGuessOf(b, spareTable) - freeGuessOf(a, spareTable))
    .at(0);
  if (!spare || !spareTable || !heir)
    throw new DozeError(
      'EINVAL',
      `${what}. The pool cannot open without it${spare && heir ? ', as the spare index cannot be read' : ''}`,
    );

  const loss = `all changes since ${new Date(spare.wallMs).toISOString().replace(/T(.{8}).*/, ' $1')} UTC, and the file data on link ${anchor.head}`;
  if (!options.degraded || !(options.readOnly || options.acceptLoss)) {
    const remedies = '-o degraded,ro shows the spare index, and -o degraded,accept_loss makes that the pool';
    throw new DozeError('EINVAL', `${what}. If it is gone for good, ${remedies}; that gives up ${loss}`);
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
      seats: head ? anchor.seats : anchor.seats.filter(({ link }) => link !== anchor.head),
      spare: { ...spare, behind: true, written: [] },
    },
    end: 0,
    spareTable,
    loss,
  };
}

const freeGuessOf = ({ number, geometry }: LinkIdentity, table: SpareTable | undefined): number =>
  (geometry.segments - (table?.held.get(number)?.length ?? 0)) * geometry.segmentBytes;
