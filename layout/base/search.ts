/** The first position in `0..count` that is not `before`, given that those that are come first. */
export function partitionPoint(count: number, before: (position: number) => boolean): number {
  let low = 0;
  for (let high = count; low < high;) {
    const middle = (low + high) >>> 1;
    if (before(middle)) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** How many of some sorted keys are at most `key`. */
export const countUpTo = <Key extends string | number>(keys: readonly Key[], key: Key): number =>
  partitionPoint(keys.length, (nth) => keys[nth] <= key);
