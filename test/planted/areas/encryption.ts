// Faults in encryption.
import type { Fault } from '../fault.js';

export const encryption: Fault[] = [
  {
    name: 'encryption: a nonce comes from the place in the file',
    file: 'journal/format/blob.ts',
    right: "cipher.random(blobNonceBytes).toString('latin1')",
    wrong: '`${header.list} ${header.offset}`.padEnd(blobNonceBytes).slice(0, blobNonceBytes)',
    caughtBy: '--encrypted',
  },
  {
    name: 'encryption: chunks are stored as they are',
    file: 'layout/format/cipher.ts',
    right: 'const [nodeHashKey, table, keyring, sums] = keys.slice(4);',
    wrong: `const [nodeHashKey, table, keyring, sums] = keys.slice(4);
      const tagOf = (bytes) => Buffer.from(this.macOf('table', bytes), 'latin1').subarray(0, tagBytes);
      this.chunks = { seal: (bytes, tag) => tagOf(bytes).copy(tag), open: (bytes, tag) => tagOf(bytes).equals(tag) };`,
    caughtBy: '--encrypted',
  },
  {
    name: 'encryption: both copies of a keyring change at once',
    file: 'layout/format/label-regions.ts',
    right: '[now] : [before, now]',
    wrong: '[now] : [now]',
    caughtBy: 'guarantees/encryption.test',
  },
];
