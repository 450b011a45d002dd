// copy_file_range(2) in a pool that cannot share data yet, without the data's two trips through the kernel.
import { attempt } from '../../journal/api/attempt.js';
import { maxTransferBytes } from '../../journal/api/logical-disk.js';
import type { Ino, Requester } from '../base/types.js';
import type { OpenFile } from '../state/handles.js';
import type { Inodes } from '../state/inode-store.js';
import { readData, writeData } from './file-data.js';
import { killsSetId } from './privileges.js';

/** Callers repeat a short copy, and can be interrupted in between. */
const maxCopyBytes = 16 * maxTransferBytes;

export interface RangeCopy {
  readonly from: number;
  readonly to: number;
  readonly length: number;
  readonly requester?: Requester;
}

/** Returns how much it copied. An error after some progress is left for the next call to meet. */
export async function copyRange(inodes: Inodes, source: Ino, target: OpenFile, copy: RangeCopy): Promise<number> {
  const { requester } = copy;
  const length = Math.min(copy.length, maxCopyBytes);
  const buffer = Buffer.allocUnsafe(Math.min(length, maxTransferBytes));
  const load = (ino: Ino) => inodes.load(inodes.shown, ino);
  let done = 0;
  try {
    while (done < length) {
      const into = buffer.subarray(0, length - done);
      const count = await attempt(() => readData(inodes, load(source), copy.from + done, into, false));
      if (count === 0) break;
      done += await attempt(() => {
        const killSuidGid = killsSetId(load(target.ino), requester);
        return writeData(inodes, target, copy.to + done, into.subarray(0, count), { killSuidGid, requester });
      });
    }
  } catch (error) {
    if (done === 0) throw error;
  }
  return done;
}
