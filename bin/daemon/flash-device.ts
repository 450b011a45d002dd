// Finds the mount its flash cache. The pool needs nothing that is on it, so whatever is wrong with it costs a warning.
import { stat } from 'node:fs/promises';
import { setTimeout as pause } from 'node:timers/promises';
import { takeDisks } from '../../layout/system/disk-paths.js';
import type { Disk } from '../../layout/disk/disk.js';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import { claimFlash } from '../../layout/cache/flash-cache.js';
import type { Host } from '../../layout/base/host.js';

/** Flash has no spin-up. This covers the wait for its last user to let go, and as long again. */
const claimLimitSeconds = 10;

const isAbsent = (path: string): Promise<boolean> =>
  stat(path).then(
    (found) => found.isFile() && found.size === 0,
    (error: NodeJS.ErrnoException) => error.code === 'ENOENT',
  );

/**
 * Calls `open` once: with the device, which it closes from then on unless it throws, or with none.
 * If it throws, a file that `sizeBytes` created is removed.
 */
export async function withFlash<T>(
  path: string,
  sizeBytes: number | undefined,
  host: Host,
  open: (flash?: Disk) => Promise<T>,
): Promise<T> {
  const silence = new DozeError('ETIMEDOUT', `${path} has not answered for ${claimLimitSeconds} s`);
  let claimed = false;
  let givenUp = false;

  async function claimAndOpen(): Promise<T> {
    if (sizeBytes === undefined && (await isAbsent(path))) {
      throw new DozeError('ENOENT', `${path} is missing or empty (flash_size=SIZE creates a file)`);
    }
    // `force` leaves it to claimFlash to judge the contents.
    return takeDisks([path], { sizeBytes, force: true }, async ([flash]) => {
      await claimFlash(flash, host);
      // An answer that comes too late only gets the device closed.
      if (givenUp) throw silence;
      claimed = true;
      return open(flash);
    });
  }

  const opening = claimAndOpen();
  const deadline = pause(claimLimitSeconds * 1000).then(() => (claimed ? opening : Promise.reject(silence)));
  try {
    return await Promise.race([opening, deadline]);
  } catch (error) {
    if (claimed) throw error;
    givenUp = true;
    host.warn(`${messageOf(error)}; going on without the flash cache`);
    return open();
  }
}
