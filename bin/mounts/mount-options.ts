// The options of `dozefs mount -o`. The parser, the help, the manual page and the completion all read this one table.
import { resolve } from 'node:path';
import type { MountFlags } from '../../fs/fuse/session.js';
import { journalDefaults, type JournalOptions } from '../../journal/api/options.js';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import {
  atLeast,
  oneOf,
  parseCount,
  parseDailyWindow,
  parsePercent,
  parseSeconds,
  parseSize,
  parseWatts,
  type Parser,
} from '../text/parse.js';
import { suggest } from '../text/suggest.js';
import { formatBytes } from '../text/text.js';

/** Plain data, since it crosses to the daemon as JSON. Paths are absolute. */
export interface MountSettings
  extends Partial<Omit<JournalOptions, 'flash' | 'standby' | 'ioCount' | 'readOnly' | 'key'>>, MountFlags {
  driver?: 'kernel' | 'fuse-native';
  remount?: boolean;
  warmUp?: boolean;
  allowOther?: boolean;
  flashPath?: string;
  flashBytes?: number;
  hdparm?: string;
  logPath?: string;
  searchPath?: string;
  waitSeconds?: number;
  onHealth?: string;
  keyFile?: string;
  encrypted?: boolean;
}

export interface MountOption {
  name: string;
  /** What stands after "=" in the manual; absent for a flag. */
  value?: string;
  help: string;
  /** The settings that it makes. */
  keys: string[];
  parse(text: string): MountSettings;
}

function flag(name: string, settings: MountSettings, help: string): MountOption {
  return { name, help, keys: Object.keys(settings), parse: () => settings };
}

function valued<K extends keyof MountSettings>(
  usage: string,
  key: K,
  parse: Parser<MountSettings[K]>,
  help: string,
): MountOption {
  const [name, value] = usage.split('=');
  const preset = (journalDefaults as MountSettings)[key];
  const shown =
    value === 'SIZE' && typeof preset === 'number' ? formatBytes(preset).replace(/(\.0)? (.)iB/, '$2') : preset;
  return {
    name,
    value,
    keys: [key],
    help: preset === undefined ? help : `${help} (default ${String(shown)})`,
    parse: (text) => ({ [key]: parse(text) }),
  };
}

const program = (text: string): string => (text.includes('/') ? resolve(text) : text);

