// Index nodes are cached on V8's heap, whose limit is fixed when the process starts and fatal to pass.
// So the pools of a process share a part of it, and each that opens leaves as much again for the next.
import { getHeapStatistics } from 'node:v8';

/** A lone pool may fill a quarter. The rest is for garbage, for all else of ours, and for the program. */
export const heapPerCachedByte = 4;
export const heapLimitBytes = getHeapStatistics().heap_size_limit;

/** The `--max-old-space-size` that lets a lone pool cache so much. */
export const heapMiBFor = (cachedBytes: number): number => Math.ceil((cachedBytes * heapPerCachedByte) / 2 ** 20);

/** The limit counts V8's young generation too, where nothing stays. That matters in a small heap. */
const youngBytes = Math.min(48 << 20, heapLimitBytes / 2);
const lonePoolBytes = Math.min(heapLimitBytes / heapPerCachedByte, (heapLimitBytes - youngBytes) / 3);

export interface HeapShare {
  readonly bytes: number;
  /** The `--max-old-space-size` that would have granted all that was wanted. */
  readonly neededMiB: number;
  readonly release: () => void;
}

const shares = new Set<HeapShare>();

export function claimHeap(wantedBytes: number): HeapShare {
  const claimedBytes = [...shares].reduce((sum, { bytes }) => sum + bytes, 0);
  const share: HeapShare = {
    bytes: Math.min(wantedBytes, lonePoolBytes - claimedBytes / 2),
    neededMiB: heapMiBFor(wantedBytes + claimedBytes / 2),
    release: () => void shares.delete(share),
  };
  shares.add(share);
  return share;
}
