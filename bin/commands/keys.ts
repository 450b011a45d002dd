// `dozefs key`. The slow work on a secret is done here, so the daemon neither stands still for it nor sees it.
import { DozeError } from '../../layout/base/errors.js';
import { maxKeys, newLock, openSlot, stretch, usualCost } from '../../layout/format/keyring.js';
import { systemHost } from '../../layout/system/system-host.js';
import { ask } from '../control/client.js';
import { canonicalPath, findMount, mountUnder, type Mount } from '../mounts/mount-table.js';
import { complain, counted, say } from '../text/text.js';
import { askPassphrase, newSecret, readKeyFile } from './secrets.js';

interface KeyFlags {
  keyFile?: string;
  others?: boolean;
}

async function report(mount: Mount): Promise<void> {
  const { keyring, untold } = await ask(mount, { command: 'keyring' });
  say(`The pool has ${counted(keyring.slots.length, 'key')} now.`);
  if (untold > 0)
    complain(
      `${counted(untold, 'disk')} of the pool did not get this change, being absent, failed or out of date, so the former keys still open what is there`,
    );
}

async function refuseInside(mount: Mount, keyFile: string | undefined): Promise<void> {
  if (keyFile === undefined || mountUnder(await canonicalPath(keyFile))?.device !== mount.device) return;
  throw new DozeError('EINVAL', `${keyFile} lies inside the pool, where it cannot be read while the pool is locked`);
}

export async function addKey(mountpoint: string, { keyFile }: KeyFlags): Promise<void> {
  const mount = await findMount(mountpoint);
  const { keyring, uuid } = await ask(mount, { command: 'keyring' });
  if (keyring.slots.length >= maxKeys)
    throw new DozeError('ENOSPC', `a pool has at most ${maxKeys} keys; remove one first`);
  await refuseInside(mount, keyFile);
  const secret = await newSecret(keyFile);
  if (keyring.slots.some((slot) => openSlot(slot, uuid, secret)))
    throw new DozeError('EEXIST', 'that is a key of the pool already');
  const lock = newLock(systemHost(), usualCost);
  await ask(mount, { command: 'key-add', salt: lock.salt, stretched: stretch(secret, lock).toString('latin1') });
  await report(mount);
}

export async function removeKey(mountpoint: string, { keyFile, others = false }: KeyFlags): Promise<void> {
  const mount = await findMount(mountpoint);
  const { keyring, uuid } = await ask(mount, { command: 'keyring' });
  if (others) await refuseInside(mount, keyFile);
  const secret = await (keyFile ? readKeyFile(keyFile) : askPassphrase(`Passphrase to ${others ? 'keep' : 'remove'}`));
  const named = keyring.slots.filter((slot) => openSlot(slot, uuid, secret));
  if (named.length === 0) throw new DozeError('EACCES', 'that is not a passphrase or key file of this pool');
  const salts = keyring.slots.filter((slot) => named.includes(slot) !== others).map(({ salt }) => salt);
  if (salts.length > 0) await ask(mount, { command: 'key-remove', salts });
  await report(mount);
}
