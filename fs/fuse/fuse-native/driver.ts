// The `fuse-native` driver: libfuse 2 on threads of its own, calling back with paths. It serves one user.
import { readdirSync, readlinkSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import { DozeError } from '../../../layout/base/errors.js';
import type { FileSystem } from '../../filesystem.js';
import type { PageCache } from '../../state/cached-holes.js';
import { errnoOf } from '../failure.js';
import { fuseDevice, isRoot, libfuseOptions } from '../mounting.js';
import type { ServeOptions, Session } from '../session.js';
import { prepareMount, type Callbacks, type Done } from './library.js';
import { pathOperationsOf, type PathOperations } from './operations.js';

/** The package cuts a longer path short, and would mount on whatever that names. */
const maxMountpointBytes = 1023;
const endCheckMs = 100;
const descriptors = '/proc/self/fd';

// libfuse shows the kernel each hard link as a file of its own, so cached attributes would go stale.
// `hard_remove` is left out: under it, a file that is unlinked while open can no longer be read or written.
const extraOptions = ['big_writes', 'use_ino', 'attr_timeout=0'];

/** libfuse caches no attributes here and passes on no seeks, so neither call is missed. */
const unreachableCache: PageCache = {
  attributesChanged() {},
  inodeChanged: async () => {},
  nameChanged: async () => {},
  peek: async () => Buffer.alloc(0),
};

function callbacksOf(operations: PathOperations, warn: ServeOptions['warn']): Callbacks {
  const callbacks: Callbacks = {};
  for (const [name, operation] of Object.entries(operations)) {
    callbacks[name] = (...args) => {
      const done = args.pop() as unknown as Done;
      operation(...args).then(
        (outcome) => (Array.isArray(outcome) ? done(0, ...outcome) : done(outcome ?? 0)),
        (error: unknown) => done(-errnoOf(error, name, warn)),
      );
    };
  }
  return callbacks;
}

function isFuseDescriptor(fd: string): boolean {
  try {
    return readlinkSync(`${descriptors}/${fd}`) === fuseDevice;
  } catch {
    return false;
  }
}

const fuseDescriptors = (): string[] => readdirSync(descriptors).filter(isFuseDescriptor);

export async function serveFuseNative(
  fs: FileSystem,
  mountpoint: string,
  options: ServeOptions,
): Promise<Pick<Session, 'ended'>> {
  if (Buffer.byteLength(mountpoint) > maxMountpointBytes) {
    throw new DozeError('ENAMETOOLONG', `${mountpoint} is too long for driver=fuse-native; use driver=kernel`);
  }
  // fusermount3 always allows a mountpoint that is not empty, and some versions refuse to be told so.
  const mountOptions = [...libfuseOptions(options), ...extraOptions, ...(isRoot() ? ['nonempty'] : [])];
  const library = prepareMount(mountpoint, callbacksOf(pathOperationsOf(fs), options.warn), mountOptions);
  fs.cachedBy(unreachableCache);
  const before = fuseDescriptors();
  await library.mount();

  // The package does not report an unmount. libfuse closes its descriptor then, after its last call has returned.
  const ours = fuseDescriptors().filter((fd) => !before.includes(fd));
  async function untilEnded(): Promise<void> {
    while (ours.some(isFuseDescriptor)) await pause(endCheckMs);
    library.release();
  }
  return { ended: untilEnded() };
}
