// `dozefs commit`. fs/fuse/kernel/rename-groups.ts has the other half, and says how it works.
// The calls are synchronous, since the daemon knows a group by its thread.
import { isAbsolute } from 'node:path';
import { realpathSync } from 'node:fs';
import { closeSync, constants, fstatSync, lstatSync, openSync, renameSync, statSync } from 'node:fs';
import { constants as os } from 'node:os';
import { dirname, resolve } from 'node:path';
import { GroupCall } from '../../fs/base/types.js';
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { addon, explain } from '../../native/addon.js';
import { pathOfBytes, rawOperands } from '../text/raw-arguments.js';
import { textOfName } from '../text/text.js';

const reasons: Record<string, string> = {
  ENOTTY: 'it is not in a dozefs pool that is mounted with driver=kernel',
  ENOSYS: 'it is not in a dozefs pool that is mounted with driver=kernel',
  ENOTSUP: 'that needs Linux 6.2 or later, and a process that the daemon can see in /proc',
  EXDEV: 'all names must lie in one volume of one mount',
  EAGAIN: 'one of the names was replaced meanwhile',
};

function refusal(what: string, result: number): DozeError {
  const { code, reason } = explain(result);
  // After an I/O error the renames may have been made, and not be durable.
  return new DozeError(
    code,
    `cannot ${what}: ${reasons[code] ?? reason}${code === 'EIO' ? '' : '; nothing was renamed'}`,
  );
}

const errnoOf = (error: unknown): number => (error as NodeJS.ErrnoException).errno!;

/** Any directory of the mount will do, and the nearest may be one that can be written but not read. */
function openNear(path: Bytes): number {
  for (
    let folder = dirname(isAbsolute(path) ? path : resolve(realpathSync.native('.', 'latin1'), path));
    ;
    folder = dirname(folder)
  ) {
    try {
      return openSync(pathOfBytes(folder), constants.O_RDONLY | constants.O_DIRECTORY);
    } catch (error) {
      if (explain(errnoOf(error)).code !== 'EACCES' || folder === '/')
        throw refusal(`rename ${textOfName(path)}`, errnoOf(error));
    }
  }
}

export function commit(operands: string[]): void {
  const names = rawOperands(operands);
  if (names.length % 2 !== 0)
    throw new DozeError('EINVAL', `${operands.at(-1)} has no new name; give the names in pairs`);
  const pairs = Array.from({ length: names.length / 2 }, (_, nth) => names.slice(2 * nth, 2 * nth + 2));
  const fd = openNear(names[0]);
  const word = Buffer.alloc(4);
  const call = (command: number, what: string): number => {
    const result = addon.control(fd, command, word);
    if (result < 0) throw refusal(what, result);
    return word.readUInt32LE();
  };
  const describe = ([from, to]: string[]): string => `rename ${textOfName(from)} to ${textOfName(to)}`;
  // A rename on another mount would be carried out there and then.
  for (const pair of pairs) {
    const elsewhere = pair.some(
      (name) =>
        (statSync(pathOfBytes(dirname(name)), { throwIfNoEntry: false }) ?? fstatSync(fd)).dev !== fstatSync(fd).dev,
    );
    if (elsewhere) throw refusal(describe(pair), -os.errno.EXDEV);
  }
  call(GroupCall.begin, describe(pairs[0]));
  try {
    let noted = 0;
    for (const pair of pairs) {
      try {
        // It returns only for two names of one file, which rename(2) leaves alone.
        renameSync(pathOfBytes(pair[0]), pathOfBytes(pair[1]));
      } catch (error) {
        if (call(GroupCall.count, describe(pair)) === noted++) throw refusal(describe(pair), errnoOf(error));
      }
    }
    call(GroupCall.end, 'commit');
  } finally {
    addon.control(fd, GroupCall.abort, word);
    closeSync(fd);
  }
  // The kernel drops a listing that it has cached once it sees that the directory has changed.
  for (const name of names) statSync(pathOfBytes(dirname(name)), { throwIfNoEntry: false });
  for (const [, to] of pairs) tellWatchers(pathOfBytes(to));
}

/** The kernel has seen no rename, and only a call can make it raise an inotify event. This one changes nothing. */
function tellWatchers(path: Buffer | string): void {
  try {
    if (lstatSync(path).isFile())
      closeSync(openSync(path, constants.O_WRONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK));
  } catch {
    // It may not be written, or is gone already.
  }
}
