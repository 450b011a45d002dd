// What a command and the daemon say to each other: one request, any number of progress reports, one outcome.
// Each message is a line of JSON. A request is checked field by field, and only what was checked is passed on.
import {
  ListUse,
  missingDisks,
  Wake,
  type DamagedList,
  type DiskStatus,
  type Placement,
  type PoolStatus,
  type Progress,
  type ScrubReport,
} from '../../journal/api/pool-admin.js';
import type { Keys } from '../../layout/array/keys.js';
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { Problem } from '../../layout/base/problem.js';
import { keyBytes } from '../../layout/format/cipher.js';
import { saltBytes } from '../../layout/format/keyring.js';
import { roles, type Role } from '../../layout/format/label.js';
import { Check, each, Fields, isBytesOf, isCount, isFlag, isPath, optional } from './checks.js';
import { volumeFields, VolumeRequest, VolumeResults } from './volume-messages.js';

export const maxInodes = 4096;
/** Room for the most paths, each of the greatest length, with some escapes. */
export const maxRequestBytes = 512 << 10;

/** How to treat a disk that is about to be overwritten. */
interface NewDisks {
  force: boolean;
  sizeBytes?: number;
}

export type Request = PoolCommand | VolumeRequest;

type PoolCommand =
  | { command: 'status' }
  | { command: 'sync' }
  | { command: 'wakes' }
  | { command: 'sleep' }
  | { command: 'scrub'; forSeconds?: number; restart?: boolean }
  | { command: 'await-close' }
  | { command: 'remount'; options: string }
  | { command: 'where'; ino: number; more?: number[] }
  | { command: 'files'; path: string; first: number }
  | { command: 'cancel' }
  | { command: 'move'; path: string; inos: number[] }
  | { command: 'keyring' }
  | { command: 'key-add'; salt: Bytes; stretched: Bytes }
  | { command: 'key-remove'; salts: Bytes[] }
  | { command: 'clean'; sort: boolean }
  | { command: 'damaged'; first: number }
  | { command: 'check'; ino: number }
  | { command: 'clear'; snapshots?: boolean }
  | { command: 'remove'; paths: string[]; force?: boolean; working?: string[] }
  | { command: 'detach'; path: string; acceptLoss?: boolean }
  | { command: 'grow'; path: string }
  | ({ command: 'attach'; member: string; path: string } & NewDisks)
  | ({ command: 'add'; paths: string[]; role?: Role } & NewDisks)
  | ({ command: 'replace'; old?: string; path: string; more?: string[]; acceptLoss?: boolean } & NewDisks);

/** The progress that `await-close` reports: it has been heard, and the kernel has let go. */
export const closingSteps = { serving: 'serving', closing: 'closing' };

/** What `dozefs status --json` prints. */
export interface MountStatus extends Omit<PoolStatus, 'disks'> {
  pid: number;
  mountpoint: string;
  disks: (DiskStatus & { lastWakePath: string | null })[];
}

/** A mount whose daemon gave no status: it is gone, or it is hung or another user's. */
export interface SilentMount {
  mountpoint: string;
  health: 'dead' | 'unknown';
  problems: string[];
}

/** What `dozefs wakes --json` prints of each spin-up. */
export interface WakeRecord extends Pick<Wake, 'disk' | 'cause' | 'detail'> {
  time: string;
  pid: number | null;
  process: string | null;
  path: string | null;
}

export interface ScrubResult {
  checkedBytes: number;
  repaired: number;
  damagedFiles: string[];
  damagedNodes: number;
  /** An older daemon sends none. */
  nodeProblems?: string[];
  repairedOn?: ScrubReport['repairedOn'];
  leftBytes?: ScrubReport['leftBytes'];
}

export interface NamedFile {
  /** An older daemon sends none. */
  ino?: number;
  /** From the pool's root, with no slash in front. */
  names: Bytes[];
  /** The same in the snapshots that alone hold the data. An older daemon sends none. */
  pastNames?: Bytes[];
  /** It exists, but no path leads to it now. */
  isUnnamed?: boolean;
  /** What its names begin with: nothing, or the path of its volume and a slash. */
  top?: Bytes;
}

export type DamagedFile = NamedFile & Omit<DamagedList, keyof ListUse>;

/** A removal of the missing disks is not meant for these, whatever happens to them later. */
export const workingIn = ({ disks }: Pick<PoolStatus, 'disks'>): string[] =>
  disks.flatMap(({ path, state, silent }) => (state === 'ok' && !silent ? path : []));

