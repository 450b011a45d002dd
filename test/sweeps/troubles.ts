// Troubles that last, in which the next command could destroy the last source of something.
import { blockBytes } from '../../layout/disk/disk.js';
import { bytesOf } from '../support/driven-pool.js';
import { KiB } from '../support/simulated-pool.js';
import type { Administrator } from './administrator.js';
import { demand } from './case.js';
import { unlink } from './commands.js';
import { learnLayout, type Place } from './layout.js';
import { lostFrom } from './oracle.js';
import type { Image } from './shapes.js';
import { interruptHalfway, waitADay } from './steps.js';

export interface Trouble {
  readonly images: string[];
  /** Going on without the head gives files that the pool as it is does not. */
  readonly hasFallback?: boolean;
  /** Healing gives up names, which the ledger cannot follow. */
  readonly losesNames?: boolean;
  /** Steps whose cost the manual states. */
  readonly skips?: RegExp;
  /** Leaves the pool mounted. */
  stage(administrator: Administrator, image: Image): Promise<void>;
  /** Ends the part of it that passes, after the steps. */
  relent?(administrator: Administrator): void;
}

const spoil = ({ machine }: Administrator, { path, offset }: Place, how: 'stuck' | 'unreadable' | 'rot') =>
  machine.disks.get(path).spoil(offset, 1, how);

function layoutOf({ machine }: Administrator, contents: ReadonlyMap<string, Buffer>) {
  const { journal, files } = machine.pool;
  return machine.run(() => learnLayout(journal, files, contents));
}

/** A file is saved anew under another name, and that goes bad on every SSD. The hard disks still have the former. */
async function spoilNewVersion(administrator: Administrator, how: 'stuck' | 'rot'): Promise<void> {
  const { machine, ledger } = administrator;
  const [name, data] = ['version2', bytesOf(2, 400 * KiB)];
  await administrator.mount();
  await administrator.command({ command: 'clean' });
  await machine.put(name, data);
  await unlink(machine, 'large0');
  await machine.ask({ command: 'sync' });
  ledger.strike('large0');
  ledger.add(name, data);
  ledger.mayVanish(name);
  const layout = await layoutOf(administrator, new Map([[name, data]]));
  machine.cutPower();
  for (const { sources } of layout.chunks.get(name).flatMap((chunk) => chunk.data))
    for (const { places } of sources) spoil(administrator, places[0], how);
  ledger.excuse((path, nth) => path === name && lostFrom(layout, machine.living)(path, nth));
  await administrator.mount();
}

const ailingSsd = (how: 'stuck' | 'rot'): Trouble => ({
  images: ['lone-landing', 'parity-landing'],
  hasFallback: true,
  async stage(administrator) {
    await spoilNewVersion(administrator, how);
    await administrator.ledger.audit(administrator.machine);
    await administrator.machine.host.clock.advance(60_000);
  },
});

/** The last leaf is newer than the spare's, and a refresh has met it. No mount needs it. */
async function spoilLeaf(administrator: Administrator, { files }: Image): Promise<void> {
  const { machine } = administrator;
  await administrator.mount();
  await administrator.command({ command: 'clean' });
  for (const path of files.keys()) await machine.chmod(path, 0o600);
  await machine.run(() => machine.pool.journal.engine.checkpointer.request());
  const { nodes } = await layoutOf(administrator, new Map());
  machine.cutPower();
  for (const { sources } of nodes.at(-1).flat()) spoil(administrator, sources[0].places[0], 'unreadable');
  await administrator.mount();
  await waitADay(administrator);
  const isMet = machine.status.problemDetails.some(({ code }) => code === 'spare-behind');
  demand(isMet, 'true-health', 'a leaf holds up the spare index, and status does not say so');
}

/** `new` has the first part of `disk0`. */
async function replaceHalfway(administrator: Administrator): Promise<void> {
  const { machine } = administrator;
  await administrator.mount();
  machine.blank(machine.disks.get('disk0').sizeBytes, 'new');
  await interruptHalfway(administrator, { command: 'replace', old: 'disk0', path: 'new' }, 'cancel');
  const isUnfinished = machine.status.problemDetails.some(({ code }) => code === 'replacement-unfinished');
  demand(isUnfinished, 'true-health', 'a replacement was cancelled, and status does not say so');
}

/** Now only `new` has a chunk, as a read has shown. */
async function spoilCopiedChunk(administrator: Administrator, { layout }: Image): Promise<void> {
  const { machine, ledger } = administrator;
  await replaceHalfway(administrator);
  const blockOn = (path: string, offset: number) => machine.disks.get(path).peek(offset - (offset % blockBytes));
  const isCopied = ({ offset }: Place) => blockOn('new', offset).equals(blockOn('disk0', offset));
  const [{ sources }] = ['small0', 'large0']
    .flatMap((name) => layout.chunks.get(name).slice(1))
    .find(({ data }) => isCopied(data[0].sources[0].places[0])).data;
  for (const { places } of sources) spoil(administrator, places[0], 'stuck');
  await ledger.audit(machine);
}

const sourcesOfVictim = ({ layout }: Image) => layout.chunks.get('large0')[1].data[0].sources;

async function rotUnseen(administrator: Administrator, image: Image): Promise<void> {
  spoil(administrator, sourcesOfVictim(image)[0].places[0], 'rot');
  await administrator.mount();
}

/** The only other source of a rotten block fails every read, as with a bad cable. A parity disk would count as lost. */
const rotAndSilentSource: Trouble = {
  images: ['mirror'],
  // A mount without the silent disk ends a replacement for good.
  skips: /crash|remount/,
  async stage(administrator, image) {
    await rotUnseen(administrator, image);
    administrator.machine.setSilent(sourcesOfVictim(image)[1].places[0].path, true);
  },
  relent({ machine }) {
    for (const path of machine.silent) machine.setSilent(path, false);
  },
};

const whileReplacing = (images: string[], victim: string): Trouble => ({
  images,
  async stage(administrator) {
    await replaceHalfway(administrator);
    administrator.machine.kill(victim);
  },
});

export const troubles: Record<string, Trouble> = {
  'ssd-unreadable': ailingSsd('stuck'),
  'ssd-rotten': ailingSsd('rot'),
  'bad-leaf': { images: ['chain', 'lone-landing'], hasFallback: true, losesNames: true, stage: spoilLeaf },
  'half-replaced': { images: ['chain', 'mirror', 'parity'], stage: replaceHalfway },
  'only-on-new': { images: ['chain', 'mirror'], stage: spoilCopiedChunk },
  'old-dies': whileReplacing(['mirror', 'parity', 'two-parities'], 'disk0'),
  'new-dies': whileReplacing(['chain', 'mirror', 'parity'], 'new'),
  'third-dies': whileReplacing(['mirror', 'parity', 'two-parities'], 'disk1'),
  'unseen-rot': { images: ['mirror', 'parity', 'two-parities'], stage: rotUnseen },
  'unseen-rot-and-dead-parity': {
    images: ['two-parities'],
    async stage(administrator, image) {
      await rotUnseen(administrator, image);
      administrator.machine.kill('second');
    },
  },
  'rot-and-silent-source': rotAndSilentSource,
  'half-rebuilt': {
    images: ['mirror', 'parity', 'two-parities'],
    async stage(administrator) {
      administrator.machine.kill('disk0');
      await administrator.mount();
      await interruptHalfway(administrator, { command: 'replace', path: administrator.blankFor() }, 'cancel');
    },
  },
};
