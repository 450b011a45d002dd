#!/usr/bin/env node
// The helper that mount(8) runs for `-t dozefs`: mount.dozefs SOURCE MOUNTPOINT [-sfnv] [-o OPTIONS] [-t TYPE]
import { existsSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { DozeError, messageOf } from '../layout/base/errors.js';
import { remount, startDaemon } from './commands/mount.js';
import { hasTag, identifyPath, isTag } from './commands/scan.js';
import { ask } from './control/client.js';
import { parseMountOptions } from './mounts/mount-options.js';
import { canonicalPath, mountAt } from './mounts/mount-table.js';
import { complain } from './text/text.js';

/** What mount(8) itself exits with when a mount fails. */
const mountFailure = 32;

/** fstab has one field for the source, so disks are joined by colons. Names in /dev/disk/by-path hold colons too. */
async function sourcesOf(source: string): Promise<string[]> {
  if (isTag(source)) return [source];
  if (!existsSync(source)) return source.split(source.includes(':/') ? /:(?=\/)/ : ':');
  // mount(8) has turned UUID= or LABEL= into whichever member udev's link points at.
  const member = statSync(source).isBlockDevice() ? await identifyPath(source) : undefined;
  return [member && !member.usurper ? `UUID=${member.uuid}` : source];
}

/** `mount -a` cannot tell that a line is mounted already, since the mount table shows another source. */
async function isMountedAlready(sources: string[], target: string): Promise<boolean> {
  const mount = mountAt(await canonicalPath(target));
  const pool = mount && (await ask(mount, { command: 'status' }).catch(() => undefined));
  if (!pool) return false;
  const paths = pool.disks.map((disk) => disk.path);
  return sources.every((source) => (isTag(source) ? hasTag(pool, source) : paths.includes(resolve(source))));
}

try {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      options: { short: 'o', type: 'string', multiple: true },
      sloppy: { short: 's', type: 'boolean' },
      fake: { short: 'f', type: 'boolean' },
      'no-mtab': { short: 'n', type: 'boolean' },
      verbose: { short: 'v', type: 'boolean' },
      types: { short: 't', type: 'string' },
    },
  });
  const [source, mountpoint] = positionals;
  if (positionals.length !== 2)
    throw new DozeError('EINVAL', 'the usage is: mount -t dozefs [-o OPTION,...] @LABEL|DISK[:DISK...] MOUNTPOINT');
  const settings = parseMountOptions(values.options ?? [], values.sloppy);
  const sources = settings.remount ? [] : await sourcesOf(source);
  if (settings.remount) {
    if (!values.fake) await remount(mountpoint, values.options ?? []);
  } else if (!values.fake && !(await isMountedAlready(sources, mountpoint))) {
    if ((await startDaemon(sources, mountpoint, settings, false)) !== 0) process.exitCode = mountFailure;
  }
} catch (error) {
  complain(messageOf(error));
  process.exitCode = mountFailure;
}
