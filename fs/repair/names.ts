// The first pass of a repair. Afterwards each directory entry has both its records, and an inode that knows of it.
import { attempt } from '../../journal/api/attempt.js';
import { endOfKeys, idOf, keyOf, kindOf, numberOf, prefixBytes, rootId } from '../../journal/api/keys.js';
import { isVolumeRoot } from '../base/inos.js';
import { modeOfType } from '../base/modes.js';
import { isOwnBackref, setOwnBackref } from '../ops/backrefs.js';
import { putDirent } from '../ops/directory.js';
import { decodeName, decodePosition, encodeParentKey, type Dirent } from '../records/dirent.js';
import { inodeKey, Kind, nameKey, positionKey } from '../records/keys.js';
import type { Transaction } from '../state/transaction.js';
import { Fault } from './findings.js';
import type { RepairSteps } from './steps.js';

export async function mendNames(steps: RepairSteps): Promise<void> {
  const { disk } = steps.inodes;
  for await (const { key, value } of steps.entries({ from: keyOf(rootId, 0), to: endOfKeys })) {
    const kind = kindOf(key);
    if (kind !== Kind.name && kind !== Kind.position) continue;
    const link =
      kind === Kind.name
        ? decodeName(idOf(key), key.slice(prefixBytes), value)
        : decodePosition(idOf(key), numberOf(key), value);
    const counterpart = kind === Kind.name ? positionKey(link.parent, link.position) : nameKey(link.parent, link.name);
    const paired = (await attempt(() => disk.get(counterpart))) !== undefined;
    // Names sort before positions, so this entry has had its turn.
    if (paired && kind === Kind.position) continue;
    const hasData =
      (await attempt(() => disk.get(inodeKey(link.ino)))) === undefined && (await steps.hasData(link.ino));
    await steps.transact((transaction) => {
      if (transaction.aru.get(key) === undefined) return;
      if (!paired || isVolumeRoot(link.ino)) putDirent(transaction.aru, link);
      tellInode(steps, transaction, link, hasData);
    });
  }
}

function tellInode(steps: RepairSteps, transaction: Transaction, link: Dirent, hasData: boolean): void {
  const { aru } = transaction;
  const parentKey = encodeParentKey(link.ino, link);
  const inode = steps.inodes.find(aru, link.ino);
  if (inode) {
    if (!isOwnBackref(inode, link) && aru.get(parentKey) === undefined) aru.put(parentKey, '');
    return;
  }
  const remade = steps.remake(transaction, link.ino, modeOfType(link.type), hasData);
  if (!remade) return steps.dropName(transaction, link, Fault.gone);
  setOwnBackref(remade, link);
  aru.delete(parentKey);
  transaction.save(remade);
}
