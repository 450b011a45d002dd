// Between the library's types and the filesystem's.
import { constants } from 'node:fs';
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { isDirectory, isRegular, isSymlink } from '../base/modes.js';
import type { Attributes } from '../base/types.js';
import { opensForWriting } from '../state/handles.js';
import type { Data, NameOptions, OpenFlags, Stats, WriteFileOptions } from './api.js';
import { checkEncoding, modeOf, withEncoding } from './arguments.js';

const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_TRUNC, O_EXCL, O_APPEND, O_SYNC } = constants;

export const defaultFileMode = 0o666;

const flagsOfName = new Map<string, number>([
  ['r', O_RDONLY],
  ['r+', O_RDWR],
  ['w', O_WRONLY | O_CREAT | O_TRUNC],
  ['w+', O_RDWR | O_CREAT | O_TRUNC],
  ['wx', O_WRONLY | O_CREAT | O_EXCL],
  ['a', O_WRONLY | O_CREAT | O_APPEND],
  ['a+', O_RDWR | O_CREAT | O_APPEND],
  ['ax', O_WRONLY | O_CREAT | O_APPEND | O_EXCL],
  ['wx+', O_RDWR | O_CREAT | O_EXCL],
  ['ax+', O_RDWR | O_CREAT | O_APPEND | O_EXCL],
  ['rs', O_RDONLY | O_SYNC],
  ['rs+', O_RDWR | O_SYNC],
  ['as', O_WRONLY | O_CREAT | O_APPEND | O_SYNC],
  ['as+', O_RDWR | O_CREAT | O_APPEND | O_SYNC],
]);

export function flagsOf(flags: OpenFlags): number {
  const bits = typeof flags === 'number' ? flags : flagsOfName.get(flags);
  if (bits === undefined || !Number.isInteger(bits))
    throw new DozeError('EINVAL', `"${String(flags)}" is not a way to open a file`);
  return bits;
}

/** Shares memory with an array. */
export function bufferOf(data: Data, encoding?: BufferEncoding): Buffer {
  if (typeof data === 'string') return Buffer.from(data, encoding);
  if (!ArrayBuffer.isView(data)) throw new DozeError('EINVAL', `expected a string or a Buffer, not ${typeof data}`);
  return Buffer.from(data.buffer, data.byteOffset, data.byteLength);
}

export const bytesOf = (data: Data): Bytes => bufferOf(data).toString('latin1');
export const bufferOfBytes = (bytes: Bytes): Buffer => Buffer.from(bytes, 'latin1');
export const textOf = (bytes: Bytes): string => bufferOfBytes(bytes).toString();

/** A name or a symlink's target, as `readdir` and `readlink` of node:fs give it. */
export function namer(options: NameOptions | undefined): (bytes: Bytes) => string | Buffer {
  const { encoding } = withEncoding(options, { encoding: null });
  if (encoding === 'buffer') return bufferOfBytes;
  const checked = checkEncoding(encoding);
  return (bytes) => bufferOfBytes(bytes).toString(checked);
}

/** What `writeFile` is asked for. A number is a mode. */
export function writingOf(data: Data, given: WriteFileOptions | undefined) {
  const kinds = { encoding: null, mode: null, flag: null, flush: 'boolean' } as const;
  const {
    encoding,
    mode,
    flag = 'w',
    flush = false,
  } = typeof given === 'number' ? { mode: given } : withEncoding(given, kinds);
  const flags = flagsOf(flag);
  if (!opensForWriting(flags)) throw new DozeError('EBADF', `the flag "${flag}" does not open a file for writing`);
  const where: 0 | 'append' = flags & O_APPEND ? 'append' : 0;
  // O_SYNC includes O_DSYNC.
  const syncs = flush || (flags & constants.O_DSYNC) !== 0;
  return { buffer: bufferOf(data, checkEncoding(encoding)), mode: modeOf(mode, defaultFileMode), flags, where, syncs };
}

export function statsOf({ ino, mode, nlink, uid, gid, size, blocks, atime, mtime, ctime, birth }: Attributes): Stats {
  const type = isRegular(mode) ? 'file' : isDirectory(mode) ? 'directory' : isSymlink(mode) ? 'symlink' : 'other';
  return { type, ino, mode, nlink, uid, gid, size, blocks, atime, mtime, ctime, ...(birth && { birthtime: birth }) };
}
