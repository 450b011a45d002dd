// chmod, chown, truncate and utimens.
import { maxListBytes } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import { maxFileBytes } from '../base/limits.js';
import { isDirectory, isSymlink, permissionBits, S_IFMT } from '../base/modes.js';
import { clampTime } from '../base/time.js';
import type { AttributeChanges, Ino } from '../base/types.js';
import { anyLock } from '../records/file-flags.js';
import { Flag, maxOwnerId, type Inode } from '../records/inode.js';
import { countedBytesOf } from '../state/quotas.js';
import type { Transaction } from '../state/transaction.js';
import { checkOffset, cutData, growTo, requireRegular, tooLarge } from './file-data.js';
import { dropPrivileges } from './privileges.js';
import { applyModeToAcl } from './xattrs.js';

export function checkOwnerId(id: number): number {
  if (!Number.isInteger(id) || id < 0 || id > maxOwnerId) throw new DozeError('EINVAL', `${id} is not a user or group`);
  return id;
}

export function setAttributes(transaction: Transaction, ino: Ino, changes: AttributeChanges): void {
  const { mode, uid, gid, size, atime, mtime, killSuidGid = false, requester } = changes;
  const inode = transaction.load(ino);
  const isTouch = (mode ?? uid ?? gid ?? size) === undefined && [atime, mtime].every((it) => typeof it !== 'object');
  transaction.refuseLocked(inode, isTouch ? Flag.immutable : anyLock);
  const isEmpty = isTouch && (atime ?? mtime) === undefined;
  // The kernel lets anyone's chown(-1, -1) through, and sends the same before a write, which drops the bits itself.
  const isChown = (uid ?? gid) !== undefined || (isEmpty && [0, inode.uid].includes(requester?.uid ?? 0));
  if (size !== undefined) truncate(transaction, inode, size);
  if ((isChown || size !== undefined || killSuidGid) && !isDirectory(inode.mode)) {
    dropPrivileges(transaction.aru, inode, isChown || killSuidGid, requester);
  }
  const { quotas } = transaction.inodes;
  const before = isChown ? quotas.over(inode) : [];
  if (uid !== undefined) inode.uid = checkOwnerId(uid);
  if (gid !== undefined) inode.gid = checkOwnerId(gid);
  if (isChown && countedBytesOf(inode) > 0)
    quotas.require(
      quotas.over(inode).filter((it) => !before.includes(it)),
      countedBytesOf(inode),
    );
  if (mode !== undefined) {
    if (isSymlink(inode.mode)) throw new DozeError('ENOTSUP', 'a symlink has no mode of its own');
    inode.mode = (inode.mode & S_IFMT) | (mode & permissionBits);
    applyModeToAcl(transaction.aru, inode);
  }
  if (atime) inode.atime = atime === 'now' ? transaction.now : clampTime(atime);
  if (mtime) inode.mtime = mtime === 'now' ? transaction.now : clampTime(mtime);
  if (mtime || size !== undefined) {
    const { keptTimes, cachedHoles } = transaction.inodes;
    const isKept = typeof mtime === 'object' && cachedHoles.isMappable(ino);
    transaction.aru.onEnd(() => (isKept ? keptTimes.keep(ino) : keptTimes.release(ino)));
  }
  transaction.save(inode);
}

function truncate(transaction: Transaction, inode: Inode, size: number): void {
  requireRegular(inode);
  if (size > maxFileBytes) throw tooLarge();
  checkOffset(size);
  growTo(transaction, inode, size);
  if (size < transaction.inodes.sizeOf(inode)) cutData(transaction, inode.ino, size, maxListBytes);
  inode.size = size;
  inode.mtime = transaction.now;
}
