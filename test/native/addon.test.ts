import test from 'ava';
import { randomBytes } from 'node:crypto';
import { addon, allocateAligned, chunkSums, crc32c } from '../../native/addon.js';

function bitwiseCrc(bytes) {
  let state = ~0;
  for (const byte of bytes) {
    state ^= byte;
    for (let bit = 0; bit < 8; bit++) state = (state >>> 1) ^ (state & 1 ? 0x82f63b78 : 0);
  }
  return ~state >>> 0;
}

const data = randomBytes(20_000);

test('crc32c gives the standard check value', (t) => {
  t.is(crc32c(Buffer.from('123456789'), 0, 9), 0xe3069283);
});

test('the instruction and the table agree with the definition at any length and alignment', (t) => {
  for (const length of [0, 1, 7, 8, 9, 1360, 4079, 4080, 4081, 4096, 8160, 12_345]) {
    for (const start of [0, 1, 5]) {
      const expected = bitwiseCrc(data.subarray(start, start + length));
      t.is(crc32c(data, start, start + length), expected);
      t.is(addon.crc32cByTable(data, start, start + length, 0), expected);
    }
  }
});

test('a seed continues an earlier sum', (t) => {
  t.is(crc32c(data, 5001, data.length, crc32c(data, 0, 5001)), bitwiseCrc(data));
});

test('chunkSums sums each 4096 bytes and the short rest', (t) => {
  const out = Buffer.alloc(14);
  chunkSums(data, 3, 9003, out, 2);
  t.deepEqual(
    [2, 6, 10].map((at) => out.readUInt32LE(at)),
    [crc32c(data, 3, 4099), crc32c(data, 4099, 8195), crc32c(data, 8195, 9003)],
  );
});

test('arguments out of bounds are refused', (t) => {
  for (const call of [
    () => crc32c(data, 0, data.length + 1),
    () => crc32c(data, 2, 1),
    () => crc32c(data, -1, 1),
    () => crc32c(data, 0, NaN),
    () => crc32c('text', 0, 1),
    () => chunkSums(data, 0, 4097, Buffer.alloc(8), 1),
    () => allocateAligned(0.5),
    () => addon.stopQueue({}),
    () => addon.removeXattr('a\0b', 'user.x'),
  ]) {
    t.throws(call, { instanceOf: RangeError });
  }
});

test('aligned memory starts as zeros', (t) => {
  t.deepEqual(allocateAligned(10_000), Buffer.alloc(10_000));
  t.is(allocateAligned(0).length, 0);
});
