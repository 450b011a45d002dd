// The pools that the sweeps start from. Each is built once, and every case works on a copy.
import { blockBytes } from '../../layout/disk/disk.js';
import { DrivenPool, quietly } from '../support/driven-pool.js';
import { Random } from '../support/random.js';
import { sealedFormat, testKey } from '../support/sealed.js';
import type { SimulatedDisk } from '../support/simulated-disk.js';
import { KiB, MiB } from '../support/simulated-pool.js';
import { SimulatedHost } from '../support/virtual-clock.js';
import { demand, type Log } from './case.js';
import { learnLayout, type Layout, type Place } from './layout.js';
import { Ledger } from './ledger.js';
import { Machine, mountOptions } from './machine.js';
import { weakSpotIn } from './oracle.js';

export interface Shape {
  readonly disks: number;
  readonly diskBytes?: number;
  readonly mirror?: boolean;
  readonly stripe?: number;
  /** How many disks of it. */
  readonly parity?: number;
  readonly meta?: boolean;
  /** How many SSDs. They count as the head. */
  readonly landing?: number;
  /** Each link has data that only a snapshot holds, and data that two clones share. */
  readonly history?: boolean;
  readonly encrypted?: boolean;
}

export const shapes: Record<string, Shape> = {
  single: { disks: 1 },
  chain: { disks: 3 },
  meta: { disks: 2, meta: true },
  stripe: { disks: 4, stripe: 2 },
  mirror: { disks: 2, mirror: true },
  'mirrored-chain': { disks: 4, mirror: true },
  parity: { disks: 3, parity: 1 },
  'parity-meta': { disks: 2, parity: 1, meta: true },
  'two-parities': { disks: 3, parity: 2 },
  'chain-history': { disks: 3, history: true },
  'parity-history': { disks: 3, parity: 1, history: true },
  'lone-landing': { disks: 2, landing: 1 },
  'parity-landing': { disks: 2, parity: 1, landing: 2 },
  'encrypted-chain': { disks: 3, encrypted: true },
  'encrypted-parity': { disks: 3, parity: 1, encrypted: true },
  'large-single': { disks: 1, diskBytes: 129 * MiB },
  'large-mirror': { disks: 2, diskBytes: 129 * MiB, mirror: true },
  'large-chain': { disks: 2, diskBytes: 129 * MiB },
  'large-parity': { disks: 2, diskBytes: 129 * MiB, parity: 1 },
  'large-two-parities': { disks: 2, diskBytes: 129 * MiB, parity: 2 },
};

/** How many disks it may lose. */
export const marginOf = ({ mirror, parity = 0 }: Shape) => (mirror ? 1 : parity);
export const isRedundant = (shape: Shape) => marginOf(shape) > 0;
export const dataBytesOf = ({ diskBytes = 20 * MiB }: Shape) => diskBytes;
export const parityBytesOf = (shape: Shape) => dataBytesOf(shape) + 4 * MiB;
export const metaBytes = 16 * MiB;

/** A pool at rest, with what is true of it. */
export interface Image {
  readonly shape: Shape;
  readonly disks: SimulatedDisk[];
  readonly nowMs: number;
  readonly files: Map<string, Buffer>;
  /** The files that only commit records know of, in order, and the blocks that were written for each. */
  readonly late: { name: string; blocks: Place[] }[];
  readonly layout: Layout;
  /** The paths of the disks that have each role. */
  readonly roles: Record<'head' | 'body' | 'parity' | 'meta', string[]>;
}

/** Enough for the index to have two levels. */
const emptyFiles = 72;
/** Long enough for an empty record to vouch for the last one, and too short for the logs to be drained. */
const vouchingMs = 7000;

async function makeHistory(pool: DrivenPool) {
  await pool.takeSnapshot('then');
  for (const { number } of pool.engine.chain.dataLinks) {
    await pool.remove(`past${number}`);
    await pool.clone(`large${number}`, `clone${number}`);
  }
  for (const path of pool.expected.keys()) if (/^\.snapshots.(?!then.past)/.test(path)) pool.expected.delete(path);
}

