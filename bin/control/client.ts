// A command's end of the control socket.
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import type { Readable } from 'node:stream';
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
  /** Is sent after the request. */
  input?: Readable;
  output?: (bytes: Buffer) => Promise<void> | void;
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

/** The lines of a socket, and the raw bytes that some announce. */
async function* repliesOn(socket: Socket): AsyncGenerator<Exclude<Reply, { bytes: number }> | Buffer, undefined> {
  const line: Buffer[] = [];
  let rawBytes = 0;
  for await (const chunk of socket as AsyncIterable<Buffer>) {
    for (let rest = chunk; rest.length > 0;) {
      const end = rawBytes > 0 ? rawBytes : rest.indexOf('\n') + 1;
      const part = rest.subarray(0, end || rest.length);
      rest = rest.subarray(part.length);
      if (rawBytes > 0) {
        rawBytes -= part.length;
        yield part;
      } else if (line.push(part) && end > 0) {
        const reply = JSON.parse(Buffer.concat(line.splice(0)).toString()) as Reply;
        if ('bytes' in reply) rawBytes = reply.bytes;
        else yield reply;
      }
    }
  }
}

export async function ask<R extends Request>(
  mount: Mount,
  request: R,
  { progress, limitMs = 0, signal, input, output }: AskOptions = {},
): Promise<Results[R['command']]> {
  const socket = await reach(mount);
  let failure: DozeError = new DaemonGone(mount);
  const giveUp = (error: DozeError): void => void ((failure = error), socket.destroy());
  signal?.addEventListener('abort', () => socket.destroy());
  socket.setTimeout(limitMs, () =>
    giveUp(new DozeError('ETIMEDOUT', `the daemon of ${mount.mountpoint} gave no answer in ${limitMs / 1000} s`)),
  );
  socket.on('error', () => {}).write(encodeMessage(request));
  input?.on('error', (error) => giveUp(new DozeError('EIO', `cannot read the stream: ${error.message}`))).pipe(socket);
  try {
    const replies = repliesOn(socket);
    for (;;) {
      const { value: reply } = await replies.next().catch(() => ({ value: undefined }));
      if (!reply) throw failure;
      if (Buffer.isBuffer(reply)) await output?.(reply);
      else if ('progress' in reply) progress?.(...reply.progress);
      else if ('error' in reply) throw new DozeError('EIO', reply.error);
      else return reply.result as Results[R['command']];
    }
  } finally {
    input?.destroy();
    socket.destroy();
  }
}
