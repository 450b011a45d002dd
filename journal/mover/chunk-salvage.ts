// Reads an extent that has failed as a whole, one chunk at a time, so that giving it up costs only the bad ones.
import type { Priority } from '../../layout/disk/drive.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { BlobReader, Wanted } from '../data/blob-reader.js';
import { needsLostDisk } from '../data/lost-data.js';
import { chunkBytes } from '../format/blob.js';
import { chunksOf } from '../format/blob-check.js';
import { clip } from '../format/extent.js';

type Part = Wanted & { readonly isGood: boolean };

/** The parts are in order, and as long as they can be. A lost disk is not asked again. */
export async function fetchChunks(chain: Chain, blobs: BlobReader, whole: Wanted, priority: Priority): Promise<Part[]> {
  const { extent, into, at } = whole;
  const { first, bytes } = chunksOf(extent);
  if (bytes <= chunkBytes) return [{ ...whole, isGood: false }];
  const parts: Part[] = [];
  for (let from = extent.blob.offset + first * chunkBytes; from < extent.end; from += chunkBytes) {
    const chunk = clip(extent, from, from + chunkBytes);
    const wanted = { extent: chunk, into, at: at + chunk.start - extent.start };
    const isGood = !needsLostDisk(chain, chunk) && (await blobs.fetch([wanted], { priority })).length === 0;
    const last = parts.at(-1);
    if (last?.isGood !== isGood) parts.push({ ...wanted, isGood });
    else parts[parts.length - 1] = { ...last, extent: clip(extent, last.extent.start, chunk.end) };
  }
  return parts;
}
