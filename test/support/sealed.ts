// Encrypted pools for tests, with a key that takes no time to work out.
import { leastCost } from '../../layout/format/keyring.js';
import { decodeLabel, labelOffsets } from '../../layout/format/label.js';

export const testKey = Buffer.from('correct horse');
export const sealedFormat = { key: testKey, keyCost: leastCost };

/** The option that opens these simulated disks. */
export function keyFor(disks) {
  const labels = disks.flatMap((disk) =>
    labelOffsets(disk.sizeBytes).map((at) => decodeLabel(disk.peek(at), disk.path)),
  );
  return labels.some((label) => label?.pool.keyring) ? { key: testKey } : {};
}
