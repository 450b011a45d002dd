// Gives up the files that `disk remove --force` cannot save.
import { link, open, unlink } from 'node:fs/promises';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { explain } from '../../native/addon.js';
import { givenUpPrefix, type DamagedFile, type FileCheck, type Results } from '../control/messages.js';
import type { Mount } from '../mounts/mount-table.js';
import { codeOf, Tree } from '../rescue/tree.js';
import { say, textOfName } from '../text/text.js';
import { filesOf } from './file-lists.js';
import { checkListed, isNameOf, pathIn } from './listed-files.js';

/** What a removal needs of a mounted pool. Names are from the pool's root. */
export interface Removal {
  remove(force: boolean): Promise<Results['remove']>;
  damaged(): AsyncIterable<DamagedFile>;
  check(file: DamagedFile): Promise<FileCheck>;
  isNameOf(name: Bytes, file: DamagedFile): Promise<boolean>;
  /** Makes the folders that `to` needs. */
  link(name: Bytes, to: Bytes): Promise<void>;
  unlink(name: Bytes): Promise<void>;
  say(line: string): void;
}

const notAFolder = 'the lost+found of its volume is no plain directory, so rename that';
const adviceFor: Partial<Record<string, string>> = {
  ENOSPC: 'add a disk, or make room as dozefs status says',
  EDQUOT: 'raise the quota of its volume',
  ENOTDIR: notAFolder,
  EXDEV: notAFolder,
  EBUSY: 'unmount what hides it',
};

/** It goes through the mount, which keeps the kernel's caches right. */
export function removalOn(mount: Mount, remove: Removal['remove']): Removal {
  return {
    remove,
    damaged: () => filesOf(mount, { command: 'damaged' }),
    check: (file) => checkListed(mount, file),
    isNameOf: (name, file) => isNameOf(mount, name, file),
    async link(name, to) {
      // The volume's owner may have made lost+found a symlink.
      const top = await open(mount.mountpoint);
      const tree = new Tree(top.fd);
      try {
        await link(pathIn(mount, name), tree.at(to.split('/')));
      } finally {
        tree.close();
        await top.close();
      }
    },
    unlink: (name) => unlink(pathIn(mount, name)),
    say,
  };
}

/** Null once the disks have gone. Otherwise it says why they stay. */
export async function removeGivingUp(removal: Removal): Promise<Results['remove']> {
  const folder = givenUpPrefix + new Date().toISOString().replace(/:|\.\d+/g, '');
  // It spares every file that has its own name, and discards unfinished transfers, whose damage is not the files'.
  let refused = await removal.remove(true);
  // Each try may meet more damage.
  for (let isFirst = true; refused; isFirst = false) {
    if ((await giveUpFiles(removal, refused.links, folder)) === 0 && !isFirst) break;
    refused = await removal.remove(true);
  }
  return refused;
}

/** What cannot be read is about to become holes, so no such file may stay where it could pass for whole. Counts the names. */
async function giveUpFiles(removal: Removal, links: number[], folder: string): Promise<number> {
  // A file that has an overlay may come twice.
  const done = new Set<Bytes>();
  const isLeaving = (link: number): boolean => links.includes(link);
  for await (const file of removal.damaged()) {
    if (!file.links.some(isLeaving)) continue;
    // A file cannot leave its volume.
    const { top = '' } = file;
    const names = file.names.filter((it) => !it.startsWith(top + givenUpPrefix) && !done.has(it));
    if (names.length === 0) continue;
    // It may have been restored or written to since it was listed, and another absent disk may come back.
    const now = await removal.check(file);
    if (now.isWhole || !now.links.some(isLeaving)) continue;
    const isAllGone = file.whollyLost && now.links.every((it) => isLeaving(it) && file.links.includes(it));
    for (const name of names) {
      try {
        if (!(await removal.isNameOf(name, file))) continue;
        done.add(name);
        if (!isAllGone) await removal.link(name, `${top}${folder}/${name.slice(top.length)}`);
        await removal.unlink(name);
      } catch (error) {
        // Node has no name for EDQUOT.
        const { errno = 0 } = error as NodeJS.ErrnoException;
        const cause = errno < 0 ? explain(errno) : { code: codeOf(error), reason: messageOf(error) };
        const advice = adviceFor[cause.code] ?? 'copy what you can of it, delete it';
        throw new DozeError(
          'EIO',
          `${textOfName(name)} cannot be given up (${cause.reason}); ${advice}, and try again`,
        );
      }
      removal.say(
        `lost: ${textOfName(name)}${isAllGone ? '' : `; what is left of it is in ${textOfName(top)}${folder}`}`,
      );
    }
  }
  return done.size;
}
