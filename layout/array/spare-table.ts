// Reads the spare's table at a mount, before there is a chain.
import type { Anchor, Stretch } from '../format/anchor.js';
import { Cipher } from '../format/cipher.js';
import { linkNumberOf, offsetOf } from '../format/geometry.js';
import type { LinkIdentity } from '../format/label.js';
import { decodeSpareTable, readTable, type SpareTable } from '../format/spare.js';
import { columnKey } from '../pool/column.js';
import type { Link } from '../pool/link.js';
import type { FoundParity } from './found-parity.js';

/** Any copy will do, or the plain copy that a parity disk has of one. */
export async function readSpareTable(
  { spare, links: shapes }: Anchor,
  links: Link[],
  parities: readonly FoundParity[],
  cipher: Cipher | undefined,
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
    if (shape) for (const parity of parities) readers.push((stretch) => readPlain(parity, shape, stretch));
    for (const read of readers) {
      const table = await readTable(spare!, stretches, cipher, read);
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
