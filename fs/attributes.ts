// chmod, chown, truncate and utimens.
import { maxListBytes } from '../journal/logical-disk.js';
import { DozeError } from '../layout/errors.js';
import type { Change } from './change.js';
import { checkOffset, cutData, growTo, requireRegular, tooLarge } from './file-data.js';
import { maxOwnerId, type Inode } from './inode.js';
import { maxFileBytes } from './limits.js';
import { isDirectory, isSymlink, permissionBits, S_IFMT } from './modes.js';
import { clampTime } from './time.js';
import type { AttributeChanges, Ino } from './types.js';
import { applyModeToAcl, dropPrivileges } from './xattrs.js';

export function checkOwnerId(id: number): number {
  if (!Number.isInteger(id) || id < 0 || id > maxOwnerId) throw new DozeError('EINVAL', `${id} is not a user or group`);
  return id;
}

export function setAttributes(change: Change, ino: Ino, changes: AttributeChanges): void {
  const { mode, uid, gid, size, atime, mtime, killSuidGid = false } = changes;
  const inode = change.load(ino);
  const isChown = (uid ?? gid) !== undefined || (mode ?? size ?? atime ?? mtime) === undefined;
  if (size !== undefined) truncate(change, inode, size);
  if ((isChown || size !== undefined || killSuidGid) && !isDirectory(inode.mode)) {
    dropPrivileges(change.aru, inode, isChown || killSuidGid);
  }
  if (uid !== undefined) inode.uid = checkOwnerId(uid);
  if (gid !== undefined) inode.gid = checkOwnerId(gid);
  if (mode !== undefined) {
    if (isSymlink(inode.mode)) throw new DozeError('ENOTSUP', 'a symlink has no mode of its own');
    inode.mode = (inode.mode & S_IFMT) | (mode & permissionBits);
    applyModeToAcl(change.aru, inode);
  }
  if (atime) inode.atime = atime === 'now' ? change.now : clampTime(atime);
  if (mtime) inode.mtime = mtime === 'now' ? change.now : clampTime(mtime);
  change.save(inode);
}

function truncate(change: Change, inode: Inode, size: number): void {
  requireRegular(inode);
  if (size > maxFileBytes) throw tooLarge();
  checkOffset(size);
  growTo(change, inode, size);
  if (size < change.inodes.sizeOf(inode)) cutData(change, inode.ino, size, maxListBytes);
  inode.size = size;
  inode.mtime = change.now;
}
