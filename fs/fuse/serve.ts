// Mounts a FileSystem through one of the two drivers.
import { resolve } from 'node:path';
import type { FileSystem } from '../filesystem.js';
import { serveFuseNative } from './fuse-native/driver.js';
import { serveKernel } from './kernel/driver.js';
import { checkMountable, unmountPath } from './mounting.js';
import type { ServeOptions, Session } from './session.js';

export type { ServeOptions, Session };

/** Resolves once the mount is usable. This process must then make no blocking call on it. */
export async function serve(fs: FileSystem, mountpoint: string, options: ServeOptions): Promise<Session> {
  const path = resolve(mountpoint);
  await checkMountable(path, options);
  const { ended } = await (options.driver === 'kernel' ? serveKernel : serveFuseNative)(fs, path, options);

  // Once this mount has left the path, whatever is mounted there belongs to someone else.
  let gone = false;
  void ended.then(() => (gone = true));
  return {
    ended,
    async unmount(lazy = false) {
      if (gone) return;
      await unmountPath(path, { lazy });
      gone = true;
    },
  };
}
