// Watches an encrypted pool: no nonce is used twice under a key, and nothing that a client gave reaches a disk as it was.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { Cipher, SealingKey } from '../../layout/format/cipher.js';
import { crc32c } from '../../native/addon.js';
import { SimulatedDisk } from '../support/simulated-disk.js';
import { replace } from './incidents.js';

/** The clients' data and xattrs have the first every so many bytes. The others are their names and link targets. */
export const tracer = { text: 'PLAINTEXT!', everyBytes: 200 };
const telltales = [tracer.text, '\xfe'.repeat(24), 't'.repeat(24), 'trusted.c'].map((it) => Buffer.from(it, 'latin1'));

export async function watchingSecrecy(seed: number, work: () => Promise<void>): Promise<void> {
  const sealed = new Map<string, number>();
  const breaches: string[] = [];
  let draws = 0;
  const restorers = [
    // The hosts' own generators have too little state: those of two crashes would soon overlap.
    replace(
      Cipher.prototype,
      'random',
      () => (bytes) => createHash('sha256').update(`${seed} ${draws++}`).digest().subarray(0, bytes),
    ),
    replace(SealingKey.prototype, 'seal', (seal) => {
      return function (bytes, tag, nonce, context) {
        const name = (this.shortName ??= this.key.toString('latin1', 0, 4)) + nonce.toString('latin1');
        // The same node gives the same bytes again, which tells nothing new.
        const message = crc32c(bytes, 0, bytes.length, context ? crc32c(context, 0, context.length) : 0) | 0;
        if ((sealed.get(name) ?? message) !== message) breaches.push(`nonce ${nonce.toString('hex')} is used twice`);
        sealed.set(name, message);
        seal.call(this, bytes, tag, nonce, context);
      };
    }),
    replace(SimulatedDisk.prototype, 'write', (write) => {
      return function (offset, from) {
        const shown = telltales.find((it) => from.includes(it));
        if (shown) breaches.push(`${this.path} is given "${shown.toString('latin1')}" at ${offset}`);
        return write.call(this, offset, from);
      };
    }),
  ];
  try {
    await work();
  } finally {
    for (const restore of restorers) restore();
  }
  assert(sealed.size > 0, 'something was sealed');
  assert.deepEqual(breaches.slice(0, 3), []);
}
