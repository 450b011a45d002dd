// The ioctls behind `dozefs commit`, lsattr and chattr. For those two the kernel uses both the old pair and XFS's, whose flags have other bits.
import { machine } from 'node:os';
import type { MaybePromise } from '../../../journal/api/attempt.js';
import { DozeError } from '../../../layout/base/errors.js';
import { FS_APPEND_FL, FS_IMMUTABLE_FL, FS_NOATIME_FL, FS_NODUMP_FL, GroupCall } from '../../base/types.js';
import type { FileSystem } from '../../filesystem.js';
import type { KernelCache } from './kernel-cache.js';
import type { Message } from './message.js';
import type { RenameGroups } from './rename-groups.js';
import { decodeIoctl } from './requests.js';

/** The kernel checks capabilities and read-only mounts for these exact numbers, and passes any other on unchecked. */
const [readBits, writeBits] = /^(ppc|mips|sparc|alpha)/.test(machine()) ? [2 ** 30, 2 ** 31] : [2 ** 31, 2 ** 30];
const longBytes = /64|s390x|alpha/.test(machine()) ? 8 : 4;
const fsxattrBytes = 28;
const numberOf = (direction: number, bytes: number, kind: number): number => direction + (bytes << 16) + kind;
const Command = {
  GETFLAGS: numberOf(readBits, longBytes, 0x6601),
  SETFLAGS: numberOf(writeBits, longBytes, 0x6602),
  FSGETXATTR: numberOf(readBits, fsxattrBytes, 0x581f),
  FSSETXATTR: numberOf(writeBits, fsxattrBytes, 0x5820),
} as const;
const wordBytes = 4;
/** `struct fsxattr` begins with the flags, an extent size, a count of extents and a project. */
const projectAt = 12;
const xflags = [
  [0x08, FS_IMMUTABLE_FL],
  [0x10, FS_APPEND_FL],
  [0x40, FS_NOATIME_FL],
  [0x80, FS_NODUMP_FL],
];

const translate = (bits: number, from: 0 | 1): number =>
  xflags.reduce((all, pair) => (bits & pair[from] ? all | pair[1 - from] : all), 0);

/** Returns what goes back to the caller's memory. */
export function ioctl(fs: FileSystem, groups: RenameGroups, cache: KernelCache, m: Message): MaybePromise<Buffer> {
  const { command, input, outputBytes } = decodeIoctl(m);
  const output = Buffer.alloc(outputBytes);
  const get = async (encode: (flags: number) => number): Promise<Buffer> => {
    output.writeUInt32LE(encode(await fs.fileFlags(m.ino)));
    return output;
  };
  const set = async (flags: number): Promise<Buffer> => {
    const { ino } = m;
    await fs.setFileFlags(ino, flags, m);
    // The kernel does not expect the new ctime.
    cache.attributesChanged(ino);
    return output;
  };
  if (command === GroupCall.begin) return (groups.begin(m), output);
  if (command === GroupCall.abort) return (groups.abort(m), output);
  if (command === GroupCall.end) return groups.end(m).then(() => output);
  if (command === GroupCall.count && outputBytes >= wordBytes) return (output.writeUInt32LE(groups.count(m)), output);
  if (command === Command.GETFLAGS && outputBytes >= wordBytes) return get((flags) => flags);
  if (command === Command.FSGETXATTR && outputBytes >= wordBytes) return get((flags) => translate(flags, 1));
  if (command === Command.SETFLAGS && input.length >= wordBytes) return set(input.readUInt32LE());
  if (command === Command.FSSETXATTR && input.length >= projectAt + wordBytes) {
    const flags = translate(input.readUInt32LE(), 0);
    if (translate(flags, 1) === input.readUInt32LE() && input.readUInt32LE(projectAt) === 0) return set(flags);
    throw new DozeError('ENOTSUP', 'there are no projects, and the only flags are i, a, A and d');
  }
  throw new DozeError('ENOTTY', 'no such ioctl');
}
