// Finds dozefs mounts in the kernel's mount table. A mountpoint is found without touching it, since it may be dead.
import { readFileSync } from 'node:fs';
import { readlink, realpath } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { DozeError } from '../../layout/base/errors.js';

export interface Mount {
  mountpoint: string;
  /** "major:minor". */
  device: string;
  ownerUid: number;
  isDozefs: boolean;
  /** Those of this mount, then those of its filesystem. `ro` is among them only if the filesystem is read-only. */
  words: string[];
}

const maxSymlinks = 40;

/** Later mounts come later, so the last at a path is the one on top. */
export function parseMountTable(mountinfo: string): Mount[] {
  const unescape = (field: string): string =>
    field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
  return mountinfo
    .split('\n')
    .filter(Boolean)
    .map((line) => {
      const fields = line.split(' ');
      const [type, , options] = fields.slice(fields.indexOf('-') + 1);
      return {
        mountpoint: unescape(fields[4]),
        device: fields[2],
        ownerUid: Number(/(?:^|,)user_id=(\d+)/.exec(options)?.[1] ?? 0),
        isDozefs: /^fuse(blk)?\.dozefs$/.test(type),
        words: [...fields[5].split(',').slice(1), ...options.split(',')],
      };
    });
}

export const mountTable = (): Mount[] => parseMountTable(readFileSync('/proc/self/mountinfo', 'utf8'));

export const isWithin = (path: string, folder: string): boolean =>
  path === folder || path.startsWith(folder.endsWith('/') ? folder : `${folder}/`);

/** Like realpath, but it stops at a mountpoint, and the last name need not exist. */
export async function canonicalPath(typed: string): Promise<string> {
  const mountpoints = new Set(mountTable().map((mount) => mount.mountpoint));
  let path = resolve(typed);
  for (let links = 0; links < maxSymlinks && !mountpoints.has(path); links++) {
    path = join(await realpath(dirname(path)).catch(() => dirname(path)), basename(path));
    const target = mountpoints.has(path) ? undefined : await readlink(path).catch(() => undefined);
    if (target === undefined) break;
    path = resolve(dirname(path), target);
  }
  return path;
}

/** The dozefs mount, if any, that a canonical path lies on. */
export function mountUnder(path: string): Mount | undefined {
  const above = mountTable().filter((mount) => isWithin(path, mount.mountpoint));
  const nearest = above.sort((a, b) => a.mountpoint.length - b.mountpoint.length).at(-1);
  return nearest?.isDozefs ? nearest : undefined;
}

export function mountAt(path: string): Mount | undefined {
  const mount = mountUnder(path);
  return mount?.mountpoint === path ? mount : undefined;
}

/** The mount that `typed` names or lies on. */
export async function findMount(typed: string): Promise<Mount> {
  const mount = mountUnder(await canonicalPath(typed));
  if (!mount) throw new DozeError('EINVAL', `no dozefs pool is mounted at ${typed}`);
  return mount;
}

/** By `st_dev`, as glibc packs it. */
export const deviceOf = (dev: bigint): string =>
  `${(dev >> 8n) & 0xfffn}:${(dev & 0xffn) | ((dev >> 12n) & 0xffffff00n)}`;

export const mountOnDevice = (dev: bigint): Mount | undefined =>
  mountTable().find((mount) => mount.isDozefs && mount.device === deviceOf(dev));

/** Each pool once, however often it is bound elsewhere. */
export const mountedPools = (): Mount[] =>
  mountTable().filter((mount, at, all) => mount.isDozefs && all.findIndex((it) => it.device === mount.device) === at);
