// The `kernel` driver: mounts, answers INIT, and leaves the connection serving the FileSystem.
import { maxTransferBytes } from '../../../journal/api/logical-disk.js';
import { DozeError } from '../../../layout/base/errors.js';
import type { FileSystem } from '../../filesystem.js';
import { mountPath, removeOwnLoop, unmountPath, widenReadAhead } from '../mounting.js';
import type { ServeOptions, Session } from '../session.js';
import { Connection } from './connection.js';
import { Desk } from './desk.js';
import { KernelCache } from './kernel-cache.js';
import { negotiate } from './negotiation.js';
import type { Operation } from './operation.js';
import { operationsOf } from './operations.js';
import { Opcode } from './protocol.js';
import { encodeInit, type Agreement } from './replies.js';
import { decodeInit } from './requests.js';

/** The kernel holds back every other request until INIT has been answered. */
function initialize(connection: Connection, fs: FileSystem, mountpoint: string, desk: Desk): Promise<void> {
  return new Promise((resolve, reject) => {
    const init: Operation<Agreement> = {
      run(m) {
        try {
          return negotiate(decodeInit(m));
        } catch (error) {
          reject(error);
          throw error;
        }
      },
      encode: encodeInit,
      settle(agreed, taken) {
        const cache = new KernelCache(connection);
        fs.cachedBy(cache);
        connection.operations = operationsOf(fs, agreed, cache, desk);
        if (taken) resolve();
        else reject(new DozeError('EPROTO', `the kernel refused to start ${mountpoint}`));
      },
    };
    connection.operations[Opcode.INIT] = init;
    void connection.ended.then(() => reject(new DozeError('ENODEV', `${mountpoint} was unmounted as it started`)));
  });
}

export async function serveKernel(
  fs: FileSystem,
  mountpoint: string,
  options: ServeOptions,
): Promise<Pick<Session, 'ended'>> {
  const connection = new Connection(
    await mountPath(mountpoint, options, maxTransferBytes),
    options.warn,
    options.requesters,
  );
  try {
    await initialize(connection, fs, mountpoint, new Desk(options.onRequest));
  } catch (error) {
    // The cause matters more than a failure to tidy up.
    await unmountPath(mountpoint, { lazy: true }).catch(() => undefined);
    throw error;
  }
  await widenReadAhead(mountpoint, maxTransferBytes);
  return { ended: connection.ended.then(() => removeOwnLoop(options)) };
}
