// `dozefs umount`, and the clearing of a mount whose daemon has died.
import { statfs } from 'node:fs/promises';
import { setTimeout as pause } from 'node:timers/promises';
import { unmountPath } from '../../fs/fuse/mounting.js';
import { DozeError } from '../../layout/base/errors.js';
import { ask, DaemonGone } from '../control/client.js';
import { closingSteps } from '../control/messages.js';
import { canonicalPath, mountAt, mountTable, mountUnder, type Mount } from '../mounts/mount-table.js';

const answerLimitMs = 10_000;
/** After the unmount, a last read-ahead may still be waiting for a disk to spin up. */
const letGoLimitMs = 20_000;
const bindMountLimitMs = 2000;

/** The daemon is asked first, because a question to the mount would hang if it were merely stopped. */
export async function clearIfDead(mount: Mount): Promise<boolean> {
  const silence = await ask(mount, { command: 'status' }, { limitMs: answerLimitMs }).catch((error: unknown) => error);
  if (!(silence instanceof DaemonGone)) return false;
  const { code } = await statfs(mount.mountpoint).then(
    () => ({ code: undefined }),
    (error: NodeJS.ErrnoException) => error,
  );
  if (code !== 'ENOTCONN' && code !== 'ECONNABORTED') return false;
  // Lazily, since a shell that sits in a dead mount has nothing to lose.
  await unmountPath(mount.mountpoint, { lazy: true });
  return true;
}

/** The daemon listens before the unmount begins, so its verdict on the last writes cannot be missed. */
async function unmountAndWait(mount: Mount): Promise<void> {
  const steps = new EventTarget();
  const reached = (step: string): Promise<unknown> => new Promise((done) => steps.addEventListener(step, done));
  const [serving, closing] = [reached(closingSteps.serving), reached(closingSteps.closing)];
  const abort = new AbortController();
  const { signal } = abort;
  const closed = ask(
    mount,
    { command: 'await-close' },
    { signal, progress: (step) => steps.dispatchEvent(new Event(step)) },
  );
  try {
    const heard = await Promise.race([serving, closed]).catch((error: unknown) => error);
    if (heard instanceof Error && !(heard instanceof DaemonGone)) throw heard;
    await unmountPath(mount.mountpoint);
    // Root cannot look into another user's mount to see that it is dead, and lands here.
    if (heard instanceof DaemonGone) return;
    const other = mountTable().find(({ device }) => device === mount.device);
    // The number may have gone to a new mount already, and then the daemon has news.
    const patienceMs = other ? bindMountLimitMs : letGoLimitMs;
    if ((await Promise.race([closing, closed, pause(patienceMs, 'held', { signal })])) === 'held') {
      const holder = other ? `it is mounted at ${other.mountpoint} too` : 'a container or another namespace has it too';
      throw new DozeError('EBUSY', `${mount.mountpoint} is unmounted, but the pool keeps its disks: ${holder}`);
    }
    await closed;
  } finally {
    abort.abort();
  }
}

export async function umount(typed: string): Promise<void> {
  const path = await canonicalPath(typed);
  const mount = mountAt(path);
  if (!mount) {
    const above = mountUnder(path);
    const hint = above ? `; it lies inside ${above.mountpoint}` : '';
    throw new DozeError('EINVAL', `no dozefs pool is mounted at ${typed}${hint}`);
  }
  if (await clearIfDead(mount)) return;
  // A failure shows again, with its cause, when the pool closes.
  await ask(mount, { command: 'sync' }).catch(() => undefined);
  await unmountAndWait(mount);
}
