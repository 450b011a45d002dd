// What the anchor says of a link's catalogue. The link itself gets each anchor in which its catalogue is new.
import type { Packer, Unpacker } from '../base/packing.js';
import { maxAreas } from './geometry.js';

/** `stale` lacks changes that are not known one by one. `due` also lacks files, and is written as soon as may be. */
export const freshnesses = ['current', 'stale', 'due'] as const;
export type Freshness = (typeof freshnesses)[number];

export interface CatalogueNote {
  /** The link's. */
  readonly serial: number;
  /** Tells its blocks from those of an earlier catalogue. */
  readonly series: number;
  /** The segments that it fills, in order. */
  readonly areas: readonly number[];
  readonly blocks: number;
  /** So many were written at once. The others came later, and overrule them. */
  readonly firstBlocks: number;
  /** Its room ran out. */
  readonly isCut: boolean;
  readonly freshness: Freshness;
}

export function packCatalogueNote(to: Packer, note: CatalogueNote): void {
  to.uint(note.serial).uint(note.series);
  to.list(note.areas, (area) => to.uint(area));
  to.uint(note.blocks).uint(note.firstBlocks).uint(Number(note.isCut)).uint(freshnesses.indexOf(note.freshness));
}

export const unpackCatalogueNote = (from: Unpacker): CatalogueNote => ({
  serial: from.uint(),
  series: from.uint(),
  areas: from.list(() => from.uint(maxAreas)),
  blocks: from.uint(),
  firstBlocks: from.uint(),
  isCut: from.uint(1) === 1,
  freshness: freshnesses[from.uint(freshnesses.length - 1)],
});
