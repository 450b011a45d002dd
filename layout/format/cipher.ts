// The keys of an encrypted pool, and libsodium's XChaCha20-Poly1305 under them. Each purpose has a key of its own.
// A nonce is random, or a keyed hash of the plaintext. None comes from a counter or a place, since those repeat after a crash.
import { assert } from '../base/errors.js';
import type { Host } from '../base/host.js';
import type { Bytes } from '../base/packing.js';
import { loadSodium } from './sodium.js';

export const keyBytes = 32;
export const nonceBytes = 24;
export const tagBytes = 16;
const kdfContext = Buffer.from('dozefs01');

const mac = Buffer.alloc(keyBytes);

type Purpose = 'table' | 'keyring' | 'sums';

/** Memory that is kept out of swap and core dumps. */
export const secureBuffer = (bytes: number): Buffer => loadSodium().sodium_malloc(bytes);

export class SealingKey {
  private readonly sodium = loadSodium();

  constructor(private readonly key: Buffer) {}

  /** In place. The tag covers `context` too. */
  seal(bytes: Buffer, tag: Buffer, nonce: Buffer, context: Buffer | null = null): void {
    this.sodium.crypto_aead_xchacha20poly1305_ietf_encrypt_detached(bytes, tag, bytes, context, null, nonce, this.key);
  }

  /** `into` may be `sealed`. It holds nothing of use after a failure. */
  open(sealed: Buffer, tag: Buffer, nonce: Buffer, context: Buffer | null, into: Buffer): boolean {
    // The library throws the same error for these as for a wrong tag.
    assert(
      into.length === sealed.length && tag.length === tagBytes && nonce.length === nonceBytes,
      'a seal has its sizes',
    );
    try {
      this.sodium.crypto_aead_xchacha20poly1305_ietf_decrypt_detached(
        into,
        null,
        sealed,
        tag,
        context,
        nonce,
        this.key,
      );
      return true;
    } catch {
      return false;
    }
  }
}

export class Cipher {
  readonly chunks: SealingKey;
  readonly nodes: SealingKey;
  readonly envelopes: SealingKey;
  /** For what goes with an envelope and lies outside it. That shares the envelope's nonce. */
  readonly annexes: SealingKey;
  private readonly nodeHashKey: Buffer;
  private readonly macKeys: Record<Purpose, Buffer>;
  private readonly sodium = loadSodium();

  /** `master` is secure memory. */
  constructor(
    readonly master: Buffer,
    private readonly host: Pick<Host, 'randomBytes'>,
  ) {
    const ids = [1, 2, 3, 4, 5, 6, 7, 8];
    const all = secureBuffer(ids.length * keyBytes);
    const keys = ids.map((id) => all.subarray((id - 1) * keyBytes, id * keyBytes));
    for (const id of ids) this.sodium.crypto_kdf_derive_from_key(keys[id - 1], id, kdfContext, master);
    [this.chunks, this.nodes, this.envelopes, this.annexes] = keys.slice(0, 4).map((key) => new SealingKey(key));
    const [nodeHashKey, table, keyring, sums] = keys.slice(4);
    [this.nodeHashKey, this.macKeys] = [nodeHashKey, { table, keyring, sums }];
  }

  random(bytes: number): Buffer {
    return this.host.randomBytes(bytes);
  }

  hashNode(plain: Buffer, nonce: Buffer): void {
    this.sodium.crypto_generichash(nonce, plain, this.nodeHashKey);
  }

  /** For what is stored as it is. */
  macOf(purpose: Purpose, bytes: Buffer): Bytes {
    this.sodium.crypto_generichash(mac, bytes, this.macKeys[purpose]);
    return mac.toString('latin1');
  }
}