// prettier-ignore
export const mountOptions: readonly MountOption[] = [
  flag('ro', { readOnly: true }, 'write nothing to the disks'),
  flag('remount', { remount: true }, 'change the flags, commit, discard and power options of a mounted pool'),
  flag('allow_other', { allowOther: true }, 'let other users in, as the modes and ACLs allow'),
  valued('reserve=SIZE', 'rootBytes', parseSize, 'under allow_other, the free space that only root may use (default 5%, and 10G at most)'),
  valued('key_file=FILE', 'keyFile', resolve, 'the key of an encrypted pool; without it, the passphrase is asked for'),
  flag('encrypted', { encrypted: true }, 'refuse a pool that is not encrypted'),
  flag('degraded', { degraded: true }, 'go on without disks that are absent or unreadable'),
  flag('accept_loss', { acceptLoss: true }, 'give up what is damaged or, with degraded, out of date, and mount writable'),
  valued('reclaim=DISK', 'reclaim', (path) => [resolve(path)], 'take a member back although another program has written on it; may be repeated'),
  flag('noatime', { noAtime: true, strictAtime: false }, 'never update access times; the default is relatime'),
  flag('strictatime', { noAtime: false, strictAtime: true }, 'update the access time at each read that reaches the daemon'),
  flag('nodiratime', { noDirAtime: true }, 'never update the access times of directories'),
  flag('sync', { sync: true }, 'make every write and change durable before it returns'),
  flag('dirsync', { dirSync: true }, 'the same for changes of names and attributes only'),
  flag('nosymfollow', { noSymFollow: true }, 'follow no symlinks'),
  flag('nogaps', { fillsGaps: 'never' }, 'write only to empty segments, however much cleaning that takes; for shingled disks'),
  flag('nodiscard', { discard: false }, 'keep free space allocated in image files and thin devices'),
  flag('nospare', { spare: false }, 'keep no spare index, so that losing the head loses the pool'),
  flag('nowarm_up', { warmUp: false }, 'mount half a second sooner, and serve the first requests more slowly'),
  flag('noexec', { noExec: true }, 'run no programs from the pool'),
  flag('suid', { suid: true }, 'honour setuid and setgid bits; root only'),
  flag('dev', { dev: true }, 'honour device files; root only'),
  valued('driver=kernel|fuse-native', 'driver', oneOf(['kernel', 'fuse-native']), 'how to reach the kernel (default kernel)'),
  valued('commit=TIME', 'commitSeconds', atLeast('10ms', parseSeconds), 'the longest that a change stays unsynced'),
  valued('cache=SIZE', 'cacheBytes', parseSize, 'RAM for the index and file data'),
  valued('flash=PATH', 'flashPath', resolve, 'a blank device or file to use as a read cache'),
  valued('flash_size=SIZE', 'flashBytes', atLeast('4M', parseSize), 'create the flash file with this size if it is missing'),
  valued('logged_write_size=SIZE', 'loggedWriteBytes', parseSize, 'the largest synced write that goes to a log'),
  valued('log_placement=near|first', 'logPlacement', oneOf(['near', 'first']), 'commit to the log nearest the arm, or fill the logs in order'),
  valued('drain_at=HH:MM-HH:MM', 'drainAt', parseDailyWindow, 'drain the logs, or empty the landing device, between these local times'),
  valued('policy=power|shift', 'policy', oneOf(['power', 'shift']), 'keep one head until it is full, or rotate it and sort what it leaves'),
  valued('shift_size=SIZE', 'shiftBytes', atLeast('1M', parseSize), 'bytes written between rotations under policy=shift'),
  valued('sort=basic|enhanced|never', 'sort', oneOf(['basic', 'enhanced', 'never']), 'sort onto the link just left or onto a third, or only on demand'),
  valued('promote=SIZE', 'promoteBytes', parseSize, 'how much of the small files read from sleepy disks may move to the head in a day'),
  valued('cleaner=head|body', 'cleaner', oneOf(['head', 'body']), 'where cleaned data goes (default body, or head on a pool of one link)'),
  valued('spare_age=TIME', 'spareAgeSeconds', parseSeconds, 'wake a disk to refresh a spare index, or to empty a landing device, after this long; 0 is never'),
  valued('idle=TIME', 'idleSeconds', parseSeconds, 'stop a body disk after this long unused; 0 is never'),
  valued('head_idle=TIME', 'headIdleSeconds', parseSeconds, 'stop the head after this long unused; 0 is never'),
  valued('max_awake=PERCENT', 'maxAwakePercent', parsePercent, 'keep at most this share of the disks spinning'),
  valued('spinups=COUNT', 'spinUpsPerDay', parseCount, 'spin-ups that each disk may be put through in a day'),
  valued('watts_on=WATTS', 'wattsOn', parseWatts, 'what a spinning disk draws, for the energy estimate'),
  valued('watts_standby=WATTS', 'wattsStandby', parseWatts, 'what a disk in standby draws'),
  valued('hdparm=PATH', 'hdparm', program, 'the program that stops disks (default hdparm, from PATH)'),
  valued('log=PATH', 'logPath', resolve, 'append the messages of the daemon to this file'),
  valued('search=DIR', 'searchPath', resolve, 'look for the disks of a named pool here, not among the block devices'),
  valued('wait=TIME', 'waitSeconds', parseSeconds, 'wait this long for disks of a named pool that have not appeared yet'),
  valued('on_health=PROGRAM', 'onHealth', resolve, 'run this when the health changes, with the health, the mountpoint and each problem'),
];

/** Each restores a default, since the last word on the line wins. */
const opposites: readonly MountOption[] = [
  flag('rw', { readOnly: false }, ''),
  flag('relatime', { noAtime: false, strictAtime: false }, ''),
  flag('nostrictatime', { strictAtime: false }, ''),
  flag('diratime', { noDirAtime: false }, ''),
  flag('async', { sync: false }, ''),
  flag('symfollow', { noSymFollow: false }, ''),
  flag('discard', { discard: true }, ''),
  flag('gaps', { fillsGaps: 'when short' }, ''),
  flag('warm_up', { warmUp: true }, ''),
  flag('spare', { spare: true }, ''),
  flag('atime', { noAtime: false }, ''),
  flag('exec', { noExec: false }, ''),
  flag('nosuid', { suid: false }, ''),
  flag('nodev', { dev: false }, ''),
];

