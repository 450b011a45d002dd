// Reading, writing and shaping the data of regular files. No data ever lies past a file's size.
import { attempt, Wait, type MaybePromise } from '../../journal/api/attempt.js';
import { maxTransferBytes, type HoleListener, type Need } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import { maxFileBytes } from '../base/limits.js';
import { isDirectory, isRegular } from '../base/modes.js';
import {
  FALLOC_FL_KEEP_SIZE,
  FALLOC_FL_PUNCH_HOLE,
  FALLOC_FL_ZERO_RANGE,
  type Ino,
  type Requester,
  type WriteOptions,
} from '../base/types.js';
import { anyLock, refuseLocked } from '../records/file-flags.js';
import { Flag, type Inode } from '../records/inode.js';
import type { OpenFile } from '../state/handles.js';
import type { Inodes } from '../state/inode-store.js';
import { mappingGraceBytes } from '../state/quotas.js';
import type { Transaction } from '../state/transaction.js';
import { dropPrivileges, dropUnseen, growthFor, killsSetId, withoutSetId } from './privileges.js';

export const tooLarge = (): DozeError => new DozeError('EFBIG', `a file may have ${maxFileBytes} bytes at most`);

export function checkOffset(offset: number): void {
  if (!Number.isInteger(offset) || offset < 0) throw new DozeError('EINVAL', `${offset} is not a position in a file`);
}

export function requireRegular(inode: Inode): Inode {
  if (isRegular(inode.mode)) return inode;
  throw isDirectory(inode.mode)
    ? new DozeError('EISDIR', 'is a directory')
    : new DozeError('EINVAL', 'not a regular file');
}

const prefixOf = (buffer: Buffer, count: number): Buffer =>
  count < buffer.length ? buffer.subarray(0, count) : buffer;

export function readData(
  inodes: Inodes,
  inode: Inode,
  offset: number,
  into: Buffer,
  forCache: boolean,
): MaybePromise<number> {
  checkOffset(offset);
  const count = Math.min(into.length, maxTransferBytes, inodes.sizeOf(requireRegular(inode)) - offset);
  if (count <= 0) return 0;
  const onHole: HoleListener | undefined = forCache
    ? (from, to) => inodes.cachedHoles.cached(inode.ino, from, to)
    : undefined;
  const source = inodes.overlays.has(inode.ino) ? inodes.overlays : inodes.shown;
  return source.read(inode.ino, offset, prefixOf(into, count), onHole)?.then(() => count) ?? count;
}

export function writeData(
  inodes: Inodes,
  file: OpenFile,
  where: number | 'append',
  data: Buffer,
  { killSuidGid = false, fromMapping = false, requester }: WriteOptions = {},
): number {
  const { disk } = inodes;
  if (!file.writable) throw new DozeError('EBADF', 'the file is not open for writing');
  inodes.requireWritable();
  const inode = requireRegular(inodes.load(inodes.shown, file.ino));
  inodes.overlays.requireFolded(file.ino);
  const offset = where === 'append' ? inodes.sizeOf(inode) : where;
  checkOffset(offset);
  // A store to a mapping may have come before the lock.
  if (!fromMapping) refuseLocked(inode, Flag.immutable);
  if (file.appendOnly && offset < inodes.sizeOf(inode)) refuseLocked(inode, anyLock);
  if (data.length === 0) return 0;
  const count = Math.min(data.length, maxTransferBytes, maxFileBytes - offset);
  if (count <= 0) throw tooLarge();
  const addedBytes = inodes.quotas.covers(file.ino) ? admitToQuotas(inodes, inode, offset, count, fromMapping) : 0;
  if (inode.flags & Flag.capability || (killSuidGid && withoutSetId(inode, requester) !== inode.mode)) {
    // Ends before the data is taken, so no crash leaves new code with the old privileges. A rerun finds it done.
    const aru = disk.begin('shrink');
    dropUnseen(inodes, aru, inode, killSuidGid, requester);
    inodes.save(aru, inode);
    aru.end();
  }
  const oDur = file.oDur || (inode.flags & Flag.oDur) !== 0;
  disk.write(file.ino, offset, prefixOf(data, count), oDur, fromMapping ? 'reserve' : growthFor(requester));
  if (addedBytes > 0) inodes.quotas.promise(inodes.quotas.over(inode), addedBytes);
  const keepsTime = inodes.keptTimes.outlasts(file.ino, offset, offset + count, fromMapping);
  inodes.dataBuffered(file.ino, keepsTime ? inode.mtime : undefined);
  inodes.cachedHoles.settled(file.ino, offset, offset + count);
  return count;
}

/** Returns how much a write may add. One that only overwrites is let in whatever is left. May wait. */
function admitToQuotas(
  { quotas, disk }: Inodes,
  inode: Inode,
  offset: number,
  count: number,
  fromMapping = false,
): number {
  const hole = offset >= inode.size ? offset : inode.storedBytes >= inode.size ? inode.size : undefined;
  const found = hole ?? disk.seek(inode.ino, offset, 'hole');
  if (found instanceof Promise) throw new Wait(found.then(() => {}));
  // Buffered data counts as data here, and has been promised already.
  const bytes = Math.max(0, offset + count - found);
  if (bytes > 0) quotas.require(quotas.over(inode), bytes, fromMapping ? bytes - mappingGraceBytes : bytes);
  return bytes;
}

