// Between the library's types and the filesystem's.
import { constants } from 'node:fs';
import { DozeError } from '../../layout/errors.js';
import type { Bytes } from '../../layout/packing.js';
import { isDirectory, isRegular, isSymlink } from '../modes.js';
import type { Attributes } from '../types.js';
import type { Data, OpenFlags, Stats } from './api.js';

const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_TRUNC, O_EXCL, O_APPEND } = constants;

const flagsOfName = new Map<string, number>([
  ['r', O_RDONLY],
  ['r+', O_RDWR],
  ['w', O_WRONLY | O_CREAT | O_TRUNC],
  ['w+', O_RDWR | O_CREAT | O_TRUNC],
  ['wx', O_WRONLY | O_CREAT | O_EXCL],
  ['a', O_WRONLY | O_CREAT | O_APPEND],
  ['a+', O_RDWR | O_CREAT | O_APPEND],
  ['ax', O_WRONLY | O_CREAT | O_APPEND | O_EXCL],
]);

export function flagsOf(flags: OpenFlags): number {
  const bits = typeof flags === 'number' ? flags : flagsOfName.get(flags);
  if (bits === undefined) throw new DozeError('EINVAL', `${JSON.stringify(flags)} is not a way to open a file`);
  return bits;
}

/** Shares memory with an array. */
export function bufferOf(data: Data): Buffer {
  if (typeof data === 'string') return Buffer.from(data);
  if (!ArrayBuffer.isView(data)) throw new DozeError('EINVAL', `expected a string or a Buffer, not ${typeof data}`);
  return Buffer.from(data.buffer, data.byteOffset, data.byteLength);
}

export const bytesOf = (data: Data): Bytes => bufferOf(data).toString('latin1');
export const bufferOfBytes = (bytes: Bytes): Buffer => Buffer.from(bytes, 'latin1');
export const textOf = (bytes: Bytes): string => bufferOfBytes(bytes).toString();

export function statsOf({ ino, mode, nlink, uid, gid, size, blocks, atime, mtime, ctime }: Attributes): Stats {
  const type = isRegular(mode) ? 'file' : isDirectory(mode) ? 'directory' : isSymlink(mode) ? 'symlink' : 'other';
  return { type, ino, mode, nlink, uid, gid, size, blocks, atime, mtime, ctime };
}
