// What extended attributes mean: their namespaces, user.o_dur, pins, ACLs and file capabilities.
import type { Aru, View } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import { malformed, type Bytes } from '../../layout/base/packing.js';
import { maxXattrNameBytes, maxXattrValueBytes } from '../base/limits.js';
import { accessBits, isDirectory, isRegular, isSymlink, S_ISGID } from '../base/modes.js';
import { oDurXattr, pinXattr, XATTR_CREATE, XATTR_REPLACE, type Ino } from '../base/types.js';
import { aclWithMode, decodeAcl, encodeAcl, isExtended, modeOfAcl, type Acl } from '../records/acl.js';
import { Flag, type Inode } from '../records/inode.js';
import {
  accessAclXattr,
  capabilityXattr,
  defaultAclXattr,
  deleteXattr,
  hasXattr,
  readXattr,
  writeXattr,
  xattrNames,
} from '../records/xattr.js';
import type { Transaction } from '../state/transaction.js';
import { quote } from './directory.js';

const namespaces = ['security.', 'user.', 'trusted.'];
const oDurFlags = Flag.oDurSet | Flag.oDur;

const isAclName = (name: Bytes): boolean => name === accessAclXattr || name === defaultAclXattr;
const noSuchXattr = (name: Bytes): DozeError => new DozeError('ENODATA', `there is no attribute ${quote(name)}`);

function checkName(name: Bytes): void {
  if (name === capabilityXattr || isAclName(name)) return;
  if (name === '' || name.length > maxXattrNameBytes) {
    throw new DozeError('ERANGE', `an attribute's name must have 1 to ${maxXattrNameBytes} bytes`);
  }
  const namespace = namespaces.find((prefix) => name.startsWith(prefix));
  if (!namespace) throw new DozeError('ENOTSUP', `${quote(name)} must start with user., trusted. or security.`);
  if (name === namespace || name.includes('\0')) throw new DozeError('EINVAL', `${quote(name)} cannot be a name`);
}

export function getXattr(view: View, inode: Inode, name: Bytes): Bytes | undefined {
  checkName(name);
  if (name !== oDurXattr) return readXattr(view, inode, name);
  if (!(inode.flags & Flag.oDurSet)) return undefined;
  return inode.flags & Flag.oDur ? '1' : '0';
}

export function listXattrs(view: View, inode: Inode, callerUid: number): Bytes[] {
  const names = xattrNames(view, inode).filter((name) => callerUid === 0 || !name.startsWith('trusted.'));
  return inode.flags & Flag.oDurSet ? [...names, oDurXattr] : names;
}

export function setXattr(
  transaction: Transaction,
  ino: Ino,
  name: Bytes,
  value: Bytes,
  flags: number,
  killSgid: boolean,
): void {
  checkName(name);
  if (flags & ~(XATTR_CREATE | XATTR_REPLACE)) throw new DozeError('EINVAL', `setxattr has no flags ${flags}`);
  if (value.length > maxXattrValueBytes) {
    throw new DozeError('E2BIG', `an attribute's value may have ${maxXattrValueBytes} bytes at most`);
  }
  const { aru } = transaction;
  const inode = transaction.refuseLocked(transaction.load(ino));
  if (name.startsWith('user.') && !isRegular(inode.mode) && !isDirectory(inode.mode)) {
    throw new DozeError('EPERM', 'only files and directories have user attributes');
  }
  const exists = name === oDurXattr ? (inode.flags & Flag.oDurSet) !== 0 : hasXattr(aru, inode, name);
  if (exists && flags & XATTR_CREATE) throw new DozeError('EEXIST', `the attribute ${quote(name)} exists`);
  if (!exists && flags & XATTR_REPLACE) throw noSuchXattr(name);

  const { quotas } = transaction.inodes;
  if (transaction.heedsLocks && name !== oDurXattr) quotas.requireSome(inode);
  if (name === oDurXattr) inode.flags = (inode.flags & ~oDurFlags) | (parseSwitch(value) ? oDurFlags : Flag.oDurSet);
  else if (isAclName(name)) setAcl(aru, inode, name, decodeAcl(value), killSgid);
  else writeXattr(aru, inode, name, value);
  notePinning(transaction, inode, name);
  transaction.save(inode);
}

export function removeXattr(transaction: Transaction, ino: Ino, name: Bytes): void {
  checkName(name);
  const inode = transaction.refuseLocked(transaction.load(ino));
  if (name === oDurXattr && inode.flags & Flag.oDurSet) inode.flags &= ~oDurFlags;
  // As on ext4, removing an ACL that is not there succeeds. setfacl and cp count on it.
  else if (!deleteXattr(transaction.aru, inode, name) && !isAclName(name)) throw noSuchXattr(name);
  notePinning(transaction, inode, name);
  transaction.save(inode);
}

export const isPinned = (view: View, inode: Inode | undefined): boolean =>
  inode !== undefined && hasXattr(view, inode, pinXattr);

function notePinning({ aru, inodes }: Transaction, { ino, mode }: Inode, name: Bytes): void {
  if (name === pinXattr && isRegular(mode)) aru.onEnd(() => inodes.disk.notePinning(ino));
}

function parseSwitch(value: Bytes): boolean {
  const word = (value.endsWith('\0') ? value.slice(0, -1) : value).trim().toLowerCase();
  if (['1', 'true', 'yes', 'on'].includes(word)) return true;
  if (['0', 'false', 'no', 'off'].includes(word)) return false;
  throw new DozeError('EINVAL', `${oDurXattr} takes 1 or 0, true or false, yes or no, on or off`);
}

function setAcl(aru: Aru, inode: Inode, name: Bytes, acl: Acl, killSgid: boolean): void {
  if (isSymlink(inode.mode)) throw new DozeError('ENOTSUP', 'a symlink has no ACL');
  if (acl.length === 0) {
    deleteXattr(aru, inode, name);
  } else if (name === defaultAclXattr) {
    if (!isDirectory(inode.mode)) throw new DozeError('EACCES', 'only a directory has a default ACL');
    writeXattr(aru, inode, name, encodeAcl(acl));
  } else {
    inode.mode = (inode.mode & ~accessBits & ~(killSgid ? S_ISGID : 0)) | modeOfAcl(acl);
    if (isExtended(acl)) writeXattr(aru, inode, name, encodeAcl(acl));
    else deleteXattr(aru, inode, name);
  }
}

function storedAcl(view: View, inode: Inode, name: Bytes): Acl {
  const value = readXattr(view, inode, name) ?? '';
  try {
    return decodeAcl(value);
  } catch {
    throw malformed(`the ACL of inode ${inode.ino}`);
  }
}

/** The second half of chmod. */
export function applyModeToAcl(aru: Aru, inode: Inode): void {
  if (!(inode.flags & Flag.accessAcl)) return;
  setAcl(aru, inode, accessAclXattr, aclWithMode(storedAcl(aru, inode, accessAclXattr), inode.mode), false);
}

/** Gives a new inode its directory's default ACL, cut down to the mode that was asked for. */
export function inheritAcl(aru: Aru, directory: Inode, inode: Inode): void {
  const acl = storedAcl(aru, directory, defaultAclXattr);
  setAcl(aru, inode, accessAclXattr, aclWithMode(acl, modeOfAcl(acl) & inode.mode), false);
  if (isDirectory(inode.mode)) setAcl(aru, inode, defaultAclXattr, acl, false);
}
