// The master key of an encrypted pool, sealed once for each passphrase or key file. Every label has the keyring.
import { isUtf8 } from 'node:buffer';
import { DozeError } from '../base/errors.js';
import type { Host } from '../base/host.js';
import { malformed, Packer, Unpacker, type Bytes } from '../base/packing.js';
import { Cipher, keyBytes, nonceBytes, SealingKey, secureBuffer, tagBytes } from './cipher.js';
import { loadSodium } from './sodium.js';

export const maxKeys = 8;
export const saltBytes = 16;
export const slotBytes = nonceBytes + tagBytes + keyBytes;

/** Of Argon2id. */
export interface KeyCost {
  readonly passes: number;
  readonly memoryKiB: number;
}

/** What libsodium calls moderate: about a second. */
export const usualCost: KeyCost = { passes: 3, memoryKiB: 256 << 10 };
export const leastCost: KeyCost = { passes: 1, memoryKiB: 8 };
/** Anyone can write a label, so it must not ask for hours, or for all memory. */
const mostCost: KeyCost = { passes: 16, memoryKiB: 1 << 20 };

export interface Lock extends KeyCost {
  readonly salt: Bytes;
}

export interface KeySlot extends Lock {
  /** The nonce, the tag, and the sealed master key. */
  readonly sealed: Bytes;
}

export interface Keyring {
  readonly revision: number;
  readonly slots: readonly KeySlot[];
  /** Of the rest, under the master key. */
  readonly mac: Bytes;
}

export function encodeKeyring({ revision, slots, mac }: Keyring): Bytes {
  const to = new Packer().uint(revision);
  to.list(slots, (it) => to.uint(it.passes).uint(it.memoryKiB).bytes(it.salt).bytes(it.sealed));
  return to.bytes(mac).take();
}

export function signedKeyring(revision: number, slots: readonly KeySlot[], cipher: Cipher): Keyring {
  const unsigned = Buffer.from(encodeKeyring({ revision, slots, mac: '' }), 'latin1');
  return { revision, slots, mac: cipher.macOf('keyring', unsigned) };
}

export function decodeKeyring(packed: Bytes, what: string): Keyring {
  const from = new Unpacker(packed, what);
  const revision = from.uint();
  const slots = from.list(() => ({
    passes: from.uint(mostCost.passes),
    memoryKiB: from.uint(mostCost.memoryKiB),
    salt: from.bytes(),
    sealed: from.bytes(),
  }));
  const isSound = ({ passes, memoryKiB, salt, sealed }: KeySlot): boolean =>
    passes >= leastCost.passes &&
    memoryKiB >= leastCost.memoryKiB &&
    salt.length === saltBytes &&
    sealed.length === slotBytes;
  if (slots.length === 0 || slots.length > maxKeys || !slots.every(isSound)) throw malformed(what);
  return { revision, slots, mac: from.bytes() };
}

/** Text is the same key however it was typed, piped or saved. Anything else counts byte by byte. */
export function canonicalSecret(given: Buffer): Buffer {
  const text = isUtf8(given) ? given.toString().replace(/^\uFEFF|\r?\n$/g, '') : undefined;
  const secret = text === undefined ? Buffer.from(given) : Buffer.from(text.normalize('NFKC'));
  if (secret.length === 0) throw new DozeError('EINVAL', 'The passphrase or key file is empty');
  return secret;
}

/** The key that a secret gives for one slot. It takes as long as the lock says. */
export function stretch(given: Buffer, { salt, passes, memoryKiB }: Lock): Buffer {
  const [sodium, secret, key] = [loadSodium(), canonicalSecret(given), secureBuffer(keyBytes)];
  const kind = sodium.crypto_pwhash_ALG_ARGON2ID13;
  try {
    sodium.crypto_pwhash(key, secret, Buffer.from(salt, 'latin1'), passes, memoryKiB * 1024, kind);
  } catch {
    throw new DozeError(
      'ENOMEM',
      `Working out the key takes ${Math.ceil(memoryKiB / 1024)} MiB of memory, which is not free`,
    );
  } finally {
    sodium.sodium_memzero(secret);
  }
  return key;
}

export const newLock = (host: Pick<Host, 'randomBytes'>, { passes, memoryKiB }: KeyCost): Lock => ({
  passes,
  memoryKiB,
  salt: host.randomBytes(saltBytes).toString('latin1'),
});

function partsOf(slot: Buffer): [nonce: Buffer, tag: Buffer, key: Buffer] {
  return [slot.subarray(0, nonceBytes), slot.subarray(nonceBytes, -keyBytes), slot.subarray(-keyBytes)];
}

/** `stretched` is what a secret gives for that lock. */
export function newSlot(master: Buffer, uuid: Bytes, lock: Lock, stretched: Buffer, host: Host): KeySlot {
  const slot = secureBuffer(slotBytes);
  const [nonce, tag, key] = partsOf(slot);
  host.randomBytes(nonceBytes).copy(nonce);
  master.copy(key);
  new SealingKey(stretched).seal(key, tag, nonce, Buffer.from(uuid, 'latin1'));
  return { ...lock, sealed: slot.toString('latin1') };
}

/** The master key, if the secret is that of this slot. */
export function openSlot(slot: KeySlot, uuid: Bytes, secret: Buffer): Buffer | undefined {
  const [nonce, tag, sealed] = partsOf(Buffer.from(slot.sealed, 'latin1'));
  const [stretched, master] = [stretch(secret, slot), secureBuffer(keyBytes)];
  const fits = new SealingKey(stretched).open(sealed, tag, nonce, Buffer.from(uuid, 'latin1'), master);
  loadSodium().sodium_memzero(stretched);
  return fits ? master : undefined;
}
