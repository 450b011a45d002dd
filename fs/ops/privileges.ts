// When a file loses setuid, setgid and its capabilities. The rules are those of fs/attr.c in Linux.
import type { Aru, Need } from '../../journal/api/logical-disk.js';
import { S_ISGID, S_ISUID, S_IXGRP } from '../base/modes.js';
import type { Requester } from '../base/types.js';
import type { Inode } from '../records/inode.js';
import { capabilityXattr, deleteXattr } from '../records/xattr.js';
import type { Inodes } from '../state/inode-store.js';

export const hasSetId = (mode: number): boolean => (mode & (S_ISUID | S_ISGID)) !== 0;

export const mayHaveSetgid = (gid: number, requester: Requester | undefined): boolean =>
  !requester || requester.isInGroup(gid) || requester.mayKeepSetId();

/** Setgid without group execute grants nothing, so it stays for one who could set it. */
export function withoutSetId({ mode, gid }: Inode, requester: Requester | undefined): number {
  const keepsSetgid = !(mode & S_ISGID) || (!(mode & S_IXGRP) && mayHaveSetgid(gid, requester));
  return mode & ~(keepsSetgid ? S_ISUID : S_ISUID | S_ISGID);
}

/** A file whose content or owner changes always loses its capabilities, and may lose setuid and setgid. */
export function dropPrivileges(aru: Aru, inode: Inode, killSuidGid: boolean, requester?: Requester): void {
  deleteXattr(aru, inode, capabilityXattr);
  if (killSuidGid) inode.mode = withoutSetId(inode, requester);
}

/** The same where the reply carries no attributes: the kernel would go on honouring the mode that it has cached. */
export function dropUnseen(inodes: Inodes, aru: Aru, inode: Inode, killSuidGid: boolean, requester?: Requester): void {
  const { mode, ino } = inode;
  dropPrivileges(aru, inode, killSuidGid, requester);
  if (inode.mode !== mode) aru.onEnd(() => inodes.cachedHoles.cache?.attributesChanged(ino));
}

/** For the requests in which the kernel does not say. */
export const killsSetId = ({ mode }: Inode, requester: Requester | undefined): boolean =>
  hasSetId(mode) && requester !== undefined && !requester.mayKeepSetId();

const ownUid = process.getuid?.() ?? 0;

/** Only root, and whoever has opened the pool, may use the last of its space. */
export const growthFor = (requester: Pick<Requester, 'uid'> | undefined): Need =>
  !requester || requester.uid === 0 || requester.uid === ownUid ? 'grow' : 'ordinary';
