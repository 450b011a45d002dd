// Makes the filesystem's records agree again after the journal has given up some of them.
// - Every record that is left is current, so each can be trusted to rebuild its counterparts.
// - The passes stream by key and keep their state in the index, so after a crash they simply start again.
// - A file that lost data leaves its names for lost+found, where it cannot pass for whole.
import { attempt } from '../../journal/api/attempt.js';
import { rootId } from '../../journal/api/keys.js';
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { maxNameBytes } from '../base/limits.js';
import { accessBits, isDirectory, S_IFDIR, S_IFMT, typeOf } from '../base/modes.js';
import type { Ino, Owner } from '../base/types.js';
import { countEntry, isOwnBackref, nowhere, setOwnBackref } from '../ops/backrefs.js';
import { findDirent, lookUp, putDirent, saveDirectory } from '../ops/directory.js';
import { makeDirectory } from '../ops/namespace.js';
import { newInode } from '../records/inode.js';
import type { Inodes } from '../state/inode-store.js';
import type { Orphans } from '../state/orphans.js';
import type { Transaction } from '../state/transaction.js';
import { decodeFinding, findingKeys, type Finding } from './findings.js';
import { mendInodes } from './inodes.js';
import { mendNames } from './names.js';
import { Report } from './report.js';
import { privateMode, RepairSteps } from './steps.js';

/** Call before anything else uses the inodes. It changes nothing unless the journal has a loss on record. */
export async function repair(inodes: Inodes, orphans: Orphans, owner: Owner, warn = (_: string): void => {}) {
  if (inodes.disk.readOnly) return standInForLostRoot(inodes, owner, warn);
  const loss = await inodes.disk.loss();
  if (!loss) return;
  const steps = new RepairSteps(inodes, orphans, loss, owner);
  await mendNames(steps);
  await mendInodes(steps);
  const directory = await steps.transact((transaction) => openLostAndFound(transaction, owner));
  // Directories first, since the report needs their paths. A file's name then takes the room that its finding leaves.
  for await (const entry of steps.entries(findingKeys)) {
    await steps.transact((transaction) => adopt(transaction, directory, decodeFinding(entry), isDirectory));
  }
  const report = await Report.open(steps, directory, warn);
  for await (const entries of steps.batches(findingKeys)) {
    for (const entry of entries)
      await steps.transact((transaction) => adopt(transaction, directory, decodeFinding(entry), () => true));
    await report.add(entries);
  }
  await report.close();
  await loss.close();
}

/** The root's entries may lie in other nodes than its inode, and lead to everything else. */
async function standInForLostRoot(inodes: Inodes, owner: Owner, warn: (message: string) => void): Promise<void> {
  try {
    await attempt(() => inodes.find(inodes.disk, rootId));
  } catch (error) {
    if (!(error instanceof DozeError)) throw error;
    warn(`The root directory cannot be read in full: ${error.message}`);
    const root = newInode(rootId, 0, S_IFDIR | privateMode.directory, owner, inodes.now());
    // With any size but 0, a listing looks for entries.
    inodes.unwrittenRoot = { ...root, parent: rootId, nlink: 2, size: 1, nextPosition: Number.MAX_SAFE_INTEGER };
  }
}

const variantOf = (name: Bytes, nth: number): Bytes => {
  const suffix = nth === 0 ? '' : `.${nth}`;
  return name.slice(0, maxNameBytes - suffix.length) + suffix;
};

/** What comes here may have been in a private directory, so one that others can enter will not do. */
function openLostAndFound(transaction: Transaction, owner: Owner): Ino {
  for (let nth = 0; ; nth++) {
    const name = variantOf('lost+found', nth);
    const found = lookUp(transaction.inodes, transaction.aru, rootId, name);
    if (!found) return makeDirectory(transaction, rootId, name, privateMode.directory, { ...owner, umask: 0 }).ino;
    const isPrivate = (found.mode & (S_IFMT | accessBits)) === (S_IFDIR | privateMode.directory);
    if (isPrivate && found.uid === owner.uid) return found.ino;
  }
}

function adopt(
  transaction: Transaction,
  parent: Ino,
  { ino, name: former }: Finding,
  isDue: (mode: number) => boolean,
): void {
  const inode = transaction.inodes.find(transaction.aru, ino);
  if (!inode || !isOwnBackref(inode, nowhere) || !isDue(inode.mode)) return;
  const wanted = former === '' ? `#${ino}` : `#${ino}-${former}`;
  let nth = 0;
  while (findDirent(transaction.aru, parent, variantOf(wanted, nth))) nth++;
  const directory = transaction.load(parent);
  const name = variantOf(wanted, nth);
  const link = { parent, name, ino, type: typeOf(inode.mode), position: directory.nextPosition++ };
  putDirent(transaction.aru, link);
  setOwnBackref(inode, link);
  countEntry(directory, inode);
  transaction.save(inode);
  saveDirectory(transaction, directory);
}