export interface FileCheck {
  /** All of it has just been read. */
  isWhole: boolean;
  /** Otherwise, those that have any of its data. */
  links: number[];
}

export interface Page<File> {
  files: File[];
  /** The `first` of the next request. */
  next: number | null;
}

export interface ReplaceResult {
  unsavedFiles: string[];
  /** Why the old disk is still in the pool. */
  failure: string | null;
  problem?: Problem;
  /** The new disk had taken over before this request. */
  alreadyDone: boolean;
  /** The disk that was replaced, if none was named and it is not a lost one. */
  unwritable?: string;
}

export interface Results extends VolumeResults {
  status: MountStatus;
  sync: null;
  wakes: WakeRecord[];
  sleep: null;
  scrub: ScrubResult;
  'await-close': null;
  where: Placement[];
  remount: null;
  clean: null;
  /** What cannot be read is a `failure`, which does not end the command. */
  move: { bytes: number; failure?: string };
  keyring: Keys;
  'key-add': null;
  'key-remove': null;
  damaged: Page<DamagedFile>;
  check: FileCheck;
  files: Page<NamedFile>;
  /** What the job was doing. */
  cancel: string | null;
  clear: null;
  /** Unless it is null, the links stay, since some data on them cannot be read. */
  remove: { refusal: string; links: number[]; problem?: Problem } | null;
  attach: ReplaceResult;
  detach: ReplaceResult;
  /** The bytes gained. */
  grow: number;
  add: null;
  replace: ReplaceResult;
}

/** So many raw `bytes` follow that line. */
export type Reply =
  { bytes: number } | { progress: Parameters<Progress> } | { result: Results[keyof Results] } | { error: string };

const newDisks = { force: isFlag, sizeBytes: optional(isCount) };
const fieldsOf: Fields<Request> = {
  ...volumeFields,
  status: {},
  sync: {},
  wakes: {},
  sleep: {},
  scrub: { forSeconds: optional(isCount), restart: optional(isFlag) },
  'await-close': {},
  remount: { options: (value) => typeof value === 'string' },
  where: { ino: isCount, more: optional(each(isCount, maxInodes)) },
  files: { path: isPath, first: isCount },
  cancel: {},
  move: { path: isPath, inos: each(isCount, maxInodes) },
  keyring: {},
  'key-add': { salt: isBytesOf(saltBytes), stretched: isBytesOf(keyBytes) },
  'key-remove': { salts: each(isBytesOf(saltBytes)) },
  clean: { sort: isFlag },
  damaged: { first: isCount },
  check: { ino: isCount },
  clear: { snapshots: optional(isFlag) },
  remove: {
    paths: each((value) => value === missingDisks || isPath(value)),
    force: optional(isFlag),
    working: optional(each(isPath)),
  },
  attach: { member: isPath, path: isPath, ...newDisks },
  detach: { path: isPath, acceptLoss: optional(isFlag) },
  grow: { path: isPath },
  add: { paths: each(isPath), role: optional((value) => roles.some((role) => role === value)), ...newDisks },
  replace: {
    old: optional(isPath),
    path: isPath,
    more: optional(each(isPath)),
    acceptLoss: optional(isFlag),
    ...newDisks,
  },
};

export const encodeMessage = (message: Request | Reply): string => `${JSON.stringify(message)}\n`;

const refusal = (why: string): DozeError => new DozeError('EINVAL', `the daemon refused the request: ${why}`);

export function decodeRequest(line: Buffer): Request {
  if (line.length > maxRequestBytes) throw refusal('it is too long');
  let parsed: unknown;
  try {
    parsed = JSON.parse(line.toString());
  } catch {
    throw refusal('it is not JSON');
  }
  const { command, ...given } = (typeof parsed === 'object' && !Array.isArray(parsed) ? { ...parsed } : {}) as Record<
    string,
    unknown
  >;
  if (typeof command !== 'string' || !Object.hasOwn(fieldsOf, command)) throw refusal('it names no known command');
  const fields: Record<string, Check> = fieldsOf[command as Request['command']];
  // A field from a newer dozefs might be a safeguard, so it is not skipped.
  if (Object.keys(given).some((name) => !Object.hasOwn(fields, name))) throw refusal('it has an unknown field');
  for (const [name, check] of Object.entries(fields)) if (!check(given[name])) throw refusal(`"${name}" is not valid`);
  return { command, ...given } as Request;
}

/** Begins the folders for what is left of the files that a removal gives up. A forced one spares all other files. */
export const givenUpPrefix = 'lost+found/removed-';
