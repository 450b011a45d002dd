// The frame of anchors and record headers: a magic, a length and a BLAKE2b keyed with the pool's secret,
// so that neither file content nor another pool's bytes can pass for one.
import { createRequire } from 'node:module';
import { DozeError, messageOf } from '../base/errors.js';
import type { Bytes } from '../base/packing.js';

interface Sodium {
  crypto_generichash(output: Buffer, input: Buffer, key: Buffer): void;
}

function loadSodium(): Sodium {
  try {
    return createRequire(import.meta.url)('sodium-native') as Sodium;
  } catch (error) {
    const reason = messageOf((error as Error).cause ?? error).split('\n')[0];
    const needs = ['x64', 'arm64'].includes(process.arch)
      ? 'glibc 2.33 or later'
      : `a 64-bit x86 or ARM system, and this is ${process.arch}`;
    throw new DozeError('ENOTSUP', `the package sodium-native does not load, as it needs ${needs} (${reason})`);
  }
}

const macBytes = 16;
const field = { mac: 0, magic: macBytes, length: macBytes + 4, body: macBytes + 8 } as const;
export const envelopeBytes = field.body;
export const lengthOfEnvelope = (start: Buffer): number => field.body + start.readUInt32LE(field.length);

export class Envelopes {
  private readonly sodium = loadSodium();
  private readonly key: Buffer;
  private readonly digest = Buffer.alloc(macBytes);

  constructor(key: Bytes) {
    this.key = Buffer.from(key, 'latin1');
  }

  mac(bytes: Buffer): Bytes {
    this.sodium.crypto_generichash(this.digest, bytes, this.key);
    return this.digest.toString('latin1');
  }

  /** Fills all of `into`, and returns the MAC. */
  seal(magic: Bytes, body: Bytes, into: Buffer): Bytes {
    into.write(magic, field.magic, 'latin1');
    into.writeUInt32LE(body.length, field.length);
    into.write(body, field.body, 'latin1');
    into.fill(0, field.body + body.length);
    const mac = this.mac(into.subarray(field.magic, field.body + body.length));
    into.write(mac, field.mac, 'latin1');
    return mac;
  }

  /** The length that the envelope claims, unverified; undefined if the magic is wrong. */
  claimedBytes(magic: Bytes, start: Buffer): number | undefined {
    if (start.toString('latin1', field.magic, field.length) !== magic) return undefined;
    return lengthOfEnvelope(start);
  }

  open(magic: Bytes, sealed: Buffer): { body: Bytes; mac: Bytes } | undefined {
    const end = this.claimedBytes(magic, sealed);
    if (end === undefined || end > sealed.length) return undefined;
    const mac = this.mac(sealed.subarray(field.magic, end));
    if (mac !== sealed.toString('latin1', field.mac, macBytes)) return undefined;
    return { body: sealed.toString('latin1', field.body, end), mac };
  }
}