/** Meant for mount(8) or systemd, or true of every dozefs mount. So is whatever starts with "x-". */
// prettier-ignore
const fstabOptions = [
  'defaults', 'auto', 'noauto', 'nofail', '_netdev', 'user', 'users', 'nouser', 'owner', 'group', 'comment',
  'uhelper', 'helper', 'silent', 'loud', 'iversion', 'noiversion', 'nomand', 'norelatime', 'lazytime', 'nolazytime',
  'default_permissions', 'acl', 'user_xattr', 'seclabel', 'user_id', 'group_id', 'max_read', 'blksize',
];

/** Other filesystems' options. They are no typing errors, however like one of ours they look. */
const ownersAdvice = 'each file has its own owner and mode, so use chown and chmod';
const foreignOptions = new Map([
  ...['uid', 'gid', 'umask', 'fmask', 'dmask', 'mode'].map((name) => [name, ownersAdvice] as const),
  ...[
    'noacl',
    'nouser_xattr',
    'mand',
    'bind',
    'device',
    'size',
    'flush',
    'data',
    'errors',
    'nobarrier',
    'allow_root',
  ].map((name) => [name, 'see dozefs mount --help'] as const),
]);

const allOptions = [...mountOptions, ...opposites];
const refuse = (message: string): DozeError => new DozeError('EINVAL', message);

/** A comma inside double quotes, or after a backslash, belongs to the value. */
function splitOptions(line: string): string[] {
  const items = line.match(/(?:\\,|"[^"]*"|[^,])+/g) ?? [];
  return items.map((item) => item.replace(/\\(,)|"([^"]*)"/g, '$1$2').trim()).filter(Boolean);
}

function unknown(name: string, hasValue: boolean): DozeError {
  const isOpposite = (other: string): boolean => name.startsWith('no') !== other.startsWith('no');
  const alike = allOptions.filter(({ value }) => hasValue === (value !== undefined)).map((option) => option.name);
  const meant = suggest(
    name,
    [...alike, ...(hasValue ? [] : fstabOptions)].filter((other) => !isOpposite(other)),
  );
  const advice = foreignOptions.get(name) ?? (meant ? `did you mean ${meant}?` : 'see dozefs mount --help');
  return refuse(`unknown mount option "${name}"; ${advice}`);
}

export const spellingOf = (key: string): string => allOptions.find(({ keys }) => keys.includes(key))?.name ?? key;

function parseOption(option: MountOption, text: string | undefined): MountSettings {
  const { name, value } = option;
  if (value === undefined && text !== undefined) throw refuse(`the mount option ${name} takes no value`);
  if (value !== undefined && !text) throw refuse(`the mount option ${name} needs a value: ${name}=${value}`);
  try {
    return option.parse(text ?? '');
  } catch (error) {
    throw refuse(`mount option ${name}: ${messageOf(error)}`);
  }
}

function addSettings(settings: MountSettings, more: MountSettings): void {
  Object.assign(settings, more, more.reclaim && { reclaim: [...(settings.reclaim ?? []), ...more.reclaim] });
}

/** `sloppy` skips unknown options, as `mount -s` asks. */
export function parseMountOptions(lines: readonly string[], sloppy = false): MountSettings {
  const settings: MountSettings = {};
  for (const item of lines.flatMap(splitOptions)) {
    const [name, text] = item.split(/\s*=\s*(.*)/s) as [string, string | undefined];
    const option = allOptions.find((candidate) => candidate.name === name);
    if (option) addSettings(settings, parseOption(option, text));
    else if (fstabOptions.includes(name) || /^x-/i.test(name)) continue;
    else if (!sloppy) throw unknown(name, text !== undefined);
  }
  if (settings.flashBytes !== undefined && !settings.flashPath) throw refuse('flash_size needs flash=PATH beside it');
  return settings;
}

export const usageOf = ({ name, value }: MountOption): string => (value ? `${name}=${value}` : name);