async function furnish(pool: DrivenPool, shape: Shape, random: Random) {
  const put = (name, bytes, sync = false) => pool.put(name, random.bytes(bytes), { sync });
  for (let nth = 0; nth < emptyFiles; nth++) await put(`empty${nth}-`.padEnd(100, 'x'), 0);
  for (const link of pool.engine.chain.dataLinks) {
    const { number } = link;
    if (link !== pool.engine.chain.head) await pool.run(() => pool.engine.rotation.moveTo(link));
    await put(`small${number}`, 30_000);
    // Of another length on each link, so that the dead blocks of one disk lie beside live blocks of another.
    await put(`dead${number}`, (260 + 70 * number) * KiB);
    await put(`tiny${number}`, 900);
    await put(`large${number}`, 280 * KiB + 123);
    await pool.run(() => pool.files.syncAll());
    if (shape.history) await put(`past${number}`, 40_000, true);
    await put(`logged${number}`, 10_000, true);
  }
  if (shape.history) await makeHistory(pool);
  // Added now, it covers all of that in groups. What follows gets plain copies.
  for (const path of ['parity', 'second'].slice(0, shape.parity ?? 0)) {
    const disk = pool.blankDisk(path, parityBytesOf(shape));
    await pool.run(() => pool.admin.addDisks([disk], 'parity', quietly).then(() => pool.admin.buildParity(quietly)));
  }
  await put('recent', 20_000, true);
  for (const { number } of pool.engine.chain.dataLinks) await pool.remove(`dead${number}`);
  await pool.run(() => pool.files.syncAll());
  if (!shape.landing) return;
  const ssds = ['ssd0', 'ssd1'].slice(0, shape.landing).map((path) => pool.blankDisk(path, dataBytesOf(shape)));
  await pool.run(() => pool.admin.addDisks(ssds, 'landing'));
  await put('landed-large', 280 * KiB);
  await put('landed-small', 20_000, true);
}

async function blocksWritten(disks: SimulatedDisk[], work: () => Promise<unknown>): Promise<Place[]> {
  const blocks: Place[] = [];
  for (const disk of disks) {
    disk.onWrite = (start, bytes) => {
      for (let offset = start; offset < start + bytes; offset += blockBytes) blocks.push({ path: disk.path, offset });
    };
  }
  await work();
  for (const disk of disks) disk.onWrite = undefined;
  return blocks;
}

async function build(shape: Shape, crashed: boolean): Promise<Image> {
  const random = new Random(24);
  let pool = await DrivenPool.create({
    sizes: Array(shape.disks).fill(dataBytesOf(shape)),
    format: { mirror: shape.mirror, stripe: shape.stripe, ...(shape.encrypted && sealedFormat) },
    helpers: shape.meta ? { meta: metaBytes } : {},
    options: { ...mountOptions, ...(shape.encrypted && { key: testKey }) },
  });
  await furnish(pool, shape, random);
  await pool.run(() => pool.engine.catalogues.refreshAwake());
  const late: Image['late'] = [];
  if (crashed) {
    pool = await pool.remount();
    for (const name of ['late0', 'late1', 'late2'])
      late.push({ name, blocks: await blocksWritten(pool.disks, () => pool.put(name, random.bytes(9000))) });
    await pool.wait(vouchingMs);
  } else {
    await pool.close();
  }
  const { disks } = pool.snapshot();
  const seen = await pool.crash({ readOnly: true });
  const layout = await seen.run(() => learnLayout(seen.journal, seen.files, pool.expected));
  // A layout that pointed at the wrong places would excuse every loss.
  const weakSpot = weakSpotIn(layout, new Map(disks.map((disk) => [disk.path, disk])), 1 + marginOf(shape));
  demand(!weakSpot, 'keeps-data', `before any fault, ${weakSpot?.text}`);
  demand(layout.nodes.length > 1, 'no-bug', 'the index is to have two levels');
  const pathsOf = (wanted) => seen.status.disks.filter(({ role }) => role === wanted).map(({ path }) => path);
  return {
    shape,
    disks,
    nowMs: seen.host.clock.now(),
    files: pool.expected,
    late,
    layout,
    roles: {
      head: pathsOf(shape.landing ? 'landing' : 'head'),
      body: pathsOf('body'),
      parity: pathsOf('parity'),
      meta: pathsOf('meta'),
    },
  };
}

const images = new Map<string, Promise<Image>>();

/** `name` is a shape's, with "-crashed" after it for a pool that has commit records to replay. */
export function imageOf(name: string): Promise<Image> {
  const plain = name.replace(/-crashed$/, '');
  if (!images.has(name)) images.set(name, build(shapes[plain], plain !== name));
  return images.get(name);
}

export const machineWith = ({ disks, nowMs }: Image, log: Log) => new Machine(new SimulatedHost(1, nowMs), disks, log);

/** What lies only on a lone SSD is newer than the spare index. */
export function ledgerOf({ files, shape }: Image): Ledger {
  const ledger = new Ledger(files);
  for (const name of files.keys()) if (shape.landing === 1 && /^(landed|late)/.test(name)) ledger.mayVanish(name);
  return ledger;
}
