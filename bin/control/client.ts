// A command's end of the control socket.
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { createInterface } from 'node:readline';
import type { Progress } from '../../journal/api/pool-admin.js';
import { DozeError } from '../../layout/base/errors.js';
import { controlFoldersOf, ownUid, socketPath } from './folder.js';
import { encodeMessage, type Reply, type Request, type Results } from './messages.js';
import type { Mount } from '../mounts/mount-table.js';

/** No daemon took the request, or it ended before it had answered. */
export class DaemonGone extends DozeError {
  constructor({ mountpoint }: Mount) {
    super('ENOTCONN', `the daemon of ${mountpoint} is gone; mount the pool again, or clear it with dozefs umount`);
  }
}

export interface AskOptions {
  progress?: Progress;
  /** How long the daemon may stay silent. By default it may take as long as the disks do. */
  limitMs?: number;
  signal?: AbortSignal;
}

async function reach(mount: Mount): Promise<Socket> {
  if (ownUid() !== 0 && ownUid() !== mount.ownerUid) {
    throw new DozeError('EACCES', `${mount.mountpoint} was mounted by another user; only they and root can manage it`);
  }
  for (const folder of controlFoldersOf(mount.ownerUid)) {
    const socket = connect(socketPath(folder, mount.device));
    try {
      await once(socket, 'connect');
      return socket;
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException;
      if (code !== 'ENOENT' && code !== 'ECONNREFUSED' && code !== 'ECONNRESET') throw error;
    }
  }
  throw new DaemonGone(mount);
}

export async function ask<R extends Request>(
  mount: Mount,
  request: R,
  { progress, limitMs = 0, signal }: AskOptions = {},
): Promise<Results[R['command']]> {
  const socket = await reach(mount);
  const outcome = new Promise<Results[R['command']]>((resolve, reject) => {
    const gone = (): void => reject(new DaemonGone(mount));
    socket.on('error', gone).on('close', gone);
    signal?.addEventListener('abort', () => socket.destroy());
    socket.setTimeout(limitMs, () => {
      reject(new DozeError('ETIMEDOUT', `the daemon of ${mount.mountpoint} gave no answer in ${limitMs / 1000} s`));
    });
    const lines = createInterface({ input: socket }).on('error', gone);
    lines.on('line', (line) => {
      let reply: Reply;
      try {
        reply = JSON.parse(line) as Reply;
      } catch {
        return gone();
      }
      if ('progress' in reply) progress?.(...reply.progress);
      else if ('error' in reply) reject(new DozeError('EIO', reply.error));
      else resolve(reply.result as Results[R['command']]);
    });
  });
  socket.write(encodeMessage(request));
  return outcome.finally(() => socket.destroy());
}
