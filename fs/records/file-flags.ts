// The flags of chattr(1). The kernel enforces none of them on a FUSE mount, so each operation asks here.
import { DozeError } from '../../layout/base/errors.js';
import { FS_APPEND_FL, FS_IMMUTABLE_FL, FS_NOATIME_FL, FS_NODUMP_FL, type Requester } from '../base/types.js';
import { Flag, type Inode } from './inode.js';

export const anyLock = Flag.immutable | Flag.appendOnly;
/** What a new file takes from its directory. */
export const inheritedFlags = Flag.noDump | Flag.noAtime;

const linuxFlags = [
  [FS_IMMUTABLE_FL, Flag.immutable],
  [FS_APPEND_FL, Flag.appendOnly],
  [FS_NODUMP_FL, Flag.noDump],
  [FS_NOATIME_FL, Flag.noAtime],
] as const;

export function refuseLocked({ flags }: Inode, locks: number): void {
  if (!(flags & locks)) return;
  throw new DozeError('EPERM', `it is ${flags & Flag.immutable ? 'immutable' : 'append-only'}; see lsattr`);
}

/** As FS_IOC_GETFLAGS gives them. */
export const fileFlagsOf = ({ flags }: Inode): number =>
  linuxFlags.reduce((all, [theirs, ours]) => (flags & ours ? all | theirs : all), 0);

/** Before Linux 5.13 the kernel does not check who asks. */
export function setFileFlags(inode: Inode, wanted: number, { uid }: Pick<Requester, 'uid'>): void {
  const before = inode.flags;
  for (const [theirs, ours] of linuxFlags) inode.flags = wanted & theirs ? inode.flags | ours : inode.flags & ~ours;
  if (fileFlagsOf(inode) !== wanted) throw new DozeError('ENOTSUP', 'the only flags are i, a, A and d');
  const changed = before ^ inode.flags;
  if (uid !== 0 && (uid !== inode.uid || changed & anyLock)) throw new DozeError('EPERM', 'only root may do that');
  if (changed && before & inode.flags & Flag.immutable) refuseLocked(inode, Flag.immutable);
}
