// How each filesystem is made and mounted. None updates access times, and all keep their default durability.
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { daemonV8Flags } from '../bin/daemon/launch.js';
import type { Argv } from './children.js';
import type { MountPlan } from './mounts.js';

export interface Place {
  /** Filesystems that cannot pool disks use the first. */
  readonly devices: readonly string[];
  readonly path: string;
  readonly dozefsOptions: readonly string[];
  /** Flags of `dozefs mkfs`. Those that name a disk get the first ones. */
  readonly shape: readonly string[];
}

export interface Filesystem {
  readonly name: string;
  readonly programs: readonly string[];
  format(place: Place): Argv[];
  /** In the order of mounting. */
  mounts(place: Place): MountPlan[];
}

export const dozefsCommand = [process.execPath, fileURLToPath(new URL('../bin/dozefs.js', import.meta.url))];

export const diskFlags = ['--parity', '--meta', '--landing'];

/** Any file will do as the key of a pool that holds nothing. */
const keyFile = fileURLToPath(new URL('../../package.json', import.meta.url));

const dozefsWith = (name: string, more: string[], command = dozefsCommand, mkfs: string[] = []): Filesystem => ({
  name,
  programs: [],
  format({ devices, shape }) {
    const rest = [...devices];
    const flags = shape.flatMap((flag) => (diskFlags.includes(flag) ? [flag, rest.shift()!] : flag));
    return [[...command, 'mkfs', '--force', ...mkfs, ...flags, ...rest]];
  },
  mounts({ devices, path, dozefsOptions }) {
    const options = ['noatime', 'allow_other', ...dozefsOptions, ...more].join(',');
    return [{ path, mount: [...command, 'mount', '-f', '-o', options, ...devices, path], daemonSays: 'Mounted' }];
  },
});

export const dozefs = dozefsWith('dozefs', []);

/** `dozefs+OPTION+OPTION` has more mount options, and `dozefs@DIRECTORY` is that of another checkout, built. */
export function dozefsVariant(name: string): Filesystem | undefined {
  const [, kind, rest] = /^dozefs([+@])(.+)/.exec(name) ?? [];
  if (kind === '@') return dozefsWith(name, [], [process.execPath, join(rest, 'dist/bin/dozefs.js')]);
  return kind ? dozefsWith(name, rest.split('+')) : undefined;
}

const formatExt4 = (device: string): Argv => ['mkfs.ext4', '-qF', '-E', 'nodiscard,lazy_journal_init=1', device];

/** noinit_itable keeps the kernel from zeroing inode tables during the run. */
const mountExt4 = (device: string, path: string): MountPlan => ({
  path,
  mount: ['mount', '-t', 'ext4', '-o', 'noatime,noinit_itable', device, path],
});

export const ext4: Filesystem = {
  name: 'ext4',
  programs: ['mkfs.ext4'],
  format: ({ devices }) => [formatExt4(devices[0])],
  mounts: ({ devices, path }) => [mountExt4(devices[0], path)],
};

const mergerfsOptions = [
  'noatime,use_ino,category.create=mfs,minfreespace=16M,security_capability=false',
  'cache.files=auto-full,cache.writeback=true,cache.attr=60,cache.entry=60,cache.negative_entry=60',
].join(',');

/** Its default options turn the attribute cache off. */
const fuse2fsOptions = 'no_default_opts,use_ino,noatime,big_writes,kernel_cache,attr_timeout=60,entry_timeout=60';

export const filesystems: readonly Filesystem[] = [
  dozefs,
  dozefsWith('dozefs-fuse-native', ['driver=fuse-native']),
  dozefsWith('dozefs-encrypted', [`key_file=${keyFile}`], dozefsCommand, ['--encrypt', '--key-file', keyFile]),
  {
    name: 'floor',
    programs: [],
    format: ({ path }) => [['rm', '-f', `${path}-floor`]],
    mounts({ path }) {
      const program = fileURLToPath(new URL('floor.js', import.meta.url));
      return [
        { path, mount: [process.execPath, ...daemonV8Flags, program, `${path}-floor`, path], daemonSays: 'Mounted' },
      ];
    },
  },
  ext4,
  {
    name: 'xfs',
    programs: ['mkfs.xfs'],
    format: ({ devices }) => [['mkfs.xfs', '-qfK', devices[0]]],
    mounts: ({ devices, path }) => [{ path, mount: ['mount', '-t', 'xfs', '-o', 'noatime', devices[0], path] }],
  },
  {
    name: 'btrfs',
    programs: ['mkfs.btrfs'],
    format: ({ devices }) => [['mkfs.btrfs', '-qfK', '--data', 'single', ...devices]],
    mounts({ devices, path }) {
      const options = ['noatime', ...devices.map((device) => `device=${device}`)].join(',');
      return [{ path, mount: ['mount', '-t', 'btrfs', '-o', options, devices[0], path] }];
    },
  },
  {
    name: 'mergerfs',
    programs: ['mergerfs', 'mkfs.ext4'],
    format: ({ devices }) => devices.map(formatExt4),
    mounts({ devices, path }) {
      const branches = devices.map((_, nth) => join(`${path}-branches`, String(nth)));
      for (const branch of branches) mkdirSync(branch, { recursive: true });
      const mount = ['mergerfs', '-f', '-o', mergerfsOptions, branches.join(':'), path];
      return [...devices.map((device, nth) => mountExt4(device, branches[nth])), { path, mount, daemonSays: '' }];
    },
  },
  {
    name: 'gocryptfs',
    programs: ['gocryptfs', 'mkfs.ext4'],
    format: ({ devices }) => [formatExt4(devices[0])],
    mounts({ devices, path }) {
      const under = `${path}-sealed`;
      mkdirSync(under, { recursive: true });
      const run = `gocryptfs -q -extpass 'echo key'`;
      const script = `mkdir -p "$1/f"; [ -e "$1/f/gocryptfs.conf" ] || ${run} -init "$1/f"; exec ${run} -fg -allow_other -ko noatime "$1/f" "$2"`;
      return [mountExt4(devices[0], under), { path, mount: ['sh', '-c', script, 'sh', under, path], daemonSays: '' }];
    },
  },
  {
    name: 'fuse2fs',
    programs: ['fuse2fs', 'mkfs.ext4'],
    format: ({ devices }) => [formatExt4(devices[0])],
    mounts: ({ devices, path }) => [
      { path, mount: ['fuse2fs', devices[0], path, '-f', '-o', fuse2fsOptions], daemonSays: '' },
    ],
  },
  {
    name: 'ntfs-3g',
    programs: ['ntfs-3g', 'mkfs.ntfs'],
    format: ({ devices }) => [['mkfs.ntfs', '--quick', '--force', '--quiet', devices[0]]],
    mounts: ({ devices, path }) => [
      { path, mount: ['ntfs-3g', '-o', 'no_detach,noatime,big_writes', devices[0], path], daemonSays: '' },
    ],
  },
];
