// Every limit of the filesystem, with its reason.
import { maxListBytes } from '../../journal/api/logical-disk.js';

/** NAME_MAX on Linux. */
export const maxNameBytes = 255;
/** PATH_MAX less its NUL. It fits in one record. */
export const maxTargetBytes = 4095;
/** Offsets stay exact in a JavaScript number. */
export const maxFileBytes = maxListBytes;
/** Names of one file, as on ext4, so that programs which expect EMLINK some time get it. */
export const maxFileLinks = 65_000;
/** A directory's count is two more than its subdirectories, and stat(2) gives it 32 bits. */
export const maxDirectoryLinks = 2 ** 32 - 1;
/** What a signed varint holds: 142 million years each way. */
export const maxSeconds = 2 ** 52 - 1;

/** XATTR_NAME_MAX and XATTR_SIZE_MAX on Linux. */
export const maxXattrNameBytes = 255;
export const maxXattrValueBytes = 65_536;
/** A long value is split, so that each piece fits in one record. */
export const xattrPieceBytes = 4096;
/** Bounds the ARU that deletes an inode. */
export const maxXattrBytesPerInode = 128 << 10;
/** The least that an xattr counts beside its value, which bounds their number. */
export const minXattrOverheadBytes = 64;
/** A name counts twice, so all of them together fit in the 64 KiB that listxattr(2) can return. */
export const xattrOverheadOf = (nameBytes: number): number => Math.max(minXattrOverheadBytes, 2 * (nameBytes + 1));

/** `relatime` refreshes an access time that is older than a day. */
export const atimeRefreshSeconds = 24 * 60 * 60;
/** Orphans deleted after a mount before requests get a turn. */
export const orphansPerStep = 64;
/** Symlinks followed in one path, as on Linux. */
export const maxSymlinksFollowed = 40;
