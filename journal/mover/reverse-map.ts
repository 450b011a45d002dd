// Finds out whose data lies where: from the blob headers of an area, or from the whole index.
import { blockBytes, floorToBlock } from '../../layout/disk/disk.js';
import type { Priority } from '../../layout/disk/drive.js';
import { advance, type Address } from '../../layout/format/geometry.js';
import { nextTurn } from '../../layout/base/host.js';
import type { Bytes } from '../../layout/base/packing.js';
import { attempt } from '../api/attempt.js';
import { blobBytesOf, blobHeaderBytes, decodeBlobHeader, type BlobHeader } from '../format/blob.js';
import type { Engine } from '../engine.js';
import { decodeExtent, extentKey, extentKind, lengthOf, type Extent } from '../format/extent.js';
import { endOfKeys, keyAfter, kindOf, type Id } from '../api/keys.js';
import { maxListBytes } from '../api/logical-disk.js';

const windowBytes = 1 << 20;
const entriesPerStep = 1024;
/** A large segment may hold millions of blobs. */
export const maxCandidates = 65_536;

/** A range of a list that the blob at `address` held once, and may hold still. */
export interface Candidate extends BlobHeader {
  readonly address: Address;
}

export function candidateOf(extent: Extent): Candidate {
  return { list: extent.blob.list, offset: extent.start, length: lengthOf(extent), address: extent.blob.address };
}

/**
 * The blobs of an area, in steps. May miss some, if a header is damaged, and may list some that are long gone.
 * It leaves what it read in RAM.
 */
export async function* readSummary(engine: Engine, start: Address, bytes: number, priority: Priority) {
  const { store } = engine;
  const header = Buffer.alloc(blobHeaderBytes);
  const candidates: Candidate[] = [];
  for (let at = 0, loaded = 0; at + blobHeaderBytes <= bytes;) {
    const address = advance(start, at);
    if (at + blobHeaderBytes > loaded) {
      engine.throwIfStopping();
      const from = Math.max(loaded, floorToBlock(at) - windowBytes);
      loaded = Math.min(bytes, Math.max(from + windowBytes, floorToBlock(at) + 2 * blockBytes));
      await store.load(advance(start, from), loaded - from, { priority });
    }
    // A window fails as a whole, and may have been pushed out of the cache.
    if (!store.ram.copy(address, blobHeaderBytes, header)) {
      await store.load(address, blobHeaderBytes, { priority });
      if (!store.ram.copy(address, blobHeaderBytes, header)) header.fill(0);
    }
    const blob = decodeBlobHeader(header, address);
    if (blob && candidates.push({ ...blob, address }) === maxCandidates) yield candidates.splice(0);
    // Each write begins at a block, so that is where a chain of blobs can resume.
    at = blob ? at + blobBytesOf(blob.length) : floorToBlock(at) + blockBytes;
  }
  yield candidates;
}

/** The extents under `from <= key < to`, in steps. They may have changed by the time a step is used. */
export async function* extentsBetween(engine: Engine, from: Bytes = '', to: Bytes = endOfKeys) {
  for (let next = from, steps = 0; ; steps++) {
    if (steps > 0) await nextTurn(engine.clock);
    const entries = await attempt(() => engine.index.scan(next, to, entriesPerStep));
    yield entries.filter(({ key }) => kindOf(key) === extentKind).map(decodeExtent);
    if (entries.length < entriesPerStep) return;
    next = keyAfter(entries[entriesPerStep - 1].key);
  }
}

export const extentsOfList = (engine: Engine, list: Id): AsyncGenerator<Extent[]> =>
  extentsBetween(engine, extentKey(list, 0), extentKey(list, maxListBytes + 1));
