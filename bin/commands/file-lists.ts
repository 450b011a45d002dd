// `dozefs damaged` and `dozefs disk files`: names from the pool's root, as rsync and xargs take them.
import { once } from 'node:events';
import { resolve } from 'node:path';
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { ask } from '../control/client.js';
import type { NamedFile, Results } from '../control/messages.js';
import { findMount, type Mount } from '../mounts/mount-table.js';
import { complain, counted, say, textOfName } from '../text/text.js';
import { checkListed, isNameOf } from './listed-files.js';
import { withProgress } from './progress.js';

type Query = { command: 'damaged' } | { command: 'files'; path: string };

interface ListFlags {
  null?: boolean;
  snapshots?: boolean;
  check?: boolean;
}

export async function* filesOf<Q extends Query>(
  mount: Mount,
  query: Q,
): AsyncGenerator<Results[Q['command']]['files'][number]> {
  for (let first: number | null = 1; first !== null;) {
    const request: Query & { first: number } = { ...(query as Query), first };
    const page: Results[Query['command']] = await withProgress((progress) => ask(mount, request, { progress }));
    yield* page.files;
    first = page.next;
  }
}

async function list(files: AsyncGenerator<NamedFile>, flags: ListFlags): Promise<number> {
  let [unlistable, unnamed, past] = [0, 0, 0];
  for await (const { names, pastNames = [], isUnnamed } of files) {
    if (isUnnamed) unnamed++;
    past += pastNames.length;
    for (const name of flags.snapshots ? pastNames : names) {
      // rsync takes such a line for a comment, and others take it for a flag.
      const safe = /^[#;-]/.test(name) ? `./${name}` : name;
      if (!flags.null && process.stdout.isTTY) say(textOfName(safe));
      else if (!flags.null && /[\n\r]/.test(name)) unlistable++;
      else if (!process.stdout.write(Buffer.from(safe + (flags.null ? '\0' : '\n'), 'latin1')))
        await once(process.stdout, 'drain');
    }
  }
  // They are apart, since nothing can be restored to them.
  if (past > 0 && !flags.snapshots) complain(`and ${counted(past, 'file')} in snapshots, which --snapshots lists`);
  if (unlistable > 0) complain(`left out ${counted(unlistable, 'name')} with a line break; -0 lists all`);
  if (unnamed > 0)
    complain(
      `left out ${counted(unnamed, 'file')} without a path, as in an unfinished rollback, a damaged index or under another mount`,
    );
  return unlistable + unnamed > 0 ? 1 : 0;
}

/** Parity, a cache or a half-filled disk may have a file whose own disk is gone. */
async function* unreadable(mount: Mount, files: AsyncGenerator<NamedFile>): AsyncGenerator<NamedFile> {
  for await (const file of files) {
    const names: Bytes[] = [];
    const isDamaged = file.names.length > 0 && !(await checkListed(mount, file)).isWhole;
    let isUnnamed = file.isUnnamed;
    for (const name of isDamaged ? file.names : []) {
      try {
        if (await isNameOf(mount, name, file)) names.push(name);
      } catch (error) {
        // A name that cannot be looked up may still be restored, but not one that leads to another filesystem.
        if (error instanceof DozeError) isUnnamed = true;
        else names.push(name);
      }
    }
    yield { ...file, names, isUnnamed };
  }
}

export async function damaged(mountpoint: string, flags: ListFlags): Promise<number> {
  const mount = await findMount(mountpoint);
  const files = filesOf(mount, { command: 'damaged' });
  return list(flags.check && !flags.snapshots ? unreadable(mount, files) : files, flags);
}

export const filesOnDisk = async (mountpoint: string, disk: string, flags: ListFlags): Promise<number> =>
  list(filesOf(await findMount(mountpoint), { command: 'files', path: resolve(disk) }), flags);
