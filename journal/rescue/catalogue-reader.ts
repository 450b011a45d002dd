// Reads the catalogues of some disks. A block that is bad costs the entries in it.
import { anchorsOn } from '../../layout/array/anchor-store.js';
import { asFault } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { blockBytes } from '../../layout/disk/disk.js';
import type { Anchor } from '../../layout/format/anchor.js';
import type { CatalogueNote } from '../../layout/format/catalogue-note.js';
import type { Link } from '../../layout/pool/link.js';
import type { Id } from '../api/keys.js';
import { decodeBlock, type CatalogueBlock } from '../format/catalogue.js';
import type { LooseDisks } from './loose-disks.js';

const blocksPerRead = 1024;

export interface Listed {
  readonly entry: Bytes;
  /** It is of a state after the anchor of this generation. */
  readonly generation: number;
}

export interface Catalogue {
  readonly link: Link;
  readonly entries: Map<Id, Listed>;
  /** It has every file below this id that had data on the link. 0 if it is absent or behind, or some of it is lost. */
  readonly knownBelow: number;
}

/** Bytes that have the right MAC may still be nonsense, since the key of a plain pool is on its disks. */
export function unlessMalformed<T>(decode: () => T): T | undefined {
  try {
    return decode();
  } catch (error) {
    return void asFault(error);
  }
}

async function* blocksOf(
  disks: LooseDisks,
  link: Link,
  note: CatalogueNote,
): AsyncGenerator<CatalogueBlock | undefined> {
  const { geometry } = link;
  const perArea = geometry.segmentBytes / blockBytes;
  for (const [nth, area] of [...new Set(note.areas)].entries()) {
    const last = Math.min(note.blocks, (nth + 1) * perArea);
    if (area >= geometry.areas || geometry.isLog(area)) yield undefined;
    else {
      for (let first = nth * perArea; first < last; first += blocksPerRead) {
        const [start, count] = [
          geometry.startOf(area) + (first % perArea) * blockBytes,
          Math.min(blocksPerRead, last - first),
        ];
        const blocks = Array.from({ length: count }, (): CatalogueBlock | undefined => undefined);
        for (let side = 0; side < link.sides && blocks.includes(undefined); side++) {
          const stored = await disks.read(link, start, start + count * blockBytes, side);
          for (const at of blocks.keys()) {
            const block = unlessMalformed(() =>
              decodeBlock(stored.subarray(at * blockBytes, (at + 1) * blockBytes), disks.envelopes),
            );
            if (block?.series === note.series && block.position === first + at) blocks[at] = block;
          }
        }
        yield* blocks;
      }
    }
  }
}

async function readCatalogue(
  disks: LooseDisks,
  link: Link,
  note: CatalogueNote | undefined,
  isDue: boolean,
): Promise<Catalogue> {
  const entries = new Map<Id, Listed>();
  let [isWhole, nextId] = [note?.isCut === false && !isDue, 0];
  let open: { id: Id; parts: Bytes[] } | undefined;
  for await (const block of note ? blocksOf(disks, link, note) : []) {
    if (!block) [isWhole, open] = [false, undefined];
    nextId = block?.nextId ?? nextId;
    for (const { id, isFirst, isLast, bytes } of block?.fragments ?? []) {
      if (isFirst) {
        entries.delete(id);
        open = { id, parts: [] };
      }
      if (open?.id !== id) continue;
      open.parts.push(bytes);
      if (!isLast) continue;
      const entry = open.parts.join('');
      if (entry !== '') entries.set(id, { entry, generation: block!.generation });
      open = undefined;
    }
  }
  return { link, entries, knownBelow: isWhole ? nextId : 0 };
}

/** Any anchor may lead to a link's catalogue, and the newest leads to most of it. */
export async function readCatalogues(disks: LooseDisks): Promise<{ catalogues: Catalogue[]; newest: number }> {
  const anchorsOf = async (link: Link): Promise<Anchor[]> =>
    (await anchorsOn(link, disks.envelopes).catch((error: unknown) => (asFault(error), []))).map((it) => it.anchor);
  const anchors = (await Promise.all(disks.allLinks.map(anchorsOf))).flat().sort((a, b) => b.generation - a.generation);
  const notes = anchors.flatMap((anchor) => anchor.catalogues ?? []);
  const noteOf = (link: Link): CatalogueNote | undefined =>
    notes.find((it) => it.serial === link.serial && it.series > 0);
  const isDue = (link: Link): boolean => notes.find((it) => it.serial === link.serial)?.freshness === 'due';
  const catalogues = await Promise.all(
    disks.links.map((link) => readCatalogue(disks, link, noteOf(link), isDue(link))),
  );
  return { catalogues, newest: anchors.at(0)?.generation ?? 0 };
}
