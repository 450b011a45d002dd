// Unlocks an encrypted pool, and changes its keyring.
import { DozeError } from '../base/errors.js';
import type { Host } from '../base/host.js';
import type { Bytes } from '../base/packing.js';
import { Refusal, remedy } from '../base/problem.js';
import { Cipher, keyBytes, secureBuffer } from '../format/cipher.js';
import { Feature, unionOf } from '../format/features.js';
import {
  maxKeys,
  newLock,
  newSlot,
  openSlot,
  stretch,
  type KeyCost,
  type Keyring,
  type KeySlot,
  type Lock,
} from '../format/keyring.js';
import type { Label, PoolIdentity } from '../format/label.js';
import { hasFailed } from '../members/state.js';
import type { Chain } from '../pool/chain.js';

/** What the labels of one pool say of it together. A disk that was away has the keyring of that time. */
export function identityOf(labels: readonly Label[]): PoolIdentity {
  const revisionOf = ({ pool }: Label): number => pool.keyring?.revision ?? 0;
  const [latest] = labels.toSorted((a, b) => b.stamp - a.stamp || revisionOf(b) - revisionOf(a));
  return { ...latest.pool, features: unionOf(labels.map(({ pool }) => pool.features)) };
}

/** Undefined for a pool that is not encrypted. */
export function unlock({ keyring, uuid }: PoolIdentity, key: Buffer | Cipher | undefined, host: Host) {
  // Whoever has had the disks could put a plain pool in the place of an encrypted one.
  if (!keyring && key)
    throw new Refusal('not-encrypted', [remedy.mount()], 'A key was given, but the pool is not encrypted');
  if (!keyring || key instanceof Cipher) return key as Cipher | undefined;
  const remedies = [remedy.mount('key_file=FILE')];
  if (!key) throw new Refusal('key-needed', remedies, 'The pool is encrypted, and no key was given');
  for (const slot of keyring.slots) {
    const master = openSlot(slot, uuid, key);
    if (master) return new Cipher(master, host);
  }
  throw new Refusal('key-wrong', remedies, 'That is not a passphrase or key file of this pool');
}

/** For mkfs. */
export function encrypted(pool: PoolIdentity, secret: Buffer, cost: KeyCost, host: Host): [PoolIdentity, Cipher] {
  const [master, random, lock] = [secureBuffer(keyBytes), host.randomBytes(keyBytes), newLock(host, cost)];
  random.copy(master);
  random.fill(0);
  const keyring = { revision: 1, slots: [newSlot(master, pool.uuid, lock, stretch(secret, lock), host)] };
  return [{ ...pool, keyring, features: unionOf([pool.features, Feature.encryption]) }, new Cipher(master, host)];
}

export interface Keys {
  readonly uuid: Bytes;
  readonly keyring: Keyring;
  /** The disks that are absent, or have failed. */
  readonly untold: number;
}

export function keysOf({ pool: { uuid, keyring }, members, seating }: Chain): Keys {
  if (!keyring)
    throw new Refusal('not-encrypted', [], 'The pool is not encrypted; only mkfs --encrypt makes one that is');
  return { uuid, keyring, untold: seating.seats.length - members.filter((it) => !hasFailed(it)).length };
}

export interface KeyChange {
  /** `stretched` is what the new secret gives for that lock. */
  readonly add?: { readonly lock: Lock; readonly stretched: Buffer };
  /** The salts of the slots that go. */
  readonly remove?: readonly Bytes[];
}

/** Settles once every disk that works has the new keyring, which wakes them. */
export async function changeKeys(chain: Chain, { add, remove = [] }: KeyChange): Promise<void> {
  const { pool, cipher, host } = chain;
  const { keyring } = keysOf(chain);
  const slots: KeySlot[] = keyring.slots.filter(({ salt }) => !remove.includes(salt));
  if (add) slots.push(newSlot(cipher!.master, pool.uuid, add.lock, add.stretched, host));
  if (slots.length === 0) throw new DozeError('EINVAL', 'That is the only key of the pool; add another one first');
  if (slots.length > maxKeys) throw new DozeError('ENOSPC', `A pool has at most ${maxKeys} keys; remove one first`);
  chain.pool = { ...pool, keyring: { revision: keyring.revision + 1, slots } };
  await chain.stampAll();
}
