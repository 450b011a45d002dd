// Which parts of files are worth sorting.
import { maxGapBytes } from '../../layout/format/clusters.js';
import { dataAddressOf } from '../format/blob.js';
import { lengthOf, type Extent } from '../format/extent.js';
import { maxBatchBytes, maxBatchExtents } from '../mover/mover.js';

/** A seek for every so many bytes still reads at most of a disk's rate. */
const bytesPerSeek = 8 << 20;
/** Smaller extents cost index space and time even where they lie in order. */
const minMeanExtentBytes = 32 << 10;

const startOf = (extent: Extent): number => dataAddressOf(extent.blob) + extent.start - extent.blob.offset;

/** `extents` follow one another in one list. A seek at each segment's end cannot be helped. */
export function isFragmented(extents: readonly Extent[], segmentBytes: number): boolean {
  let bytes = 0;
  let seeks = 0;
  extents.forEach((extent, nth) => {
    const gap = nth === 0 ? 0 : startOf(extent) - startOf(extents[nth - 1]) - lengthOf(extents[nth - 1]);
    if (gap < 0 || gap > maxGapBytes) seeks++;
    bytes += lengthOf(extent);
  });
  const contiguous = extents.filter((extent, nth) => nth > 0 && extents[nth - 1].end === extent.start).length;
  return (
    seeks > Math.floor(bytes / Math.min(bytesPerSeek, segmentBytes * 0.9)) ||
    contiguous > 1 + bytes / minMeanExtentBytes
  );
}

/** Gathers extents, which come in file order, into batches. `divides` begins a new one before it is full. */
export async function* batchesOf(
  steps: AsyncIterable<Extent[]>,
  divides: (last: Extent, next: Extent) => boolean = () => false,
): AsyncGenerator<Extent[]> {
  let [batch, bytes]: [Extent[], number] = [[], 0];
  for await (const extents of steps) {
    for (const extent of extents) {
      if (
        bytes >= maxBatchBytes ||
        batch.length >= maxBatchExtents ||
        (bytes > 0 && divides(batch[batch.length - 1], extent))
      ) {
        yield batch;
        [batch, bytes] = [[], 0];
      }
      batch.push(extent);
      bytes += lengthOf(extent);
    }
  }
  if (bytes > 0) yield batch;
}

/** The stretches of files that `isWanted` picks, each up to a batch long. O_DUR data stays in its logs. */
export async function* stretchesOf(
  steps: AsyncIterable<Extent[]>,
  includes: (extent: Extent) => boolean,
  isWanted: (stretch: Extent[]) => boolean,
): AsyncGenerator<Extent[]> {
  const included = async function* () {
    for await (const extents of steps)
      yield extents.filter((extent) => !extent.kept && includes(extent) && !extent.oDur);
  };
  for await (const stretch of batchesOf(included(), (a, b) => a.blob.list !== b.blob.list))
    if (isWanted(stretch)) yield stretch;
}
