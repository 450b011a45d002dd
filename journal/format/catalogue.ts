// A catalogue lets a link give its files back with no index. It is a run of blocks, each sealed by itself, and holds
// entries end to end: the card of a file or directory, and where the file's data lies. A later entry overrules.
import { malformed, Packer, Unpacker, type Bytes } from '../../layout/base/packing.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { maxId } from '../../layout/format/anchor.js';
import { maxEnvelopeBytes, type Envelopes } from '../../layout/format/envelope.js';
import type { Id } from '../api/keys.js';
import { maxListBytes } from '../api/logical-disk.js';
import { decodePiece, encodeExtent, extentKey, isExtent, lengthOf, type Extent } from './extent.js';

const magic = 'DZct';
const what = 'A catalogue';
/** What the envelope and the fields leave of a block, and what a fragment takes of that beside its bytes. */
export const blockRoomBytes = blockBytes - maxEnvelopeBytes - 40;
export const fragmentBytes = 11;

/** Part of a file. It has no extent if its data has been given up. */
export interface FileRun {
  readonly start: number;
  readonly end: number;
  readonly extent: Extent | undefined;
}

/** Part of an entry. One that is both first and last, and empty, says that the link has nothing of that id any more. */
export interface Fragment {
  readonly id: Id;
  readonly isFirst: boolean;
  readonly isLast: boolean;
  readonly bytes: Bytes;
}

export interface CatalogueBlock {
  readonly series: number;
  readonly position: number;
  /** Of the anchor in force, and the pool's next id, before its entries were made. */
  readonly generation: number;
  readonly nextId: number;
  readonly fragments: readonly Fragment[];
}

export function encodeBlock(block: CatalogueBlock, into: Buffer, envelopes: Envelopes): void {
  const to = new Packer().uint(block.series).uint(block.position).uint(block.generation).uint(block.nextId);
  to.list(block.fragments, (it) =>
    to
      .uint(it.id)
      .uint(Number(it.isFirst) + 2 * Number(it.isLast))
      .bytes(it.bytes),
  );
  envelopes.sealBlock(magic, to.take(), into);
}

export function decodeBlock(stored: Buffer, envelopes: Envelopes): CatalogueBlock | undefined {
  const body = envelopes.open(magic, stored)?.body;
  if (body === undefined) return undefined;
  const from = new Unpacker(body, what);
  const fragment = (): Fragment => {
    const [id, flags] = [from.uint(maxId) as Id, from.uint(3)];
    return { id, isFirst: (flags & 1) !== 0, isLast: (flags & 2) !== 0, bytes: from.bytes() };
  };
  return {
    series: from.uint(),
    position: from.uint(),
    generation: from.uint(),
    nextId: from.uint(),
    fragments: from.list(fragment),
  };
}

/** Builds the part of an entry that says where the data lies. */
export class RunPacker {
  private readonly to = new Packer();
  private end = 0;

  constructor(private readonly list: Id) {}

  get length(): number {
    return this.to.length;
  }

  add({ start, end, extent }: FileRun): void {
    const { to } = this;
    to.uint(start - this.end).bytes(extent ? encodeExtent({ ...extent, born: 0, kept: undefined }) : '');
    const isShared = extent && (extent.blob.list !== this.list || extent.end !== end);
    to.uint(end - start).uint(isShared ? extent.blob.list : 0);
    if (isShared) to.uint(extent.end);
    this.end = end;
  }

  take(): Bytes {
    return this.to.take();
  }
}

export const encodeEntry = (description: Bytes, runs: Bytes): Bytes => new Packer().bytes(description).take() + runs;
export const descriptionIn = (entry: Bytes): Bytes => new Unpacker(entry, what).bytes();

/** In order, and none overlapping. */
export function* runsIn(list: Id, entry: Bytes): Generator<FileRun> {
  const from = new Unpacker(entry, what);
  from.bytes();
  for (let end = 0; !from.done;) {
    const [start, value] = [end + from.uint(maxListBytes), from.bytes()];
    end = start + from.uint(maxListBytes);
    const origin = from.uint(maxId) as Id;
    if (end > maxListBytes || end === start) throw malformed(what);
    const key = origin ? extentKey(origin, from.uint(maxListBytes)) : extentKey(list, end);
    const extent = value === '' ? undefined : decodePiece({ key, value });
    if (extent && !(isExtent(extent) && lengthOf(extent) === end - start)) throw malformed(what);
    yield { start, end, extent: extent as Extent | undefined };
  }
}
