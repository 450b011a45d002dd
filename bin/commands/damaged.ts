// `dozefs damaged`, and the giving up of those files for `disk remove --force`.
import { link, mkdir, unlink } from 'node:fs/promises';
import { once } from 'node:events';
import { dirname } from 'node:path';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { ask } from '../control/client.js';
import type { DamagedFile, DamagedPage } from '../control/messages.js';
import { findMount, type Mount } from '../mounts/mount-table.js';
import { complain, counted, say, textOfName } from '../text/text.js';

async function* damagedFiles(mount: Mount): AsyncGenerator<DamagedFile> {
  for (let first: number | null = 1; first !== null;) {
    const page: DamagedPage = await ask(mount, { command: 'damaged', first });
    yield* page.files;
    first = page.next;
  }
}

export async function damaged(mountpoint: string, flags: { null?: boolean }): Promise<number> {
  let unlistable = 0;
  for await (const { names } of damagedFiles(await findMount(mountpoint))) {
    for (const name of names) {
      // rsync takes such a line for a comment, and others take it for a flag.
      const safe = /^[#;-]/.test(name) ? `./${name}` : name;
      if (!flags.null && process.stdout.isTTY) say(textOfName(safe));
      else if (!flags.null && /[\n\r]/.test(name)) unlistable++;
      else if (!process.stdout.write(Buffer.from(safe + (flags.null ? '\0' : '\n'), 'latin1')))
        await once(process.stdout, 'drain');
    }
  }
  if (unlistable > 0) complain(`left out ${counted(unlistable, 'name')} with a line break; -0 lists all`);
  return unlistable > 0 ? 1 : 0;
}

/**
 * What cannot be read is about to become holes, so no such file may stay where it could pass for whole. This goes through
 * the mount, which keeps the kernel's caches right.
 */
export async function giveUpFiles(mount: Mount, links: number[]): Promise<void> {
  const root = Buffer.from(`${mount.mountpoint}/`).toString('latin1');
  const inPool = (name: Bytes): Buffer => Buffer.from(root + name, 'latin1');
  const folder = `lost+found/removed-${new Date().toISOString().replace(/:|\.\d+/g, '')}`;
  for await (const file of damagedFiles(mount)) {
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
