// The long jobs that are interrupted at every moment.
import type { PoolStatus } from '../../journal/api/pool-admin.js';
import { missingDisks } from '../../layout/base/problem.js';
import type { Role } from '../../layout/format/label.js';

export interface Job {
  readonly image: string;
  /** The disks that are dead from the start. */
  readonly lacks?: string[];
  /** A disk that was unplugged while a file was written. */
  readonly behind?: string;
  /** A disk that fails every write from the start. */
  readonly unwritable?: string;
  /** A file whose second chunk lies on a stuck sector. */
  readonly stuckIn?: string;
  /** The disks named `new` and `new2` are blank, and of the sizes for these roles. */
  readonly takes?: Role[];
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

const roleOf = (path: string): Role => (path === 'meta' ? path : /^(disk|ssd)/.test(path) ? 'data' : 'parity');

const upkeep = (command: string, image: string, old: string, third: string): Job => ({
  image,
  request: { command },
  victims: { old, third },
});

const replace = (image: string, old: string, third: string): Job => ({
  image,
  takes: [roleOf(old)],
  request: { command: 'replace', old, path: 'new' },
  leaver: old,
  victims: { old, new: 'new', third },
  isDone: (status) => has(status, 'new') && !lists(status, old),
});

const rebuild = (image: string, lacks: string[], source: string, third: string): Job => ({
  image,
  lacks,
  takes: lacks.map(roleOf),
  request: { command: 'replace', path: 'new', ...(lacks.length > 1 && { more: ['new2'] }) },
  victims: { old: source, new: 'new', third },
  isDone: (status) => has(status, 'new') && (lacks.length === 1 || has(status, 'new2')),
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

const add = (image: string, role: Role, third: string): Job => ({
  image,
  takes: [role],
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
  'rebuild-mirror': rebuild('mirrored-chain', ['disk2'], 'disk3', 'disk0'),
  'rebuild-body': rebuild('parity', ['disk0'], 'parity', 'disk1'),
  'rebuild-head': rebuild('parity', ['disk2'], 'parity', 'disk0'),
  'catch-up-mirror': catchUp('mirrored-chain', 'disk2', 'disk3'),
  'catch-up-under-parity': catchUp('parity', 'disk2', 'parity'),
  'remove-body': remove('chain', 'disk0', 'disk2'),
  'remove-head-under-parity': remove('parity', 'disk2', 'disk0'),
  'remove-missing': {
    image: 'parity',
    lacks: ['disk0'],
    request: { command: 'remove', paths: [missingDisks] },
    victims: { old: 'parity', third: 'disk1' },
    isDone: ({ disks }) => disks.every(({ state }) => state === 'ok'),
  },
  'add-under-parity': add('parity', 'data', 'disk2'),
  'add-parity': add('chain', 'parity', 'disk0'),
  'add-second-parity': add('parity', 'parity', 'disk0'),
  'replace-meta': replace('meta', 'meta', 'disk0'),
  'replace-one-of-two-parities': replace('two-parities', 'second', 'disk2'),
  'scrub-two-parities': upkeep('scrub', 'two-parities', 'disk0', 'parity'),
  'rebuild-parity': rebuild('parity', ['parity'], 'disk0', 'disk2'),
  'rebuild-under-two': rebuild('two-parities', ['disk2'], 'parity', 'disk0'),
  'rebuild-two': rebuild('two-parities', ['disk0', 'disk2'], 'second', 'parity'),
  'rebuild-head-and-parity': rebuild('two-parities', ['disk2', 'parity'], 'second', 'disk0'),
  'remove-two-missing': {
    image: 'two-parities',
    lacks: ['disk0', 'disk1'],
    request: { command: 'remove', paths: [missingDisks] },
    victims: { old: 'parity' },
    isDone: ({ disks }) => disks.every(({ state }) => state === 'ok'),
  },
  'clean-with-history': upkeep('clean', 'parity-history', 'disk2', 'parity'),
  'remove-with-history': remove('chain-history', 'disk0', 'disk2'),
  'rebuild-with-history': rebuild('parity-history', ['disk0'], 'parity', 'disk1'),
  'empty-lone-landing': upkeep('clean', 'lone-landing', 'ssd0', 'disk1'),
  'empty-landing-under-parity': upkeep('clean', 'parity-landing', 'ssd0', 'disk1'),
  'rebuild-encrypted': rebuild('encrypted-parity', ['disk0'], 'parity', 'disk1'),
  'remove-encrypted': remove('encrypted-chain', 'disk0', 'disk1'),
  'add-landing': add('chain', 'landing', 'disk2'),
  'remove-landing': remove('lone-landing', 'ssd0', 'disk1'),
  'replace-lone-landing': replace('lone-landing', 'ssd0', 'disk1'),
  'catch-up-landing': catchUp('parity-landing', 'ssd0', 'ssd1'),
  'rebuild-under-landing': rebuild('parity-landing', ['disk1'], 'parity', 'ssd0'),
  attach: {
    image: 'single',
    takes: ['data'],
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
