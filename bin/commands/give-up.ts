// Gives up the files that `disk remove --force` cannot save.
import { link, mkdir, unlink } from 'node:fs/promises';
import { dirname } from 'node:path';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { Mount } from '../mounts/mount-table.js';
import { say, textOfName } from '../text/text.js';
import { filesOf } from './file-lists.js';

/**
 * What cannot be read is about to become holes, so no such file may stay where it could pass for whole. This goes through
 * the mount, which keeps the kernel's caches right.
 */
export async function giveUpFiles(mount: Mount, links: number[]): Promise<void> {
  const root = Buffer.from(`${mount.mountpoint}/`).toString('latin1');
  const inPool = (name: Bytes): Buffer => Buffer.from(root + name, 'latin1');
  const folder = `lost+found/removed-${new Date().toISOString().replace(/:|\.\d+/g, '')}`;
  for await (const file of filesOf(mount, { command: 'damaged' })) {
    if (!file.links.some((number) => links.includes(number))) continue;
    for (const name of file.names) {
      const rest = `${folder}/${name}`;
      try {
        if (!file.whollyLost) {
          await mkdir(inPool(dirname(rest)), { recursive: true, mode: 0o700 });
          await link(inPool(name), inPool(rest));
        }
        await unlink(inPool(name));
      } catch (error) {
        throw new DozeError(
          'EIO',
          `${textOfName(name)} cannot be given up (${messageOf(error)}); delete it, and try again`,
        );
      }
      say(`lost: ${textOfName(name)}${file.whollyLost ? '' : `; what is left of it is in ${folder}`}`);
    }
  }
}