/** A write that is atomic with the rest of the change. */
export function writeInTransaction(transaction: Transaction, ino: Ino, where: number | 'append', data: Buffer): void {
  transaction.inodes.overlays.requireFolded(ino);
  transaction.pushAll(ino);
  const inode = requireRegular(transaction.load(ino));
  const offset = where === 'append' ? inode.size : where;
  checkOffset(offset);
  transaction.refuseLocked(inode, offset === inode.size ? Flag.immutable : anyLock);
  if (data.length === 0) return;
  if (offset + data.length > maxFileBytes) throw tooLarge();
  if (transaction.heedsLocks && transaction.inodes.quotas.covers(ino))
    admitToQuotas(transaction.inodes, inode, offset, data.length);
  for (let at = 0; at < data.length; at += maxTransferBytes) {
    transaction.aru.write(ino, offset + at, data.subarray(at, at + maxTransferBytes));
  }
  dropPrivileges(transaction.aru, inode, false);
  transaction.inodes.selfSizing.add(transaction.aru);
  inode.size = Math.max(inode.size, offset + data.length);
  inode.mtime = transaction.now;
  transaction.save(inode);
}

/** Raises the stored size. Appended data goes first, or a crash could leave zeros in its place. */
export function growTo(transaction: Transaction, inode: Inode, size: number): void {
  if (size <= inode.size) return;
  if (transaction.inodes.sizeOf(inode) > inode.size) transaction.pushAll(inode.ino);
  inode.size = size;
}

/** Makes a hole of a range. */
export function cutData({ aru, inodes }: Transaction, ino: Ino, from: number, to: number): void {
  inodes.overlays.requireFolded(ino);
  aru.cut(ino, from, to);
  aru.onEnd(() => inodes.cachedHoles.cut(ino, from, to));
}

export const needOfAllocation = (mode: number): Need =>
  mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE) ? 'reserve' : 'shrink';

export function allocate(
  transaction: Transaction,
  ino: Ino,
  mode: number,
  offset: number,
  length: number,
  requester?: Requester,
): void {
  const keepSize = (mode & FALLOC_FL_KEEP_SIZE) !== 0;
  const action = mode & ~FALLOC_FL_KEEP_SIZE;
  if (action !== 0 && action !== FALLOC_FL_ZERO_RANGE && !(action === FALLOC_FL_PUNCH_HOLE && keepSize)) {
    throw new DozeError('ENOTSUP', `fallocate does not support mode ${mode}`);
  }
  checkOffset(offset);
  checkOffset(length - 1);
  const inode = transaction.refuseLocked(
    requireRegular(transaction.load(ino)),
    action === 0 ? Flag.immutable : anyLock,
  );
  const size = transaction.inodes.sizeOf(inode);
  const end = offset + length;
  if (action !== FALLOC_FL_PUNCH_HOLE) {
    if (end > maxFileBytes) throw tooLarge();
    checkRoom(transaction.inodes, inode, length, Math.min(end, size) - offset);
  }
  const zeroes = action !== 0 && offset < size;
  const grows = !keepSize && end > size;
  if (zeroes) {
    // The size that buffered data implies has to outlast a cut that takes that data away.
    if (end > inode.size) growTo(transaction, inode, size);
    cutData(transaction, ino, offset, Math.min(end, size));
  }
  if (grows) growTo(transaction, inode, end);
  if (zeroes || grows) inode.mtime = transaction.now;
  dropUnseen(transaction.inodes, transaction.aru, inode, killsSetId(inode, requester), requester);
  transaction.save(inode);
}

/** Refuses a range whose holes cannot fit, even if all the file's data lies within it. */
function checkRoom(inodes: Inodes, inode: Inode, length: number, withinSize: number): void {
  const { disk } = inodes;
  const dataBytes = inode.storedBytes + (disk.buffered(inode.ino)?.bytes ?? 0);
  const holeBytes = length - Math.max(0, Math.min(withinSize, dataBytes));
  if (holeBytes > disk.space().freeBytes) throw new DozeError('ENOSPC', `the pool has no room for ${holeBytes} bytes`);
  if (holeBytes > 0) inodes.quotas.require(inodes.quotas.over(inode), holeBytes);
}

export async function seek(inodes: Inodes, ino: Ino, offset: number, what: 'data' | 'hole'): Promise<number> {
  const sizeNow = (): MaybePromise<number> =>
    attempt(() => inodes.sizeOf(requireRegular(inodes.load(inodes.shown, ino))));
  if (offset >= 0 && offset < (await sizeNow())) {
    if (inodes.overlays.has(ino)) return what === 'data' ? offset : sizeNow();
    const found = await inodes.cachedHoles.seek(ino, offset, what, (from, kind) => inodes.shown.seek(ino, from, kind));
    const size = await sizeNow();
    if (what === 'hole' ? offset < size : found < size) return Math.min(found, size);
  }
  throw new DozeError('ENXIO', `the file has no ${what} from ${offset} on`);
}
