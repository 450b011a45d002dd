// Where control sockets live: in a folder that only the mount's owner (and so root) can enter.
// A socket is named by its mount's device number, which the mount table gives, however long the mountpoint's path.
import { lstatSync, mkdirSync } from 'node:fs';
import { DozeError } from '../../layout/base/errors.js';

/** /run/user comes second because it is emptied at logout, and a mount may outlast that. */
const candidatesOf = (uid: number): string[] =>
  uid === 0 ? ['/run/dozefs', '/tmp/dozefs-0'] : [`/tmp/dozefs-${uid}`, `/run/user/${uid}/dozefs`];

/** Anyone could have made this name in /tmp, or left a symlink there. */
export function isPrivateFolder(path: string, uid: number): boolean {
  try {
    const found = lstatSync(path);
    return found.isDirectory() && found.uid === uid && (found.mode & 0o077) === 0;
  } catch {
    return false;
  }
}

export const controlFoldersOf = (uid: number): string[] =>
  candidatesOf(uid).filter((path) => isPrivateFolder(path, uid));

export const ownUid = (): number => process.getuid?.() ?? 0;

export function makeControlFolder(candidates = candidatesOf(ownUid())): string {
  for (const path of candidates) {
    try {
      mkdirSync(path, { mode: 0o700 });
    } catch {
      // Whether it was there already or cannot be made, the check below decides.
    }
    if (isPrivateFolder(path, ownUid())) return path;
  }
  const places = candidates.join(' or ');
  throw new DozeError('EACCES', `the control socket needs ${places} to be a folder of your own with mode 0700`);
}

export const socketPath = (folder: string, device: string): string => `${folder}/${device}.sock`;
