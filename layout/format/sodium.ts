// Loads libsodium, and gives types to what is used of it.
import { createRequire } from 'node:module';
import { DozeError, messageOf } from '../base/errors.js';

interface Sodium {
  readonly crypto_pwhash_ALG_ARGON2ID13: number;
  sodium_malloc(bytes: number): Buffer;
  sodium_memzero(buffer: Buffer): void;
  crypto_generichash(output: Buffer, input: Buffer, key: Buffer): void;
  crypto_kdf_derive_from_key(subkey: Buffer, id: number, context: Buffer, key: Buffer): void;
  crypto_pwhash(key: Buffer, secret: Buffer, salt: Buffer, passes: number, memoryBytes: number, kind: number): void;
  // prettier-ignore
  crypto_aead_xchacha20poly1305_ietf_encrypt_detached(
    sealed: Buffer, tag: Buffer, plain: Buffer, context: Buffer | null, unused: null, nonce: Buffer, key: Buffer,
  ): number;
  /** Throws if the tag is wrong. */
  // prettier-ignore
  crypto_aead_xchacha20poly1305_ietf_decrypt_detached(
    plain: Buffer, unused: null, sealed: Buffer, tag: Buffer, context: Buffer | null, nonce: Buffer, key: Buffer,
  ): void;
}

let loaded: Sodium | undefined;

export function loadSodium(): Sodium {
  try {
    return (loaded ??= createRequire(import.meta.url)('sodium-native') as Sodium);
  } catch (error) {
    const reason = messageOf((error as Error).cause ?? error).split('\n')[0];
    const needs = ['x64', 'arm64'].includes(process.arch)
      ? 'glibc 2.33 or later'
      : `a 64-bit x86 or ARM system, and this is ${process.arch}`;
    throw new DozeError('ENOTSUP', `the package sodium-native does not load, as it needs ${needs} (${reason})`);
  }
}
