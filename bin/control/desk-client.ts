// For a user who cannot reach the control socket. fs/fuse/kernel/desk.ts has the other half.
import { randomUUID } from 'node:crypto';
import { requestXattrPrefix } from '../../fs/base/types.js';
import { DozeError } from '../../layout/base/errors.js';
import { addon, explain } from '../../native/addon.js';
import { encodeMessage, type Reply, type Request, type Results } from './messages.js';

const maxXattrBytes = 65_536;

export function askThroughMount<R extends Request>(directory: string, request: R): Results[R['command']] {
  const [name, answer] = [requestXattrPrefix + randomUUID(), Buffer.alloc(maxXattrBytes)];
  const left = addon.setXattr(directory, name, Buffer.from(encodeMessage(request)));
  const length = left < 0 ? left : addon.getXattr(directory, name, answer);
  if (length < 0)
    throw new DozeError(explain(length).code, `the pool's daemon cannot be asked: ${explain(length).reason}`);
  const reply = JSON.parse(answer.toString('utf8', 0, length)) as Reply;
  if ('error' in reply) throw new DozeError('EIO', reply.error);
  return (reply as { result: unknown }).result as Results[R['command']];
}
