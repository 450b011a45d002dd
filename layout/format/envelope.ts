// The frame of anchors and record headers: a magic, a length and a MAC under the pool's secret, so that neither file
// content nor another pool's bytes can pass for one. In an encrypted pool the body is sealed, and its tag is the MAC.
import type { Bytes } from '../base/packing.js';
import { blockBytes } from '../disk/disk.js';
import { nonceBytes, type Cipher } from './cipher.js';
import { loadSodium } from './sodium.js';

const macBytes = 16;
const field = { mac: 0, magic: macBytes, length: macBytes + 4, body: macBytes + 8 } as const;
export const envelopeBytes = field.body;
export const maxEnvelopeBytes = envelopeBytes + nonceBytes;
export const lengthOfEnvelope = (start: Buffer): number => field.body + start.readUInt32LE(field.length);

export interface Opened {
  readonly body: Bytes;
  readonly mac: Bytes;
  readonly nonce: Buffer | undefined;
}

export class Envelopes {
  private readonly sodium = loadSodium();
  private readonly key: Buffer;
  private readonly digest = Buffer.alloc(macBytes);

  constructor(
    key: Bytes,
    private readonly cipher?: Cipher,
  ) {
    this.key = Buffer.from(key, 'latin1');
  }

  bytesFor(bodyBytes: number): number {
    return (this.cipher ? maxEnvelopeBytes : envelopeBytes) + bodyBytes;
  }

  /** Good for one envelope, and one annex. */
  newNonce(): Buffer | undefined {
    return this.cipher?.random(nonceBytes);
  }

  /** Fills all of `into`, and returns the MAC. */
  seal(magic: Bytes, body: Bytes, into: Buffer, nonce = this.newNonce()): Bytes {
    const end = this.bytesFor(body.length);
    into.write(magic, field.magic, 'latin1');
    into.writeUInt32LE(end - field.body, field.length);
    into.write(body, end - body.length, 'latin1');
    into.fill(0, end);
    if (this.cipher && nonce) {
      nonce.copy(into, field.body);
      const head = into.subarray(field.magic, field.body);
      this.cipher.envelopes.seal(into.subarray(maxEnvelopeBytes, end), into.subarray(0, macBytes), nonce, head);
    } else into.write(this.macOf(into.subarray(field.magic, end)), field.mac, 'latin1');
    return into.toString('latin1', field.mac, macBytes);
  }

  /** The same for a body whose length would tell of names, and whose reader ignores what follows it. */
  sealBlock(magic: Bytes, body: Bytes, block: Buffer, nonce?: Buffer): Bytes {
    return this.seal(magic, this.cipher ? body.padEnd(blockBytes - maxEnvelopeBytes, '\0') : body, block, nonce);
  }

  /** The length that the envelope claims, unverified; undefined if the magic is wrong. */
  claimedBytes(magic: Bytes, start: Buffer): number | undefined {
    if (start.toString('latin1', field.magic, field.length) !== magic) return undefined;
    return lengthOfEnvelope(start);
  }

  open(magic: Bytes, sealed: Buffer): Opened | undefined {
    const end = this.claimedBytes(magic, sealed);
    if (end === undefined || end > sealed.length || end < this.bytesFor(0)) return undefined;
    const mac = sealed.toString('latin1', field.mac, macBytes);
    if (!this.cipher) {
      if (this.macOf(sealed.subarray(field.magic, end)) !== mac) return undefined;
      return { body: sealed.toString('latin1', field.body, end), mac, nonce: undefined };
    }
    const nonce = Buffer.from(sealed.subarray(field.body, maxEnvelopeBytes));
    const [head, body] = [
      sealed.subarray(field.magic, field.body),
      Buffer.from(sealed.subarray(maxEnvelopeBytes, end)),
    ];
    const isGood = this.cipher.envelopes.open(body, sealed.subarray(0, macBytes), nonce, head, body);
    return isGood ? { body: body.toString('latin1'), mac, nonce } : undefined;
  }

  /** For bytes that lie outside their envelope, which must hold the MAC that this returns. It works in place. */
  sealAnnex(bytes: Buffer, nonce: Buffer | undefined): Bytes {
    if (!this.cipher) return this.macOf(bytes);
    this.cipher.annexes.seal(bytes, this.digest, nonce!);
    return this.digest.toString('latin1');
  }

  openAnnex(stored: Buffer, mac: Bytes, nonce: Buffer | undefined): Bytes | undefined {
    if (!this.cipher) return this.macOf(stored) === mac ? stored.toString('latin1') : undefined;
    const plain = Buffer.from(stored);
    const isGood = this.cipher.annexes.open(plain, Buffer.from(mac, 'latin1'), nonce!, null, plain);
    return isGood ? plain.toString('latin1') : undefined;
  }

  private macOf(bytes: Buffer): Bytes {
    this.sodium.crypto_generichash(this.digest, bytes, this.key);
    return this.digest.toString('latin1');
  }
}
