// Makes the filesystem's records agree again after the journal has given up some of them.
// - Every record that is left is current, so each can be trusted to rebuild its counterparts.
// - The passes stream by key and keep their state in the index, so after a crash they simply start again.
// - A file that lost data leaves its names for lost+found, where it cannot pass for whole.
import { attempt } from '../../journal/api/attempt.js';
import { rootId, volumeOf } from '../../journal/api/keys.js';
import { DozeError } from '../../layout/base/errors.js';
import { rootOf, isVolumeRoot } from '../base/inos.js';
import { accessBits, isDirectory, S_IFDIR, S_IFMT, typeOf } from '../base/modes.js';
import type { Ino, Owner } from '../base/types.js';
import { countEntry, isOwnBackref, nowhere, setOwnBackref } from '../ops/backrefs.js';
import { lookUp, putDirent, saveDirectory, vacantName, variantOf } from '../ops/directory.js';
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

export interface AroundRepair {
  thawAll(): Promise<void>;
  /** Those of the quotas. */
  forgetCounts(): Promise<void>;
}

/** Call before anything else uses the inodes. It changes nothing unless the journal has a loss on record. */
export async function repair(
  inodes: Inodes,
  orphans: Orphans,
  owner: Owner,
  warn = (_: string): void => {},
  around: AroundRepair,
) {
  if (inodes.disk.readOnly) return standInForLostRoot(inodes, owner, warn);
  const loss = await inodes.disk.loss();
  if (!loss) return;
  const steps = new RepairSteps(inodes, orphans, loss, owner);
  await around.thawAll();
  await mendNames(steps);
  await remakeRoots(steps);
  await mendInodes(steps);
  const directory = await steps.transact((transaction) => openLostAndFound(transaction, rootId, owner));
  // Directories first, since the report needs their paths. A file's name then takes the room that its finding leaves.
  for await (const entry of steps.entries(findingKeys)) {
    await steps.transact((transaction) => adopt(transaction, owner, decodeFinding(entry), isDirectory));
  }
  const report = await Report.open(steps, directory, warn);
  for await (const entries of steps.batches(findingKeys)) {
    for (const entry of entries)
      await steps.transact((transaction) => adopt(transaction, owner, decodeFinding(entry), () => true));
    await report.add(entries);
  }
  await report.close();
  await around.forgetCounts();
  await loss.close();
}

/** A volume may have lost every record of its root. */
async function remakeRoots(steps: RepairSteps): Promise<void> {
  for (const volume of steps.inodes.disk.past.volumes.filter((it) => it > 0)) {
    await steps.transact((transaction) => {
      if (!steps.inodes.find(transaction.aru, rootOf(volume)))
        transaction.save(steps.remake(transaction, rootOf(volume), S_IFDIR, false)!);
    });
  }
}

/** The root's entries may lie in other nodes than its inode, and lead to everything else. */
async function standInForLostRoot(inodes: Inodes, owner: Owner, warn: (message: string) => void): Promise<void> {
  try {
    await attempt(() => inodes.find(inodes.shown, rootId));
  } catch (error) {
    if (!(error instanceof DozeError)) throw error;
    warn(`The root directory cannot be read in full: ${error.message}`);
    const root = newInode(rootId, 0, S_IFDIR | privateMode.directory, owner, inodes.now());
    // With any size but 0, a listing looks for entries.
    inodes.unwrittenRoot = { ...root, parent: rootId, nlink: 2, size: 1, nextPosition: Number.MAX_SAFE_INTEGER };
  }
}

/** What comes here may have been in a private directory, so one that others can enter will not do. */
function openLostAndFound(transaction: Transaction, root: Ino, owner: Owner): Ino {
  for (let nth = 0; ; nth++) {
    const name = variantOf('lost+found', nth);
    const found = lookUp(transaction.inodes, transaction.aru, root, name);
    if (!found) return makeDirectory(transaction, root, name, privateMode.directory, { ...owner, umask: 0 }).ino;
    const isPrivate = (found.mode & (S_IFMT | accessBits)) === (S_IFDIR | privateMode.directory);
    if (isPrivate && found.uid === owner.uid && !isVolumeRoot(found.ino)) return found.ino;
  }
}

function adopt(
  transaction: Transaction,
  owner: Owner,
  { ino, name: former }: Finding,
  isDue: (mode: number) => boolean,
): void {
  const inode = transaction.inodes.find(transaction.aru, ino);
  if (!inode || !isOwnBackref(inode, nowhere) || !isDue(inode.mode)) return;
  // A file cannot leave its volume.
  const parent = openLostAndFound(transaction, isVolumeRoot(ino) ? rootId : rootOf(volumeOf(ino)), owner);
  const wanted = former === '' ? `#${ino}` : `#${ino}-${former}`;
  const directory = transaction.load(parent);
  const name = vacantName(transaction.aru, parent, wanted);
  const link = { parent, name, ino, type: typeOf(inode.mode), position: directory.nextPosition++ };
  putDirent(transaction.aru, link);
  setOwnBackref(inode, link);
  countEntry(directory, inode);
  transaction.save(inode);
  saveDirectory(transaction, directory);
}
