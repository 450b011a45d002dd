// copy_file_range(2) by sharing the data, which reads none of it and takes no space.
import { MaybePromise } from '../../journal/api/attempt.js';
import { DozeError } from '../../layout/base/errors.js';
import { nextTurn } from '../../layout/base/host.js';
import { maxFileBytes } from '../base/limits.js';
import { Ino } from '../base/types.js';
import { OpenFile } from '../state/handles.js';
import { Inodes } from '../state/inode-store.js';
import { Transaction } from '../state/transaction.js';
import { RangeCopy } from './copy-range.js';
import { checkOffset, requireRegular, tooLarge } from './file-data.js';
import { dropUnseen, killsSetId } from './privileges.js';

/** The reply has 32 bits, and callers can be interrupted between two calls. */
const maxCloneBytes = 1 << 30;

/** Shares some of the range, and returns how much: none at the source's end. */
export function cloneSome(transaction: Transaction, source: Ino, target: OpenFile, copy: RangeCopy): number {
  const { aru, inodes } = transaction;
  const { from, to, requester } = copy;
  if (!target.writable) throw new DozeError('EBADF', 'the file is not open for writing');
  for (const offset of [from, to]) checkOffset(offset);
  for (const ino of [source, target.ino]) inodes.overlays.requireFolded(ino);
  if (inodes.shown.isLive(source)) transaction.pushOnce(source);
  transaction.pushAll(target.ino);

  const { size } = requireRegular(inodes.load(inodes.shown, source));
  const before = transaction.refuseLocked(requireRegular(transaction.load(target.ino)));
  const wanted = Math.min(copy.length, maxCloneBytes, size - from);
  if (wanted <= 0) return 0;
  if (to + wanted > maxFileBytes) throw tooLarge();
  if (source === target.ino && from < to + wanted && to < from + wanted)
    throw new DozeError('EINVAL', 'the ranges overlap');

  const count = aru.clone(inodes.shown.stateOf(source), from, target.ino, to, wanted);
  const inode = transaction.load(target.ino);
  if (inode.storedBytes > before.storedBytes)
    inodes.quotas.require(inodes.quotas.over(inode), inode.storedBytes - before.storedBytes);
  dropUnseen(inodes, aru, inode, killsSetId(inode, requester), requester);
  inode.mtime = transaction.now;
  transaction.save(inode);
  aru.onEnd(() => (inodes.cachedHoles.cut(target.ino, to, to + count), inodes.keptTimes.release(target.ino)));
  return count;
}

/** `step` runs `cloneSome`. An error after some progress is left for the next call to meet. */
export async function cloneRange(
  { clock }: Inodes,
  copy: RangeCopy,
  step: (rest: RangeCopy) => MaybePromise<number>,
): Promise<number> {
  const length = Math.min(copy.length, maxCloneBytes);
  let done = 0;
  try {
    for (let count = 1, steps = 0; count > 0 && done < length; done += count) {
      if (steps++ > 1) await nextTurn(clock);
      count = await step({ ...copy, from: copy.from + done, to: copy.to + done, length: length - done });
    }
  } catch (error) {
    if (done === 0 || !(error instanceof DozeError)) throw error;
  }
  return done;
}
