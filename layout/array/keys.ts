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
  signedKeyring,
  stretch,
  type KeyCost,
  type Keyring,
  type KeySlot,
  type Lock,
} from '../format/keyring.js';
import type { Label, PoolIdentity } from '../format/label.js';
import type { Member } from '../members/roster.js';
import { hasFailed } from '../members/state.js';
import type { Chain } from '../pool/chain.js';

const remedies = [remedy.mount('key_file=FILE')];
const wrongKey = (): Refusal => new Refusal('key-wrong', remedies, 'That is not a passphrase or key file of this pool');

function firstOpened(keyrings: Keyring[], uuid: Bytes, secret: Buffer, host: Host): [Cipher, KeySlot] {
  for (const slot of new Map(keyrings.flatMap(({ slots }) => slots).map((it) => [JSON.stringify(it), it])).values()) {
    const master = openSlot(slot, uuid, secret);
    if (master) return [new Cipher(master, host), slot];
  }
  throw wrongKey();
}

/**
 * What the labels of one pool say of it together, and its keys if it is encrypted. A disk that was away has the keyring
 * of that time, and anyone can write a label, so the newest keyring counts that the master key vouches for.
 */
export function unlock(
  labels: readonly Label[],
  key: Buffer | Cipher | undefined,
  host: Host,
): [PoolIdentity, Cipher?] {
  const pool = { ...labels[0].pool, features: unionOf(labels.map((it) => it.pool.features)) };
  const keyrings = labels.flatMap((it) => it.pool.keyring ?? []).sort((a, b) => b.revision - a.revision);
  // Whoever has had the disks could put a plain pool in the place of an encrypted one.
  if (keyrings.length === 0 && key)
    throw new Refusal('not-encrypted', [], 'A key was given, but the pool is not encrypted');
  if (keyrings.length === 0) return [pool];
  if (!key) throw new Refusal('key-needed', remedies, 'The pool is encrypted, and no key was given');
  const [cipher, slot] = key instanceof Cipher ? [key] : firstOpened(keyrings, pool.uuid, key, host);
  const keyring = keyrings.find(({ revision, slots, mac }) => signedKeyring(revision, slots, cipher).mac === mac);
  if (keyring && slot && !keyring.slots.some(({ sealed }) => sealed === slot.sealed)) throw wrongKey();
  if (!keyring) host.warn('Someone has changed the keys on every disk. Only this key is kept; add the others again');
  return [{ ...pool, keyring: keyring ?? signedKeyring(1, slot ? [slot] : keyrings[0].slots, cipher) }, cipher];
}

/** For mkfs. */
export function encrypted(pool: PoolIdentity, secret: Buffer, cost: KeyCost, host: Host): [PoolIdentity, Cipher] {
  const [master, random, lock] = [secureBuffer(keyBytes), host.randomBytes(keyBytes), newLock(host, cost)];
  random.copy(master);
  random.fill(0);
  const cipher = new Cipher(master, host);
  const keyring = signedKeyring(1, [newSlot(master, pool.uuid, lock, stretch(secret, lock), host)], cipher);
  return [{ ...pool, keyring, features: unionOf([pool.features, Feature.encryption]) }, cipher];
}

export interface Keys {
  readonly uuid: Bytes;
  readonly keyring: Keyring;
  /** The disks that are absent or have failed, and those behind that have not been told. */
  readonly untold: number;
}

export function keysOf({ pool: { uuid, keyring }, members, seating, failure }: Chain): Keys {
  // A change may not have reached the disks.
  if (failure) throw failure;
  if (!keyring)
    throw new Refusal('not-encrypted', [], 'The pool is not encrypted; only mkfs --encrypt makes one that is');
  const isTold = (it: Member): boolean => !hasFailed(it) && it.label.pool.keyring?.mac === keyring.mac;
  return { uuid, keyring, untold: seating.seats.length - members.filter(isTold).length };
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
  // So it also overrules a change that a crash has left on a disk which is absent now.
  const revision = Math.max(keyring.revision + 1, chain.generation);
  chain.pool = { ...pool, keyring: signedKeyring(revision, slots, cipher!) };
  await chain.stampAll();
}
