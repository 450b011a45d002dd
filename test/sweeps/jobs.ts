// The long jobs that are interrupted at every moment.
import type { PoolStatus } from '../../journal/api/pool-admin.js';
import { missingDisks } from '../../layout/base/problem.js';

export interface Job {
  readonly image: string;
  /** A disk that is dead from the start. */
  readonly lacks?: string;
  /** A disk that was unplugged while a file was written. */
  readonly behind?: string;
  /** A disk that fails every write from the start. */
  readonly unwritable?: string;
  /** A file whose second chunk lies on a stuck sector. */
  readonly stuckIn?: string;
  /** The disk named `new` is blank, and of the size for this role. */
  readonly takes?: 'data' | 'parity';
  readonly request: { command: string; [field: string]: unknown };
  /** The pool can do without this disk once the job has succeeded. */
  readonly leaver?: string;
  /** The disks that die. */
  readonly victims: { old?: string; new?: string; third?: string };
  isDone?(status: PoolStatus): boolean;
}

const has = ({ disks }: PoolStatus, wanted: string) =>
  disks.some(({ path, state }) => path === wanted && state === 'ok');
const lists = ({ disks }: PoolStatus, wanted: string) => disks.some(({ path }) => path === wanted);

const upkeep = (command: string, image: string, old: string, third: string): Job => ({
  image,
  request: { command },
  victims: { old, third },
});

const replace = (image: string, old: string, third: string): Job => ({
  image,
  takes: old === 'parity' ? 'parity' : 'data',
  request: { command: 'replace', old, path: 'new' },
  leaver: old,
  victims: { old, new: 'new', third },
  isDone: (status) => has(status, 'new') && !lists(status, old),
});

const rebuild = (image: string, lacks: string, source: string, third: string): Job => ({
  image,
  lacks,
  takes: 'data',
  request: { command: 'replace', path: 'new' },
  victims: { old: source, new: 'new', third },
  isDone: (status) => has(status, 'new'),
});

const catchUp = (image: string, behind: string, source: string): Job => ({
  image,
  behind,
  request: { command: 'replace', path: behind },
  victims: { old: source, new: behind },
  isDone: (status) => has(status, behind),
});

const remove = (image: string, old: string, third: string): Job => ({
  image,
  request: { command: 'remove', paths: [old] },
  leaver: old,
  victims: { old, third },
  isDone: (status) => !lists(status, old),
});

const add = (image: string, role: 'data' | 'parity', third: string): Job => ({
  image,
  takes: role,
  request: { command: 'add', paths: ['new'], role },
  victims: { new: 'new', third },
  isDone: (status) => has(status, 'new'),
});

/** The last data disk of each image is its head. */
export const jobs: Record<string, Job> = {
  'scrub-parity': upkeep('scrub', 'parity', 'disk0', 'parity'),
  'scrub-flaw': { ...upkeep('scrub', 'parity', 'disk0', 'parity'), stuckIn: 'large0', victims: { old: 'disk0' } },
  'clean-parity': upkeep('clean', 'parity', 'disk2', 'parity'),
  'replace-head': replace('chain', 'disk2', 'disk0'),
  'replace-in-mirror': replace('mirror', 'disk0', 'disk1'),
  'replace-under-parity': replace('parity', 'disk0', 'disk2'),
  'replace-parity-disk': replace('parity', 'parity', 'disk0'),
  'clone-head': { ...replace('chain', 'disk2', 'disk0'), unwritable: 'disk2' },
  'rebuild-mirror': rebuild('mirrored-chain', 'disk2', 'disk3', 'disk0'),
  'rebuild-body': rebuild('parity', 'disk0', 'parity', 'disk1'),
  'rebuild-head': rebuild('parity', 'disk2', 'parity', 'disk0'),
  'catch-up-mirror': catchUp('mirrored-chain', 'disk2', 'disk3'),
  'catch-up-under-parity': catchUp('parity', 'disk2', 'parity'),
  'remove-body': remove('chain', 'disk0', 'disk2'),
  'remove-head-under-parity': remove('parity', 'disk2', 'disk0'),
  'remove-missing': {
    image: 'parity',
    lacks: 'disk0',
    request: { command: 'remove', paths: [missingDisks] },
    victims: { old: 'parity', third: 'disk1' },
    isDone: ({ disks }) => disks.every(({ state }) => state === 'ok'),
  },
  'add-under-parity': add('parity', 'data', 'disk2'),
  'add-parity': add('chain', 'parity', 'disk0'),
  attach: {
    image: 'single',
    takes: 'data',
    request: { command: 'attach', member: 'disk0', path: 'new' },
    victims: { new: 'new' },
    isDone: (status) => has(status, 'new'),
  },
  detach: {
    image: 'mirror',
    request: { command: 'detach', path: 'disk0' },
    leaver: 'disk0',
    victims: { old: 'disk0' },
    isDone: (status) => !lists(status, 'disk0'),
  },
};
