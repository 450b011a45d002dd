// The ways in which a link's bytes can be read.
import type { Range } from '../base/spans.js';
import { blockBytes, floorToBlock } from '../disk/disk.js';
import type { Member } from '../members/roster.js';
import type { Column } from './column.js';

/** Parity for one column, which leaves out a disk whose bytes may be wrong. */
export interface Detour {
  readonly column: Column;
  readonly suspect?: Column;
}

/** The nth trusted member of each column; or one member, trusted or not, or a detour, and the most convenient elsewhere. */
export type Side = number | Member | Detour;

export const detourOn = (column: Column, side: Side | undefined): Detour | undefined =>
  typeof side === 'object' && 'column' in side && side.column === column ? side : undefined;

export function memberOn(column: Column, side: Side | undefined): Member | undefined {
  if (typeof side !== 'number') return column.members.find((member) => member === side);
  const { trusted } = column;
  return trusted[side % trusted.length];
}

/** Those that may give other bytes than a plain read of the column does. */
export function detoursOf(column: Column): Detour[] {
  const suspects = column.guard?.suspectsOf(column) ?? [];
  const plain = column.guard && column.sources.length > 0 ? [{ column }] : [];
  return [...plain, ...suspects.map((suspect) => ({ column, suspect }))];
}

/** Bytes that lie in two blocks may be bad on every side, and yet each block be right on one. */
export async function spliced(
  { start, end }: Range,
  sides: readonly Side[],
  read: (range: Range, side: Side) => Promise<Buffer | undefined>,
  verify: (bytes: Buffer) => boolean,
): Promise<Buffer | undefined> {
  const seam = floorToBlock(start) + blockBytes;
  if (sides.length < 2 || end <= seam || end > seam + blockBytes) return undefined;
  const versionsOf = async (range: Range): Promise<Buffer[]> => {
    const versions: Buffer[] = [];
    for (const side of sides) {
      const found = await read(range, side);
      if (found && !versions.some((it) => it.equals(found))) versions.push(found);
    }
    return versions;
  };
  const fronts = await versionsOf({ start, end: seam });
  const backs = fronts.length > 0 ? await versionsOf({ start: seam, end }) : [];
  return fronts.flatMap((front) => backs.map((back) => Buffer.concat([front, back]))).find(verify);
}
