// Every command of dozefs. The parser, the help, the manual page and the completion all read this one table.
// A command loads its code when it runs, so that `dozefs status` does not pay for the engine.
import { minDiskBytes } from '../../layout/format/geometry.js';
import { atLeast, parseCount, parseSeconds, parseSize } from '../text/parse.js';
import type { MkfsFlags } from './mkfs.js';
import { CommandSpec, Flag } from './spec.js';
import { volumeCommands } from './volume-table.js';

const size = atLeast('4K', parseSize);
const newDiskFlags: Flag[] = [
  {
    usage: '--size <SIZE>',
    help: 'create missing image files with this size',
    parse: atLeast(`${minDiskBytes >> 20}M`, parseSize),
  },
  { usage: '--force', help: 'erase whatever the disks hold' },
];

const keyFileFlag: Flag = { usage: '--key-file <FILE>', help: 'the key is this file, and not a passphrase' };

const listFlags: Flag[] = [
  { usage: '-0, --null', help: 'end each name with a NUL, for xargs -0 and rsync --from0' },
  { usage: '--snapshots', help: 'list the files in snapshots instead, for data that only they hold' },
];

export const commands: readonly CommandSpec[] = [
  {
    name: 'mkfs',
    operands: 'DISK...',
    summary: 'make a pool of block devices or image files',
    flags: [
      ...newDiskFlags,
      { usage: '--mirror', help: 'pair each disk with its neighbour on the command line' },
      { usage: '--stripe <N>', help: 'spread each link over N disks, or N pairs', parse: atLeast('1', parseCount) },
      {
        usage: '--parity <DISK>',
        help: 'one more disk, as large as any, that protects all the others; give it twice to survive two losses',
        repeats: true,
      },
      {
        usage: '--landing <SSD>',
        help: 'an SSD that takes all writes first, so that every hard disk can sleep; give two to mirror them',
        repeats: true,
      },
      { usage: '--meta <DISK>', help: 'one more disk, an SSD, for a current copy of the index' },
      { usage: '--encrypt', help: 'seal all names and contents under a passphrase, which is asked for' },
      keyFileFlag,
      { usage: '-L, --label <NAME>', help: 'name the pool, for mounting it as @NAME' },
      { usage: '--log-size <SIZE>', help: 'the size of each log (default 10M; less on a small disk)', parse: size },
      { usage: '--group-size <SIZE>', help: 'one log in every SIZE (default 100M; more on a large disk)', parse: size },
      { usage: '--dry-run', help: 'say what the pool would hold and survive, and write nothing' },
    ],
    run: async (disks, flags: MkfsFlags) =>
      flags.dryRun
        ? (await import('./mkfs-plan.js')).planMkfs(disks, flags)
        : (await import('./mkfs.js')).mkfs(disks, flags),
  },
  {
    name: 'mount',
    operands: '[DISK...] MOUNTPOINT',
    summary: 'mount a pool, named as @LABEL or @UUID, or by its disks in any order',
    flags: [
      { usage: '-f, --foreground', help: 'stay in the foreground, and log to stderr' },
      { usage: '-o, --options <OPTION,...>', help: 'mount options', repeats: true },
    ],
    run: async (operands, flags) => (await import('./mount.js')).mount(operands.slice(0, -1), operands.at(-1)!, flags),
  },
  {
    name: 'umount',
    operands: 'MOUNTPOINT',
    summary: 'unmount, and wait until all is durable and the disks are released',
    flags: [],
    run: async ([mountpoint]) => (await import('./umount.js')).umount(mountpoint),
  },
  {
    name: 'sync',
    operands: 'MOUNTPOINT',
    summary: 'make everything written so far durable',
    flags: [],
    run: async ([mountpoint]) => (await import('./maintenance.js')).sync(mountpoint),
  },
  {
    name: 'status',
    operands: '[MOUNTPOINT]',
    summary: "show a pool's health, space and power, or list the mounted pools",
    flags: [
      { usage: '-v, --verbose', help: 'also show links, spin-ups, logs, the cleaner and sync latency' },
      { usage: '--json', help: 'print JSON' },
      { usage: '--prometheus', help: 'print Prometheus metrics', conflicts: ['json', 'watch'] },
      { usage: '--watch', help: 'refresh every second, until q is pressed' },
    ],
    run: async ([mountpoint], flags) => (await import('./status.js')).status(mountpoint, flags),
  },
  {
    name: 'dur',
    operands: 'PATH...',
    summary: 'mark files as O_DUR, or a directory for its new files',
    flags: [{ usage: '--off', help: 'remove the mark' }],
    run: async (paths, flags) => (await import('./file-commands.js')).dur(paths, flags),
  },
  {
    name: 'pin',
    operands: 'PATH...',
    summary: 'keep files and trees on the landing device, so that reading them wakes no disk',
    flags: [{ usage: '--off', help: 'remove the pin' }],
    run: async (paths, flags) => (await import('./file-commands.js')).pin(paths, flags),
  },
  {
    name: 'commit',
    operands: 'FROM TO [FROM TO]...',
    summary: 'make several renames, with their data, atomically and durably',
    flags: [],
    run: async (names) => (await import('./commit.js')).commit(names),
  },
  {
    name: 'where',
    operands: 'PATH...',
    summary: 'say which disks hold a file or a directory, and whether reading it would wake one',
    flags: [],
    run: async (paths) => (await import('./file-commands.js')).where(paths),
  },
  {
    name: 'move',
    operands: 'PATH...',
    summary: 'gather files and trees on one disk',
    flags: [{ usage: '--to <DISK>', help: 'the data disk that is to hold them' }],
    run: async (paths, flags) => (await import('./file-commands.js')).move(paths, flags),
  },
  {
    name: 'wakes',
    operands: 'MOUNTPOINT',
    summary: 'list the latest spin-ups, with their causes, processes and files',
    flags: [{ usage: '--json', help: 'print JSON' }],
    run: async ([mountpoint], flags) => (await import('./power.js')).wakes(mountpoint, flags),
  },
  {
    name: 'sleep',
    operands: 'MOUNTPOINT',
    summary: 'stop every disk that can stop, now',
    flags: [],
    run: async ([mountpoint]) => (await import('./power.js')).sleep(mountpoint),
  },
  {
    name: 'scan',
    operands: '[PATH...]',
    summary: 'list the pools on the block devices, or in the given files and directories',
    flags: [
      { usage: '--json', help: 'print JSON' },
      { usage: '--udev', help: 'print the udev properties of one disk', conflicts: ['json'] },
    ],
    run: async (places, flags) => (await import('./scan.js')).scan(places, flags),
  },
  {
    name: 'clean',
    operands: 'MOUNTPOINT',
    summary: 'empty the landing device, drain the logs and reclaim dead space now',
    flags: [{ usage: '--sort', help: 'also rewrite fragmented files in order' }],
    run: async ([mountpoint], flags) => (await import('./maintenance.js')).clean(mountpoint, flags),
  },
  {
    name: 'scrub',
    operands: '[MOUNTPOINT]',
    summary: 'verify everything, repair what has a good copy, and name damaged files',
    flags: [
      { usage: '--all', help: 'scrub every pool that you have mounted, in turn' },
      {
        usage: '--for <TIME>',
        help: 'stop after so long; the next scrub goes on from there',
        parse: atLeast('1s', parseSeconds),
      },
      {
        usage: '--if-due',
        help: 'only go on with a scrub, or begin one if the last began 30 days ago',
        conflicts: ['restart'],
      },
      { usage: '--restart', help: 'begin anew, although the last scrub is unfinished' },
    ],
    run: async ([mountpoint], flags) => (await import('./maintenance.js')).scrub(mountpoint, flags),
  },
  {
    name: 'cancel',
    operands: 'MOUNTPOINT',
    summary: 'stop the long job that is running',
    flags: [],
    run: async ([mountpoint]) => (await import('./maintenance.js')).cancel(mountpoint),
  },
  {
    name: 'damaged',
    operands: 'MOUNTPOINT',
    summary: 'list the files that cannot be read in full, for rsync --files-from',
    flags: [
      ...listFlags,
      { usage: '--check', help: 'read each file, and leave out those that have a source after all' },
    ],
    run: async ([mountpoint], flags) => (await import('./file-lists.js')).damaged(mountpoint, flags),
  },
  {
    name: 'clear',
    operands: 'MOUNTPOINT',
    summary: "set the disks' error counts to zero",
    flags: [{ usage: '--snapshots', help: 'instead, give up the damaged data that only snapshots hold' }],
    run: async ([mountpoint], flags) => (await import('./maintenance.js')).clear(mountpoint, flags),
  },
  {
    name: 'rescue',
    operands: 'DISK... [DIRECTORY]',
    summary: 'copy out whatever these disks hold, with no mount, and without writing to them',
    flags: [
      { usage: '--list', help: 'only list the files; give no DIRECTORY' },
      { usage: '--all', help: 'also what was probably deleted' },
      keyFileFlag,
    ],
    run: async (operands, flags) => (await import('./rescue.js')).rescue(operands, flags),
  },
  {
    name: 'key add',
    operands: 'MOUNTPOINT',
    summary: 'add a passphrase or a key file',
    flags: [keyFileFlag],
    run: async ([mountpoint], flags) => (await import('./keys.js')).addKey(mountpoint, flags),
  },
  {
    name: 'key remove',
    operands: 'MOUNTPOINT',
    summary: 'remove the passphrase or key file that you give',
    flags: [keyFileFlag, { usage: '--others', help: 'keep that one, and remove all others' }],
    run: async ([mountpoint], flags) => (await import('./keys.js')).removeKey(mountpoint, flags),
  },
  {
    name: 'disk add',
    operands: 'MOUNTPOINT DISK...',
    summary: "grow the pool by whole links of the pool's own shape",
    flags: [
      ...newDiskFlags,
      { usage: '--meta', help: 'add it as the meta device' },
      { usage: '--parity', help: 'add it as a first or second parity disk, and fill it', conflicts: ['meta'] },
      {
        usage: '--landing',
        help: 'add one SSD, or two that mirror each other, to take all writes first',
        conflicts: ['meta', 'parity'],
      },
    ],
    run: async ([mountpoint, ...disks], flags) => (await import('./disks.js')).addDisks(mountpoint, disks, flags),
  },
  {
    name: 'disk remove',
    operands: 'MOUNTPOINT DISK...',
    summary: "move the data off each disk's link, and take it out; 'missing' names the lost ones",
    flags: [{ usage: '--force', help: 'give up the files that cannot be read from there' }],
    run: async ([mountpoint, ...disks], flags) => (await import('./disks.js')).removeDisks(mountpoint, disks, flags),
  },
  {
    name: 'disk replace',
    operands: 'MOUNTPOINT [OLD] NEW...',
    summary: "put NEW in the place of OLD, or of a lost disk; with 'missing' for OLD, of several in one pass",
    flags: [
      ...newDiskFlags,
      { usage: '--accept-loss', help: 'let OLD go even if some of its data could not be saved' },
    ],
    run: async ([mountpoint, ...disks], flags) => (await import('./disks.js')).replaceDisk(mountpoint, disks, flags),
  },
  {
    name: 'disk attach',
    operands: 'MOUNTPOINT DISK NEW',
    summary: 'make NEW the mirror of DISK',
    flags: newDiskFlags,
    run: async ([mountpoint, disk, fresh], flags) =>
      (await import('./disks.js')).attachDisk(mountpoint, disk, fresh, flags),
  },
  {
    name: 'disk detach',
    operands: 'MOUNTPOINT DISK',
    summary: 'take DISK out of its mirror, or abandon the replacement that it came for',
    flags: [{ usage: '--accept-loss', help: 'let it go even if its partner lacks some data' }],
    run: async ([mountpoint, disk], flags) => (await import('./disks.js')).detachDisk(mountpoint, disk, flags),
  },
  {
    name: 'disk grow',
    operands: 'MOUNTPOINT DISK',
    summary: 'use the rest of a disk that has become larger',
    flags: [],
    run: async ([mountpoint, disk]) => (await import('./disks.js')).growDisk(mountpoint, disk),
  },
  {
    name: 'disk files',
    operands: 'MOUNTPOINT DISK',
    summary: 'list the files that have data on DISK',
    flags: listFlags,
    run: async ([mountpoint, disk], flags) => (await import('./file-lists.js')).filesOnDisk(mountpoint, disk, flags),
  },
  ...volumeCommands,
  {
    name: 'install',
    operands: '',
    summary: 'set up the mount helper, the udev rule, the systemd units, a scrub timer and completion',
    flags: [
      { usage: '--root <DIR>', help: 'put the files under DIR, not under /' },
      { usage: '--undo', help: 'remove them' },
    ],
    run: async (_, flags) => (await import('./install.js')).install(flags),
  },
];

/** By the first word of their commands. */
export const groups: Record<string, string> = {
  disk: 'add, remove, replace and look into the disks of a mounted pool',
  key: 'add and remove the passphrases and key files of an encrypted pool',
  volume: 'make, list and delete directories with snapshots and quotas of their own',
  snapshot: 'take, list, compare, delete and go back to snapshots',
  quota: 'limit the space of a volume, or of a user or group in it',
};

export const about = 'a log-structured filesystem that pools hard disks, syncs fast and lets idle disks sleep';

/** Without commander's angle brackets. */
export const flagUsage = (flag: Flag): string => flag.usage.replace(/[<>]/g, '');
